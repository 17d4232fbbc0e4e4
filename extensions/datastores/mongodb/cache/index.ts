/**
 * The index: the state of each file as it was last synced. It is in SQLite, so
 * it never has to be loaded whole.
 */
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
 * Whether a synced file is on disk, as far as the index knows.
 * - present: the file is there.
 * - absent: it was never fetched, or somebody other than swamp removed it.
 * - overlooked: it was missing when swamp began to write there, so swamp may
 *   reuse its path.
 * - deleted: swamp deleted it, and the deletion has not been pushed.
 */
export type FileState = typeof STATES[number];

/** The column `absent` stores a file's state as its position in this list. */
const STATES = ["present", "absent", "overlooked", "deleted"] as const;
const DELETED = STATES.indexOf("deleted");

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
  /**
   * The file's fingerprint. The field keeps this name because existing caches
   * store it.
   */
  stamp: string | null;
  absent: boolean;
}

/** Everything that the index holds besides files. */
export interface Values {
  /**
   * The newest commit that this cache has seen. If the store lacks it, the
   * store was restored or replaced.
   */
  anchor: Omit<CommitRef, "at"> & { store: string; space: string; at: number };
  /**
   * For each pulled directory, the commit up to which the cache has its
   * changes.
   */
  cursors: [directory: string, commit: number][];
  /** The directories that a push has walked in full. */
  walked: string[];
  /** The namespaces that this cache has been used with. */
  namespaces: string[];
  /** For each process with a sidecar, the last of its events that was read. */
  eventsRead: Record<string, number>;
  /** A count of swamp's deletions, by which a prepared push notices new ones. */
  deletionsSeen: number;
  /**
   * How many files a sync has changed on disk without a pull reporting them to
   * swamp.
   */
  unreported: number;
  /**
   * Set if the index was lost or rolled back. A file that looks new may then be
   * a copy of a revision from after this commit.
   */
  forgotAfter: number;
  /** A random id, which changes if the index is rebuilt. */
  id: string;
  lazy: true;
  /** The workflows' reports that a push may have left out of order in the store. */
  unsorted: string[];
  /** Set while the index may lack old versions and runs that the store has. */
  depth: number;
  /**
   * In a shallow cache, the directories that swamp deleted as a whole. Only the
   * files whose names start with `prefix` are meant.
   */
  wholeDeletions: [directory: string, prefix: string][];
  /** What `namespace migrate` has moved in the cache, and not yet in the store. */
  moves: Move[];
  /**
   * The checkouts that use this cache. A pull that changes a run must reset
   * each one's list of runs.
   */
  repos: string[];
  /**
   * A push whose commit was sent to the store, and whose outcome is not known
   * yet.
   */
  pushing: { push: string; store: string; since: number };
  /**
   * The files that a pull is placing and removing right now, for recovery after
   * a crash.
   */
  landing: { arriving: Revision[]; leaving: string[] };
}

/** Use it only while the cache is locked. */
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

  /** Whether the index has no file at or below `path`, and no dispute anywhere. */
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

  /**
   * The files below `directory` that are not on disk, and that swamp has not
   * deleted.
   */
  absentBelow(directory: string, { withRaw }: { withRaw: boolean }): string[] {
    const [table, where] = withRaw
      ? ["files INDEXED BY absent_files", "absent"]
      : ["files INDEXED BY absent_records", "absent AND name <> 'raw'"];
    const wanted = `${where} AND absent <> ${DELETED}`;
    return this.#below(table, "parent, name", directory, wanted).map(pathOf);
  }

  /** The files whose deletion has yet to be pushed. */
  deletedPaths(): string[] {
    const table = "files INDEXED BY deleted_files";
    return this.#below(table, "parent, name", "", `absent = ${DELETED}`).map(
      pathOf,
    );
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

  /**
   * The synced directories at or below `path` that a search for changes checks:
   * all but those of single versions and runs.
   */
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

  /**
   * Records that the directory can be skipped for as long as it has this
   * fingerprint.
   */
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
      // Tell a version's directory by its files and not by its name, since an
      // item's name may be a number too.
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

  /**
   * The disputes: the store's changes that a pull did not apply, because the
   * cache has unpushed work there.
   */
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

  /**
   * Makes the next sync compare the whole store and the whole disk with the
   * index.
   */
  startOver(): void {
    this.#disputed.clear();
    this.#db.run("DELETE FROM disputes");
    this.setValue("cursors", undefined);
    this.setValue("walked", undefined);
  }

  /** Records a push before its commit is sent, in case no answer comes back. */
  beginPush(push: Values["pushing"], files: Iterable<Sent>): void {
    this.transaction(() => {
      this.endPush();
      this.setValue("pushing", push);
      for (const batch of batches(files, 250)) {
        this.#db.run("INSERT INTO sent VALUES (?)", encode(batch));
      }
    });
  }

  /** The files that `beginPush` recorded, in their order. */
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

  /**
   * `undefined` removes the value. Setting an unchanged value writes nothing to
   * disk.
   */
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
    this.setValue("wholeDeletions", [...this.value("wholeDeletions") ?? [], [
      directory,
      prefix,
    ]]);
  }

  /** Adds `amount` to a counter. */
  count(name: "deletionsSeen" | "unreported", amount: number): void {
    if (amount) this.setValue(name, (this.value(name) ?? 0) + amount);
  }

  #endDispute(path: string): void {
    if (!this.#disputed.delete(path)) return;
    this.#db.run("DELETE FROM disputes WHERE path = ?", path);
  }

  /**
   * SQLite joins the names into one string, which is many times faster than a
   * row for each.
   */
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

/** A copy of the revision without its content, for storing in the index. */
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
