/** Where a namespace's files were before `namespace migrate` moved them. */
import { Buffer } from "node:buffer";
import { sameContent } from "../../base/hashing.ts";
import { joinPath } from "../../base/paths.ts";
import {
  isDerived,
  isLatestFile,
  isNamespaceName,
  itemOf,
  locate,
  SWAMP_DIRECTORIES,
  swampDirectoryOf,
} from "../../swamp/layout.ts";
import type { Migration } from "../committing/staging.ts";
import {
  COMMIT_SPACE,
  type RevisionDocument,
  ROOT_SPACE,
  tipOf,
} from "../format.ts";
import { type Head, stored } from "../head.ts";
import { shownBy } from "./listing.ts";
import { changesOfPush, readCommitRecords } from "./log.ts";
import type { Snapshot, StoredRevision } from "./snapshot.ts";
import { mongo, type Store } from "../store.ts";

const COMMITS_IN_REQUEST = 5000;
/**
 * How many of a commit's deletions are sampled to decide whether the commit was
 * a migration.
 */
const SAMPLE = 500;

/** A migration, and the commit that carried it out. */
interface CommittedMigration extends Migration {
  commit: number;
}

/**
 * A migration that brought files into the lineage's namespace, directly or
 * through other namespaces.
 */
interface IncomingMigration extends CommittedMigration {
  /**
   * The commit of an earlier migration that took the files in `from` elsewhere,
   * or -1. Files from before that commit belong to another lineage.
   */
  after: number;
}

type FileHistory = StoredRevision[];

/** The migrations in the history window that brought files into one namespace. */
export class Lineage {
  /** The namespaces that this namespace's files were in before. */
  readonly former: string[];

  /** `moves` is sorted oldest first. */
  private constructor(
    readonly namespace: string,
    private readonly moves: readonly IncomingMigration[],
    /** The migrations of every namespace, oldest first. */
    private readonly all: readonly CommittedMigration[],
    /** The newest migration that took this namespace's files away for good. */
    readonly departure?: CommittedMigration,
  ) {
    this.former = [...new Set(moves.map(({ from }) => from))]
      .filter((name) => name !== namespace);
  }

  static async of(snapshot: Snapshot, namespace: string): Promise<Lineage> {
    const names = new Set([namespace]);
    const moves: IncomingMigration[] = [];
    let departure: CommittedMigration | undefined;
    const all = await migrationsIn(snapshot);
    for (const move of all.toReversed()) {
      if (names.has(move.to)) {
        names.add(move.from);
        moves.unshift({ ...move, after: -1 });
      } else if (move.from === namespace) {
        departure ??= move;
      } else {
        // This migration took another repo's files out of a namespace that ours
        // used later, such as the root. Exclude those files.
        const later = moves.filter(({ from, commit }) =>
          from === move.from && commit > move.commit
        );
        for (const it of later) it.after = Math.max(it.after, move.commit);
      }
    }
    return new Lineage(namespace, moves, all, departure);
  }

  isMigration(commit: number): boolean {
    return this.moves.some((move) => move.commit === commit);
  }

  /**
   * Follows `path` through the migrations to its present path. `commit` is the
   * last commit at which the file was at `path`; by default the first migration
   * that can move it. A file that no migration moved keeps its path.
   */
  presentPath(path: string, commit?: number): string {
    for (const move of this.moves) {
      const until = commit ?? move.commit;
      if (until <= move.after || until > move.commit) continue;
      const target = moved(path, move.from, move.to);
      if (target !== undefined) [path, commit] = [target, move.commit];
    }
    return path;
  }

  /**
   * The paths in former namespaces that held the files at or below `path`, as
   * of the commit `asOf`.
   */
  formerPlaces(path: string, asOf: number): string[] {
    return this.moves.filter(({ after, commit }) =>
      after <= asOf && asOf < commit
    )
      .flatMap(({ from }) => this.#placesIn(from, path));
  }

  /**
   * Like `Snapshot.histories`, but includes revisions from before a migration,
   * under their present paths.
   */
  async *histories(
    snapshot: Snapshot,
    path: string,
  ): AsyncGenerator<FileHistory> {
    if (this.former.length === 0) return yield* snapshot.histories(path);
    const streams = [
      this.#renamed(snapshot, [path], false),
      ...this.former.map((name) =>
        this.#renamed(snapshot, this.#placesIn(name, path), true)
      ),
    ];
    const next = await Promise.all(streams.map((it) => it.next()));
    for (;;) {
      const [first] = next.flatMap(({ value }) => value?.[0].path ?? [])
        .sort((a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b)));
      if (first === undefined) return;
      let history: FileHistory = [];
      for (const [at, { value }] of next.entries()) {
        if (value?.[0].path !== first) continue;
        history = history.concat(value!);
        next[at] = await streams[at].next();
      }
      yield joinedUp(history);
    }
  }

  /**
   * The kept conflicts of every namespace, under their present paths. A conflict
   * can outlive the record of its migration, or be pushed after it. It is then taken
   * to have moved here if this namespace has its item, and its old one has no live
   * data and no live file in its directory.
   */
  async conflicts(snapshot: Snapshot): Promise<StoredRevision[]> {
    const known = new Map<string, boolean>();
    const isLive = async (path: string): Promise<boolean> => {
      if (!known.has(path)) known.set(path, await snapshot.hasLive(path));
      return known.get(path)!;
    };
    const kept: StoredRevision[] = [];
    for (const conflict of await snapshot.conflicts()) {
      let { path } = conflict;
      for (const { commit, from, to } of this.all) {
        if (commit >= conflict.commit) path = moved(path, from, to) ?? path;
      }
      const { namespace, rest } = locate(path, this.namespace);
      const top = swampDirectoryOf(path, this.namespace);
      const here = joinPath(this.namespace, rest);
      const mayHaveMoved = this.former.includes(namespace) ||
        conflict.commit <= snapshot.head!.horizon;
      if (
        mayHaveMoved && namespace !== this.namespace && top &&
        !await isLive(top) &&
        !await isLive(joinPath(namespace, "data")) && await isLive(itemOf(here))
      ) path = here;
      kept.push(withPath(conflict, path));
    }
    return kept;
  }

  #placesIn(former: string, path: string): string[] {
    const { namespace, rest } = locate(path || this.namespace, this.namespace);
    if (namespace !== this.namespace) return [];
    return former || rest
      ? [joinPath(former, rest)]
      : [...SWAMP_DIRECTORIES].sort();
  }

  /**
   * Yields the histories in `places`, under their present paths. `haveMoved`
   * selects the revisions that a migration has moved, or those that none has.
   */
  async *#renamed(
    snapshot: Snapshot,
    places: readonly string[],
    haveMoved: boolean,
  ): AsyncGenerator<FileHistory, undefined> {
    for (const place of places) {
      for await (const history of snapshot.histories(place)) {
        const wanted = history.flatMap((revision) => {
          const path = this.presentPath(revision.path, revision.until);
          const hasMoved = path !== revision.path;
          return hasMoved === haveMoved ? withPath(revision, path) : [];
        });
        if (wanted.length) yield wanted;
      }
    }
  }
}

/**
 * The path that a migration from `from` to `to` gives `path`; `undefined` if
 * the migration does not move it.
 */
function moved(path: string, from: string, to: string): string | undefined {
  const { namespace, rest } = locate(path, from);
  const movesAlong = from || swampDirectoryOf(path);
  if (namespace === from && movesAlong) return joinPath(to, rest);
}

function withPath(revision: StoredRevision, path: string): StoredRevision {
  if (path === revision.path) return revision;
  const content = revision.content && { ...revision.content, path };
  return { ...revision, path, content };
}

/**
 * Merges a file's histories from several namespaces. A migration is stored as a
 * deletion and a write in one commit; the deletion is dropped, since the file
 * only moved.
 */
function joinedUp(history: FileHistory): FileHistory {
  const isDeletion = (it: StoredRevision): boolean => !it.content && !it.purged;
  const writes = new Set(
    history.filter((it) => !isDeletion(it)).map(({ commit }) => commit),
  );
  return history.filter((it) => !isDeletion(it) || !writes.has(it.commit))
    .sort((a, b) =>
      +(a.kind === "live") - +(b.kind === "live") || a.commit - b.commit
    );
}

/**
 * Drops what was written at a file's former path while its present path was in use,
 * as by a machine that had not migrated yet. The namespace never showed those revisions.
 */
export function withoutShadowed(history: FileHistory): FileHistory {
  const own = history.filter((it) => it.storedPath === it.path);
  return history.filter(({ path, storedPath, commit }) =>
    storedPath === path ||
    !own.some((it) => it.commit <= commit && commit < it.until)
  );
}

/** Every migration in the history window, oldest first. */
async function migrationsIn(snapshot: Snapshot): Promise<CommittedMigration[]> {
  const { store, head } = snapshot;
  if (!head) return [];
  const moves: CommittedMigration[] = [];
  for (let $gt = head.horizon; $gt < head.commit; $gt += COMMITS_IN_REQUEST) {
    const from = { $gt, $lte: Math.min($gt + COMMITS_IN_REQUEST, head.commit) };
    const wide = await commitsAcrossSpaces(store, head, from);
    const records = await readCommitRecords(store, head, from, [
      { migrations: { $exists: true } },
      { from: { $in: wide } },
    ]);
    for (const record of records) {
      const { _id: push, from: commit, note } = record;
      const found = recordedMigrations(record) ??
        (note
          ? []
          : await unrecordedMigrations(snapshot, String(push), commit));
      moves.push(...found.map(({ from, to }) => ({ commit, from, to })));
    }
  }
  return moves.sort((a, b) => a.commit - b.commit);
}

/**
 * The migrations that published commits after `commit` have recorded, oldest
 * first.
 */
export async function migrationsAfter(
  store: Store,
  commit: number,
): Promise<Migration[]> {
  const records = await store.request(() =>
    mongo(store).revisions.find({
      space: COMMIT_SPACE,
      from: { $gt: commit },
      migrations: { $type: "array" },
    }).sort({ from: 1 }).toArray()
  );
  return records.flatMap((record) => recordedMigrations(record) ?? []);
}

/** The well-formed migrations in a commit's record; `undefined` if the record has no list. */
function recordedMigrations(
  { migrations }: RevisionDocument,
): Migration[] | undefined {
  if (!Array.isArray(migrations)) return undefined;
  const isRootOrName = (name: unknown): boolean =>
    typeof name === "string" && (name === "" || isNamespaceName(name));
  return migrations.filter((it) => [it?.from, it?.to].every(isRootOrName));
}

/**
 * The commits in the range `from` that changed both the root and a namespace.
 * Earlier releases did not record migrations, and moved files only into or out
 * of the root, so these commits are the candidates.
 */
async function commitsAcrossSpaces(
  store: Store,
  head: Head,
  from: { $gt: number; $lte: number },
): Promise<number[]> {
  const others = Object.keys(stored(head).spaces).filter((it) =>
    it !== ROOT_SPACE
  );
  if (
    !others.length || (tipOf(stored(head), ROOT_SPACE)?.commit ?? 0) <= from.$gt
  ) {
    return [];
  }
  const commitsIn = ($in: string[]): Promise<number[]> =>
    store.request(() =>
      mongo(store).revisions.distinct("from", { space: { $in }, from })
    );
  const inRoot = new Set(await commitsIn([ROOT_SPACE]));
  return (await commitsIn(others)).filter((commit) => inRoot.has(commit));
}

/**
 * Detects the migrations in a commit of an earlier release, which did not
 * record them. Such a commit deleted most of one namespace, and wrote files
 * with the same names and content in another.
 */
async function unrecordedMigrations(
  snapshot: Snapshot,
  push: string,
  commit: number,
): Promise<Migration[]> {
  const sources = new Map<string, { deleted: number; sample: string[] }>();
  const targets = new Set<string>();
  for await (const page of changesOfPush(snapshot.store, push)) {
    for (const { action, path } of page) {
      const { namespace } = locate(path);
      if (action !== "delete") {
        targets.add(namespace);
        continue;
      }
      const source = sources.get(namespace) ?? { deleted: 0, sample: [] };
      sources.set(namespace, source);
      source.deleted++;
      // These files prove nothing, because unrelated repos can have identical
      // ones.
      if (isLatestFile(path) || isDerived(path)) continue;
      if (source.sample.length < SAMPLE) source.sample.push(path);
    }
  }

  const moves: Migration[] = [];
  for (const [from, { deleted, sample }] of sources) {
    for (const to of [...targets].filter((it) => !it !== !from)) {
      if (
        await hasArrived(snapshot, sample, { commit, from, to }) &&
        await filesBefore(snapshot.store, from, commit, 2 * deleted) <
          2 * deleted
      ) moves.push({ from, to });
    }
  }
  return moves;
}

async function hasArrived(
  snapshot: Snapshot,
  paths: readonly string[],
  { commit, from, to }: CommittedMigration,
): Promise<boolean> {
  const targets = paths.flatMap((path) => moved(path, from, to) ?? []);
  const arrivals = new Map(
    (await snapshot.historiesOf(targets)).flat()
      .filter((it) => it.commit === commit).map((it) => [it.path, it]),
  );
  return (await snapshot.historiesOf(paths)).flat().some((old) => {
    const arrived = arrivals.get(moved(old.path, from, to)!);
    if (!arrived || old.until !== commit || old.commit === commit) return false;
    return old.purged || arrived.purged ||
      sameContent(old.content, arrived.content);
  });
}

/** How many files a namespace had just before `commit`, up to `limit`. */
function filesBefore(
  store: Store,
  namespace: string,
  commit: number,
  limit: number,
): Promise<number> {
  const filter = { space: namespace || ROOT_SPACE, ...shownBy(commit - 1) };
  return store.request(() =>
    mongo(store).revisions.countDocuments(filter, { limit })
  );
}
