/** Which files a restore is about. */
import { quote } from "../base/errors.ts";
import { isWithin, joinPath, parentOf } from "../base/paths.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { ModelRef } from "../swamp/contract.ts";
import {
  isLatestFile,
  isVersionDirectory,
  itemOf,
  modelOf,
  ModelPlace,
  versionDirectoryOf,
} from "../swamp/layout.ts";
import { badInput, typedPath } from "./operation.ts";
import type { Site } from "./site.ts";

/** The files to restore, inside a scope that holds their items whole. */
export interface Selection {
  /** For the log. */
  label: string;
  scope: string[];
  has(path: string): boolean;
}

/** Exactly one of the three must be given. */
export async function select(
  snapshot: Snapshot,
  site: Site,
  { path, model, all }: { path?: string; model?: string; all: boolean },
): Promise<Selection> {
  if (
    [path !== undefined, model !== undefined, all].filter(Boolean).length !== 1
  ) {
    throw badInput("Say what to restore: exactly one of path, model and all.");
  }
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
function ownFiles({ self, namespace }: Site): (path: string) => boolean {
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
        "namespace. Give an id that `stats` lists, or restore by path; names " +
        "are known only for data that was pushed with queryable on.",
  );
}
