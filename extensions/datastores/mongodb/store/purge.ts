/** Removes content that the history window would still keep. */
import { batches } from "../base/pacing.ts";
import { suspectChunks } from "./collect.ts";
import {
  chunksNamedBy,
  hasDamagedChunkList,
  OPEN,
  type RevisionDocument,
} from "./format.ts";
import { closeAndCollect, markUnusedChunks, unlessFull } from "./gc.ts";
import type { Head } from "./head.ts";
import { updateRevisions } from "./multi_update.ts";
import { finishPublishing } from "./publish.ts";
import { endRevisions } from "./repair.ts";
import { idsOf, type StoredRevision } from "./snapshot.ts";
import type { Store } from "./store.ts";

const IN_REQUEST = 2000;
/** All that a purged revision keeps: that the path changed, and when. */
const KEPT = { space: 1, path: 1, from: 1, until: 1, epoch: 1 };

/**
 * Strips replaced revisions, removes conflicts, and collects their chunks. False
 * if some of those chunks cannot be told from another damaged revision's.
 */
export async function purgeRevisions(
  store: Store,
  head: Head,
  replaced: readonly StoredRevision[],
  conflicts: readonly StoredRevision[],
): Promise<boolean> {
  await finishPublishing(store, head);
  await endRevisions(store, replaced);
  const chunks = new Set<string>();
  let hasUnlistedChunks = false;
  for (const batch of batches([...replaced, ...conflicts], IN_REQUEST)) {
    for (const document of await chunkListsOf(store, batch)) {
      for (const hash of chunksNamedBy(document)) chunks.add(hash);
      hasUnlistedChunks ||= hasDamagedChunkList(document);
    }
  }

  await suspectChunks(store, head, chunks);
  for (const batch of batches(replaced, IN_REQUEST)) {
    const filter = {
      _id: idsOf(batch),
      until: { $ne: OPEN },
      purged: { $ne: true },
    };
    const update = [{ $project: KEPT }, { $set: { purged: true } }];
    await updateRevisions(store, [{ updateMany: { filter, update } }]);
  }
  await removeConflicts(store, head, conflicts);
  // Again: a collector may have found them in use a moment ago.
  await suspectChunks(store, head, chunks);
  const isComplete = !hasUnlistedChunks || await markUnusedChunks(store);
  await closeAndCollect(store);
  return isComplete;
}

/** Their chunks go with a later collection, unless a revision uses them. */
export async function removeConflicts(
  store: Store,
  head: Head,
  conflicts: readonly StoredRevision[],
): Promise<void> {
  await finishPublishing(store, head);
  for (const batch of batches(conflicts, IN_REQUEST)) {
    const chunks = (await chunkListsOf(store, batch)).flatMap(chunksNamedBy);
    // `gc` also finds chunks that nobody has marked.
    await unlessFull(suspectChunks(store, head, chunks));
    await store.request(() =>
      store.revisions.deleteMany({ _id: idsOf(batch) })
    );
  }
}

function chunkListsOf(
  store: Store,
  revisions: readonly StoredRevision[],
): Promise<RevisionDocument[]> {
  return store.request(() =>
    store.revisions.find({ _id: idsOf(revisions) }, {
      projection: { hash: 1, size: 1, chunks: 1 },
      batchSize: IN_REQUEST,
    }).toArray()
  );
}
