/** What swamp expects of a datastore, as types. */

/** Who holds a lock. */
export interface LockInfo {
  holder: string;
  hostname: string;
  pid: number;
  /** The last renewal, on the clock of the machine that asked. */
  acquiredAt: string;
  ttlMs: number;
  nonce: string;
}

/** Which lock is meant, and how patiently to wait for it. */
export interface LockOptions {
  lockKey?: string;
  namespace?: string;
  ttlMs?: number;
  retryIntervalMs?: number;
  maxWaitMs?: number;
}

/** A lock that all machines on one store respect. */
export interface DistributedLock {
  /** An abort ends the wait with the signal's reason, holding nothing. */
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
  /** Asks for hashes rather than times. Files are always compared by hash. */
  exact?: boolean;
}

/** How the cache's files differ from the store's. A sample has up to 20 paths. */
export interface RepairResult {
  /** Files that the store never had, and still lacks. */
  unpushed: number;
  samplePaths: string[];
  /** Files that this cache never synced, and the store has with other bytes. */
  alreadyPresent: number;
  sampleAlreadyPresent: string[];
  locallyModified: number;
  sampleModified: string[];
  /** Files that could not be compared. */
  unknown: number;
  sampleUnknown: string[];
  peerDeleted: number;
  samplePeerDeleted: string[];
  /** Synced files that the store now has with other bytes. */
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

/** Small records that bypass the cache. */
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

/** Immutable chunks that swamp names, and collects, itself. */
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

/** Keeps one cache and the store in step. */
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
