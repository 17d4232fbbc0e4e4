/** `restore`: a new commit that names old content. */
import { z } from "npm:zod@4";
import { storeBusy } from "../errors.ts";
import { modelOf, ModelPlace } from "../layout.ts";
import { scopeFilter } from "../store/listing.ts";
import { bytesOfBody, fetchBodies } from "../store/content.ts";
import { type Head, readHead } from "../store/head.ts";
import { commitAt } from "../store/history.ts";
import { readyHead } from "../store/setup.ts";
import type { Store } from "../store/store.ts";
import {
  ATTEMPTS,
  commitWrites,
  type Present,
  readFiles,
  readPresent,
  underLocks,
} from "./committing.ts";
import {
  badInput,
  confirm,
  counted,
  maxFiles,
  NOT_CONFIRMED,
  type Operation,
  type Report,
} from "./operation.ts";
import { planRestore, type RestorePlan } from "./restore_plan.ts";
import { select, type Selection } from "./restore_selection.ts";
import type { Site } from "./site.ts";
import { parseTime } from "./time.ts";

/** In the order of listing: what takes live content away comes first. */
const ACTIONS = ["delete", "replace", "move", "add"] as const;

interface RestoreArguments {
  path?: string;
  model?: string;
  all: boolean;
  commit?: number;
  time?: string;
  exact: boolean;
  confirm: boolean;
  maxFiles: number;
}

interface Change {
  action: typeof ACTIONS[number];
  path: string;
  to?: string;
}

/** The result of `restore`. */
export interface Restored extends Report {
  confirmed: boolean;
  asOf: number;
  /** The new commit, if one was made. */
  commit: number | null;
  deleted: number;
  replaced: number;
  moved: number;
  added: number;
  changes: Change[];
  skipped: RestorePlan["skipped"];
}

type Plan = RestorePlan & { present: Present };

/** Brings files back as of a commit or a time. */
export const restore: Operation<RestoreArguments, Restored> = {
  description: "Bring back a path, a model or everything, as a new commit",
  arguments: z.strictObject({
    path: z.string().optional().describe("Restore this file or directory"),
    model: z.string().optional()
      .describe(
        "Restore the data and outputs of the model with this name or id",
      ),
    all: z.boolean().default(false)
      .describe("Restore the repo's namespace, or the store if it has none"),
    commit: z.number().int().min(0).optional()
      .describe("As the files were just after this commit"),
    time: z.string().optional().describe(
      "As the files were at this time or age",
    ),
    exact: z.boolean().default(false)
      .describe("Also delete what was written since"),
    confirm,
    maxFiles,
  }),

  async run(store, args, site) {
    if ((args.commit === undefined) === (args.time === undefined)) {
      throw badInput("Say how far to go back: exactly one of commit and time.");
    }
    const selection = await select(store, site, args);
    const asOf = await commitAskedFor(store, args);
    if (args.confirm) await readyHead(store);
    const plan = (): Promise<Plan> =>
      planFor(store, site, selection, asOf, args);
    let planned = await plan();
    if (!args.confirm) return report(planned, asOf, args);

    const note = `restore ${selection.label} as of commit ${asOf}`;
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      if (!planned.writes.length) return report(planned, asOf, args);
      const keys = modelLocksOf(planned, site);
      const commit = await underLocks(site, keys, async (leases) => {
        // A run may have ended while this waited for its lock.
        planned = await plan();
        const { writes, present: { head } } = planned;
        if (!writes.length || !modelLocksOf(planned, site).isSubsetOf(keys)) {
          return;
        }
        return await commitWrites(store, site, writes, {
          head: head!,
          note,
          leases,
        });
      });
      if (commit) return report(planned, asOf, args, commit);
    }
    throw storeBusy("restore");
  },
};

async function commitAskedFor(
  store: Store,
  { commit, time }: RestoreArguments,
): Promise<number> {
  const head = await readHead(store);
  if (!head) {
    throw badInput(
      "Nothing was ever pushed to this store. Check database and prefix in " +
        "the config.",
    );
  }
  const asOf = commit ??
    await commitAt(store, head, parseTime(time!, head.now));
  if (asOf === undefined || asOf < head.horizon) throw beyondHistory(head);
  if (asOf <= head.commit) return asOf;
  throw badInput(
    `There is no commit ${asOf}; the newest is ${head.commit}. ` +
      "The operation `log` lists them.",
  );
}

function beyondHistory({ horizon, horizonAt }: Head): Error {
  return badInput(
    `History reaches back only to commit ${horizon}, made at ` +
      `${horizonAt.toISOString()}. Choose a later point, or use a backup.`,
  );
}

async function planFor(
  store: Store,
  site: Site,
  { scope, has }: Selection,
  asOf: number,
  { exact, confirm }: RestoreArguments,
): Promise<Plan> {
  const present = await readPresent(store, site, scope, confirm);
  if (present.head && present.head.horizon > asOf) {
    throw beyondHistory(present.head);
  }
  const then = await readFiles(store, site, scope, asOf);
  // Read last: whatever a purge took out of `then` is sure to be here.
  const purged = await store.request(() =>
    store.revisions.find({
      ...scopeFilter(scope),
      purged: true,
      from: { $lte: asOf },
      until: { $gt: asOf },
    }, { projection: { path: 1 } }).map(({ path }) => path!).toArray()
  );
  const plan = await planRestore({
    asOf,
    then: then.files,
    now: present.files,
    above: present.above,
    purged,
    exact,
    isSelected: has,
    read: async (revision) =>
      await bytesOfBody((await fetchBodies(store, [revision]))[0]),
  });
  return { ...plan, present };
}

function modelLocksOf({ writes }: Plan, site: Site): Set<string> {
  return new Set(writes.flatMap(({ path }) => {
    const model = modelOf(path, site.namespace);
    return model ? new ModelPlace(model, model.namespace).lockKey : [];
  }));
}

function changesOf({ writes, moves, present }: Plan): Change[] {
  const targets = new Set(moves.values());
  const changes = [...moves].map(([path, to]): Change => (
    { action: "move", path, to }
  ));
  for (const { path, content } of writes) {
    if (targets.has(path) || (moves.has(path) && !content)) continue;
    const occupied = present.files.has(path) && !moves.has(path);
    const action = !content ? "delete" : occupied ? "replace" : "add";
    changes.push({ action, path });
  }
  return changes.sort((a, b) =>
    ACTIONS.indexOf(a.action) - ACTIONS.indexOf(b.action)
  );
}

function report(
  plan: Plan,
  asOf: number,
  args: RestoreArguments,
  commit?: number,
): Restored {
  const changes = changesOf(plan);
  const [deleted, replaced, moved, added] = ACTIONS.map((action) =>
    changes.filter((change) => change.action === action).length
  );
  const effect = `${counted(deleted, "live file")} deleted, ${replaced} ` +
    `replaced, ${moved} moved to a later version and ${added} brought back`;
  const outcome = commit
    ? `Restored commit ${asOf} as commit ${commit}: ${effect}. Each cache ` +
      "gets the files with its next pull (`swamp datastore sync`)."
    : changes.length
    ? `Restoring commit ${asOf} would leave ${effect}. ${NOT_CONFIRMED}`
    : `There is nothing to restore there as of commit ${asOf}.`;
  const { skipped } = plan;
  return {
    ok: true,
    summary: outcome +
      (skipped.length
        ? ` ${counted(skipped.length, "file")} cannot come back.`
        : ""),
    confirmed: args.confirm,
    asOf,
    commit: commit ?? null,
    deleted,
    replaced,
    moved,
    added,
    changes: changes.slice(0, args.maxFiles),
    skipped: skipped.slice(0, args.maxFiles),
  };
}
