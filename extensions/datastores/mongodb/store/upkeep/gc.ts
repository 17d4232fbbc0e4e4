/**
 * The `gc` operation: repeats the steps in collect.ts until nothing is left to
 * remove.
 */
import type { Document } from "npm:mongodb@7.10.1";
import { DatastoreError } from "../../base/errors.ts";
import { Progress } from "../../base/notices.ts";
import {
  abandonedBefore,
  chunksInUse,
  collectStep,
  collectWithoutUpdates,
  expiredBy,
  nextHorizon,
  type Removed,
  startEpoch,
  STEP,
} from "./collect.ts";
import {
  CHUNK_LIST_FIELDS,
  hasDamagedChunkList,
  HEAD_ID,
  INLINE_BYTES,
  STAGED,
} from "../format.ts";
import { type Head, readHead, stored } from "../head.ts";
import { pagesById, scanById } from "../reading/scan.ts";
import { setUp } from "../committing/setup.ts";
import { isStoreFull } from "../committing/staging.ts";
import { mongo, type Store } from "../store.ts";
import { VIEW_INDEXES } from "../views/definitions.ts";

/** What a collection removed, or would remove. */
interface CollectionResult extends Removed {
  /** The oldest commit that can be read afterwards. */
  horizon: number;
  /**
   * The path of a revision whose list of chunks is damaged. If set, no chunk is
   * removed, because that revision may need any of them.
   */
  keepsChunksFor?: string;
}

/** What `collectAll` would remove. Writes nothing. */
export async function previewCollection(
  store: Store,
  seen: Head,
  historyMs: number,
): Promise<CollectionResult> {
  const { horizon, doomed, keepsChunksFor } = await plan(
    store,
    seen,
    historyMs,
  );
  let [revisions, chunks] = [0, 0];
  for await (const page of scanById(store, { _id: 1 }, { match: doomed })) {
    revisions += page.length;
  }
  if (keepsChunksFor === undefined) {
    for await (const page of chunksUnusedWithout(store, doomed)) {
      chunks += page.length;
    }
  }
  return { revisions, chunks, horizon, keepsChunksFor };
}

/**
 * Sets the store's history window, and removes everything that is not needed
 * within it.
 */
export async function collectAll(
  store: Store,
  seen: Head,
  historyMs: number,
): Promise<CollectionResult> {
  const { keepsChunksFor } = await plan(store, seen, historyMs);
  const keepChunks = keepsChunksFor !== undefined;
  const removed = { revisions: 0, chunks: 0 };
  const collect = async (): Promise<void> => {
    if (historyMs !== seen.historyMs) {
      await store.request(() =>
        mongo(store).heads.updateOne({ _id: HEAD_ID, store: seen.store }, {
          $set: { historyMs },
        })
      );
    }
    await closeAndCollect(store, { keepChunks, removed });
    if (keepChunks) return;
    // Removing a revision only marks its chunks. A second round is needed to
    // delete them.
    await markEveryUnusedChunk(store);
    await closeAndCollect(store, { removed });
  };

  // A full store refuses the head updates that must precede a removal. These
  // two ways of freeing space need no update, so try them in turn.
  const makingRoom = [
    () => repeat(() => collectWithoutUpdates(store, keepChunks), removed),
    () => dropViewIndexes(store),
  ];
  let isDone = await unlessFull(collect());
  for (const makeRoom of makingRoom) {
    if (isDone) break;
    await makeRoom();
    isDone = await unlessFull(collect());
  }
  if (!isDone) throw stillFull(removed);
  if (await lacksViewIndexes(store, seen)) await unlessFull(setUp(store));
  const { horizon } = await readHead(store) ?? seen;
  return { ...removed, horizon, keepsChunksFor };
}

/** Closes every epoch, so that pushes under way start over, and collects. */
export async function closeAndCollect(
  store: Store,
  { keepChunks = false, removed = { revisions: 0, chunks: 0 } } = {},
): Promise<void> {
  await closeEpochs(store);
  await repeat(() => collectStep(store, keepChunks), removed);
}

/**
 * Closes every open epoch, so that no push that is already staged can commit.
 */
export async function closeEpochs(store: Store): Promise<void> {
  const head = await readHead(store);
  if (head) await startEpoch(store, head, head.epoch + 1);
}

/**
 * Marks every unused chunk for the next collection. Marks none, and returns
 * false, if some revision has a damaged list of chunks.
 */
export async function markUnusedChunks(store: Store): Promise<boolean> {
  if (await damagedChunkList(store) !== undefined) return false;
  await markEveryUnusedChunk(store);
  return true;
}

/** Awaits `work`. Returns false if it failed because the store is full. */
export async function unlessFull(work: Promise<unknown>): Promise<boolean> {
  try {
    await work;
    return true;
  } catch (error) {
    if (isStoreFull(error)) return false;
    throw error;
  }
}

async function plan(
  store: Store,
  seen: Head,
  historyMs: number,
): Promise<{ horizon: number; doomed: Document; keepsChunksFor?: string }> {
  let head = { ...stored(seen), historyMs };
  for (let before = -1; head.horizon > before;) {
    before = head.horizon;
    head = { ...head, ...await nextHorizon(store, head) };
  }
  const doomed = {
    $or: [expiredBy(head), abandonedBefore(head.epoch + 1, head)],
  };
  const keepsChunksFor = await damagedChunkList(store, doomed);
  return { horizon: head.horizon, doomed, keepsChunksFor };
}

async function repeat(
  step: () => Promise<Removed & { more: boolean }>,
  removed: Removed,
): Promise<void> {
  await new Progress("Collecting").during(async (progress) => {
    for (let more = true; more;) {
      const done = await step();
      removed.revisions += done.revisions;
      removed.chunks += done.chunks;
      progress.advance(done.revisions + done.chunks);
      more = done.more;
    }
  });
}

/** The path of a committed revision whose list of chunks fails its hash. */
async function damagedChunkList(
  store: Store,
  except?: Document,
): Promise<string | undefined> {
  const match = {
    from: { $ne: STAGED },
    $or: [{ size: { $gt: INLINE_BYTES } }, { chunks: { $exists: true } }, {
      hash: { $exists: true },
      bytes: { $not: { $type: "binData" } },
    }],
    ...except && { $nor: [except] },
  };
  const projection = { path: 1, ...CHUNK_LIST_FIELDS };
  for await (const page of scanById(store, projection, { match })) {
    const damaged = page.find(hasDamagedChunkList);
    if (damaged) return String(damaged.path).replace(/^\//, "");
  }
}

/**
 * The collector looks only at marked chunks, so an unused chunk that nobody
 * marked would otherwise stay for ever.
 */
async function markEveryUnusedChunk(store: Store): Promise<void> {
  const { epoch } = (await readHead(store))!;
  for await (const $in of unusedChunks(store)) {
    await store.request(() =>
      mongo(store).chunks.updateMany({
        _id: { $in },
        epoch: { $exists: false },
      }, {
        $set: { epoch },
      })
    );
  }
}

/** Yields, in batches, the hashes of the chunks that no revision uses. */
export function unusedChunks(store: Store): AsyncGenerator<string[]> {
  return chunksUnusedWithout(store);
}

/** Like `unusedChunks`, as if the revisions that `doomed` matches were already removed. */
async function* chunksUnusedWithout(
  store: Store,
  doomed?: Document,
): AsyncGenerator<string[]> {
  const pages = pagesById(store, mongo(store).chunks, { $gt: "" }, {
    projection: { _id: 1 },
    limit: STEP,
  });
  for await (const page of pages) {
    const hashes = page.map(({ _id }) => _id);
    const used = await chunksInUse(store, hashes, doomed);
    const unused = hashes.filter((hash) => !used.has(hash));
    if (unused.length) yield unused;
  }
}

/**
 * Frees space in a full store. The views work without their indexes, which can
 * be rebuilt later.
 */
async function dropViewIndexes(store: Store): Promise<void> {
  await store.request(async () => {
    for (const name of await viewIndexesOf(store)) {
      await mongo(store).revisions.dropIndex(name);
    }
  });
}

/**
 * Whether an index of the views is missing, as after a `gc` that dropped them
 * and had no space to rebuild them.
 */
async function lacksViewIndexes(store: Store, head: Head): Promise<boolean> {
  if (!head.views || !store.config.queryable) return false;
  const present = await store.request(() => viewIndexesOf(store));
  return present.length < VIEW_INDEXES.length;
}

async function viewIndexesOf(store: Store): Promise<string[]> {
  const present = await mongo(store).revisions.listIndexes().toArray();
  return VIEW_INDEXES.map(({ name }) => name!)
    .filter((name) => present.some((index) => index.name === name));
}

function stillFull({ revisions, chunks }: Removed): DatastoreError {
  return new DatastoreError(
    "store_full",
    `The database is still full after removing ${revisions} past file(s), ` +
      `${chunks} chunk(s) and the views' indexes, and more can only be removed ` +
      "once it takes a write. Dismiss kept conflicts, drop other data of the " +
      "cluster or raise its limit, then run `gc` again.",
  );
}
