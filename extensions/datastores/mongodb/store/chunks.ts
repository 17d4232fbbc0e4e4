/** Writing and reading the chunks of large content. */
import { constants, zstdCompressSync, zstdDecompressSync } from "node:zlib";
import type { Document } from "npm:mongodb@7.10.1";
import { DamagedContentError } from "../base/errors.ts";
import { CHUNK_BYTES, sha256 } from "../base/hashing.ts";
import { MIB } from "../base/limits.ts";
import { batches, readAhead } from "../base/pacing.ts";
import { isDuplicate } from "./connection/failures.ts";
import { bytesOf, type ChunkDocument } from "./format.ts";
import { mayMissDocuments, mongo, type Store } from "./store.ts";

/**
 * The size of one batch of content. A transfer has two batches under way at a
 * time, which bounds its memory.
 */
export const TRANSFER_BYTES = 4 * MIB;
const SAMPLE_BYTES = 16 * 1024;
const FAST = { params: { [constants.ZSTD_c_compressionLevel]: 1 } };
/**
 * The projection for a chunk's content. It omits the parsed attributes, which
 * are several times as large.
 */
const CONTENT = { bytes: 1, codec: 1 };

/** A chunk of the file at `path`. */
export interface ChunkRef {
  path: string;
  hash: string;
  size: number;
}

/** A chunk to upload. `read` is called only if the store lacks the chunk. */
export interface OfferedChunk extends ChunkRef {
  read(): Uint8Array | Promise<Uint8Array>;
}

/**
 * Pins the chunks: the collector will not remove them while `epoch` is open.
 * Returns the hashes that were not pinned, because the chunk is missing or does
 * not match the filter `having`.
 */
export async function pinChunks(
  store: Store,
  hashes: Iterable<string>,
  epoch: number,
  having?: Document,
): Promise<Set<string>> {
  const missing = new Set<string>();
  for (const batch of batches(new Set(hashes), 2000)) {
    const wanted = { _id: { $in: batch }, ...having };
    const { matchedCount } = await store.request(() =>
      mongo(store).chunks.updateMany(wanted, { $max: { epoch } })
    );
    // On a sharded cluster the count is unreliable: a chunk that is moving can
    // be counted twice, or not at all.
    if (matchedCount === batch.length && !mayMissDocuments(store)) continue;
    for (const hash of batch) missing.add(hash);
    if (matchedCount === 0) continue;
    const pinned = await store.request(() =>
      mongo(store).chunks.distinct("_id", { ...wanted, epoch: { $gte: epoch } })
    );
    for (const hash of pinned) missing.delete(hash);
  }
  return missing;
}

/** Pins the chunks, and uploads those that the store lacks. */
export async function ensureChunks(
  store: Store,
  chunks: readonly OfferedChunk[],
  epoch: number,
  onProgress: (bytes: number) => void = () => {},
): Promise<void> {
  const missing = await pinChunks(store, chunks.map((c) => c.hash), epoch);
  const needed = chunks.filter(({ hash }) => missing.delete(hash));
  onProgress(totalSize(chunks) - totalSize(needed));

  const upload = async (batch: OfferedChunk[]): Promise<number> => {
    const documents: ChunkDocument[] = [];
    for (const { hash, read } of batch) {
      documents.push({ _id: hash, ...encodeChunk(await read()), epoch });
    }
    const inserted = await store.request(() =>
      mongo(store).chunks.insertMany(documents, { ordered: false })
        .then(() => true, (error) => {
          if (isDuplicate(error)) return false;
          throw error;
        })
    );
    // Another push inserted some of these chunks first, perhaps with an epoch
    // that is about to close. Pin them with ours.
    if (!inserted) await ensureChunks(store, batch, epoch);
    return totalSize(batch);
  };
  const transfers = batches(needed, 1000, TRANSFER_BYTES, (c) => c.size);
  for await (const bytes of readAhead(transfers, upload)) onProgress(bytes);
}

function totalSize(chunks: readonly ChunkRef[]): number {
  return chunks.reduce((sum, { size }) => sum + size, 0);
}

/** Compresses a chunk, unless a sample shows that it would not shrink. */
export function encodeChunk(
  bytes: Uint8Array,
): Pick<ChunkDocument, "bytes" | "codec"> {
  const shrinks = (input: Uint8Array, output: Uint8Array): boolean =>
    output.length < 0.9 * input.length;
  const sample = bytes.subarray(0, SAMPLE_BYTES);
  if (shrinks(sample, zstdCompressSync(sample, FAST))) {
    const packed = zstdCompressSync(bytes, FAST);
    if (shrinks(bytes, packed)) return { bytes: packed, codec: "zstd" };
  }
  return { bytes, codec: "none" };
}

/** Fetches the chunks, by hash. Throws if one is missing or fails its hash. */
export async function fetchChunks(
  store: Store,
  chunks: readonly ChunkRef[],
): Promise<Map<string, Uint8Array>> {
  const wanted = new Map(chunks.map((chunk) => [chunk.hash, chunk]));
  const found = new Map<string, Uint8Array>();
  if (wanted.size === 0) return found;
  await store.request(async () => {
    const cursor = mongo(store).chunks.find({
      _id: { $in: [...wanted.keys()] },
    }, {
      projection: CONTENT,
      batchSize: wanted.size + 1,
    });
    for await (const document of cursor) {
      found.set(document._id, decodeChunk(document, wanted.get(document._id)!));
    }
  });
  for (const { path, hash, size } of chunks) {
    if (found.get(hash)?.length !== size) {
      throw new DamagedContentError(path, "a chunk is missing");
    }
  }
  return found;
}

/**
 * Yields the content of chunks without checking their hashes. For chunks that
 * no revision uses, whose size is therefore unknown.
 */
export async function* looseContents(
  store: Store,
  hashes: readonly string[],
): AsyncGenerator<Uint8Array> {
  for (const $in of batches(hashes, TRANSFER_BYTES / CHUNK_BYTES)) {
    const documents = await store.request(() =>
      mongo(store).chunks.find({ _id: { $in } }, { projection: CONTENT })
        .toArray()
    );
    yield* documents.flatMap((it) => unpacked(it, CHUNK_BYTES) ?? []);
  }
}

/**
 * The chunk's decompressed bytes; `null` if they are corrupt or longer than
 * `maxOutputLength`.
 */
function unpacked(
  document: ChunkDocument,
  maxOutputLength: number,
): Uint8Array | undefined | null {
  const bytes = bytesOf(document.bytes);
  if (!bytes || document.codec !== "zstd") return bytes;
  try {
    return zstdDecompressSync(bytes, { maxOutputLength });
  } catch {
    return null;
  }
}

function decodeChunk(document: ChunkDocument, chunk: ChunkRef): Uint8Array {
  const bytes = unpacked(document, chunk.size);
  if (bytes === null) {
    throw new DamagedContentError(
      chunk.path,
      "a chunk does not unpack to its stated size",
    );
  }
  if (bytes?.length !== chunk.size || sha256(bytes) !== chunk.hash) {
    throw new DamagedContentError(chunk.path, "a chunk fails its hash");
  }
  return bytes;
}
