/** The SQLite file of the index: its schema, its settings and its errors. */
import { DatabaseSync, type StatementSync } from "node:sqlite";
import { DatastoreError } from "../errors.ts";

const INDEX_VERSION = 1;
const SCHEMA = `
  CREATE TABLE files (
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
    ('id', '"' || hex(randomblob(8)) || '"');
  PRAGMA user_version = ${INDEX_VERSION};
`;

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
      // The journal survives a kill. Flushing it would order nothing, since
      // swamp does not flush the files that the index describes.
      this.#db.exec(`PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = OFF;
        PRAGMA journal_mode = PERSIST; PRAGMA journal_size_limit = 1048576;`);
      const version = this.rows("PRAGMA user_version")[0].user_version;
      if (version === 0) this.transaction(() => this.#db.exec(SCHEMA));
      else if (version !== INDEX_VERSION) throw newerIndex(file);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  close(): void {
    this.#db.close();
  }

  transaction(work: () => void): void {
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

  #statement(sql: string): StatementSync {
    let statement = this.#statements.get(sql);
    if (!statement) {
      this.#statements.set(sql, statement = this.#db.prepare(sql));
    }
    return statement;
  }
}

/** Whether `error` means that the index has to be rebuilt. */
export function isCorruption(error: unknown): boolean {
  return isSqliteError(error) &&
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
