/** `stats`: what the store holds, and who holds its locks. */
import { z } from "npm:zod@4";
import { locate, modelOf } from "../layout.ts";
import { Progress } from "../notices.ts";
import { noneIfMissing } from "../store/failures.ts";
import {
  type Claim,
  CONFLICT_SPACE,
  OPEN,
  type RevisionDocument,
  STAGED,
} from "../store/format.ts";
import { readHead } from "../store/head.ts";
import { type LockState, WAITER_TTL_MS } from "../store/locks.ts";
import type { Store } from "../store/store.ts";
import {
  counted,
  type Operation,
  type Report,
  type Tally,
} from "./operation.ts";
import { pagesOf, WITH_CONTENT } from "./revisions.ts";
import { DAY_MS, windowNote } from "./time.ts";

interface Usage {
  live: Tally;
  history: Tally;
}

interface ModelUsage extends Usage {
  namespace: string;
  modelType: string;
  modelId: string;
  modelName: string | null;
}

interface LockUse {
  key: string;
  state: "held" | "expired" | "waiting";
  by: string;
  pid: number;
  since: string;
}

/** The result of `stats`. */
export interface Stats extends Report, Usage {
  commit: number;
  /** The oldest commit that can be restored. */
  oldestCommit: number;
  historyDays: number | null;
  configuredHistoryDays: number;
  conflicts: Tally;
  /** Uploads of pushes that are under way, or were killed. */
  staged: Tally;
  /** What MongoDB has allocated for revisions and chunks, with indexes. */
  diskBytes: number;
  namespaces: (Usage & { namespace: string })[];
  models: ModelUsage[];
  locks: LockUse[];
}

/** Counts files and bytes by namespace and by model. */
export const stats: Operation<Record<string, never>, Stats> = {
  description: "Show files and bytes by namespace and model, and the locks",
  arguments: z.strictObject({}),

  async run(store, _args, site) {
    const head = await readHead(store);
    const census = new Census(site.namespace);
    await new Progress("Counting files").during(async (progress) => {
      const fields = { space: 1, path: 1, from: 1, until: 1, size: 1 };
      const projection = { ...fields, modelName: 1 };
      for await (const page of pagesOf(store, [WITH_CONTENT], projection)) {
        for (const document of page) census.add(document);
        progress.advance(page.length);
      }
    });
    const { live, history } = census.total;
    const largestFirst = (a: Usage, b: Usage): number =>
      b.live.bytes + b.history.bytes - a.live.bytes - a.history.bytes;
    return {
      ok: true,
      summary: head
        ? `${counted(live.files, "live file")} and ${history.files} in ` +
          `history, at commit ${head.commit}.${windowNote(store, head)}`
        : "Nothing was ever pushed to this store.",
      commit: head?.commit ?? 0,
      oldestCommit: head?.horizon ?? 0,
      historyDays: head && head.historyMs / DAY_MS,
      configuredHistoryDays: store.config.historyDays,
      ...census.total,
      diskBytes: await diskBytes(store, "revisions") +
        await diskBytes(store, "chunks"),
      namespaces: [...census.namespaces.values()].sort(largestFirst),
      models: [...census.models.values()].sort(largestFirst),
      locks: await locksInUse(store),
    };
  },
};

function none(): Tally {
  return { files: 0, bytes: 0 };
}

function unused(): Usage {
  return { live: none(), history: none() };
}

class Census {
  readonly total = { ...unused(), conflicts: none(), staged: none() };
  readonly namespaces = new Map<string, Usage & { namespace: string }>();
  readonly models = new Map<string, ModelUsage>();

  constructor(private readonly ownNamespace: string) {}

  add(document: RevisionDocument): void {
    for (const tally of this.#talliesOf(document)) {
      tally.files++;
      tally.bytes += Number(document.size) || 0;
    }
  }

  #talliesOf(document: RevisionDocument): Tally[] {
    if (document.from === STAGED) return [this.total.staged];
    if (document.space === CONFLICT_SPACE) return [this.total.conflicts];
    const path = String(document.path);
    const { namespace } = locate(path, this.ownNamespace);
    if (!this.namespaces.has(namespace)) {
      this.namespaces.set(namespace, { namespace, ...unused() });
    }
    const usages: Usage[] = [this.total, this.namespaces.get(namespace)!];

    const model = modelOf(path, this.ownNamespace);
    if (model) {
      const key = JSON.stringify(model);
      const usage = this.models.get(key) ??
        { ...model, modelName: null, ...unused() };
      if (typeof document.modelName === "string") {
        usage.modelName ??= document.modelName;
      }
      this.models.set(key, usage);
      usages.push(usage);
    }
    return usages.map((it) => document.until === OPEN ? it.live : it.history);
  }
}

async function diskBytes(store: Store, name: string): Promise<number> {
  const shards = await store.request(() =>
    store.collection(name).aggregate([
      { $collStats: { storageStats: {} } },
      { $project: { bytes: "$storageStats.totalSize" } },
    ], { readConcern: { level: "local" } }).toArray().catch(noneIfMissing)
  );
  return shards.reduce((sum, { bytes }) => sum + Number(bytes ?? 0), 0);
}

async function locksInUse(store: Store): Promise<LockUse[]> {
  const locks = await store.request(() =>
    store.locks.find<LockState>({}, {
      projection: { holder: 1, waiters: 1, now: "$$NOW" },
      sort: { _id: 1 },
    }).toArray()
  );
  return locks.flatMap(({ _id: key, holder, waiters, now }) => {
    const stands = (claim: Claim, ttlMs: number): boolean =>
      +claim.renewedAt + ttlMs > +now;
    const use = (claim: Claim, state: LockUse["state"]): LockUse => ({
      key,
      state,
      by: claim.holder,
      pid: claim.pid,
      since: claim.since.toISOString(),
    });
    const waiting = waiters.filter((it) => stands(it, WAITER_TTL_MS))
      .map((it) => use(it, "waiting"));
    if (!holder) return waiting;
    const state = stands(holder, holder.ttlMs) ? "held" : "expired";
    return [use(holder, state), ...waiting];
  });
}
