/** Small records that bypass the cache: swamp's control records, and the namespaces' owners. */
import { Buffer } from "node:buffer";
import type {
  Collection,
  Document,
  FindOneAndUpdateOptions,
} from "npm:mongodb@7.10.1";
import { DatastoreError, quote } from "../../base/errors.ts";
import {
  enforceLimit,
  MAX_CONTROL_RECORD_BYTES,
  MAX_PATH_BYTES,
} from "../../base/limits.ts";
import type { ControlPlaneStore } from "../../swamp/contract.ts";
import { checkedNamespace } from "../../swamp/layout.ts";
import {
  hadNoEffect,
  isAheadOfServer,
  isDuplicate,
} from "../connection/failures.ts";
import { bytesOf, damagedStore, type RecordDocument } from "../format.ts";
import { ensureKnownFormat, newId } from "../head.ts";
import { mongo, type Store, type StoreOpener } from "../store.ts";
import { pagesById } from "../reading/scan.ts";

/**
 * `namespace` is a function, because a sync service learns its namespace only
 * after it is created.
 */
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
      // `writer` changes with every put, so `writeByLooking` can detect a put
      // of the same bytes.
      await upsert(store, _id, { $set: { bytes, writer: newId() } });
    },

    async putIfAbsent(key, bytes): Promise<boolean> {
      const _id = idOf(key);
      const store = await writable(bytes);
      // After a retry, `creator` shows whether we or another process created
      // the record.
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
        await store.request(() => mongo(store).control.findOne({ _id })),
      );
    },

    async delete(key): Promise<void> {
      const _id = idOf(key);
      const store = await writable();
      await deleteOnce(store, mongo(store).control, _id);
    },

    async list(prefix): Promise<string[]> {
      const start = idOf(prefix);
      const store = open();
      const records = await store.request(() =>
        mongo(store).control.find({
          _id: { $gte: start, $lt: successorOf(start) },
        }, {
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
    collection: mongo(store).control,
    _id,
    creates: true,
    send: (options) =>
      mongo(store).control.findOneAndUpdate({ _id }, update, {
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

/** The smallest string that sorts after every string starting with `prefix`. */
function successorOf(prefix: string): string {
  const characters = [...prefix.replace(/\u{10ffff}+$/u, "")];
  const last = characters.pop()!.codePointAt(0)!;
  const next = last === 0xd7ff ? 0xe000 : last + 1;
  return characters.join("") + String.fromCodePoint(next);
}

/**
 * A record without its bytes, which is enough to see whether it changed; `null`
 * if there is no record.
 */
type Revised = Omit<RecordDocument, "bytes"> | null;

/** One write to one record. */
interface RecordWrite {
  collection: Collection<RecordDocument>;
  _id: string;
  /** Whether the record exists after the write. False for a delete. */
  creates: boolean;
  send(options: FindOneAndUpdateOptions): Promise<Revised>;
}

// Leaves out the bytes, which no write needs back.
const projection = { bytes: 0 };

/**
 * Applies the write at most once. Simply repeating it after a lost reply could
 * undo another process's write in between. Returns the result of `send`, or the
 * current record if a retry finds it changed.
 */
async function writeOnce(
  store: Store,
  write: RecordWrite,
): Promise<Revised> {
  const { client } = mongo(store).connection;
  // An empty request opens the connection, after which `client.kind` is known.
  await store.request(() => Promise.resolve());
  if (client.kind === "standalone") return await writeByLooking(store, write);

  // Use MongoDB's retryable writes: the server recognises a repeat by its
  // session and transaction number.
  return await client.withSession((session) => {
    session.incrementTransactionNumber();
    return store.request(() =>
      write.send({ projection, session, willRetryWrite: true }).catch(
        (error) => {
          // The retry reuses this session, so clear the cluster times that the
          // server has just rejected.
          if (isAheadOfServer(error)) {
            session.operationTime = session.clusterTime = undefined;
          }
          throw error;
        },
      )
    );
  });
}

/**
 * `writeOnce` for a standalone server, which has no retryable writes. Before a
 * retry it reads the record. If the record has changed since before the first
 * attempt, our write or another's took effect, and ours is not repeated.
 */
async function writeByLooking(
  store: Store,
  { collection, _id, creates, send }: RecordWrite,
): Promise<Revised> {
  const look = (): Promise<Revised> =>
    collection.findOne({ _id }, { projection });
  const before = await store.request(look);
  let inDoubt = false;
  return await store.request(async () => {
    if (inDoubt) {
      const now = await look();
      if (JSON.stringify(now) !== JSON.stringify(before)) return now;
      if (!now && !creates) return null;
      if (!now) throw unknownOutcome(_id);
    }
    return await send({ projection }).catch((error) => {
      inDoubt ||= !hadNoEffect(error) && !isDuplicate(error);
      throw error;
    });
  });
}

function unknownOutcome(_id: string): DatastoreError {
  return new DatastoreError(
    "unreachable",
    `The connection broke while the record ${quote(_id)} was being made. It ` +
      "is not there: it never arrived, or another machine has deleted it " +
      "since. Run the command again.",
  );
}

/**
 * Deletes a record. A retry does not delete a record that another process has
 * created since.
 */
export async function deleteOnce(
  store: Store,
  collection: Collection<RecordDocument>,
  _id: string,
): Promise<void> {
  await writeOnce(store, {
    collection,
    _id,
    creates: false,
    send: (options) => collection.findOneAndDelete({ _id }, options),
  });
}

/**
 * Registers a namespace for a repo. Throws if another repo has registered it.
 */
export async function registerNamespace(
  store: Store,
  namespace: string,
  repoId: string,
): Promise<void> {
  const _id = checkedNamespace(namespace);
  await ensureKnownFormat(store);
  const owner = await store.request(() =>
    mongo(store).namespaces.findOneAndUpdate({ _id }, {
      $setOnInsert: { repoId },
    }, {
      upsert: true,
      returnDocument: "after",
    })
  );
  if (owner?.repoId === repoId) return;
  throw new DatastoreError(
    "namespace_taken",
    `The namespace "${namespace}" is already registered by repo ` +
      `${quote(String(owner?.repoId))}. Choose another name.`,
  );
}

/** The registered names, sorted. */
export async function listNamespaces(store: Store): Promise<string[]> {
  const names = await store.request(() =>
    mongo(store).namespaces.distinct("_id")
  );
  return names.sort();
}

/** Maps each namespace to the id of the repo that registered it. */
export async function namespaceOwners(
  store: Store,
): Promise<Map<string, string>> {
  const owners = await store.request(() =>
    mongo(store).namespaces.find().toArray()
  );
  return new Map(owners.map(({ _id, repoId }) => [_id, repoId]));
}

/**
 * Yields the id and bytes of each control record and storage chunk of swamp's.
 * Pages are small, because one record may be 8 MiB.
 */
export async function* controlRecords(
  store: Store,
): AsyncGenerator<[string, Uint8Array]> {
  for (const records of [mongo(store).control, mongo(store).storage]) {
    // Skip our own records. Their ids start with "!", which sorts before "/"
    // and before any namespace.
    const pages = pagesById(store, records, { $gte: "/" }, { limit: 10 });
    for await (const page of pages) {
      for (const it of page) {
        yield [it._id, bytesOf(it.bytes) ?? new Uint8Array()];
      }
    }
  }
}
