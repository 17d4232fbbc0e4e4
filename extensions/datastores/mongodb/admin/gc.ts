/** `gc`: all the collection that is due, at once. */
import type { Document } from "npm:mongodb@7.10.1";
import { z } from "npm:zod@4";
import { Progress } from "../notices.ts";
import {
  collectStep,
  expiredBy,
  nextHorizon,
  startEpoch,
} from "../store/collect.ts";
import { below, COMMIT_SPACE, HEAD_ID, STAGED } from "../store/format.ts";
import { type Head, readHead, unpublishedCommits } from "../store/head.ts";
import type { Store } from "../store/store.ts";
import {
  confirm,
  counted,
  NOT_CONFIRMED,
  type Operation,
  type Report,
} from "./operation.ts";
import { DAY_MS, windowNote } from "./time.ts";

const CHUNKS_IN_REQUEST = 200;

/** What a collection removes. Records of commits and deletions are revisions. */
export interface Removed {
  revisions: number;
  chunks: number;
}

/** The result of `gc`. */
export interface Garbage extends Report, Removed {
  confirmed: boolean;
  /** The store's window, and the oldest commit to restore, afterwards. */
  historyDays: number;
  configuredHistoryDays: number;
  oldestCommit: number;
}

/** Removes expired history, killed pushes and unused chunks. */
export const gc: Operation<
  { historyDays?: number; confirm: boolean },
  Garbage
> = {
  description: "Remove expired history and what killed pushes left behind",
  arguments: z.strictObject({
    historyDays: z.number().min(0).max(36_500).optional()
      .describe("Set the whole store's history window to this many days"),
    confirm,
  }),

  async run(store, args) {
    const configuredHistoryDays = store.config.historyDays;
    const result = { ok: true, confirmed: args.confirm, configuredHistoryDays };
    const seen = await readHead(store);
    if (!seen) {
      return {
        ...result,
        summary: "Nothing was ever pushed to this store.",
        historyDays: configuredHistoryDays,
        oldestCommit: 0,
        revisions: 0,
        chunks: 0,
      };
    }
    const historyMs = args.historyDays === undefined
      ? seen.historyMs
      : Math.round(args.historyDays * DAY_MS);
    const head = { ...seen, historyMs };
    const changesWindow = historyMs !== seen.historyMs;
    if (args.confirm && changesWindow) {
      await store.request(() =>
        store.heads.updateOne({ _id: HEAD_ID, store: head.store }, {
          $set: { historyMs },
        })
      );
    }
    const { horizon, ...removed } = args.confirm
      ? await collectAll(store)
      : await foresee(store, head);

    const historyDays = historyMs / DAY_MS;
    const change = changesWindow
      ? ` in place of ${seen.historyMs / DAY_MS}, for the whole team`
      : "";
    const summary = `${args.confirm ? "Removed" : "Would remove"} ` +
      `${counted(removed.revisions, "revision")} and ` +
      `${counted(removed.chunks, "chunk")}, with a window of ${historyDays} ` +
      `days${change}.${windowNote(store, head)}` +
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

/** Closes every epoch, so that pushes under way start over, and collects. */
export async function closeAndCollect(store: Store): Promise<Removed> {
  const removed = { revisions: 0, chunks: 0 };
  const head = await readHead(store);
  if (head) await startEpoch(store, head, head.epoch + 1);
  await new Progress("Collecting").during(async (progress) => {
    for (let more = true; more;) {
      const step = await collectStep(store);
      removed.revisions += step.revisions;
      removed.chunks += step.chunks;
      progress.advance(step.revisions + step.chunks);
      more = step.more;
    }
  });
  return removed;
}

/** Removing a revision only marks its chunks, so it takes two rounds. */
async function collectAll(
  store: Store,
): Promise<Removed & { horizon: number }> {
  const first = await closeAndCollect(store);
  const { epoch } = (await readHead(store))!;
  // A chunk that lost its last revision without a mark would stay for ever.
  for await (const $in of unusedChunks(store, {})) {
    await store.request(() =>
      store.chunks.updateMany({ _id: { $in }, epoch: { $exists: false } }, {
        $set: { epoch },
      })
    );
  }
  const second = await closeAndCollect(store);
  return {
    revisions: first.revisions + second.revisions,
    chunks: first.chunks + second.chunks,
    horizon: (await readHead(store))!.horizon,
  };
}

async function foresee(
  store: Store,
  head: Head,
): Promise<Removed & { horizon: number }> {
  const { horizon } = await nextHorizon(store, head, head.commit + 1);
  const decided = unpublishedCommits(head)
    .map(({ push }) => ({ _id: below(push) }));
  const abandoned = {
    space: { $gt: COMMIT_SPACE },
    from: STAGED,
    ...decided.length && { $nor: decided },
  };
  const doomed = [expiredBy(horizon), abandoned];
  const revisions = await store.request(() =>
    store.revisions.countDocuments({ $or: doomed })
  );
  let chunks = 0;
  for await (const hashes of unusedChunks(store, { $nor: doomed })) {
    chunks += hashes.length;
  }
  return { revisions, chunks, horizon };
}

/** In batches, the chunks that no revision matching `users` names. */
async function* unusedChunks(
  store: Store,
  users: Document,
): AsyncGenerator<string[]> {
  for (let after = "";;) {
    const page = await store.request(() =>
      store.chunks.aggregate<{ _id: string; users: unknown[] }>([
        { $match: { _id: { $gt: after } } },
        { $sort: { _id: 1 } },
        { $limit: CHUNKS_IN_REQUEST },
        { $project: { _id: 1 } },
        {
          $lookup: {
            from: store.revisions.collectionName,
            localField: "_id",
            foreignField: "chunks",
            pipeline: [{ $match: users }, { $limit: 1 }, {
              $project: { _id: 1 },
            }],
            as: "users",
          },
        },
      ], { batchSize: CHUNKS_IN_REQUEST }).toArray()
    );
    const unused = page.filter((it) => !it.users.length).map(({ _id }) => _id);
    if (unused.length) yield unused;
    if (page.length < CHUNKS_IN_REQUEST) return;
    after = page.at(-1)!._id;
  }
}
