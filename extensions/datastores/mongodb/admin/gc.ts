/**
 * `gc`: does all pending garbage collection now. Ordinary pushes do it a little at
 * a time.
 */
import { z } from "npm:zod@4";
import { quote } from "../base/errors.ts";
import {
  collectAll,
  previewCollection,
  readHead,
  type Removed,
} from "../store/mod.ts";
import {
  confirm,
  counted,
  DAY_MS,
  NOT_CONFIRMED,
  type Operation,
  type Report,
  windowNote,
} from "./operation.ts";

/** The result of `gc`. */
export interface Garbage extends Report, Removed {
  confirmed: boolean;
  /** The store's history window after this run. */
  historyDays: number;
  configuredHistoryDays: number;
  oldestCommit: number;
}

/** Removes expired history, the uploads of killed pushes, and unused chunks. */
export const gc: Operation<
  { historyDays?: number; confirm: boolean },
  Garbage
> = {
  description: "Remove expired history and what killed pushes left behind",
  example: "--history-days 3 --confirm",
  arguments: z.strictObject({
    historyDays: z.number().min(0).max(36_500).optional()
      .describe("Set the whole store's history window to this many days"),
    confirm,
  }),

  async run(store, args) {
    const configuredHistoryDays = store.config.historyDays;
    const result = { ok: true, confirmed: args.confirm, configuredHistoryDays };
    const seen = (await readHead(store))!;
    const historyMs = args.historyDays === undefined
      ? seen.historyMs
      : Math.round(args.historyDays * DAY_MS);
    const changesWindow = historyMs !== seen.historyMs;
    const collect = args.confirm ? collectAll : previewCollection;
    const { horizon, keepsChunksFor, ...removed } = await collect(
      store,
      seen,
      historyMs,
    );

    const historyDays = historyMs / DAY_MS;
    const change = changesWindow
      ? ` in place of ${seen.historyMs / DAY_MS}, for the whole team`
      : "";
    const summary = `${args.confirm ? "Removed" : "Would remove"} ` +
      `${counted(removed.revisions, "past file")} and ` +
      `${counted(removed.chunks, "chunk")}, keeping ${historyDays} days of ` +
      `history${change}.` +
      (args.confirm || !changesWindow ? windowNote(store, { historyMs }) : "") +
      (keepsChunksFor === undefined ? "" : " Every chunk stays, because the " +
        `list of chunks of ${quote(keepsChunksFor)} is damaged; run check.`) +
      (args.confirm ? "" : ` ${NOT_CONFIRMED}`);
    return {
      ...result,
      summary,
      historyDays,
      oldestCommit: horizon,
      ...removed,
    };
  },
};
