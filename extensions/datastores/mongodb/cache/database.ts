/** The SQLite file of the index: its schema, its settings and its errors. */
import { DatabaseSync, type StatementSync } from "node:sqlite";
import { crc32 } from "node:zlib";
import { DatastoreError } from "../base/errors.ts";

/**
 * The schema's migrations. A new index runs all of them, and an older index the
 * ones that it lacks.
 */
const SCHEMA_STEPS = [
  `CREATE TABLE files (
    parent TEXT, name TEXT, hash TEXT, size INTEGER, id TEXT, seq INTEGER,
    version INTEGER, stamp TEXT, absent INTEGER, PRIMARY KEY (parent, name)
  ) WITHOUT ROWID;
  CREATE INDEX absent_files ON files (parent) WHERE absent;
  CREATE TABLE directories (
    parent TEXT, name TEXT, watched INTEGER, stamp TEXT,
    PRIMARY KEY (parent, name)
  ) WITHOUT ROWID;
  CREATE INDEX watched_directories ON directories (parent, name, stamp)
    WHERE watched;
  CREATE TABLE disputes (path TEXT PRIMARY KEY, theirs TEXT) WITHOUT ROWID;
  CREATE TABLE sent (files TEXT);
  CREATE TABLE notes (name TEXT PRIMARY KEY, value TEXT);
  INSERT INTO notes VALUES ('forgotAfter', '0'),
    ('id', '"' || hex(randomblob(8)) || '"');`,

  `CREATE INDEX deleted_files ON files (parent) WHERE absent = 3;
  CREATE INDEX absent_records ON files (parent) WHERE absent AND name <> 'raw';
  CREATE TABLE marks (serial INTEGER PRIMARY KEY AUTOINCREMENT, path TEXT UNIQUE);
  CREATE TABLE moves (source TEXT PRIMARY KEY, target TEXT) WITHOUT ROWID;
  CREATE TABLE problems (
    path TEXT PRIMARY KEY, code TEXT, revision TEXT, reason TEXT
  ) WITHOUT ROWID;
  CREATE TABLE unchecked_items (path TEXT PRIMARY KEY) WITHOUT ROWID;
  INSERT INTO unchecked_items SELECT parent FROM files
    WHERE name = 'latest' AND EXISTS (SELECT 1 FROM files WHERE absent);
  UPDATE directories SET watched = 1 WHERE NOT watched AND EXISTS (
    SELECT 1 FROM directories d
      WHERE d.parent = directories.parent || '/' || directories.name
  );
  INSERT OR IGNORE INTO marks (path)
    SELECT doubted.value FROM notes, json_each(notes.value) doubted
    WHERE notes.name = 'doubted';
  DELETE FROM notes WHERE name IN ('tops', 'doubted');
  UPDATE notes SET value = checksum(value) || value;
  UPDATE disputes SET theirs = checksum(theirs) || theirs;
  UPDATE sent SET files = checksum(files) || files;`,

  `CREATE TABLE former (
    serial INTEGER PRIMARY KEY, path TEXT, hash TEXT, stamp TEXT
  );
  CREATE INDEX former_paths ON former (path);
  UPDATE files SET absent = 0 WHERE absent = 3
    AND parent || '/' || name IN (SELECT source FROM moves);
  INSERT OR IGNORE INTO marks (path) SELECT '' FROM moves LIMIT 1;
  DROP TABLE moves;
  UPDATE directories SET watched = 0
    WHERE '/' || parent GLOB '*/workflows-evaluated/runs';`,
];

/** The version of the index that this release writes. */
export const INDEX_VERSION: number = SCHEMA_STEPS.length;

const CHECKSUM_DIGITS = 8;

/** A value in the index is not what was written. */
class GarbledValue extends Error {}

type Value = string | number | null;

/** One result of a query, by column. */
export type Row = Record<string, Value>;

/** An open index file, which is created if there is none. */
export class Database {
  readonly #db: DatabaseSync;
  readonly #statements = new Map<string, StatementSync>();

  constructor(file: string) {
    this.#db = new DatabaseSync(file);
    try {
      // With these settings a power failure may lose the last transactions, but
      // never half of one.
      this.#db.exec(`PRAGMA locking_mode = EXCLUSIVE;
        PRAGMA synchronous = NORMAL; PRAGMA journal_mode = WAL;`);
      const version = Number(this.rows("PRAGMA user_version")[0].user_version);
      if (version > INDEX_VERSION) throw newerIndex(file);
      if (version < INDEX_VERSION) this.#upgradeFrom(version);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  close(): void {
    this.#db.close();
  }

  /** Inside another transaction, `work` is simply a part of that one. */
  transaction(work: () => void): void {
    if (this.#db.isTransaction) return work();
    this.#db.exec("BEGIN");
    try {
      work();
      this.#db.exec("COMMIT");
    } catch (error) {
      if (this.#db.isTransaction) this.#db.exec("ROLLBACK");
      throw error;
    }
  }

  rows(sql: string, ...values: Value[]): Row[] {
    return this.#statement(sql).all(...values) as Row[];
  }

  /** Returns how many rows changed. */
  run(sql: string, ...values: Value[]): number {
    return Number(this.#statement(sql).run(...values).changes);
  }

  #upgradeFrom(version: number): void {
    this.#db.function("checksum", (text) => checksumOf(String(text)));
    this.transaction(() => {
      for (const step of SCHEMA_STEPS.slice(version)) this.#db.exec(step);
      this.#db.exec(`PRAGMA user_version = ${INDEX_VERSION}`);
    });
  }

  #statement(sql: string): StatementSync {
    let statement = this.#statements.get(sql);
    if (!statement) {
      this.#statements.set(sql, statement = this.#db.prepare(sql));
    }
    return statement;
  }
}

/**
 * Encodes a value as JSON with a checksum, since SQLite does not notice damaged
 * values.
 */
export function encode(value: unknown): string {
  const json = JSON.stringify(value);
  return checksumOf(json) + json;
}

/** Reverses `encode`. Throws if the checksum does not match. */
export function decode<T>(stored: Value): T {
  const json = String(stored).slice(CHECKSUM_DIGITS);
  if (stored !== checksumOf(json) + json) throw new GarbledValue();
  try {
    return JSON.parse(json);
  } catch {
    // The value was already damaged when a schema migration added its checksum.
    throw new GarbledValue();
  }
}

function checksumOf(text: string): string {
  return crc32(text).toString(16).padStart(CHECKSUM_DIGITS, "0");
}

/** Whether `error` means that the index has to be rebuilt. */
export function isCorruption(error: unknown): boolean {
  return error instanceof GarbledValue || isSqliteError(error) &&
      /malformed|not a database|no such (table|index|column)/
        .test((error as Error).message);
}

/** Whether `error` came from SQLite. */
export function isSqliteError(error: unknown): boolean {
  return (error as { code?: unknown })?.code === "ERR_SQLITE_ERROR";
}

function newerIndex(file: string): DatastoreError {
  return new DatastoreError(
    "newer_format",
    `${file} was written by a newer release. Nothing was changed. Update ` +
      "the extension with `swamp extension update`.",
  );
}
