/** What the cache last synced, in SQLite: read by path, never loaded whole. */
import { DatabaseSync, type StatementSync } from "node:sqlite";
import { DatastoreError } from "../errors.ts";
import type { Content } from "../hashing.ts";
import { isVersionDirectory } from "../layout.ts";
import { batches } from "../pacing.ts";
import {
  ancestorsOf,
  joinPath,
  nameOf,
  parentOf,
  rangeBelow,
} from "../paths.ts";
import type { CommitRef, Revision } from "../store/format.ts";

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
const FILE = "parent, name, hash, size, id, seq, version, stamp, absent";

/** A file as it was last synced. */
export interface Known extends Revision {
  /** If the file still has this stamp, it still has this content. */
  stamp: string | null;
  /** The file is not on disk, and nobody deleted it. */
  absent: boolean;
}

/** What a push does to one path. */
export interface Sent {
  path: string;
  content: (Content & { version?: number }) | null;
  stamp: string | null;
  absent: boolean;
}

/** Everything that the index holds besides files. */
export interface Notes {
  /** The newest commit seen; the store's history must still contain it. */
  anchor: Omit<CommitRef, "at"> & { store: string; space: string; at: number };
  /** For each directory that was pulled, the commit that it is current with. */
  cursors: [directory: string, commit: number][];
  /** The directories that a push has walked in full. */
  walked: string[];
  /** The identity on disk of each of swamp's top directories. */
  tops: [directory: string, identity: string][];
  /** Files on disk may be copies of revisions after this commit, unknown here. */
  forgotAfter: number;
  /** Tells this index from one that replaces it. */
  id: string;
  lazy: true;
  /** A push whose swap was sent, with no word yet of its outcome. */
  pushing: { push: string; store: string; since: number };
  /** What a pull was moving into place, and removing. */
  landing: { arriving: Revision[]; leaving: string[] };
}

type Value = string | number | null;
type Row = Record<string, Value>;

/** Only used under the cache's lock. */
export class Index {
  readonly #db: DatabaseSync;
  readonly #statements = new Map<string, StatementSync>();
  readonly #knownDirectories = new Set<string>();
  #hasFiles: boolean;
  readonly #disputed: Set<string>;

  constructor(file: string) {
    this.#db = new DatabaseSync(file);
    try {
      // The journal survives a kill. Flushing it would order nothing, since
      // swamp does not flush the files that the index describes.
      this.#db.exec(`PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = OFF;
        PRAGMA journal_mode = PERSIST; PRAGMA journal_size_limit = 1048576;`);
      const version = this.#rows("PRAGMA user_version")[0].user_version;
      if (version === 0) this.transaction(() => this.#db.exec(SCHEMA));
      else if (version !== INDEX_VERSION) throw newerIndex(file);
      this.#hasFiles = this.#rows("SELECT 1 FROM files LIMIT 1").length > 0;
      this.#disputed = new Set(this.disputes().keys());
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
      this.#knownDirectories.clear();
      if (this.#db.isTransaction) this.#db.exec("ROLLBACK");
      throw error;
    }
  }

  get(path: string): Known | undefined {
    if (!this.#hasFiles) return undefined;
    const sql = `SELECT ${FILE} FROM files WHERE parent = ? AND name = ?`;
    const [row] = this.#rows(sql, parentOf(path), nameOf(path));
    return row && toKnown(row);
  }

  /** The known files at or below `path`. */
  pathsWithin(path: string): string[] {
    const paths = this.#below("files", "parent, name", path).map(pathOf);
    return path && this.get(path) ? [path, ...paths] : paths;
  }

  /** The known files below `directory` that are not on disk. */
  absentBelow(directory: string): string[] {
    const table = "files INDEXED BY absent_files";
    return this.#below(table, "parent, name", directory, "absent").map(pathOf);
  }

  /** The files that were synced by a commit after `commit`. */
  syncedAfter(commit: number): string[] {
    const sql = "SELECT parent, name FROM files WHERE seq > ?";
    return this.#rows(sql, commit).map(pathOf);
  }

  /** The files in `directory` that should be on disk. */
  fileNames(directory: string): string[] {
    return this.#names("files", directory, "NOT absent");
  }

  directoryNames(directory: string): string[] {
    return this.#names("directories", directory, "1");
  }

  hasDirectory(path: string): boolean {
    const sql = "SELECT 1 FROM directories WHERE parent = ? AND name = ?";
    return this.#rows(sql, parentOf(path), nameOf(path)).length > 0;
  }

  countDirectories(parent: string): number {
    const sql = "SELECT count(*) AS count FROM directories WHERE parent = ?";
    return this.#rows(sql, parent)[0].count as number;
  }

  /** The subdirectory whose name sorts first. */
  firstDirectory(parent: string): string {
    const sql = "SELECT min(name) AS name FROM directories WHERE parent = ?";
    return joinPath(parent, this.#rows(sql, parent)[0].name as string);
  }

  /** The last `limit` files in `directory` whose names start with `prefix`. */
  lastNamed(directory: string, prefix: string, limit = -1): string[] {
    return this.#rows(
      `SELECT parent, name FROM files WHERE parent = ?1 AND name >= ?2
        AND name < ?2 || char(1114111) ORDER BY name DESC LIMIT ?3`,
      directory,
      prefix,
      limit,
    ).map(pathOf);
  }

  /** The known directories at or below `path`, other than single versions. */
  watchedWithin(path: string): { path: string; stamp: string | null }[] {
    const columns = "parent, name, stamp";
    const table = "directories INDEXED BY watched_directories";
    return this.#rows(
      `SELECT ${columns} FROM directories WHERE parent = ? AND name = ?`,
      parentOf(path),
      nameOf(path),
    ).concat(this.#below(table, columns, path, "watched"))
      .map((row) => ({ path: pathOf(row), stamp: row.stamp as string | null }));
  }

  /** Records that a directory with this stamp needs no second look. */
  stampDirectory(path: string, stamp: string): void {
    const sql =
      "UPDATE directories SET stamp = ? WHERE parent = ? AND name = ?";
    this.#run(sql, stamp, parentOf(path), nameOf(path));
  }

  /** Records a synced file, which ends any dispute about it. */
  put(revision: Revision, stamp: string | null, absent = false): void {
    const { path, hash, size, id, commit, version = null } = revision;
    const [parent, name] = [parentOf(path), nameOf(path)];
    this.#run(
      "INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
      ...[parent, name, hash, size, id, commit, version, stamp, +absent],
    );
    this.#hasFiles = true;
    for (const directory of ancestorsOf(path)) {
      if (this.#knownDirectories.has(directory)) break;
      this.#knownDirectories.add(directory);
      this.#run(
        "INSERT OR IGNORE INTO directories VALUES (?, ?, ?, NULL)",
        parentOf(directory),
        nameOf(directory),
        +!isVersionDirectory(directory),
      );
    }
    this.#endDispute(path);
  }

  /** Forgets a file, and the directories that it leaves empty. */
  remove(path: string): void {
    const sql = "DELETE FROM files WHERE parent = ? AND name = ?";
    this.#run(sql, parentOf(path), nameOf(path));
    for (const directory of ancestorsOf(path)) {
      const removed = this.#run(
        `DELETE FROM directories WHERE parent = ?1 AND name = ?2
          AND NOT EXISTS (SELECT 1 FROM files WHERE parent = ?3)
          AND NOT EXISTS (SELECT 1 FROM directories WHERE parent = ?3)`,
        ...[parentOf(directory), nameOf(directory), directory],
      );
      if (!removed) break;
      this.#knownDirectories.delete(directory);
    }
    this.#endDispute(path);
  }

  /** The store's changes that a pull held back for unpushed local work. */
  disputes(): Map<string, Revision | null> {
    const rows = this.#rows("SELECT path, theirs FROM disputes");
    return new Map(
      rows.map((row) => [row.path as string, JSON.parse(row.theirs as string)]),
    );
  }

  isDisputed(path: string): boolean {
    return this.#disputed.has(path);
  }

  dispute(path: string, theirs: Revision | null): void {
    this.#disputed.add(path);
    const sql = "INSERT OR REPLACE INTO disputes VALUES (?, ?)";
    this.#run(sql, path, JSON.stringify(theirs && withoutBytes(theirs)));
  }

  clearDisputes(): void {
    this.#disputed.clear();
    this.#run("DELETE FROM disputes");
  }

  /** Writes down a push before its swap, in case no word of it comes back. */
  beginPush(push: Notes["pushing"], files: Iterable<Sent>): void {
    this.transaction(() => {
      this.endPush();
      this.setNote("pushing", push);
      for (const batch of batches(files, 5000)) {
        this.#run("INSERT INTO sent VALUES (?)", JSON.stringify(batch));
      }
    });
  }

  /** The files of the push that was written down, in their order. */
  sentFiles(): Sent[] {
    return this.#rows("SELECT files FROM sent ORDER BY rowid")
      .flatMap((row) => JSON.parse(row.files as string));
  }

  endPush(): void {
    this.setNote("pushing", undefined);
    this.#run("DELETE FROM sent");
  }

  note<K extends keyof Notes>(name: K): Notes[K] | undefined {
    const [row] = this.#rows("SELECT value FROM notes WHERE name = ?", name);
    return row && JSON.parse(row.value as string);
  }

  /** `undefined` removes the note. An unchanged one costs no write. */
  setNote<K extends keyof Notes>(name: K, value: Notes[K] | undefined): void {
    if (value === undefined) {
      this.#run("DELETE FROM notes WHERE name = ?", name);
      return;
    }
    this.#run(
      `INSERT INTO notes VALUES (?1, ?2) ON CONFLICT (name)
        DO UPDATE SET value = ?2 WHERE value IS NOT ?2`,
      name,
      JSON.stringify(value),
    );
  }

  #endDispute(path: string): void {
    if (!this.#disputed.delete(path)) return;
    this.#run("DELETE FROM disputes WHERE path = ?", path);
  }

  /** As one string, which is many times faster than a row for each. */
  #names(table: string, directory: string, where: string): string[] {
    const [{ names }] = this.#rows(
      `SELECT group_concat(name, '/') AS names FROM ${table}
        WHERE parent = ? AND ${where}`,
      directory,
    );
    return names === null ? [] : String(names).split("/");
  }

  #below(
    table: string,
    columns: string,
    directory: string,
    where = "1",
  ): Row[] {
    const select = `SELECT ${columns} FROM ${table} WHERE ${where}`;
    if (directory === "") return this.#rows(select);
    return this.#rows(
      `${select} AND parent = ? UNION ALL
        ${select} AND parent >= ? AND parent < ?`,
      directory,
      ...rangeBelow(directory),
    );
  }

  #rows(sql: string, ...values: Value[]): Row[] {
    return this.#statement(sql).all(...values) as Row[];
  }

  #run(sql: string, ...values: Value[]): number {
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

/** A revision as it can be written into a note. */
export function withoutBytes(revision: Revision): Revision {
  const { id, path, commit, hash, size, version } = revision;
  return { id, path, commit, hash, size, version };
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

function pathOf(row: Row): string {
  return joinPath(row.parent as string, row.name as string);
}

function toKnown(row: Row): Known {
  return {
    path: pathOf(row),
    hash: row.hash as string,
    size: row.size as number,
    id: row.id as string,
    commit: row.seq as number,
    version: row.version as number | null ?? undefined,
    stamp: row.stamp as string | null,
    absent: row.absent === 1,
  };
}

function newerIndex(file: string): DatastoreError {
  return new DatastoreError(
    "newer_format",
    `${file} was written by a newer release. Nothing was changed. Update ` +
      "the extension with `swamp extension update`.",
  );
}
