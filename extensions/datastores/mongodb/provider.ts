/** Wires the lock, the verifier and the sync service to one config. */
import { join, resolve, sep } from "node:path";
import { processWide } from "./base/process.ts";
import { cachePathFor } from "./cache/location.ts";
import { parseConfig } from "./config/schema.ts";
import { Lock } from "./lock/lock.ts";
import { createChunkStorage } from "./store/chunk_storage.ts";
import {
  createControlPlane,
  listNamespaces,
  registerNamespace,
} from "./store/control_plane.ts";
import { verify } from "./store/health.ts";
import { type StoreOpener, storeOpener } from "./store/store.ts";
import type { DatastoreProvider } from "./swamp/contract.ts";
import { createSyncService } from "./sync/service.ts";

const DATASTORE_PATH = sep + join(".swamp", "mongodb-datastore");

/** swamp names the repo to one provider, and then uses others without it. */
const lastRepo = processWide<{ dir?: string }>("repo", () => ({}));

/** Cheap: nothing is read or sent until a member needs it. */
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
      new Lock(opener(datastorePath), options, repoOf(datastorePath)),

    createVerifier: () => ({
      verify: () => {
        verified = true;
        return verify(config, repoDir());
      },
    }),

    // Only `datastore setup` verifies and then pushes with one provider. It
    // copies files in without marks and deletes the originals afterwards.
    createSyncService: (dir, cachePath) =>
      createSyncService({
        config,
        repoDir: remember(dir),
        cachePath,
        walkFirst: verified,
      }),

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
