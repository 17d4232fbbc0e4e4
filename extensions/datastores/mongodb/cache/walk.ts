/** Lists the files of a tree that sync. Opens none. */
import {
  inLocalDirectory,
  isVersionDirectory,
  neverSyncs,
  SWAMP_DIRECTORIES,
} from "../layout.ts";
import { batches } from "../pacing.ts";
import { firstNameOf, joinPath } from "../paths.ts";
import type { Disk } from "./disk.ts";

const LONGEST_RUN = 1000;

/** Which of a cache's paths sync. */
export class SyncFilter {
  /**
   * A namespace may be named like one of swamp's directories, and a call may name
   * no namespace. Then only `isNamespace` can say that `audit/secrets` is local.
   */
  constructor(
    private readonly namespace: string,
    private readonly isNamespace: (name: string) => boolean,
  ) {}

  hasFile(path: string): boolean {
    return !neverSyncs(path, this.namespace) && !this.#isLocalToOther(path);
  }

  hasDirectory(path: string): boolean {
    return !inLocalDirectory(path, this.namespace) &&
      !this.#isLocalToOther(path);
  }

  #isLocalToOther(path: string): boolean {
    const first = firstNameOf(path);
    return SWAMP_DIRECTORIES.has(first) && inLocalDirectory(path, first) &&
      this.isNamespace(first);
  }
}

/**
 * Yields runs of paths. A directory's files come before its subdirectories',
 * so a `latest` precedes its versions, and a version's files share a run.
 */
export function* walk(
  disk: Disk,
  directory: string,
  filter: SyncFilter,
): Generator<string[]> {
  const files: string[] = [];
  const directories: string[] = [];
  for (const [name, kind] of disk.list(directory)) {
    const path = joinPath(directory, name);
    if (kind === "file" && filter.hasFile(path)) files.push(path);
    if (kind === "directory" && filter.hasDirectory(path)) {
      directories.push(name);
    }
  }
  if (files.length <= LONGEST_RUN || isVersionDirectory(directory)) yield files;
  else yield* batches(files, LONGEST_RUN);
  for (const name of directories) {
    yield* walk(disk, disk.enter(directory, name), filter);
  }
}
