/** How `restore` and `import` read the present, and commit on top of it. */
import { CHUNK_BYTES, describeContent } from "../hashing.ts";
import { globalLockKey, locate, namedVersion } from "../layout.ts";
import type { Lease } from "../lock/leases.ts";
import { Lock } from "../lock/lock.ts";
import { batches } from "../pacing.ts";
import { directoriesAbove, firstNameOf } from "../paths.ts";
import { readChanges } from "../store/changes.ts";
import { commit } from "../store/commit.ts";
import { LIVE, type Revision } from "../store/format.ts";
import type { Head } from "../store/head.ts";
import { finishPublishing } from "../store/publish.ts";
import {
  discard,
  SourceChanged,
  stage,
  type Upload,
  type Write,
} from "../store/staging.ts";
import { type Store, storeOpener } from "../store/store.ts";
import { bearingOn } from "../sync/decide.ts";
import type { Site } from "./site.ts";

/** How often an operation plans again before it calls the store busy. */
export const ATTEMPTS = 10;

/** The live files of a scope. */
export interface Present {
  head: Head | null;
  files: Map<string, Revision>;
  /** Live files that stand where the scope needs a directory. */
  above: string[];
}

/** The files of `scope` as of a commit; by default the newest. */
export async function readFiles(
  store: Store,
  site: Site,
  scope: readonly string[],
  asOf?: number,
): Promise<Omit<Present, "above">> {
  const { namespace } = site;
  const read = await readChanges(store, { scope, namespace, after: 0, asOf });
  const files = new Map<string, Revision>();
  for (const [path, revision] of read.files) {
    if (revision) files.set(path, revision);
  }
  return { head: read.head, files };
}

/** Writes nothing unless `writing`, so that a preview needs only `read`. */
export async function readPresent(
  store: Store,
  site: Site,
  scope: readonly string[],
  writing: boolean,
): Promise<Present> {
  const { head, files } = await readFiles(store, site, scope);
  if (head && writing) await finishPublishing(store, head);
  const directories = directoriesAbove(scope);
  const above: string[] = [];
  for (const $in of batches(directories, 5000)) {
    const paths = await store.request(() =>
      store.revisions.distinct("path", { path: { $in }, ...LIVE })
    );
    above.push(...paths.map(String));
  }
  return { head, files, above };
}

/** Bytes in memory, as the content of `path`. */
export async function uploadOf(
  path: string,
  bytes: Uint8Array,
): Promise<Upload> {
  const readChunk = (at: number): Uint8Array =>
    bytes.subarray(at * CHUNK_BYTES, (at + 1) * CHUNK_BYTES);
  const content = await describeContent(bytes.length, readChunk);
  return { ...content, version: namedVersion(path, bytes), readChunk };
}

/** Takes the locks in sorted order, so that two takers cannot block each other. */
export async function underLocks<T>(
  site: Site,
  keys: Iterable<string>,
  work: (leases: Lease[]) => Promise<T>,
): Promise<T> {
  const open = storeOpener(site.config, site.repoDir);
  const maxWaitMs = Number(Deno.env.get("SWAMP_LOCK_TIMEOUT_MS")) || undefined;
  const held: Lock[] = [];
  try {
    for (const lockKey of [...new Set(keys)].sort()) {
      const lock = new Lock(
        (signal = site.signal) => open(signal),
        { lockKey, maxWaitMs },
        site.repoDir,
      );
      await lock.acquire();
      held.push(lock);
    }
    return await work(held.map(({ lease }) => lease!));
  } finally {
    // A lock that cannot be released runs out by itself.
    await Promise.allSettled(held.map((lock) => lock.release()));
  }
}

/**
 * Stages, then commits under the global locks, as a run does. Returns the
 * commit's number, or `undefined` if the writes must be planned again.
 */
export async function commitWrites(
  store: Store,
  site: Site,
  writes: readonly Write[],
  basis: { head: Head; note: string; leases?: readonly Lease[] },
): Promise<number | undefined> {
  const { head, note, leases = [] } = basis;
  const { namespace } = site;
  const staged = await stage(store, writes, {
    epoch: head.epoch,
    namespace,
    note,
  })
    .catch((error) => {
      if (!(error instanceof SourceChanged)) throw error;
    });
  if (!staged) return undefined;

  const paths = writes.map(({ path }) => path);
  const keys = paths.map((it) =>
    globalLockKey(locate(it, namespace).namespace)
  );
  const committed = await underLocks(site, keys, async (globals) => {
    const fences = [...leases, ...globals];
    for (const lease of fences) lease.swapsInDoubt++;
    const outcome = await commit(store, staged, {
      head,
      scope: [...new Set(paths.map(firstNameOf))],
      namespace,
      fences,
      unverified: true,
      isVoidedBy: (changes) => bearingOn(paths, changes.keys()).length > 0,
    });
    // Not after an error: then the swap may still be on its way.
    for (const lease of fences) lease.swapsInDoubt--;
    return outcome;
  });
  if (!committed) await discard(store, staged.push);
  return committed?.commit;
}
