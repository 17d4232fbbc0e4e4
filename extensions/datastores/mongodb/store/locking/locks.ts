/**
 * The requests of the lock protocol. Each changes a lock atomically, and uses
 * the server's clock.
 */
import type { Document } from "npm:mongodb@7.10.1";
import { DatastoreError, quote } from "../../base/errors.ts";
import { isDuplicate, noneIfMissing } from "../connection/failures.ts";
import {
  type ClaimDocument,
  HEAD_ID,
  type HeadDocument,
  type LockDocument,
  ROOT_SPACE,
  spaceOf,
} from "../format.ts";
import {
  checkedHead,
  type HeadReading,
  headStages,
  isFormatKnown,
  moveFence,
  noteFormat,
} from "../head.ts";
import { union } from "../reading/listing.ts";
import { mongo, type Store } from "../store.ts";

/** A waiter that does not ask again within this time loses its place. */
export const WAITER_TTL_MS = 3000;

/** A process that asks for a lock. */
export interface Claimant {
  /** A random id for this one acquisition. */
  nonce: string;
  /** `user@host`. */
  holder: string;
  hostname: string;
  pid: number;
  /** How long a hold lasts without a heartbeat. */
  ttlMs: number;
}

/** A lock's holder, or a waiter for it. The server's clock measures both ages. */
export interface Claim extends Claimant {
  /** For a holder, the time since the lock was granted. */
  ageMs: number;
  /** The time since the claim was last renewed. */
  idleMs: number;
}

/** A lock at the moment when it was read. */
export interface LockState {
  key: string;
  /** The holder, even if its hold has expired. */
  holder: Claim | null;
  /** In order of arrival. */
  waiters: Claim[];
  /** The nonce of a former holder that can still commit until `fenceOut` is called. */
  unfenced: string | null;
}

/** A lock's document, and the server's clock when it was read. */
interface TimedLockDocument extends LockDocument {
  now: Date;
}

const STATE = { holder: 1, waiters: 1, unfenced: 1, now: "$$NOW" };

/** Takes the locks that nobody holds or waits for, and returns the other keys. */
export function takeIdleLocks(
  store: Store,
  keys: readonly string[],
  claimant: Claimant,
): Promise<string[]> {
  const takings = keys.map((_id) => ({
    updateOne: {
      filter: { _id, holder: null, waiters: [], unfenced: null },
      update: [{ $set: { holder: claimOf(claimant) } }],
      upsert: true,
    },
  }));
  return store.request(() =>
    mongo(store).locks.bulkWrite(takings, { ordered: false }).then(
      () => [],
      (error) => {
        if (!isDuplicate(error)) throw error;
        return [error.writeErrors].flat().map(({ index }) => keys[index]);
      },
    )
  );
}

function claimOf(claimant: Claimant): Document {
  const now = { since: "$$NOW", renewedAt: "$$NOW" };
  return { $mergeObjects: [{ $literal: claimant }, now] };
}

/**
 * In one update: joins the queue or renews the place in it, drops expired
 * claims and those whose nonce is in `dead`, and takes the lock if it is free
 * and nobody is ahead.
 */
export async function claimLock(
  store: Store,
  key: string,
  claimant: Claimant,
  dead: readonly string[],
): Promise<LockState> {
  const isMine = (claim: string): Document => ({
    $eq: [`${claim}.nonce`, claimant.nonce],
  });
  const stands = (claim: string, ttlMs: string | number): Document => ({
    $or: [isMine(claim), {
      $and: [
        { $gt: [{ $add: [`${claim}.renewedAt`, ttlMs] }, "$$NOW"] },
        { $not: { $in: [`${claim}.nonce`, { $literal: dead }] } },
      ],
    }],
  });
  const holderStands = stands("$holder", "$holder.ttlMs");
  const pipeline = [
    {
      $set: {
        me: claimOf(claimant),
        free: { $not: holderStands },
        waiters: {
          $filter: {
            input: { $ifNull: ["$waiters", []] },
            cond: stands("$$this", WAITER_TTL_MS),
          },
        },
      },
    },
    {
      $set: {
        holder: { $cond: ["$free", null, "$holder"] },
        unfenced: {
          $ifNull: [
            { $cond: ["$free", "$holder.nonce", null] },
            "$unfenced",
            null,
          ],
        },
        waiters: {
          $cond: [
            { $in: [claimant.nonce, "$waiters.nonce"] },
            {
              $map: {
                input: "$waiters",
                in: { $cond: [isMine("$$this"), "$me", "$$this"] },
              },
            },
            { $concatArrays: ["$waiters", ["$me"]] },
          ],
        },
      },
    },
    {
      $set: {
        granted: {
          $or: [isMine("$holder"), {
            $and: ["$free", {
              $eq: [{ $first: "$waiters.nonce" }, claimant.nonce],
            }],
          }],
        },
      },
    },
    {
      $project: {
        unfenced: 1,
        holder: { $cond: ["$granted", "$me", "$holder"] },
        waiters: { $cond: ["$granted", without(claimant.nonce), "$waiters"] },
      },
    },
  ];
  const state = await store.request(() =>
    mongo(store).locks.findOneAndUpdate({ _id: key }, pipeline, {
      upsert: true,
      returnDocument: "after",
      projection: STATE,
    })
  );
  return toLockState(state as TimedLockDocument);
}

function without(nonce: string): Document {
  const cond = { $ne: ["$$this.nonce", nonce] };
  return { $filter: { input: "$waiters", cond } };
}

/**
 * The lock's state; `null` if it has no document, which means that it is free.
 */
export function readLock(store: Store, key: string): Promise<LockState | null> {
  return store.request(() =>
    mongo(store).locks.findOne<TimedLockDocument>({ _id: key }, {
      projection: STATE,
    })
  ).then((state) => state && toLockState(state));
}

/**
 * The state of each of these locks that has a document. The others are free.
 */
export function readLocks(store: Store, keys: string[]): Promise<LockState[]> {
  const options = { projection: STATE, batchSize: keys.length + 1 };
  return store.request(() =>
    mongo(store).locks.find<TimedLockDocument>({ _id: { $in: keys } }, options)
      .toArray()
  ).then((states) => states.map(toLockState));
}

/** Like `readLock`, and checks the store's format in the same request. */
export async function readLockAndFormat(
  store: Store,
  key: string,
): Promise<LockState | null> {
  if (isFormatKnown(store)) return await readLock(store, key);
  const format = [{ $match: { _id: HEAD_ID } }, { $project: { format: 1 } }];
  const { state, head } = await readLockWith(store, key, format);
  noteFormat(store, head);
  return state;
}

/**
 * Like `readLock`, and reads the head for the lock's namespace in the same
 * request.
 */
export async function readLockAndHead(
  store: Store,
  key: string,
): Promise<{ state: LockState | null; reading?: HeadReading }> {
  const space = spaceOf(key);
  const spaces = space === ROOT_SPACE ? undefined : [space];
  const stages = headStages(store, { spaces, lockKeys: [key] });
  const { state, head } = await readLockWith(store, key, stages);
  return { state, reading: head && { head: checkedHead(head), spaces } };
}

async function readLockWith(
  store: Store,
  key: string,
  ofHead: Document[],
): Promise<{ state: LockState | null; head?: HeadDocument }> {
  const documents = await store.request<Document[]>(() =>
    mongo(store).locks.aggregate([
      { $match: { _id: key } },
      { $project: STATE },
      union(mongo(store).heads.collectionName, ofHead),
    ]).toArray().catch(noneIfMissing)
  );
  const head = documents.find((it) => "format" in it);
  const state = documents.find((it) => it !== head && "now" in it);
  return {
    state: state ? toLockState(state as TimedLockDocument) : null,
    head: head as HeadDocument | undefined,
  };
}

/** Throws if the document is malformed. */
function toLockState(document: TimedLockDocument): LockState {
  const { _id, holder, waiters, unfenced, now } = document;
  const toClaim = (
    { since, renewedAt, ...claimant }: ClaimDocument,
  ): Claim => ({
    ...claimant,
    ageMs: +now - +since,
    idleMs: +now - +renewedAt,
  });
  const isWaiter = (claim?: ClaimDocument): boolean =>
    typeof claim?.nonce === "string" && claim.renewedAt instanceof Date;
  const isHolder = (claim: ClaimDocument): boolean =>
    isWaiter(claim) && claim.since instanceof Date &&
    Number.isFinite(claim.ttlMs);
  if (
    (!holder || isHolder(holder)) && Array.isArray(waiters) &&
    waiters.every(isWaiter)
  ) {
    return {
      key: _id,
      holder: holder ? toClaim(holder) : null,
      waiters: waiters.map(toClaim),
      unfenced,
    };
  }
  throw new DatastoreError(
    "damaged_store",
    `The lock ${quote(_id)} is malformed. Delete its document from the ` +
      "store's collection of locks.",
  );
}

/** Renews a hold. Returns false if `nonce` no longer holds the lock. */
export async function renewLock(
  store: Store,
  key: string,
  nonce: string,
): Promise<boolean> {
  // Renew by the clock that judges expiry, which is `$$NOW`. On a sharded
  // cluster that is the router's clock, and `$currentDate` is the shard's.
  const renewal = mongo(store).connection.client.kind === "sharded cluster"
    ? [{ $set: { "holder.renewedAt": "$$NOW" } }]
    : { $currentDate: { "holder.renewedAt": true as const } };
  const { matchedCount } = await store.request(() =>
    mongo(store).locks.updateOne({ _id: key, "holder.nonce": nonce }, renewal)
  );
  return matchedCount === 1;
}

/** Releases the lock, if `nonce` still holds it. */
export async function releaseLock(
  store: Store,
  key: string,
  nonce: string,
): Promise<void> {
  await store.request(() =>
    mongo(store).locks.updateOne({ _id: key, "holder.nonce": nonce }, {
      $set: { holder: null },
    })
  );
}

/** Removes `nonce` from each lock, whether it is the holder or a waiter. */
export async function leaveLocks(
  store: Store,
  keys: readonly string[],
  nonce: string,
): Promise<void> {
  const holder = {
    $cond: [{ $eq: ["$holder.nonce", nonce] }, null, "$holder"],
  };
  const update = [{ $set: { holder, waiters: without(nonce) } }];
  const leavings = keys.map((_id) => ({
    updateOne: { filter: { _id }, update },
  }));
  await store.request(() =>
    mongo(store).locks.bulkWrite(leavings, { ordered: false })
  );
}

/**
 * Takes the lock from the holder `nonce`, and stops any commit that the holder
 * has under way. Returns false if `nonce` did not hold the lock.
 */
export async function revokeLock(
  store: Store,
  key: string,
  nonce: string,
): Promise<boolean> {
  let repeated = false;
  const { matchedCount } = await store.request(() => {
    // An earlier attempt may have succeeded and lost its reply. It then left
    // the nonce in `unfenced`, so a retry accepts that too.
    const filter = repeated
      ? { _id: key, $or: [{ "holder.nonce": nonce }, { unfenced: nonce }] }
      : { _id: key, "holder.nonce": nonce };
    repeated = true;
    const revoked = { $literal: nonce };
    const holder = {
      $cond: [{ $eq: ["$holder.nonce", revoked] }, null, "$holder"],
    };
    return mongo(store).locks.updateOne(filter, [
      { $set: { holder, unfenced: revoked } },
    ]);
  });
  if (matchedCount) await fenceOut(store, key, nonce);
  return matchedCount === 1;
}

/**
 * Moves the fence so that the former holder `nonce` cannot commit, and then
 * clears the lock's `unfenced`.
 */
export async function fenceOut(
  store: Store,
  key: string,
  nonce: string,
): Promise<void> {
  await moveFence(store);
  await store.request(() =>
    mongo(store).locks.updateOne({ _id: key, unfenced: { $eq: nonce } }, {
      $set: { unfenced: null },
    })
  );
}

/** A lock's holder or waiter, as shown to the user. */
export interface LockUse {
  key: string;
  state: "held" | "expired" | "waiting";
  by: string;
  pid: number;
  since: string;
}

/**
 * Lists each lock's holder and then its unexpired waiters, sorted by the lock's
 * key.
 */
export async function locksInUse(store: Store): Promise<LockUse[]> {
  const locks = await store.request(() =>
    mongo(store).locks.find<TimedLockDocument>({}, {
      projection: { holder: 1, waiters: 1, now: "$$NOW" },
      sort: { _id: 1 },
    }).toArray()
  );
  return locks.flatMap(({ _id: key, holder, waiters, now }) => {
    const stands = (claim: ClaimDocument, ttlMs: number): boolean =>
      +claim?.renewedAt + ttlMs > +now;
    const use = (claim: ClaimDocument, state: LockUse["state"]): LockUse => ({
      key,
      state,
      by: claim.holder,
      pid: claim.pid,
      since: claim.since instanceof Date ? claim.since.toISOString() : "",
    });
    const waiting = [waiters].flat().filter((it) => stands(it, WAITER_TTL_MS))
      .map((it) => use(it, "waiting"));
    if (!holder) return waiting;
    const state = stands(holder, holder.ttlMs) ? "held" : "expired";
    return [use(holder, state), ...waiting];
  });
}
