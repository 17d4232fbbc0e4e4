/** Small records that bypass the cache, keyed by `<namespace>/<key>`. */
import { Buffer } from "node:buffer";
import type { Document } from "npm:mongodb@7.10.1";
import type { ControlPlaneStore } from "../contract.ts";
import { DatastoreError, quote } from "../errors.ts";
import {
  enforceLimit,
  MAX_CONTROL_RECORD_BYTES,
  MAX_PATH_BYTES,
} from "../limits.ts";
import { bytesOf, damagedStore, type RecordDocument } from "./format.ts";
import { ensureKnownFormat, newId } from "./head.ts";
import { deleteOnce, type Revised, writeOnce } from "./record_writes.ts";
import type { Store, StoreOpener } from "./store.ts";

/** `namespace` is asked at each call: a sync service learns it late. */
export function createControlPlane(
  open: StoreOpener,
  namespace: () => string | undefined,
): ControlPlaneStore {
  const idOf = (key: string): string =>
    `${namespace() ?? ""}/${checkedKey(key)}`;
  const writable = async (data?: Uint8Array): Promise<Store> => {
    enforceLimit(
      "The size of this control record",
      data?.length ?? 0,
      MAX_CONTROL_RECORD_BYTES,
      "Store large content as swamp data.",
    );
    const store = open();
    await ensureKnownFormat(store);
    return store;
  };

  return {
    async put(key, bytes): Promise<void> {
      const _id = idOf(key);
      const store = await writable(bytes);
      // `writer` tells two writes of the same bytes apart.
      await upsert(store, _id, { $set: { bytes, writer: newId() } });
    },

    async putIfAbsent(key, bytes): Promise<boolean> {
      const _id = idOf(key);
      const store = await writable(bytes);
      // After a lost reply, `creator` tells our record from a rival's.
      const creator = newId();
      const record = await upsert(store, _id, {
        $setOnInsert: { bytes, creator },
      });
      return record?.creator === creator;
    },

    async get(key, options): Promise<Uint8Array | null> {
      const _id = idOf(key);
      const store = open(options?.signal);
      return recordBytes(
        await store.request(() => store.control.findOne({ _id })),
      );
    },

    async delete(key): Promise<void> {
      const _id = idOf(key);
      const store = await writable();
      await deleteOnce(store, store.control, _id);
    },

    async list(prefix): Promise<string[]> {
      const start = idOf(prefix);
      const store = open();
      const records = await store.request(() =>
        store.control.find({ _id: { $gte: start, $lt: successorOf(start) } }, {
          projection: { _id: 1 },
          batchSize: 10_000,
        }).toArray()
      );
      return records.map(({ _id }) => _id.slice(_id.indexOf("/") + 1));
    },
  };
}

function upsert(store: Store, _id: string, update: Document): Promise<Revised> {
  return writeOnce(store, {
    collection: store.control,
    _id,
    creates: true,
    send: (options) =>
      store.control.findOneAndUpdate({ _id }, update, {
        ...options,
        upsert: true,
        returnDocument: "after",
      }),
  });
}

/** A copy of a record's bytes, or `null` if there is no record. */
export function recordBytes(record: RecordDocument | null): Uint8Array | null {
  if (!record) return null;
  const bytes = bytesOf(record.bytes);
  if (bytes) return new Uint8Array(bytes);
  throw damagedStore(`the record ${quote(record._id)} holds no bytes`);
}

function checkedKey(key: string): string {
  if (typeof key !== "string" || !key.isWellFormed()) {
    throw new DatastoreError(
      "bad_input",
      "A control record's key must be well-formed text.",
    );
  }
  enforceLimit(
    "The length of this control record's key",
    Buffer.byteLength(key),
    MAX_PATH_BYTES,
    "Use a shorter key.",
  );
  return key;
}

/** The least text that follows every text starting with `prefix`. */
function successorOf(prefix: string): string {
  const characters = [...prefix.replace(/\u{10ffff}+$/u, "")];
  const last = characters.pop()!.codePointAt(0)!;
  const next = last === 0xd7ff ? 0xe000 : last + 1;
  return characters.join("") + String.fromCodePoint(next);
}
