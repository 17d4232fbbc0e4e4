/**
 * Writes this process's marks, and the deletions that it sees, to its sidecar.
 * deletions.ts decides what a mark's watch has seen; this file decides when the
 * watch ends.
 */
import { ancestorsOf, isWithin, nameOf, parentOf } from "../base/paths.ts";
import { isVersionDirectory, type ModelPlace } from "../swamp/layout.ts";
import { MarkWatch } from "./deletions.ts";
import { Disk, type DiskEntry, statIfPresent } from "./disk.ts";
import { BULK, type Line, Sidecar } from "./sidecar.ts";

/**
 * How long a mark is watched. swamp removes a path right after marking it, so
 * this can be short.
 */
export const WATCH_MS = 10_000;
const ECHO_WATCH_MS = 2000;
const LOOK_EVERY_MS = 500;

/** A lock that this process holds or held. */
export interface OwningLock {
  readonly nonce: string;
  readonly model?: ModelPlace;
  readonly released: boolean;
  afterRelease(chore: () => void | Promise<void>): void;
}

/** The circumstances of a mark. */
export interface Marking {
  /** The locks under which the mark is made. Their release ends its watch. */
  owners: OwningLock[];
  /**
   * The path has changed since its last mark. So this is probably the second
   * mark that newer swamps make after a write.
   */
  isEcho: boolean;
  /** Whether to list what is below the path. */
  lists: boolean;
}

interface OpenWatch extends Marking {
  watch: MarkWatch;
  /** The number of the mark's event in the sidecar. */
  n: number;
  /** When the watch began and when it ends, by `performance.now()`. */
  beganAt: number;
  endsAt: number;
  /**
   * The locks of a push that came after the mark. Once they are released the
   * command has ended, so a later removal is probably not swamp's.
   */
  pushedUnder?: OwningLock[];
}

/** Whether there are `owners`, and all have been released. */
export function areReleased(owners: readonly OwningLock[]): boolean {
  return owners.length > 0 && owners.every(({ released }) => released);
}

/** Each method has written its lines to the sidecar when it returns. */
export class Journal {
  readonly sidecar: Sidecar;
  #lines: Line[] = [];
  #lastEvent = 0;
  #lastRead = 0;
  /**
   * The marked paths that an unread event already reports as missing. Marking
   * one again needs no new line.
   */
  readonly #missing = new Set<string>();
  readonly #watches = new Map<string, OpenWatch>();
  /** The directories that may have a watched path below them. */
  readonly #aboveWatches = new Set<string>();
  #lastMarked = BULK;
  #timer?: ReturnType<typeof setTimeout>;

  /**
   * `standing` returns the marks and held locks, which every rewrite of the
   * sidecar must keep.
   */
  constructor(
    private readonly root: string,
    private readonly standing: () => Line[],
  ) {
    this.sidecar = new Sidecar(root);
  }

  get lines(): readonly Line[] {
    return this.#lines;
  }

  /** Notes that the index has read every event so far. */
  noteRead(): void {
    this.#lastRead = this.#lastEvent;
    this.#missing.clear();
  }

  /**
   * Records a mark. If there is anything at the path that swamp could delete,
   * starts to watch it.
   */
  mark(disk: Disk, path: string, entry: DiskEntry, marking: Marking): void {
    // Record earlier removals now, before swamp creates their paths again.
    const around = entry.kind === "missing" ? [...ancestorsOf(path), BULK] : [];
    const below = path === BULK || this.#aboveWatches.has(path)
      ? this.#watches.keys().filter((it) => isWithin(it, path))
      : [];
    const last = this.#lastMarked;
    const siblings = this.#watches.get(path)?.watch.siblings;
    const others = [...around, ...below, ...last ? [last] : []];
    // swamp has moved on from a repeated mark, unless that file is in the way of
    // this path and so has yet to be removed.
    const endsLast = !marking.isEcho && !!this.#watches.get(last)?.isEcho &&
      entry.blocker?.path !== last;
    for (const at of new Set([path, ...others])) {
      this.#look(disk, at, at === path || (at === last && endsLast));
    }
    this.#lastMarked = path;

    const watch = new MarkWatch(disk, path, entry, marking.lists, siblings);
    if (watch.isOver) {
      if (this.#missing.has(path) && this.sidecar.isIntact()) return;
      this.#missing.add(path);
      return this.add({ n: ++this.#lastEvent, path });
    }
    this.#missing.delete(path);
    const n = ++this.#lastEvent;
    const listings = path === BULK ? [] : watch.listings;
    this.add({ n, found: { listings }, path });
    const beganAt = performance.now();
    const endsAt = beganAt + (marking.isEcho ? ECHO_WATCH_MS : WATCH_MS);
    this.#watches.set(path, { ...marking, watch, n, beganAt, endsAt });
    for (const directory of ancestorsOf(path)) {
      this.#aboveWatches.add(directory);
    }
    for (const owner of marking.owners) owner.afterRelease(this.look);
    this.#lookSoon();
  }

  /**
   * Records what has gone from each watched path, and ends the watches that are
   * due.
   */
  readonly look = (
    { now = performance.now(), isRoutine = false } = {},
  ): void => {
    // If the whole cache was removed, stop watching: writing a line would
    // create the directory again.
    if (this.#watches.size && !statIfPresent(this.root)) this.#watches.clear();
    const disk = new Disk(this.root);
    for (const [path, { owners, endsAt, pushedUnder = [] }] of this.#watches) {
      const isLast = endsAt <= now || areReleased(owners);
      // Listing the whole cache is too slow to do twice a second.
      const isDue = isLast || !isRoutine || path !== BULK;
      if (!isRoutine || !areReleased(pushedUnder)) {
        if (isDue) this.#look(disk, path, isLast);
      } else if (isLast) this.close(path);
    }
    if (this.#watches.size === 0) this.#aboveWatches.clear();
  };

  /**
   * Ties the watches of marks that were made under no lock to a push's `locks`,
   * since swamp may never act on such a mark. When the locks are released, the
   * watch of a repeated mark ends. Unless the push is a run's, the other
   * watches then end at the next pull.
   */
  notePush(locks: OwningLock[], isRun: boolean): void {
    for (const open of this.#watches.values()) {
      // A slow push must not use up the short watch of a repeated mark.
      open.endsAt = Math.max(open.endsAt, open.beganAt + WATCH_MS);
      if (open.owners.length) continue;
      if (open.isEcho) open.owners = locks;
      else if (!isRun && locks.length) open.pushedUnder = locks;
    }
    for (const lock of locks) {
      lock.afterRelease(() => this.look({ isRoutine: true }));
    }
  }

  /**
   * Ends the watches that are left from an earlier command, since a pull begins
   * a new one.
   */
  notePull(): void {
    for (const [path, { pushedUnder = [] }] of this.#watches) {
      if (areReleased(pushedUnder)) this.close(path);
    }
  }

  /**
   * Ends the watch of a repeated mark soon after a push. So too a bulk mark's,
   * because any removal in the cache would count during it.
   */
  shortenWatches(): void {
    for (const [path, open] of this.#watches) {
      if (path !== BULK && !open.isEcho) continue;
      open.endsAt = Math.min(open.endsAt, performance.now() + ECHO_WATCH_MS);
    }
  }

  /** Notes that a sync has added the `version` directory to its item. */
  notePulled(version: string): void {
    this.#watches.get(parentOf(version))?.watch.pulledVersions
      .add(nameOf(version));
  }

  /** Stops watching `path`, which a sync has removed, and may fill again. */
  noteRemoved(path: string): void {
    this.close(path);
    for (const at of [...ancestorsOf(path), BULK]) {
      this.#watches.get(at)?.watch.forget(path);
    }
  }

  /** Ends the watch on `path` without checking for removals. */
  close(path: string): void {
    const open = this.#watches.get(path);
    if (open) this.add({ closed: open.n });
    this.#watches.delete(path);
  }

  add(line: Line): void {
    if (this.sidecar.isIntact()) this.sidecar.append(line);
    else this.sidecar.replace([...this.#lines, line]);
    this.#lines.push(line);
  }

  /** Drops the lines that are no longer needed. The cache must be locked. */
  compact(): void {
    const open = new Set(this.#watches.values().map(({ n }) => n));
    const events = this.#lines.filter(({ n, closed = n }) =>
      closed! > this.#lastRead || open.has(n!)
    );
    const listed = new Set(events.flatMap(({ path }) => path ?? []));
    const lines = this.standing().filter(({ path }) => !listed.has(path!))
      .concat(events);
    if (lines.length === this.#lines.length && this.sidecar.isIntact()) return;
    this.sidecar.replace(this.#lines = lines);
  }

  #look(disk: Disk, path: string, isLast: boolean): void {
    const open = this.#watches.get(path);
    if (!open) return;
    const deleted = open.watch.look(disk);
    // An item also goes with its last version, whose mark then explains it.
    const isVersionHere = (it: string): boolean =>
      parentOf(it) === path && isVersionDirectory(it);
    const isMarked =
      (deleted.includes(path) && !this.#watches.keys().some(isVersionHere)) ||
      undefined;
    if (deleted.length) this.add({ n: ++this.#lastEvent, deleted, isMarked });
    // Extend the watch while swamp is still removing a long history.
    if (open.watch.isShrinking) {
      open.endsAt = Math.max(open.endsAt, performance.now() + ECHO_WATCH_MS);
    }
    if (isLast || open.watch.isOver) this.close(path);
  }

  #lookSoon(): void {
    if (this.#timer !== undefined) return;
    this.#timer = setTimeout(() => {
      this.#timer = undefined;
      try {
        this.look({ isRoutine: true });
      } catch {
        // The line could not be written, as on a full disk. The next look tries
        // again.
      }
      if (this.#watches.size) this.#lookSoon();
    }, LOOK_EVERY_MS);
    Deno.unrefTimer(this.#timer);
  }
}
