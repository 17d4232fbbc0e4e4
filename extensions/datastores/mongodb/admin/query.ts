/** `query`: a MongoDB filter on one of the views. */
import {
  BSON,
  DBRef,
  Decimal128,
  type Document,
  Long,
} from "npm:mongodb@7.10.1";
import { z } from "npm:zod@4";
import { DatastoreError, messageOf } from "../base/errors.ts";
import { findInView } from "../store/inspect.ts";
import { Snapshot } from "../store/snapshot.ts";
import { VIEW_NAMES, type ViewName } from "../store/views/definitions.ts";
import { badInput, counted, type Operation, type Report } from "./operation.ts";
import { checkStillKept, commitAskedFor, type Moment } from "./selection.ts";

interface QueryArguments extends Moment {
  view: ViewName;
  filter?: string | Document;
  sort?: string | Document;
  limit: number;
}

/** The result of `query`. */
export interface Answer extends Report {
  /** The commit that was asked for, in a query of the past. */
  asOf?: number;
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
    commit: z.number().int().min(0).optional()
      .describe("As the view stood just after this commit"),
    time: z.string().optional().describe("As it stood at this time or age"),
  }),

  async run(store, { view, limit, ...args }) {
    const filter = parseDocument("filter", args.filter ?? {});
    const sort = parseDocument("sort", args.sort ?? {});
    if (!Object.values(sort).every((way) => way === 1 || way === -1)) {
      throw badInput(
        'Give each field of sort 1 or -1, as in {"createdAt": -1}.',
      );
    }
    const snapshot = await Snapshot.read(store);
    const { head } = snapshot;
    if (head && !head.views) {
      throw new DatastoreError(
        "bad_config",
        "This store has no views, because every push to it had queryable: " +
          "false. Remove that setting, then run reindex.",
      );
    }
    const asOf = (args.commit ?? args.time) === undefined
      ? undefined
      : await commitAskedFor(snapshot, args);
    const found = await findInView(store, view, {
      filter,
      sort,
      limit: limit + 1,
      asOf,
    });
    if (asOf !== undefined) await checkStillKept(store, asOf);
    const documents = found.slice(0, limit).map(toPlainJson) as Document[];
    const more = found.length > limit;
    const summary = counted(documents.length, "document") +
      (asOf === undefined ? "." : ` as of commit ${asOf}.`) +
      (more ? " More match; raise limit to see them." : "") +
      (store.config.queryable
        ? ""
        : " This config has queryable: false, so what it pushed is missing.");
    const count = documents.length;
    const past = asOf === undefined ? {} : { asOf };
    return { ok: true, summary, ...past, count, more, documents };
  },
};

const RUNS_JAVASCRIPT = new Set([
  "$where",
  "$function",
  "$accumulator",
  "$code",
]);
const TYPE_WRAPPER =
  /^\$(date|number(Int|Long|Double|Decimal)|oid|binary|uuid|regularExpression)$/;

/** Parses the argument called `name`, given as text or as an object. */
export function parseDocument(
  name: string,
  given: string | Document,
): Document {
  let parsed: unknown;
  try {
    const text = typeof given === "string" ? given : JSON.stringify(given);
    parsed = JSON.parse(text, revive);
  } catch (error) {
    throw badInput(
      `Cannot use this ${name}: ${
        messageOf(error)
      }. Give Extended JSON, such ` +
        'as {"createdAt": {"$gte": {"$date": "2026-03-01T00:00:00Z"}}}.',
    );
  }
  if (parsed && Object.getPrototypeOf(parsed) === Object.prototype) {
    return parsed as Document;
  }
  throw badInput(`The ${name} must be a JSON object, in braces.`);
}

function revive(
  key: string,
  value: unknown,
  context?: { source?: string },
): unknown {
  if (RUNS_JAVASCRIPT.has(key)) {
    throw new Error(`${key} would run JavaScript on the server`);
  }
  if (typeof value === "number" && !Number.isSafeInteger(value)) {
    const source = context!.source!;
    if (!/^-?\d+$/.test(source)) return value;
    return BigInt.asIntN(64, BigInt(source)) === BigInt(source)
      ? Long.fromString(source)
      : Decimal128.fromString(source);
  }
  if (typeof value !== "object" || value === null) return value;
  const [only, ...others] = Object.keys(value);
  if (others.length || !TYPE_WRAPPER.test(only)) return value;
  // The inner wrapper of a canonical date has been converted already.
  const { $date } = value as Document;
  const typed = $date instanceof Long
    ? new Date($date.toNumber())
    : BSON.EJSON.deserialize(value, { relaxed: false });
  if (typed instanceof Date && Number.isNaN(+typed)) {
    throw new Error("a $date is not a date");
  }
  return typed;
}

/** Relaxed Extended JSON, in which a number that JSON would round is wrapped. */
export function toPlainJson(value: unknown): unknown {
  if (typeof value !== "object" || value === null) return value;
  if (Array.isArray(value)) return value.map(toPlainJson);
  if (value instanceof Date) return { $date: value.toJSON() };
  if (value instanceof Long) return { $numberLong: value.toString() };
  if (value instanceof Decimal128) return { $numberDecimal: value.toString() };
  // The driver makes one of any object that has `$ref` and `$id`.
  const fields = value instanceof DBRef ? value.toJSON() : value;
  return Object.fromEntries(
    (fields instanceof Map ? [...fields] : Object.entries(fields)).map((
      [key, it],
    ) => [key, toPlainJson(it)]),
  );
}
