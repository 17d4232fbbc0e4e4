/** Readings that are not of files: the store's size, its locks and its views. */
import { BSON, type Document, MongoServerError } from "npm:mongodb@7.10.1";
import { DatastoreError } from "../base/errors.ts";
import { noneIfMissing } from "./failures.ts";
import { type Claim, OPEN } from "./format.ts";
import { shownBy } from "./listing.ts";
import { type LockState, WAITER_TTL_MS } from "./locks.ts";
import type { Store } from "./store.ts";
import { type ViewName, viewPipelines } from "./views/definitions.ts";

const OF_FILES = ["revisions", "chunks"];
const OTHERS = ["heads", "locks", "control", "storage", "namespaces"];
/** Inside the time after which a connection gives a reply up. */
const MAX_QUERY_MS = 25_000;
const TIME_LIMIT_EXCEEDED = 50;
/** BadValue, FailedToParse, TypeMismatch and InvalidPipelineOperator. */
const BAD_QUERY_CODES = [2, 9, 14, 168];

/** How much room the store takes. */
export interface Size {
  /** What MongoDB has allocated for revisions and chunks, with indexes. */
  diskBytes: number;
  /** All documents, uncompressed, and all indexes: what Atlas's limits count. */
  quotaBytes: number;
}

/** A holder of a lock, or a waiter for it. */
export interface LockUse {
  key: string;
  state: "held" | "expired" | "waiting";
  by: string;
  pid: number;
  since: string;
}

/** Summed over all shards. */
export async function sizeOf(store: Store): Promise<Size> {
  const size = { diskBytes: 0, quotaBytes: 0 };
  for (const name of [...OF_FILES, ...OTHERS]) {
    const shards = await store.request(() =>
      store.collection(name).aggregate([
        { $collStats: { storageStats: {} } },
        {
          $project: {
            disk: "$storageStats.totalSize",
            data: "$storageStats.size",
            indexes: "$storageStats.totalIndexSize",
          },
        },
      ], { readConcern: { level: "local" } }).toArray().catch(noneIfMissing)
    );
    for (const { disk = 0, data = 0, indexes = 0 } of shards) {
      if (OF_FILES.includes(name)) size.diskBytes += Number(disk);
      size.quotaBytes += Number(data) + Number(indexes);
    }
  }
  return size;
}

/** By key, each lock's holder and then its waiters. */
export async function locksInUse(store: Store): Promise<LockUse[]> {
  const locks = await store.request(() =>
    store.locks.find<LockState>({}, {
      projection: { holder: 1, waiters: 1, now: "$$NOW" },
      sort: { _id: 1 },
    }).toArray()
  );
  return locks.flatMap(({ _id: key, holder, waiters, now }) => {
    const stands = (claim: Claim, ttlMs: number): boolean =>
      +claim?.renewedAt + ttlMs > +now;
    const use = (claim: Claim, state: LockUse["state"]): LockUse => ({
      key,
      state,
      by: claim.holder,
      pid: claim.pid,
      since: claim.since instanceof Date ? claim.since.toISOString() : "",
    });
    const waiting = [waiters].flat().filter((it) => stands(it, WAITER_TTL_MS))
      .map((it) => use(it, "waiting"));
    if (!holder) return waiting;
    const state = stands(holder, holder.ttlMs) ? "held" : "expired";
    return [use(holder, state), ...waiting];
  });
}

/** Runs a user's filter on a view, now or as it stood after the commit `asOf`. */
export function findInView(
  store: Store,
  view: ViewName,
  { filter, sort, limit, asOf }: {
    filter: Document;
    sort: Document;
    limit: number;
    asOf?: number;
  },
): Promise<Document[]> {
  const maxTimeMS = MAX_QUERY_MS;
  return store.request(() => {
    const cursor = asOf === undefined
      ? store.collection(view).find(filter, { sort, limit, maxTimeMS })
      : store.revisions.aggregate([
        ...pastView(store.revisions.collectionName, view, asOf),
        { $match: filter },
        ...Object.keys(sort).length ? [{ $sort: sort }] : [],
        { $limit: limit },
      ], { maxTimeMS });
    return cursor.toArray().catch(blameQuery);
  });
}

/** The view's own pipeline, over the revisions that were live after `asOf`. */
function pastView(revisions: string, view: ViewName, asOf: number): Document[] {
  const rewind = (stage: Document): Document => {
    const [[operator, operand]] = Object.entries(stage);
    if (operator === "$match" && operand.until === OPEN) {
      return { $match: { ...operand, ...shownBy(asOf) } };
    }
    if (!Array.isArray(operand.pipeline)) return stage;
    return {
      [operator]: { ...operand, pipeline: operand.pipeline.map(rewind) },
    };
  };
  const [rows, ...rest] = viewPipelines(revisions)[view].map(rewind);
  if (view !== "data") return [rows, ...rest];
  // The stored `isLatest` describes the present, so the item's `latest` is read.
  return [
    rows,
    { $set: { latest: { $concat: ["$item", "/latest"] } } },
    {
      $lookup: {
        from: revisions,
        localField: "latest",
        foreignField: "path",
        pipeline: [{ $match: shownBy(asOf) }, { $project: { version: 1 } }],
        as: "latest",
      },
    },
    { $set: { isLatest: { $in: ["$version", "$latest.version"] } } },
    ...rest,
  ];
}

/** Turns a failure that the query caused into bad input, not a server's fault. */
function blameQuery(error: unknown): never {
  const code = error instanceof MongoServerError ? Number(error.code) : 0;
  if (code === TIME_LIMIT_EXCEEDED) {
    throw new DatastoreError(
      "bad_input",
      `The query took over ${MAX_QUERY_MS / 1000} s. Narrow it by namespace, ` +
        "model, name, isLatest or time, which have indexes for the present.",
    );
  }
  // The parsers of operators have codes of their own, from 14000 up.
  if (
    BAD_QUERY_CODES.includes(code) || code >= 14_000 ||
    error instanceof BSON.BSONError
  ) {
    const reason = (error as Error).message.slice(0, 300);
    throw new DatastoreError(
      "bad_input",
      `MongoDB rejected the query: ${reason}. Correct the filter or the sort.`,
    );
  }
  throw error;
}
