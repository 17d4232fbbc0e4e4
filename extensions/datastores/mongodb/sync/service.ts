/**
 * The sync service that swamp calls. It checks each call's options, and hands
 * the work on.
 */
import { resolve } from "node:path";
import { DatastoreError } from "../base/errors.ts";
import { checkedPath, firstNameOf, joinPath, parentOf } from "../base/paths.ts";
import { explainCacheFailure, withCache } from "../cache/cache.ts";
import { statIfPresent } from "../cache/disk.ts";
import { addressOf, claim } from "../cache/location.ts";
import { markSetOf } from "../cache/marks.ts";
import { BULK } from "../cache/sidecar.ts";
import { Writer } from "../cache/writer.ts";
import { type Config, depthOf } from "../config/schema.ts";
import { leasesOf } from "../lock/leases.ts";
import {
  createControlPlane,
  fetchContent,
  Lookups,
  readCatalogs,
  type Revision,
  storeOpener,
} from "../store/mod.ts";
import type { SyncOptions, SyncService } from "../swamp/contract.ts";
import {
  CATALOG_EXPORT,
  checkedNamespace,
  EXPORTED_ROWS,
  isRaw,
  isRunRecord,
  locate,
  ModelPlace,
  versionDirectoryOf,
} from "../swamp/layout.ts";
import { readRepoMarker } from "../swamp/repo.ts";
import { PreparedPush } from "./commit_plan.ts";
import { Downloads } from "./downloads.ts";
import { hydrate } from "./hydrate.ts";
import { pull } from "./pull.ts";
import { preparePush, previewPush, type PushOptions } from "./push.ts";
import { sortReports } from "./reports.ts";
import { repairUnpushedFiles } from "./repair.ts";
import type { SyncRequest } from "./request.ts";

/** Where a sync service works. */
export interface ServiceSetting {
  config: Config;
  repoDir: string;
  cachePath: string;
  /**
   * Makes the first push check every file, unless a pull or a lock comes first.
   * `datastore setup` copies files in without marks.
   */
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

  // Fetching a file normally does not allow a later push to overwrite it.
  // swamp's conformance suite needs one exception: it fetches a `raw` that is
  // outside any version, creates that file, and expects it to replace the
  // store's. swamp itself writes no such file.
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
  /** Runs one call, and adds a remedy to any disk error. */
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
    isRescan: setting.walkFirst && boundNamespace === undefined &&
      request.leases().length === 0,
  });
  const prepare = (request: SyncRequest): Promise<PreparedPush> => {
    const how = pushOptions(request);
    boundNamespace ??= request.namespace;
    return preparePush(request, how);
  };
  const commit = async (
    prepared: PreparedPush,
    given: SyncRequest,
  ): Promise<number> => {
    const count = await prepared.commit(given);
    const request = {
      ...given,
      namespace: prepared.request.namespace,
      models: undefined,
    };
    // If this push deleted a version or a run, a shallow cache may lack the one
    // that has become the newest.
    const lowered = new Set(
      (request.settings().depth ? prepared.job.decided.upload : [])
        .filter(({ path, local }) =>
          !local && (versionDirectoryOf(path) || isRunRecord(path))
        ).map(({ path }) => parentOf(versionDirectoryOf(path) ?? path)),
    );
    const directories = [
      ...await sortReports(request, prepared.job.unsorted),
      ...lowered,
    ];
    if (directories.length) {
      await pull(request, { directories, isUnasked: true });
    }
    return count;
  };
  /**
   * Restores an item's missing files before a run writes to it, so that no
   * version number is reused.
   */
  const mendItem = (item: string, model: ModelPlace): Promise<unknown> => {
    const request = {
      ...requestOf({ namespace: locate(item).namespace }),
      models: [model],
    };
    // A failure here loses nothing: a version with a reused number is kept as a
    // conflict.
    return pull(request, { directories: [item], isUnasked: true }).catch(
      () => {},
    );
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

    async markDirty(options): Promise<void> {
      try {
        const mark = markOf(options?.relPath);
        if (mark === undefined) return;
        if (!isClaimed) claim(root, config, repoDir);
        isClaimed = true;
        const model = marks.modelWithGapAt(mark);
        if (model) await mendItem(mark, model);
        marks.add(mark, leasesOf(repoDir));
      } catch (error) {
        throw explainCacheFailure(error, root);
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
          return commit(manifest, request);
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
        async (request) => await commit(await prepare(request), request),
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
      const relPath = `${checkedNamespace(namespace)}/${EXPORTED_ROWS}`;
      await service.markDirty({ relPath });
      await writeRows(root, namespace, rows, signal);
      await service.pushChanged({ namespace, signal });
    },

    pullForeignCatalogs: async (namespaces, signal) =>
      await readCatalogs(open(signal), namespaces),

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
  return { lazy, namespace, depth: depthOf(config, repoDir) };
}

/**
 * Normalises a marked path. Returns `undefined` for a path outside the cache,
 * which swamp sometimes marks.
 */
function markOf(relPath: string = BULK): string | undefined {
  const names = relPath.split("/").filter((name) => name && name !== ".");
  if (/^(\/|[A-Za-z]:\/)/.test(relPath) || names.includes("..")) return;
  return names.length ? checkedPath(names.join("/")) : BULK;
}

/**
 * Writes the exported catalog rows into the cache. Without `rows`, it copies
 * the export that swamp has written, if there is one.
 */
function writeRows(
  root: string,
  namespace: string,
  rows?: readonly unknown[],
  signal?: AbortSignal,
): Promise<void> {
  return withCache(root, signal, async ({ disk }) => {
    const swamps = disk.absolute(`${namespace}/${CATALOG_EXPORT}`);
    if (!rows && !statIfPresent(swamps)) return;
    const bytes = rows
      ? new TextEncoder().encode(JSON.stringify(rows))
      : Deno.readFileSync(swamps);
    const writer = new Writer(disk);
    await writer.write(`${namespace}/${EXPORTED_ROWS}`, bytes);
    writer.finish();
  });
}
