/** `reindex`: fills the query views for data that was pushed with `queryable: false`. */
import { z } from "npm:zod@4";
import { DatastoreError } from "../base/errors.ts";
import { reindexStore } from "../store/mod.ts";
import { counted, maxFiles, type Operation, type Report } from "./operation.ts";

/** The result of `reindex`. */
export interface Reindexed extends Report {
  /** How many revisions had their view fields changed. */
  updated: number;
  damaged: string[];
}

/** Creates the views, and fills them for live files and history. */
export const reindex: Operation<{ maxFiles: number }, Reindexed> = {
  description: "Build the query views for data that was pushed without them",
  example: "--max-files 10",
  needsNoStore: true,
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
    const { updated, damaged } = await reindexStore(store, namespace);
    return {
      ok: damaged.size === 0,
      summary:
        `Updated the view fields of ${counted(updated, "stored file")}.` +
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
