/** Reading the head, the one document that says which commits exist. */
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
  FORMAT_VERSION,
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
  /** The number of the store's format. */
  format: number;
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
  /**
   * The commit records of each space's last push, and of `HeadQuery.pushes`.
   */
  records: Pick<RevisionDocument, "_id" | "from">[];
  /** The holders of the locks in `HeadQuery.lockKeys`. */
  holders?: { nonce?: string }[];
}

/** What to read along with the head. */
export interface HeadQuery {
  /** Include the last commit of only these spaces; by default of all. */
  spaces?: readonly string[];
  /** The pushes whose outcome the caller wants to learn. */
  pushes?: readonly string[];
  /** The locks whose holders the caller wants to check. */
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

/**
 * A MongoDB expression for the head's `spaces` field, reduced to the given
 * spaces.
 */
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

/** Returns the head, or throws if it is malformed or has a newer format. */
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

/** The commit number of `push`, if `head` shows that the push was committed. */
export function commitOfPush(head: Head, push: string): number | undefined {
  const record = stored(head).records.find(({ _id }) => _id === push);
  return record && commitNumbering(head)(record) || undefined;
}

/**
 * The commit number of a push that was staged when the newest commit was
 * `since`; `undefined` if it was not committed. The collector never removes an
 * uncommitted push's record. So if the horizon has passed `since`, a missing
 * record means that the push was committed and has expired. The horizon then
 * stands in for the lost number.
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

/**
 * Replaces the fence token, so that every swap based on an earlier reading of
 * the head fails.
 */
export async function moveFence(store: Store): Promise<void> {
  await store.request(() =>
    mongo(store).heads.updateOne({ _id: HEAD_ID }, { $set: { fence: newId() } })
  );
}

/**
 * Gives the store the newest format. That is one write, since every document of
 * format 1 is valid in format 2. A swap names the format that it has read, so no
 * push by an earlier release can commit afterwards.
 */
export async function upgradeFormat(store: Store): Promise<void> {
  await store.request(() =>
    mongo(store).heads.updateOne({ _id: HEAD_ID }, {
      $max: { format: FORMAT_VERSION },
    })
  );
}

/**
 * Ensures that the next read sees every acknowledged write. Just after an
 * election, a replica set member can otherwise answer with older data.
 */
export async function awaitCurrentReads(store: Store): Promise<void> {
  await store.request(() => readCurrentHead(store, { projection: { _id: 1 } }));
}

/**
 * Reads the head document with every acknowledged write applied. Call it inside
 * `store.request`.
 */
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
    // Some hosted servers refuse linearizable reads. Instead, a local read gets
    // the primary's newest time, and the read after it waits until a majority
    // has reached that time.
    await read({ readConcern: { level: "local" } });
    return await read({});
  }
}

/**
 * Checks the format in `head`, and remembers the result for this process. A
 * store with no head passes.
 */
export function noteFormat(store: Store, head?: { format: unknown }): void {
  if (head) checkFormat(head.format);
  mongo(store).connection.storesOfKnownFormat.add(store.key);
}

/** Whether this process has already checked the store's format. */
export function isFormatKnown(store: Store): boolean {
  return mongo(store).connection.storesOfKnownFormat.has(store.key);
}

/**
 * Throws if the store has a newer format. For writes that do not read the head
 * anyway. Costs one request for each process.
 */
export async function ensureKnownFormat(store: Store): Promise<void> {
  if (isFormatKnown(store)) return;
  const head = await store.request(() =>
    mongo(store).heads.findOne({ _id: HEAD_ID }, { projection: { format: 1 } })
  );
  noteFormat(store, head ?? undefined);
}
