/** Changing the cache's files so that no reader sees half of one. */
import { rmdirSync } from "node:fs";
import { DatastoreError, quote } from "../errors.ts";
import { RUNS_INDEX, swampDirectoryOf } from "../layout.ts";
import { ancestorsOf, joinPath, parentOf } from "../paths.ts";
import { removeIfPresent } from "../presence.ts";
import type { Disk } from "./disk.ts";
import { Drafts } from "./drafts.ts";

/** Renames drafts into place, and removes files. */
export class Writer {
  readonly drafts: Drafts;
  readonly #made = new Set<string>();
  /** The drafts that went into place with their tree. */
  readonly #placed = new Set<string>();

  constructor(
    private readonly disk: Disk,
    private readonly namespace?: string,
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
    if (kind === "other") throw throughLink(path, directory);
    if (kind === "missing") {
      try {
        Deno.mkdirSync(this.disk.absolute(directory));
      } catch (error) {
        if (!(error instanceof Deno.errors.AlreadyExists)) throw error;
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
    if (this.#placed.delete(draft)) return;
    this.#invalidateRunsIndex(path);
    Deno.renameSync(draft, this.disk.absolute(path));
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
        if (directory === swampDirectoryOf(path, this.namespace)) break;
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
    this.disk.refresh();
  }

  #removeIfEmpty(directory: string): boolean {
    try {
      // Unlike Deno.remove, this cannot take a file that has the name now.
      rmdirSync(this.disk.absolute(directory));
      return true;
    } catch (error) {
      return (error as { code?: string }).code === "ENOENT";
    }
  }

  /** swamp rebuilds it only when it is missing or the number of runs differs. */
  #invalidateRunsIndex(path: string): void {
    if (!path.includes("workflow-runs/") || this.isInNewDirectory(path)) return;
    removeIfPresent(this.disk.absolute(`${parentOf(path)}/${RUNS_INDEX}`));
  }
}

function throughLink(path: string, link: string): DatastoreError {
  return new DatastoreError(
    "cache_failure",
    `Cannot write ${quote(path)}: ${quote(link)} in the cache is a symbolic ` +
      "link, and links are not followed. Replace it with a directory.",
  );
}
