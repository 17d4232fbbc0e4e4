/** Reads revisions' bytes, and checks all of them against their hashes. */
import { Buffer } from "node:buffer";
import { DamagedContentError } from "../../base/errors.ts";
import {
  CHUNK_BYTES,
  chunkCount,
  chunkSize,
  hashOfChunks,
  isHash,
  sha256,
} from "../../base/hashing.ts";
import { batches, readAhead } from "../../base/pacing.ts";
import { type ChunkRef, fetchChunks, TRANSFER_BYTES } from "../chunks.ts";
import { bytesOf, INLINE_BYTES, type Revision } from "../format.ts";
import { mongo, type Store } from "../store.ts";

/** A file's bytes: in memory if the file is small, otherwise a stream. */
export type Body = Uint8Array | AsyncIterable<Uint8Array>;

/**
 * A revision's inline bytes, the list of its chunks, or the reason why neither
 * can be used.
 */
type Located = Uint8Array | ChunkRef[] | DamagedContentError;

/**
 * Fetches the revisions' bodies. Files of up to one chunk are all held in
 * memory, so split a long list with `transferBatches`.
 */
export async function fetchBodies(
  store: Store,
  revisions: readonly Revision[],
): Promise<Body[]> {
  return (await fetchEachBody(store, revisions)).map((body) => {
    if (body instanceof DamagedContentError) throw body;
    return body;
  });
}

/**
 * Like `fetchBodies`, but returns a damaged revision's error in place of its
 * body. A streamed body still throws when it reaches the damage.
 */
export async function fetchEachBody(
  store: Store,
  revisions: readonly Revision[],
): Promise<(Body | DamagedContentError)[]> {
  const stored = await locateContent(store, revisions);
  const isWhole = (content: Located): content is [ChunkRef] =>
    Array.isArray(content) && content.length === 1;
  // Fetch all single-chunk files together. If one is damaged, stream each
  // separately, so that only the damaged one fails.
  const whole = await fetchChunks(store, stored.filter(isWhole).flat())
    .catch((error) => {
      if (!(error instanceof DamagedContentError)) throw error;
    });
  return stored.map((content) =>
    !Array.isArray(content)
      ? content
      : whole && isWhole(content)
      ? whole.get(content[0].hash)!
      : streamChunks(store, content)
  );
}

/** Splits items into batches that `fetchBodies` can hold in memory. */
export function transferBatches<T>(
  items: Iterable<T>,
  sizeOf: (item: T) => number,
): Iterable<T[]> {
  return batches(
    items,
    1000,
    TRANSFER_BYTES,
    (item) => Math.min(sizeOf(item), CHUNK_BYTES),
  );
}

/** A body as an iterable of pieces, whichever form it has. */
export function piecesOf(
  body: Body,
): Iterable<Uint8Array> | AsyncIterable<Uint8Array> {
  return body instanceof Uint8Array ? [body] : body;
}

/** A whole body in memory. */
export async function bytesOfBody(body: Body): Promise<Uint8Array> {
  return new Uint8Array(Buffer.concat(await Array.fromAsync(piecesOf(body))));
}

async function* streamChunks(
  store: Store,
  chunks: ChunkRef[],
): AsyncGenerator<Uint8Array> {
  const load = async (batch: ChunkRef[]): Promise<Uint8Array[]> => {
    const found = await fetchChunks(store, batch);
    return batch.map(({ hash }) => found.get(hash)!);
  };
  const transfers = batches(chunks, TRANSFER_BYTES / CHUNK_BYTES);
  for await (const pieces of readAhead(transfers, load)) yield* pieces;
}

async function locateContent(
  store: Store,
  revisions: readonly Revision[],
): Promise<Located[]> {
  const located = new Map<string, Located>();
  const wanted = new Map<string, Revision>();
  for (const revision of revisions) {
    const { id, path, damage, bytes } = revision;
    if (damage) located.set(id, new DamagedContentError(path, damage));
    else if (bytes) located.set(id, checkedInline(revision, bytes));
    else wanted.set(id, revision);
  }
  if (wanted.size) {
    await store.request(async () => {
      const cursor = mongo(store).revisions.find(
        { _id: { $in: [...wanted.keys()] } },
        { projection: { bytes: 1, chunks: 1 }, batchSize: wanted.size + 1 },
      );
      for await (const { _id, bytes, chunks } of cursor) {
        const revision = wanted.get(_id)!;
        located.set(
          _id,
          revision.size <= INLINE_BYTES && (bytes || !chunks)
            ? checkedInline(revision, bytesOf(bytes))
            : checkedChunkList(revision, chunks),
        );
      }
    });
  }
  return revisions.map(({ id, path }) =>
    located.get(id) ?? new DamagedContentError(path, "its revision is missing")
  );
}

function checkedInline(revision: Revision, bytes?: Uint8Array): Located {
  if (bytes?.length === revision.size && sha256(bytes) === revision.hash) {
    return bytes;
  }
  return new DamagedContentError(revision.path, "its content fails its hash");
}

function checkedChunkList(revision: Revision, hashes: unknown): Located {
  const { path, size } = revision;
  if (
    !Array.isArray(hashes) || hashes.length !== chunkCount(size) ||
    !hashes.every(isHash) || hashOfChunks(hashes) !== revision.hash
  ) return new DamagedContentError(path, "its list of chunks fails its hash");
  return hashes.map((hash, at) => ({ path, hash, size: chunkSize(size, at) }));
}
