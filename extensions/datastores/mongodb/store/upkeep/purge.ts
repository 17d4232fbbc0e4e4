/**
 * Removes content at once, without waiting for it to leave the history window.
 */
import { sha256 } from "../../base/hashing.ts";
import { batches } from "../../base/pacing.ts";
import { isLatestFile, locate } from "../../swamp/layout.ts";
import { suspectChunks } from "./collect.ts";
import {
  CHUNK_LIST_FIELDS,
  chunksNamedBy,
  hasDamagedChunkList,
  OPEN,
  type RevisionDocument,
} from "../format.ts";
import { closeAndCollect, markUnusedChunks, unlessFull } from "./gc.ts";
import type { Head } from "../head.ts";
import { finishPublishing } from "../committing/publish.ts";
import { endRevisions } from "./repair.ts";
import { idsOf, type StoredRevision } from "../reading/snapshot.ts";
import { mongo, type Store, updateRevisions } from "../store.ts";

const IN_REQUEST = 2000;
/**
 * The fields that a purged revision keeps. They show only that the path
 * changed, and when.
 */
const KEPT = { space: 1, path: 1, from: 1, until: 1, epoch: 1 };

/**
 * Strips the content from `replaced`, deletes `conflicts`, and collects their
 * chunks. Returns false if chunks may remain: this happens when a purged
 * revision and some other revision both have a damaged list of chunks.
 */
export async function purgeRevisions(
  store: Store,
  head: Head,
  replaced: readonly StoredRevision[],
  conflicts: readonly StoredRevision[],
): Promise<boolean> {
  await finishPublishing(store, head);
  await notePurged(store, [...replaced, ...conflicts].map(({ path }) => path));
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
  // Mark the chunks again. A concurrent collector may have found them still in
  // use and cleared the first mark.
  await suspectChunks(store, head, chunks);
  const isComplete = !hasUnlistedChunks || await markUnusedChunks(store);
  await closeAndCollect(store);
  return isComplete;
}

/**
 * The id of the permanent record that `path` was purged. The purged revision
 * cannot serve as that record, since it expires. The id omits the namespace, so
 * that it survives a migration.
 */
function purgeRecordOf(path: string): string {
  return `!purged/${sha256(locate(path).rest)}`;
}

async function notePurged(store: Store, paths: string[]): Promise<void> {
  const ids = paths.filter((path) => !isLatestFile(path)).map(purgeRecordOf);
  const update = { $setOnInsert: { bytes: new Uint8Array() } };
  for (const batch of batches(new Set(ids), IN_REQUEST)) {
    const updates = batch.map((_id) => ({
      updateOne: { filter: { _id }, update, upsert: true },
    }));
    await store.request(() => mongo(store).control.bulkWrite(updates));
  }
}

/** Those of `paths` at which content was ever purged, in any namespace. */
export async function purgedAmong(
  store: Store,
  paths: readonly string[],
): Promise<Set<string>> {
  const purged = new Set<string>();
  for (const batch of batches(paths, IN_REQUEST)) {
    const _id = { $in: batch.map(purgeRecordOf) };
    // Earlier releases wrote no purge record. So also look for the purged
    // revision itself, at this path and at its path in the root.
    const places = new Set(batch.flatMap((it) => [it, locate(it).rest]));
    const filter = {
      path: { $in: [...places] },
      until: { $lt: OPEN },
      purged: true as const,
    };
    const found = new Set([
      ...await store.request(() =>
        mongo(store).control.distinct("_id", { _id })
      ),
      ...(await store.request(() =>
        mongo(store).revisions.distinct("path", filter)
      ))
        .map((path) => purgeRecordOf(path!)),
    ]);
    for (const path of batch) {
      if (!isLatestFile(path) && found.has(purgeRecordOf(path))) {
        purged.add(path);
      }
    }
  }
  return purged;
}

/**
 * Deletes kept conflicts. A later collection removes their chunks, unless a
 * revision uses them.
 */
export async function removeConflicts(
  store: Store,
  head: Head,
  conflicts: readonly StoredRevision[],
): Promise<void> {
  await finishPublishing(store, head);
  for (const batch of batches(conflicts, IN_REQUEST)) {
    const chunks = (await chunkListsOf(store, batch)).flatMap(chunksNamedBy);
    // A full store may refuse to mark the chunks. That is fine, because `gc`
    // also finds unmarked ones.
    await unlessFull(suspectChunks(store, head, chunks));
    await store.request(() =>
      mongo(store).revisions.deleteMany({ _id: idsOf(batch) })
    );
  }
}

function chunkListsOf(
  store: Store,
  revisions: readonly StoredRevision[],
): Promise<RevisionDocument[]> {
  return store.request(() =>
    mongo(store).revisions.find({ _id: idsOf(revisions) }, {
      projection: CHUNK_LIST_FIELDS,
      batchSize: IN_REQUEST,
    }).toArray()
  );
}
