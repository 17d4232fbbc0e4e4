import { setTimeout as sleep } from "node:timers/promises";
import type {
  DatastoreModule,
  Lock,
  Provider,
  SyncService,
} from "./datastore_module.ts";
import {
  type CacheLocation,
  layDownRuns,
  type Model,
  modelDir,
  planRun,
  writeAtomically,
} from "./run_files.ts";

export { type Model, modelDir, modelNamed } from "./run_files.ts";

/**
 * One simulated machine: a datastore module, its unparsed config, a repo and a
 * cache.
 */
export interface HostOptions<S extends SyncService> extends CacheLocation {
  datastore: DatastoreModule<S>;
  config: Record<string, unknown>;
  repoDir: string;
  /** How long to wait for a lock. Default: swamp's 60 s. */
  maxWaitMs?: number;
  /**
   * Which 2026 release of swamp to imitate, since their calls differ. Default:
   * August's.
   */
  swamp?: "August" | "October";
  /** The rows of a namespace's catalog export. Default: one, for the run's model. */
  catalogRows?: () => unknown[];
}

/** The counts that the datastore returned in one command. */
export interface Counts {
  pulled: number;
  pushed: number;
}

/** What one model run did. */
export interface RunResult extends Counts {
  /** The version of its `result`. */
  version: number;
  /** The cache-relative paths of its 14 files. */
  files: string[];
  /**
   * The time spent creating and writing the files, which does not count as the
   * datastore's.
   */
  hostMs: number;
}

/** A command's own work, between its pull and its push. */
export type Body<S, T> = (sync: S) => T | Promise<T>;

/**
 * A simulated swamp. It makes the datastore calls that swamp's commands make,
 * in the same order.
 */
export interface Host<S extends SyncService = SyncService> {
  repoDir: string;
  cachePath: string;
  /** `swamp model method run`. `attributes` becomes the `raw` of `result`. */
  runModel(
    model: Model,
    options?: { attributes?: Record<string, unknown> },
  ): Promise<RunResult>;
  /** A run's locks, pull and push around `body`. If it throws, no push is made. */
  underModelLock<T>(
    model: Model,
    body: Body<S, T>,
  ): Promise<Counts & { value: T }>;
  /** A command such as `data gc`: acquire, pull, `body`, push, release. */
  underGlobalLock<T>(body: Body<S, T>): Promise<Counts & { value: T }>;
  /** `swamp datastore sync`. */
  sync(): Promise<Counts>;
  /** A sync service from a new provider, for calls outside any lock. */
  syncService(): S;
  /** The model's lock, or the global one, from a new provider. */
  lock(model?: Model): Lock;
  /** Writes a cache file by temporary file and rename, with no mark. */
  write(relPath: string, content: string | Uint8Array): void;
  /**
   * Writes `count` runs to the cache with no datastore call. Returns the number
   * of files written.
   */
  layDownRuns(model: Model, count: number): number;
}

/** Creates a simulated swamp for any datastore module. */
export function createHost<S extends SyncService>(
  options: HostOptions<S>,
): Host<S> {
  const { datastore, config, repoDir, cachePath, namespace } = options;
  const { maxWaitMs = 60_000 } = options;
  const isOctober = options.swamp === "October";
  const scope = namespace ? { namespace } : {};
  Deno.mkdirSync(repoDir, { recursive: true });
  Deno.mkdirSync(cachePath, { recursive: true });

  const newProvider = () => datastore.createProvider(config);
  const datastorePath = newProvider().resolveDatastorePath(repoDir);
  const syncService = () => newProvider().createSyncService(repoDir, cachePath);
  const write: Host["write"] = (relPath, content) =>
    writeAtomically(cachePath, relPath, content);

  function lockOf(provider: Provider<S>, model?: Model): Lock {
    const lockKey = model
      ? `${modelDir(model, namespace)}/.lock`
      : namespace && `.locks/${namespace}.lock`;
    return provider.createLock(datastorePath, {
      ...(lockKey && { lockKey }),
      maxWaitMs,
    });
  }

  /** All of a run's locks come from one provider; each retry makes another. */
  async function acquireModelLock(
    model: Model,
  ): Promise<{ provider: Provider<S>; lock: Lock }> {
    while (true) {
      const provider = newProvider();
      if (isOctober) {
        await provider.datastoreControlPlaneStore?.().get("datastore-format");
      }
      const global = lockOf(provider);
      const before = await global.inspect();
      if (before) await waitOut(global, before.ttlMs);

      const lock = lockOf(provider, model);
      await lock.acquire();
      if (isOctober) await lock.inspect();
      const after = await global.inspect().catch(async (error) => {
        await releaseQuietly(lock);
        throw error;
      });
      if (!after) return { provider, lock };
      await releaseQuietly(lock);
      await waitOut(global, after.ttlMs);
    }
  }

  /**
   * In a namespace, swamp rewrites its catalog export before every push, and
   * marks the file afterwards.
   */
  async function exportCatalog(sync: S, model: Model): Promise<void> {
    if (!namespace) return;
    const relPath = `${namespace}/.catalog-export.json`;
    const row = { namespace, model_id: model.modelId, model_name: model.name };
    write(relPath, JSON.stringify(options.catalogRows?.() ?? [row], null, 2));
    await sync.markDirty({ relPath });
  }

  /**
   * `writtenBy` returns the directories of the versions that October's swamp
   * reads back after its push.
   */
  async function underModelLock<T>(
    model: Model,
    body: Body<S, T>,
    writtenBy: (value: T) => string[] = () => [],
  ) {
    const sync = syncService();
    const { scopedSync, twoPhaseSync } = sync.capabilities?.() ?? {};
    const models = [{ modelType: model.modelType, modelId: model.modelId }];
    const scoped = { ...(scopedSync && { context: { models } }), ...scope };

    const { provider, lock } = await acquireModelLock(model);
    try {
      const pulled = await sync.pullChanged(scoped) ?? 0;
      const value = await body(sync);
      const written = isOctober ? writtenBy(value) : [];
      const latestOf = (version: string) => version.replace(/\d+$/, "latest");
      if (isOctober) await lock.inspect();
      for (const relPath of written.flatMap((it) => [it, latestOf(it)])) {
        await sync.markDirty({ relPath });
      }
      let pushed;
      if (twoPhaseSync && sync.preparePush && sync.commitPush) {
        await exportCatalog(sync, model);
        const manifest = await sync.preparePush(scoped);
        pushed = await holding(
          lockOf(provider),
          () => sync.commitPush!(manifest, namespace ? scope : undefined),
        );
      } else {
        pushed = await holding(lockOf(provider), async () => {
          await exportCatalog(sync, model);
          return await sync.pushChanged(scoped);
        });
      }
      await Promise.all(written.map(async (version) => {
        for (const path of [`${version}/metadata.yaml`, latestOf(version)]) {
          const call = { ...scope, signal: new AbortController().signal };
          if (await sync.fetchContent?.(path, call) !== null) continue;
          throw new Error(`The store lacks ${path} after the push.`);
        }
      }));
      return { pulled, pushed: pushed ?? 0, value };
    } finally {
      await releaseQuietly(lock);
    }
  }

  async function pullThenPush<T>(sync: S, body: Body<S, T>, lazy: boolean) {
    const call = () => ({ signal: new AbortController().signal, ...scope });
    const pulled = await sync.pullChanged({
      ...call(),
      ...(lazy && { metadataOnly: true }),
    }) ?? 0;
    const value = await body(sync);
    return { pulled, pushed: await sync.pushChanged(call()) ?? 0, value };
  }

  return {
    repoDir,
    cachePath,
    underModelLock,
    syncService,
    write,
    lock: (model) => lockOf(newProvider(), model),
    layDownRuns: (model, count) => layDownRuns(options, model, count),

    async runModel(model, { attributes } = {}) {
      const { value, ...counts } = await underModelLock(
        model,
        async (sync) => {
          let start = performance.now();
          const { version, steps } = planRun(options, model, attributes);
          let hostMs = performance.now() - start;
          for (const { mark, files } of steps) {
            await sync.markDirty({ relPath: mark });
            start = performance.now();
            for (const { relPath, content } of files) write(relPath, content);
            hostMs += performance.now() - start;
            if (isOctober) await sync.markDirty({ relPath: mark });
          }
          const files = steps.flatMap((s) => s.files).map((f) => f.relPath);
          return { version, files, hostMs };
        },
        ({ files }) =>
          files.filter((it) => it.endsWith("/raw")).map((it) =>
            it.slice(0, -4)
          ),
      );
      return { ...counts, ...value };
    },

    async underGlobalLock(body) {
      const provider = newProvider();
      const lock = lockOf(provider);
      const sync = provider.createSyncService(repoDir, cachePath);
      const lazy = config.hydrationStrategy === "lazy";
      return await holding(lock, () => pullThenPush(sync, body, lazy));
    },

    async sync() {
      // As in swamp, the lock's provider also creates a sync service that is
      // never used.
      const provider = newProvider();
      const lock = lockOf(provider);
      provider.createSyncService(repoDir, cachePath);
      const { pulled, pushed } = await holding(
        lock,
        () => pullThenPush(syncService(), () => {}, false),
      );
      return { pulled, pushed };
    },
  };
}

/** Looks at a held global lock once a second, until it is free or stale. */
async function waitOut(global: Lock, ttlMs: number): Promise<void> {
  const deadline = performance.now() + 2 * ttlMs;
  while (true) {
    await sleep(1_000);
    const held = await global.inspect();
    if (!held) return;
    if (Date.parse(held.acquiredAt) + held.ttlMs < Date.now()) {
      if (held.nonce) await global.forceRelease(held.nonce).catch(() => {});
      return;
    }
    if (performance.now() >= deadline) {
      throw Object.assign(
        new Error(`${held.holder} has held the global lock for too long.`),
        { name: "LockTimeoutError", code: "lock_timeout" },
      );
    }
  }
}

async function holding<T>(lock: Lock, work: () => Promise<T>): Promise<T> {
  await lock.acquire();
  try {
    return await work();
  } finally {
    await releaseQuietly(lock);
  }
}

/** A failed release does not fail a swamp command. */
function releaseQuietly(lock: Lock): Promise<void> {
  return lock.release().catch(() => {});
}
