/** How content is cut into chunks and hashed. */
import { createHash } from "node:crypto";
import { MIB } from "./limits.ts";

/**
 * Chunks have a fixed size, so appending to a file reuses all of its chunks but
 * the last.
 */
export const CHUNK_BYTES = MIB;

/** Identifies a file's bytes. */
export interface Content {
  hash: string;
  size: number;
}

/** Content together with the hashes of its chunks. */
export interface ChunkedContent extends Content {
  chunks: string[];
}

/** SHA-256, in hex. */
export function sha256(bytes: Uint8Array | string): string {
  return createHash("sha256").update(bytes).digest("hex");
}

/** Whether `value` has the form of a hash. */
export function isHash(value: unknown): value is string {
  return typeof value === "string" && /^[0-9a-f]{64}$/.test(value);
}

/**
 * A file's hash, from its chunks' hashes. A file of one chunk has that chunk's
 * hash. For a longer file the list is hashed, so no byte is hashed twice.
 */
export function hashOfChunks(chunks: readonly string[]): string {
  return chunks.length === 1 ? chunks[0] : sha256(chunks.join(""));
}

/** How many chunks a file has; an empty file has one. */
export function chunkCount(size: number): number {
  return Math.max(1, Math.ceil(size / CHUNK_BYTES));
}

/** The length of a file's chunk at `position`. */
export function chunkSize(fileSize: number, position: number): number {
  return Math.min(CHUNK_BYTES, fileSize - position * CHUNK_BYTES);
}

/** Hashes content, reading each of its chunks once. */
export async function describeContent(
  size: number,
  readChunk: (position: number) => Uint8Array | Promise<Uint8Array>,
): Promise<ChunkedContent> {
  const chunks: string[] = [];
  for (let position = 0; position < chunkCount(size); position++) {
    chunks.push(sha256(await readChunk(position)));
  }
  return { hash: hashOfChunks(chunks), size, chunks };
}

/**
 * Whether `a` and `b` are the same bytes. `null` means no file, and equals only
 * `null`.
 */
export function sameContent(a: Content | null, b: Content | null): boolean {
  return a?.hash === b?.hash && a?.size === b?.size;
}
