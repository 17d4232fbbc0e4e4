/** What swamp expects of a datastore, as types. */

/** Who holds a lock. */
export interface LockInfo {
  holder: string;
  hostname: string;
  pid: number;
  /** When the lock was last renewed, converted to the clock of the machine that asks. */
  acquiredAt: string;
  ttlMs: number;
  nonce: string;
}

/** Which lock to take, and how long to wait for it. */
export interface LockOptions {
  lockKey?: string;
  namespace?: string;
  ttlMs?: number;
  retryIntervalMs?: number;
  maxWaitMs?: number;
}

/** A lock shared by all machines that use one store. */
export interface DistributedLock {
  /** If `signal` aborts, rejects with the signal's reason and does not hold the lock. */
  acquire(signal?: AbortSignal): Promise<void>;
  release(): Promise<void>;
  withLock<T>(work: () => Promise<T>): Promise<T>;
  inspect(): Promise<LockInfo | null>;
  forceRelease(expectedNonce: string): Promise<boolean>;
}

/** The answer to `swamp datastore status`. */
export interface Health {
  healthy: boolean;
  message: string;
  latencyMs: number;
  datastoreType: string;
  details?: Record<string, string>;
}

/** Checks that the store can be used. */
export interface Verifier {
  verify(): Promise<Health>;
}

/** One model of a repo. */
export interface ModelRef {
  modelType: string;
  modelId: string;
}

/** The options of every sync call. */
export interface SyncOptions {
  signal?: AbortSignal;
  relPath?: string;
  context?: { models?: readonly ModelRef[] };
  namespace?: string;
  metadataOnly?: boolean;
  subdirs?: readonly string[];
}

/** What a push would change in the store. */
export interface PushPreview {
  total: number;
  new: number;
  changed: number;
  deleted: number;
}

/** The options of `swamp doctor datastores`. */
export interface RepairOptions {
  signal?: AbortSignal;
  namespace?: string;
  dryRun?: boolean;
  /** swamp sets this to compare by hash and not by time. We always compare by hash. */
  exact?: boolean;
}

/** How the cache's files differ from the store's. Each `sample` list has up to 20 paths. */
export interface RepairResult {
  /** Files in the cache that were never pushed. */
  unpushed: number;
  samplePaths: string[];
  /** Files that this cache never synced, and that the store has with different content. */
  alreadyPresent: number;
  sampleAlreadyPresent: string[];
  locallyModified: number;
  sampleModified: string[];
  /** Files that could not be compared. */
  unknown: number;
  sampleUnknown: string[];
  peerDeleted: number;
  samplePeerDeleted: string[];
  /** Synced files that have since changed in the store. */
  remoteMovedOn: number;
  uploaded: number;
  /** Whether the next ordinary push has something to send. */
  pendingChanges: boolean;
}

/** What `preparePush` hands to `commitPush`; opaque to swamp. */
export type PushManifest = object;

/** The rows of one namespace's catalog. */
export interface CatalogExport {
  namespace: string;
  rows: unknown[];
}

/** Small records that swamp reads and writes directly in the store, without the cache. */
export interface ControlPlaneStore {
  put(key: string, data: Uint8Array): Promise<void>;
  putIfAbsent(key: string, data: Uint8Array): Promise<boolean>;
  get(
    key: string,
    options?: { signal?: AbortSignal },
  ): Promise<Uint8Array | null>;
  delete(key: string): Promise<void>;
  list(prefix: string): Promise<string[]>;
}

/**
 * Storage for immutable chunks. swamp chooses their keys, and removes unused chunks
 * itself.
 */
export interface ChunkStorage {
  readonly contract: "storage/1";
  capabilities(): { maxChunkBytes: number; touch: boolean };
  has(
    namespace: string,
    hashes: readonly string[],
    signal?: AbortSignal,
  ): Promise<Set<string>>;
  put(
    namespace: string,
    sha256: string,
    bytes: Uint8Array,
    signal?: AbortSignal,
  ): Promise<void>;
  get(
    namespace: string,
    sha256: string,
    signal?: AbortSignal,
  ): Promise<Uint8Array | null>;
  /** Refreshes `lastModified`, and returns the hashes that are not stored. */
  touch(
    namespace: string,
    hashes: readonly string[],
    signal?: AbortSignal,
  ): Promise<Set<string>>;
  list(
    namespace: string,
    signal?: AbortSignal,
  ): AsyncIterable<{ sha256: string; lastModified: Date }>;
  delete(
    namespace: string,
    sha256: string,
    signal?: AbortSignal,
  ): Promise<void>;
}

/** Syncs one cache with the store. */
export interface SyncService {
  capabilities(): Record<string, boolean>;
  markDirty(options?: SyncOptions): Promise<void>;
  clearDirty(relPaths: readonly string[]): Promise<void>;
  repairUnpushedFiles(options?: RepairOptions): Promise<RepairResult>;
  pullChanged(options?: SyncOptions): Promise<number>;
  pushChanged(options?: SyncOptions): Promise<number>;
  previewPush(options?: SyncOptions): Promise<PushPreview>;
  preparePush(options?: SyncOptions): Promise<PushManifest>;
  commitPush(manifest: PushManifest, options?: SyncOptions): Promise<number>;
  hydrateFile(relPath: string, options?: SyncOptions): Promise<boolean>;
  fetchContent(
    relPath: string,
    options?: SyncOptions,
  ): Promise<Uint8Array | null>;
  fetchForeignContent(
    namespace: string,
    relPath: string,
    signal?: AbortSignal,
  ): Promise<Uint8Array | null>;
  exportCatalog(
    namespace: string,
    rows?: readonly unknown[],
    signal?: AbortSignal,
  ): Promise<void>;
  pullForeignCatalogs(
    namespaces: readonly string[],
    signal?: AbortSignal,
  ): Promise<CatalogExport[]>;
  controlPlaneStore(): ControlPlaneStore;
}

/** Everything that swamp can ask of one configured datastore. */
export interface DatastoreProvider {
  readonly datastoreWideLease: true;
  createLock(datastorePath: string, options?: LockOptions): DistributedLock;
  createVerifier(): Verifier;
  createSyncService(repoDir: string, cachePath: string): SyncService;
  resolveDatastorePath(repoDir: string): string;
  resolveCachePath(repoDir: string): string | undefined;
  registerNamespace(
    datastorePath: string,
    namespace: string,
    repoId: string,
  ): Promise<void>;
  listNamespaces(datastorePath: string): Promise<string[]>;
  datastoreControlPlaneStore(): ControlPlaneStore;
  storage(): ChunkStorage;
}
