/** `query`: a MongoDB filter on one of the views. */
import type { Buffer } from "node:buffer";
import { BSON, Decimal128, type Document, Long } from "npm:mongodb@7.10.1";
import { z } from "npm:zod@4";
import { DatastoreError, messageOf, quote } from "../base/errors.ts";
import { isWithin, joinPath, rangeBelow } from "../base/paths.ts";
import {
  fieldsOfView,
  findInView,
  Snapshot,
  VIEW_NAMES,
  type ViewName,
} from "../store/mod.ts";
import { isObject } from "./differences.ts";
import {
  badInput,
  counted,
  Nearest,
  type Operation,
  parseTime,
  type Report,
} from "./operation.ts";
import {
  checkStillKept,
  commitAskedFor,
  type FileSelection,
  isNarrowed,
  type Moment,
  select,
  type Selector,
  selector,
} from "./selection.ts";

/** The default columns of each view's table. */
const COLUMNS: Record<ViewName, string> = {
  data: "modelName name version createdAt pushedBy namespace attributes",
  runs: "modelName method status startedAt durationMs namespace error",
  workflow_runs: "workflowName status startedAt durationMs namespace error",
};
/** The directory whose files each view shows. */
const DIRECTORIES: Record<ViewName, string> = {
  data: "data",
  runs: "outputs",
  workflow_runs: "workflow-runs",
};
const DATE_FIELD = /^(createdAt|(steps\.(\d+\.)?)?(started|completed)At)$/;
const COMPARISON = /^\$(eq|ne|gte?|lte?|n?in|not|and|n?or|elemMatch)$/;
/** A field with more bytes than this is kept as JSON text, and parsed only when read. */
const LONGEST_PARSED = 16 * 1024;

interface QueryArguments extends Moment, Selector {
  fields?: string;
  since?: string;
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
  /** The fields to show as the table's columns. */
  fields: string[];
  documents: Document[];
}

const document = z.union([z.string(), z.record(z.string(), z.unknown())]);

/** Finds documents in a view. */
export const query: Operation<QueryArguments, Answer> = {
  description: "Find documents in a query view with a MongoDB filter",
  example: `--view runs --since 1d --filter '{"status": "failed"}'`,
  arguments: z.strictObject({
    view: z.enum(VIEW_NAMES).default("data").describe(VIEW_NAMES.join(", ")),
    filter: document.optional().describe("A MongoDB filter in Extended JSON"),
    sort: document.optional().describe('The order, such as {"createdAt": -1}'),
    fields: z.string().optional()
      .describe("Only these fields, such as modelName,attributes.exitCode"),
    since: z.string().optional()
      .describe("Only what was created or started from this time or age on"),
    ...selector,
    limit: z.number().int().min(1).max(100_000).default(100)
      .describe("The most documents"),
    commit: z.number().int().min(0).optional()
      .describe("As the view stood just after this commit"),
    time: z.string().optional().describe("As it stood at this time or age"),
  }),

  async run(store, { view, limit, ...args }, site) {
    const filter = parseDocument("filter", args.filter ?? {});
    const sort = parseDocument("sort", args.sort ?? {});
    if (!Object.values(sort).every((way) => way === 1 || way === -1)) {
      throw badInput(
        'Give each field of sort 1 or -1, as in {"createdAt": -1}.',
      );
    }
    const snapshot = await Snapshot.read(store);
    const head = snapshot.head!;
    if (!head.views) {
      throw new DatastoreError(
        "bad_config",
        "This store has no views, because every push to it had queryable: " +
          "false. Remove that setting, then run reindex.",
      );
    }
    const asOf = (args.commit ?? args.time) === undefined
      ? undefined
      : await commitAskedFor(snapshot, args);
    const filters = [withDates(filter, "", head.now) as Document];
    if (args.since !== undefined) {
      const field = view === "data" ? "createdAt" : "startedAt";
      filters.push({ [field]: { $gte: parseTime(args.since, head.now) } });
    }
    if (isNarrowed(args)) {
      const selection = await select(snapshot, site, args);
      filters.push(filterOf(selection, view, args, asOf ?? head.commit));
    }
    const fields = args.fields?.split(",").map((field) => field.trim());
    const projection = fields && projectionOf(fields);
    checkFields(view, [
      ...fieldsIn(filter),
      ...Object.keys(sort),
      ...fields ?? [],
    ]);
    const found = await findInView(store, view, {
      filter: filters.length > 1 ? { $and: filters } : filters[0],
      projection,
      sort,
      limit: limit + 1,
      asOf,
    });
    if (asOf !== undefined) await checkStillKept(store, asOf);
    const documents = found.slice(0, limit).map(documentOf);
    const more = found.length > limit;
    const summary = counted(documents.length, "document") +
      (asOf === undefined ? "." : ` as of commit ${asOf}.`) +
      (more ? " More match; raise limit to see them." : "") +
      (store.config.queryable
        ? ""
        : " This config has queryable: false, so what it pushed is missing.");
    const count = documents.length;
    const past = asOf === undefined ? {} : { asOf };
    return {
      ok: true,
      summary,
      ...past,
      count,
      more,
      fields: fields ?? COLUMNS[view].split(" "),
      documents,
    };
  },
};

/**
 * The selection as a MongoDB filter. A document's `_id` is its file's path at the
 * time, so paths from before a migration must match too.
 */
function filterOf(
  { label, scope, path, ownerId, lineage }: FileSelection,
  view: ViewName,
  { model, workflow, item }: Selector,
  asOf: number,
): Document {
  const isOfModel = view === "data" || model !== undefined;
  const shown = joinPath(lineage.namespace, DIRECTORIES[view]);
  // swamp stores a workflow's method runs under `outputs/`, and not under the
  // workflow.
  const present =
    view === "runs" && workflow !== undefined && item === undefined
      ? [shown]
      : path
      ? [path]
      : scope;
  if (!present.some((it) => isWithin(it, shown) || isWithin(shown, it))) {
    throw badInput(
      `The view ${view} shows only files in ${quote(shown)}, so nothing of ` +
        `${label}. Choose another view or selection.`,
    );
  }
  const places = present.concat(
    present.flatMap((place) => lineage.formerPlaces(place, asOf)),
  );
  return {
    $or: places.flatMap((place) => {
      const [$gte, $lt] = rangeBelow(place);
      return [{ _id: place }, { _id: { $gte, $lt } }];
    }),
    ...ownerId && { [isOfModel ? "modelId" : "workflowId"]: ownerId },
    ...item !== undefined && { name: item },
  };
}

/** The fields that a filter's conditions name, outside `$expr`. */
function fieldsIn(filter: unknown): string[] {
  if (Array.isArray(filter)) return filter.flatMap(fieldsIn);
  return Object.entries(isObject(filter) ? filter : {}).flatMap((
    [key, inner],
  ) =>
    /^\$(and|n?or)$/.test(key)
      ? fieldsIn(inner)
      : key.startsWith("$")
      ? []
      : key
  );
}

/** MongoDB takes any field name, so a mistyped one would silently match nothing. */
function checkFields(view: ViewName, fields: readonly string[]): void {
  const known = fieldsOfView(view);
  for (const [name] of fields.map((field) => field.split("."))) {
    if (known.includes(name)) continue;
    const nearest = new Nearest(name);
    for (const field of known) nearest.offer(field);
    const hint = view === "data"
      ? " A result's own fields are below `attributes`."
      : "";
    throw badInput(
      `The view ${view} has no field ${quote(name)}.${nearest}${hint}`,
    );
  }
}

function projectionOf(fields: readonly string[]): Document {
  const bad = fields.find((field) => /(^|\.)(\$|\.|$)|\0/.test(field));
  if (bad !== undefined) {
    throw badInput(
      `${quote(bad)} is not a field's name. Give names with commas between ` +
        "them, such as modelName,attributes.exitCode.",
    );
  }
  // MongoDB refuses a projection that has both `a` and `a.b`.
  const outermost = fields.filter((field) =>
    !fields.some((other) => field.startsWith(`${other}.`))
  );
  return { _id: 0, ...Object.fromEntries(outermost.map((it) => [it, 1])) };
}

/**
 * Turns strings that are compared with a date field into dates. As strings they
 * would match nothing.
 */
function withDates(value: unknown, field: string, now: Date): unknown {
  if (typeof value === "string") {
    return DATE_FIELD.test(field) ? parseTime(value, now) : value;
  }
  if (Array.isArray(value)) return value.map((it) => withDates(it, field, now));
  if (!isObject(value)) return value;
  return Object.fromEntries(
    Object.entries(value).map(([key, inner]) => {
      if (COMPARISON.test(key)) return [key, withDates(inner, field, now)];
      return [key, withDates(inner, field ? `${field}.${key}` : key, now)];
    }),
  );
}

/**
 * Builds a result document. Parsed JSON takes many times the memory of its text, so
 * a long field becomes a getter that parses on each read.
 */
function documentOf(fields: ReadonlyMap<string, Buffer>): Document {
  const document = {};
  for (const [name, json] of fields) {
    const get = (): unknown => JSON.parse(json.toString());
    Object.defineProperty(document, name, {
      enumerable: true,
      ...json.length > LONGEST_PARSED
        ? { get: Object.assign(get, { json }) }
        : { value: get(), writable: true, configurable: true },
    });
  }
  return document;
}

const RUNS_JAVASCRIPT = new Set([
  "$where",
  "$function",
  "$accumulator",
  "$code",
]);
const TYPE_WRAPPER =
  /^\$(date|number(Int|Long|Double|Decimal)|oid|binary|uuid|regularExpression)$/;

/** Parses the argument called `name`, given as text or as an object. */
function parseDocument(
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
  // In `{$date: {$numberLong: ...}}`, the inner object has already been turned into
  // a Long.
  const { $date } = value as Document;
  const typed = $date instanceof Long
    ? new Date($date.toNumber())
    : BSON.EJSON.deserialize(value, { relaxed: false });
  if (typed instanceof Date && Number.isNaN(+typed)) {
    throw new Error("a $date is not a date");
  }
  return typed;
}
