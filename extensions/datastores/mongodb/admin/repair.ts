/** Mends stored revisions in place. Only bytes with the right hash are written. */
import { withCache } from "../cache/cache.ts";
import type { Disk } from "../cache/disk.ts";
import { LocalFile } from "../cache/local_file.ts";
import { DamagedContentError } from "../errors.ts";
import { chunkSize, isHash } from "../hashing.ts";
import { batches } from "../pacing.ts";
import { pathProblem } from "../paths.ts";
import { encodeChunk, fetchChunks } from "../store/chunks.ts";
import {
  FILE_SPACES,
  INLINE_BYTES,
  LIVE,
  OPEN,
  type RevisionDocument,
} from "../store/format.ts";
import type { Head } from "../store/head.ts";
import { SourceChanged } from "../store/staging.ts";
import type { Store } from "../store/store.ts";
import { filePathOf } from "./revisions.ts";
import { existingCache, type Site } from "./site.ts";

/** Looks at each revision's own path, and at live paths with the same hash. */
export async function repairFromCache(
  store: Store,
  site: Site,
  head: Head,
  damaged: readonly RevisionDocument[],
): Promise<void> {
  const byHash = Map.groupBy(
    damaged.filter((it) => isHash(it.hash)),
    (it) => it.hash!,
  );
  const twins = new Map<string, string[]>();
  for (const $in of batches(byHash.keys(), 20_000)) {
    const live = await store.request(() =>
      store.revisions.find({ space: FILE_SPACES, hash: { $in }, ...LIVE }, {
        projection: { path: 1, hash: 1 },
      }).toArray()
    );
    for (const [hash, same] of Map.groupBy(live, (it) => it.hash!)) {
      twins.set(hash, same.map(({ path }) => String(path)));
    }
  }
  await withCache(existingCache(site), site.signal, async ({ disk }) => {
    for (const [hash, documents] of byHash) {
      const paths = [...documents.map(filePathOf), ...twins.get(hash) ?? []];
      try {
        const file = await findContent(disk, new Set(paths), hash);
        if (file) await rewrite(store, head, documents, file);
      } catch (error) {
        // The revision then stays damaged, and is reported so.
        if (!(error instanceof SourceChanged)) throw error;
      }
    }
  });
}

/** Ends each live revision of one path where the next begins. */
export async function closeOlderRevisions(
  store: Store,
  oldestFirst: readonly RevisionDocument[],
): Promise<void> {
  for (const [at, { _id }] of oldestFirst.slice(0, -1).entries()) {
    await store.request(() =>
      store.revisions.updateOne({ _id, until: OPEN }, {
        $set: { until: oldestFirst[at + 1].from },
      })
    );
  }
}

async function findContent(
  disk: Disk,
  paths: Iterable<string>,
  hash: string,
): Promise<LocalFile | undefined> {
  for (const path of paths) {
    if (pathProblem(path)) continue;
    const { kind, info } = disk.look(path);
    const file = kind === "file" &&
      await LocalFile.read(disk, path, info!.size);
    if (file && file.hash === hash) return file;
  }
}

async function rewrite(
  store: Store,
  { epoch }: Head,
  documents: RevisionDocument[],
  file: LocalFile,
): Promise<void> {
  const { path, hash, size, chunks } = file;
  const inline = size <= INLINE_BYTES;
  for (const [at, _id] of inline ? [] : chunks.entries()) {
    try {
      await fetchChunks(store, [{
        path,
        hash: _id,
        size: chunkSize(size, at),
      }]);
    } catch (error) {
      if (!(error instanceof DamagedContentError)) throw error;
      const update = { $set: encodeChunk(file.readChunk(at)), $max: { epoch } };
      await store.request(() =>
        store.chunks.updateOne({ _id }, update, { upsert: true })
      );
    }
  }
  const content = inline
    ? { size, bytes: file.readChunk(0) }
    : { size, chunks };
  const $in = documents.map(({ _id }) => _id);
  // A purge removes the hash, so this cannot undo one.
  await store.request(() =>
    store.revisions.updateMany({ _id: { $in }, hash }, { $set: content })
  );
  for (const document of documents) document.size = size;
}
