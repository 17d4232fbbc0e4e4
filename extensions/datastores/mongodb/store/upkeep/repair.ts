/**
 * Repairs stored revisions in place. Writes only bytes that match the
 * revision's hash.
 */
import type { Document } from "npm:mongodb@7.10.1";
import { attributeFields } from "../../base/documents.ts";
import { DamagedContentError } from "../../base/errors.ts";
import { CHUNK_BYTES, chunkSize } from "../../base/hashing.ts";
import { batches } from "../../base/pacing.ts";
import {
  type ChunkRef,
  encodeChunk,
  fetchChunks,
  pinChunks,
} from "../chunks.ts";
import { INLINE_BYTES, OPEN } from "../format.ts";
import { type Head, stored } from "../head.ts";
import { documentOf, idsOf, type StoredRevision } from "../reading/snapshot.ts";
import { fetchEachBody } from "../reading/content.ts";
import { type Upload, uploadOf } from "../committing/staging.ts";
import { mongo, type Store } from "../store.ts";
import { reparseChunks, sharesAttributes } from "../views/attributes.ts";

const IN_REQUEST = 1000;

/** Stores `content` again for those of `revisions` that have its hash. */
export async function rewriteContent(
  store: Store,
  head: Head,
  revisions: readonly StoredRevision[],
  content: Upload,
): Promise<void> {
  const { epoch } = stored(head);
  const { hash, size, chunks } = content;
  const hasAttributesInChunk = store.config.queryable &&
    revisions.some(({ path }) => sharesAttributes(path, size));
  if (size <= INLINE_BYTES) {
    const bytes = await content.readChunk(0);
    // Beside the bytes a list of chunks is optional, so drop a damaged one.
    const list = { $cond: [{ $eq: ["$chunks", chunks] }, chunks, "$$REMOVE"] };
    await setContent(store, revisions, hash, { size, bytes, chunks: list });
    if (!hasAttributesInChunk) return;
  }
  // Pin first. A damaged revision may not list these chunks, so the collector
  // could remove them during the repair.
  await pinChunks(store, chunks, epoch);
  for (const [at, _id] of chunks.entries()) {
    const chunk = { path: "", hash: _id, size: chunkSize(size, at) };
    if (await soundChunk(store, chunk)) continue;
    const $set = encodeChunk(await content.readChunk(at));
    await store.request(() =>
      mongo(store).chunks.updateOne({ _id }, { $set, $max: { epoch } }, {
        upsert: true,
      })
    );
  }
  await setContent(store, revisions, hash, { size, chunks });
  if (!hasAttributesInChunk) return;
  const fields = attributeFields(await content.readChunk(0));
  await reparseChunks(store, [{ hash, fields }], epoch);
}

/**
 * Rewrites a revision of at most one chunk from what the store still has: the
 * revision's own bytes, or the chunk that has the content's hash.
 */
export async function rewriteFromStore(
  store: Store,
  head: Head,
  revision: StoredRevision,
): Promise<void> {
  const { path, hash, size } = revision.content!;
  if (size > CHUNK_BYTES) return;
  await pinChunks(store, [hash], stored(head).epoch);
  const [body] = await fetchEachBody(store, [revision.content!]);
  const bytes = body instanceof Uint8Array
    ? body
    : await soundChunk(store, { path, hash, size });
  if (!bytes) return;
  await rewriteContent(store, head, [revision], await uploadOf(path, bytes));
}

/**
 * Writes the missing `until` of revisions that were replaced but are still
 * stored as live.
 */
export async function endRevisions(
  store: Store,
  replaced: readonly StoredRevision[],
): Promise<void> {
  const updates = replaced.filter((it) => documentOf(it).until === OPEN)
    .map((it) => ({
      updateOne: {
        filter: { _id: documentOf(it)._id, until: OPEN },
        update: { $set: { until: it.until } },
      },
    }));
  for (const batch of batches(updates, IN_REQUEST)) {
    await store.request(() => mongo(store).revisions.bulkWrite(batch));
  }
}

/** The chunk's bytes; `undefined` if the chunk is missing or damaged. */
async function soundChunk(
  store: Store,
  chunk: ChunkRef,
): Promise<Uint8Array | undefined> {
  try {
    return (await fetchChunks(store, [chunk])).get(chunk.hash);
  } catch (error) {
    if (!(error instanceof DamagedContentError)) throw error;
  }
}

/**
 * Updates only revisions that still have `hash`. A purge removes the hash, so a
 * repair cannot undo a purge.
 */
async function setContent(
  store: Store,
  revisions: readonly StoredRevision[],
  hash: string,
  $set: { size: number; bytes?: Uint8Array; chunks: string[] | Document },
): Promise<void> {
  for (const batch of batches(revisions, IN_REQUEST)) {
    await store.request(() =>
      mongo(store).revisions.updateMany({ _id: idsOf(batch), hash }, [{ $set }])
    );
  }
}
