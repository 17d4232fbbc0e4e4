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
import {
  type Evidence,
  goneSincePull,
  openAtPull,
  recordDeletions,
} from "./deletions.ts";
import { fingerprintOf, isPathFault, statIfPresent } from "./disk.ts";
import { evidenceOf, Journal, type Owner } from "./journal.ts";
import type { Search } from "./missing.ts";
import { recordMoves } from "./moves.ts";
import type { SyncFilter } from "./scan.ts";
import { BULK, type Line } from "./sidecar.ts";
import { LONG_HISTORY } from "./versions.ts";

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
}

/** What a reading of the sidecars needs to know of its sync call. */
interface Reading extends Search {
  filter?: SyncFilter;
}

/** Where to look, by the marks of all processes at one moment. */
export interface Marks {
  paths: Set<string>;
  bulk: boolean;
}

/** Marks that a push is about to act on. */
export interface MarksInPush extends Marks {
  /** Those that were made under the locks of the push's own models. */
  ofRun: Set<string>;
  /** Call this when the push has dealt with everything in `namespace`. */
  retire(cache: Cache, namespace: string): void;
}

const markSets = processWide("marks", () => new Map<string, MarkSet>());

/** The set that all sync services of this process share for a cache. */
export function markSetOf(root: string): MarkSet {
  let set = markSets.get(root);
  if (!set) markSets.set(root, set = new MarkSet(root));
  return set;
}

// swamp has no call for the end of its work, but `Deno.exit` fires this event.
addEventListener("unload", () => markSets.forEach((set) => set.end()));

/** This process's marks and windows, and a view of the other processes'. */
export class MarkSet {
  readonly #own = new Map<string, OwnMark>();
  readonly #journal: Journal;
  /** The marks of the other running processes, as of the last `read`. */
  #foreign: string[] = [];
  /** The pulls' windows of the commands that were running at the last `read`. */
  #runningPulls: Evidence["pulls"] = [];
  /** The locks under which a pull named its models, as their push will. */
  readonly #scoped = new WeakSet<Owner>();
  /** The locks whose own push has seen all that went under them. */
  readonly #pushed = new WeakSet<Owner>();

  constructor(private readonly root: string) {
    this.#journal = new Journal(root, () => this.#own.keys());
  }

  /** On disk when this returns. `held` are the locks that the process holds. */
  add(path: string, held: readonly Owner[]): void {
    const journal = this.#journal;
    // A global lock that no pull came under is a parallel step's, for its commit.
    const owners = held.filter((owner) =>
      owner.model
        ? path === BULK || owner.model.owns(path)
        : journal.hasPulledUnder(owner)
    );
    const info = this.#stat(path);
    const earlier = this.#own.get(path);
    if (earlier) observe(earlier, info);
    const lists = info?.isDirectory &&
      !(owners.length && isLongItem(path, info));
    journal.mark(path, lists ? "listed" : info ? "unlisted" : "missing");
    this.#own.set(path, {
      owners,
      fingerprint: fingerprintOf(info),
      unanswered: (earlier?.unanswered ?? 0) + 1,
      changedSincePush: earlier?.changedSincePush ?? false,
    });
    for (const owner of owners) {
      this.#pushed.delete(owner);
      owner.afterRelease(this.#closeReleased);
    }
  }

  /** Call this before a pull, and before `read`. */
  beforePull(): void {
    this.#journal.dropDoubted();
  }

  /** From now until `owner` is released, what goes from under it is deleted. */
  openPullWindow(
    owner: Owner,
    cache: Cache,
    { namespace, models }: { namespace: string; models?: unknown },
  ): void {
    const journal = this.#journal;
    if (owner.released || journal.hasPulledUnder(owner)) return;
    if (models) this.#scoped.add(owner);
    journal.openPull(owner, openAtPull(cache, namespace, owner.model));
    owner.afterRelease(async () => {
      try {
        if (this.#pushed.has(owner) || !statIfPresent(this.root)) return;
        await withCache(
          this.root,
          undefined,
          (cache) => this.#judgePull(owner, cache, { namespace }),
        );
      } finally {
        journal.closePull(owner);
      }
    });
  }

  /**
   * Records the deletions and moves that any process's sidecar shows, takes over
   * the marks of those that have ended, and returns all marks.
   */
  async read(cache: Cache, search: Reading): Promise<Marks> {
    const { index, backlog } = cache;
    const journal = this.#journal;
    const others = journal.others();
    const before = index.value("eventsRead") ?? {};
    const after: Record<string, number> = {};
    const running: Evidence["pulls"] = [];
    const own = {
      id: journal.id,
      lines: [...journal.lines],
      endedAt: undefined,
    };
    for (const { id, lines, endedAt } of [...others, own]) {
      const read = after[id] ?? before[id] ?? 0;
      const evidence = { ...evidenceOf(lines, read), endedAt };
      if (endedAt === undefined) running.push(...evidence.pulls.splice(0));
      await recordDeletions(cache, evidence, search);
      const last = lines.reduce((most, { n = 0 }) => Math.max(most, n), read);
      if (lines.length) after[id] = last;
    }

    this.#runningPulls = running;

    const ended = others.filter(({ endedAt }) => endedAt !== undefined);
    index.transaction(() => {
      for (const { lines, damaged } of ended) {
        for (const path of marksIn(lines)) backlog.mark(path);
        // Some marks are lost, so only a walk finds every change.
        if (damaged) index.setValue("walked", undefined);
      }
      index.setValue("eventsRead", after);
    });
    if (own.id in after) journal.noteRead(after[own.id]);
    for (const sidecar of ended) sidecar.remove();
    this.#foreign = others.filter((it) => !ended.includes(it))
      .flatMap(({ lines }) => marksIn(lines));

    const marks = this.#merged(this.#own.keys(), backlog.marks());
    cache.spelling.learn(marks.paths);
    if (cache.spelling.isLost) cache.disk.refresh();
    for (const source of backlog.moves().keys()) {
      if (index.get(source)?.state !== "deleted") backlog.endMove(source);
    }
    if (marks.bulk && search.filter) {
      await recordMoves(cache, search.filter.isNamespace);
    }
    return marks;
  }

  /** Like `read`, for a push that ends the work on `models`, if it names any. */
  async beginPush(
    cache: Cache,
    search: Reading,
    held: readonly Owner[],
    models?: readonly ModelPlace[],
  ): Promise<MarksInPush> {
    const isOwn = (owner: Owner): boolean =>
      models?.some(({ data }) => data === owner.model?.data) ??
        !this.#scoped.has(owner);
    // A parallel step's half-written files wait for that step's own push.
    const isParallel = (it: Owner): boolean =>
      !!models && !!it.model && !it.released && !isOwn(it);
    const own = [...this.#own].filter(([path, { owners }]) =>
      path === BULK || !owners.some(isParallel)
    );
    const over = new Set(
      own.filter(([path, mark]) => this.#lookAt(path, mark)),
    );
    for (const owner of held.filter(isOwn)) {
      await this.#judgePull(owner, cache, search);
      this.#pushed.add(owner);
    }
    await this.read(cache, search);
    const [kept, indexId] = [cache.backlog.marks(), cache.index.value("id")];

    return {
      ...this.#merged(own.map(([path]) => path), kept),
      ofRun: new Set(
        own.filter(([, { owners }]) =>
          models && owners.some((it) => !it.released && isOwn(it))
        ).map(([path]) => path),
      ),
      retire: (cache, namespace) => {
        const { index, backlog } = cache;
        const isDone = (path: string, isOver: boolean): boolean =>
          path === BULK || isWithin(path, namespace)
            ? isOver
            : isStray(cache, path);
        index.transaction(() => {
          for (
            const [path, serial] of index.value("id") === indexId ? kept : []
          ) {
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
        this.#journal.compact();
      },
    };
  }

  /** What has gone under a command that is still running. It may be deleting that. */
  async goneUnderLocks(cache: Cache, search: Search): Promise<Set<string>> {
    const gone: string[][] = [];
    for (const pull of this.#runningPulls) {
      gone.push(await goneSincePull(cache, pull, search));
    }
    return new Set(gone.flat());
  }

  /** Whether this process has a mark on exactly `path`. */
  isMarkedHere(path: string): boolean {
    return this.#own.has(path);
  }

  /** Drops exactly these marks, and the deletions that no other mark covers. */
  async clear(paths: readonly string[], signal?: AbortSignal): Promise<void> {
    const made = paths.map((path) => [path, this.#own.get(path)] as const);
    for (const path of paths) this.#journal.closeMark(path, { unseen: true });
    await withCache(this.root, signal, async (cache) => {
      const { index, backlog } = cache;
      await this.read(cache, { namespace: "" });
      const kept = backlog.marks();
      for (const [path, mark] of made) {
        if (this.#own.get(path) === mark) this.#own.delete(path);
        if (kept.has(path)) backlog.unmark(kept.get(path)!);
        this.#journal.dropPullsOver(path);
      }
      const cleared = new Set(paths);
      const left = new Set([...this.#own.keys(), ...backlog.marks().keys()]);
      index.transaction(() => {
        for (const path of index.deletedPaths()) {
          if (!isCovered(path, cleared) || isCovered(path, left)) continue;
          index.setState(path, "absent");
        }
      });
      this.#journal.compact();
    });
  }

  /** The process is ending. */
  end(): void {
    try {
      this.#journal.closeMarks();
    } catch {
      // The next process to open the cache closes the windows instead.
    }
  }

  /** The work under `owner` is over, so what went in its pull's window is deleted. */
  async #judgePull(owner: Owner, cache: Cache, search: Search): Promise<void> {
    const pull = this.#journal.pullOf(owner);
    if (!pull) return;
    await recordDeletions(
      cache,
      { events: [], marks: [], pulls: [pull] },
      search,
    );
  }

  readonly #closeReleased = (): void => {
    for (const [path, { owners }] of this.#own) {
      if (isReleased(owners)) this.#journal.closeMark(path);
    }
  };

  /** A push's look at a mark. Returns whether the mark's write must be over. */
  #lookAt(path: string, mark: OwnMark): boolean {
    if (mark.owners.length) return isReleased(mark.owners);
    const info = this.#stat(path);
    observe(mark, info);
    const changed = mark.changedSincePush;
    mark.changedSincePush = false;
    if (changed || path === BULK) this.#journal.closeMark(path);
    else this.#journal.doubtMark(path);

    mark.firstSeenAt ??= performance.now();
    if (performance.now() - mark.firstSeenAt >= SETTLE_MS) return true;
    // A directory's fingerprint shows no append below it, and content may be streaming.
    return mark.unanswered === 0 && !changed && !info?.isDirectory &&
      !isRaw(path);
  }

  #merged(own: Iterable<string>, kept: Map<string, number>): Marks {
    const paths = new Set([...own, ...kept.keys(), ...this.#foreign]);
    const bulk = paths.delete(BULK);
    // Deleting or finishing a version rewrites `latest` without a mark.
    for (const path of paths) {
      if (isVersionDirectory(path)) paths.add(`${parentOf(path)}/latest`);
    }
    return { paths, bulk };
  }

  #stat(path: string): Deno.FileInfo | undefined {
    try {
      return statIfPresent(`${this.root}/${path}`);
    } catch (error) {
      if (!isPathFault(error)) throw error;
    }
  }
}

function observe(mark: OwnMark, info?: Deno.FileInfo): void {
  if (fingerprintOf(info) === mark.fingerprint) return;
  mark.fingerprint = fingerprintOf(info);
  mark.unanswered = Math.max(0, mark.unanswered - 1);
  mark.changedSincePush = true;
}

/** With a namespace, swamp marks some paths without it, and they name nothing. */
function isStray({ disk, index }: Cache, path: string): boolean {
  return SWAMP_DIRECTORIES.has(firstNameOf(path)) &&
    disk.look(path).kind === "missing" && index.pathsWithin(path).length === 0;
}

function isReleased(owners: readonly Owner[]): boolean {
  return owners.length > 0 && owners.every(({ released }) => released);
}

/**
 * A run must not pay for listing a long history. Its pull has just made the item
 * whole, and swamp marks each version that it deletes.
 */
function isLongItem(path: string, { nlink }: Deno.FileInfo): boolean {
  return (nlink ?? 0) > LONG_HISTORY + 2 && isLatestFile(`${path}/latest`);
}

function marksIn(lines: readonly Line[]): string[] {
  return lines.flatMap(({ path }) => path ?? []);
}
