/**
 * Reads for the admin operations: the store's size, its number of conflicts,
 * and queries on its views.
 */
import { Buffer } from "node:buffer";
import { BSON, type Document, MongoServerError } from "npm:mongodb@7.10.1";
import { JsonWriter } from "../../base/documents.ts";
import { DatastoreError } from "../../base/errors.ts";
import { isTimeLimit, noneIfMissing } from "../connection/failures.ts";
import { CONFLICT_SPACE, OPEN, STAGED } from "../format.ts";
import { shownBy } from "./listing.ts";
import { mongo, Store } from "../store.ts";
import { type ViewName, viewPipelines } from "../views/definitions.ts";

const OF_FILES = ["revisions", "chunks"];
const OTHERS = ["heads", "locks", "control", "storage", "namespaces"];
/**
 * Shorter than the connection's reply time-out, so that the server ends a slow
 * query first.
 */
const MAX_QUERY_MS = 25_000;
/** BadValue, FailedToParse, TypeMismatch and InvalidPipelineOperator. */
const BAD_QUERY_CODES = [2, 9, 14, 168];

/** How much room the store takes. */
export interface Size {
  /** What MongoDB has allocated for revisions and chunks, with indexes. */
  diskBytes: number;
  /** All documents, uncompressed, and all indexes: what Atlas's limits count. */
  quotaBytes: number;
}

/** The store's size, summed over all shards. */
export async function sizeOf(store: Store): Promise<Size> {
  const size = { diskBytes: 0, quotaBytes: 0 };
  for (const name of [...OF_FILES, ...OTHERS]) {
    const shards = await store.request(() =>
      mongo(store).collection(name).aggregate([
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

/** Counts the kept conflicts, from an index alone. */
export function countConflicts(store: Store): Promise<number> {
  const filter = { space: CONFLICT_SPACE, from: { $gt: STAGED } };
  return store.request(() => mongo(store).revisions.countDocuments(filter));
}

/** The prefixes of the database's other stores. */
export async function storePrefixes(store: Store): Promise<string[]> {
  return (await collectionNames(store)).flatMap((name) =>
    /^(.+)_heads$/.exec(name)?.[1] ?? []
  )
    .filter((prefix) => prefix !== store.config.prefix);
}

/**
 * The names of the collections of revisions and chunks, if they are gone. A store with
 * a head has had both, since setting up creates their indexes.
 */
export async function lostCollections(store: Store): Promise<string[]> {
  const present = await collectionNames(store);
  return OF_FILES.map((it) => mongo(store).collection(it).collectionName)
    .filter((name) => !present.includes(name));
}

async function collectionNames(store: Store): Promise<string[]> {
  const options = { nameOnly: true, authorizedCollections: true };
  const found = await store.request(() =>
    mongo(store).db.listCollections({}, options).toArray()
  );
  return found.map(({ name }) => name);
}

/**
 * Runs a user's query on a view, now or as of the commit `asOf`. Returns each
 * field as UTF-8 JSON, which takes a tenth of the memory of parsed objects.
 */
export function findInView(
  store: Store,
  view: ViewName,
  { filter, sort, projection, limit, asOf }: {
    filter: Document;
    sort: Document;
    projection?: Document;
    limit: number;
    asOf?: number;
  },
): Promise<Map<string, Buffer>[]> {
  const options = { maxTimeMS: MAX_QUERY_MS, raw: true };
  return store.request(() => {
    const cursor = asOf === undefined
      ? mongo(store).collection(view)
        .find(filter, { sort, projection, limit, ...options })
      : mongo(store).revisions.aggregate([
        ...pastView(mongo(store).revisions.collectionName, view, asOf),
        { $match: filter },
        ...Object.keys(sort).length ? [{ $sort: sort }] : [],
        { $limit: limit },
        ...projection ? [{ $project: projection }] : [],
      ], options);
    const writer = new JsonWriter();
    return cursor.map((raw: unknown) => {
      const { buffer, byteOffset, length } = raw as Uint8Array;
      return writer.fieldsOf(Buffer.from(buffer, byteOffset, length));
    }).toArray().catch(blameQuery);
  });
}

/**
 * The view's pipeline, rewritten to read the revisions that were live as of
 * `asOf`.
 */
function pastView(revisions: string, view: ViewName, asOf: number): Document[] {
  const rewind = (stage: Document): Document | Document[] => {
    const [[operator, operand]] = Object.entries(stage);
    if (operator === "$match" && operand.until === OPEN) {
      return { $match: { ...operand, ...shownBy(asOf) } };
    }
    if (!Array.isArray(operand.pipeline)) return stage;
    const pipeline = operand.pipeline.flatMap(rewind);
    if (operand.foreignField !== "modelId") {
      return { [operator]: { ...operand, pipeline } };
    }
    // The index on `modelId` covers only live revisions. So read all past
    // models once, and filter them for each run.
    const { from, as } = operand;
    const models = [pipeline[0], { $project: { modelId: 1, modelName: 1 } }];
    const cond = { $eq: ["$$this.modelId", "$modelId"] };
    return [
      { $lookup: { from, pipeline: models, as } },
      { $set: { [as]: { $filter: { input: `$${as}`, cond } } } },
    ];
  };
  const [rows, ...rest] = viewPipelines(revisions)[view].flatMap(rewind);
  if (view !== "data") return [rows, ...rest];
  // The stored `isLatest` is only right for the present. Compute it from the
  // item's `latest` file as of `asOf`.
  return [
    rows,
    { $set: { latest: { $concat: ["$item", "/latest"] } } },
    {
      $lookup: {
        from: revisions,
        localField: "latest",
        foreignField: "path",
        // `latest` has a revision for each version. Sorting by `until` lets the
        // index find the right one without reading the others.
        pipeline: [
          {
            $match: {
              until: { $gt: asOf },
              from: { $gt: STAGED },
              deleted: null,
            },
          },
          { $sort: { until: 1 } },
          { $limit: 1 },
          { $match: shownBy(asOf) },
          { $project: { version: 1 } },
        ],
        as: "latest",
      },
    },
    { $set: { isLatest: { $in: ["$version", "$latest.version"] } } },
    ...rest,
  ];
}

/**
 * Reports an error that the user's query caused as bad input. Rethrows any
 * other error.
 */
function blameQuery(error: unknown): never {
  const code = error instanceof MongoServerError ? Number(error.code) : 0;
  if (isTimeLimit(error)) {
    throw new DatastoreError(
      "bad_input",
      `The query took over ${MAX_QUERY_MS / 1000} s. Narrow it by namespace, ` +
        "model, name, isLatest or time, which have indexes for the present.",
    );
  }
  // Each query operator's parser has its own error codes, from 14000 up.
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
