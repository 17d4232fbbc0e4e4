/** Wires the lock, the verifier and the sync service to one config. */
import { join, resolve, sep } from "node:path";
import { SpanStatusCode, trace } from "npm:@opentelemetry/api@1.9.0";
import { DatastoreError } from "./base/errors.ts";
import { warn } from "./base/notices.ts";
import { processWide } from "./base/process.ts";
import { earlierDataNote, firstEarlierDataNote } from "./cache/earlier_data.ts";
import { cachePathFor } from "./cache/location.ts";
import { type Config, DATASTORE_TYPE, parseConfig } from "./config/schema.ts";
import { Lock } from "./lock/lock.ts";
import {
  createChunkStorage,
  createControlPlane,
  listNamespaces,
  registerNamespace,
  type StoreOpener,
  storeOpener,
  verify,
} from "./store/mod.ts";
import type {
  DatastoreProvider,
  Health,
  SyncOptions,
  SyncService,
} from "./swamp/contract.ts";
import { globalLockKey } from "./swamp/layout.ts";
import { defaultCachePath } from "./swamp/repo.ts";
import { createSyncService } from "./sync/service.ts";

const DATASTORE_PATH = sep + join(".swamp", "mongodb-datastore");

/**
 * swamp passes the repo's directory to one provider, and then uses other
 * providers without passing it. Those fall back on this value.
 */
const lastRepo = processWide<{ dir?: string; lastNote?: string }>(
  "repo",
  () => ({}),
);

/**
 * Only checks the config. No file is read and no request sent until a method
 * needs it.
 */
export function createProvider(rawConfig: unknown): DatastoreProvider {
  const config = parseConfig(rawConfig);
  let ownRepoDir: string | undefined;
  let verified = false;

  const remember = (repoDir: string): string =>
    ownRepoDir = lastRepo.dir = resolve(repoDir);
  const repoDir = (datastorePath?: string): string =>
    repoOf(datastorePath) ?? ownRepoDir ?? lastRepo.dir ??
      resolve(Deno.env.get("SWAMP_REPO_DIR") ?? ".");
  const opener = (datastorePath?: string): StoreOpener => (signal) =>
    storeOpener(config, repoDir(datastorePath))(signal);

  return {
    datastoreWideLease: true,
    resolveDatastorePath: (dir) => join(remember(dir), DATASTORE_PATH),
    resolveCachePath: (dir) => cachePathFor(config, remember(dir)),

    createLock: (datastorePath, options) =>
      tracedLock(
        new Lock(opener(datastorePath), options, repoOf(datastorePath)),
        options?.lockKey ?? globalLockKey(options?.namespace),
      ),

    createVerifier: () => ({
      verify: async () => {
        verified = true;
        const dir = repoDir();
        return withEarlierData(await verify(config, dir), config, dir);
      },
    }),

    // Only `swamp datastore setup` verifies and then pushes with the same
    // provider. It copies files into the cache without marking them, and then
    // deletes the originals. So after a verify, the first push must walk the
    // whole cache.
    createSyncService: (dir, cachePath) =>
      tracedService(
        createSyncService({
          config,
          repoDir: remember(dir),
          cachePath,
          walkFirst: verified,
        }),
        () => tell(firstEarlierDataNote(resolve(dir), cachePath)),
      ),

    registerNamespace: async (datastorePath, namespace, repoId) =>
      await registerNamespace(opener(datastorePath)(), namespace, repoId),
    listNamespaces: async (datastorePath) =>
      await listNamespaces(opener(datastorePath)()),
    datastoreControlPlaneStore: () =>
      createControlPlane(opener(), () => undefined),
    storage: () => createChunkStorage(opener()),
  };
}

function repoOf(datastorePath?: string): string | undefined {
  if (!datastorePath?.endsWith(DATASTORE_PATH)) return undefined;
  return resolve(datastorePath, "..", "..");
}

/**
 * Adds a note about data that the repo has from before this datastore. Also
 * prints it as a warning, because swamp shows the health message only for an
 * unhealthy store.
 */
function withEarlierData(health: Health, config: Config, dir: string): Health {
  const earlierData = health.healthy &&
    earlierDataNote(
      dir,
      () => cachePathFor(config, dir) ?? defaultCachePath(dir),
    );
  if (!earlierData) return health;
  tell(earlierData);
  return { ...health, details: { ...health.details, earlierData } };
}

/**
 * Warns, unless the note repeats the last one. `swamp serve` may check the
 * store's health every second.
 */
function tell(note?: string): void {
  if (!note || note === lastRepo.lastNote) return;
  lastRepo.lastNote = note;
  warn(note);
}

function tracedService(
  service: SyncService,
  afterPull: () => void,
): SyncService {
  const scope = (options?: SyncOptions): SpanAttributes => ({
    "datastore.namespace": options?.namespace,
  });
  return {
    ...service,
    async pullChanged(options): Promise<number> {
      const pulled = await inSpan(
        "pull",
        scope(options),
        () => service.pullChanged(options),
      );
      afterPull();
      return pulled;
    },
    pushChanged: (options) =>
      inSpan("push", scope(options), () => service.pushChanged(options)),
    preparePush: (options) =>
      inSpan(
        "push.prepare",
        scope(options),
        () => service.preparePush(options),
      ),
    commitPush: (manifest, options) =>
      inSpan(
        "push.commit",
        scope(options),
        () => service.commitPush(manifest, options),
      ),
  };
}

/**
 * Adds tracing spans to `acquire` and `release`. They are replaced on the
 * object itself, so that `withLock` is traced too.
 */
function tracedLock(lock: Lock, key: string): Lock {
  const [acquire, release] = [lock.acquire.bind(lock), lock.release.bind(lock)];
  const attributes = { "lock.key": key };
  lock.acquire = (signal) =>
    inSpan("lock.acquire", attributes, () => acquire(signal));
  lock.release = () => inSpan("lock.release", attributes, release);
  return lock;
}

type SpanAttributes = Record<string, string | undefined>;

/**
 * Runs `work` in a tracing span. The span records only an error's code, because
 * the message may quote stored data.
 */
function inSpan<T>(
  name: string,
  attributes: SpanAttributes,
  work: () => Promise<T>,
): Promise<T> {
  return trace.getTracer(DATASTORE_TYPE).startActiveSpan(
    `mongodb-datastore.${name}`,
    { attributes },
    async (span) => {
      try {
        const result = await work();
        if (typeof result === "number") {
          span.setAttribute("datastore.files", result);
        }
        return result;
      } catch (error) {
        const type = error instanceof DatastoreError
          ? error.code
          : (error as Error)?.name;
        span.setAttribute("error.type", String(type));
        span.setStatus({ code: SpanStatusCode.ERROR });
        throw error;
      } finally {
        span.end();
      }
    },
  );
}
