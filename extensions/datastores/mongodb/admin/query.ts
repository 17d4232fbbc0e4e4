/** `query`: a MongoDB filter on one of the views. */
import type { Document } from "npm:mongodb@7.10.1";
import { z } from "npm:zod@4";
import { DatastoreError } from "../errors.ts";
import { readHead } from "../store/head.ts";
import { findInView } from "../store/inspect.ts";
import { VIEW_NAMES, type ViewName } from "../views/definitions.ts";
import { parseDocument, toPlainJson } from "./extended_json.ts";
import { badInput, counted, type Operation, type Report } from "./operation.ts";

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
    const found = await findInView(store, view, {
      filter,
      sort,
      limit: limit + 1,
    });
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
