/** Compares a whole cache with its index, a slice at a time. */
import type { Cache } from "../cache/cache.ts";
import { walk } from "../cache/walk.ts";
import { unitOf } from "../layout.ts";
import { batches } from "../pacing.ts";
import { checkedPath } from "../paths.ts";
import {
  type Compared,
  type Comparison,
  isChangedLocally,
} from "./comparison.ts";
import type { NewFiles } from "./new_files.ts";
import type { SyncRequest } from "./request.ts";
import { take } from "./take.ts";

const FILES_IN_SLICE = 1000;

/**
 * Puts new files into `newFiles` and lets unchanged ones go, so that
 * `comparison` is left with the known files that changed.
 */
export async function compareEverything(
  request: SyncRequest,
  cache: Cache,
  { comparison, newFiles }: { comparison: Comparison; newFiles: NewFiles },
  { preview }: { preview?: boolean },
): Promise<void> {
  const { namespace } = request;
  const { disk, index } = cache;
  const unseen = new Set(index.pathsWithin(namespace));
  /** Versions that were compared with their `latest`, before the walk got there. */
  const early = new Set<string>();
  const isNew = ({ known }: Compared): boolean => !known;
  const isUnchanged = (file: Compared): boolean =>
    !isChangedLocally(file) && !index.isDisputed(file.path) &&
    (file.stamp !== undefined || !file.known || file.known.absent);

  const sortOut = async (paths: string[]): Promise<void> => {
    const [fresh, unchanged]: Compared[][] = [[], []];
    for (const given of paths) {
      if (!comparison.files.has(given)) continue;
      const unit = unitOf(given).map((path) => comparison.files.get(path)!);
      for (const { path } of unit) unseen.delete(path);
      const kind = unit.every(isNew)
        ? fresh
        : unit.every(isUnchanged) && unchanged;
      if (!kind) continue;
      for (const file of unit) {
        comparison.files.delete(file.path);
        if (file.stamp !== undefined) kind.push(file);
      }
    }
    for (const { path } of fresh) checkedPath(path);
    newFiles.add(fresh);
    if (!preview) await take(request, cache, unchanged, () => false);
    disk.refresh();
  };

  const runs = walk(disk, namespace, namespace);
  const lengthOf = (run: string[]): number => run.length;
  for (const slice of batches(runs, FILES_IN_SLICE, FILES_IN_SLICE, lengthOf)) {
    const listed = slice.flat();
    const named = await comparison.addPointers(listed);
    for (const path of named) early.add(path);
    const due = listed.filter((path) => !early.delete(path));
    await comparison.add(due);
    await sortOut([...named, ...due]);
  }
  for (const slice of batches(unseen, FILES_IN_SLICE)) {
    await comparison.add(slice);
    await sortOut(slice);
  }
}
