/** The requests of the lock protocol. Each is atomic and uses server time. */
import type { Document } from "npm:mongodb@7.10.1";
import { DatastoreError, quote } from "../../base/errors.ts";
import { isDuplicate, noneIfMissing } from "../connection/failures.ts";
import {
  type Claim,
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
import type { Store } from "../store.ts";

/** A waiter that does not ask again within this time loses its place. */
export const WAITER_TTL_MS = 3000;

/** A lock, and the server's clock when it was read. */
export interface LockState extends LockDocument {
  now: Date;
}

/** Who asks for a lock. */
export type Claimant = Omit<Claim, "since" | "renewedAt">;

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
    store.locks.bulkWrite(takings, { ordered: false }).then(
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
 * Joins the queue or keeps a place in it, drops expired claims and those in
 * `dead`, and takes the lock if it is free and nobody is ahead.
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
    store.locks.findOneAndUpdate({ _id: key }, pipeline, {
      upsert: true,
      returnDocument: "after",
      projection: STATE,
    })
  );
  return checked(state as LockState);
}

function without(nonce: string): Document {
  const cond = { $ne: ["$$this.nonce", nonce] };
  return { $filter: { input: "$waiters", cond } };
}

/** The lock as it is, or `null` if it was never asked for. */
export function readLock(store: Store, key: string): Promise<LockState | null> {
  return store.request(() =>
    store.locks.findOne<LockState>({ _id: key }, { projection: STATE })
  ).then((state) => state && checked(state));
}

/** Those of the locks that were ever asked for. */
export function readLocks(store: Store, keys: string[]): Promise<LockState[]> {
  const options = { projection: STATE, batchSize: keys.length + 1 };
  return store.request(() =>
    store.locks.find<LockState>({ _id: { $in: keys } }, options).toArray()
  ).then((states) => states.map(checked));
}

/** `readLock`, which learns the store's format in the same request. */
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

/** `readLock`, which reads the head of the lock's namespace in the same request. */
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
    store.locks.aggregate([
      { $match: { _id: key } },
      { $project: STATE },
      union(store.heads.collectionName, ofHead),
    ]).toArray().catch(noneIfMissing)
  );
  const head = documents.find((it) => "format" in it);
  const state = documents.find((it) => it !== head && "now" in it);
  return {
    state: state ? checked(state as LockState) : null,
    head: head as HeadDocument | undefined,
  };
}

function checked(state: LockState): LockState {
  const { _id, holder, waiters } = state;
  const isWaiter = (claim?: Claim): boolean =>
    typeof claim?.nonce === "string" && claim.renewedAt instanceof Date;
  const isHolder = (claim: Claim): boolean =>
    isWaiter(claim) && claim.since instanceof Date &&
    Number.isFinite(claim.ttlMs);
  if (
    (!holder || isHolder(holder)) && Array.isArray(waiters) &&
    waiters.every(isWaiter)
  ) {
    return state;
  }
  throw new DatastoreError(
    "damaged_store",
    `The lock ${quote(_id)} is malformed. Delete its document from the ` +
      "store's collection of locks.",
  );
}

/** Extends a hold; false if the lock has passed on. */
export async function renewLock(
  store: Store,
  key: string,
  nonce: string,
): Promise<boolean> {
  // Expiry is judged by `$$NOW`, which on a cluster is the router's clock,
  // while `$currentDate` is the shard's.
  const renewal = store.connection.client.kind === "sharded cluster"
    ? [{ $set: { "holder.renewedAt": "$$NOW" } }]
    : { $currentDate: { "holder.renewedAt": true as const } };
  const { matchedCount } = await store.request(() =>
    store.locks.updateOne({ _id: key, "holder.nonce": nonce }, renewal)
  );
  return matchedCount === 1;
}

/** Gives up a hold, unless the lock has passed on. */
export async function releaseLock(
  store: Store,
  key: string,
  nonce: string,
): Promise<void> {
  await store.request(() =>
    store.locks.updateOne({ _id: key, "holder.nonce": nonce }, {
      $set: { holder: null },
    })
  );
}

/** Gives up each lock's hold, or the place in its queue. */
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
    store.locks.bulkWrite(leavings, { ordered: false })
  );
}

/** Takes the lock from a holder that may still try to commit. */
export async function revokeLock(
  store: Store,
  key: string,
  nonce: string,
): Promise<boolean> {
  let repeated = false;
  const { matchedCount } = await store.request(() => {
    // After a lost reply, the note of the first attempt counts as success.
    const filter = repeated
      ? { _id: key, $or: [{ "holder.nonce": nonce }, { unfenced: nonce }] }
      : { _id: key, "holder.nonce": nonce };
    repeated = true;
    const revoked = { $literal: nonce };
    const holder = {
      $cond: [{ $eq: ["$holder.nonce", revoked] }, null, "$holder"],
    };
    return store.locks.updateOne(filter, [
      { $set: { holder, unfenced: revoked } },
    ]);
  });
  if (matchedCount) await fenceOut(store, key, nonce);
  return matchedCount === 1;
}

/** Stops a former holder's commit, then notes that this is done. */
export async function fenceOut(
  store: Store,
  key: string,
  nonce: string,
): Promise<void> {
  await moveFence(store);
  await store.request(() =>
    store.locks.updateOne({ _id: key, unfenced: { $eq: nonce } }, {
      $set: { unfenced: null },
    })
  );
}
