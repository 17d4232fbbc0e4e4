/** `rescan`: pushes the files in a cache that swamp never reported as changed. */
import { resolve } from "node:path";
import { z } from "npm:zod@4";
import { quote } from "../base/errors.ts";
import { isWithin, joinPath } from "../base/paths.ts";
import { withCache } from "../cache/cache.ts";
import {
  addressOf,
  AnotherStoresCache,
  isNamedAlike,
  otherCaches,
  ownerOf,
} from "../cache/location.ts";
import { DATASTORE_TYPE } from "../config/schema.ts";
import { readHead, Snapshot, type Store } from "../store/mod.ts";
import type { SyncService } from "../swamp/contract.ts";
import { isDerived, SWAMP_DIRECTORIES } from "../swamp/layout.ts";
import { createSyncService } from "../sync/service.ts";
import { pullHere } from "./committing.ts";
import { copyIn } from "./import.ts";
import { DirectorySource } from "./import_directory.ts";
import { badInput, counted, type Operation, type Report } from "./operation.ts";
import { existingCache, type Site } from "./site.ts";

const MOST_LISTED = 100;

/** The result of `rescan`. */
export interface Rescanned extends Report {
  pushed: number;
  /** The paths that cannot sync, if there are any, each with its remedy. */
  skipped?: { path: string; reason: string }[];
  /**
   * The other cache's files that were left out because the repo keeps them local,
   * or they were purged.
   */
  leftOut?: { path: string; reason: string }[];
}

/**
 * Scans the whole cache. A file that is missing from the cache is not deleted from
 * the store.
 */
export const rescan: Operation<{ from?: string }, Rescanned> = {
  description: "Scan this machine's cache and push changes made outside swamp",
  example: "--from ~/.swamp/repos/REPO_ID",
  needsNoStore: () => true,
  arguments: z.strictObject({
    from: z.string().optional()
      .describe("Also take the files of this repo's cache for another store"),
  }),

  async run(store, { from }, site) {
    try {
      return await walkAndPush(store, site, from);
    } catch (error) {
      if (!(error instanceof AnotherStoresCache)) throw error;
      return await walkAndPush(
        store,
        { ...site, cachePath: error.ownCache },
        from,
      );
    }
  },
};

async function walkAndPush(
  store: Store,
  site: Site,
  from?: string,
): Promise<Rescanned> {
  const { config, repoDir, namespace, signal } = site;
  const serviceOf = (cachePath: string): SyncService =>
    createSyncService({ config, repoDir, cachePath, walkFirst: true });
  const others = otherCaches(site.cachePath);
  const source = from === undefined
    ? await impliedSource(store, site, others)
    : namedSource(resolve(repoDir, from), others);
  const isSameStore = source && await belongsTo(store, source);
  const cachePath = isSameStore
    ? source
    : source
    ? site.cachePath
    : existingCache(site);

  // Take no lock: a push scans the whole cache only if its process holds no lock.
  // The commit is atomic and checked for conflicts even so.
  let pushed = await serviceOf(cachePath).pushChanged({ namespace, signal });
  const skipped = await withCache(
    cachePath,
    signal,
    ({ problems }) =>
      Promise.resolve(
        [...problems.all()].filter(([path]) => isWithin(path, namespace))
          .map(([path, { reason }]) => ({ path, reason })),
      ),
  );
  let skips = skipped.length;
  const importer = source && !isSameStore
    ? await copyIn(
      store,
      site,
      new DirectorySource(source, namespace, signal, true),
      { isOurCache: true, confirm: true, maxFiles: MOST_LISTED },
    )
    : undefined;
  if (importer) {
    pushed += importer.counts.imported;
    skips += importer.counts.missing + importer.counts.differing;
    skipped.push(
      ...importer.problems.map(({ path, reason }) => ({ path, reason })),
    );
  }
  const tops = [...SWAMP_DIRECTORIES].map((it) => joinPath(namespace, it));
  const foundNothing = from !== undefined && !!importer && !pushed &&
    !Object.values(importer.counts).some(Boolean);
  const summary = [
    foundNothing && "That cache has no files of this repo's namespace.",
    `Pushed ${counted(pushed, "file")}${source ? ` from ${source}` : ""}.` +
    (importer?.refusalNote ?? ""),
    skips && `Skipped ${counted(skips, "path")}.`,
    importer?.counts.commits && await pullHere(site, tops),
    !source && others.length &&
    "To push another store's files into this one, give its cache as from: " +
      `${others.join(", ")}.`,
  ].filter(Boolean).join(" ");
  return {
    ok: skips === 0 && !foundNothing && !importer?.isShallow &&
      !importer?.purgedItems.length,
    summary,
    pushed,
    ...skips && { skipped },
    ...importer?.leftOut.length && { leftOut: importer.leftOut },
  };
}

function namedSource(path: string, others: readonly string[]): string {
  if (others.includes(path)) return path;
  throw badInput(
    `${quote(path)} is not another cache of this repo. ` +
      (others.length ? `Give one of: ${others.join(", ")}.` : "It has none."),
  );
}

/**
 * The cache to copy from when `from` is not given. If the store is empty in every
 * namespace and the repo has just one other cache, the user has switched stores and
 * wants that cache's files.
 */
async function impliedSource(
  store: Store,
  { namespace }: Site,
  others: readonly string[],
): Promise<string | undefined> {
  if (others.length !== 1) return undefined;
  // Results from earlier runs of the admin model do not count as data.
  const isData = (path: string): boolean =>
    !isWithin(path, namespace) ||
    (!isDerived(path, namespace) &&
      !path.includes(`/${DATASTORE_TYPE}/admin/`));
  for await (const [{ path }] of (await Snapshot.read(store)).histories("")) {
    if (isData(path)) return undefined;
  }
  return others[0];
}

/** Whether the cache was last used with this same store, reached at another address. */
async function belongsTo(store: Store, cachePath: string): Promise<boolean> {
  const owner = ownerOf(cachePath);
  const head = await readHead(store, { spaces: [] });
  return !!head && owner?.store === head.store &&
    isNamedAlike(owner, addressOf(store.config, store.target));
}
