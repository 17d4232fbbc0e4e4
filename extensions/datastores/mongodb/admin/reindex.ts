/** `reindex`: gives the views what was pushed without them. */
import type { AnyBulkWriteOperation, Document } from "npm:mongodb@7.10.1";
import { z } from "npm:zod@4";
import { DatastoreError } from "../errors.ts";
import { Progress } from "../notices.ts";
import { bytesOfBody } from "../store/content.ts";
import { FILE_SPACES, type RevisionDocument, STAGED } from "../store/format.ts";
import { readHead } from "../store/head.ts";
import { finishPublishing } from "../store/publish.ts";
import { setUp } from "../store/setup.ts";
import type { Store } from "../store/store.ts";
import { contentFields, needsContent } from "../views/fields.ts";
import { counted, maxFiles, type Operation, type Report } from "./operation.ts";
import {
  CONTENT_FIELDS,
  pagesOf,
  readContents,
  WITH_CONTENT,
} from "./revisions.ts";

/** Fields that say something by being absent, so a stale one must go. */
const OUTCOMES = ["attributes", "attributesError", "parseError"];

type Update = AnyBulkWriteOperation<RevisionDocument>;

/** The result of `reindex`. */
export interface Reindexed extends Report {
  /** How many revisions got other view fields than they had. */
  updated: number;
  damaged: string[];
}

/** Covers history too, because a restore copies a revision with its fields. */
export const reindex: Operation<{ maxFiles: number }, Reindexed> = {
  description: "Build the query views for data that was pushed without them",
  arguments: z.strictObject({ maxFiles }),

  async run(store, args, { namespace }) {
    if (!store.config.queryable) {
      throw new DatastoreError(
        "bad_config",
        "This config has queryable: false, so its pushes leave the views out " +
          "and reindex is off. Remove that setting on every machine, then " +
          "run reindex again.",
      );
    }
    // Refuses a newer format before anything is set up.
    await readHead(store);
    await setUp(store);
    await finishPublishing(store, (await readHead(store))!);

    let updated = 0;
    const damaged = new Set<string>();
    const filters = [WITH_CONTENT, {
      space: FILE_SPACES,
      from: { $gt: STAGED },
    }];
    await new Progress("Reindexing files").during(async (progress) => {
      for await (const page of pagesOf(store, filters, CONTENT_FIELDS)) {
        const { parsed = [], other = [] } = Object.groupBy(
          page,
          ({ path, size }) =>
            needsContent(path!, size!, namespace) ? "parsed" : "other",
        );
        const failed = await readContents(
          store,
          parsed,
          async (revisions, bodies) => {
            const updates: Update[] = [];
            for (const [at, { id, hash, path }] of revisions.entries()) {
              const bytes = await bytesOfBody(bodies[at]);
              updates.push(
                updateOf(id, hash, contentFields(path, bytes, namespace)),
              );
            }
            updated += await apply(store, updates);
          },
        );
        for (const { path } of failed.keys()) damaged.add(path!);

        // A file that is too large to parse still gets a row that says so.
        updated += await apply(
          store,
          other.flatMap(({ _id, hash, path }) => {
            const fields = contentFields(path!, undefined, namespace);
            return Object.keys(fields).length
              ? updateOf(_id, hash!, fields)
              : [];
          }),
        );
        progress.advance(page.length);
      }
    });
    return {
      ok: damaged.size === 0,
      summary: `Updated the view fields of ${counted(updated, "revision")}.` +
        (damaged.size
          ? ` Could not read ${
            counted(damaged.size, "damaged file")
          }; run check with repair.`
          : ""),
      updated,
      damaged: [...damaged].sort().slice(0, args.maxFiles),
    };
  },
};

/** The hash keeps content from returning to a revision purged meanwhile. */
function updateOf(_id: string, hash: string, fields: Document): Update {
  const $set: Document = {};
  for (const name of [...OUTCOMES, ...Object.keys(fields)]) {
    const value = fields[name];
    $set[name] = value === undefined ? "$$REMOVE" : { $literal: value };
  }
  return { updateOne: { filter: { _id, hash }, update: [{ $set }] } };
}

async function apply(store: Store, updates: Update[]): Promise<number> {
  if (!updates.length) return 0;
  const { modifiedCount } = await store.request(() =>
    store.revisions.bulkWrite(updates, { ordered: false })
  );
  return modifiedCount;
}
