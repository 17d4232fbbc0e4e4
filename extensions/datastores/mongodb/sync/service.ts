/** swamp's sync calls: checks their options, and hands them on. */
import { resolve } from "node:path";
import { explainCacheFailure, withCache } from "../cache/cache.ts";
import { dirtySetOf } from "../cache/dirty_set.ts";
import { BULK } from "../cache/sidecar.ts";
import { Writer } from "../cache/writer.ts";
import { readRepoMarker } from "../config/repo.ts";
import type { Config } from "../config/schema.ts";
import type { SyncOptions, SyncService } from "../contract.ts";
import { DatastoreError } from "../errors.ts";
import {
  CATALOG_EXPORT,
  checkedNamespace,
  ModelPlace,
  neverSyncs,
} from "../layout.ts";
import { leasesOf } from "../lock/leases.ts";
import { checkedPath, firstNameOf, joinPath } from "../paths.ts";
import { createControlPlane } from "../store/control_plane.ts";
import type { Revision } from "../store/format.ts";
import { storeOpener } from "../store/store.ts";
import { fetchCatalogs, fetchContent } from "./fetch.ts";
import type { PushOptions } from "./local_changes.ts";
import { hydrate, pull } from "./pull.ts";
import { commitPush, PreparedPush, preparePush, previewPush } from "./push.ts";
import type { SyncRequest } from "./request.ts";

const REMEMBERED_FETCHES = 256;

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
  const dirty = dirtySetOf(root);
  let boundNamespace: string | undefined;
  let prefersLazy: boolean | undefined;
  const fetched = new Map<string, string>();
  const remember = ({ path, id }: Revision): void => {
    fetched.delete(path);
    fetched.set(path, id);
    if (fetched.size > REMEMBERED_FETCHES) {
      fetched.delete([...fetched.keys()][0]);
    }
  };

  const requestOf = (options: SyncOptions = {}): SyncRequest => {
    const { signal, context } = options;
    const namespace = options.namespace
      ? checkedNamespace(options.namespace)
      : "";
    const store = open(signal);
    return {
      store,
      root,
      dirty,
      fetched,
      signal,
      namespace,
      models: context?.models?.map((it) => new ModelPlace(it, namespace)),
      leases: () => leasesOf(repoDir, store.key),
      prefersLazy: () =>
        prefersLazy ??= (config.hydrationStrategy ??
          readRepoMarker(repoDir).datastore?.hydrationStrategy) === "lazy",
    };
  };
  const pushOptions = (request: SyncRequest): PushOptions => ({
    walk: setting.walkFirst && boundNamespace === undefined &&
      request.leases().length === 0,
  });
  const prepare = (options?: SyncOptions): Promise<PreparedPush> => {
    const request = requestOf(options);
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
        if (mark !== undefined) dirty.add(mark, leasesOf(repoDir));
        return Promise.resolve();
      } catch (error) {
        return Promise.reject(explainCacheFailure(error, root));
      }
    },

    async pullChanged(options): Promise<number> {
      const request = requestOf(options);
      boundNamespace ??= request.namespace;
      const directories = options?.subdirs?.map((subdir) =>
        joinPath(request.namespace, checkedPath(subdir.replace(/\/+$/, "")))
      );
      return await pull(request, {
        directories: directories?.length ? directories : undefined,
        metadataOnly: options?.metadataOnly,
      });
    },

    async previewPush(options) {
      const request = requestOf(options);
      return await previewPush(request, pushOptions(request));
    },

    preparePush: async (options) => await prepare(options),

    async commitPush(manifest, options): Promise<number> {
      if (manifest instanceof PreparedPush && manifest.request.root === root) {
        return await commitPush(requestOf(options), manifest);
      }
      throw new DatastoreError(
        "bad_input",
        "commitPush needs the manifest that preparePush returned for this " +
          "cache, in this process. Nothing was committed; prepare again.",
      );
    },

    async pushChanged(options): Promise<number> {
      const prepared = await prepare(options);
      return await commitPush(prepared.request, prepared);
    },

    async hydrateFile(relPath, options): Promise<boolean> {
      const namespace = options?.namespace ??
        (firstNameOf(checkedPath(relPath)) === boundNamespace
          ? boundNamespace
          : "");
      if (neverSyncs(checkedPath(relPath), namespace)) return false;
      return await hydrate(requestOf({ ...options, namespace }), relPath);
    },

    fetchContent: async (relPath, options) =>
      await fetchContent(
        open(options?.signal),
        relPath,
        options?.namespace,
        remember,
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
    writer.makeRoom(path);
    const bytes = new TextEncoder().encode(JSON.stringify(value));
    writer.place(await writer.drafts.write(bytes), path);
    writer.finish();
  });
}
