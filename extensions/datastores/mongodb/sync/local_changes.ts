/** What has changed in the cache, as far as its marks and locks can tell. */
import type { Cache } from "../cache/cache.ts";
import type { MarksInPush } from "../cache/dirty_set.ts";
import { Scan } from "../cache/scan.ts";
import { basesOf } from "../cache/wipes.ts";
import {
  SWAMP_DIRECTORIES,
  UNMARKED_DIRECTORIES,
  UNMARKED_IN_RUNS,
} from "../layout.ts";
import type { Lease } from "../lock/leases.ts";
import { directoriesAbove, isWithin, joinPath } from "../paths.ts";
import { Comparison, isChangedLocally } from "./comparison.ts";
import { Deletions } from "./deletions.ts";
import { compareEverything } from "./full_comparison.ts";
import { NewFiles } from "./new_files.ts";
import { isLazy, type SyncRequest } from "./request.ts";
import { missingIn, vanishedFrom, witnessedUnder } from "./witness.ts";

/** How a push looks for changes. */
export interface PushOptions {
  /** Walks everything although no mark asks for it. */
  walk?: boolean;
  /** Leaves no trace of the looking. */
  preview?: boolean;
}

/** The cache's side of a push. */
export interface LocalChanges {
  comparison: Comparison;
  /** New files that are not in `comparison`. */
  newFiles: NewFiles;
  marks: MarksInPush;
  walked: boolean;
  /** From each path that `namespace migrate` moved to where it is now. */
  moves: Map<string, string>;
}

/** `leases` are the locks under which an unmarked deletion counts. */
export async function findLocalChanges(
  request: SyncRequest,
  cache: Cache,
  leases: readonly Lease[],
  options: PushOptions,
): Promise<LocalChanges> {
  const { namespace, models, dirty, signal } = request;
  const { index } = cache;
  const watch = witnessedUnder(leases, request.root);
  const missing = await missingIn(request, cache, watch);
  const evidence = {
    vanished: vanishedFrom(cache, watch),
    namespace,
    models,
    lazy: isLazy(request, cache),
  };
  if (missing.length && !options.preview) {
    // As marks, these deletions outlive the lock if this push fails.
    const deletions = new Deletions(cache, {
      ...evidence,
      marks: dirty.read(),
    });
    for (const path of missing) {
      const gone = cache.disk.look(path).kind === "missing";
      if (gone && deletions.isDeleted(index.get(path)!)) {
        dirty.addAfterwards(path);
      }
    }
  }

  const marks = dirty.beginPush(models);
  const deletions = new Deletions(cache, { ...evidence, marks });
  const walked = !!options.walk || marks.bulk || marks.damaged ||
    !index.note("walked")?.some((within) => isWithin(namespace, within));
  const moves = marks.bulk
    ? findMoves(cache, deletions, namespace)
    : new Map<string, string>();
  const comparison = new Comparison(cache, deletions, { signal });
  const newFiles = new NewFiles(cache.disk);
  const scan = new Scan(cache, namespace, signal);
  if (!walked) {
    await scanMarked(scan, cache, marks, request);
  } else if (moves.size || !cache.disk.isDirectory(namespace)) {
    // A moved file looks new, but has to be decided with its old path.
    await scan.tree(namespace);
  } else {
    await compareEverything(request, cache, { comparison, newFiles }, options);
  }

  await comparison.addPointers(scan.paths);
  await comparison.add(scan.paths);
  await comparison.add([...missing, ...moves.keys(), ...moves.values()]);
  await addRewrittenItems(comparison, scan);
  await comparison.add(displacedFiles(comparison, cache));
  return { comparison, newFiles, marks, walked, moves };
}

async function scanMarked(
  scan: Scan,
  cache: Cache,
  marks: MarksInPush,
  { namespace, models }: SyncRequest,
): Promise<void> {
  for (const path of marks.paths) {
    if (isWithin(path, namespace)) await scan.mark(path, marks.paths);
  }
  for (const path of cache.index.disputes().keys()) {
    if (isWithin(path, namespace)) await scan.tree(path);
  }
  for (const base of basesOf(cache, namespace)) {
    for (const name of models ? UNMARKED_IN_RUNS : UNMARKED_DIRECTORIES) {
      await scan.unmarked(joinPath(base, name));
    }
  }
}

function findMoves(
  { index }: Cache,
  deletions: Deletions,
  namespace: string,
): Map<string, string> {
  const moves = new Map<string, string>();
  for (const top of index.directoryNames("")) {
    if (SWAMP_DIRECTORIES.has(top) !== (namespace !== "")) continue;
    for (const path of index.pathsWithin(top)) {
      const twin = deletions.movedTo(index.get(path)!);
      if (twin) moves.set(path, twin);
    }
  }
  return moves;
}

/** An item whose old version changed was deleted and written anew. */
async function addRewrittenItems(
  comparison: Comparison,
  scan: Scan,
): Promise<void> {
  for (const [item, old] of scan.sentinels) {
    const files = old.flatMap((path) => comparison.files.get(path) ?? []);
    if (!files.some(isChangedLocally)) continue;
    await scan.tree(item);
    await comparison.add(scan.paths);
  }
}

/** The synced files that stood where new files now have their directories. */
function displacedFiles(comparison: Comparison, { index }: Cache): string[] {
  const added = comparison.files.values().filter((it) => !it.base && it.local);
  const directories = directoriesAbove(added.map(({ path }) => path));
  return [...directories].filter((path) => index.get(path));
}
