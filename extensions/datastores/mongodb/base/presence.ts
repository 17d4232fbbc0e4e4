/**
 * Tells whether a process is alive by a file that it keeps locked. The kernel
 * drops the lock when the process dies. Unlike a pid, the file cannot be
 * mistaken for another container's, or for a later process's.
 */

/** A sign of life, shown until `withdraw` or death. */
export class Presence {
  readonly #file: Deno.FsFile;

  /** Others may already be looking for a `watched` file: they never see it unlocked. */
  constructor(readonly path: string, { watched }: { watched: boolean }) {
    const draft = watched ? `${path}.new` : path;
    this.#file = Deno.openSync(draft, { createNew: true, write: true });
    this.#file.lockSync(true);
    if (watched) Deno.renameSync(draft, path);
  }

  /** Keeps one number where others can read it: as the file's size. */
  record(number: number): void {
    this.#file.truncateSync(number);
  }

  /** Leaves the file behind, where it reads as that of a dead process. */
  abandon(): void {
    this.#file.close();
  }

  withdraw(): void {
    removeIfPresent(this.path);
    this.#file.close();
  }
}

/** "unknown" when no such file can be opened on this machine. */
export function probePresence(path: string): "alive" | "dead" | "unknown" {
  let file: Deno.FsFile;
  try {
    file = Deno.openSync(path, { read: true });
  } catch {
    return "unknown";
  }
  try {
    return file.tryLockSync(false) ? "dead" : "alive";
  } finally {
    file.close();
  }
}

/** Removes a file that may be gone already. */
export function removeIfPresent(path: string): void {
  try {
    Deno.removeSync(path);
  } catch (error) {
    if (!(error instanceof Deno.errors.NotFound)) throw error;
  }
}
