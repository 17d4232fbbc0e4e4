/** Lists the files of a tree that sync. Opens none. */
import { inLocalDirectory, isVersionDirectory, neverSyncs } from "../layout.ts";
import { batches } from "../pacing.ts";
import { joinPath } from "../paths.ts";
import type { Disk } from "./disk.ts";

const LONGEST_RUN = 1000;

/**
 * Yields runs of paths. A directory's files come before its subdirectories',
 * so a `latest` precedes its versions, and a version's files share a run.
 */
export function* walk(
  disk: Disk,
  directory: string,
  namespace?: string,
): Generator<string[]> {
  const files: string[] = [];
  const directories: string[] = [];
  for (const [name, kind] of disk.list(directory)) {
    const path = joinPath(directory, name);
    if (kind === "file" && !neverSyncs(path, namespace)) files.push(path);
    if (kind === "directory" && !inLocalDirectory(path, namespace)) {
      directories.push(name);
    }
  }
  if (files.length <= LONGEST_RUN || isVersionDirectory(directory)) yield files;
  else yield* batches(files, LONGEST_RUN);
  for (const name of directories) {
    yield* walk(disk, disk.enter(directory, name), namespace);
  }
}
