/** Opens a cache for one operation, and locks other operations out. */
import { DatastoreError, messageOf, throwIfAborted } from "../base/errors.ts";
import { warn } from "../base/notices.ts";
import { sleep } from "../base/pacing.ts";
import { removeIfPresent } from "../base/presence.ts";
import { Backlog } from "./backlog.ts";
import { Database, isCorruption, isSqliteError } from "./database.ts";
import { Disk, STATE_DIRECTORY } from "./disk.ts";
import { Spelling } from "./folding.ts";
import { Index } from "./index.ts";
import { Problems } from "./problems.ts";

const LONGEST_WAIT_MS = 600_000;

/**
 * A cache that is locked against other pulls and pushes. swamp itself may still
 * write to it.
 */
export interface Cache {
  disk: Disk;
  spelling: Spelling;
  index: Index;
  backlog: Backlog;
  problems: Problems;
}

/**
 * Runs `work` on the cache at `root`. If the index is corrupt, rebuilds the
 * index and runs `work` again.
 */
export async function withCache<T>(
  root: string,
  signal: AbortSignal | undefined,
  work: (cache: Cache) => Promise<T>,
): Promise<T> {
  const state = `${root}/${STATE_DIRECTORY}`;
  const indexFile = `${state}/index.db`;
  const attempt = async (lock: Deno.FsFile): Promise<T> => {
    // This write stamps the lock file with the disk's current time, which may
    // differ from this machine's.
    lock.writeSync(new Uint8Array(1));
    const db = new Database(indexFile);
    try {
      const problems = new Problems(db);
      const [index, backlog] = [new Index(db), new Backlog(db)];
      const spelling = new Spelling(root, (path) => index.namesIn(path));
      const disk = new Disk(
        root,
        lock.statSync(),
        (path, error) => problems.reportFault(path, error, "read"),
        (path) => spelling.in(path),
      );
      return await work({ disk, spelling, index, backlog, problems });
    } finally {
      db.close();
    }
  };

  let lock: Deno.FsFile | undefined;
  try {
    Deno.mkdirSync(state, { recursive: true });
    lock = Deno.openSync(`${state}/lock`, { create: true, write: true });
    await waitForTurn(lock, root, signal);
    try {
      return await attempt(lock);
    } catch (error) {
      if (!isCorruption(error)) throw error;
      warn(`${indexFile} was damaged. Rebuilding it; no file is lost.`);
      for (const end of ["-wal", "-journal", ""]) {
        removeIfPresent(indexFile + end);
      }
      return await attempt(lock);
    }
  } catch (error) {
    throw explainCacheFailure(error, root);
  } finally {
    lock?.close();
  }
}

/** Polls for the file lock, because a blocking `flock` could not be aborted. */
async function waitForTurn(
  lock: Deno.FsFile,
  root: string,
  signal?: AbortSignal,
): Promise<void> {
  throwIfAborted(signal);
  const started = performance.now();
  while (!lock.tryLockSync(true)) {
    const waited = performance.now() - started;
    if (waited > LONGEST_WAIT_MS) {
      throw new DatastoreError(
        "cache_failure",
        `Another process has been syncing ${root} for ten minutes. Let it ` +
          "finish, or end it.",
      );
    }
    await sleep(Math.min(1 + waited / 50, 25), signal);
  }
}

/**
 * Turns a disk or SQLite error into one that names a remedy. Returns other
 * errors unchanged.
 */
export function explainCacheFailure(error: unknown, root: string): unknown {
  if (error instanceof DatastoreError) return error;
  if (!isSqliteError(error) && !/\(os error \d+\)/.test(messageOf(error))) {
    return error;
  }
  return new DatastoreError(
    "cache_failure",
    `Cannot use the cache at ${root}: ${messageOf(error)}. Nothing was ` +
      "lost. Free disk space or correct the permissions, then run the " +
      "command again.",
  );
}
