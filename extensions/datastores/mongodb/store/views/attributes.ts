/**
 * Stores a `raw` file's parsed attributes in its content's chunk, so that
 * identical versions share one copy. Any release that collects or purges the
 * chunk then removes the attributes too.
 */
import type { Document } from "npm:mongodb@7.10.1";
import { attributeFields } from "../../base/documents.ts";
import { CHUNK_BYTES } from "../../base/hashing.ts";
import { batches } from "../../base/pacing.ts";
import { versionDirectoryOf } from "../../swamp/layout.ts";
import { encodeChunk, type OfferedChunk, pinChunks } from "../chunks.ts";
import { mongo, type Store } from "../store.ts";

/**
 * Up to this size, attributes stay in the revision. Sharing them is not worth
 * an extra request.
 */
const MOST_UNSHARED_BYTES = 4096;

/** The hash of single-chunk content, and the view fields parsed from it. */
interface Parsed {
  hash: string;
  fields: Document;
}

/**
 * Whether the file's attributes are stored in its chunk. Content of several
 * chunks never qualifies: another file could share any of those chunks, and so
 * keep a purged secret alive in the attributes.
 */
export function sharesAttributes(path: string, size: number): boolean {
  return size > MOST_UNSHARED_BYTES && size <= CHUNK_BYTES &&
    path.endsWith("/raw") && versionDirectoryOf(path) !== undefined;
}

/** The fields that a revision gets when its attributes are in its chunk. */
export function sharedFields(hash: string): Document {
  return {
    chunks: [hash],
    // Users see this only in an earlier release's view, or if the chunk has
    // lost its attributes.
    attributesError: "the attributes were not found: update, then run reindex",
  };
}

/**
 * Pins the chunks. Parses and uploads those that the store lacks, or has
 * without attributes.
 */
export async function ensureParsedChunks(
  store: Store,
  chunks: readonly OfferedChunk[],
  epoch: number,
  onProgress: (bytes: number) => void,
): Promise<void> {
  const missing = await pinChunks(store, chunks.map((c) => c.hash), epoch, {
    parsed: { $exists: true },
  });
  for (const batch of batches(chunks, 1000, CHUNK_BYTES, (c) => c.size)) {
    const needed = [];
    for (const { hash, read } of batch) {
      if (!missing.delete(hash)) continue;
      const bytes = await read();
      needed.push({ hash, bytes, fields: attributeFields(bytes) });
    }
    await putParsedChunks(store, needed, epoch);
    for (const { size } of batch) onProgress(size);
  }
}

/** Writes and pins the chunks in one request, whether or not the store has them. */
export async function putParsedChunks(
  store: Store,
  chunks: readonly (Parsed & { bytes: Uint8Array })[],
  epoch: number,
): Promise<void> {
  const distinct = new Map(chunks.map((chunk) => [chunk.hash, chunk]));
  const updates = Array.from(distinct.values(), ({ hash, bytes, fields }) => {
    const $set = {
      ...encodeChunk(bytes),
      parsed: { $literal: fields },
      epoch: { $max: ["$epoch", epoch] },
    };
    return {
      updateOne: { filter: { _id: hash }, update: [{ $set }], upsert: true },
    };
  });
  if (updates.length === 0) return;
  await store.request(() => mongo(store).chunks.bulkWrite(updates));
}

/**
 * Pins the chunks that exist, and replaces their parsed fields. Never creates a
 * chunk, so it cannot bring purged content back.
 */
export async function reparseChunks(
  store: Store,
  contents: readonly Parsed[],
  epoch: number,
): Promise<{ missing: Set<string>; updated: number }> {
  const fieldsOf = new Map(contents.map(({ hash, fields }) => [hash, fields]));
  const missing = await pinChunks(store, fieldsOf.keys(), epoch);
  const updates = [...fieldsOf].filter(([hash]) => !missing.has(hash))
    .map(([_id, $literal]) => ({
      updateOne: {
        filter: { _id },
        update: [{ $set: { parsed: { $literal } } }],
      },
    }));
  if (updates.length === 0) return { missing, updated: 0 };
  const written = await store.request(() =>
    mongo(store).chunks.bulkWrite(updates)
  );
  return { missing, updated: written.modifiedCount };
}
