/**
 * Sets a store up at its first push. The head is written last, so a store with
 * a head has its indexes.
 */
import { isDeepStrictEqual } from "node:util";
import type {
  Collection,
  CollectionInfo,
  Document,
  IndexDescription,
} from "npm:mongodb@7.10.1";
import { DatastoreError, messageOf } from "../../base/errors.ts";
import { warn } from "../../base/notices.ts";
import { codeOf, isRefusal } from "../connection/failures.ts";
import {
  damagedStore,
  FORMAT_VERSION,
  HEAD_ID,
  LIVE,
  OPEN,
  STAGED,
} from "../format.ts";
import { type Head, newId, readHead, stored } from "../head.ts";
import { mongo, type Store } from "../store.ts";
import {
  VIEW_INDEXES,
  VIEW_NAMES,
  viewPipelines,
  VIEWS_VERSION,
} from "../views/definitions.ts";

const UNAUTHORIZED = 13;
/**
 * Creating a view failed because its name is taken. MongoDB 5.0 reports 17399
 * if a collection has the name.
 */
const NAME_TAKEN_CODES: ReadonlySet<unknown> = new Set([48, 17399]);
const COLLECTIONS = "heads revisions chunks locks control storage namespaces"
  .split(" ");

/**
 * Whether the store lacks its head, or lacks the current views although the
 * config wants them.
 */
export function needsSetup(store: Store, head: Head | null): boolean {
  return !head ||
    (store.config.queryable &&
      !(head.views && hasViewsOf(head, VIEWS_VERSION)));
}

function hasViewsOf(head: Head, version: number): boolean {
  return Number(stored(head).viewsVersion ?? 1) >= version;
}

/**
 * Throws if the store has commits but no head, so that it is not mistaken for
 * an empty store.
 */
export async function checkHeadNotLost(store: Store): Promise<void> {
  const committed = await store.request(() =>
    mongo(store).revisions.findOne({
      space: { $gte: "" },
      from: { $gt: STAGED },
    }, {
      projection: { _id: 1 },
    })
  );
  if (committed && !await readHead(store)) {
    throw damagedStore("it has commits but no head");
  }
}

/**
 * Throws if one of our collections was created by someone else with options
 * that break our requests. Returns the names of the missing views.
 */
export async function checkCollections(store: Store): Promise<string[]> {
  const nameOf = (name: string): string =>
    mongo(store).collection(name).collectionName;
  const found = await store.request(() =>
    mongo(store).db.listCollections<CollectionInfo>({
      name: new RegExp(`^${store.config.prefix}_`),
    }).toArray().catch((error) => {
      // A custom role may lack the right to list collections.
      if (codeOf(error) !== UNAUTHORIZED) throw error;
    })
  );
  if (!found) return [];
  const ours = COLLECTIONS.map(nameOf);
  for (const { name, type = "collection", options } of found) {
    if (!ours.includes(name)) continue;
    if (type !== "collection") throw unusable(name, `is a ${type}`);
    if (options?.capped) throw unusable(name, "is capped");
    if (options?.collation) throw unusable(name, "has a collation");
  }
  return VIEW_NAMES.map(nameOf).filter((view) =>
    !found.some(({ name, options }) =>
      name === view && options?.viewOn === nameOf("revisions")
    )
  );
}

/**
 * The error for a collection that was created with an option that we cannot
 * work with.
 */
export function unusable(collection: string, problem: string): DatastoreError {
  return new DatastoreError(
    "bad_config",
    `The collection ${collection} ${problem}, which this datastore cannot ` +
      "work with. Drop it if it is empty, or set another prefix.",
  );
}

/** What to tell a user whose store lacks these views. */
export function missingViewsNote(views: readonly string[]): string {
  return `These query views are missing: ${views.join(", ")}. Rename any ` +
    "collection of such a name, then run the admin operation `reindex`.";
}

/**
 * Creates the indexes, the views and the head. Idempotent, and safe while
 * another machine does the same.
 */
export async function setUp(store: Store): Promise<void> {
  await checkCollections(store);
  await checkHeadNotLost(store);
  await createIndexes(store);
  if (store.config.queryable) await createViews(store);

  const initial = {
    format: FORMAT_VERSION,
    store: newId(),
    commit: 0,
    at: "$$NOW",
    spaces: { $literal: {} },
    fence: newId(),
    epoch: 1,
    epochAt: "$$NOW",
    oldestEpoch: 1,
    historyMs: historyMsOf(store),
    horizon: 0,
    horizonAt: "$$NOW",
    collectedAt: "$$NOW",
    collectedCommit: 0,
  };
  await store.request(() =>
    mongo(store).heads.updateOne({ _id: HEAD_ID }, [
      { $replaceWith: { $mergeObjects: [initial, "$$ROOT"] } },
      { $set: { views: { $or: ["$views", store.config.queryable] } } },
      ...store.config.queryable
        ? [{
          $set: { viewsVersion: { $max: ["$viewsVersion", VIEWS_VERSION] } },
        }]
        : [],
    ], { upsert: true })
  );
}

/** The length of the history window that this client's config asks for. */
export function historyMsOf(store: Store): number {
  return Math.round(store.config.historyDays * 86_400_000);
}

async function createIndexes(store: Store): Promise<void> {
  await buildIndexes(store, mongo(store).revisions, [
    { key: { space: 1, from: 1 } },
    // Replacing a revision lowers its `until`. In descending order the revision
    // then moves ahead of a running scan, so the scan cannot miss it.
    { key: { path: 1, until: -1 } },
    { key: { until: 1 }, partialFilterExpression: { until: { $lt: OPEN } } },
    { key: { chunks: 1 }, sparse: true },
    { key: { item: 1 }, partialFilterExpression: { isLatest: true, ...LIVE } },
  ]);
  await buildIndexes(store, mongo(store).chunks, [{
    key: { epoch: 1 },
    sparse: true,
  }]);
}

/**
 * Waits only for a majority. By default an index build waits for every member,
 * including one that is down.
 */
async function buildIndexes(
  store: Store,
  collection: Pick<Collection, "createIndexes">,
  indexes: IndexDescription[],
): Promise<void> {
  await store.request(() =>
    collection.createIndexes(indexes, { commitQuorum: "majority" })
      .catch((error) => {
        // A standalone server refuses the option, and a hosted one may.
        if (!isRefusal(error)) throw error;
        return collection.createIndexes(indexes);
      })
  );
}

/**
 * Only warns if the server refuses a view, because syncing works without views.
 */
async function createViews(store: Store): Promise<void> {
  const viewOn = mongo(store).revisions.collectionName;
  const head = await readHead(store, { spaces: [] });
  // The head's `viewsVersion` can be ahead of the views, if an earlier release
  // has created one since. So compare each view's pipeline with this release's,
  // unless a later release has set the views up.
  const mayBeOutdated = head?.views && !hasViewsOf(head, VIEWS_VERSION + 1);
  try {
    for (const [name, pipeline] of Object.entries(viewPipelines(viewOn))) {
      const view = mongo(store).collection(name).collectionName;
      if (mayBeOutdated) await dropOutdatedView(store, view, pipeline);
      await store.request(() =>
        mongo(store).db.createCollection(view, { viewOn, pipeline }).catch(
          (error) => {
            if (!NAME_TAKEN_CODES.has(codeOf(error))) throw error;
          },
        )
      );
    }
    await buildIndexes(store, mongo(store).revisions, VIEW_INDEXES);
  } catch (error) {
    const refused = error instanceof DatastoreError &&
      ["unsupported", "not_authorized", "server_error", "bad_config"]
        .includes(error.code);
    if (!refused) throw error;
    return warn(
      "Could not set up the query views; the admin operation `reindex` tries " +
        `again. ${messageOf(error)}`,
    );
  }
  const missing = await checkCollections(store);
  if (missing.length) warn(missingViewsNote(missing));
}

/**
 * Drops a view whose pipeline differs, so that it can be created again. The
 * `readWrite` role cannot modify a view in place.
 */
async function dropOutdatedView(
  store: Store,
  name: string,
  pipeline: Document[],
): Promise<void> {
  const ours = {
    name,
    "options.viewOn": mongo(store).revisions.collectionName,
  };
  await store.request(async () => {
    const [view] = await mongo(store).db.listCollections<CollectionInfo>(ours)
      .toArray();
    if (!view || isDeepStrictEqual(view.options?.pipeline, pipeline)) return;
    await mongo(store).db.dropCollection(name);
  });
}
