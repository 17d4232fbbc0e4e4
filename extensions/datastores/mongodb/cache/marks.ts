/**
 * The marks of one cache. A mark only says where to look, so keeping one too long
 * costs nothing but time. It is retired by a push that began after its write.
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
import { entryAt, recordDeleted, recordFound } from "./deletions.ts";
import { Disk, type Entry, fingerprintOf, statIfPresent } from "./disk.ts";
import { areReleased, Journal, type Owner } from "./journal.ts";
import { followMoves, movedPath } from "./moves.ts";
import { LONG_HISTORY, type SyncFilter } from "./scan.ts";
import { BULK, type Line } from "./sidecar.ts";
import { type LockWatch, ModelWatch, NamespaceWatch } from "./signatures.ts";

/** With no better evidence, a write is over this long after a push looked. */
const SETTLE_MS = 60_000;

interface OwnMark {
  /** The locks whose release ends its work. */
  owners: Owner[];
  /** The path's fingerprint when it was last looked at. */
  fingerprint: string;
  /** Marks of this path that no change of its fingerprint has answered yet. */
  unanswered: number;
  changedSincePush: boolean;
  firstSeenAt?: number;
  /** How many pulls had begun when it was made. A later one may have changed the path. */
  pulls: number;
}

/** What all processes have told the cache, at one moment. */
export interface Marks {
  /** Where to look. */
  paths: Set<string>;
  bulk: boolean;
  /** The marks of running processes, which no power failure can have followed. */
  live: Set<string>;
  /** The marks of this process. */
  own: Set<string>;
  /** The paths that another process has just marked, and may be removing. */
  beingRemoved: Set<string>;
  /** The nonces of the model locks that other processes hold for this cache. */
  neighbours: Set<string>;
}

/** Marks that a push is about to act on. */
export interface MarksInPush extends Marks {
  /** Those that were made under the locks of the push's own models. */
  ofRun: Set<string>;
  /** Call this when the push has dealt with everything in `namespace`. */
  retire(cache: Cache, namespace: string): void;
}

/** A cache, and what tells its namespaces from other directories. */
type Reader = Cache & { filter?: SyncFilter };

const markSets = processWide("marks", () => new Map<string, MarkSet>());

/** The set that all sync services of this process share for a cache. */
export function markSetOf(root: string): MarkSet {
  let set = markSets.get(root);
  if (!set) markSets.set(root, set = new MarkSet(root));
  return set;
}

// swamp has no call for the end of its work, but `Deno.exit` fires this event.
addEventListener("unload", () => markSets.forEach((set) => set.end()));

/** This process's marks and what it watches, and a view of the other processes'. */
export class MarkSet {
  readonly #own = new Map<string, OwnMark>();
  readonly #journal: Journal;
  /** The held locks that a pull came under. */
  readonly #watches = new Map<Owner, LockWatch>();
  /** The locks whose own push has seen all that went under them. */
  readonly #pushed = new WeakSet<Owner>();
  #pulls = 0;

  constructor(private readonly root: string) {
    this.#journal = new Journal(root, () => [
      ...this.#own.keys().map((path) => ({ path })),
      ...this.#watches.keys().filter(({ model }) => model)
        .map(({ nonce }) => ({ holds: nonce })),
    ]);
  }

  /** The model whose item `path` has lost its newest version since the run's pull. */
  modelWithGapAt(path: string): ModelPlace | undefined {
    return [...this.#watches.values()].filter((it) => it instanceof ModelWatch)
      .filter((watch) => watch.noteMark(this.root, path))[0]?.model;
  }

  /** On disk when this returns. `held` are the locks that the process holds. */
  add(path: string, held: readonly Owner[]): void {
    // Ignore a global lock unless a pull came under it. Otherwise another step
    // holds it, only to commit.
    const owners = held.filter((owner) =>
      owner.model
        ? path === BULK || owner.model.owns(path)
        : this.#watches.has(owner)
    );
    const disk = new Disk(this.root);
    const entry = entryAt(disk, path);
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

  /** Call this when a pull has brought back all that the lock `owner` covers. */
  watchUnder(owner: Owner, cache: Cache, namespace: string): void {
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
        return Promise.resolve(judge(cache, watch));
      });
    });
  }

  /** What this process's running commands may be deleting with no mark. */
  removedUnderLocks(cache: Cache): string[] {
    return [...this.#watches.values()].flatMap((it) => it.removals(cache));
  }

  /**
   * Brings the index up to what every process has written down, takes over the
   * marks of those that have ended, and returns all marks.
   */
  read(cache: Reader, own: Iterable<string> = this.#own.keys()): Marks {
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
        // Some marks are lost, so only a walk finds every change.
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

    const paths = withLatestFiles([...live, ...backlog.marks().keys()]);
    return {
      paths,
      bulk: paths.delete(BULK),
      live,
      own: new Set(own),
      beingRemoved: new Set(running.flatMap(({ lines }) => watchedIn(lines))),
      neighbours: new Set(foreign.flatMap(({ holds }) => holds ?? [])),
    };
  }

  /** Like `read`, for a push under the locks `relied`. `isRun` if it names its models. */
  beginPush(cache: Reader, relied: Owner[], isRun: boolean): MarksInPush {
    const disk = new Disk(this.root);
    // A parallel step's half-written files wait for that step's own push.
    const isParallel = (it: Owner): boolean =>
      !!it.model && !it.released && !relied.includes(it);
    const own = [...this.#own].filter(([path, { owners }]) =>
      path === BULK || !owners.some(isParallel)
    );
    const over = new Set(own.filter(([path, it]) => isOver(disk, path, it)));
    const marks = this.read(cache, own.map(([path]) => path));
    this.#journal.notePush(relied, isRun);
    for (const owner of relied) {
      // A run's push relies on the global lock only to commit.
      const watch = (owner.model || !isRun) && this.#watches.get(owner);
      if (watch) judge(cache, watch);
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
        // A mark that was made again since is a new object.
        for (const seen of own) {
          const [path, mark] = seen;
          if (this.#own.get(path) === mark && isDone(path, over.has(seen))) {
            this.#own.delete(path);
          }
        }
        this.#journal.shortenBulkWindow();
        this.#journal.compact();
      },
    };
  }

  /** Drops exactly these marks, and the deletions that no other mark covers. */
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
        const wholes = index.value("wholes");
        index.setValue("wholes", wholes?.filter(([path]) => !isDropped(path)));
      });
      return Promise.resolve(this.#journal.compact());
    });
  }

  /** The process is ending. */
  end(): void {
    try {
      this.#journal.look({ now: Infinity });
    } catch {
      // A deletion that cannot be written down is undone, which loses nothing.
    }
  }
}

function judge(cache: Cache, watch: LockWatch): void {
  const removals = watch.removals(cache);
  if (removals.length === 0) return;
  cache.index.transaction(() => {
    recordDeleted(cache, removals, { asWholes: true });
    if (!(watch instanceof ModelWatch)) return;
    // `data delete --all` takes the items too, but no run and no definition.
    if (removals.every((it) => isWithin(it, watch.model.data))) return;
    cache.index.deleteWhole(watch.model.outputs, watch.model.outputPrefix);
  });
}

/** Applies each event once. `relocate` gives a path its place after a migration. */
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
        recordDeleted(cache, deleted.map(relocate), { asWholes: isMarked });
      }
      if (path) recordFound(cache, path, found?.listings);
    }
  }
  cache.index.setValue("eventsRead", after);
}

function marksIn(lines: readonly Line[]): string[] {
  return lines.flatMap(({ path }) => path ?? []);
}

/** The paths whose window is open. */
function watchedIn(lines: readonly Line[]): string[] {
  const closed = new Set(lines.map((line) => line.closed));
  return marksIn(lines.filter(({ n, found }) => found && !closed.has(n)));
}

/** Deleting or finishing a version rewrites `latest` without a mark. */
function withLatestFiles(marks: readonly string[]): Set<string> {
  const versions = marks.filter(isVersionDirectory);
  return new Set([...marks, ...versions.map((it) => `${parentOf(it)}/latest`)]);
}

/** Returns whether the path has changed since it was last looked at. */
function observe(mark: OwnMark, { info }: Entry): boolean {
  if (fingerprintOf(info) === mark.fingerprint) return false;
  mark.fingerprint = fingerprintOf(info);
  mark.unanswered = Math.max(0, mark.unanswered - 1);
  return mark.changedSincePush = true;
}

/** A push's look at a mark. Returns whether the mark's write must be over. */
function isOver(disk: Disk, path: string, mark: OwnMark): boolean {
  const entry = entryAt(disk, path);
  observe(mark, entry);
  if (mark.owners.length) return areReleased(mark.owners);
  const changed = mark.changedSincePush;
  mark.changedSincePush = false;
  mark.firstSeenAt ??= performance.now();
  if (performance.now() - mark.firstSeenAt >= SETTLE_MS) return true;
  // A directory's fingerprint shows no append below it, and content may be streaming.
  return mark.unanswered === 0 && !changed && entry.kind !== "directory" &&
    !isRaw(path);
}

/** With a namespace, swamp marks some paths without it, and they name nothing. */
function isStray({ disk, index }: Cache, path: string): boolean {
  return SWAMP_DIRECTORIES.has(firstNameOf(path)) &&
    disk.look(path).kind === "missing" && index.pathsWithin(path).length === 0;
}

/**
 * A run must not pay for listing a long history. Its pull has just made the item
 * whole, and swamp marks each version that it deletes.
 */
function isLongItem(path: string, { info }: Entry): boolean {
  return (info?.nlink ?? 0) > LONG_HISTORY + 2 &&
    isLatestFile(`${path}/latest`);
}
