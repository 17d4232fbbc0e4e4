/** `rescan`: pushes what reached a cache without a mark. */
import { resolve } from "node:path";
import { z } from "npm:zod@4";
import { quote } from "../base/errors.ts";
import { isWithin } from "../base/paths.ts";
import { withCache } from "../cache/cache.ts";
import { Disk } from "../cache/disk.ts";
import {
  addressOf,
  AnotherStoresCache,
  isNamedAlike,
  otherCaches,
  ownerOf,
} from "../cache/location.ts";
import { SyncFilter, walk } from "../cache/scan.ts";
import { Writer } from "../cache/writer.ts";
import { DATASTORE_TYPE } from "../config/schema.ts";
import { readChanges } from "../store/changes.ts";
import { readHead } from "../store/head.ts";
import type { Store } from "../store/store.ts";
import type { SyncService } from "../swamp/contract.ts";
import {
  isDerived,
  NAMESPACE_MANIFEST,
  withItsVersion,
} from "../swamp/layout.ts";
import { createSyncService } from "../sync/service.ts";
import { badInput, counted, type Operation, type Report } from "./operation.ts";
import { existingCache, type Site } from "./site.ts";

/** The result of `rescan`. */
export interface Rescanned extends Report {
  pushed: number;
  /** The paths that cannot sync, if there are any, each with its remedy. */
  skipped?: { path: string; reason: string }[];
}

/** Walks the cache. A file that is merely missing is no deletion. */
export const rescan: Operation<{ from?: string }, Rescanned> = {
  description: "Walk this machine's cache and push what has no mark",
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
  if (source && !isSameStore) {
    // This refuses another store's cache before anything is copied into it.
    await serviceOf(site.cachePath).previewPush({ namespace, signal });
    await copyFiles(source, site);
  }
  const cachePath = isSameStore ? source : existingCache(site);

  // No lock: the walk needs a process that holds none, and the commit is
  // atomic and checked for conflicts either way.
  const pushed = await serviceOf(cachePath).pushChanged({ namespace, signal });
  const skipped = await withCache(
    cachePath,
    signal,
    ({ problems }) =>
      Promise.resolve(
        [...problems.all()].filter(([path]) => isWithin(path, namespace))
          .map(([path, { reason }]) => ({ path, reason })),
      ),
  );
  const summary = [
    `Pushed ${counted(pushed, "file")}${source ? ` from ${source}` : ""}.`,
    skipped.length && `Skipped ${counted(skipped.length, "path")}.`,
    !source && others.length &&
    "To push another store's files into this one, give its cache as from: " +
      `${others.join(", ")}.`,
  ].filter(Boolean).join(" ");
  return skipped.length
    ? { ok: false, summary, pushed, skipped }
    : { ok: true, summary, pushed };
}

function namedSource(path: string, others: readonly string[]): string {
  if (others.includes(path)) return path;
  throw badInput(
    `${quote(path)} is not another cache of this repo. ` +
      (others.length ? `Give one of: ${others.join(", ")}.` : "It has none."),
  );
}

/** On a store that is still empty, `rescan` asks for the files of the one before. */
async function impliedSource(
  store: Store,
  { namespace }: Site,
  others: readonly string[],
): Promise<string | undefined> {
  if (others.length !== 1) return undefined;
  const query = { scope: [namespace], namespace, after: 0, inPages: {} };
  const { files, pages } = await readChanges(store, query);
  // The admin model may have been run before, and leaves its results.
  const isData = (path: string): boolean =>
    !isDerived(path, namespace) && !path.includes(`/${DATASTORE_TYPE}/admin/`);
  for await (const page of pages ?? [files]) {
    if (page.keys().some(isData)) return undefined;
  }
  return others[0];
}

/** Whether the cache was used with this very store, at another address. */
async function belongsTo(store: Store, cachePath: string): Promise<boolean> {
  const owner = ownerOf(cachePath);
  const head = await readHead(store, { spaces: [] });
  return !!head && owner?.store === head.store &&
    isNamedAlike(owner, addressOf(store.config, store.target));
}

/** Copies the files that this store's cache lacks, and never half a version. */
function copyFiles(source: string, site: Site): Promise<void> {
  const { cachePath, namespace, signal } = site;
  return withCache(cachePath, signal, async ({ disk, index }) => {
    const from = new Disk(source, Deno.statSync(source), (_, error) => {
      throw error;
    });
    const isNamespace = (name: string): boolean =>
      from.look(`${name}/${NAMESPACE_MANIFEST}`).kind === "file";
    const isFree = (path: string): boolean =>
      disk.look(path).kind === "missing" && !index.get(path);
    const writer = new Writer(disk, site);
    for (
      const paths of walk(
        from,
        namespace,
        new SyncFilter(namespace, isNamespace),
      )
    ) {
      for (
        const path of paths.filter((it) => withItsVersion(it).every(isFree))
      ) {
        const file = await Deno.open(from.absolute(path));
        const draft = await writer.drafts.write(file.readable);
        if (writer.makeRoom(path)) writer.place(draft, path);
      }
    }
    writer.finish();
    // The copies may be older than what this store has since deleted or replaced.
    index.setValue("forgotAfter", 0);
  });
}
