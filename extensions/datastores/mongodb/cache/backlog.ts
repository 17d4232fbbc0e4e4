/** Work that the index keeps for a later pull or push, beside its files. */
import { rangeBelow } from "../base/paths.ts";
import type { Database } from "./database.ts";

/** Far more than one sync changes in the seconds that a power failure can undo. */
const MOST_FORMER_FILES = 50_000;

/** Only used under the cache's lock. */
export class Backlog {
  constructor(private readonly db: Database) {}

  /** Keeps a mark whose write is over, until a push has looked at its path. */
  mark(path: string): void {
    this.db.run("INSERT OR REPLACE INTO marks (path) VALUES (?)", path);
  }

  /** Each mark's path, with a number that changes when it is made again. */
  marks(): Map<string, number> {
    return new Map(
      this.db.rows("SELECT path, serial FROM marks")
        .map(({ path, serial }) => [String(path), Number(serial)]),
    );
  }

  unmark(serial: number): void {
    this.db.run("DELETE FROM marks WHERE serial = ?", serial);
  }

  /** Notes what a sync replaced or removed, since a power failure can bring that back. */
  addFormer(path: string, hash: string, fingerprint: string | null): void {
    const sql = "INSERT INTO former VALUES (NULL, ?, ?, ?)";
    this.db.run(sql, path, hash, fingerprint);
    this.db.run(
      "DELETE FROM former WHERE serial = last_insert_rowid() - ?",
      MOST_FORMER_FILES,
    );
  }

  /** The fingerprints with which `path` once held this content. */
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
