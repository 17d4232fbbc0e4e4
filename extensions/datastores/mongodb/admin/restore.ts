/** `restore`: makes a new commit that brings back earlier content. */
import { z } from "npm:zod@4";
import { directoriesAbove, pathProblem } from "../base/paths.ts";
import {
  readContents,
  recordsOf,
  type Revision,
  revisionAsOf,
  Snapshot,
  type Store,
  timeOfCommit,
  type Write,
} from "../store/mod.ts";
import { locate, neverSyncs } from "../swamp/layout.ts";
import { floorOf } from "./adopt.ts";
import {
  type AdminPlan,
  carryOut,
  modelLocksOf,
  pullHere,
  REDACTION_NOTE,
} from "./committing.ts";
import { bytesOf } from "./differences.ts";
import { pushersOf } from "./history.ts";
import {
  badInput,
  confirm,
  counted,
  maxFiles,
  NOT_CONFIRMED,
  type Operation,
  purgedItemsNote,
  type Report,
} from "./operation.ts";
import {
  planRestore,
  type RestorePlan,
  type Situation,
} from "./restore_plan.ts";
import {
  checkStillKept,
  commitAskedFor,
  departureNote,
  type FileSelection,
  forEachHistory,
  isNarrowed,
  select,
  type Selector,
  selector,
  withoutOwnFiles,
} from "./selection.ts";
import type { Site } from "./site.ts";

/** The order in which changes are listed. Changes that remove live content come first. */
const ACTIONS = ["delete", "replace", "move", "add"] as const;

interface RestoreArguments extends Selector {
  all: boolean;
  commit?: number;
  time?: string;
  exact: boolean;
  confirm: boolean;
  maxFiles: number;
}

interface RestoredFile {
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
  changes: RestoredFile[];
  skipped: RestorePlan["skipped"];
}

interface RestoreCommit extends RestorePlan, AdminPlan, Pick<Situation, "now"> {
  writes: Write[];
  /** A sentence for the summary, if files come back where a migration took them from. */
  caution: string;
}

/** Brings files back as of a commit or a time. */
export const restore: Operation<RestoreArguments, Restored> = {
  description:
    "Bring back a model, an item, a path or everything, as a new commit",
  example: "--model web --commit 41 --confirm",
  arguments: z.strictObject({
    ...selector,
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
    if (isNarrowed(args) === args.all) {
      throw badInput(
        "Say what to restore: either model, workflow, item or path, or else all.",
      );
    }
    const snapshot = await Snapshot.read(store);
    const selection = withoutOwnFiles(await select(snapshot, site, args), site);
    const asOf = await commitAskedFor(snapshot, args);
    // The ids of revisions already verified, so that planning again does not read
    // them again.
    const sound = new Set<string>();
    const plan = (): Promise<RestoreCommit> =>
      planFor(store, site, { ...selection, asOf, exact: args.exact }, sound);
    if (!args.confirm) return report(await plan(), asOf, args);

    const note = `restore ${selection.label} as of commit ${asOf}`;
    const done = await carryOut(store, site, note, (failedToStage) => {
      if (failedToStage) sound.clear();
      return plan();
    });
    const paths = done.plan.writes.map(({ path }) => path);
    const where = done.commit ? await pullHere(site, paths) : "";
    return report(done.plan, asOf, args, done.commit, where);
  },
};

async function planFor(
  store: Store,
  site: Site,
  selection: FileSelection & { asOf: number; exact: boolean },
  sound: Set<string>,
): Promise<RestoreCommit> {
  const snapshot = await Snapshot.read(store);
  const { scope, has, asOf, exact } = selection;
  const { nearest, ...files } = await readFiles(
    snapshot,
    site,
    selection,
    asOf,
  );
  if (!exact && !files.then.keys().some(has) && !files.purged.some(has)) {
    throw badInput(
      `There was nothing of ${selection.label} at commit ${asOf}.` +
        (nearest < Infinity ? ` Nearest: commit ${nearest}.` : ""),
    );
  }
  const plan = await planRestore({
    ...files,
    asOf,
    time: await timeOfCommit(store, snapshot.head!, asOf),
    above: await snapshot.liveAmong(directoriesAbove(scope)),
    exact,
    isSelected: has,
    read: (revision) => bytesOf(store, revision),
    floorOf: (item) => floorOf(snapshot, item),
    async findDamage(revisions) {
      const unread = revisions.filter(({ id }) => !sound.has(id));
      const damage = await readContents(store, unread);
      for (const it of unread) if (!damage.has(it)) sound.add(it.id);
      return damage;
    },
  });
  const origins = new Map([...plan.moves].map(([from, to]) => [to, from]));
  const pushers = await pushersOf(snapshot, site.namespace, [
    ...plan.moves.keys(),
  ]);
  for (const write of plan.writes) {
    write.pushedBy = pushers.get(origins.get(write.path)!) ?? null;
  }
  await checkStillKept(store, asOf);
  const modelLocks = modelLocksOf(plan.writes, site);
  const caution = cautionAbout(plan.writes, selection);
  return { ...plan, head: snapshot.head, now: files.now, modelLocks, caution };
}

function cautionAbout(
  writes: readonly Write[],
  { lineage, asOf }: FileSelection & { asOf: number },
): string {
  const { namespace, departure } = lineage;
  const isAtOldPlace = ({ path, content }: Write): boolean =>
    !!content && locate(path, namespace).namespace === namespace;
  return departure && asOf < departure.commit && writes.some(isAtOldPlace)
    ? " This puts files where they were before a migration." +
      departureNote(lineage)
    : "";
}

/**
 * Reads the files in scope as of `asOf` (`then`) and as they are now. `nearest` is
 * the commit closest to `asOf` at which a selected file existed, for the error
 * message.
 */
async function readFiles(
  snapshot: Snapshot,
  { namespace }: Site,
  selection: FileSelection,
  asOf: number,
): Promise<
  Pick<Situation, "then" | "now" | "purged" | "copies"> & {
    nearest: number;
  }
> {
  const [then, now] = [
    new Map<string, Revision>(),
    new Map<string, Revision>(),
  ];
  const purged: string[] = [];
  const successors: Revision[] = [];
  let nearest = Infinity;
  const { has, lineage } = selection;
  // An item's unselected versions are read too, since they decide its `latest`.
  await forEachHistory(
    snapshot,
    { ...selection, has: () => true },
    (history) => {
      const { path, kind, content } = history.at(-1)!;
      if (pathProblem(path) || neverSyncs(path, namespace)) return;
      if (kind === "live" && content) now.set(path, content);
      for (const it of has(path) ? history : []) {
        if (!it.content) continue;
        const shown = it.commit > asOf ? it.commit : it.until - 1;
        if (Math.abs(shown - asOf) < Math.abs(nearest - asOf)) {
          nearest = shown;
        }
      }
      const old = revisionAsOf(history, asOf);
      if (old?.content) then.set(path, old.content);
      if (!old?.purged) return;
      purged.push(path);
      const next = history.find((it) => it.commit > asOf && !it.purged);
      if (next?.content) successors.push(next.content);
    },
  );
  const records = await recordsOf(
    snapshot.store,
    successors.map(({ id }) => id),
  );
  const copies = new Map(
    successors.filter(({ commit }, at) =>
      records[at]?.note === REDACTION_NOTE || lineage.isMigration(commit)
    )
      .map((it) => [it.path, it]),
  );
  return { then, now, purged, copies, nearest };
}

function changesOf({ writes, moves, now }: RestoreCommit): RestoredFile[] {
  const targets = new Set(moves.values());
  const changes = [...moves].map(([path, to]): RestoredFile => (
    { action: "move", path, to }
  ));
  for (const { path, content } of writes) {
    if (targets.has(path) || (moves.has(path) && !content)) continue;
    const occupied = now.has(path) && !moves.has(path);
    const action = !content ? "delete" : occupied ? "replace" : "add";
    changes.push({ action, path });
  }
  return changes.sort((a, b) =>
    ACTIONS.indexOf(a.action) - ACTIONS.indexOf(b.action)
  );
}

function report(
  plan: RestoreCommit,
  asOf: number,
  args: RestoreArguments,
  commit?: number,
  where?: string,
): Restored {
  const changes = changesOf(plan);
  const [deleted, replaced, moved, added] = ACTIONS.map((action) =>
    changes.filter((change) => change.action === action).length
  );
  const effect = `${counted(deleted, "live file")} deleted, ${replaced} ` +
    `replaced, ${moved} moved to a later version and ${added} brought back`;
  const outcome = commit
    ? `Restored commit ${asOf} as commit ${commit}: ${effect}. ${where}`
    : changes.length
    ? `Restoring commit ${asOf} would leave ${effect}. ${NOT_CONFIRMED}`
    : `There is nothing to restore there as of commit ${asOf}.`;
  const { skipped, hasDamage, purgedItems } = plan;
  return {
    ok: !hasDamage && !purgedItems.length && changes.length > 0,
    summary: outcome + plan.caution +
      (skipped.length
        ? ` ${counted(skipped.length, "file")} cannot come back.`
        : "") +
      purgedItemsNote(purgedItems) +
      (args.exact && purgedItems.length
        ? " No live version of such an item is deleted."
        : "") +
      (hasDamage ? " Run check with repair, then restore again." : ""),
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
