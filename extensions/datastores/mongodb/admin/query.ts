/** `query`: a MongoDB filter on one of the views. */
import { BSON, type Document, MongoServerError } from "npm:mongodb@7.10.1";
import { z } from "npm:zod@4";
import { DatastoreError } from "../errors.ts";
import { readHead } from "../store/head.ts";
import { VIEW_NAMES, type ViewName } from "../views/definitions.ts";
import { parseDocument, toPlainJson } from "./extended_json.ts";
import { badInput, counted, type Operation, type Report } from "./operation.ts";

/** Inside the time after which a connection gives a reply up. */
const MAX_TIME_MS = 25_000;
const TIME_LIMIT_EXCEEDED = 50;
/** BadValue, FailedToParse, TypeMismatch and InvalidPipelineOperator. */
const BAD_QUERY_CODES = [2, 9, 14, 168];

interface QueryArguments {
  view: ViewName;
  filter?: string | Document;
  sort?: string | Document;
  limit: number;
}

/** The result of `query`. */
export interface Answer extends Report {
  count: number;
  /** Whether more documents match than `limit` allows. */
  more: boolean;
  documents: Document[];
}

const document = z.union([z.string(), z.record(z.string(), z.unknown())]);

/** Finds documents in a view. */
export const query: Operation<QueryArguments, Answer> = {
  description: "Find documents in a query view with a MongoDB filter",
  arguments: z.strictObject({
    view: z.enum(VIEW_NAMES).default("data").describe(VIEW_NAMES.join(", ")),
    filter: document.optional().describe("A MongoDB filter in Extended JSON"),
    sort: document.optional().describe('The order, such as {"createdAt": -1}'),
    limit: z.number().int().min(1).max(100_000).default(100)
      .describe("The most documents"),
  }),

  async run(store, { view, limit, ...args }) {
    const filter = parseDocument("filter", args.filter ?? {});
    const sort = parseDocument("sort", args.sort ?? {});
    if (!Object.values(sort).every((way) => way === 1 || way === -1)) {
      throw badInput(
        'Give each field of sort 1 or -1, as in {"createdAt": -1}.',
      );
    }
    const head = await readHead(store);
    if (head && !head.views) {
      throw new DatastoreError(
        "bad_config",
        "This store has no views, because every push to it had queryable: " +
          "false. Remove that setting, then run reindex.",
      );
    }
    const options = { sort, limit: limit + 1, maxTimeMS: MAX_TIME_MS };
    const found = await store.request(() =>
      store.collection(view).find(filter, options).toArray().catch(blameQuery)
    );
    const documents = found.slice(0, limit).map(toPlainJson) as Document[];
    const more = found.length > limit;
    const summary = `${counted(documents.length, "document")}.` +
      (more ? " More match; raise limit to see them." : "") +
      (store.config.queryable
        ? ""
        : " This config has queryable: false, so what it pushed is missing.");
    return { ok: true, summary, count: documents.length, more, documents };
  },
};

/** The usual remedy, a look at the server, would mislead here. */
function blameQuery(error: unknown): never {
  const code = error instanceof MongoServerError ? Number(error.code) : 0;
  if (code === TIME_LIMIT_EXCEEDED) {
    throw badInput(
      `The query took over ${MAX_TIME_MS / 1000} s. Narrow it by namespace, ` +
        "model, name, isLatest or time, which have indexes.",
    );
  }
  // The parsers of operators have codes of their own, from 14000 up.
  if (
    BAD_QUERY_CODES.includes(code) || code >= 14_000 ||
    error instanceof BSON.BSONError
  ) {
    throw badInput(
      `MongoDB rejected the query: ${
        (error as Error).message.slice(0, 300)
      }. ` +
        "Correct the filter or the sort.",
    );
  }
  throw error;
}
