/** Pending work for a later pull or push. It is stored in the index's database. */
import { rangeBelow } from "../base/paths.ts";
import type { Database } from "./database.ts";

/**
 * How many replaced files are remembered. That is far more than a sync changes
 * in the few seconds that a power failure can undo.
 */
const MOST_FORMER_FILES = 50_000;

/** Use it only while the cache is locked. */
export class Backlog {
  constructor(private readonly db: Database) {}

  /**
   * Stores a mark whose write has finished, until a push has looked at its
   * path.
   */
  mark(path: string): void {
    this.db.run("INSERT OR REPLACE INTO marks (path) VALUES (?)", path);
  }

  /**
   * Each marked path, with a serial number that changes when the path is marked
   * again.
   */
  marks(): Map<string, number> {
    return new Map(
      this.db.rows("SELECT path, serial FROM marks")
        .map(({ path, serial }) => [String(path), Number(serial)]),
    );
  }

  unmark(serial: number): void {
    this.db.run("DELETE FROM marks WHERE serial = ?", serial);
  }

  /**
   * Remembers a file that a sync replaced or removed, to recognise it if a
   * power failure brings it back.
   */
  addFormer(path: string, hash: string, fingerprint: string | null): void {
    const sql = "INSERT INTO former VALUES (NULL, ?, ?, ?)";
    this.db.run(sql, path, hash, fingerprint);
    this.db.run(
      "DELETE FROM former WHERE serial = last_insert_rowid() - ?",
      MOST_FORMER_FILES,
    );
  }

  /** The fingerprints that `path` had when a sync replaced this content there. */
  formerFingerprints(path: string, hash: string): unknown[] {
    const sql = "SELECT stamp FROM former WHERE path = ? AND hash = ?";
    return this.db.rows(sql, path, hash).map(({ stamp }) => stamp);
  }

  formerPathsWithin(path: string): string[] {
    return this.db.rows(
      `SELECT DISTINCT path FROM former
        WHERE path = ? OR (path >= ? AND path < ?)`,
      ...[path, ...rangeBelow(path)],
    ).map((row) => String(row.path));
  }

  /** Renames the directory `from` in the paths of the replaced files. */
  moveFormer(from: string, to: string): void {
    this.db.run(
      `UPDATE former SET path = ? || substr(path, ?)
        WHERE path >= ? AND path < ?`,
      ...[to, from.length + 1, ...rangeBelow(from)],
    );
  }

  /** Notes that a lazy cache may lack the newest content of `item`. */
  addUncheckedItem(item: string): void {
    this.db.run("INSERT OR IGNORE INTO unchecked_items VALUES (?)", item);
  }

  uncheckedItems(): string[] {
    return this.db.rows("SELECT path FROM unchecked_items")
      .map(({ path }) => String(path));
  }

  endUncheckedItem(item: string): void {
    this.db.run("DELETE FROM unchecked_items WHERE path = ?", item);
  }
}
