/** Reads the commit log: which commits exist, and what each one changed. */
import type { Document } from "npm:mongodb@7.10.1";
import type { Content } from "../../base/hashing.ts";
import { batches } from "../../base/pacing.ts";
import { joinPath } from "../../base/paths.ts";
import { isReport, modelOf } from "../../swamp/layout.ts";
import {
  below,
  COMMIT_SPACE,
  CONFLICT_SPACE,
  OPEN,
  pushOf,
  REVISION_FIELDS,
  type RevisionDocument,
  STAGED,
  toRevision,
} from "../format.ts";
import { type Head, stored, unpublishedCommits } from "../head.ts";
import { scanById } from "./scan.ts";
import type { Snapshot } from "./snapshot.ts";
import { mongo, type Store } from "../store.ts";

const PAGE = 1000;
/**
 * How many revisions to search for a model's name. The name is on most of a
 * model's versions or on none, so a few are enough.
 */
const REVISIONS_TO_FIND_NAME = 200;

/** One entry of the commit log. */
export interface CommitRecord {
  commit: number;
  push: string;
  /** `null` in a malformed record. */
  at: Date | null;
  by: string;
  note: string | null;
}

/** What a commit did to one path. */
export interface FileChange {
  action: "write" | "delete" | "purged";
  path: string;
}

/**
 * Yields the commits after `after` that are in the history window, newest
 * first.
 */
export async function* commitsOf(
  { store, head }: Snapshot,
  after = 0,
): AsyncGenerator<CommitRecord> {
  if (!head) return;
  const oldest = Math.max(head.horizon, after);
  for (let top = head.commit; top > oldest; top -= PAGE) {
    const range = { $gt: Math.max(top - PAGE, oldest), $lte: top };
    const records = await readCommitRecords(store, head, range);
    yield* records.map(toRecord).sort((a, b) => b.commit - a.commit);
  }
}

/**
 * Reads the records of the commits in `range` that match one of the filters in
 * `anyOf`. The record of an unpublished commit is always included, with its
 * number and time taken from the head.
 */
export async function readCommitRecords(
  store: Store,
  head: Head,
  range: { $gt: number; $lte: number },
  anyOf: Document[] = [{}],
): Promise<RevisionDocument[]> {
  const unpublished = unpublishedCommits(head, range.$gt, range.$lte);
  const $or = [
    ...anyOf.map((filter) => ({ space: COMMIT_SPACE, from: range, ...filter })),
    { _id: { $in: unpublished.map(({ push }) => push) } },
  ];
  const records = await store.request(() =>
    mongo(store).revisions.find({ $or }, { batchSize: PAGE }).toArray()
  );
  return records.map((record) => {
    const tip = unpublished.find(({ push }) => push === record._id);
    return tip ? { ...record, from: tip.commit, at: tip.at } : record;
  });
}

function toRecord({ _id, from, at, by, note }: RevisionDocument): CommitRecord {
  return {
    commit: from,
    push: String(_id),
    at: dateOrNull(at),
    by: String(by),
    note: typeof note === "string" ? note : null,
  };
}

/**
 * The last commit at or before `time` and the first one after it. Either may be
 * missing.
 */
export async function commitsAround(
  snapshot: Snapshot,
  time: Date,
): Promise<CommitRecord[]> {
  let later: CommitRecord[] = [];
  for await (const record of commitsOf(snapshot)) {
    if (record.at && record.at <= time) return [record, ...later];
    later = [record];
  }
  return later;
}

/** Yields the file changes of one push, in pages. */
export async function* changesOfPush(
  store: Store,
  push: string,
): AsyncGenerator<FileChange[]> {
  const projection = { space: 1, path: 1, deleted: 1, purged: 1 };
  for await (const page of scanById(store, projection, { push })) {
    yield page.filter(({ space }) => space !== CONFLICT_SPACE)
      .map(({ path, deleted, purged }): FileChange => ({
        action: deleted ? "delete" : purged ? "purged" : "write",
        path: String(path),
      }));
  }
}

/**
 * Looks up and caches models' names. A path contains only the model's id, and a
 * deletion stores only the path.
 */
export class ModelNames {
  readonly #known = new Map<string, string>();
  readonly #reports = new Map<string, boolean>();

  constructor(
    private readonly store: Store,
    readonly namespace: string,
  ) {}

  /**
   * The name of the model that owns `path`, or its type and id if no name is
   * stored. A model of another namespace is prefixed with that namespace.
   */
  async of(path: string): Promise<string | undefined> {
    const model = modelOf(path, this.namespace);
    if (!model) return undefined;
    const { namespace, modelType, modelId } = model;
    const data = joinPath(namespace, "data", modelType, modelId);
    const name = this.#known.get(data) ?? await this.#find(data) ??
      // A model that has only failed has its name only in its evaluated definition.
      await this.#find(
        joinPath(namespace, "definitions-evaluated", modelType),
        { modelId },
      );
    if (name) this.#known.set(data, name);
    const prefix = namespace === this.namespace ? "" : namespace;
    return joinPath(prefix, name ?? `${modelType}/${modelId}`);
  }

  /**
   * Whether swamp wrote `item` as a report. Checks the item's name, and also
   * its `type` tag if the store has parsed its tags.
   */
  async isReport(item: string): Promise<boolean> {
    if (!isReport(item)) return false;
    if (!this.#reports.has(item)) {
      const { store } = this;
      const some = await store.request(() =>
        mongo(store).revisions.find({ path: below(item) }, {
          projection: { "tags.type": 1 },
          sort: { path: 1 },
          limit: REVISIONS_TO_FIND_NAME,
        }).toArray()
      );
      const tags = some.find(({ tags }) => tags)?.tags as { type?: unknown };
      this.#reports.set(item, !tags || tags.type === "report");
    }
    return this.#reports.get(item)!;
  }

  async #find(
    directory: string,
    filter?: Document,
  ): Promise<string | undefined> {
    const revisions = await this.store.request(() =>
      mongo(this.store).revisions.find({ path: below(directory), ...filter }, {
        projection: { modelName: 1 },
        sort: { path: 1 },
        limit: REVISIONS_TO_FIND_NAME,
      }).toArray()
    );
    return revisions.map(({ modelName }) => modelName)
      .findLast((name) => typeof name === "string");
  }
}

/**
 * The commit record for each revision; `undefined` where the collector has
 * removed it.
 */
export async function recordsOf(
  store: Store,
  revisionIds: readonly string[],
): Promise<(CommitRecord | undefined)[]> {
  const records = new Map<string, CommitRecord>();
  for (const $in of batches(new Set(revisionIds.map(pushOf)), PAGE)) {
    const documents = await store.request(() =>
      mongo(store).revisions.find({ _id: { $in } }, { batchSize: PAGE })
        .toArray()
    );
    for (const it of documents) records.set(it._id, toRecord(it));
  }
  return revisionIds.map((id) => records.get(pushOf(id)));
}

/**
 * When `commit` was made. The oldest kept commit may have lost its record, and then
 * the next commit's time stands in.
 */
export async function timeOfCommit(
  store: Store,
  head: Head,
  commit: number,
): Promise<Date | null> {
  const range = { $gt: commit - 1, $lte: commit + 1 };
  const records = await readCommitRecords(store, head, range);
  return dateOrNull(records.sort((a, b) => a.from - b.from)[0]?.at);
}

function dateOrNull(value: unknown): Date | null {
  return value instanceof Date && !Number.isNaN(+value) ? value : null;
}

/**
 * The commit that was the newest at `time` on the server's clock; `undefined`
 * if that is before the history window.
 */
export async function commitAt(
  store: Store,
  head: Head,
  time: Date,
): Promise<number | undefined> {
  const record = await store.request(() =>
    mongo(store).revisions.findOne({
      space: COMMIT_SPACE,
      from: { $gt: STAGED },
      at: { $lte: time },
    }, { sort: { from: -1 } })
  );
  const known = Object.values(stored(head).spaces)
    .filter(({ at }) => at <= time).map(({ commit }) => commit);
  if (record) known.push(record.from);
  if (head.horizon === 0 || head.horizonAt <= time) {
    known.push(head.horizon);
  }
  const commit = Math.max(...known);
  return commit >= head.horizon ? commit : undefined;
}

/** A replaced revision. A purged one has no hash or size. */
interface PastRevision {
  path: string;
  commit: number;
  /** The commit that replaced it. */
  until: number;
  content: Content | "purged";
}

/** The stored revisions of `paths` that a later commit has replaced. */
export async function replacedRevisions(
  store: Store,
  paths: Iterable<string>,
): Promise<PastRevision[]> {
  const revisions: PastRevision[] = [];
  for (const $in of batches(paths, 5000)) {
    const documents = await store.request(() =>
      mongo(store).revisions.find({ path: { $in }, until: { $lt: OPEN } }, {
        projection: { ...REVISION_FIELDS, until: 1 },
      }).toArray()
    );
    for (const document of documents) {
      const { path, from: commit, until, purged } = document;
      const content = purged ? "purged" : toRevision(document);
      if (content) revisions.push({ path: path!, commit, until, content });
    }
  }
  return revisions;
}
