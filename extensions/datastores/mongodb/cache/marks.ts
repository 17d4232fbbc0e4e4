/**
 * The marks of one cache. A mark is a path that swamp has passed to
 * `markDirty`, before changing it. It only tells a push where to look, so
 * keeping one too long costs only time. A mark is retired (dropped) by a push
 * that began after the marked write had finished.
 */
import { firstNameOf, isCovered, isWithin, parentOf } from "../base/paths.ts";
import { processWide } from "../base/process.ts";
import {
  isLatestFile,
  isRaw,
  isVersionDirectory,
  type ModelPlace,
  SWAMP_DIRECTORIES,
} from "../swamp/layout.ts";
import { type Cache, withCache } from "./cache.ts";
import { recordDeleted, recordFound } from "./deletions.ts";
import { Disk, type DiskEntry, fingerprintOf, statIfPresent } from "./disk.ts";
import { areReleased, Journal, type OwningLock } from "./journal.ts";
import { followMoves, movedPath } from "./moves.ts";
import { LONG_HISTORY, type SyncFilter } from "./scan.ts";
import { BULK, type Line } from "./sidecar.ts";
import { type LockWatch, ModelWatch, NamespaceWatch } from "./signatures.ts";

/**
 * If nothing shows that a marked write has finished, assume so this long after
 * a push first saw the mark.
 */
const SETTLE_MS = 60_000;

interface OwnMark {
  /**
   * The locks under which the mark was made. Its write has finished once they
   * are released.
   */
  owners: OwningLock[];
  /** The path's fingerprint when it was last looked at. */
  fingerprint: string;
  /** How many marks of this path have not yet been followed by a change on disk. */
  unanswered: number;
  changedSincePush: boolean;
  firstSeenAt?: number;
  /**
   * The number of pulls before the mark. After another pull, a change on disk
   * may be the pull's and not swamp's.
   */
  pulls: number;
}

/** The marks of all processes that use the cache, at one moment. */
export interface Marks {
  /** All marked paths. */
  paths: Set<string>;
  bulk: boolean;
  /**
   * The marks of running processes. No power failure can have happened since
   * these were made.
   */
  live: Set<string>;
  /** `live`, without those that this process made under locks it has released. */
  writing: Set<string>;
  /** The marks of this process. */
  own: Set<string>;
  /** The paths that another process has just marked, and may be removing. */
  beingRemoved: Set<string>;
  /** The nonces of the model locks that other processes on this cache hold. */
  neighbours: Set<string>;
}

/** Marks that a push is about to act on. */
export interface MarksInPush extends Marks {
  /**
   * The marks that were made under the locks of the models that this push is
   * for.
   */
  ofRun: Set<string>;
  /**
   * Drops the marks whose writes have finished. Call it once the push has
   * committed everything in `namespace`.
   */
  retire(cache: Cache, namespace: string): void;
}

/**
 * A cache, optionally with the filter that can tell its namespaces from other
 * directories.
 */
type FilteredCache = Cache & { filter?: SyncFilter };

const markSets = processWide("marks", () => new Map<string, MarkSet>());

/** Returns the cache's marks, which all sync services of this process share. */
export function markSetOf(root: string): MarkSet {
  let set = markSets.get(root);
  if (!set) markSets.set(root, set = new MarkSet(root));
  return set;
}

// swamp never tells a datastore that it is done, but `Deno.exit` fires this
// event.
addEventListener("unload", () => markSets.forEach((set) => set.end()));

/** Keeps this process's marks, and reads those of the other processes. */
export class MarkSet {
  readonly #own = new Map<string, OwnMark>();
  readonly #journal: Journal;
  /**
   * For each lock that this process has pulled under, the watch for removals
   * that swamp does not mark.
   */
  readonly #watches = new Map<OwningLock, LockWatch>();
  /**
   * The locks whose command has pushed, and has made no mark since. Their
   * removals are already recorded.
   */
  readonly #pushed = new WeakSet<OwningLock>();
  #pulls = 0;

  constructor(private readonly root: string) {
    this.#journal = new Journal(root, () => [
      ...this.#own.keys().map((path) => ({ path })),
      ...this.#watches.keys().filter(({ model }) => model)
        .map(({ nonce }) => ({ holds: nonce })),
    ]);
  }

  /**
   * If `path` is an item whose newest version has vanished since the run's
   * pull, returns its model.
   */
  modelWithGapAt(path: string): ModelPlace | undefined {
    return [...this.#watches.values()].filter((it) => it instanceof ModelWatch)
      .filter((watch) => watch.noteMark(this.root, path))[0]?.model;
  }

  /**
   * Adds a mark, and writes it to the sidecar before returning. `held` are the
   * locks that this process holds.
   */
  add(path: string, held: readonly OwningLock[]): void {
    // Ignore a global lock unless we pulled under it. Otherwise another step
    // holds it, only to commit.
    const owners = held.filter((owner) =>
      owner.model
        ? path === BULK || owner.model.owns(path)
        : this.#watches.has(owner)
    );
    const disk = new Disk(this.root);
    const entry = disk.lookDirectly(path);
    const earlier = this.#own.get(path);
    this.#journal.mark(disk, path, entry, {
      owners,
      isEcho: !!earlier && observe(earlier, entry) &&
        earlier.pulls === this.#pulls,
      lists: !(owners.length && isLongItem(path, entry)),
    });
    this.#own.set(path, {
      owners,
      fingerprint: fingerprintOf(entry.info),
      unanswered: (earlier?.unanswered ?? 0) + 1,
      changedSincePush: earlier?.changedSincePush ?? false,
      pulls: this.#pulls,
    });
    for (const owner of owners) this.#pushed.delete(owner);
  }

  /** Call this before a pull reads the marks. */
  beforePull(): void {
    this.#pulls++;
    this.#journal.notePull();
  }

  /** Call this when a sync changes a file. A push that does so counts as a pull. */
  noteDownload(): void {
    this.#pulls++;
  }

  /** Call this for each version that a sync adds, so that it is not taken for swamp's write. */
  notePulled(version: string): void {
    this.#journal.notePulled(version);
  }

  /** Call this for each path that a sync removes, so that it is not taken for swamp's deletion. */
  noteRemoved(path: string): void {
    this.#journal.noteRemoved(path);
  }

  /**
   * Starts to watch for unmarked removals under the lock `owner`. Call it once
   * a pull has restored every file that the lock covers.
   */
  watchUnder(owner: OwningLock, cache: Cache, namespace: string): void {
    if (owner.released || this.#watches.has(owner)) return;
    const watch = owner.model
      ? new ModelWatch(cache, owner.model)
      : new NamespaceWatch(cache, namespace);
    this.#watches.set(owner, watch);
    if (owner.model) this.#journal.add({ holds: owner.nonce });
    owner.afterRelease(async () => {
      if (!this.#watches.delete(owner) || this.#pushed.has(owner)) return;
      if (!statIfPresent(this.root)) return;
      await withCache(this.root, undefined, (cache) => {
        this.read(cache);
        return Promise.resolve(judge(cache, watch, this.#own.keys()));
      });
    });
  }

  /**
   * The paths that this process's running commands appear to have deleted
   * without a mark.
   */
  removedUnderLocks(cache: Cache): string[] {
    return [...this.#watches.values()].flatMap((it) => it.removals(cache));
  }

  /**
   * Returns the marks of all processes. It also applies the sidecars' new
   * events to the index, and moves the marks of ended processes into the
   * backlog.
   */
  read(cache: FilteredCache, own: Iterable<string> = this.#own.keys()): Marks {
    const { index, backlog, spelling } = cache;
    const journal = this.#journal;
    journal.look();
    const others = journal.sidecar.others();
    const { ended = [], running = [] } = Object.groupBy(
      others,
      ({ hasEnded }) => hasEnded ? "ended" : "running",
    );
    const foreign = running.flatMap(({ lines }) => lines);
    const live = new Set([...own = new Set(own), ...marksIn(foreign)]);

    index.transaction(() => {
      for (const { lines, damaged } of ended) {
        for (const path of marksIn(lines)) backlog.mark(path);
        // A damaged sidecar may have lost marks, so the next push must walk the
        // whole cache.
        if (damaged) index.setValue("walked", undefined);
      }
      spelling.learn([...live, ...backlog.marks().keys()]);
      if (spelling.isLost) cache.disk.refresh();
      const moves =
        cache.filter && (live.has(BULK) || backlog.marks().has(BULK))
          ? followMoves(cache, cache.filter.isNamespace)
          : [];
      const { id } = journal.sidecar;
      readEvents(
        cache,
        [...others, { id, lines: journal.lines }],
        (path) => movedPath(moves, path),
      );
    });
    journal.noteRead();
    for (const sidecar of ended) sidecar.remove();

    const isWriting = (path: string): boolean =>
      !areReleased(this.#own.get(path)!.owners);
    const paths = withLatestFiles([...live, ...backlog.marks().keys()]);
    return {
      paths,
      bulk: paths.delete(BULK),
      live,
      writing: new Set([...own].filter(isWriting).concat(marksIn(foreign))),
      own: new Set(own),
      beingRemoved: new Set(running.flatMap(({ lines }) => watchedIn(lines))),
      neighbours: new Set(foreign.flatMap(({ holds }) => holds ?? [])),
    };
  }

  /**
   * Like `read`, for a push that holds the locks `relied`. `isRun` is true if
   * swamp named the push's models.
   */
  beginPush(
    cache: FilteredCache,
    relied: OwningLock[],
    isRun: boolean,
  ): MarksInPush {
    const disk = new Disk(this.root);
    // A parallel step's half-written files wait for that step's own push.
    const isParallel = (it: OwningLock): boolean =>
      !!it.model && !it.released && !relied.includes(it);
    const own = [...this.#own].filter(([path, { owners }]) =>
      path === BULK || !owners.some(isParallel)
    );
    const over = new Set(own.filter(([path, it]) => isOver(disk, path, it)));
    const marks = this.read(cache, own.map(([path]) => path));
    this.#journal.notePush(relied, isRun);
    for (const owner of relied) {
      // A run takes the global lock only to commit, so it has removed nothing
      // under that lock.
      const watch = (owner.model || !isRun) && this.#watches.get(owner);
      if (watch) judge(cache, watch, this.#own.keys());
      if (watch) this.#pushed.add(owner);
    }
    const [kept, indexId] = [cache.backlog.marks(), cache.index.value("id")];

    return {
      ...marks,
      ofRun: new Set(
        own.filter(([, { owners }]) =>
          isRun && owners.some((it) => it.model && relied.includes(it))
        ).map(([path]) => path),
      ),
      retire: (cache, namespace) => {
        const { index, backlog } = cache;
        const isDone = (path: string, isOver: boolean): boolean =>
          path === BULK || isWithin(path, namespace)
            ? isOver
            : isStray(cache, path);
        const serials = index.value("id") === indexId ? [...kept] : [];
        index.transaction(() => {
          for (const [path, serial] of serials) {
            if (isDone(path, true)) backlog.unmark(serial);
          }
        });
        // Keep a path that was marked again during the push: its mark is then
        // another object.
        for (const seen of own) {
          const [path, mark] = seen;
          if (this.#own.get(path) === mark && isDone(path, over.has(seen))) {
            this.#own.delete(path);
          }
        }
        this.#journal.shortenWatches();
        this.#journal.compact();
      },
    };
  }

  /**
   * Drops exactly these marks. Also takes back the deletions below them, unless
   * another mark covers them.
   */
  async clear(paths: readonly string[]): Promise<void> {
    const made = paths.map((path) => [path, this.#own.get(path)] as const);
    for (const path of paths) this.#journal.close(path);
    await withCache(this.root, undefined, (cache) => {
      const { index, backlog } = cache;
      this.read(cache);
      const kept = backlog.marks();
      for (const [path, mark] of made) {
        if (this.#own.get(path) === mark) this.#own.delete(path);
        if (kept.has(path)) backlog.unmark(kept.get(path)!);
        for (const owner of this.#watches.keys()) {
          if (owner.model?.owns(path)) this.#watches.delete(owner);
        }
      }
      const cleared = new Set(paths);
      const left = new Set([...this.#own.keys(), ...backlog.marks().keys()]);
      const isDropped = (path: string): boolean =>
        isCovered(path, cleared) && !isCovered(path, left);
      index.transaction(() => {
        for (const path of index.deletedPaths().filter(isDropped)) {
          index.setState(path, "absent");
        }
        const wholes = index.value("wholeDeletions");
        index.setValue(
          "wholeDeletions",
          wholes?.filter(([path]) => !isDropped(path)),
        );
      });
      return Promise.resolve(this.#journal.compact());
    });
  }

  /** Records the last removals as the process ends. */
  end(): void {
    try {
      this.#journal.look({ now: Infinity });
    } catch {
      // If the deletion cannot be recorded, the next pull restores the files,
      // which loses nothing.
    }
  }
}

function judge(
  cache: Cache,
  watch: LockWatch,
  marks: IteratorObject<string>,
): void {
  const removals = watch.removals(cache);
  if (removals.length === 0) return;
  // Marks inside a directory show that swamp may just have emptied it.
  const removed = new Set(removals);
  const isMarkedInside = marks.some((it) => isCovered(parentOf(it), removed));
  cache.index.transaction(() => {
    recordDeleted(cache, removals, isMarkedInside ? "mark" : "signature");
    if (!(watch instanceof ModelWatch)) return;
    // If only items went, the command was `data delete --all`, which keeps the
    // model's outputs.
    if (removals.every((it) => isWithin(it, watch.model.data))) return;
    cache.index.deleteWhole(watch.model.outputs, watch.model.outputPrefix);
  });
}

/**
 * Applies the events that the index has not read yet. `relocate` translates a
 * path from before a migration.
 */
function readEvents(
  cache: Cache,
  sidecars: readonly { id: string; lines: readonly Line[] }[],
  relocate: (path: string) => string,
): void {
  const before = cache.index.value("eventsRead") ?? {};
  const after: Record<string, number> = {};
  for (const { id, lines } of sidecars.filter(({ lines }) => lines.length)) {
    after[id] ??= before[id] ?? 0;
    for (const { n = 0, deleted, isMarked, path, found } of lines) {
      if (n <= after[id]) continue;
      after[id] = n;
      if (deleted) {
        recordDeleted(
          cache,
          deleted.map(relocate),
          isMarked ? "mark" : undefined,
        );
      }
      if (path) recordFound(cache, path, found?.listings);
    }
  }
  cache.index.setValue("eventsRead", after);
}

function marksIn(lines: readonly Line[]): string[] {
  return lines.flatMap(({ path }) => path ?? []);
}

/** The paths that a sidecar's process is still watching for a removal. */
function watchedIn(lines: readonly Line[]): string[] {
  const closed = new Set(lines.map((line) => line.closed));
  return marksIn(lines.filter(({ n, found }) => found && !closed.has(n)));
}

/**
 * Adds the `latest` of each marked version's item, which swamp rewrites without
 * a mark.
 */
function withLatestFiles(marks: readonly string[]): Set<string> {
  const versions = marks.filter(isVersionDirectory);
  return new Set([...marks, ...versions.map((it) => `${parentOf(it)}/latest`)]);
}

/** Returns whether the path has changed since it was last looked at. */
function observe(mark: OwnMark, { info }: DiskEntry): boolean {
  if (fingerprintOf(info) === mark.fingerprint) return false;
  mark.fingerprint = fingerprintOf(info);
  mark.unanswered = Math.max(0, mark.unanswered - 1);
  return mark.changedSincePush = true;
}

/**
 * Looks at a marked path for a push. Returns whether the marked write has
 * finished.
 */
function isOver(disk: Disk, path: string, mark: OwnMark): boolean {
  const entry = disk.lookDirectly(path);
  observe(mark, entry);
  if (mark.owners.length) return areReleased(mark.owners);
  const changed = mark.changedSincePush;
  mark.changedSincePush = false;
  mark.firstSeenAt ??= performance.now();
  if (performance.now() - mark.firstSeenAt >= SETTLE_MS) return true;
  // Only a plain file can be seen to be finished: a directory's fingerprint
  // does not show an append inside it, and a `raw` may still be streaming.
  return mark.unanswered === 0 && !changed && entry.kind !== "directory" &&
    !isRaw(path);
}

/**
 * Whether the mark names nothing. In a namespace, swamp marks some paths
 * without the namespace's prefix.
 */
function isStray({ disk, index }: Cache, path: string): boolean {
  return SWAMP_DIRECTORIES.has(firstNameOf(path)) &&
    disk.look(path).kind === "missing" && index.pathsWithin(path).length === 0;
}

/**
 * Whether `path` is an item with too many versions to list on each run.
 * Skipping the listing is safe, because the run's pull has just restored the
 * item and swamp marks each version that it deletes.
 */
function isLongItem(path: string, { info }: DiskEntry): boolean {
  return (info?.nlink ?? 0) > LONG_HISTORY + 2 &&
    isLatestFile(`${path}/latest`);
}
