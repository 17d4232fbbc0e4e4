/** Changes the cache's files atomically, so that swamp never reads half of one. */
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

/** Who else has to learn of a writer's changes. */
interface WriterSite {
  namespace?: string;
  repoDirs?: string[];
  /** Called for each file and directory that the writer has removed. */
  onRemoved?(path: string): void;
}

/** Renames drafts into place, and removes files. */
export class Writer {
  readonly drafts: Drafts;
  readonly #made = new Set<string>();
  /** The drafts that `placeTrees` has already moved into place. */
  readonly #placed = new Set<string>();
  readonly #changedWorkflows = new Set<string>();
  #aside?: string;

  constructor(
    private readonly disk: Disk,
    private readonly site: WriterSite = {},
  ) {
    this.drafts = new Drafts(disk);
  }

  /**
   * Moves each drafted directory into place with one rename. If that fails,
   * `place` moves its files one by one.
   */
  placeTrees(): void {
    this.forget();
    for (const { path, draft, directories, files } of this.drafts.takeTrees()) {
      const { kind, blocker } = this.disk.look(path);
      if (kind !== "missing" || blocker) continue;
      try {
        Deno.renameSync(draft, this.disk.absolute(path));
      } catch {
        // Probably swamp has just created the directory. Any other error comes
        // up again in `place`.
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
        // swamp has just created the directory, so what was seen of the disk is
        // out of date.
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

  /**
   * Moves a file to the cache's `set-aside` directory, which does not sync.
   * Returns its new path.
   */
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
    this.site.onRemoved?.(path);
  }

  /** Removes the directories above `paths` that are now empty. */
  prune(paths: readonly string[]): void {
    for (const path of paths) {
      if (this.disk.directory(parentOf(path)).blocker) continue;
      for (const directory of ancestorsOf(path)) {
        // Keep top directories such as `data/`: a missing one is taken for a
        // wiped cache.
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

  /**
   * Forgets what was seen of the disk. Call it whenever swamp may have run in
   * between.
   */
  forget(): void {
    this.#made.clear();
    this.#changedWorkflows.clear();
    this.disk.refresh();
  }

  #removeIfEmpty(directory: string): boolean {
    const absolute = this.disk.absolute(directory);
    try {
      if (!Deno.lstatSync(absolute).isDirectory) return false;
      // Remove files such as `.DS_Store` too. swamp would take the leftover
      // directory for a version.
      const entries = Iterator.from(Deno.readDirSync(absolute)).take(8)
        .toArray();
      if (!entries.every((it) => it.isFile && isSystemFile(it.name))) {
        return false;
      }
      for (const { name } of entries) removeIfPresent(`${absolute}/${name}`);
      // Unlike Deno.remove, this cannot remove a file that has just taken the
      // directory's name.
      rmdirSync(absolute);
      this.site.onRemoved?.(directory);
      return true;
    } catch (error) {
      return (error as { code?: string }).code === "ENOENT";
    }
  }

  /**
   * Removes swamp's list of a workflow's runs when one of the runs changes.
   * swamp would otherwise rebuild the list only if the number of runs differs.
   * The list is in the repo, or in the cache for older swamps.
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
