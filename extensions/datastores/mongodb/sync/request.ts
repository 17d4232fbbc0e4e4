/** One sync call: what it is about, and how it opens the cache. */
import { storeBusy } from "../base/errors.ts";
import { type Cache, withCache } from "../cache/cache.ts";
import type { Address } from "../cache/location.ts";
import type { MarkSet } from "../cache/marks.ts";
import { SyncFilter, walk } from "../cache/scan.ts";
import { Writer } from "../cache/writer.ts";
import type { Lease } from "../lock/leases.ts";
import { PLAN_AGAIN, SourceChanged, type Store } from "../store/mod.ts";
import { type ModelPlace, NAMESPACE_MANIFEST } from "../swamp/layout.ts";
import { ContentNeeded, type Downloads } from "./downloads.ts";
import { recoverFromCrash } from "./recovery.ts";

const MOST_PASSES = 10;
/**
 * How many checkouts the index remembers. It needs a limit, since each CI job
 * may use another directory.
 */
const MOST_REPOS = 20;

/** The checked options of a sync call, with what the service knows. */
export interface SyncRequest {
  store: Store;
  address: Address;
  repoDir: string;
  /** The cache's absolute path. */
  root: string;
  marks: MarkSet;
  downloads: Downloads;
  signal?: AbortSignal;
  /** "" for everything. */
  namespace: string;
  /** The models that the command is about, if it says. */
  models?: ModelPlace[];
  /**
   * For each path, the id of a fetched revision that a push may overwrite
   * without having pulled it.
   */
  replaceable: ReadonlyMap<string, string>;
  /** What the repo's config says. */
  settings(): { lazy: boolean; namespace?: string; depth?: number };
  /** The locks that this process holds now, for this repo and store. */
  leases(): Lease[];
}

/** A request, together with the cache that it has locked. */
export interface Session extends SyncRequest, Cache {
  filter: SyncFilter;
}

/**
 * Locks the cache, recovers it from any crash, and runs `work`. If `work` needs
 * large files, they are downloaded with the cache unlocked, and `work` starts
 * again. Otherwise a commit could be kept waiting for the cache while it holds
 * the team's global lock.
 */
export async function inSession<T>(
  request: SyncRequest,
  work: (session: Session) => Promise<T>,
): Promise<T> {
  for (;;) {
    try {
      return await withCache(request.root, request.signal, async (cache) => {
        const session = sessionOf(request, cache);
        await recoverFromCrash(request.store, cache);
        noteEmptyCache(session);
        return await work(session);
      });
    } catch (error) {
      if (!(error instanceof ContentNeeded)) throw error;
      await request.downloads.fetch(error.revisions);
    }
  }
}

/**
 * Repeats `pass` for as long as it returns `PLAN_AGAIN` or a file changes while
 * it is read.
 */
export async function untilDone<T>(
  operation: string,
  pass: () => Promise<T | typeof PLAN_AGAIN>,
): Promise<T> {
  for (let passes = 0; passes < MOST_PASSES; passes++) {
    try {
      const result = await pass();
      if (result !== PLAN_AGAIN) return result;
    } catch (error) {
      if (!(error instanceof SourceChanged)) throw error;
    }
  }
  throw storeBusy(operation);
}

/**
 * A writer that also resets the list of runs in each checkout that uses the
 * cache.
 */
export function writerOf({ disk, index, marks, namespace }: Session): Writer {
  return new Writer(disk, {
    namespace,
    repoDirs: index.value("repos"),
    onRemoved: (path) => marks.noteRemoved(path),
  });
}

/**
 * Builds a session, and records its namespace and checkout in the index for
 * later calls.
 */
export function sessionOf(request: SyncRequest, cache: Cache): Session {
  const { namespace } = request;
  const { disk, index } = cache;
  // Cache format 1 has no list of namespaces, so use the ones that it had
  // walked.
  const used = index.value("namespaces") ?? index.value("walked") ?? [];
  index.setValue("namespaces", [...new Set([...used, namespace])]);
  const repos = (index.value("repos") ?? []).filter((it) =>
    it !== request.repoDir
  );
  index.setValue("repos", [...repos.slice(1 - MOST_REPOS), request.repoDir]);
  const isNamespace = (name: string): boolean =>
    name === namespace || used.includes(name) ||
    request.settings().namespace === name ||
    disk.look(`${name}/${NAMESPACE_MANIFEST}`).kind === "file";
  return {
    ...request,
    ...cache,
    filter: new SyncFilter(namespace, isNamespace),
  };
}

/** Whether content is fetched on demand in this cache. */
export function isLazy(session: Session): boolean {
  return session.index.value("lazy") ?? session.settings().lazy;
}

/** Whether `lease` is the lock of a model that the command is about. */
export function isOfRun({ models }: SyncRequest, { model }: Lease): boolean {
  return models?.some(({ data }) => data === model?.data) ?? false;
}

/** Whether `path` belongs to a model that the command is about. */
export function isOfModels({ models }: SyncRequest, path: string): boolean {
  return models?.some((model) => model.owns(path)) ?? false;
}

/**
 * A new index normally forces a walk of all files. If the cache is empty, this
 * records that none is needed.
 */
function noteEmptyCache({ disk, index, filter }: Session): void {
  if (index.value("forgotAfter") === undefined) return;
  if (!index.knowsNothingOf("")) return;
  if (walk(disk, "", filter).some((paths) => paths.length > 0)) return;
  index.transaction(() => {
    index.setValue("forgotAfter", undefined);
    index.setValue("walked", [""]);
  });
}
