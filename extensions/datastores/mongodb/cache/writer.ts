/** Changing the cache's files so that no reader sees half of one. */
import { rmdirSync } from "node:fs";
import { DatastoreError, quote } from "../base/errors.ts";
import { ancestorsOf, joinPath, parentOf } from "../base/paths.ts";
import { removeIfPresent } from "../base/presence.ts";
import {
  isSystemFile,
  RUNS_INDEX,
  runsIndexOf,
  swampDirectoryOf,
} from "../swamp/layout.ts";
import { type Disk, STATE_DIRECTORY } from "./disk.ts";
import { DirectoryFault, Drafts } from "./drafts.ts";

/** Renames drafts into place, and removes files. */
export class Writer {
  readonly drafts: Drafts;
  readonly #made = new Set<string>();
  /** The drafts that went into place with their tree. */
  readonly #placed = new Set<string>();
  readonly #changedWorkflows = new Set<string>();
  #aside?: string;

  constructor(
    private readonly disk: Disk,
    private readonly site: { namespace?: string; repoDirs?: string[] } = {},
  ) {
    this.drafts = new Drafts(disk);
  }

  /** Where a tree cannot be placed whole, its files are left to `place`. */
  placeTrees(): void {
    this.forget();
    for (const { path, draft, directories, files } of this.drafts.takeTrees()) {
      const { kind, blocker } = this.disk.look(path);
      if (kind !== "missing" || blocker) continue;
      try {
        Deno.renameSync(draft, this.disk.absolute(path));
      } catch {
        // swamp has just made it; any other trouble shows again for a file.
        continue;
      }
      for (const directory of directories) this.#made.add(directory);
      for (const file of files) this.#placed.add(file);
    }
  }

  /** Makes the directories above `path`; false if a file is in the way. */
  makeRoom(path: string): boolean {
    const directory = parentOf(path);
    if (directory === "" || this.#made.has(directory)) return true;
    if (!this.makeRoom(directory)) return false;
    const { kind } = this.disk.directory(directory);
    if (kind === "file") return false;
    if (kind === "other") {
      throw new DirectoryFault(directory, linkInTheWay(directory));
    }
    if (kind === "missing") {
      try {
        Deno.mkdirSync(this.disk.absolute(directory));
      } catch (error) {
        if (!(error instanceof Deno.errors.AlreadyExists)) {
          throw new DirectoryFault(directory, error);
        }
        // swamp is writing here too: look at everything again.
        this.forget();
        return this.makeRoom(path);
      }
      this.#made.add(directory);
    }
    return true;
  }

  /** Whether `path` is in a directory that this writer has just made. */
  isInNewDirectory(path: string): boolean {
    return this.#made.has(parentOf(path));
  }

  /** Removes a tree that holds no file; false if it holds one. */
  removeEmptyTree(path: string): boolean {
    for (const [name, kind] of this.disk.list(path)) {
      if (kind === "directory") this.removeEmptyTree(joinPath(path, name));
    }
    return this.#removeIfEmpty(path);
  }

  place(draft: string, path: string): void {
    this.#invalidateRunsIndex(path);
    if (this.#placed.delete(draft)) return;
    Deno.renameSync(draft, this.disk.absolute(path));
  }

  /** Replaces one file, or makes it. */
  async write(path: string, bytes: Uint8Array): Promise<void> {
    const draft = await this.drafts.write(bytes);
    this.makeRoom(path);
    this.place(draft, path);
  }

  /** Takes a file out of the synced ones, and returns where it is now. */
  setAside(path: string): string {
    this.#aside ??= `${STATE_DIRECTORY}/set-aside/${crypto.randomUUID()}`;
    const aside = this.disk.absolute(`${this.#aside}/${path}`);
    Deno.mkdirSync(parentOf(aside), { recursive: true });
    Deno.renameSync(this.disk.absolute(path), aside);
    return aside;
  }

  remove(path: string): void {
    this.#invalidateRunsIndex(path);
    removeIfPresent(this.disk.absolute(path));
  }

  /** Removes the directories above `paths` that are now empty. */
  prune(paths: readonly string[]): void {
    for (const path of paths) {
      if (this.disk.directory(parentOf(path)).blocker) continue;
      for (const directory of ancestorsOf(path)) {
        // One of swamp's own directories is missing only after a wipe.
        if (directory === swampDirectoryOf(path, this.site.namespace)) break;
        if (!this.#removeIfEmpty(directory)) break;
      }
    }
    this.forget();
  }

  /** Removes what is left of the drafts. */
  finish(): void {
    this.drafts.discard();
    this.forget();
  }

  /** What was seen of the disk holds only until others have had their turn. */
  forget(): void {
    this.#made.clear();
    this.#changedWorkflows.clear();
    this.disk.refresh();
  }

  #removeIfEmpty(directory: string): boolean {
    const absolute = this.disk.absolute(directory);
    try {
      if (!Deno.lstatSync(absolute).isDirectory) return false;
      // An empty version would pass for a version, so litter must not keep it.
      const entries = Iterator.from(Deno.readDirSync(absolute)).take(8)
        .toArray();
      if (!entries.every((it) => it.isFile && isSystemFile(it.name))) {
        return false;
      }
      for (const { name } of entries) removeIfPresent(`${absolute}/${name}`);
      // Unlike Deno.remove, this cannot take a file that has the name now.
      rmdirSync(absolute);
      return true;
    } catch (error) {
      return (error as { code?: string }).code === "ENOENT";
    }
  }

  /**
   * swamp rebuilds a workflow's list of runs only when it is missing or the number
   * of runs differs. The list is in the repo; older swamps kept it in the cache.
   */
  #invalidateRunsIndex(path: string): void {
    const inRepo = runsIndexOf(path);
    if (!inRepo || this.#changedWorkflows.has(parentOf(path))) return;
    this.#changedWorkflows.add(parentOf(path));
    removeIfPresent(this.disk.absolute(`${parentOf(path)}/${RUNS_INDEX}`));
    for (const repoDir of this.site.repoDirs ?? []) {
      removeIfPresent(`${repoDir}/${inRepo}`);
    }
  }
}

function linkInTheWay(link: string): DatastoreError {
  return new DatastoreError(
    "cache_failure",
    `${quote(link)} in the cache is a symbolic link, and links are not ` +
      "followed. Replace it with a directory.",
  );
}
