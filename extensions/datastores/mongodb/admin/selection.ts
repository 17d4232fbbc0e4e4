/** Resolves an operation's arguments to a set of files and to a point in history. */
import { z } from "npm:zod@4";
import { quote } from "../base/errors.ts";
import { Progress } from "../base/notices.ts";
import { isWithin, joinPath, nameOf, parentOf } from "../base/paths.ts";
import {
  commitAt,
  commitsAround,
  type Head,
  Lineage,
  readHead,
  type Snapshot,
  type Store,
  type StoredRevision,
} from "../store/mod.ts";
import type { ModelRef } from "../swamp/contract.ts";
import {
  isLatestFile,
  isReport,
  isVersionDirectory,
  itemOf,
  locate,
  modelOf,
  ModelPlace,
  versionDirectoryOf,
} from "../swamp/layout.ts";
import {
  dataFields,
  modelFields,
  workflowRunFields,
} from "../swamp/records.ts";
import { smallContents } from "./differences.ts";
import { badInput, Nearest, parseTime, typedPath } from "./operation.ts";
import type { Site } from "./site.ts";

/** swamp keeps a workflow's reports as the data of a model of this type. */
const WORKFLOW_TYPE = "workflow";
/** With more items than this, one scan of all data is faster than one scan per item. */
const MOST_SCOPES = 20;
/**
 * A time may be this far past the server's clock before it is refused as being in
 * the future.
 */
const CLOCK_SKEW_MS = 300_000;

/** The user's choice of files. */
export interface Selector {
  model?: string;
  workflow?: string;
  item?: string;
  path?: string;
}

/** The arguments of every operation that selects files. */
export const selector: Record<keyof Selector, z.ZodOptional<z.ZodString>> = {
  model: z.string().optional()
    .describe("Only this model's data and runs, by its name or id"),
  workflow: z.string().optional()
    .describe("Only this workflow's runs and reports, by its name or id"),
  item: z.string().optional().describe("Only the data items of this name"),
  path: z.string().optional().describe("Only this file or directory"),
};

/**
 * The files that a `Selector` chose, under their current paths. `scope` lists the
 * paths to read, and always covers whole items. `has` says whether a path within
 * the scope is selected.
 */
export interface FileSelection {
  /** Describes the selection in messages and commit notes, such as "model web". */
  label: string;
  scope: string[];
  has(path: string): boolean;
  /** The selected model's or workflow's id. */
  ownerId?: string;
  /** The selected file or directory, in a selection by path. */
  path?: string;
  lineage: Lineage;
}

interface SelectOptions {
  /** The namespace to select if the selector is empty; "" for the whole store. */
  whole?: string;
  /**
   * What the path of a `latest` file selects. An operation that removes content for
   * good must not widen the path to its item: it takes only the file, or refuses.
   */
  latest?: "item" | "file" | "refuse";
}

/** Whether `args` narrow an operation to some files. */
export function isNarrowed({ model, workflow, item, path }: Selector): boolean {
  return [model, workflow, item, path].some((it) => it !== undefined);
}

/** Whether `path` is selected. Unlike `has`, this also answers for a path outside the scope. */
export function isSelected(
  { has, scope }: FileSelection,
  path: string,
): boolean {
  return has(path) && scope.some((within) => isWithin(path, within));
}

/**
 * Resolves a selector. Throws, suggesting similar names, if the selector matches
 * nothing.
 */
export async function select(
  snapshot: Snapshot,
  site: Site,
  args: Selector,
  { whole = site.namespace, latest = "item" }: SelectOptions = {},
): Promise<FileSelection> {
  const { model, workflow, item, path } = args;
  if (path !== undefined && isNarrowed({ model, workflow, item })) {
    throw badInput("Give either path, or names such as model, not both.");
  }
  if (model !== undefined && workflow !== undefined) {
    throw badInput("Give either model or workflow, not both.");
  }
  const lineage = await Lineage.of(snapshot, site.namespace);
  if (path !== undefined) {
    return await ofPath(snapshot, lineage, typedPath(path), latest);
  }
  if (isNarrowed(args)) return await ofNames(snapshot, lineage, args);
  const label = whole ? `namespace ${whole}` : "everything";
  return { label, scope: [whole], has: () => true, lineage };
}

/**
 * Calls `take` with the history of each selected file, in path order, and shows
 * progress.
 */
export async function forEachHistory(
  snapshot: Snapshot,
  { scope, has, lineage }: FileSelection,
  take: (history: StoredRevision[]) => unknown,
  label = "Reading history",
): Promise<void> {
  await new Progress(label).during(async (progress) => {
    for (const within of scope) {
      for await (const history of lineage.histories(snapshot, within)) {
        progress.advance(1);
        if (has(history[0].path)) await take(history);
      }
    }
  });
}

/** The kept conflicts in a selection, under their current paths. */
export async function selectedConflicts(
  snapshot: Snapshot,
  selection: FileSelection,
): Promise<StoredRevision[]> {
  const conflicts = await selection.lineage.conflicts(snapshot);
  return conflicts.filter(({ path, storedPath }) =>
    isSelected(selection, path) || isSelected(selection, storedPath)
  );
}

/** Selects by path. The path of one file of a version selects the whole version. */
async function ofPath(
  snapshot: Snapshot,
  lineage: Lineage,
  typed: string,
  latest: SelectOptions["latest"],
): Promise<FileSelection> {
  if (latest === "refuse" && isLatestFile(typed)) {
    throw badInput(
      "A `latest` holds only a version's number. To remove the item's past, name the item.",
    );
  }
  const path = await placeMeant(snapshot, lineage, typed);
  const { namespace } = locate(`${path}/`, lineage.namespace);
  if (namespace !== lineage.namespace) {
    lineage = await Lineage.of(snapshot, namespace);
  }
  const whole = isLatestFile(path)
    ? itemOf(path)
    : versionDirectoryOf(path) ?? path;
  const first = await lineage.histories(snapshot, whole).next();
  const selection = {
    label: typed,
    path: whole,
    scope: [isVersionDirectory(whole) ? parentOf(whole) : whole],
    has: (file: string) => isWithin(file, whole),
    lineage,
  };
  if (!first.done || (await selectedConflicts(snapshot, selection)).length) {
    const isOnlyLatest = latest === "file" && isLatestFile(path);
    return isOnlyLatest
      ? { ...selection, has: (it) => it === path }
      : selection;
  }

  const nearest = new Nearest(typed);
  const depth = typed.split("/").length;
  for await (const [{ path }] of snapshot.histories("")) {
    // Also suggest paths one level shorter and longer: the user may have added or
    // left out the namespace.
    for (const names of [depth - 1, depth, depth + 1].filter(Boolean)) {
      nearest.offer(path.split("/", names).join("/"));
    }
  }
  throw badInput(
    `The store has nothing at ${quote(typed)}, now or in its history.` +
      `${nearest} A path starts with its namespace, and is no pattern.`,
  );
}

/**
 * Translates a path from before a migration to the current path, unless some file
 * under the old path did not move.
 */
async function placeMeant(
  snapshot: Snapshot,
  lineage: Lineage,
  typed: string,
): Promise<string> {
  const present = lineage.presentPath(typed);
  if (present === typed) return typed;
  const hasStayed = ({ path, until }: StoredRevision): boolean =>
    lineage.presentPath(path, until) === path;
  for await (const history of snapshot.histories(typed)) {
    if (history.some(hasStayed)) return typed;
  }
  return present;
}

/** A model or a workflow that has files, now or in history. */
interface DataOwner extends ModelRef {
  names: Set<string>;
  items: Set<string>;
  /** A YAML file from which the owner's name can be read. */
  record?: StoredRevision;
  isLive?: boolean;
  /** Whether it has had a file here since a migration took the namespace's files away. */
  isHere?: boolean;
}

async function ofNames(
  snapshot: Snapshot,
  lineage: Lineage,
  { model, workflow, item }: Selector,
): Promise<FileSelection> {
  const { namespace } = lineage;
  let owners = await ownersIn(snapshot, lineage, workflow !== undefined);
  const labels = Object.entries({ model, workflow, item })
    .flatMap(([kind, name]) => name === undefined ? [] : `${kind} ${name}`);
  const label = labels.join(", ");
  const name = model ?? workflow;
  const isWorkflow = workflow !== undefined;
  if (name !== undefined) {
    const ofKind = owners.filter(({ modelType }) =>
      !isWorkflow || modelType === WORKFLOW_TYPE
    );
    const kind = isWorkflow ? "workflow" : "model";
    await readMissingNames(snapshot, lineage, ofKind);
    owners = [ownerNamed(ofKind, kind, name, lineage)];
  }
  const ownerId = name === undefined ? undefined : owners[0].modelId;

  if (item === undefined) {
    const place = new ModelPlace(owners[0], namespace);
    const runs = joinPath(namespace, "workflow-runs", ownerId);
    const scope = [place.data, isWorkflow ? runs : place.outputs];
    const has = (file: string): boolean =>
      place.owns(file) || (isWorkflow && isWithin(file, runs));
    return { label, scope, has, ownerId, lineage };
  }
  const items = new Set(
    owners.filter(({ items }) => items.has(item))
      .map((owner) => `${new ModelPlace(owner, namespace).data}/${item}`),
  );
  // A kept conflict outlives its item's history.
  for (const { path } of await lineage.conflicts(snapshot)) {
    const owner = modelOf(path, namespace);
    if (
      owner?.namespace === namespace && nameOf(itemOf(path)) === item &&
      [undefined, owner.modelId].includes(ownerId)
    ) items.add(itemOf(path));
  }
  if (items.size === 0) {
    const nearest = new Nearest(item);
    for (const { items } of owners) for (const it of items) nearest.offer(it);
    const where = name === undefined ? "This repo's namespace" : quote(name);
    throw badInput(
      `${where} has no item ${quote(item)}, now or in its history.${nearest}` +
        departureNote(lineage),
    );
  }
  const scope = items.size > MOST_SCOPES
    ? [joinPath(namespace, "data")]
    : [...items].sort();
  const has = (file: string): boolean => items.has(itemOf(file));
  return { label, scope, has, ownerId, lineage };
}

/**
 * The namespace's models, or its workflows. Includes those that have been deleted
 * but are still in history, and not those that a migration took elsewhere.
 */
async function ownersIn(
  snapshot: Snapshot,
  lineage: Lineage,
  ofWorkflows: boolean,
): Promise<DataOwner[]> {
  const { namespace, departure } = lineage;
  const owners = new Map<string, DataOwner>();
  const scope =
    (ofWorkflows ? ["data/workflow", "workflow-runs"] : ["data", "outputs"])
      .map((directory) => joinPath(namespace, directory));
  const all = { label: "", scope, has: () => true, lineage };
  await forEachHistory(snapshot, all, (history) => {
    const [{ path }] = history;
    const workflowId = workflowOf(path, namespace);
    const found = workflowId === undefined
      ? modelOf(path, namespace)
      : { modelType: WORKFLOW_TYPE, modelId: workflowId };
    if (!found) return;
    const { modelType, modelId } = found;
    const key = `${modelType}/${modelId}`;
    const owner = owners.get(key) ??
      { modelType, modelId, names: new Set(), items: new Set() };
    owners.set(key, owner);
    owner.isHere ||= history.some((it) => it.until > (departure?.commit ?? -1));
    // Runs outlive their model, whose name another model may have by now.
    if (locate(path, namespace).rest.startsWith("outputs/")) return;
    owner.isLive ||= history.at(-1)!.kind === "live";
    for (const { ownerName } of history) {
      if (ownerName) owner.names.add(ownerName);
    }
    if (itemOf(path) !== path) owner.items.add(nameOf(itemOf(path)));
    // swamp puts no model's name on a report.
    if (path.endsWith(".yaml") && !(owner.record && isReport(itemOf(path)))) {
      owner.record = history.findLast((it) => it.content) ?? owner.record;
    }
  });
  return [...owners.values()].filter(({ isHere }) => isHere);
}

/** A sentence for a checkout whose files a migration has taken away; otherwise "". */
export function departureNote({ departure }: Lineage): string {
  if (!departure) return "";
  const { commit, to } = departure;
  const where = to ? `into the namespace ${quote(to)}` : "out of the namespace";
  return ` Commit ${commit} moved the files ${where}; to work on them there, ` +
    "take the team's new .swamp.yaml.";
}

/** The id of the workflow that a run record, log or report belongs to. */
export function workflowOf(
  path: string,
  namespace: string,
): string | undefined {
  return /^(?:workflow-runs|data\/workflow)\/([^/]+)\//s
    .exec(locate(path, namespace).rest)?.[1];
}

/**
 * Names the owners whose files have no name field: those pushed with `queryable: false`,
 * and models that have only failed, whose name is only in their evaluated definition.
 */
async function readMissingNames(
  snapshot: Snapshot,
  lineage: Lineage,
  owners: readonly DataOwner[],
): Promise<void> {
  const { store } = snapshot;
  const unnamed = owners.filter(({ names, record }) => !names.size && record);
  const records = smallContents(store, unnamed, ({ record }) => record);
  for await (const [owner, bytes] of records) {
    const name = dataFields(bytes).modelName ??
      workflowRunFields(bytes).workflowName;
    if (name) owner.names.add(name);
  }

  const models = owners.filter(({ names, modelType }) =>
    !names.size && modelType !== WORKFLOW_TYPE
  );
  for (const [type, some] of Map.groupBy(models, (it) => it.modelType)) {
    const directory = joinPath(
      lineage.namespace,
      "definitions-evaluated",
      type,
    );
    const definitions = await Array.fromAsync(
      lineage.histories(snapshot, directory),
      (history) => history.findLast(({ content }) => content),
    );
    for await (
      const [, bytes] of smallContents(store, definitions, (it) => it)
    ) {
      const { modelId, modelName } = modelFields(bytes);
      if (modelName) {
        some.find((it) => it.modelId === modelId)?.names.add(modelName);
      }
    }
  }
}

function ownerNamed(
  owners: readonly DataOwner[],
  kind: string,
  wanted: string,
  lineage: Lineage,
): DataOwner {
  const idOf = (it: DataOwner): string => `${it.modelType}/${it.modelId}`;
  const named = owners.filter((it) =>
    it.names.has(wanted) || [it.modelId, idOf(it)].includes(wanted)
  );
  // If a model and a workflow have the same name, prefer the model.
  const models = named.filter(({ modelType }) => modelType !== WORKFLOW_TYPE);
  const found = models.length ? models : named;
  if (found.length === 1) return found[0];
  if (found.length) {
    const choices = found.map((it) =>
      quote(idOf(it)) + (it.isLive ? "" : " (its data was deleted)")
    );
    throw badInput(
      `${quote(wanted)} names ${found.length} ${kind}s. Give one of: ` +
        `${choices.sort().join(", ")}.`,
    );
  }
  const nearest = new Nearest(wanted);
  for (const { names, modelId } of owners) {
    for (const name of names.size ? names : [modelId]) nearest.offer(name);
  }
  throw badInput(
    `No ${kind} ${quote(wanted)} has data or history in this repo's ` +
      `namespace.${nearest} \`stats\` lists all.${departureNote(lineage)}`,
  );
}

/**
 * Returns a test for the running admin model's own files. Operations leave those
 * alone, because swamp holds the model's lock and is about to push them.
 */
export function ownFiles({ self, namespace }: Site): (path: string) => boolean {
  if (!self) return () => false;
  const place = new ModelPlace(self, namespace);
  const definitions = ["auto-definitions", "definitions-evaluated"]
    .map((directory) => joinPath(namespace, directory, self.modelType));
  return (path) =>
    place.owns(path) || definitions.some((it) => isWithin(path, it));
}

/** `selection` without the running admin model's own files. */
export function withoutOwnFiles(
  selection: FileSelection,
  site: Site,
): FileSelection {
  const isOwn = ownFiles(site);
  return { ...selection, has: (file) => selection.has(file) && !isOwn(file) };
}

/** A point in history, given as a commit or as a time. */
export interface Moment {
  commit?: number;
  time?: string;
}

/**
 * The commit that `moment` names; by default the newest. Throws if the commit is
 * outside the history window. A time before the first commit is allowed only with
 * `isStart`, for the start of a range.
 */
export async function commitAskedFor(
  snapshot: Snapshot,
  { commit, time }: Moment,
  { isStart = false } = {},
): Promise<number> {
  const { store } = snapshot;
  const head = snapshot.head!;
  if (commit !== undefined && time !== undefined) {
    throw badInput("Give either commit or time, not both.");
  }
  let asOf: number | undefined = commit ?? head.commit;
  if (time !== undefined) {
    const at = parseTime(time, head.now);
    asOf = await commitAt(store, head, at);
    const isAhead = +at > +head.now + CLOCK_SKEW_MS;
    if (isAhead || (asOf === 0 && !isStart)) {
      const when = isAhead
        ? "in the future"
        : "before the store's first commit";
      throw badInput(
        `${at.toISOString()} is ${when}.` +
          nearestCommits(await commitsAround(snapshot, at)),
      );
    }
  }
  if (asOf === undefined || asOf < head.horizon) throw beyondHistory(head);
  if (asOf <= head.commit) return asOf;
  throw badInput(
    `There is no commit ${asOf}; the newest is ${head.commit}. ` +
      "The operation `log` lists them.",
  );
}

/** A sentence that suggests these commits in an error; "" if there are none. */
export function nearestCommits(
  commits: readonly { commit: number; at: Date | null }[],
): string {
  const names = commits.map(({ commit, at }) =>
    `commit ${commit}${at ? ` at ${at.toISOString()}` : ""}`
  );
  return names.length ? ` Nearest: ${names.join(", ")}.` : "";
}

/**
 * Call this after reading as of a past commit. Garbage collection raises the
 * horizon (the oldest kept commit) before it removes anything. So if `asOf` is
 * still kept, nothing was removed during the read.
 */
export async function checkStillKept(
  store: Store,
  asOf: number,
): Promise<void> {
  const head = await readHead(store, { spaces: [] });
  if (head && head.horizon > asOf) throw beyondHistory(head);
}

function beyondHistory({ horizon, horizonAt }: Head): Error {
  return badInput(
    `History reaches back only to commit ${horizon}, made at ` +
      `${horizonAt.toISOString()}. Choose a later point, or use a backup.`,
  );
}
