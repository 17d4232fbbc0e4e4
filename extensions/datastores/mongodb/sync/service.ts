/** swamp's sync calls: checks their options, and hands them on. */
import { resolve } from "node:path";
import { DatastoreError } from "../base/errors.ts";
import { checkedPath, firstNameOf, joinPath } from "../base/paths.ts";
import { explainCacheFailure, withCache } from "../cache/cache.ts";
import { statIfPresent } from "../cache/disk.ts";
import { addressOf, claim } from "../cache/location.ts";
import { markSetOf } from "../cache/marks.ts";
import { BULK } from "../cache/sidecar.ts";
import { Writer } from "../cache/writer.ts";
import type { Config } from "../config/schema.ts";
import { leasesOf } from "../lock/leases.ts";
import { createControlPlane } from "../store/control_plane.ts";
import type { Revision } from "../store/format.ts";
import { storeOpener } from "../store/store.ts";
import type { SyncOptions, SyncService } from "../swamp/contract.ts";
import {
  CATALOG_EXPORT,
  checkedNamespace,
  isRaw,
  ModelPlace,
  versionDirectoryOf,
} from "../swamp/layout.ts";
import { readRepoMarker } from "../swamp/repo.ts";
import { PreparedPush } from "./commit_plan.ts";
import { Downloads } from "./downloads.ts";
import { fetchCatalogs, fetchContent, Lookups } from "./fetch.ts";
import { hydrate } from "./hydrate.ts";
import { pull } from "./pull.ts";
import { preparePush, previewPush, type PushOptions } from "./push.ts";
import { repairUnpushedFiles } from "./repair.ts";
import type { SyncRequest } from "./request.ts";

/** Where a sync service works. */
export interface ServiceSetting {
  config: Config;
  repoDir: string;
  cachePath: string;
  /** Its first push walks the cache, unless a pull or a lock comes before. */
  walkFirst?: boolean;
}

/** The sync service of one cache. */
export function createSyncService(setting: ServiceSetting): SyncService {
  const { config } = setting;
  const repoDir = resolve(setting.repoDir);
  const root = resolve(setting.cachePath);
  const open = storeOpener(config, repoDir);
  const marks = markSetOf(root);
  const lookups = new Lookups(open);
  let boundNamespace: string | undefined;
  let settings: ReturnType<SyncRequest["settings"]> | undefined;
  let isClaimed = false;

  // A fetch is only a look. swamp's conformance suite makes one exception: it
  // creates a `raw` that it has only fetched, outside any version, and expects
  // that to replace the store's. swamp itself writes no such file.
  const replaceable = new Map<string, string>();
  const noteFetched = ({ path, id }: Revision): void => {
    if (!isRaw(path) || versionDirectoryOf(path)) return;
    if (!statIfPresent(`${root}/${path}`)) replaceable.set(path, id);
  };

  const requestOf = (options: SyncOptions = {}): SyncRequest => {
    const { signal, context } = options;
    const namespace = options.namespace
      ? checkedNamespace(options.namespace)
      : "";
    const store = open(signal);
    return {
      store,
      address: addressOf(config, store.target),
      repoDir,
      root,
      marks,
      downloads: new Downloads(store, root),
      replaceable,
      signal,
      namespace,
      models: context?.models?.map((it) => new ModelPlace(it, namespace)),
      leases: () => leasesOf(repoDir, store.key),
      settings: () => settings ??= settingsOf(config, repoDir),
    };
  };
  /** Runs one call, and gives a failure of the disk its remedy. */
  const serve = async <T>(
    options: SyncOptions | undefined,
    call: (request: SyncRequest) => Promise<T>,
  ): Promise<T> => {
    const request = requestOf(options);
    try {
      const result = await call(request);
      request.downloads.discardUnused();
      return result;
    } catch (error) {
      throw explainCacheFailure(error, root);
    }
  };
  const pushOptions = (request: SyncRequest): PushOptions => ({
    walk: setting.walkFirst && boundNamespace === undefined &&
      request.leases().length === 0,
  });
  const prepare = (request: SyncRequest): Promise<PreparedPush> => {
    const how = pushOptions(request);
    boundNamespace ??= request.namespace;
    return preparePush(request, how);
  };

  const service: SyncService = {
    capabilities: () => ({
      scopedSync: true,
      twoPhaseSync: true,
      previewPush: true,
      lazyHydration: true,
      namespacedSync: true,
      configRefresh: true,
      controlPlane: true,
    }),

    markDirty(options): Promise<void> {
      try {
        const mark = markOf(options?.relPath);
        if (mark === undefined) return Promise.resolve();
        if (!isClaimed) claim(root, config, repoDir);
        isClaimed = true;
        marks.add(mark, leasesOf(repoDir));
        return Promise.resolve();
      } catch (error) {
        return Promise.reject(explainCacheFailure(error, root));
      }
    },

    clearDirty: async (relPaths) =>
      await marks.clear(relPaths.flatMap((path) => markOf(path) || [])),

    pullChanged: (options) =>
      serve(options, (request) => {
        boundNamespace ??= request.namespace;
        const directories = options?.subdirs?.map((subdir) =>
          joinPath(request.namespace, checkedPath(subdir.replace(/\/+$/, "")))
        );
        return pull(request, {
          directories: directories?.length ? directories : undefined,
          metadataOnly: options?.metadataOnly,
        });
      }),

    previewPush: (options) =>
      serve(options, (request) => previewPush(request, pushOptions(request))),

    preparePush: (options) => serve(options, prepare),

    commitPush: (manifest, options) =>
      serve(options, (request) => {
        if (
          manifest instanceof PreparedPush && manifest.request.root === root
        ) {
          return manifest.commit(request);
        }
        throw new DatastoreError(
          "bad_input",
          "commitPush needs the manifest that preparePush returned for this " +
            "cache, in this process. Nothing was committed; prepare again.",
        );
      }),

    pushChanged: (options) =>
      serve(
        options,
        async (request) => await (await prepare(request)).commit(),
      ),

    repairUnpushedFiles: (options = {}) =>
      serve(options, (request) => repairUnpushedFiles(request, options)),

    async hydrateFile(relPath, options): Promise<boolean> {
      const path = checkedPath(relPath);
      const namespace = options?.namespace ??
        (firstNameOf(path) === boundNamespace ? boundNamespace : "");
      return await serve({ ...options, namespace }, (it) => hydrate(it, path));
    },

    fetchContent: async (relPath, options) =>
      await fetchContent(
        open(options?.signal),
        relPath,
        options?.namespace,
        { find: lookups.finder(options), onFetched: noteFetched },
      ),

    async fetchForeignContent(namespace, relPath, signal) {
      const path = `${checkedNamespace(namespace)}/${checkedPath(relPath)}`;
      return await fetchContent(open(signal), path, namespace);
    },

    async exportCatalog(namespace, rows, signal): Promise<void> {
      const relPath = `${checkedNamespace(namespace)}/${CATALOG_EXPORT}`;
      await service.markDirty({ relPath });
      // Without rows, swamp has written the file itself.
      if (rows) await writeJson(root, relPath, rows, signal);
      await service.pushChanged({ namespace, signal });
    },

    pullForeignCatalogs: async (namespaces, signal) =>
      await fetchCatalogs(open(signal), namespaces),

    controlPlaneStore: () => createControlPlane(open, () => boundNamespace),
  };
  return service;
}

function settingsOf(
  config: Config,
  repoDir: string,
): ReturnType<SyncRequest["settings"]> {
  const { hydrationStrategy, namespace } = readRepoMarker(repoDir).datastore ??
    {};
  const lazy = (config.hydrationStrategy ?? hydrationStrategy) === "lazy";
  return { lazy, namespace };
}

/** `undefined` for a path outside the cache, which swamp sometimes marks. */
function markOf(relPath: string = BULK): string | undefined {
  const names = relPath.split("/").filter((name) => name && name !== ".");
  if (/^(\/|[A-Za-z]:\/)/.test(relPath) || names.includes("..")) return;
  return names.length ? checkedPath(names.join("/")) : BULK;
}

function writeJson(
  root: string,
  path: string,
  value: unknown,
  signal?: AbortSignal,
): Promise<void> {
  return withCache(root, signal, async ({ disk }) => {
    const writer = new Writer(disk);
    await writer.write(path, new TextEncoder().encode(JSON.stringify(value)));
    writer.finish();
  });
}
