/** `stats`: what the store holds, and who holds its locks. */
import { z } from "npm:zod@4";
import { Progress } from "../base/notices.ts";
import {
  locksInUse,
  type LockUse,
  type Size,
  sizeOf,
} from "../store/inspect.ts";
import { Snapshot, type StoredRevision } from "../store/snapshot.ts";
import { locate, modelOf } from "../swamp/layout.ts";
import {
  counted,
  DAY_MS,
  type Operation,
  type Report,
  type Tally,
  windowNote,
} from "./operation.ts";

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

/** The result of `stats`. */
export interface Stats extends Report, Usage, Size {
  commit: number;
  /** The oldest commit that can be restored. */
  oldestCommit: number;
  historyDays: number | null;
  configuredHistoryDays: number;
  conflicts: Tally;
  /** Uploads of pushes that are under way, or were killed. */
  staged: Tally;
  namespaces: (Usage & { namespace: string })[];
  models: ModelUsage[];
  locks: LockUse[];
}

/** Counts files and bytes by namespace and by model. */
export const stats: Operation<Record<string, never>, Stats> = {
  description: "Show files and bytes by namespace and model, and the locks",
  arguments: z.strictObject({}),

  async run(store, _args, site) {
    const snapshot = await Snapshot.read(store);
    const { head } = snapshot;
    const census = new Census(site.namespace);
    await new Progress("Counting files").during(async (progress) => {
      for await (const page of snapshot.revisions()) {
        for (const revision of page) census.add(revision);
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
      ...await sizeOf(store),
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

  add(revision: StoredRevision): void {
    if (!revision.content) return;
    for (const tally of this.#talliesOf(revision)) {
      tally.files++;
      tally.bytes += revision.content.size;
    }
  }

  #talliesOf({ path, kind, document }: StoredRevision): Tally[] {
    if (kind === "staged") return [this.total.staged];
    if (kind === "conflict") return [this.total.conflicts];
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
    return usages.map((it) => it[kind]);
  }
}
