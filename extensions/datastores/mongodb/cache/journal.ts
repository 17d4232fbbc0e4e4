/**
 * What this process tells one cache: its marks, and the deletions that it has seen.
 * deletions.ts says what a mark's window proves; this file says how long one lasts.
 */
import { ancestorsOf, isWithin } from "../base/paths.ts";
import type { ModelPlace } from "../swamp/layout.ts";
import { MarkWindow } from "./deletions.ts";
import { Disk, type Entry, statIfPresent } from "./disk.ts";
import { BULK, type Line, Sidecar } from "./sidecar.ts";

/** swamp removes a path right after it marks it, so a window is short. */
export const WINDOW_MS = 10_000;
const ECHO_WINDOW_MS = 2000;
const LOOK_EVERY_MS = 500;

/** A lock that this process holds or held. */
export interface Owner {
  readonly nonce: string;
  readonly model?: ModelPlace;
  readonly released: boolean;
  afterRelease(chore: () => void | Promise<void>): void;
}

/** What is known of a mark as it is made. */
export interface Marking {
  /** The locks whose release ends the mark's work. */
  owners: Owner[];
  /** The path changed since its last mark, so this may only repeat that mark. */
  isEcho: boolean;
  /** Whether to list what is below the path. */
  lists: boolean;
}

interface OpenWindow extends Marking {
  window: MarkWindow;
  /** The number of its line. */
  n: number;
  /** On this process's monotonic clock. */
  endsAt: number;
  /** Once these are released, a command has pushed and ended, and nothing had gone. */
  pushedUnder?: Owner[];
}

/** Whether there are `owners`, and all have been released. */
export function areReleased(owners: readonly Owner[]): boolean {
  return owners.length > 0 && owners.every(({ released }) => released);
}

/** The lines are on disk when a method returns. */
export class Journal {
  readonly sidecar: Sidecar;
  #lines: Line[] = [];
  #lastEvent = 0;
  #lastRead = 0;
  /** The paths that an unread event has already found missing. */
  readonly #missing = new Set<string>();
  readonly #windows = new Map<string, OpenWindow>();
  /** The directories that may have a window below them. */
  readonly #aboveWindows = new Set<string>();
  #lastMarked = BULK;
  #timer?: ReturnType<typeof setTimeout>;

  /** `standing` gives the lines that are no events, for a new sidecar. */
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

  /** Records a mark, and opens its window if anything there can be deleted. */
  mark(disk: Disk, path: string, entry: Entry, marking: Marking): void {
    // Record earlier removals now, before swamp creates their paths again.
    const around = entry.kind === "missing" ? [...ancestorsOf(path), BULK] : [];
    const below = path === BULK || this.#aboveWindows.has(path)
      ? this.#windows.keys().filter((it) => isWithin(it, path))
      : [];
    const last = this.#lastMarked;
    const siblings = this.#windows.get(path)?.window.siblings;
    const others = [...around, ...below, ...last ? [last] : []];
    for (const at of new Set([path, ...others])) {
      const isOver = at === path ||
        (at === last && !marking.isEcho && !!this.#windows.get(at)?.isEcho);
      this.#look(disk, at, isOver);
    }
    this.#lastMarked = path;

    const window = new MarkWindow(disk, path, entry, marking.lists, siblings);
    if (window.isOver) {
      if (this.#missing.has(path) && this.sidecar.isIntact()) return;
      this.#missing.add(path);
      return this.add({ n: ++this.#lastEvent, path });
    }
    this.#missing.delete(path);
    const n = ++this.#lastEvent;
    const listings = path === BULK ? [] : window.listings;
    this.add({ n, found: { listings }, path });
    const endsAt = performance.now() +
      (marking.isEcho ? ECHO_WINDOW_MS : WINDOW_MS);
    this.#windows.set(path, { ...marking, window, n, endsAt });
    for (const directory of ancestorsOf(path)) {
      this.#aboveWindows.add(directory);
    }
    for (const owner of marking.owners) owner.afterRelease(this.look);
    this.#lookSoon();
  }

  /** Records what has gone in each window, and closes those that have ended. */
  readonly look = (
    { now = performance.now(), isRoutine = false } = {},
  ): void => {
    // Whoever removed the cache does not want it made again.
    if (this.#windows.size && !statIfPresent(this.root)) this.#windows.clear();
    const disk = new Disk(this.root);
    for (const [path, { owners, endsAt, pushedUnder = [] }] of this.#windows) {
      const isLast = endsAt <= now || areReleased(owners);
      // Listing the whole cache is too slow to do twice a second.
      const isDue = isLast || !isRoutine || path !== BULK;
      if (!isRoutine || !areReleased(pushedUnder)) {
        if (isDue) this.#look(disk, path, isLast);
      } else if (isLast) this.close(path);
    }
    if (this.#windows.size === 0) this.#aboveWindows.clear();
  };

  /**
   * A mark under no lock may have nothing after it. So the release of a push's
   * `locks` ends an echo's window, and unless `isRun`, puts the others in doubt.
   */
  notePush(locks: Owner[], isRun: boolean): void {
    for (const open of this.#windows.values()) {
      if (open.owners.length) continue;
      if (open.isEcho) open.owners = locks;
      else if (!isRun && locks.length) open.pushedUnder = locks;
    }
    for (const lock of locks) {
      lock.afterRelease(() => this.look({ isRoutine: true }));
    }
  }

  /** A pull begins new work, so it ends the windows that are in doubt. */
  notePull(): void {
    for (const [path, { pushedUnder = [] }] of this.#windows) {
      if (areReleased(pushedUnder)) this.close(path);
    }
  }

  /** A bulk mark's window covers everything, so it does not long outlast a push. */
  shortenBulkWindow(): void {
    const open = this.#windows.get(BULK);
    if (open) {
      open.endsAt = Math.min(open.endsAt, performance.now() + ECHO_WINDOW_MS);
    }
  }

  /** Ends the window on `path` without a look. */
  close(path: string): void {
    const open = this.#windows.get(path);
    if (open) this.add({ closed: open.n });
    this.#windows.delete(path);
  }

  add(line: Line): void {
    if (this.sidecar.isIntact()) this.sidecar.append(line);
    else this.sidecar.replace([...this.#lines, line]);
    this.#lines.push(line);
  }

  /** Drops the lines that are no longer needed. Only under the cache's lock. */
  compact(): void {
    const open = new Set(this.#windows.values().map(({ n }) => n));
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
    const open = this.#windows.get(path);
    if (!open) return;
    const deleted = open.window.look(disk);
    const isMarked = deleted.includes(path) || undefined;
    if (deleted.length) this.add({ n: ++this.#lastEvent, deleted, isMarked });
    // Removing a long history takes a while.
    if (open.window.isShrinking) {
      open.endsAt = Math.max(open.endsAt, performance.now() + ECHO_WINDOW_MS);
    }
    if (isLast || open.window.isOver) this.close(path);
  }

  #lookSoon(): void {
    if (this.#timer !== undefined) return;
    this.#timer = setTimeout(() => {
      this.#timer = undefined;
      try {
        this.look({ isRoutine: true });
      } catch {
        // The disk is full. The windows stay open until the next try.
      }
      if (this.#windows.size) this.#lookSoon();
    }, LOOK_EVERY_MS);
    Deno.unrefTimer(this.#timer);
  }
}
