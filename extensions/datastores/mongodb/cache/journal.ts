/**
 * What this process has told one cache: its marks, and the windows that it has
 * open. deletions.ts says what a window proves; this file says how long it lasts.
 */
import { ancestorsOf, isWithin, parentOf } from "../base/paths.ts";
import type { ModelPlace } from "../swamp/layout.ts";
import {
  type Evidence,
  goneSince,
  type MarkWindow,
  openAtMark,
  type PullWindow,
  wentSince,
  WINDOW_MS,
  wipedTopOf,
} from "./deletions.ts";
import { statIfPresent } from "./disk.ts";
import { BULK, type ForeignSidecar, type Line, Sidecar } from "./sidecar.ts";

/** A lock that this process holds or held. */
export interface Owner {
  readonly model?: ModelPlace;
  readonly released: boolean;
  afterRelease(chore: () => void | Promise<void>): void;
}

interface OpenMark {
  n: number;
  window: MarkWindow;
  /** On this process's monotonic clock. */
  openedAt: number;
  /**
   * A push has looked and found no change, so the mark may well have no removal
   * after it. Other processes take the window for closed, and so will a pull.
   */
  doubted?: boolean;
}

interface OpenPull {
  n: number;
  window: PullWindow;
}

/** What a sidecar's lines show, leaving out the events up to number `read`. */
export function evidenceOf(lines: readonly Line[], read: number): Evidence {
  const closed = new Set(lines.map((line) => line.closed));
  const evidence: Evidence = { events: [], marks: [], pulls: [] };
  for (const { n, found, pulled, deleted, path } of lines) {
    if (n === undefined) continue;
    const window = found && { ...found, path: path! };
    if (n > read && deleted) evidence.events.push({ deleted });
    if (path !== undefined) {
      if (n > read) evidence.events.push({ marked: path, window });
      for (const { markedSince } of evidence.pulls) markedSince.push(path);
    }
    if (closed.has(n)) continue;
    if (window) evidence.marks.push(window);
    if (pulled) evidence.pulls.push({ window: pulled, markedSince: [] });
  }
  return evidence;
}

/** The lines are on disk when a method returns. */
export class Journal {
  readonly id: string = crypto.randomUUID();
  readonly #sidecar: Sidecar;
  #lines: Line[] = [];
  #lastEvent = 0;
  #lastRead = 0;
  /** The paths that an unread event has already found missing. */
  readonly #missing = new Set<string>();
  /** By the directory of the marked path, then by that path. */
  readonly #marks = new Map<string, Map<string, OpenMark>>();
  /** The directories that may have such a window below them. */
  readonly #aboveMarks = new Set<string>();
  readonly #pulls = new Map<Owner, OpenPull>();
  /** The windows that a wipe can void, by their line's number. */
  readonly #wide = new Map<number, readonly string[]>();
  #timer?: ReturnType<typeof setTimeout>;

  /** `marked` gives the marks that a new sidecar has to list. */
  constructor(
    private readonly root: string,
    private readonly marked: () => Iterable<string>,
  ) {
    this.#sidecar = new Sidecar(root, this.id);
  }

  get lines(): readonly Line[] {
    return this.#lines;
  }

  others(): ForeignSidecar[] {
    return this.#sidecar.others();
  }

  /** Notes that the index has read every event up to number `n`. */
  noteRead(n: number): void {
    this.#lastRead = n;
    this.#missing.clear();
  }

  /** Opens a window on `path`, unless nothing is there to be deleted. */
  mark(path: string, state: "missing" | "listed" | "unlisted"): void {
    // The work of earlier marks here is over, and a new write could hide it.
    this.closeMark(path);
    const holdsWindows = path === BULK || this.#aboveMarks.has(path);
    for (const { window } of holdsWindows ? this.#openMarks() : []) {
      if (isWithin(window.path, path)) this.#closeIfGone(window.path);
    }
    if (state === "missing") return this.#markMissing(path);
    this.#missing.delete(path);
    const window = openAtMark(this.root, path, { lists: state === "listed" });
    const { listings, tops } = window;
    const n = this.#addEvent({
      at: Date.now(),
      found: { listings, tops },
      path,
    });
    if (tops.length) this.#wide.set(n, tops);
    const siblings = this.#marks.get(parentOf(path)) ?? new Map();
    siblings.set(path, { n, window, openedAt: performance.now() });
    this.#marks.set(parentOf(path), siblings);
    for (const directory of ancestorsOf(path)) this.#aboveMarks.add(directory);
    this.#closeInTime();
  }

  /** Records what has gone, unless `unseen`, and ends the window on `path`. */
  closeMark(path: string, { unseen = false } = {}): void {
    const siblings = this.#marks.get(parentOf(path));
    const open = siblings?.get(path);
    if (!open) return;
    if (!unseen) this.#addDeleted(goneSince(this.root, open.window));
    if (!open.doubted) this.#close(open.n);
    siblings!.delete(path);
    if (siblings!.size === 0) this.#marks.delete(parentOf(path));
    if (this.#marks.size === 0) this.#aboveMarks.clear();
  }

  /** A push is about to look at `path`, and nothing has changed there yet. */
  doubtMark(path: string): void {
    const open = this.#closeIfGone(path);
    if (!open) return;
    if (!open.doubted) this.#close(open.n);
    open.doubted = true;
  }

  /** A pull begins new work, so it ends the windows that a push has doubted. */
  dropDoubted(): void {
    for (const { window, doubted } of this.#openMarks()) {
      if (doubted) this.closeMark(window.path, { unseen: true });
    }
  }

  /** Closes the marks' windows that opened at or before `time`. */
  closeMarks(time: number = Infinity): void {
    // Whoever removed the cache does not want it made again.
    if (!statIfPresent(this.root)) return this.#marks.clear();
    for (const { window, openedAt } of this.#openMarks()) {
      if (openedAt <= time) this.closeMark(window.path);
    }
  }

  openPull(owner: Owner, window: PullWindow): void {
    const n = this.#addEvent({ at: Date.now(), pulled: window });
    this.#pulls.set(owner, { n, window });
    this.#wide.set(n, window.tops);
  }

  /** The window that a pull has opened under `owner`, while it can show anything. */
  pullOf(owner: Owner): Evidence["pulls"][number] | undefined {
    const open = this.#pulls.get(owner);
    if (!open || !this.#wide.has(open.n)) return undefined;
    const markedSince = this.#lines.flatMap(({ n = 0, path }) =>
      n > open.n ? path ?? [] : []
    );
    return { window: open.window, markedSince };
  }

  hasPulledUnder(owner: Owner): boolean {
    return this.#pulls.has(owner);
  }

  closePull(owner: Owner): void {
    const open = this.#pulls.get(owner);
    if (!open) return;
    this.#pulls.delete(owner);
    if (this.#keptLines().length === 0) this.compact();
    else if (this.#wide.has(open.n)) this.#close(open.n);
    this.#wide.delete(open.n);
  }

  /** Ends, without a look, the pulls' windows that cover `path`. */
  dropPullsOver(path: string): void {
    for (const { n, window: { watch } } of this.#pulls.values()) {
      const covers = watch.directories.some((it) => isWithin(path, it));
      if (covers && this.#wide.has(n)) this.#close(n);
    }
  }

  #addDeleted(deleted: string[]): void {
    if (deleted.length) this.#addEvent({ deleted });
  }

  /** Drops the lines that are no longer needed. Only under the cache's lock. */
  compact(): void {
    const lines = this.#keptLines();
    if (lines.length === this.#lines.length && this.#sidecar.isIntact()) return;
    this.#sidecar.replace(this.#lines = lines);
  }

  /** Each mark, and all from the first event that is unread or has a window. */
  #keptLines(): Line[] {
    const open = [...this.#openMarks(), ...this.#pulls.values()];
    const unread = this.#lines.find(({ n = 0, pulled }) =>
      n > this.#lastRead && !pulled
    );
    const first = open.reduce(
      (a, { n }) => Math.min(a, n),
      unread?.n ?? Infinity,
    );
    const events = this.#lines.filter((it) =>
      (it.n ?? it.closed ?? 0) >= first
    );
    const listed = new Set(events.map(({ path }) => path));
    const marks = Iterator.from(this.marked()).filter((it) => !listed.has(it));
    return [...marks.map((path) => ({ path })), ...events];
  }

  #markMissing(path: string): void {
    const wiped = this.#wide.size > 0 && wipedTopOf(this.root, path);
    for (const [n, tops] of wiped ? [...this.#wide] : []) {
      if (!tops.includes(wiped as string)) continue;
      const open = this.#openMarks().find((it) => it.n === n);
      if (open) this.closeMark(open.window.path);
      else this.#close(n);
    }
    for (const above of this.#wide.size ? [...ancestorsOf(path), BULK] : []) {
      const open = this.#marks.get(parentOf(above))?.get(above);
      if (open && wentSince(this.root, open.window, path)) {
        this.#addDeleted([path]);
      }
    }
    if (this.#missing.has(path) && this.#sidecar.isIntact()) return;
    this.#addEvent({ path });
    this.#missing.add(path);
  }

  /** Returns the window on `path` if it stays open. */
  #closeIfGone(path: string): OpenMark | undefined {
    const open = this.#marks.get(parentOf(path))?.get(path);
    if (!open || goneSince(this.root, open.window).length === 0) return open;
    this.closeMark(path);
  }

  #openMarks(): OpenMark[] {
    return [...this.#marks.values()].flatMap((it) => [...it.values()]);
  }

  #closeInTime(): void {
    if (this.#timer !== undefined) return;
    this.#timer = setTimeout(() => {
      this.#timer = undefined;
      try {
        this.closeMarks(performance.now() - WINDOW_MS);
      } catch {
        // The disk is full. The windows stay open until the next try.
      }
      if (this.#marks.size) this.#closeInTime();
    }, WINDOW_MS / 10);
    Deno.unrefTimer(this.#timer);
  }

  #close(n: number): void {
    this.#append({ closed: n });
    this.#wide.delete(n);
  }

  #addEvent(event: Line): number {
    this.#append({ n: ++this.#lastEvent, ...event });
    return this.#lastEvent;
  }

  #append(line: Line): void {
    if (this.#sidecar.isIntact()) this.#sidecar.append(line);
    else this.#sidecar.replace([...this.#lines, line]);
    this.#lines.push(line);
  }
}
