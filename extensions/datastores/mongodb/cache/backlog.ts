/** Work that the index keeps for a later pull or push, beside its files. */
import type { Database } from "./database.ts";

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

  addMove(source: string, target: string): void {
    this.db.run("INSERT OR REPLACE INTO moves VALUES (?, ?)", source, target);
  }

  /** From each path that `namespace migrate` moved to where it is now. */
  moves(): Map<string, string> {
    return new Map(
      this.db.rows("SELECT source, target FROM moves")
        .map(({ source, target }) => [String(source), String(target)]),
    );
  }

  endMove(source: string): void {
    this.db.run("DELETE FROM moves WHERE source = ?", source);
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
