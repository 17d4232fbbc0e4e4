/**
 * The first half of a commit: uploading its chunks and revisions, which readers
 * ignore until the swap.
 */
import type { Document } from "npm:mongodb@7.10.1";
import { MAX_PARSED_BYTES } from "../../base/documents.ts";
import { DatastoreError, quote } from "../../base/errors.ts";
import {
  CHUNK_BYTES,
  type ChunkedContent,
  chunkSize,
  describeContent,
  isHash,
} from "../../base/hashing.ts";
import { enforceLimit, MAX_FILES_IN_PUSH } from "../../base/limits.ts";
import { Progress } from "../../base/notices.ts";
import { batches, breathe, mapped, type Sequence } from "../../base/pacing.ts";
import { userAtHost } from "../../base/process.ts";
import { namedVersion } from "../../swamp/layout.ts";
import {
  ensureChunks,
  type OfferedChunk,
  pinChunks,
  TRANSFER_BYTES,
} from "../chunks.ts";
import { isDuplicate } from "../connection/failures.ts";
import {
  below,
  chunksNamedBy,
  COMMIT_SPACE,
  CONFLICT_SPACE,
  conflictPath,
  INLINE_BYTES,
  OPEN,
  type Revision,
  type RevisionDocument,
  revisionId,
  spaceOf,
  STAGED,
} from "../format.ts";
import { newId } from "../head.ts";
import { stagedAsLatest } from "./publish.ts";
import { mongo, type Store } from "../store.ts";
import {
  ensureParsedChunks,
  putParsedChunks,
  sharedFields,
  sharesAttributes,
} from "../views/attributes.ts";
import { contentFields, needsContent, placeFields } from "../views/fields.ts";

/**
 * These limits keep a request that gives the server much work well inside the
 * reply time-out.
 */
const DOCUMENTS_IN_REQUEST = 1000;
const COPIED_BYTES_IN_REQUEST = 16 * TRANSFER_BYTES;

/** New content to upload. */
export interface Upload extends ChunkedContent {
  version?: number;
  /**
   * Reads one chunk. Throws `SourceChanged` if its bytes no longer match their
   * hash.
   */
  readChunk(position: number): Uint8Array | Promise<Uint8Array>;
}

/**
 * One change in a commit: a file written, a file deleted, or a conflict kept.
 */
export interface Write {
  path: string;
  /** New bytes, a stored revision to copy, or `null` to delete the path. */
  content: Upload | Revision | null;
  /**
   * Store the content as a kept conflict, and leave the file at `path`
   * unchanged.
   */
  conflict?: boolean;
  /**
   * The caller knows that the path has no live revision, so publishing need not
   * look for one to replace.
   */
  isNew?: boolean;
  /** Who first pushed this version, if not this user; `null` if nobody knows. */
  pushedBy?: string | null;
}

/**
 * A move of swamp's directories from one namespace to another; "" is the root.
 */
export interface Migration {
  from: string;
  to: string;
}

/** A push that is uploaded and not yet committed. */
export interface StagedPush {
  push: string;
  epoch: number;
  /** The write at position `n` has the id `revisionId(push, n)`. */
  writes: Sequence<Write>;
}

interface CommitFacts {
  /** The store's format. */
  format: number;
  namespace?: string;
  /** Shown in the log, to say which operation made the commit. */
  note?: string;
  migrations?: Migration[];
}

/**
 * Content changed or disappeared while it was being read. The remedy is to plan
 * again.
 */
export class SourceChanged extends Error {
  /** The paths whose content was to be written, or was being read. */
  readonly paths: string[];

  constructor(paths: string | readonly string[]) {
    const all = [paths].flat();
    const others = all.length > 1 ? ` and ${all.length - 1} more` : "";
    super(`${quote(all[0])}${others} changed while it was being read`);
    this.paths = all;
  }
}

/** Wraps bytes in memory as an upload for `path`. */
export async function uploadOf(
  path: string,
  bytes: Uint8Array,
): Promise<Upload> {
  const readChunk = (at: number): Uint8Array =>
    bytes.subarray(at * CHUNK_BYTES, (at + 1) * CHUNK_BYTES);
  const content = await describeContent(bytes.length, readChunk);
  return { ...content, version: namedVersion(path, bytes), readChunk };
}

/**
 * Whether the server refused a write for lack of space. Such a server still
 * accepts deletes.
 */
export function isStoreFull(error: unknown): boolean {
  return error instanceof DatastoreError && error.code === "store_full";
}

/**
 * Uploads `writes`. After `SourceChanged` or a full store, it removes the
 * revisions that it has uploaded.
 */
export async function stage(
  store: Store,
  writes: Sequence<Write>,
  options: { epoch: number } & CommitFacts,
): Promise<StagedPush> {
  const staged = { push: newId(), epoch: options.epoch, writes };
  const { bytes, chunks, parsed, files, deletions, hasCopies } = survey(
    store,
    writes,
  );
  // A namespace migration is a write and a deletion for each file, and cannot
  // be split. So the limit applies to writes and to deletions separately.
  enforceLimit(
    "The number of files in this push",
    Math.max(writes.length - deletions, deletions),
    MAX_FILES_IN_PUSH,
    "Move some out of the cache, push, and bring them back with `rescan`.",
  );

  await new Progress("Pushing", bytes).during(async (progress) => {
    const advance = (bytes: number): void => progress.advance(bytes);
    await ensureParsedChunks(store, parsed, staged.epoch, advance);
    await ensureChunks(store, chunks, staged.epoch, advance);
    try {
      await insertRevisions(store, staged, { ...options, files }, progress);
      if (hasCopies) await fillCopies(store, staged);
    } catch (error) {
      if (error instanceof SourceChanged || isStoreFull(error)) {
        await discard(store, staged.push, writes.length);
      }
      throw error;
    }
  });
  return staged;
}

/**
 * Removes a staged push. Only safe if its swap was never sent, or can no longer
 * succeed. Pass the number of `writes` to keep each request small.
 */
export async function discard(
  store: Store,
  push: string,
  writes = 0,
): Promise<void> {
  let $lt = below(push).$lt;
  for (let end = writes; $lt !== push; end -= DOCUMENTS_IN_REQUEST) {
    const start = end - DOCUMENTS_IN_REQUEST;
    const $gte = start > 0 ? revisionId(push, start) : push;
    const _id = { $gte, $lt };
    await store.request(() =>
      mongo(store).revisions.deleteMany({ _id, from: STAGED })
    );
    $lt = $gte;
  }
}

function isUpload(content: Write["content"]): content is Upload {
  return content !== null && "readChunk" in content;
}

function survey(
  store: Store,
  writes: Iterable<Write>,
): {
  bytes: number;
  chunks: OfferedChunk[];
  /** The chunks that also store their content's parsed attributes. */
  parsed: OfferedChunk[];
  files: number;
  deletions: number;
  hasCopies: boolean;
} {
  const chunks: OfferedChunk[] = [];
  const parsed: OfferedChunk[] = [];
  let [bytes, files, deletions, hasCopies] = [0, 0, 0, false];
  for (const write of writes) {
    if (!write.conflict) files++;
    if (isUpload(write.content)) bytes += write.content.size;
    else if (write.content) hasCopies = true;
    else deletions++;
    for (const chunk of chunksOf(write)) {
      (isShared(store, write) ? parsed : chunks).push(chunk);
    }
  }
  return { bytes, chunks, parsed, files, deletions, hasCopies };
}

/**
 * Whether the write's parsed attributes are stored in its chunk rather than in
 * its revision.
 */
function isShared(store: Store, { path, content, conflict }: Write): boolean {
  return store.config.queryable && !conflict && isUpload(content) &&
    sharesAttributes(path, content.size);
}

function chunksOf({ path, content }: Write): OfferedChunk[] {
  if (!isUpload(content) || content.size <= INLINE_BYTES) return [];
  return content.chunks.map((hash, position) => ({
    path,
    hash,
    size: chunkSize(content.size, position),
    read: () => content.readChunk(position),
  }));
}

async function insertRevisions(
  store: Store,
  { push, epoch, writes }: StagedPush,
  { format, namespace, note, migrations, files }: CommitFacts & {
    files: number;
  },
  progress: Progress,
): Promise<void> {
  const unpublished = { from: STAGED, until: OPEN, epoch };
  const latest = stagedAsLatest(writes);
  const by = userAtHost();
  const insert = async (batch: [Write, number][]): Promise<void> => {
    const documents: RevisionDocument[] = [];
    const parsed = [];
    if (batch[0][1] === 0) {
      documents.push({
        _id: push,
        space: COMMIT_SPACE,
        ...unpublished,
        by,
        files,
        note,
        migrations,
      });
    }
    for (const [write, position] of batch) {
      const fields = await fieldsOf(store, by, write, namespace);
      const { hash, bytes, attributes } = fields;
      // Small content is uploaded without first asking whether the store has
      // its chunk. Asking would cost more than it saves.
      if (attributes !== undefined && isShared(store, write)) {
        parsed.push({ hash, bytes, fields: { attributes } });
        delete fields.attributes;
        // A release of format 1 reads small content only from the revision.
        if (format > 1) delete fields.bytes;
        Object.assign(fields, sharedFields(hash));
      }
      documents.push({
        _id: revisionId(push, position),
        space: write.conflict ? CONFLICT_SPACE : spaceOf(write.path),
        ...unpublished,
        ...fields,
        ...!write.conflict && latest.has(write.path) && { isLatest: true },
      });
      const size = write.content?.size ?? 0;
      if (size <= INLINE_BYTES) progress.advance(size);
      await breathe(store.signal);
    }
    await putParsedChunks(store, parsed, epoch);
    await store.request(() =>
      mongo(store).revisions.insertMany(documents, { ordered: false })
        .catch((error) => {
          if (!isDuplicate(error)) throw error;
        })
    );
  };
  let previous: Promise<void> | undefined;
  for (const batch of numberedBatches(writes, TRANSFER_BYTES)) {
    const next = insert(batch);
    // After a failure, wait for both inserts to end. Otherwise one could arrive
    // after `discard` has run.
    const both = Promise.allSettled([previous, next]);
    await previous?.catch(async (error) => {
      await both;
      throw error;
    });
    previous = next;
    // Parsed JSON takes many times its size in memory, so finish a batch with a
    // large file before starting the next.
    if (batch.some(([{ content }]) => parsedSize(content) > CHUNK_BYTES)) {
      await next;
    }
  }
  await previous;
}

/**
 * Splits the writes into batches, and pairs each write with its position in the
 * push.
 */
function numberedBatches(
  writes: Sequence<Write>,
  bytes: number,
): Iterable<[Write, number][]> {
  return batches(
    mapped(writes, (write, position): [Write, number] => [write, position]),
    DOCUMENTS_IN_REQUEST,
    bytes,
    ([{ content }]) => parsedSize(content),
  );
}

/**
 * Estimates how many bytes a write adds to its request. A file that is too
 * large to parse adds only its list of chunks.
 */
function parsedSize(content: Write["content"]): number {
  const size = content?.size ?? 0;
  return size > MAX_PARSED_BYTES ? CHUNK_BYTES : size;
}

async function fieldsOf(
  store: Store,
  pusher: string,
  { path, content, conflict, pushedBy = pusher }: Write,
  namespace?: string,
): Promise<Document> {
  if (!content) return { path, deleted: true };
  const { hash, size, version } = content;
  const fields: Document = conflict
    ? { path: conflictPath(path), hash, size, by: pushedBy ?? undefined }
    : { path, hash, size, version, ...placeFields(path, namespace) };
  if (!isUpload(content)) {
    // The original may be a kept conflict, which has no fields for the views.
    const unparsed = !conflict && store.config.queryable &&
      size > MAX_PARSED_BYTES && contentFields(path, undefined, namespace);
    return { ...fields, ...unparsed, source: content.id };
  }
  // Record `pushedBy` only on a version's metadata, the only file with `item`.
  // A copy returned above, and inherits `pushedBy` from its original.
  if (fields.item && pushedBy) fields.pushedBy = pushedBy;

  if (size <= INLINE_BYTES) fields.bytes = await content.readChunk(0);
  else fields.chunks = content.chunks;
  if (conflict || !store.config.queryable) return fields;
  if (size > INLINE_BYTES && sharesAttributes(path, size)) {
    return Object.assign(fields, sharedFields(hash));
  }
  const bytes = needsContent(path, size, namespace)
    ? fields.bytes ?? await readWhole(content)
    : undefined;
  return Object.assign(fields, contentFields(path, bytes, namespace));
}

async function readWhole(upload: Upload): Promise<Uint8Array> {
  const whole = new Uint8Array(upload.size);
  for (const at of upload.chunks.keys()) {
    whole.set(await upload.readChunk(at), at * CHUNK_BYTES);
  }
  return whole;
}

/**
 * Completes the writes that copy a stored revision. The server does the
 * copying, so no content crosses the network.
 */
async function fillCopies(store: Store, staged: StagedPush): Promise<void> {
  const lost: string[] = [];
  for (const batch of numberedBatches(staged.writes, COPIED_BYTES_IN_REQUEST)) {
    const paths = new Map(
      batch.filter(([{ content }]) => content && !isUpload(content))
        .map(([{ path }, at]) => [revisionId(staged.push, at), path]),
    );
    if (paths.size === 0) continue;
    const ids = [...paths.keys()];
    await copyFromSources(store, ids);
    for (const id of await incompleteCopies(store, ids, staged.epoch)) {
      lost.push(paths.get(id)!);
    }
  }
  if (lost.length) throw new SourceChanged(lost);
}

async function copyFromSources(store: Store, ids: string[]): Promise<void> {
  const into = mongo(store).revisions.collectionName;
  const copies = { _id: { $in: ids }, source: { $exists: true } };
  await store.request(() =>
    mongo(store).revisions.aggregate([
      { $match: copies },
      {
        $lookup: {
          from: into,
          localField: "source",
          foreignField: "_id",
          as: "original",
        },
      },
      { $unwind: "$original" },
      { $match: { $expr: { $eq: ["$hash", "$original.hash"] } } },
      { $replaceWith: { $mergeObjects: ["$original", "$$ROOT"] } },
      { $unset: ["original", "source"] },
      // Change only documents that still have `source`. A delayed retry of this
      // request could otherwise overwrite the commit's stamps.
      {
        $merge: {
          into,
          whenMatched: [{
            $replaceWith: {
              $cond: [{ $ifNull: ["$source", false] }, "$$new", "$$ROOT"],
            },
          }],
          whenNotMatched: "discard",
        },
      },
    ]).toArray()
  );
}

/**
 * Pins the copies' chunks. Returns the ids of the copies whose original or one
 * of whose chunks is gone.
 */
async function incompleteCopies(
  store: Store,
  ids: string[],
  epoch: number,
): Promise<string[]> {
  const unsure = await store.request(() =>
    mongo(store).revisions.find({
      _id: { $in: ids },
      $or: [{ source: { $exists: true } }, { bytes: { $exists: false } }],
    }, { projection: { source: 1, chunks: 1 }, batchSize: ids.length + 1 })
      .toArray()
  );
  const missing = await pinChunks(store, unsure.flatMap(chunksNamedBy), epoch);
  const isComplete = ({ source, chunks }: RevisionDocument): boolean =>
    !source && Array.isArray(chunks) &&
    chunks.every((hash) => isHash(hash) && !missing.has(hash));
  return unsure.filter((copy) => !isComplete(copy)).map(({ _id }) => _id);
}
