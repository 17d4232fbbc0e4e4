/** From a stored document, which may be anything, to a revision. */
import type { Document } from "npm:mongodb@7.10.1";
import { hashOfChunks, isHash } from "../hashing.ts";
import { MAX_FILE_BYTES } from "../limits.ts";
import { bytesOf, INLINE_BYTES, type Revision } from "./format.ts";

/** The projection that `toRevision` needs. */
export const REVISION_FIELDS = {
  path: 1,
  from: 1,
  hash: 1,
  size: 1,
  version: 1,
  deleted: 1,
  purged: 1,
};

/**
 * Checks a stored document's types; `null` if it records no content. One bad
 * document must not stop a listing, so a malformed one comes back with `damage`.
 */
export function toRevision(
  document: Document,
  commit: number = document.from,
): Revision | null {
  if (document.deleted === true || document.purged === true) return null;
  const { _id: id, path, hash, size, version } = document;
  const wellFormed = typeof id === "string" && id.length < 64 && isHash(hash) &&
    Number.isSafeInteger(size) && size >= 0 && size <= MAX_FILE_BYTES &&
    Number.isSafeInteger(commit);
  if (!wellFormed) {
    return {
      id: String(id).slice(0, 63),
      path,
      commit: Number.isSafeInteger(commit) ? commit : 0,
      hash: "",
      size: 0,
      damage: "its revision is malformed",
    };
  }
  const bytes = bytesOf(document.bytes);
  return {
    id,
    path,
    commit,
    hash,
    size,
    version: Number.isSafeInteger(version) ? version : undefined,
    bytes: bytes && bytes.length <= INLINE_BYTES ? bytes : undefined,
  };
}

/** The hashes in a stored list of chunks, which may be malformed. */
export function chunksNamedBy({ chunks }: { chunks?: unknown }): string[] {
  return [chunks].flat().filter(isHash);
}

/** Whether a document's content is in chunks, and its list of them is not its own. */
export function hasDamagedChunkList(document: Document): boolean {
  const { hash, size, chunks } = document;
  if (chunks === undefined && !(size > INLINE_BYTES)) return false;
  return !Array.isArray(chunks) || !chunks.every(isHash) ||
    hashOfChunks(chunks) !== hash;
}
