/** Reading the head, and moving its fence. */
import { randomBytes } from "node:crypto";
import type { Document, FindOneOptions } from "npm:mongodb@7.10.1";
import { isNamespaceName } from "../swamp/layout.ts";
import {
  isRefusal,
  isTimeLimit,
  noneIfMissing,
} from "./connection/failures.ts";
import {
  checkFormat,
  damagedStore,
  HEAD_ID,
  type HeadDocument,
  pushOf,
  type RevisionDocument,
  ROOT_SPACE,
  type SpaceTip,
  STAGED,
} from "./format.ts";
import { mongo, type Store } from "./store.ts";

/** The state of the store at one reading of its head. */
export interface Head {
  /** The store's random id. Another id means another store. */
  store: string;
  /** The number of the newest commit; 0 if there is none. */
  commit: number;
  /** The time of the newest commit. */
  at: Date;
  /** The server's clock when the head was read. */
  now: Date;
  /** The oldest commit that can still be read in full. */
  horizon: number;
  /** The time of the commit at the horizon. */
  horizonAt: Date;
  /** The length of the history window. */
  historyMs: number;
  /** Whether the query views have been set up. */
  views: boolean;
}

/** Identifies one commit. */
export interface CommitRef {
  commit: number;
  /** The id of the push that made the commit. */
  push: string;
  at: Date;
}

/** The whole head document, and what the same request looked up after it. */
export interface StoredHead extends Head, HeadDocument {
  /** The records of the spaces' last pushes, and of those asked for. */
  records: Pick<RevisionDocument, "_id" | "from">[];
  /** The nonces that hold the locks asked for. */
  holders?: { nonce?: string }[];
}

/** What to read along with the head. */
export interface HeadQuery {
  /** Only these spaces; by default all. */
  spaces?: readonly string[];
  pushes?: readonly string[];
  lockKeys?: readonly string[];
}

/** A head, and the spaces that it was read for. */
export interface HeadReading extends Pick<HeadQuery, "spaces"> {
  head: Head;
}

/** Gives code in store/ the stored fields. Every `Head` comes from `checkedHead`. */
export function stored(head: Head): StoredHead {
  return head as StoredHead;
}

/** A new random id for a store, a push or a fence. */
export function newId(): string {
  return randomBytes(12).toString("hex");
}

/** An expression for the head's `spaces`, cut down to the given ones. */
export function onlySpaces(spaces?: readonly string[]): Document | string {
  if (!spaces) return "$spaces";
  const wanted = { $in: ["$$this.k", { $literal: spaces }] };
  return {
    $arrayToObject: {
      $filter: { input: { $objectToArray: "$spaces" }, cond: wanted },
    },
  };
}

/** The pipeline stages that yield a `StoredHead`. */
export function headStages(store: Store, query: HeadQuery): Document[] {
  const lastPushes = {
    $map: { input: { $objectToArray: "$spaces" }, in: "$$this.v.push" },
  };
  const holders = {
    from: mongo(store).locks.collectionName,
    pipeline: [
      { $match: { _id: { $in: query.lockKeys } } },
      { $project: { _id: 0, nonce: "$holder.nonce" } },
    ],
    as: "holders",
  };
  return [
    { $match: { _id: HEAD_ID } },
    ...query.spaces ? [{ $set: { spaces: onlySpaces(query.spaces) } }] : [],
    {
      $set: {
        now: "$$NOW",
        records: { $concatArrays: [lastPushes, query.pushes ?? []] },
      },
    },
    {
      $lookup: {
        from: mongo(store).revisions.collectionName,
        localField: "records",
        foreignField: "_id",
        pipeline: [{ $project: { from: 1 } }],
        as: "records",
      },
    },
    ...query.lockKeys?.length ? [{ $lookup: holders }] : [],
  ];
}

/** Refuses a head that is newer than this release, or malformed. */
export function checkedHead(document: Document): StoredHead {
  const head = document as StoredHead;
  checkFormat(head.format);
  const isCount = (n: unknown): boolean =>
    Number.isSafeInteger(n) && (n as number) >= 0;
  const isTip = ([space, tip]: [string, SpaceTip]): boolean =>
    (space === ROOT_SPACE || isNamespaceName(space)) && isCount(tip?.commit) &&
    isId(tip.push) && tip.at instanceof Date && isCount(tip.forgotten ?? 0);
  const wellFormed = isId(head.store) && isId(head.fence) &&
    [head.commit, head.epoch, head.oldestEpoch, head.horizon, head.historyMs]
      .every(isCount) &&
    [head.epochAt, head.collectedAt].every((at) => at instanceof Date) &&
    head.spaces && Object.entries(head.spaces).every(isTip);
  if (!wellFormed) throw damagedStore("its head is malformed");
  return head;
}

function isId(value: unknown): boolean {
  return typeof value === "string" && /^[0-9a-f]{24}$/.test(value);
}

/** The head, or `null` for a store that was never written to. */
export async function readHead(
  store: Store,
  query: HeadQuery = {},
): Promise<StoredHead | null> {
  const [head] = await store.request(() =>
    mongo(store).heads.aggregate(headStages(store, query)).toArray().catch(
      noneIfMissing,
    )
  );
  return head ? checkedHead(head) : null;
}

/**
 * The commits that the head names, but whose revisions may not be stamped yet.
 * Only commits above `after` and up to `upTo` are returned.
 */
export function unpublishedCommits(
  head: Head,
  after = 0,
  upTo = Infinity,
): CommitRef[] {
  const { records, spaces } = stored(head);
  return records.filter(({ from }) => from === STAGED)
    .flatMap(({ _id }) =>
      Object.values(spaces).find(({ push }) => push === _id) ?? []
    )
    .filter(({ commit }) => commit > after && commit <= upTo);
}

/** Gives the number of the commit that added a document, or `STAGED` if none has. */
export type CommitNumbering = (
  document: Pick<RevisionDocument, "_id" | "from">,
) => number;

/**
 * A document that is committed but not yet stamped still has `from: STAGED`.
 * Every reader takes such a document's number from the head, with this function.
 */
export function commitNumbering(head: Head | null): CommitNumbering {
  const unpublished = head ? unpublishedCommits(head) : [];
  const numbers = new Map(unpublished.map((it) => [it.push, it.commit]));
  return ({ _id, from }) =>
    from === STAGED ? numbers.get(pushOf(String(_id))) ?? STAGED : from;
}

/** The number that `push` was committed as, if `head` shows that it was. */
export function commitOfPush(head: Head, push: string): number | undefined {
  const record = stored(head).records.find(({ _id }) => _id === push);
  return record && commitNumbering(head)(record) || undefined;
}

/**
 * Whether a push staged as of commit `since` was committed, and as what. Of a
 * push that was not, the record stays; so a missing one went with its history.
 */
export function outcomeOfPush(
  head: Head,
  push: string,
  since: number,
): number | undefined {
  if (stored(head).records.some(({ _id }) => _id === push)) {
    return commitOfPush(head, push);
  }
  if (head.horizon > since) return head.horizon;
}

/** Makes every swap fail that rests on an earlier reading of the head. */
export async function moveFence(store: Store): Promise<void> {
  await store.request(() =>
    mongo(store).heads.updateOne({ _id: HEAD_ID }, { $set: { fence: newId() } })
  );
}

/**
 * Makes the next read current. Just after an election, a member can answer
 * from a past in which acknowledged writes seem to be missing.
 */
export async function awaitCurrentReads(store: Store): Promise<void> {
  await store.request(() => readCurrentHead(store, { projection: { _id: 1 } }));
}

/** For use inside a request: the bare head, and a wait for the majority. */
export async function readCurrentHead(
  store: Store,
  options: FindOneOptions,
): Promise<HeadDocument | null> {
  const read = (more: FindOneOptions): Promise<HeadDocument | null> =>
    mongo(store).heads.findOne({ _id: HEAD_ID }, { ...options, ...more });
  const { client } = mongo(store).connection;
  if (client.kind === "standalone") return await read({});
  try {
    // The server refuses a linearizable read in a causally consistent session.
    return await client.withSession(
      { causalConsistency: false },
      (session) => read({ session, readConcern: { level: "linearizable" } }),
    );
  } catch (error) {
    if (!isRefusal(error) || isTimeLimit(error)) throw error;
    // Not every host offers those. A local read brings the primary's newest
    // time, and the next read waits until a majority has reached that.
    await read({ readConcern: { level: "local" } });
    return await read({});
  }
}

/** Records a format that some request brought along; `undefined` is no head. */
export function noteFormat(store: Store, head?: { format: unknown }): void {
  if (head) checkFormat(head.format);
  mongo(store).connection.storesOfKnownFormat.add(store.key);
}

/** Whether this process has seen that the store is not newer than it. */
export function isFormatKnown(store: Store): boolean {
  return mongo(store).connection.storesOfKnownFormat.has(store.key);
}

/** Guards writes that do not pass through the head; one request a process. */
export async function ensureKnownFormat(store: Store): Promise<void> {
  if (isFormatKnown(store)) return;
  const head = await store.request(() =>
    mongo(store).heads.findOne({ _id: HEAD_ID }, { projection: { format: 1 } })
  );
  noteFormat(store, head ?? undefined);
}
