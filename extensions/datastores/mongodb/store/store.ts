/** The handle on a store, and access to its collections. */
import type { Collection, Db, Document } from "npm:mongodb@7.10.1";
import { storeBusy } from "../base/errors.ts";
import type { Config } from "../config/schema.ts";
import { resolveTarget, type Target } from "../config/target.ts";
import { type Connection, sharedConnection } from "./connection/connection.ts";
import type {
  ChunkDocument,
  HeadDocument,
  LockDocument,
  NamespaceDocument,
  RecordDocument,
  RevisionDocument,
} from "./format.ts";

/** A handle on one store. Creating a handle sends no request. */
export interface Store {
  readonly config: Config;
  readonly target: Target;
  /** Aborts every request that is made through this handle. */
  readonly signal?: AbortSignal;
  /** Equal for two handles on the same collections. */
  readonly key: string;
  /**
   * Sends a request, and retries it after a transient failure. `send` must be
   * idempotent, because it may run again after it took effect.
   */
  request<T>(send: () => Promise<T>): Promise<T>;
}

/** Opens a store. `signal` aborts the store's requests. */
export type StoreOpener = (signal?: AbortSignal) => Store;

/** The only implementation of `Store`. Only store/ sees its collections. */
class MongoStore implements Store {
  readonly connection: Connection;

  constructor(
    readonly config: Config,
    readonly target: Target,
    readonly signal?: AbortSignal,
  ) {
    this.connection = sharedConnection(target);
  }

  get db(): Db {
    return this.connection.client.db(this.target.database);
  }

  get key(): string {
    const { hosts, database } = this.target;
    return `${hosts}/${database}/${this.config.prefix}`;
  }

  get heads(): Collection<HeadDocument> {
    return this.collection("heads");
  }
  get revisions(): Collection<RevisionDocument> {
    return this.collection("revisions");
  }
  get chunks(): Collection<ChunkDocument> {
    return this.collection("chunks");
  }
  get locks(): Collection<LockDocument> {
    return this.collection("locks");
  }
  get control(): Collection<RecordDocument> {
    return this.collection("control");
  }
  get storage(): Collection<RecordDocument> {
    return this.collection("storage");
  }
  get namespaces(): Collection<NamespaceDocument> {
    return this.collection("namespaces");
  }

  /** A collection or view of this store, by the name after its prefix. */
  collection<T extends Document>(name: string): Collection<T> {
    const { target, config } = this;
    return this.connection.collection(
      target.database,
      `${config.prefix}_${name}`,
    );
  }

  request<T>(send: () => Promise<T>): Promise<T> {
    return this.connection.request(send, this.target, this.signal);
  }
}

export const Store: new (
  config: Config,
  target: Target,
  signal?: AbortSignal,
) => Store = MongoStore;

/** Gives code in store/ the collections and the connection behind a handle. */
export function mongo(store: Store): MongoStore {
  return store as MongoStore;
}

/**
 * Each opening reads the environment variables again, so that a rotated
 * password is picked up.
 */
export function storeOpener(
  config: Config,
  repoDir: string,
): (signal?: AbortSignal) => MongoStore {
  return (signal) =>
    new MongoStore(config, resolveTarget(config, repoDir), signal);
}

const UPDATE_ATTEMPTS = 20;

/**
 * An update of many documents. After the `update`, a document must no longer
 * match the `filter`.
 */
export interface MultiUpdate {
  updateMany: { filter: Document; update: Document };
}

/**
 * Whether the server may be sharded. While a range moves between shards, an
 * update of many documents can skip some without an error. A read skips none,
 * so callers must read back what they updated.
 */
export function mayMissDocuments(store: Store): boolean {
  const { kind } = mongo(store).connection.client;
  return kind !== "standalone" && kind !== "replica set";
}

/**
 * Applies `updates`, and on a sharded cluster repeats them until no document
 * matches. The result must not depend on the order in which the updates take
 * effect.
 */
export async function updateRevisions(
  store: Store,
  updates: MultiUpdate[],
): Promise<void> {
  if (updates.length === 0) return;
  const $or = updates.map(({ updateMany }) => updateMany.filter);
  for (let attempt = 0; attempt < UPDATE_ATTEMPTS; attempt++) {
    await store.request(() => mongo(store).revisions.bulkWrite(updates));
    const missed = mayMissDocuments(store) &&
      await store.request(() =>
        mongo(store).revisions.findOne({ $or }, { projection: { _id: 1 } })
      );
    if (!missed) return;
  }
  throw storeBusy("update");
}
