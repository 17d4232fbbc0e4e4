/** What the cache last synced, in SQLite: read by path, never loaded whole. */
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
import { Database, type Row } from "./database.ts";

const REMEMBERED_DIRECTORIES = 1000;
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
  /** The `latest` files that a pull will leave disputed. */
  doubted: string[];
}

/** Only used under the cache's lock. */
export class Index {
  readonly #db: Database;
  readonly #knownDirectories = new Set<string>();
  #hasFiles: boolean;
  readonly #disputed: Set<string>;

  constructor(file: string) {
    this.#db = new Database(file);
    try {
      this.#hasFiles = this.#db.rows("SELECT 1 FROM files LIMIT 1").length > 0;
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
    try {
      this.#db.transaction(work);
    } catch (error) {
      this.#knownDirectories.clear();
      throw error;
    }
  }

  get(path: string): Known | undefined {
    if (!this.#hasFiles) return undefined;
    const sql = `SELECT ${FILE} FROM files WHERE parent = ? AND name = ?`;
    const [row] = this.#db.rows(sql, parentOf(path), nameOf(path));
    return row && toKnown(row);
  }

  /** Whether no file at or below `path` is known, and none at all is disputed. */
  knowsNothingOf(path: string): boolean {
    return this.#disputed.size === 0 &&
      (!this.#hasFiles ||
        (path !== "" && !this.hasDirectory(path) && !this.get(path)));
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
    return this.#db.rows(sql, commit).map(pathOf);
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
    return this.#db.rows(sql, parentOf(path), nameOf(path)).length > 0;
  }

  countDirectories(parent: string): number {
    const sql = "SELECT count(*) AS count FROM directories WHERE parent = ?";
    return this.#db.rows(sql, parent)[0].count as number;
  }

  /** The subdirectory whose name sorts first. */
  firstDirectory(parent: string): string {
    const sql = "SELECT min(name) AS name FROM directories WHERE parent = ?";
    return joinPath(parent, this.#db.rows(sql, parent)[0].name as string);
  }

  /** The last `limit` files in `directory` whose names start with `prefix`. */
  lastNamed(directory: string, prefix: string, limit = -1): string[] {
    return this.#db.rows(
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
    return this.#db.rows(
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
    this.#db.run(sql, stamp, parentOf(path), nameOf(path));
  }

  /** Records a synced file, which ends any dispute about it. */
  put(revision: Revision, stamp: string | null, absent = false): void {
    const { path, hash, size, id, commit, version = null } = revision;
    const [parent, name] = [parentOf(path), nameOf(path)];
    this.#db.run(
      "INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
      ...[parent, name, hash, size, id, commit, version, stamp, +absent],
    );
    this.#hasFiles = true;
    if (this.#knownDirectories.size > REMEMBERED_DIRECTORIES) {
      this.#knownDirectories.clear();
    }
    for (const directory of ancestorsOf(path)) {
      if (this.#knownDirectories.has(directory)) break;
      this.#knownDirectories.add(directory);
      this.#db.run(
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
    this.#db.run(sql, parentOf(path), nameOf(path));
    for (const directory of ancestorsOf(path)) {
      const removed = this.#db.run(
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
    const rows = this.#db.rows("SELECT path, theirs FROM disputes");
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
    this.#db.run(sql, path, JSON.stringify(theirs && withoutBytes(theirs)));
  }

  clearDisputes(): void {
    this.#disputed.clear();
    this.#db.run("DELETE FROM disputes");
  }

  /** Writes down a push before its swap, in case no word of it comes back. */
  beginPush(push: Notes["pushing"], files: Iterable<Sent>): void {
    this.transaction(() => {
      this.endPush();
      this.setNote("pushing", push);
      for (const batch of batches(files, 250)) {
        this.#db.run("INSERT INTO sent VALUES (?)", JSON.stringify(batch));
      }
    });
  }

  /** The files of the push that was written down, in their order. */
  sentFiles(): Sent[] {
    return this.#db.rows("SELECT files FROM sent ORDER BY rowid")
      .flatMap((row) => JSON.parse(row.files as string));
  }

  endPush(): void {
    this.setNote("pushing", undefined);
    this.#db.run("DELETE FROM sent");
  }

  note<K extends keyof Notes>(name: K): Notes[K] | undefined {
    const [row] = this.#db.rows("SELECT value FROM notes WHERE name = ?", name);
    return row && JSON.parse(row.value as string);
  }

  /** `undefined` removes the note. An unchanged one costs no write. */
  setNote<K extends keyof Notes>(name: K, value: Notes[K] | undefined): void {
    if (value === undefined) {
      this.#db.run("DELETE FROM notes WHERE name = ?", name);
      return;
    }
    this.#db.run(
      `INSERT INTO notes VALUES (?1, ?2) ON CONFLICT (name)
        DO UPDATE SET value = ?2 WHERE value IS NOT ?2`,
      name,
      JSON.stringify(value),
    );
  }

  #endDispute(path: string): void {
    if (!this.#disputed.delete(path)) return;
    this.#db.run("DELETE FROM disputes WHERE path = ?", path);
  }

  /** As one string, which is many times faster than a row for each. */
  #names(table: string, directory: string, where: string): string[] {
    const [{ names }] = this.#db.rows(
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
    if (directory === "") return this.#db.rows(select);
    return this.#db.rows(
      `${select} AND parent = ? UNION ALL
        ${select} AND parent >= ? AND parent < ?`,
      directory,
      ...rangeBelow(directory),
    );
  }
}

/** A revision as it can be written into a note. */
export function withoutBytes(revision: Revision): Revision {
  const { id, path, commit, hash, size, version } = revision;
  return { id, path, commit, hash, size, version };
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
