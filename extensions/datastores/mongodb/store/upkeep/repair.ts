/** Mends stored revisions in place. Only bytes with the right hash are written. */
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
import type { Upload } from "../committing/staging.ts";
import { mongo, type Store } from "../store.ts";
import { reparseChunks, sharesAttributes } from "../views/attributes.ts";

const IN_REQUEST = 1000;

/** Gives `content` to those of `revisions` that state its hash. */
export async function rewriteContent(
  store: Store,
  head: Head,
  revisions: readonly StoredRevision[],
  content: Upload,
): Promise<void> {
  const { epoch } = stored(head);
  const { hash, size, chunks } = content;
  if (size <= INLINE_BYTES) {
    const bytes = await content.readChunk(0);
    return await setContent(store, revisions, hash, { size, bytes });
  }
  // The collector removes chunks that no revision names, and perhaps none names these yet.
  await pinChunks(store, chunks, epoch);
  for (const [at, _id] of chunks.entries()) {
    const chunk = { path: "", hash: _id, size: chunkSize(size, at) };
    if (await isSound(store, chunk)) continue;
    const $set = encodeChunk(await content.readChunk(at));
    await store.request(() =>
      mongo(store).chunks.updateOne({ _id }, { $set, $max: { epoch } }, {
        upsert: true,
      })
    );
  }
  await setContent(store, revisions, hash, { size, chunks });
  // A chunk that was lost took the attributes with it.
  const hadAttributes = store.config.queryable &&
    revisions.some(({ path }) => sharesAttributes(path, size));
  if (!hadAttributes) return;
  const fields = attributeFields(await content.readChunk(0));
  await reparseChunks(store, [{ hash, fields }], epoch);
}

/** Content of one chunk has that chunk's hash, so its list can be made again. */
export async function relistChunk(
  store: Store,
  head: Head,
  revision: StoredRevision,
): Promise<void> {
  const { path, hash, size } = revision.content!;
  if (size <= INLINE_BYTES || size > CHUNK_BYTES) return;
  await pinChunks(store, [hash], stored(head).epoch);
  if (!await isSound(store, { path, hash, size })) return;
  await setContent(store, [revision], hash, { size, chunks: [hash] });
}

/** Stores the `until` that the next revision implies, where it is still open. */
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

async function isSound(store: Store, chunk: ChunkRef): Promise<boolean> {
  try {
    await fetchChunks(store, [chunk]);
    return true;
  } catch (error) {
    if (error instanceof DamagedContentError) return false;
    throw error;
  }
}

/** Matches on the hash, which a purge removes, so a repair cannot undo a purge. */
async function setContent(
  store: Store,
  revisions: readonly StoredRevision[],
  hash: string,
  $set: { size: number; bytes?: Uint8Array; chunks?: string[] },
): Promise<void> {
  for (const batch of batches(revisions, IN_REQUEST)) {
    await store.request(() =>
      mongo(store).revisions.updateMany({ _id: idsOf(batch), hash }, { $set })
    );
  }
}
