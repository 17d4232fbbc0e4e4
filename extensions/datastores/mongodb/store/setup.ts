/** Makes a store on its first push: indexes and views first, the head last. */
import type { Collection, IndexDescription } from "npm:mongodb@7.10.1";
import { VIEW_INDEXES, viewPipelines } from "../views/definitions.ts";
import { codeOf } from "./failures.ts";
import {
  damagedStore,
  FORMAT_VERSION,
  HEAD_ID,
  LIVE,
  OPEN,
  STAGED,
} from "./format.ts";
import { type Head, newId, readHead } from "./head.ts";
import type { Store } from "./store.ts";

const BAD_VALUE = 2;
const NAMESPACE_EXISTS = 48;

/** Whether a client with this config has something to set up before it writes. */
export function needsSetup(store: Store, head: Head | null): boolean {
  return !head || (store.config.queryable && !head.views);
}

/** A store that lost its head must not pass for one that is empty. */
export async function checkHeadNotLost(store: Store): Promise<void> {
  const committed = await store.request(() =>
    store.revisions.findOne({ space: { $gte: "" }, from: { $gt: STAGED } }, {
      projection: { _id: 1 },
    })
  );
  if (committed && !await readHead(store)) {
    throw damagedStore("it has commits but no head");
  }
}

/** Idempotent, and safe beside another machine that does the same. */
export async function setUp(store: Store): Promise<void> {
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
    store.heads.updateOne({ _id: HEAD_ID }, [
      { $replaceWith: { $mergeObjects: [initial, "$$ROOT"] } },
      { $set: { views: { $or: ["$views", store.config.queryable] } } },
    ], { upsert: true })
  );
}

/** The head of a store that is ready for this client's writes. */
export async function readyHead(store: Store): Promise<Head> {
  for (;;) {
    const head = await readHead(store);
    if (!needsSetup(store, head)) return head!;
    await setUp(store);
  }
}

/** The history that this client's config asks for. */
export function historyMsOf(store: Store): number {
  return Math.round(store.config.historyDays * 86_400_000);
}

async function createIndexes(store: Store): Promise<void> {
  await buildIndexes(store, store.revisions, [
    { key: { space: 1, from: 1 } },
    // Descending, so that a revision replaced during a scan moves ahead of it.
    { key: { path: 1, until: -1 } },
    { key: { until: 1 }, partialFilterExpression: { until: { $lt: OPEN } } },
    { key: { chunks: 1 }, sparse: true },
    { key: { item: 1 }, partialFilterExpression: { isLatest: true, ...LIVE } },
    ...(store.config.queryable ? VIEW_INDEXES : []),
  ]);
  await buildIndexes(store, store.chunks, [{
    key: { epoch: 1 },
    sparse: true,
  }]);
}

/** By default a build waits for every member, also for one that is down. */
async function buildIndexes(
  store: Store,
  collection: Pick<Collection, "createIndexes">,
  indexes: IndexDescription[],
): Promise<void> {
  await store.request(() =>
    collection.createIndexes(indexes, { commitQuorum: "majority" })
      .catch((error) => {
        // A standalone server refuses the option.
        if (codeOf(error) !== BAD_VALUE) throw error;
        return collection.createIndexes(indexes);
      })
  );
}

async function createViews(store: Store): Promise<void> {
  const viewOn = store.revisions.collectionName;
  for (const [name, pipeline] of Object.entries(viewPipelines(viewOn))) {
    const view = store.collection(name).collectionName;
    await store.request(() =>
      store.db.createCollection(view, { viewOn, pipeline }).catch((error) => {
        if (codeOf(error) !== NAMESPACE_EXISTS) throw error;
      })
    );
  }
}
