/** Which files, and which point of history, an operation is about. */
import { quote } from "../base/errors.ts";
import { isWithin, joinPath, parentOf } from "../base/paths.ts";
import { type Head, readHead } from "../store/head.ts";
import { commitAt } from "../store/log.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";
import type { ModelRef } from "../swamp/contract.ts";
import {
  isLatestFile,
  isVersionDirectory,
  itemOf,
  modelOf,
  ModelPlace,
  versionDirectoryOf,
} from "../swamp/layout.ts";
import { badInput, parseTime, typedPath } from "./operation.ts";
import type { Site } from "./site.ts";

/** Some files, inside a scope that holds their items whole. */
export interface Selection {
  /** For the log. */
  label: string;
  scope: string[];
  has(path: string): boolean;
}

/** A path, or else a model, or else the repo's namespace. */
export async function select(
  snapshot: Snapshot,
  site: Site,
  { path, model }: { path?: string; model?: string },
): Promise<Selection> {
  let selection: Selection;
  if (path !== undefined) selection = ofPath(typedPath(path));
  else if (model !== undefined) {
    const place = new ModelPlace(
      await findModel(snapshot, site, model),
      site.namespace,
    );
    selection = {
      label: `model ${model}`,
      scope: [place.data, place.outputs],
      has: (file) => place.owns(file),
    };
  } else {
    const label = site.namespace ? `namespace ${site.namespace}` : "everything";
    selection = { label, scope: [site.namespace], has: () => true };
  }
  const isOwn = ownFiles(site);
  return { ...selection, has: (file) => selection.has(file) && !isOwn(file) };
}

/** One file of a version stands for the version, and `latest` for the item. */
function ofPath(path: string): Selection {
  const whole = isLatestFile(path)
    ? itemOf(path)
    : versionDirectoryOf(path) ?? path;
  return {
    label: path,
    scope: [isVersionDirectory(whole) ? parentOf(whole) : whole],
    has: (file) => isWithin(file, whole),
  };
}

/** swamp holds the running model's lock, and is about to push its files. */
export function ownFiles({ self, namespace }: Site): (path: string) => boolean {
  if (!self) return () => false;
  const place = new ModelPlace(self, namespace);
  const definitions = ["auto-definitions", "definitions-evaluated"]
    .map((directory) => joinPath(namespace, directory, self.modelType));
  return (path) =>
    place.owns(path) || definitions.some((it) => isWithin(path, it));
}

/** Looks in history too: the model's definition and live data may be gone. */
async function findModel(
  snapshot: Snapshot,
  { namespace }: Site,
  wanted: string,
): Promise<ModelRef> {
  const found = new Map<string, ModelRef>();
  for await (const history of snapshot.histories(joinPath(namespace, "data"))) {
    const [{ path }] = history;
    const model = path.endsWith("/metadata.yaml") && modelOf(path, namespace);
    if (!model) continue;
    const fullId = `${model.modelType}/${model.modelId}`;
    const names = history.map(({ document }) => document.modelName);
    if ([fullId, model.modelId, ...names].includes(wanted)) {
      found.set(fullId, model);
    }
  }
  if (found.size === 1) return [...found.values()][0];
  throw badInput(
    found.size
      ? `${quote(wanted)} names ${found.size} models. Give one of: ` +
        `${[...found.keys()].sort().map(quote).join(", ")}.`
      : `No model ${quote(wanted)} has data or history in this repo's ` +
        "namespace. Give an id that `stats` lists, or a path; names " +
        "are known only for data that was pushed with queryable on.",
  );
}

/** A point of history, as a person names it. */
export interface Moment {
  commit?: number;
  time?: string;
}

/** The commit that `moment` names, or else the newest. It is inside the window. */
export async function commitAskedFor(
  { store, head }: Snapshot,
  { commit, time }: Moment,
): Promise<number> {
  if (commit !== undefined && time !== undefined) {
    throw badInput("Give either commit or time, not both.");
  }
  if (!head) {
    throw badInput(
      "Nothing was ever pushed to this store. Check database and prefix in " +
        "the config.",
    );
  }
  const asOf = time === undefined
    ? commit ?? head.commit
    : await commitAt(store, head, parseTime(time, head.now));
  if (asOf === undefined || asOf < head.horizon) throw beyondHistory(head);
  if (asOf <= head.commit) return asOf;
  throw badInput(
    `There is no commit ${asOf}; the newest is ${head.commit}. ` +
      "The operation `log` lists them.",
  );
}

/**
 * Call this after reading the past. The collector raises the horizon before it
 * removes anything, so if `asOf` is still in the window, the reading was whole.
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
