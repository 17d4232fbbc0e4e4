/** `stats` and `status`: the store's size and locks, in full and in brief. */
import { z } from "npm:zod@4";
import { DatastoreError } from "../base/errors.ts";
import { Progress } from "../base/notices.ts";
import {
  countConflicts,
  damagedStore,
  locksInUse,
  type LockUse,
  lostCollections,
  readHead,
  type Size,
  sizeOf,
  Snapshot,
  type Store,
  type StoredRevision,
  whileAnswering,
} from "../store/mod.ts";
import { locate, modelOf } from "../swamp/layout.ts";
import {
  counted,
  DAY_MS,
  missingStore,
  type Operation,
  parseAge,
  type Report,
  type Tally,
  windowNote,
} from "./operation.ts";
import { workflowOf } from "./selection.ts";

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

interface WorkflowUsage extends Usage {
  namespace: string;
  workflowId: string;
  workflowName: string | null;
}

/** The result of `stats`. */
export interface Stats extends Report, Usage, Size {
  commit: number;
  /** The oldest commit that can be restored. */
  oldestCommit: number;
  historyDays: number;
  configuredHistoryDays: number;
  conflicts: Tally;
  /** Uploads of pushes that are under way, or were killed. */
  staged: Tally;
  namespaces: (Usage & { namespace: string })[];
  models: ModelUsage[];
  /**
   * Counts run records and logs. A workflow's reports are in `models`, with the
   * type "workflow".
   */
  workflows: WorkflowUsage[];
  locks: LockUse[];
}

/** Counts files and bytes by namespace, model and workflow. */
export const stats: Operation<Record<string, never>, Stats> = {
  description:
    "Show files and bytes by namespace, model and workflow, and the locks",
  example: "--json",
  arguments: z.strictObject({}),

  async run(store, _args, site) {
    const snapshot = await Snapshot.read(store);
    const head = snapshot.head!;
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
      summary: `${counted(live.files, "live file")} and ${history.files} in ` +
        `history, at commit ${head.commit}.${windowNote(store, head)}`,
      commit: head.commit,
      oldestCommit: head.horizon,
      historyDays: head.historyMs / DAY_MS,
      configuredHistoryDays: store.config.historyDays,
      ...census.total,
      ...await sizeOf(store),
      namespaces: [...census.namespaces.values()].sort(largestFirst),
      models: [...census.models.values()].sort(largestFirst),
      workflows: [...census.workflows.values()].sort(largestFirst),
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
  readonly workflows = new Map<string, WorkflowUsage>();

  constructor(private readonly ownNamespace: string) {}

  add(revision: StoredRevision): void {
    if (!revision.content) return;
    for (const tally of this.#talliesOf(revision)) {
      tally.files++;
      tally.bytes += revision.content.size;
    }
  }

  #talliesOf({ path, kind, ownerName }: StoredRevision): Tally[] {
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
      usage.modelName ??= ownerName;
      this.models.set(key, usage);
      usages.push(usage);
    }
    const workflowId = model ? undefined : workflowOf(path, this.ownNamespace);
    if (workflowId !== undefined) {
      const key = `${namespace}/${workflowId}`;
      const usage = this.workflows.get(key) ??
        { namespace, workflowId, workflowName: null, ...unused() };
      usage.workflowName ??= ownerName;
      this.workflows.set(key, usage);
      usages.push(usage);
    }
    return usages.map((it) => it[kind]);
  }
}

interface StatusArguments {
  maxIdle?: string;
  maxBytes?: number;
  maxConflicts?: number;
}

interface Figures {
  commit: number;
  lastCommitAt: string;
  /** The time since the last commit, by the server's clock. */
  idleSeconds: number;
  diskBytes: number;
  quotaBytes: number;
  conflicts: number;
  /** The locks that are held. Waiters are left out. */
  locks: LockUse[];
}

/** The result of `status`. It has no figures if the store could not be read. */
export interface Status extends Report, Partial<Figures> {
  /** Why `ok` is false: error codes, `missing_store`, and the names of exceeded limits. */
  alerts: string[];
}

/**
 * Made for monitoring: an unreachable store gives a result with `ok: false`, and
 * does not throw.
 */
export const status: Operation<StatusArguments, Status> = {
  description:
    "Say whether the store is alive and within limits, for a monitor",
  example: "--max-idle 2h --max-bytes 400000000 --max-conflicts 0",
  needsNoStore: () => true,
  arguments: z.strictObject({
    maxIdle: z.string().optional()
      .describe("Fail if the last commit is older than this, such as 2h"),
    maxBytes: z.number().min(0).optional()
      .describe("Fail if the store's quotaBytes are more than this"),
    maxConflicts: z.number().int().min(0).optional()
      .describe("Fail if more conflicts than this are kept"),
  }),

  async run(store, args, { repoDir }) {
    const maxIdleMs = args.maxIdle === undefined
      ? Infinity
      : parseAge(args.maxIdle);
    const alerts = new Map<string, string>();
    let figures: Figures | undefined;
    try {
      await whileAnswering(store, repoDir, async (store, problem) => {
        if (problem) alerts.set(problem.code, problem.message);
        figures = await figuresOf(store);
        if (!figures) {
          alerts.set("missing_store", (await missingStore(store)).message);
          return;
        }
        const lost = await lostCollections(store);
        if (lost.length === 0) return;
        const { code, message } = damagedStore(
          `it has lost ${lost.join(" and ")}`,
        );
        alerts.set(code, message);
      });
    } catch (error) {
      if (!(error instanceof DatastoreError)) throw error;
      if (!alerts.size) alerts.set(error.code, error.message);
    }

    const sentences: string[] = [];
    if (figures) {
      const { commit, idleSeconds, quotaBytes, conflicts, locks } = figures;
      if (idleSeconds * 1000 > maxIdleMs) {
        alerts.set(
          "max_idle",
          `Nothing was committed for over ${args.maxIdle}.`,
        );
      }
      if (quotaBytes > (args.maxBytes ?? Infinity)) {
        alerts.set("max_bytes", `The store has over ${args.maxBytes} bytes.`);
      }
      if (conflicts > (args.maxConflicts ?? Infinity)) {
        const most = counted(args.maxConflicts!, "kept conflict");
        alerts.set("max_conflicts", `The store has over ${most}.`);
      }
      sentences.push(
        `Commit ${commit} was ${age(idleSeconds)} ago; ` +
          `${counted(conflicts, "kept conflict")} and ` +
          `${counted(locks.length, "held lock")}.`,
      );
    }
    const verdict = alerts.size
      ? [...alerts.values()]
      : ["The store is alive."];
    return {
      ok: alerts.size === 0,
      summary: [...verdict, ...sentences].join(" "),
      alerts: [...alerts.keys()],
      ...figures,
    };
  },
};

async function figuresOf(store: Store): Promise<Figures | undefined> {
  const head = await readHead(store, { spaces: [] });
  return head
    ? {
      commit: head.commit,
      lastCommitAt: head.at.toISOString(),
      idleSeconds: Math.max(0, +head.now - +head.at) / 1000,
      ...await sizeOf(store),
      conflicts: await countConflicts(store),
      locks: (await locksInUse(store)).filter(({ state }) => state === "held"),
    }
    : undefined;
}

function age(seconds: number): string {
  const units = { day: 86_400, hour: 3600, minute: 60 };
  const [unit, length] = Object.entries(units)
    .find(([, length]) => seconds >= 2 * length) ?? ["second", 1];
  return counted(Math.floor(seconds / length), unit);
}
