/**
 * Reads the store's files and their history as of one head, for the operations
 * that scan the store.
 */
import type { Document } from "npm:mongodb@7.10.1";
import { isHash } from "../../base/hashing.ts";
import { batches } from "../../base/pacing.ts";
import {
  below,
  COMMIT_SPACE,
  CONFLICT_SPACE,
  conflictPath,
  OPEN,
  type Revision,
  REVISION_FIELDS,
  type RevisionDocument,
  STAGED,
  toRevision,
} from "../format.ts";
import {
  type CommitNumbering,
  commitNumbering,
  type Head,
  readHead,
} from "../head.ts";
import { rangesWithin, readPaths, scanById, scanByPath } from "./scan.ts";
import { mongo, type Store } from "../store.ts";

const FIELDS = {
  ...REVISION_FIELDS,
  space: 1,
  until: 1,
  by: 1,
  pushedBy: 1,
  modelName: 1,
  workflowName: 1,
};
const IN_REQUEST = 2000;
/**
 * With more hashes than this, filter on the client: sending the list with each
 * page would cost more than it saves.
 */
const MOST_HASHES_IN_FILTER = 200;

/**
 * A committed revision is a file's current state, an earlier state or a
 * deletion, or a kept conflict.
 */
export type Kind = "live" | "history" | "conflict";

/** A file's revision, a deletion or a kept conflict. It may be malformed. */
export interface StoredRevision {
  id: string;
  /** The file's path, also for a kept conflict. */
  path: string;
  /**
   * The path in the store. It differs from `path` after `Lineage` has followed
   * a migration.
   */
  storedPath: string;
  kind: Kind | "staged";
  commit: number;
  /**
   * The commit that replaced the revision, or `Number.MAX_SAFE_INTEGER` if none
   * has.
   */
  until: number;
  /** `null` for a deletion and for a purged revision. */
  content: Revision | null;
  purged: boolean;
  /**
   * The stored hash if it is well-formed, even when the rest of the revision is
   * not.
   */
  statedHash: string | null;
  /** Who pushed a version's metadata or a kept conflict, if the store knows. */
  pushedBy: string | null;
  /**
   * The name of the file's model or workflow, if the store has parsed the file.
   */
  ownerName: string | null;
}

/** A `StoredRevision` as `describeRevision` makes it. */
interface RevisionWithDocument extends StoredRevision {
  document: RevisionDocument;
}

/** Gives code in store/ the revision's document, without its content. */
export function documentOf(revision: StoredRevision): RevisionDocument {
  return (revision as RevisionWithDocument).document;
}

/**
 * A read-only view of the store as of `head`. It includes commits that are not
 * published yet.
 */
export class Snapshot {
  readonly #commitOf: CommitNumbering;

  /** `head` is `null` for a store that was never written to. */
  constructor(readonly store: Store, readonly head: Head | null) {
    this.#commitOf = commitNumbering(head);
  }

  static async read(store: Store): Promise<Snapshot> {
    return new Snapshot(store, await readHead(store));
  }

  /**
   * Yields the history of each file at or below `path`, oldest revision first.
   */
  async *histories(path: string): AsyncGenerator<StoredRevision[]> {
    const pages = scanByPath(this.store, FIELDS, rangesWithin(path));
    for await (const groups of pages) yield* this.#historiesOf(groups);
  }

  /** The histories of exactly these files. */
  async historiesOf(paths: Iterable<string>): Promise<StoredRevision[][]> {
    const histories: StoredRevision[][] = [];
    for (const batch of batches(paths, IN_REQUEST)) {
      const groups = await readPaths(this.store, FIELDS, batch);
      histories.push(...this.#historiesOf(groups));
    }
    return histories;
  }

  /** Those of `paths` that are live files. */
  async liveAmong(paths: Iterable<string>): Promise<string[]> {
    return (await this.historiesOf(paths)).map((history) => history.at(-1)!)
      .filter(({ kind }) => kind === "live").map(({ path }) => path);
  }

  /** Whether a live file is at or below `path`. */
  async hasLive(path: string): Promise<boolean> {
    for await (const history of this.histories(path)) {
      if (history.at(-1)!.kind === "live") return true;
    }
    return false;
  }

  /** The kept conflicts at or below `path`, or all of them. */
  async conflicts(path?: string): Promise<StoredRevision[]> {
    const ranges = path ? rangesWithin(conflictPath(path)) : [below("")];
    const found: StoredRevision[] = [];
    for await (const groups of scanByPath(this.store, FIELDS, ranges)) {
      for (const document of groups.flat()) {
        const revision = describeRevision(document, this.#commitOf);
        if (revision.kind === "conflict") found.push(revision);
      }
    }
    return found;
  }

  /**
   * Yields every revision in pages, in no useful order. Includes staged
   * revisions and those newer than the head.
   */
  revisions(): AsyncGenerator<StoredRevision[]> {
    return scanRevisions(this.store, this.#commitOf);
  }

  /** The committed revisions whose content has one of `hashes`. */
  async withHashes(hashes: ReadonlySet<string>): Promise<StoredRevision[]> {
    const found: StoredRevision[] = [];
    if (hashes.size === 0) return found;
    const match = hashes.size <= MOST_HASHES_IN_FILTER
      ? { hash: { $in: [...hashes] } }
      : undefined;
    for await (const page of scanRevisions(this.store, this.#commitOf, match)) {
      found.push(
        ...page.filter((it) =>
          it.kind !== "staged" && hashes.has(documentOf(it).hash!)
        ),
      );
    }
    return found;
  }

  /** Reads `revisions` again, and returns those that still exist. */
  async readAgain(
    revisions: readonly StoredRevision[],
  ): Promise<StoredRevision[]> {
    const found: StoredRevision[] = [];
    for (const batch of batches(revisions, IN_REQUEST)) {
      const documents = await this.store.request(() =>
        mongo(this.store).revisions.find({ _id: idsOf(batch) }, {
          projection: FIELDS,
          batchSize: IN_REQUEST,
        }).toArray()
      );
      found.push(
        ...documents.map((document) =>
          describeRevision(document, this.#commitOf)
        ),
      );
    }
    return found;
  }

  /**
   * Turns each path's documents into its history as of the head. A revision
   * ends where the next one starts, even if its `until` is not stamped yet.
   */
  *#historiesOf(groups: RevisionDocument[][]): Generator<StoredRevision[]> {
    const newest = this.head?.commit ?? 0;
    for (const group of groups) {
      const history = group.map((document) =>
        describeRevision(document, this.#commitOf)
      )
        .filter(({ kind, commit }) =>
          (kind === "live" || kind === "history") && commit <= newest
        )
        .sort((a, b) => a.commit - b.commit || (a.id < b.id ? -1 : 1));
      for (const [at, revision] of history.entries()) {
        const next = history[at + 1]?.commit ?? OPEN;
        revision.until = Math.min(revision.until, next);
        revision.kind = revision.until > newest ? "live" : "history";
      }
      if (history.length) yield history;
    }
  }
}

/** Yields the revisions that `match` selects, in pages and in no useful order. */
export async function* scanRevisions(
  store: Store,
  commitOf: CommitNumbering,
  match?: Document,
): AsyncGenerator<StoredRevision[]> {
  for await (const page of scanById(store, FIELDS, { match })) {
    yield page.filter(({ space }) => space !== COMMIT_SPACE)
      .map((document) => describeRevision(document, commitOf));
  }
}

/** Classifies one document, without looking at its path's other revisions. */
export function describeRevision(
  document: RevisionDocument,
  commitOf: CommitNumbering,
): RevisionWithDocument {
  const { _id, space, from, deleted } = document;
  const id = String(_id);
  const commit = numberOr(commitOf(document), STAGED);
  // A document whose `from` or `until` is not a number matches no pull's
  // filter, so it does not count as live.
  const isShown = commit > STAGED && deleted !== true;
  const until = isShown ? numberOr(document.until, commit) : commit;
  const path = String(document.path).slice(space === CONFLICT_SPACE ? 1 : 0);
  const kind = from === STAGED && commit === STAGED
    ? "staged"
    : space === CONFLICT_SPACE
    ? "conflict"
    : until === OPEN
    ? "live"
    : "history";
  const content = toRevision(document, commitOf(document));
  if (content) content.path = path;
  const purged = document.purged === true;
  const pushedBy = textOrNull(document.pushedBy ?? document.by);
  const ownerName = textOrNull(document.modelName ?? document.workflowName);
  return {
    id,
    path,
    storedPath: path,
    kind,
    commit,
    until,
    content,
    purged,
    statedHash: isHash(document.hash) ? document.hash : null,
    pushedBy,
    ownerName,
    document,
  };
}

/**
 * The revision in a path's history that was live just after `commit`. A history that
 * follows a migration can have two; the one stored at the path itself wins.
 */
export function revisionAsOf(
  history: readonly StoredRevision[],
  commit: number,
): StoredRevision | undefined {
  const live = history.filter((it) => it.commit <= commit && commit < it.until);
  return live.find((it) => it.storedPath === it.path) ?? live[0];
}

/**
 * Matches these revisions by their stored `_id`, which in a damaged document
 * may not be a string.
 */
export function idsOf(revisions: readonly StoredRevision[]): { $in: string[] } {
  return { $in: revisions.map((it) => documentOf(it)._id) };
}

function numberOr(value: unknown, fallback: number): number {
  return Number.isFinite(value) ? value as number : fallback;
}

function textOrNull(value: unknown): string | null {
  return typeof value === "string" ? value : null;
}
