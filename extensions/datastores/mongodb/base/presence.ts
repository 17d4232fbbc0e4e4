/**
 * Tells whether a process is alive by a file that it keeps locked. The kernel
 * drops the lock when the process dies. Unlike a pid, the file cannot be
 * mistaken for another container's, or for a later process's.
 */

/** A file that this process keeps locked until it calls `withdraw` or dies. */
export class Presence {
  readonly #file: Deno.FsFile;

  /**
   * Set `watched` if other processes may already be probing `path`. The file is
   * then locked under another name and renamed, so they never see it unlocked.
   */
  constructor(readonly path: string, { watched }: { watched: boolean }) {
    const draft = watched ? `${path}.new` : path;
    this.#file = Deno.openSync(draft, { createNew: true, write: true });
    this.#file.lockSync(true);
    if (watched) Deno.renameSync(draft, path);
  }

  /** Publishes a number to other processes, as the file's size. */
  record(number: number): void {
    this.#file.truncateSync(number);
  }

  /**
   * Unlocks the file without removing it, so that this process appears dead.
   */
  abandon(): void {
    this.#file.close();
  }

  withdraw(): void {
    removeIfPresent(this.path);
    this.#file.close();
  }
}

/**
 * Whether the process that created the file at `path` is alive; "unknown" if
 * the file cannot be opened.
 */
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
