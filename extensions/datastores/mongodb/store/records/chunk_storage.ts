/**
 * Implements swamp's "storage/1" contract: chunks keyed by
 * `<namespace>/<sha256>`.
 */
import { DatastoreError, quote, throwIfAborted } from "../../base/errors.ts";
import { isHash } from "../../base/hashing.ts";
import { enforceLimit, MAX_STORAGE_CHUNK_BYTES } from "../../base/limits.ts";
import { batches } from "../../base/pacing.ts";
import { nameOf } from "../../base/paths.ts";
import type { ChunkStorage } from "../../swamp/contract.ts";
import { checkedNamespace } from "../../swamp/layout.ts";
import { deleteOnce, recordBytes } from "./control_plane.ts";
import { below } from "../format.ts";
import { ensureKnownFormat } from "../head.ts";
import {
  mayMissDocuments,
  mongo,
  type Store,
  type StoreOpener,
} from "../store.ts";
import { pagesById } from "../reading/scan.ts";

const PAGE = 5000;
const TOUCH = { $currentDate: { lastModified: true } } as const;

/**
 * swamp manages these chunks itself. They are separate from our `chunks`, and
 * our collector never removes them.
 */
export function createChunkStorage(open: StoreOpener): ChunkStorage {
  const writable = async (signal?: AbortSignal): Promise<Store> => {
    const store = open(signal);
    await ensureKnownFormat(store);
    return store;
  };

  const storage: ChunkStorage = {
    contract: "storage/1",
    capabilities: () => ({
      maxChunkBytes: MAX_STORAGE_CHUNK_BYTES,
      touch: true,
    }),

    async has(namespace, hashes, signal): Promise<Set<string>> {
      const store = open(signal);
      const found = new Set<string>();
      for (const _id of idBatches(namespace, hashes, signal)) {
        const ids = await store.request(() =>
          mongo(store).storage.distinct("_id", { _id })
        );
        for (const id of ids) found.add(nameOf(id));
      }
      return found;
    },

    async put(namespace, sha256, bytes, signal): Promise<void> {
      const _id = idOf(namespace, sha256);
      enforceLimit(
        "The size of this chunk",
        bytes.length,
        MAX_STORAGE_CHUNK_BYTES,
        "Cut chunks to capabilities().maxChunkBytes.",
      );
      const store = await writable(signal);
      await store.request(() =>
        mongo(store).storage.updateOne({ _id }, { $set: { bytes }, ...TOUCH }, {
          upsert: true,
        })
      );
    },

    async get(namespace, sha256, signal): Promise<Uint8Array | null> {
      const _id = idOf(namespace, sha256);
      const store = open(signal);
      return recordBytes(
        await store.request(() => mongo(store).storage.findOne({ _id })),
      );
    },

    async touch(namespace, hashes, signal): Promise<Set<string>> {
      const store = await writable(signal);
      for (const _id of idBatches(namespace, hashes, signal)) {
        const updates = mayMissDocuments(store)
          ? _id.$in.map((_id) => ({
            updateOne: { filter: { _id }, update: TOUCH },
          }))
          : [{ updateMany: { filter: { _id }, update: TOUCH } }];
        await store.request(() =>
          mongo(store).storage.bulkWrite(updates, { ordered: false })
        );
      }
      const stored = await storage.has(namespace, hashes, signal);
      return new Set(hashes).difference(stored);
    },

    async *list(namespace, signal) {
      const store = open(signal);
      const range = below(checkedOwner(namespace));
      const options = { projection: { lastModified: 1 }, limit: PAGE };
      for await (
        const page of pagesById(store, mongo(store).storage, range, options)
      ) {
        for (const { _id, lastModified } of page) {
          yield { sha256: nameOf(_id), lastModified: lastModified! };
        }
      }
    },

    async delete(namespace, sha256, signal): Promise<void> {
      const _id = idOf(namespace, sha256);
      const store = await writable(signal);
      await deleteOnce(store, mongo(store).storage, _id);
    },
  };
  return storage;
}

function checkedOwner(namespace: string): string {
  return namespace === "_default" ? namespace : checkedNamespace(namespace);
}

function idOf(namespace: string, sha256: string): string {
  if (isHash(sha256)) return `${checkedOwner(namespace)}/${sha256}`;
  throw new DatastoreError(
    "bad_input",
    `${quote(String(sha256))} is not a SHA-256. Give 64 lower-case hex digits.`,
  );
}

function idBatches(
  namespace: string,
  hashes: readonly string[],
  signal?: AbortSignal,
): { $in: string[] }[] {
  throwIfAborted(signal);
  const ids = hashes.map((hash) => idOf(namespace, hash));
  return [...batches(ids, PAGE)].map(($in) => ({ $in }));
}
