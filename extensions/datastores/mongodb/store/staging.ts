/** The first half of a commit: writing its documents where no reader looks. */
import { Buffer } from "node:buffer";
import type { Document } from "npm:mongodb@7.10.1";
import { quote } from "../errors.ts";
import { CHUNK_BYTES, type ChunkedContent, chunkSize } from "../hashing.ts";
import { userAtHost } from "../identity.ts";
import { enforceLimit, MAX_FILES_IN_PUSH } from "../limits.ts";
import { Progress } from "../notices.ts";
import { batches, breathe, readAhead } from "../pacing.ts";
import { mapped, type Sequence } from "../sequence.ts";
import { contentFields, needsContent, placeFields } from "../views/fields.ts";
import {
  ensureChunks,
  type OfferedChunk,
  pinChunks,
  TRANSFER_BYTES,
} from "./chunks.ts";
import { isDuplicate } from "./failures.ts";
import {
  below,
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
} from "./format.ts";
import { newId } from "./head.ts";
import { stagedAsLatest } from "./publish.ts";
import type { Store } from "./store.ts";

/** Content from outside the store. */
export interface Upload extends ChunkedContent {
  version?: number;
  /** Throws `SourceChanged` rather than return bytes with another hash. */
  readChunk(position: number): Uint8Array | Promise<Uint8Array>;
}

/** One thing that a commit does. */
export interface Write {
  path: string;
  /** New bytes, a stored revision to copy, or `null` to delete the path. */
  content: Upload | Revision | null;
  /** Keeps the content as a conflict's losing side, and leaves the path be. */
  conflict?: boolean;
  /** The path is known to have no revision that the commit would replace. */
  isNew?: boolean;
}

/** A push that is uploaded and not yet committed. */
export interface StagedPush {
  push: string;
  epoch: number;
  /** The write at position `n` has the id `revisionId(push, n)`. */
  writes: Sequence<Write>;
}

/** What was to be staged is no longer there; planning again will do. */
export class SourceChanged extends Error {
  constructor(path: string) {
    super(`${quote(path)} changed while it was being read`);
  }
}

/** Uploads `writes`. `note` says in the log what made the commit. */
export async function stage(
  store: Store,
  writes: Sequence<Write>,
  options: { epoch: number; namespace?: string; note?: string },
): Promise<StagedPush> {
  enforceLimit(
    "The number of files in this push",
    writes.length,
    MAX_FILES_IN_PUSH,
    "Move some out of the cache, push, and bring them back with `rescan`.",
  );
  const staged = { push: newId(), epoch: options.epoch, writes };
  const { bytes, chunks, files, hasCopies } = survey(writes);

  await new Progress("Pushing", bytes).during(async (progress) => {
    await ensureChunks(store, chunks, staged.epoch, (n) => progress.advance(n));
    await insertRevisions(store, staged, { ...options, files }, progress);
  });
  if (hasCopies) await fillCopies(store, staged);
  return staged;
}

/** Removes a push whose swap was never sent, or can no longer succeed. */
export async function discard(store: Store, push: string): Promise<void> {
  await store.request(() =>
    store.revisions.deleteMany({
      _id: { $gte: push, $lt: below(push).$lt },
      from: STAGED,
    })
  );
}

function isUpload(content: Write["content"]): content is Upload {
  return content !== null && "readChunk" in content;
}

function survey(
  writes: Iterable<Write>,
): {
  bytes: number;
  chunks: OfferedChunk[];
  files: number;
  hasCopies: boolean;
} {
  const chunks: OfferedChunk[] = [];
  let [bytes, files, hasCopies] = [0, 0, false];
  for (const write of writes) {
    if (!write.conflict) files++;
    if (isUpload(write.content)) bytes += write.content.size;
    else if (write.content) hasCopies = true;
    for (const chunk of chunksOf(write)) chunks.push(chunk);
  }
  return { bytes, chunks, files, hasCopies };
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
  { namespace, note, files }: {
    namespace?: string;
    note?: string;
    files: number;
  },
  progress: Progress,
): Promise<void> {
  const unpublished = { from: STAGED, until: OPEN, epoch };
  const latest = stagedAsLatest(writes);
  const insert = async (batch: [Write, number][]): Promise<void> => {
    const documents: RevisionDocument[] = [];
    if (batch[0][1] === 0) {
      documents.push({
        _id: push,
        space: COMMIT_SPACE,
        ...unpublished,
        by: userAtHost(),
        files,
        note,
      });
    }
    for (const [write, position] of batch) {
      documents.push({
        _id: revisionId(push, position),
        space: write.conflict ? CONFLICT_SPACE : spaceOf(write.path),
        ...unpublished,
        ...await fieldsOf(store, write, namespace),
        ...!write.conflict && latest.has(write.path) && { isLatest: true },
      });
      const size = write.content?.size ?? 0;
      if (size <= INLINE_BYTES) progress.advance(size);
      await breathe(store.signal);
    }
    await store.request(() =>
      store.revisions.insertMany(documents, { ordered: false })
        .catch((error) => {
          if (!isDuplicate(error)) throw error;
        })
    );
  };
  const transfers = batches(
    mapped(writes, (write, position): [Write, number] => [write, position]),
    1000,
    TRANSFER_BYTES,
    ([{ content }]) => Math.min(content?.size ?? 0, CHUNK_BYTES),
  );
  await Array.fromAsync(readAhead(transfers, insert));
}

async function fieldsOf(
  store: Store,
  { path, content, conflict }: Write,
  namespace?: string,
): Promise<Document> {
  if (!content) return { path, deleted: true };
  const { hash, size, version } = content;
  const fields: Document = conflict
    ? { path: conflictPath(path), hash, size, by: userAtHost() }
    : { path, hash, size, version, ...placeFields(path, namespace) };
  if (!isUpload(content)) return { ...fields, source: content.id };

  if (size <= INLINE_BYTES) fields.bytes = await content.readChunk(0);
  else fields.chunks = content.chunks;
  if (conflict || !store.config.queryable) return fields;
  const bytes = needsContent(path, size, namespace)
    ? fields.bytes ?? await readWhole(content)
    : undefined;
  return Object.assign(fields, contentFields(path, bytes, namespace));
}

async function readWhole(upload: Upload): Promise<Uint8Array> {
  const pieces: Uint8Array[] = [];
  for (const at of upload.chunks.keys()) {
    pieces.push(await upload.readChunk(at));
  }
  return Buffer.concat(pieces);
}

/** Copies stored content on the server, so that none of it crosses the wire. */
async function fillCopies(store: Store, staged: StagedPush): Promise<void> {
  const into = store.revisions.collectionName;
  const copies = { _id: below(staged.push), source: { $exists: true } };
  await store.request(() =>
    store.revisions.aggregate([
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
      // A late repeat of this request must not undo a commit's stamps.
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
  const unsure = await store.request(() =>
    store.revisions.find({
      _id: below(staged.push),
      $or: [{ source: { $exists: true } }, { size: { $gt: INLINE_BYTES } }],
    }, { projection: { path: 1, source: 1, chunks: 1 } }).toArray()
  );
  const hashes = unsure.flatMap(({ chunks }) => chunks ?? []);
  const missing = await pinChunks(store, hashes, staged.epoch);
  const lost = unsure.find(({ source, chunks }) =>
    source || chunks?.some((hash) => missing.has(hash))
  );
  if (lost) throw new SourceChanged(lost.path!);
}
