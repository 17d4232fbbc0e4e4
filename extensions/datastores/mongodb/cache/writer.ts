/** Changing the cache's files so that no reader sees half of one. */
import { rmdirSync } from "node:fs";
import { DatastoreError, quote } from "../errors.ts";
import { RUNS_INDEX, swampDirectoryOf } from "../layout.ts";
import { ancestorsOf, joinPath, parentOf } from "../paths.ts";
import { removeIfPresent } from "../presence.ts";
import { type Disk, isAbsence, STATE_DIRECTORY } from "./disk.ts";

const DRAFTS = `${STATE_DIRECTORY}/drafts`;

/** Writes all of `bytes`, which one call need not do. */
export function writeAll(file: Deno.FsFile, bytes: Uint8Array): void {
  for (let written = 0; written < bytes.length;) {
    written += file.writeSync(bytes.subarray(written));
  }
}

/** Writes drafts beside the index, and renames them into place. */
export class Writer {
  readonly #made = new Set<string>();
  #drafts = 0;

  constructor(
    private readonly disk: Disk,
    private readonly namespace?: string,
  ) {}

  /** Writes a draft, and returns its absolute path. */
  async draft(body: Uint8Array | AsyncIterable<Uint8Array>): Promise<string> {
    if (this.#drafts === 0) {
      this.#removeDrafts();
      Deno.mkdirSync(this.disk.absolute(DRAFTS));
    }
    const draft = this.disk.absolute(`${DRAFTS}/${this.#drafts++}`);
    if (body instanceof Uint8Array) {
      Deno.writeFileSync(draft, body);
      return draft;
    }
    const file = Deno.openSync(draft, { createNew: true, write: true });
    try {
      for await (const piece of body) writeAll(file, piece);
    } finally {
      file.close();
    }
    return draft;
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
        this.#forget();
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
    this.#forget();
  }

  /** Removes what is left of the drafts. */
  finish(): void {
    if (this.#drafts > 0) this.#removeDrafts();
    this.#forget();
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

  #removeDrafts(): void {
    try {
      Deno.removeSync(this.disk.absolute(DRAFTS), { recursive: true });
    } catch (error) {
      if (!isAbsence(error)) throw error;
    }
  }

  #forget(): void {
    this.#made.clear();
    this.disk.refresh();
  }
}

function throughLink(path: string, link: string): DatastoreError {
  return new DatastoreError(
    "cache_failure",
    `Cannot write ${quote(path)}: ${quote(link)} in the cache is a symbolic ` +
      "link, and links are not followed. Replace it with a directory.",
  );
}
