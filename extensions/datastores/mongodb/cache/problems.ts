/**
 * The paths that cannot sync. Each gets one warning, and does not stop other
 * paths.
 */
import { DatastoreError, messageOf, quote } from "../base/errors.ts";
import { warn } from "../base/notices.ts";
import { ancestorsOf } from "../base/paths.ts";
import type { Revision } from "../store/mod.ts";
import type { Database } from "./database.ts";

const MOST_WARNINGS = 50;

/** Why one path does not sync. */
export interface Problem {
  code: string;
  /** The message, with its remedy. */
  reason: string;
  /**
   * Which side has the problem.
   * - null: the local file cannot be read or sent.
   * - a revision's id: the store's content is damaged.
   * - "": the store's file cannot be written to this disk.
   */
  revision: string | null;
}

/** Use it only while the cache is locked. */
export class Problems {
  /**
   * The problems that this operation has met, including those that were
   * reported before.
   */
  readonly found = new Map<string, DatastoreError>();
  readonly #named: Map<string, Problem>;
  #warnings = 0;

  constructor(private readonly db: Database) {
    this.#named = new Map(
      db.rows("SELECT * FROM problems").map((
        { path, ...problem },
      ) => [String(path), problem as unknown as Problem]),
    );
  }

  /** Every path that was reported and has not synced since. */
  all(): ReadonlyMap<string, Problem> {
    return this.#named;
  }

  /** The paths whose local file has the problem. Every push tries them again. */
  localPaths(): string[] {
    return [...this.#named].filter(([, it]) => it.revision === null)
      .map(([path]) => path);
  }

  /** Whether the content of `revision` has been reported as damaged. */
  isDamaged(revision: Revision | null): boolean {
    return !!revision &&
      this.#named.get(revision.path)?.revision === revision.id;
  }

  /**
   * Records a problem, and warns unless it was reported before. `error` must
   * name the path and the remedy.
   */
  report(
    path: string,
    error: DatastoreError,
    revision: string | null = null,
  ): void {
    if (this.found.has(path)) return;
    this.found.set(path, error);
    const { code, message: reason } = error;
    const earlier = this.#named.get(path);
    if (earlier?.code === code && earlier.revision === revision) return;
    this.#named.set(path, { code, reason, revision });
    const sql = "INSERT OR REPLACE INTO problems VALUES (?, ?, ?, ?)";
    this.db.run(sql, path, code, revision, reason);
    // Warn only once about a path that can be neither read nor written.
    if (earlier?.code === code && !earlier.revision && !revision) return;
    if (++this.#warnings <= MOST_WARNINGS) {
      warn(`Skipped one path; all else syncs. ${reason}`);
    } else if (this.#warnings === MOST_WARNINGS + 1) {
      warn("Skipped more paths. The admin operation `rescan` lists them all.");
    }
  }

  /** Reports the system's error about `path`, with a remedy. */
  reportFault(path: string, fault: unknown, action: "read" | "write"): void {
    // The rest of the system's message repeats the path.
    const said = messageOf(fault).replace(/(\(os error \d+\)).*/s, "$1");
    const remedy = fault instanceof Deno.errors.PermissionDenied
      ? "Correct its permissions and its directory's, or close the program " +
        "that has it open."
      : "Check the disk. If the name is one that this disk refuses, rename " +
        "or delete it through swamp on another machine. If the path is too " +
        "long, give SWAMP_HOME a shorter one.";
    const message = `Cannot ${action} ${quote(path)}: ${said}. ${remedy}`;
    const error = new DatastoreError("cache_failure", message);
    this.report(path, error, action === "write" ? "" : null);
  }

  /**
   * Forgets the problems that kept `path` from being pulled, now that it has
   * arrived.
   */
  clearPulled(path: string): void {
    if (this.#named.size === 0) return;
    for (const at of [path, ...ancestorsOf(path)]) {
      if (this.#named.get(at)?.revision !== null) this.clear(at);
    }
  }

  clear(path: string): void {
    if (!this.#named.delete(path)) return;
    this.db.run("DELETE FROM problems WHERE path = ?", path);
  }
}
