/** Bringing the cache up to the store, around any unpushed work. */
import { type Cache, withCache } from "../cache/cache.ts";
import { Folding } from "../cache/folding.ts";
import { findWiped, recordTops } from "../cache/wipes.ts";
import { DamagedContentError } from "../errors.ts";
import { globalLockKey, isRaw, unitOf } from "../layout.ts";
import { Progress } from "../notices.ts";
import { newestIn } from "../store/changes.ts";
import type { Revision } from "../store/format.ts";
import { type Head, readHead } from "../store/head.ts";
import { SourceChanged } from "../store/staging.ts";
import { advanceCursor, catchUp } from "./catch_up.ts";
import { Comparison } from "./comparison.ts";
import { decide } from "./decide.ts";
import { Deletions } from "./deletions.ts";
import { disputingMarkedItems } from "./pointers.ts";
import { recoverFromCrash } from "./recovery.ts";
import { isLazy, type SyncRequest } from "./request.ts";
import { take } from "./take.ts";
import {
  missingIn,
  vanishedFrom,
  type Watch,
  watchOfModels,
  witness,
  witnessedUnder,
} from "./witness.ts";

const ATTEMPTS = 10;

/** How much of the store a pull is about. */
export interface PullOptions {
  /** Directories relative to the cache; by default the whole namespace. */
  directories?: string[];
  metadataOnly?: boolean;
}

/** Returns how many files changed on disk. */
export function pull(
  request: SyncRequest,
  options: PullOptions,
): Promise<number> {
  return withCache(request.root, request.signal, async (cache) => {
    const { index } = cache;
    const { namespace, models } = request;
    const scope = options.directories ?? [namespace];
    const leases = request.leases();
    const lazy = options.metadataOnly ||
      (models !== undefined && isLazy(request, cache));
    const wantsContent = (path: string): boolean =>
      !lazy || !isRaw(path, namespace) ||
      (models?.some((model) => model.owns(path)) ?? false);

    let changed = 0;
    await untilSteady(request, cache, async (noteHead) => {
      const interest = { scope, withBytes: !lazy, inPages: true };
      const { head, theirs, pages } = await catchUp(request, cache, interest);
      noteHead(head);
      const hydrated = lazy ? models?.map(({ data }) => data) ?? [] : scope;
      const missing = [
        ...await missingIn(request, cache, watchOf(request, cache, options)),
        ...hydrated.flatMap((directory) => index.absentBelow(directory)),
      ];
      changed += await bringIn(request, cache, theirs, missing, wantsContent);
      await new Progress("Pulling files").during(async (progress) => {
        for await (const page of pages ?? []) {
          changed += await bringIn(request, cache, page, [], wantsContent);
          progress.advance(page.size);
        }
      });
      for (const directory of scope) {
        const newest = head && newestIn(head, [directory]);
        advanceCursor(index, directory, newest?.commit);
      }
    });

    if (options.directories) return changed;
    recordTops(cache, namespace, { restored: true });
    if (options.metadataOnly) index.setNote("lazy", true);
    else if (!models) index.setNote("lazy", undefined);
    for (const lease of leases) {
      const { model, key } = lease;
      if (model && (models ?? [model]).some((it) => it.data === model.data)) {
        witness(lease, request.root, watchOfModels(cache, [model], namespace));
      } else if (!models && key === globalLockKey(namespace)) {
        witness(lease, request.root, { directories: scope, outputs: [] });
      }
    }
    return changed;
  });
}

/** Fetches one file, with the rest of its version. True once it is on disk. */
export function hydrate(request: SyncRequest, path: string): Promise<boolean> {
  return withCache(request.root, request.signal, async (cache) => {
    const isThere = (): boolean => cache.disk.look(path).kind === "file";
    if (isThere()) return true;
    await untilSteady(request, cache, async (noteHead) => {
      const scope = unitOf(path);
      const { head, theirs } = await catchUp(request, cache, {
        scope,
        withBytes: true,
      });
      noteHead(head);
      if (!(theirs.has(path) ? theirs.get(path) : cache.index.get(path))) {
        return;
      }
      await bringIn(request, cache, theirs, [path], () => true);
    });
    return isThere();
  });
}

/** Where this pull looks for files that someone removed by hand. */
function watchOf(
  { models, namespace }: SyncRequest,
  cache: Cache,
  { directories }: PullOptions,
): Watch {
  if (directories || !models) {
    return { directories: directories ?? [namespace], outputs: [] };
  }
  const watch = watchOfModels(cache, models, namespace);
  const wiped = findWiped(cache, namespace);
  return { ...watch, directories: [...watch.directories, ...wiped] };
}

async function bringIn(
  request: SyncRequest,
  cache: Cache,
  theirs: ReadonlyMap<string, Revision | null>,
  missing: readonly string[],
  wantsContent: (path: string) => boolean,
): Promise<number> {
  if (theirs.size === 0 && missing.length === 0) return 0;
  const { namespace, signal } = request;
  const watched = witnessedUnder(request.leases(), request.root);
  const marks = request.dirty.read();
  const deletions = new Deletions(cache, {
    marks,
    vanished: vanishedFrom(cache, watched),
    namespace,
    lazy: isLazy(request, cache),
  });
  const folding = new Folding(cache.disk);
  const comparison = new Comparison(cache, deletions, { signal, folding });
  await comparison.add(theirs.keys());
  await comparison.add(missing);
  comparison.learn(theirs);

  const actions = decide(comparison.files, namespace);
  const { taken = [], held = [] } = Object.groupBy(
    comparison.files.values(),
    ({ path }) => /agree|take/.test(actions.get(path)!) ? "taken" : "held",
  );
  cache.index.transaction(() => {
    for (const { path, remote } of held) {
      if (theirs.has(path)) cache.index.dispute(path, remote);
    }
  });
  return await disputingMarkedItems(
    cache,
    theirs,
    marks,
    () => take(request, cache, taken, wantsContent, marks),
  );
}

/**
 * Content can be collected while a slow reader is on its way to it. That is
 * damage only if the store has not moved on since the reader's head.
 */
async function untilSteady(
  { store }: SyncRequest,
  cache: Cache,
  read: (noteHead: (head: Head | null) => void) => Promise<void>,
): Promise<void> {
  for (let attempt = 1;; attempt++) {
    let seen: Head | null = null;
    try {
      await recoverFromCrash(store, cache);
      return await read((head) => seen = head);
    } catch (error) {
      if (attempt === ATTEMPTS) throw error;
      if (error instanceof DamagedContentError && seen) {
        const now = await readHead(store, { spaces: [] });
        if (now?.commit === (seen as Head).commit) throw error;
      } else if (!(error instanceof SourceChanged)) throw error;
    }
    cache.disk.refresh();
  }
}
