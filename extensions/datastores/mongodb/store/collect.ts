/**
 * Removes what the history window no longer needs. Each kind of removal is
 * announced in the head first; design/invariants.md shows why that is enough.
 */
import type { Document, Filter } from "npm:mongodb@7.10.1";
import { batches } from "../pacing.ts";
import {
  COMMIT_SPACE,
  HEAD_ID,
  OPEN,
  type RevisionDocument,
  ROOT_SPACE,
  STAGED,
  tipOf,
} from "./format.ts";
import { type Head, readHead } from "./head.ts";
import { finishPublishing } from "./publish.ts";
import type { Store } from "./store.ts";

const HOUR_MS = 3_600_000;
/** A push has at least this long before it has to start over. */
const EPOCH_MS = HOUR_MS;
const COMMITS_BETWEEN_STEPS = 50;
/** How many documents of each kind one step removes at most. */
const STEP = 2000;

/** What was removed. */
export interface Collected {
  revisions: number;
  chunks: number;
  /** Whether the step stopped at its bound. */
  more: boolean;
}

/** Runs a step if one is due and no other machine claims it first. */
export async function collectIfDue(store: Store, seen: Head): Promise<void> {
  const due = +seen.now - +seen.collectedAt >= HOUR_MS ||
    seen.commit - seen.collectedCommit >= COMMITS_BETWEEN_STEPS;
  if (!due) return;
  const { modifiedCount } = await store.request(() =>
    store.heads.updateOne({ _id: HEAD_ID, collectedAt: seen.collectedAt }, [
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
    $max: { epoch: seen.epoch + 1, oldestEpoch },
    $currentDate: { epochAt: true },
  });
}

async function updateHead(
  store: Store,
  seen: Head,
  update: Document,
): Promise<void> {
  await store.request(() =>
    store.heads.updateOne({ _id: HEAD_ID, store: seen.store }, update)
  );
}

/** One bounded step of each kind of removal. */
export async function collectStep(store: Store): Promise<Collected> {
  const head = await readHead(store);
  if (!head) return { revisions: 0, chunks: 0, more: false };
  // Afterwards, whatever a closed epoch left staged can never be committed.
  await finishPublishing(store, head);
  // Its record stays, so that its sender can always learn what became of it.
  await store.request(() =>
    store.revisions.updateMany(
      { space: COMMIT_SPACE, from: STAGED, epoch: { $lt: head.oldestEpoch } },
      { $unset: { epoch: "", by: "", files: "", note: "" } },
    )
  );
  const abandoned = await removeRevisions(store, head, {
    space: { $gt: COMMIT_SPACE },
    from: STAGED,
    epoch: { $lt: head.oldestEpoch },
  });
  const horizon = await advanceHorizon(store, head);
  const expired = await removeRevisions(store, head, expiredBy(horizon));
  const { examined, removed } = await removeChunks(store, head);
  await store.request(() =>
    store.locks.deleteMany({ holder: null, waiters: [], unfenced: null })
  );
  return {
    revisions: abandoned + expired,
    chunks: removed,
    more: Math.max(abandoned, expired, examined) >= STEP,
  };
}

/** Matches the history that no reading as of `horizon` or later needs. */
export function expiredBy(horizon: number): Filter<RevisionDocument> {
  return { until: { $lte: Math.min(horizon, OPEN - 1) } };
}

/** The newest commit that is older than the window, among the next `most`. */
export async function nextHorizon(
  store: Store,
  head: Head,
  most: number,
): Promise<{ horizon: number; horizonAt: Date }> {
  const [newest] = await store.request(() =>
    store.revisions.aggregate([
      {
        $match: {
          space: COMMIT_SPACE,
          from: { $gt: head.horizon, $lte: head.commit },
        },
      },
      { $sort: { from: 1 } },
      { $limit: most },
      { $match: { at: { $lte: new Date(+head.now - head.historyMs) } } },
      { $group: { _id: 0, from: { $max: "$from" }, at: { $max: "$at" } } },
    ]).toArray()
  );
  return newest
    ? { horizon: newest.from, horizonAt: newest.at }
    : { horizon: head.horizon, horizonAt: head.horizonAt };
}

async function advanceHorizon(store: Store, head: Head): Promise<number> {
  const next = await nextHorizon(store, head, STEP);
  if (next.horizon === head.horizon) return head.horizon;
  // A teammate may have asked for a longer window since `head` was read.
  const { matchedCount } = await store.request(() =>
    store.heads.updateOne(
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
  const documents = await store.request(() =>
    store.revisions.find(filter, {
      projection: { space: 1, from: 1, deleted: 1, chunks: 1 },
      limit: STEP,
      batchSize: STEP,
    }).toArray()
  );
  if (documents.length === 0) return 0;

  const forgotten: Record<string, number> = {};
  for (const { space = ROOT_SPACE, from, deleted } of documents) {
    if (!deleted || from === STAGED || !tipOf(head, space)) continue;
    const field = `spaces.${space}.forgotten`;
    forgotten[field] = Math.max(from, forgotten[field] ?? 0);
  }
  if (Object.keys(forgotten).length) {
    await updateHead(store, head, { $max: forgotten });
  }
  await suspectChunks(store, head, documents);
  const $in = documents.map(({ _id }) => _id);
  await store.request(() =>
    store.revisions.deleteMany({ _id: { $in }, ...filter })
  );
  return documents.length;
}

/** Has the chunks of `revisions` looked at once the present epoch is closed. */
export async function suspectChunks(
  store: Store,
  { epoch }: Head,
  revisions: readonly Pick<RevisionDocument, "chunks">[],
): Promise<void> {
  const hashes = new Set(revisions.flatMap(({ chunks }) => chunks ?? []));
  for (const $in of batches(hashes, STEP)) {
    await store.request(() =>
      store.chunks.updateMany({ _id: { $in } }, { $max: { epoch } })
    );
  }
}

async function removeChunks(
  store: Store,
  head: Head,
): Promise<{ examined: number; removed: number }> {
  // Repeated in the writes: a push that pins a chunk meanwhile raises it.
  const epoch = { $lt: head.oldestEpoch };
  const suspects = await store.request(() =>
    store.chunks.find({ epoch }, {
      projection: { _id: 1 },
      limit: STEP,
      batchSize: STEP,
    }).map(({ _id }) => _id).toArray()
  );
  if (suspects.length === 0) return { examined: 0, removed: 0 };

  const used = await store.request(() =>
    store.revisions.aggregate<{ _id: string }>([
      { $match: { chunks: { $in: suspects } } },
      { $project: { chunks: { $setIntersection: ["$chunks", suspects] } } },
      { $unwind: "$chunks" },
      { $group: { _id: "$chunks" } },
    ], { batchSize: STEP }).map(({ _id }) => _id).toArray()
  );
  const unused = [...new Set(suspects).difference(new Set(used))];
  const { deletedCount } = await store.request(() =>
    store.chunks.deleteMany({ _id: { $in: unused }, epoch })
  );
  await store.request(() =>
    store.chunks.updateMany({ _id: { $in: used }, epoch }, {
      $unset: { epoch: "" },
    })
  );
  return { examined: suspects.length, removed: deletedCount };
}
