/** What the cache last synced, in SQLite: read by path, never loaded whole. */
import type { Content } from "../base/hashing.ts";
import { batches } from "../base/pacing.ts";
import {
  ancestorsOf,
  isWithin,
  joinPath,
  nameOf,
  parentOf,
  rangeBelow,
} from "../base/paths.ts";
import type { CommitRef, Revision } from "../store/mod.ts";
import { isRunSnapshot, versionDirectoryOf } from "../swamp/layout.ts";
import { type Database, decode, encode, type Row } from "./database.ts";
import type { Move } from "./moves.ts";

const REMEMBERED_DIRECTORIES = 1000;
const FILES_IN_PAGE = 1000;
const FILE = "parent, name, hash, size, id, seq, version, stamp, absent";

/**
 * What the index believes of a file's place on disk.
 * - present: the file is there.
 * - absent: it was never fetched, or somebody other than swamp removed it.
 * - overlooked: it was already gone when swamp began to write there.
 * - deleted: swamp deleted it, and the store has yet to learn that.
 */
export type FileState = typeof STATES[number];

/** The column `absent` holds a position in this list. */
const STATES = ["present", "absent", "overlooked", "deleted"] as const;

/** A file as it was last synced. */
export interface Known extends Revision {
  /** If the file still has this fingerprint, it still has this content. */
  fingerprint: string | null;
  state: FileState;
}

/** What a push does to one path. */
export interface Sent {
  path: string;
  content: (Content & { version?: number }) | null;
  /** The file's fingerprint. The name is stored, so it stays. */
  stamp: string | null;
  absent: boolean;
}

/** Everything that the index holds besides files. */
export interface Values {
  /** The newest commit seen; the store's history must still contain it. */
  anchor: Omit<CommitRef, "at"> & { store: string; space: string; at: number };
  /** For each directory that was pulled, the commit that it is current with. */
  cursors: [directory: string, commit: number][];
  /** The directories that a push has walked in full. */
  walked: string[];
  /** The namespaces that this cache has been used with. */
  namespaces: string[];
  /** For each process with a sidecar, the last of its events that was read. */
  eventsRead: Record<string, number>;
  /** Rises whenever swamp is seen to have deleted something. */
  deletionsSeen: number;
  /** How many files changed on disk that no pull has reported to swamp. */
  unreported: number;
  /** Files on disk may be copies of revisions after this commit, unknown here. */
  forgotAfter: number;
  /** Tells this index from one that replaces it. */
  id: string;
  lazy: true;
  /** The workflows' reports that a push may have left out of order in the store. */
  unsorted: string[];
  /** Set while the index may lack old versions and runs that the store has. */
  depth: number;
  /** With `depth`, what swamp has deleted whole: a directory, or its files with a prefix. */
  wholes: [directory: string, prefix: string][];
  /** What `namespace migrate` has moved in the cache, and not yet in the store. */
  moves: Move[];
  /** The repos that use this cache, each with its own lists of runs. */
  repos: string[];
  /** A push whose swap was sent, with no word yet of its outcome. */
  pushing: { push: string; store: string; since: number };
  /** What a pull was moving into place, and removing. */
  landing: { arriving: Revision[]; leaving: string[] };
}

/** Only used under the cache's lock. */
export class Index {
  readonly #db: Database;
  readonly #knownDirectories = new Set<string>();
  #hasFiles: boolean;
  readonly #disputed: Set<string>;

  constructor(db: Database) {
    this.#db = db;
    this.#hasFiles = db.rows("SELECT 1 FROM files LIMIT 1").length > 0;
    this.#disputed = new Set(this.disputes().keys());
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

  /** How many files are known below `directory`. It stops counting at `most`. */
  countWithin(directory: string, most: number): number {
    return this.#db.rows(
      `SELECT count(*) AS count FROM (SELECT 1 FROM files
        WHERE parent = ? OR (parent >= ? AND parent < ?) LIMIT ?)`,
      ...[directory, ...rangeBelow(directory), most],
    )[0].count as number;
  }

  /** The files below `directory` that a pull has yet to bring or bring back. */
  absentBelow(directory: string, { withRaw }: { withRaw: boolean }): string[] {
    const [table, where] = withRaw
      ? ["files INDEXED BY absent_files", "absent"]
      : ["files INDEXED BY absent_records", "absent AND name <> 'raw'"];
    const wanted = `${where} AND absent <> 3`;
    return this.#below(table, "parent, name", directory, wanted).map(pathOf);
  }

  /** The files whose deletion has yet to be pushed. */
  deletedPaths(): string[] {
    const table = "files INDEXED BY deleted_files";
    return this.#below(table, "parent, name", "", "absent = 3").map(pathOf);
  }

  setState(path: string, state: FileState): void {
    const sql = "UPDATE files SET absent = ? WHERE parent = ? AND name = ?";
    this.#db.run(sql, STATES.indexOf(state), parentOf(path), nameOf(path));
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

  /** All known names in `directory`, whether or not they are on disk. */
  namesIn(directory: string): string[] {
    return this.#names("files", directory, "1").concat(
      this.directoryNames(directory),
    );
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

  /** The known directories at or below `path`, other than single versions and runs. */
  watchedWithin(path: string): { path: string; fingerprint: string | null }[] {
    const columns = "parent, name, stamp";
    const table = "directories INDEXED BY watched_directories";
    return this.#db.rows(
      `SELECT ${columns} FROM directories WHERE parent = ? AND name = ?`,
      parentOf(path),
      nameOf(path),
    ).concat(this.#below(table, columns, path, "watched"))
      .map((row) => ({
        path: pathOf(row),
        fingerprint: row.stamp as string | null,
      }));
  }

  /** The known files at or below `directory`, a page at a time. */
  *pagesWithin(directory: string): Generator<Known[]> {
    const end = directory ? rangeBelow(directory)[1] : "\u{10ffff}";
    for (let after = [directory, ""];;) {
      const page = this.#db.rows(
        `SELECT ${FILE} FROM files WHERE (parent, name) > (?, ?) AND parent < ?
          ORDER BY parent, name LIMIT ?`,
        ...[...after, end, FILES_IN_PAGE],
      ).map(toKnown);
      if (page.length === 0) return;
      yield page.filter(({ path }) => isWithin(path, directory));
      after = [parentOf(page.at(-1)!.path), nameOf(page.at(-1)!.path)];
    }
  }

  /** Records that a file with this fingerprint has its synced content. */
  setFingerprint(path: string, fingerprint: string): void {
    const sql = "UPDATE files SET stamp = ? WHERE parent = ? AND name = ?";
    this.#db.run(sql, fingerprint, parentOf(path), nameOf(path));
  }

  /** Records that a directory with this fingerprint needs no second look. */
  setDirectoryFingerprint(path: string, fingerprint: string): void {
    const sql =
      "UPDATE directories SET stamp = ? WHERE parent = ? AND name = ?";
    this.#db.run(sql, fingerprint, parentOf(path), nameOf(path));
  }

  /** Records a synced file, which ends any dispute about it. */
  put(revision: Revision, fingerprint: string | null, absent = false): void {
    const { path, hash, size, id, commit, version = null } = revision;
    const [parent, name] = [parentOf(path), nameOf(path)];
    this.#db.run(
      "INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
      ...[parent, name, hash, size, id, commit, version, fingerprint, +absent],
    );
    this.#hasFiles = true;
    if (this.#knownDirectories.size > REMEMBERED_DIRECTORIES) {
      this.#knownDirectories.clear();
    }
    for (const directory of ancestorsOf(path)) {
      if (this.#knownDirectories.has(directory)) break;
      this.#knownDirectories.add(directory);
      // An item may be named like a number, so only its files show a version.
      this.#db.run(
        "INSERT OR IGNORE INTO directories VALUES (?, ?, ?, NULL)",
        parentOf(directory),
        nameOf(directory),
        +(directory !== versionDirectoryOf(path) && !isRunSnapshot(directory)),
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
      rows.map((row) => [row.path as string, decode(row.theirs)]),
    );
  }

  isDisputed(path: string): boolean {
    return this.#disputed.has(path);
  }

  dispute(path: string, remote: Revision | null): void {
    this.#disputed.add(path);
    const sql = "INSERT OR REPLACE INTO disputes VALUES (?, ?)";
    this.#db.run(sql, path, encode(remote && withoutBytes(remote)));
  }

  /** Has the next sync compare all of the store and all of the disk with the index. */
  startOver(): void {
    this.#disputed.clear();
    this.#db.run("DELETE FROM disputes");
    this.setValue("cursors", undefined);
    this.setValue("walked", undefined);
  }

  /** Writes down a push before its swap, in case no word of it comes back. */
  beginPush(push: Values["pushing"], files: Iterable<Sent>): void {
    this.transaction(() => {
      this.endPush();
      this.setValue("pushing", push);
      for (const batch of batches(files, 250)) {
        this.#db.run("INSERT INTO sent VALUES (?)", encode(batch));
      }
    });
  }

  /** The files of the push that was written down, in their order. */
  sentFiles(): Sent[] {
    return this.#db.rows("SELECT files FROM sent ORDER BY rowid")
      .flatMap((row) => decode<Sent[]>(row.files));
  }

  endPush(): void {
    this.setValue("pushing", undefined);
    this.#db.run("DELETE FROM sent");
  }

  value<K extends keyof Values>(name: K): Values[K] | undefined {
    const [row] = this.#db.rows("SELECT value FROM notes WHERE name = ?", name);
    return row && decode<Values[K]>(row.value);
  }

  /** `undefined` removes the value. An unchanged one costs no write. */
  setValue<K extends keyof Values>(
    name: K,
    value: Values[K] | undefined,
  ): void {
    if (value === undefined) {
      this.#db.run("DELETE FROM notes WHERE name = ?", name);
      return;
    }
    this.#db.run(
      `INSERT INTO notes VALUES (?1, ?2) ON CONFLICT (name)
        DO UPDATE SET value = ?2 WHERE value IS NOT ?2`,
      name,
      encode(value),
    );
  }

  /** Notes that a deletion also covers the files that a shallow cache has not seen. */
  deleteWhole(directory: string, prefix = ""): void {
    if (!this.value("depth")) return;
    this.setValue("wholes", [...this.value("wholes") ?? [], [
      directory,
      prefix,
    ]]);
  }

  /** Adds to a value that counts. */
  count(name: "deletionsSeen" | "unreported", amount: number): void {
    if (amount) this.setValue(name, (this.value(name) ?? 0) + amount);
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

/** A revision as it can be written into the index. */
export function withoutBytes(revision: Revision): Revision {
  const { id, path, commit, hash, size, version, damage } = revision;
  return { id, path, commit, hash, size, version, damage };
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
    fingerprint: row.stamp as string | null,
    state: STATES[row.absent as number] ?? "absent",
  };
}
