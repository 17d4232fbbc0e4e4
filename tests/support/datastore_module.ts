/** The part of any datastore module that the host calls. */
export interface DatastoreModule<S extends SyncService = SyncService> {
  createProvider(config: Record<string, unknown>): Provider<S>;
}

/** What `createProvider` gives. */
export interface Provider<S extends SyncService = SyncService> {
  createLock(
    datastorePath: string,
    options?: { lockKey?: string; maxWaitMs?: number },
  ): Lock;
  createSyncService(repoDir: string, cachePath: string): S;
  resolveDatastorePath(repoDir: string): string;
  datastoreControlPlaneStore?(): { get(key: string): Promise<unknown> };
}

/** A lock, global or on one model. */
export interface Lock {
  acquire(): Promise<void>;
  release(): Promise<void>;
  inspect(): Promise<
    { holder: string; acquiredAt: string; ttlMs: number; nonce?: string } | null
  >;
  forceRelease(expectedNonce: string): Promise<boolean>;
}

/** The options of a pull or a push. */
export interface SyncOptions {
  signal?: AbortSignal;
  context?: { models: { modelType: string; modelId: string }[] };
  namespace?: string;
  metadataOnly?: boolean;
}

/** Moves files between a cache and the store. */
export interface SyncService {
  capabilities?(): { scopedSync?: boolean; twoPhaseSync?: boolean };
  markDirty(options?: { relPath?: string }): Promise<void>;
  pullChanged(options?: SyncOptions): Promise<number | void>;
  pushChanged(options?: SyncOptions): Promise<number | void>;
  fetchContent?(relPath: string, options?: SyncOptions): Promise<unknown>;
  preparePush?(options?: SyncOptions): Promise<unknown>;
  commitPush?(manifest: unknown, options?: SyncOptions): Promise<number | void>;
}
