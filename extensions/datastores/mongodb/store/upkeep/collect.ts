/**
 * The collector: removes expired history, abandoned pushes and unused chunks.
 * It updates the head before each kind of removal, so that readers and pushes
 * notice. design/invariants.md explains why that is safe.
 */
import type { Document, Filter } from "npm:mongodb@7.10.1";
import { batches } from "../../base/pacing.ts";
import {
  below,
  chunksNamedBy,
  COMMIT_SPACE,
  HEAD_ID,
  OPEN,
  type RevisionDocument,
  ROOT_SPACE,
  STAGED,
  tipOf,
} from "../format.ts";
import {
  type Head,
  readHead,
  stored,
  type StoredHead,
  unpublishedCommits,
} from "../head.ts";
import { finishPublishing } from "../committing/publish.ts";
import { mongo, type Store } from "../store.ts";

const HOUR_MS = 3_600_000;
/**
 * The shortest length of an epoch. A push has at least this long to commit
 * before it must start over.
 */
const EPOCH_MS = HOUR_MS;
const COMMITS_BETWEEN_STEPS = 50;
/** How many documents of each kind one step removes at most. */
export const STEP = 2000;
/**
 * Forces the `_id` index. With another index the server may scan everything
 * that is still to be removed.
 */
const BY_ID = { hint: { _id: 1 } };

/**
 * Counts of removed documents. `revisions` includes commit records and
 * deletions.
 */
export interface Removed {
  revisions: number;
  chunks: number;
}

/** What one step removed. */
interface Collected extends Removed {
  /** Whether the step reached its limit, so that more may be left to remove. */
  more: boolean;
}

/**
 * Runs one step of collection if one is due, unless another machine claims it
 * first.
 */
export async function collectIfDue(store: Store, head: Head): Promise<void> {
  const seen = stored(head);
  const due = +seen.now - +seen.collectedAt >= HOUR_MS ||
    seen.commit - seen.collectedCommit >= COMMITS_BETWEEN_STEPS;
  if (!due) return;
  const { modifiedCount } = await store.request(() =>
    mongo(store).heads.updateOne({
      _id: HEAD_ID,
      collectedAt: seen.collectedAt,
    }, [
      { $set: { collectedAt: "$$NOW", collectedCommit: "$commit" } },
    ])
  );
  if (!modifiedCount) return;
  if (+seen.now - +seen.epochAt >= EPOCH_MS) {
    await startEpoch(store, seen, seen.epoch);
  }
  if ((await collectStep(store)).more) {
    await updateHead(store, seen, { $set: { collectedAt: new Date(0) } });
  }
}

/** Opens the next epoch, and closes all before `oldestEpoch`. */
export function startEpoch(
  store: Store,
  seen: Head,
  oldestEpoch: number,
): Promise<void> {
  return updateHead(store, seen, {
    $max: { epoch: stored(seen).epoch + 1, oldestEpoch },
    $currentDate: { epochAt: true },
  });
}

async function updateHead(
  store: Store,
  seen: Head,
  update: Document,
): Promise<void> {
  await store.request(() =>
    mongo(store).heads.updateOne({ _id: HEAD_ID, store: seen.store }, update)
  );
}

/** One bounded step of each kind of removal. */
export async function collectStep(
  store: Store,
  keepChunks = false,
): Promise<Collected> {
  const head = await readHead(store);
  if (!head) return { revisions: 0, chunks: 0, more: false };
  // Publish first. Any document of a closed epoch that is still staged after
  // this can never be committed.
  await finishPublishing(store, head);
  // An abandoned push keeps a minimal record for ever, so that its sender can
  // learn that it was not committed.
  await store.request(() =>
    mongo(store).revisions.updateMany(
      { space: COMMIT_SPACE, from: STAGED, epoch: { $lt: head.oldestEpoch } },
      { $unset: { epoch: "", by: "", files: "", note: "" } },
    )
  );
  const abandoned = await removeRevisions(
    store,
    head,
    abandonedBefore(head.oldestEpoch, head),
  );
  const horizon = await advanceHorizon(store, head);
  const expired = await removeRevisions(
    store,
    head,
    expiredBy({ ...head, horizon }),
  );
  await noteSwept(store, head, horizon);
  const { removed, used, examined } = await removeChunks(
    store,
    head,
    keepChunks,
  );
  if (examined) {
    await store.request(() =>
      mongo(store).chunks.updateMany(
        { _id: { $in: used }, epoch: { $lt: head.oldestEpoch } },
        { $unset: { epoch: "" } },
        BY_ID,
      )
    );
  }
  await store.request(() =>
    mongo(store).locks.deleteMany({ holder: null, waiters: [], unfenced: null })
  );
  return {
    revisions: abandoned + expired,
    chunks: removed,
    more: Math.max(abandoned, expired, examined) >= STEP,
  };
}

/**
 * A step for a full store, which accepts only deletes. It removes only what the
 * head's horizon and epoch already allow. Deletions are kept, because removing
 * them requires an update of `forgotten`.
 */
export async function collectWithoutUpdates(
  store: Store,
  keepChunks: boolean,
): Promise<Collected> {
  const head = await readHead(store);
  if (!head) return { revisions: 0, chunks: 0, more: false };
  const filter = {
    $or: [
      abandonedBefore(head.oldestEpoch, head),
      { ...expiredBy(head), deleted: { $exists: false } },
    ],
  };
  const documents = await nextRevisions(store, filter);
  await deleteRevisions(store, documents, filter);
  const { removed } = await removeChunks(store, head, keepChunks);
  const revisions = documents.length;
  return { revisions, chunks: removed, more: revisions + removed > 0 };
}

/**
 * Matches the revisions that were staged before `epoch`, and that `head` does
 * not show as committed.
 */
export function abandonedBefore(
  epoch: number,
  head: Head,
): Filter<RevisionDocument> {
  const decided = unpublishedCommits(head)
    .map(({ push }) => ({ _id: below(push) }));
  return {
    space: { $gt: COMMIT_SPACE },
    from: STAGED,
    epoch: { $lt: epoch },
    ...decided.length && { $nor: decided },
  };
}

/**
 * Matches the history that no read as of `horizon` or later needs. Spares
 * complete commit records up to `swept`: those can only come from a backup
 * restored over the store, and `check` needs them to report that.
 */
export function expiredBy(
  { horizon, swept }: Pick<StoredHead, "horizon" | "swept">,
): Filter<RevisionDocument> {
  return {
    until: { $lte: Math.min(horizon, OPEN - 1) },
    ...swept &&
      {
        $nor: [{
          space: COMMIT_SPACE,
          from: { $lte: swept },
          files: { $exists: true },
        }],
      },
  };
}

/**
 * Raises `swept` to the horizon once no commit record up to there remains. If
 * such a record appears later, a backup was restored over the store.
 */
async function noteSwept(
  store: Store,
  head: Head,
  horizon: number,
): Promise<void> {
  const { swept = 0 } = stored(head);
  if (!(horizon > swept)) return;
  const left = await store.request(() =>
    mongo(store).revisions.findOne(
      { space: COMMIT_SPACE, from: { $gt: swept, $lte: horizon } },
      { projection: { _id: 1 } },
    )
  );
  if (left) return;
  await store.request(() =>
    mongo(store).heads.updateOne(
      { _id: HEAD_ID, store: head.store, horizon: { $gte: horizon } },
      { $max: { swept: horizon } },
    )
  );
}

/**
 * The newest commit that is older than the history window, among the next
 * `STEP` commits after the horizon.
 */
export async function nextHorizon(
  store: Store,
  head: StoredHead,
): Promise<{ horizon: number; horizonAt: Date }> {
  const [newest] = await store.request(() =>
    mongo(store).revisions.aggregate([
      {
        $match: {
          space: COMMIT_SPACE,
          from: { $gt: head.horizon, $lte: head.commit },
        },
      },
      { $sort: { from: 1 } },
      { $limit: STEP },
      { $match: { at: { $lte: new Date(+head.now - head.historyMs) } } },
      { $group: { _id: 0, from: { $max: "$from" }, at: { $max: "$at" } } },
    ]).toArray()
  );
  return Number.isSafeInteger(newest?.from)
    ? { horizon: newest.from, horizonAt: newest.at }
    : { horizon: head.horizon, horizonAt: head.horizonAt };
}

async function advanceHorizon(store: Store, head: StoredHead): Promise<number> {
  const next = await nextHorizon(store, head);
  if (next.horizon === head.horizon) return head.horizon;
  // Do not advance if another client has lengthened the history window since
  // `head` was read.
  const { matchedCount } = await store.request(() =>
    mongo(store).heads.updateOne(
      { _id: HEAD_ID, store: head.store, historyMs: { $lte: head.historyMs } },
      { $max: next },
    )
  );
  return matchedCount ? next.horizon : head.horizon;
}

async function removeRevisions(
  store: Store,
  head: Head,
  filter: Filter<RevisionDocument>,
): Promise<number> {
  const documents = await nextRevisions(store, filter);
  if (documents.length === 0) return 0;

  const forgotten: Record<string, number> = {};
  for (const { space = ROOT_SPACE, from, deleted } of documents) {
    const isCommitted = Number.isSafeInteger(from) && from > STAGED;
    if (!deleted || !isCommitted || !tipOf(stored(head), space)) continue;
    const field = `spaces.${space}.forgotten`;
    forgotten[field] = Math.max(from, forgotten[field] ?? 0);
  }
  if (Object.keys(forgotten).length) {
    await updateHead(store, head, { $max: forgotten });
  }
  await suspectChunks(store, head, documents.flatMap(chunksNamedBy));
  await deleteRevisions(store, documents, filter);
  return documents.length;
}

function nextRevisions(
  store: Store,
  filter: Filter<RevisionDocument>,
): Promise<RevisionDocument[]> {
  return store.request(() =>
    mongo(store).revisions.find(filter, {
      projection: { space: 1, from: 1, deleted: 1, chunks: 1 },
      limit: STEP,
      batchSize: STEP,
    }).toArray()
  );
}

async function deleteRevisions(
  store: Store,
  documents: readonly RevisionDocument[],
  filter: Filter<RevisionDocument>,
): Promise<void> {
  const $in = documents.map(({ _id }) => _id);
  await store.request(() =>
    mongo(store).revisions.deleteMany({ _id: { $in }, ...filter }, BY_ID)
  );
}

/**
 * Marks the chunks, so that the collector checks whether they are in use once
 * the current epoch has closed.
 */
export async function suspectChunks(
  store: Store,
  head: Head,
  hashes: Iterable<string>,
): Promise<void> {
  const { epoch } = stored(head);
  for (const $in of batches(new Set(hashes), STEP)) {
    await store.request(() =>
      mongo(store).chunks.updateMany({ _id: { $in } }, { $max: { epoch } })
    );
  }
}

/**
 * The chunks among `hashes` that some revision uses. Revisions that match
 * `doomed` do not count.
 */
export async function chunksInUse(
  store: Store,
  hashes: readonly string[],
  doomed?: Document,
): Promise<Set<string>> {
  // Stop at the first revision that uses the chunk. Content that never changes
  // can have thousands.
  const first = [
    ...doomed ? [{ $match: { $nor: [doomed] } }] : [],
    { $limit: 1 },
    { $project: { _id: 1 } },
  ];
  const used = await store.request(() =>
    mongo(store).chunks.aggregate<{ _id: string }>([
      { $match: { _id: { $in: hashes } } },
      { $project: { _id: 1 } },
      {
        $lookup: {
          from: mongo(store).revisions.collectionName,
          localField: "_id",
          foreignField: "chunks",
          pipeline: first,
          as: "users",
        },
      },
      { $match: { users: { $ne: [] } } },
      { $project: { _id: 1 } },
    ], { batchSize: STEP }).map(({ _id }) => _id).toArray()
  );
  return new Set(used);
}

/**
 * Deletes the marked chunks that no revision uses. No other code deletes a
 * chunk.
 */
async function removeChunks(
  store: Store,
  head: StoredHead,
  keepChunks: boolean,
): Promise<{ examined: number; removed: number; used: string[] }> {
  // The delete checks this condition again, so it spares a chunk that a push
  // has pinned in the meantime.
  const epoch = { $lt: head.oldestEpoch };
  const suspects = keepChunks
    ? []
    : await store.request(() =>
      mongo(store).chunks.find({ epoch }, {
        projection: { _id: 1 },
        limit: STEP,
        batchSize: STEP,
      }).map(({ _id }) => _id).toArray()
    );
  if (suspects.length === 0) return { examined: 0, removed: 0, used: [] };

  const used = await chunksInUse(store, suspects);
  const unused = suspects.filter((hash) => !used.has(hash));
  const { deletedCount } = await store.request(() =>
    mongo(store).chunks.deleteMany({ _id: { $in: unused }, epoch }, BY_ID)
  );
  return { examined: suspects.length, removed: deletedCount, used: [...used] };
}
