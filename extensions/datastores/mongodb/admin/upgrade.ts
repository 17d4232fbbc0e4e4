/** The operations that bring an existing store up to date: `upgrade` and `reindex`. */
import { z } from "npm:zod@4";
import { DatastoreError } from "../base/errors.ts";
import {
  FORMAT_VERSION,
  readHead,
  reindexStore,
  upgradeFormat,
} from "../store/mod.ts";
import {
  confirm,
  counted,
  maxFiles,
  NOT_CONFIRMED,
  type Operation,
  type Report,
} from "./operation.ts";

/** The result of `upgrade`. */
export interface Upgraded extends Report {
  confirmed: boolean;
  /** The store's format after this run. */
  format: number;
}

/** Only a person can know that the whole team has updated, so no push does this. */
export const upgrade: Operation<{ confirm: boolean }, Upgraded> = {
  description:
    "Give the store the newest format, once all machines have updated",
  example: "--confirm",
  arguments: z.strictObject({ confirm }),

  async run(store, { confirm: confirmed }) {
    const { format } = (await readHead(store, { spaces: [] }))!;
    if (format === FORMAT_VERSION) {
      const summary = `The store already has format ${format}, the newest. ` +
        "Nothing was changed.";
      return { ok: false, summary, confirmed, format };
    }
    const change = `the store from format ${format} to ${FORMAT_VERSION}. ` +
      "A machine with release 2026.12.24.1 or earlier then cannot use it " +
      "until it updates the extension. This cannot be undone.";
    if (!confirmed) {
      const summary = `Would upgrade ${change} ${NOT_CONFIRMED}`;
      return { ok: true, summary, confirmed, format };
    }
    await upgradeFormat(store);
    const summary = `Upgraded ${change}`;
    return { ok: true, summary, confirmed, format: FORMAT_VERSION };
  },
};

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
  needsNoStore: () => true,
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
