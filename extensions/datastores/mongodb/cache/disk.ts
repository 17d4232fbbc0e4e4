/** One operation's view of the cache's files. It follows no symbolic link. */
import { joinPath, parentOf } from "../base/paths.ts";

/** Where this datastore keeps its own state inside the cache. */
export const STATE_DIRECTORY = ".datastore-mongodb";

/** Listings this long are worth keeping for the rest of the operation. */
const LONG_LISTING = 64;

/** The error codes that concern a single path, unlike a full disk. */
const PATH_FAULT = /^E(ACCES|PERM|INVAL|ILSEQ|NAMETOOLONG|LOOP|BUSY|IO)$/;

/** "other" is a symbolic link, a socket or the like. */
export type EntryKind =
  | "file"
  | "directory"
  | "other"
  | "missing"
  | "unreadable";

/** What is at a path. */
export interface DiskEntry {
  kind: EntryKind;
  info?: Deno.FileInfo;
  /**
   * The file or symbolic link that stands where a directory above the path
   * should be.
   */
  blocker?: { path: string; kind: EntryKind };
}

const MISSING: DiskEntry = { kind: "missing" };
const UNREADABLE: DiskEntry = { kind: "unreadable" };
const DIRECTORY: DiskEntry = { kind: "directory" };

/** `lstat`, with `undefined` for a path that is not there. */
export function statIfPresent(absolute: string): Deno.FileInfo | undefined {
  try {
    return Deno.lstatSync(absolute);
  } catch (error) {
    if (!isAbsence(error)) throw error;
  }
}

/** Whether an error only says that a path is not there. */
export function isAbsence(error: unknown): boolean {
  return error instanceof Deno.errors.NotFound ||
    error instanceof Deno.errors.NotADirectory;
}

/** Whether an error is about one path, so that others may still work. */
export function isPathFault(error: unknown): boolean {
  return PATH_FAULT.test(String((error as { code?: unknown })?.code));
}

/**
 * A summary of a file's `stat`. It changes whenever the file does, except
 * within one tick of the disk's clock.
 */
export function fingerprintOf(info?: Deno.FileInfo): string {
  if (!info) return "";
  const { ino, size, nlink, mtime, ctime } = info;
  return [ino, size, nlink, mtime?.getTime(), ctime?.getTime()].join(":");
}

/** Whether the path, or a directory above it, is a symbolic link. */
export function isHidden({ kind, blocker }: DiskEntry): boolean {
  return kind === "other" || blocker?.kind === "other";
}

function kindOf(it: { isFile: boolean; isDirectory: boolean }): EntryKind {
  return it.isFile ? "file" : it.isDirectory ? "directory" : "other";
}

/**
 * It remembers the directories that it has seen, so use each instance for one
 * operation only.
 */
export class Disk {
  readonly #directories = new Map<string, DiskEntry>();
  readonly #listings = new Map<string, Map<string, EntryKind>>();
  readonly #unreadable = new Set<string>();

  /**
   * `clock` is the `stat` of a file that was written when the operation began.
   * Without it, no fingerprint is trusted.
   */
  constructor(
    readonly root: string,
    private readonly clock?: Deno.FileInfo,
    private readonly onUnreadable?: (path: string, error: unknown) => void,
    /**
     * Restores the case of listed names, on a disk that lists all names in
     * lower case.
     */
    private readonly spellingIn?: (path: string) => (name: string) => string,
  ) {}

  absolute(path: string): string {
    return `${this.root}/${path}`;
  }

  /** What is at `path` now. */
  look(path: string): DiskEntry {
    const parent = parentOf(path);
    const above = this.directory(parent);
    if (above.kind === "missing" || above.kind === "unreadable") return above;
    if (above.kind !== "directory") {
      return { kind: "missing", blocker: { path: parent, kind: above.kind } };
    }
    try {
      const info = statIfPresent(this.absolute(path));
      return info ? { kind: kindOf(info), info } : MISSING;
    } catch (error) {
      // `lstat` needs permission only on the directory, so a denial is the
      // directory's problem.
      const denied = error instanceof Deno.errors.PermissionDenied;
      this.noteUnreadable(denied ? parent : path, error);
      return UNREADABLE;
    }
  }

  /**
   * Like `look`, but faster: it checks the directories above only if `path` is
   * not a plain file or directory. `path` may be "".
   */
  lookDirectly(path: string): DiskEntry {
    if (path === "") return DIRECTORY;
    try {
      const info = Deno.lstatSync(this.absolute(path));
      if (info.isDirectory) this.enter("", path);
      if (info.isDirectory || info.isFile) return { kind: kindOf(info), info };
    } catch {
      // `look` finds out why, and reports it.
    }
    return this.look(path);
  }

  /** False also for a path that is unreadable, or behind a symbolic link. */
  isGone(path: string): boolean {
    const entry = this.look(path);
    return entry.kind === "missing" && !isHidden(entry);
  }

  /** Reports an unreadable path. Throws if the error is not limited to that path. */
  noteUnreadable(path: string, error: unknown): void {
    if (path === "" || !isPathFault(error)) throw error;
    this.#unreadable.add(path);
    this.onUnreadable?.(path, error);
  }

  /** Whether an earlier look or listing of `path` failed. */
  isUnreadable(path: string): boolean {
    return this.#unreadable.has(path);
  }

  /** Like `look`, but asks the disk only once. */
  directory(path: string): DiskEntry {
    if (path === "") return DIRECTORY;
    let entry = this.#directories.get(path);
    if (!entry) {
      entry = this.look(path);
      if (entry.kind === "directory") entry = DIRECTORY;
      this.#directories.set(path, entry);
    }
    return entry;
  }

  isDirectory(path: string): boolean {
    return this.directory(path).kind === "directory";
  }

  /** The names in a directory; none if it is not one. */
  list(path: string): Map<string, EntryKind> {
    const names = this.#listings.get(path) ?? new Map<string, EntryKind>();
    if (names.size || !this.isDirectory(path)) return names;
    const spell = this.spellingIn?.(path);
    try {
      for (const entry of Deno.readDirSync(this.absolute(path))) {
        names.set(spell?.(entry.name) ?? entry.name, kindOf(entry));
      }
    } catch (error) {
      if (!isAbsence(error)) this.noteUnreadable(path, error);
    }
    if (names.size >= LONG_LISTING) this.#listings.set(path, names);
    return names;
  }

  /** A small file's bytes. Empty if the file has gone or cannot be read. */
  readIfPresent(path: string): Uint8Array {
    try {
      return Deno.readFileSync(this.absolute(path));
    } catch (error) {
      const isNoFile = isAbsence(error) ||
        error instanceof Deno.errors.IsADirectory;
      if (!isNoFile) this.noteUnreadable(path, error);
      return new Uint8Array();
    }
  }

  /**
   * Notes that a listing has shown `name` to be a directory, and returns its
   * path.
   */
  enter(parent: string, name: string): string {
    const path = joinPath(parent, name);
    this.#directories.set(path, DIRECTORY);
    return path;
  }

  /** Forgets what was seen, after this operation has changed the disk. */
  refresh(): void {
    this.#directories.clear();
    this.#listings.clear();
  }

  /**
   * Returns the fingerprint only if the file last changed before this operation
   * began, so that any later change must alter it. For a file this uses the
   * change time, which unlike the modification time cannot be set back.
   */
  trustedFingerprint(info: Deno.FileInfo): string | null {
    const field = info.isDirectory ? "mtime" : "ctime";
    const [changed, now] = [info[field], this.clock?.[field]];
    return changed && now && changed < now ? fingerprintOf(info) : null;
  }
}
