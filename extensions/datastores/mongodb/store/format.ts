/**
 * The shapes of the stored documents, and checks on them. design/format.md
 * explains each field.
 */
import type { Binary, Document } from "npm:mongodb@7.10.1";
import { DatastoreError } from "../base/errors.ts";
import { type Content, hashOfChunks, isHash } from "../base/hashing.ts";
import { MAX_FILE_BYTES } from "../base/limits.ts";
import { firstNameOf, rangeBelow } from "../base/paths.ts";
import { isNamespaceName, SWAMP_DIRECTORIES } from "../swamp/layout.ts";

/** The format of a new store. A store of an earlier format is read and written as it is. */
export const FORMAT_VERSION = 2;
export const HEAD_ID = "head";

/** Only content up to this size can be stored in its revision. */
export const INLINE_BYTES = 32 * 1024;

/** The `from` of a document that is not stamped with a commit's number yet. */
export const STAGED = 0;
/** The `until` of a revision that no commit has replaced. */
export const OPEN = Number.MAX_SAFE_INTEGER;

export const ROOT_SPACE = "_root";
// The `space` of commit records and of kept conflicts. Both sort before every
// space of files, and no path maps to either.
export const COMMIT_SPACE = "!commits";
export const CONFLICT_SPACE = "!conflicts";

/** Matches the revisions that the newest published commit shows. */
export const LIVE = { from: { $gt: STAGED }, until: OPEN };
/** Matches every space that holds files. */
export const FILE_SPACES = { $gte: "0" };

/** The last commit in one space. */
export interface SpaceTip {
  commit: number;
  push: string;
  at: Date;
  /**
   * The newest commit in this space whose deletions the collector has begun to
   * remove. A reader with an older cursor must list every file instead.
   */
  forgotten?: number;
}

/** The store's single head document. A commit happens by updating it. */
export interface HeadDocument {
  _id: string;
  format: number;
  store: string;
  commit: number;
  at: Date;
  spaces: Record<string, SpaceTip>;
  fence: string;
  epoch: number;
  epochAt: Date;
  oldestEpoch: number;
  historyMs: number;
  horizon: number;
  horizonAt: Date;
  /**
   * The collector has confirmed that no commit record up to this number
   * remains.
   */
  swept?: number;
  collectedAt: Date;
  collectedCommit: number;
  views: boolean;
  viewsVersion?: number;
}

/**
 * A document in `revisions`: a file's revision, a deletion, a kept conflict or
 * a commit's record.
 */
export interface RevisionDocument {
  _id: string;
  space: string;
  from: number;
  until: number;
  epoch: number;
  path?: string;
  deleted?: true;
  purged?: true;
  hash?: string;
  size?: number;
  bytes?: Binary | Uint8Array;
  chunks?: string[];
  version?: number;
  /** The fields of a commit's record, and the fields that the views show. */
  [field: string]: unknown;
}

/** A piece of large content. */
export interface ChunkDocument {
  _id: string;
  bytes: Binary | Uint8Array;
  codec: "none" | "zstd";
  /**
   * The parsed attributes of a `raw` file whose whole content is this chunk.
   */
  parsed?: Document;
  /**
   * The collector checks whether the chunk is in use once this epoch has
   * closed. Absent after the check has found the chunk in use.
   */
  epoch?: number;
}

/** A holder of a lock, or a waiter for it. */
export interface ClaimDocument {
  nonce: string;
  holder: string;
  hostname: string;
  pid: number;
  ttlMs: number;
  since: Date;
  renewedAt: Date;
}

export interface LockDocument {
  _id: string;
  holder: ClaimDocument | null;
  waiters: ClaimDocument[];
  /** The nonce of a former holder that may still be able to commit. */
  unfenced: string | null;
}

/**
 * One of swamp's control records, or a chunk that swamp stored through its
 * storage API.
 */
export interface RecordDocument {
  _id: string;
  bytes: Binary | Uint8Array;
  creator?: string;
  lastModified?: Date;
}

/** A registered namespace. */
export interface NamespaceDocument {
  _id: string;
  repoId: string;
}

/**
 * One committed state of a file. Unlike the stored shapes above, code outside
 * store/ uses this type.
 */
export interface Revision extends Content {
  id: string;
  path: string;
  commit: number;
  /** For a `latest` file, the version that it names. */
  version?: number;
  /**
   * A small file's content, if the listing included it. Not yet checked against
   * the hash.
   */
  bytes?: Uint8Array;
  /**
   * Set if the stored revision is malformed. `hash` is then "", and `size` 0.
   */
  damage?: string;
}

/**
 * The space that `path` belongs to: its namespace, or `ROOT_SPACE` if it has
 * none.
 */
export function spaceOf(path: string): string {
  const first = firstNameOf(path);
  return isNamespaceName(first) && !SWAMP_DIRECTORIES.has(first)
    ? first
    : ROOT_SPACE;
}

/**
 * The last commit in `space`. Checks for an own property, because a namespace
 * may be called "constructor".
 */
export function tipOf(
  head: Pick<HeadDocument, "spaces">,
  space: string,
): SpaceTip | undefined {
  return Object.hasOwn(head.spaces, space) ? head.spaces[space] : undefined;
}

/**
 * The stored `path` of a kept conflict. The leading slash keeps it apart from
 * every file's path.
 */
export function conflictPath(path: string): string {
  return `/${path}`;
}

/**
 * The id of the revision at `position` in a push. Ids sort by position, which
 * is written as four base-36 digits. A position above "zzzz" is written as
 * "zzzz" and four more digits for the excess.
 */
export function revisionId(push: string, position: number): string {
  const digits = (n: number): string => n.toString(36).padStart(4, "0");
  const last = 36 ** 4 - 1;
  const beyond = position > last ? digits(position - last) : "";
  return `${push}/${digits(Math.min(position, last))}${beyond}`;
}

/** The id of the push that wrote a revision. */
export function pushOf(id: string): string {
  return firstNameOf(id);
}

/** Matches the strings that start with `directory` and a slash. */
export function below(directory: string): { $gte: string; $lt: string } {
  const [$gte, $lt] = rangeBelow(directory);
  return { $gte, $lt };
}

/** The bytes of a stored binary value; `undefined` for any other type. */
export function bytesOf(value: unknown): Uint8Array | undefined {
  if (value instanceof Uint8Array) return value;
  const binary = value as Binary | null | undefined;
  if (binary?._bsontype === "Binary" && binary.buffer instanceof Uint8Array) {
    return binary.buffer;
  }
}

/** Throws unless the store has a format that this release reads. */
export function checkFormat(format: unknown): void {
  if (format === 1 || format === FORMAT_VERSION) return;
  if (typeof format !== "number" || format < FORMAT_VERSION) {
    throw damagedStore("its head has no valid format version");
  }
  throw new DatastoreError(
    "newer_format",
    `The store has the newer format ${format}, and this release reads ` +
      `formats up to ${FORMAT_VERSION}. Nothing was written. Update the extension ` +
      "with `swamp extension update`.",
  );
}

/**
 * The error for a store whose own structure is broken, as opposed to one file's
 * content.
 */
export function damagedStore(problem: string): DatastoreError {
  return new DatastoreError(
    "damaged_store",
    `The store is damaged: ${problem}. Restore the database from a backup, ` +
      "or set a new prefix and push a complete cache into it.",
  );
}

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
 * Converts a stored document; `null` for a deletion or a purged revision. A
 * malformed document gives a revision with `damage`, so that one bad document
 * does not stop a listing.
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

/** The valid hashes in a document's `chunks` field, which may be malformed. */
export function chunksNamedBy({ chunks }: { chunks?: unknown }): string[] {
  return [chunks].flat().filter(isHash);
}

/** The projection that `hasDamagedChunkList` needs. It fetches no content. */
export const CHUNK_LIST_FIELDS = {
  hash: 1,
  size: 1,
  chunks: 1,
  hasBytes: { $eq: [{ $type: "$bytes" }, "binData"] },
};

/**
 * Whether a committed document needs or has a list of chunks, and that list is
 * missing or does not match the content's hash. Content of any size needs a list
 * unless the document has the bytes.
 */
export function hasDamagedChunkList(document: Document): boolean {
  const { hash, size, chunks, hasBytes } = document;
  const needsList = size > INLINE_BYTES || (hash !== undefined && !hasBytes);
  if (chunks === undefined && !needsList) return false;
  return !Array.isArray(chunks) || !chunks.every(isHash) ||
    hashOfChunks(chunks) !== hash;
}
