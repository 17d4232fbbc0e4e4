/**
 * swamp deletes some things without a mark, between a command's pull and its
 * push. A pull under a lock restores whatever is missing and notes where it
 * looked; what is missing from there at the push vanished under that lock.
 */
import type { Cache } from "../cache/cache.ts";
import { findMissing } from "../cache/missing.ts";
import { type ModelPlace, UNMARKED_IN_RUNS } from "../layout.ts";
import type { Lease } from "../lock/leases.ts";
import { isWithin, joinPath, parentOf } from "../paths.ts";
import type { SyncRequest } from "./request.ts";

/** The places that a pull checks for missing files. */
export interface Watch {
  directories: string[];
  /**
   * All models of a type share the directories of outputs, so one model's
   * newest output in each stands for the rest.
   */
  outputs: { newest: string; model: ModelPlace }[];
}

const witnessed = new WeakMap<Lease, Map<string, Watch>>();

/** What a command on `models` may delete without a mark. */
export function watchOfModels(
  { index }: Cache,
  models: readonly ModelPlace[],
  namespace: string,
): Watch {
  const outputs = models.flatMap((model) =>
    index.directoryNames(model.outputs).flatMap((method) =>
      index.lastNamed(joinPath(model.outputs, method), model.outputPrefix, 1)
    ).map((newest) => ({ newest, model }))
  );
  const unmarked = UNMARKED_IN_RUNS.map((it) => joinPath(namespace, it));
  return {
    directories: [...models.map(({ data }) => data), ...unmarked],
    outputs,
  };
}

/** The known files in `watch` that are not on disk. */
export async function missingIn(
  request: SyncRequest,
  cache: Cache,
  { directories, outputs }: Watch,
): Promise<string[]> {
  const missing: string[][] = [];
  for (const directory of directories) {
    missing.push(await findMissing(cache, directory, request));
  }
  for (const { newest, model } of outputs) {
    if (cache.disk.look(newest).kind === "file") continue;
    missing.push(cache.index.lastNamed(parentOf(newest), model.outputPrefix));
  }
  return missing.flat();
}

/** Notes that all of `watch` was there under `lease`. The first note stands. */
export function witness(lease: Lease, root: string, watch: Watch): void {
  const byCache = witnessed.get(lease) ?? new Map<string, Watch>();
  if (!byCache.has(root)) witnessed.set(lease, byCache.set(root, watch));
}

/** All that pulls have witnessed under `leases`. */
export function witnessedUnder(leases: readonly Lease[], root: string): Watch {
  const watches = leases.flatMap((it) => witnessed.get(it)?.get(root) ?? []);
  return {
    directories: [...new Set(watches.flatMap((it) => it.directories))],
    outputs: watches.flatMap((it) => it.outputs),
  };
}

/** Tests whether a missing path is one that `watch` vouches for. */
export function vanishedFrom(
  { disk }: Cache,
  { directories, outputs }: Watch,
): (path: string) => boolean {
  const emptied = outputs.filter((it) => disk.look(it.newest).kind !== "file");
  return (path) =>
    directories.some((directory) => isWithin(path, directory)) ||
    emptied.some(({ newest, model }) =>
      parentOf(path) === parentOf(newest) && model.owns(path)
    );
}
