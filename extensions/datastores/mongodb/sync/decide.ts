/** From (last synced, on disk, in the store) to what to do. Pure. */
import { type Content, sameContent } from "../hashing.ts";
import {
  filesOfVersion,
  groupOf,
  isDerived,
  isLatestPointer,
  unitOf,
  versionDirectoryOf,
} from "../layout.ts";
import { directoriesAbove, isCovered } from "../paths.ts";

/** A file's content on one side; `null` where there is no such file. */
export type Side = (Content & { version?: number }) | null;

/** One path's three sides. */
export interface Sides {
  path: string;
  base: Side;
  local: Side;
  remote: Side;
}

/**
 * - agree: both sides are the same.
 * - send: the cache's side goes to the store.
 * - take: the store's side goes to the cache.
 * - yield: as take, once the cache's side is kept as a conflict.
 */
export type Action = "agree" | "send" | "take" | "yield";

/** `files` must hold both files of every version that it touches. */
export function decide(
  files: ReadonlyMap<string, Sides>,
  namespace?: string,
): Map<string, Action> {
  const actions = new Map<string, Action>();
  const both = { sends: false, takes: false };
  for (const file of files.values()) {
    const action = decideFile(file, namespace);
    actions.set(file.path, action);
    both.sends ||= action === "send" || action === "yield";
    both.takes ||= action === "take" || action === "yield";
  }
  if (!both.sends || !both.takes) return actions;

  keepVersionsWhole(actions);
  mergeLatestPointers(files, actions);
  resolveClashes(files, actions);
  return actions;
}

function decideFile(
  { path, base, local, remote }: Sides,
  namespace?: string,
): Action {
  if (sameContent(local, remote)) return "agree";
  if (sameContent(remote, base)) return "send";
  if (sameContent(local, base)) return "take";
  if (isDerived(path, namespace)) return local ? "send" : "take";
  return "yield";
}

/** A version that both sides touched goes to the store's side entirely. */
function keepVersionsWhole(actions: Map<string, Action>): void {
  for (const path of actions.keys()) {
    const unit = unitOf(path).filter((file) => actions.has(file));
    const taken = unit.map((file) => actions.get(file));
    if (
      taken.includes("yield") ||
      (taken.includes("send") && taken.includes("take"))
    ) { for (const file of unit) actions.set(file, "yield"); }
  }
}

/** `latest` holds no data: it should name the newest version that survives. */
function mergeLatestPointers(
  files: ReadonlyMap<string, Sides>,
  actions: Map<string, Action>,
): void {
  const itemsGainingVersions = new Set(
    incomingPaths(files, actions).filter(versionDirectoryOf).map(groupOf),
  );
  for (const { path, local, remote } of files.values()) {
    const action = actions.get(path);
    if (!isLatestPointer(path) || action === "agree" || action === "take") {
      continue;
    }
    const item = groupOf(path);
    const survives = (version: number): boolean =>
      filesOfVersion(`${item}/${version}`).some((file) => {
        const sides = files.get(file);
        return !sides ||
          (actions.get(file) === "send" ? sides.local : sides.remote);
      });

    if (!local) {
      actions.set(path, itemsGainingVersions.has(item) ? "take" : "send");
    } else if (action === "yield" && local.version) {
      if (remote && !remote.version) continue;
      const theirs = remote && survives(remote.version!) ? remote.version! : 0;
      const wins = survives(local.version) && local.version > theirs;
      actions.set(path, wins ? "send" : "take");
    }
  }
}

/** A name cannot be a file on one side and a directory on the other. */
function resolveClashes(
  files: ReadonlyMap<string, Sides>,
  actions: Map<string, Action>,
): void {
  const clashes = overlapWith(incomingPaths(files, actions));
  for (const { path, local } of files.values()) {
    if (!local || actions.get(path) !== "send" || !clashes(path)) continue;
    for (const file of unitOf(path)) {
      if (actions.has(file)) actions.set(file, "yield");
    }
  }
}

function incomingPaths(
  files: ReadonlyMap<string, Sides>,
  actions: ReadonlyMap<string, Action>,
): string[] {
  return [...actions].flatMap(([path, action]) =>
    (action === "take" || action === "yield") && files.get(path)!.remote
      ? path
      : []
  );
}

/** Tests whether a path is one of `paths`, or lies above or below one. */
function overlapWith(paths: readonly string[]): (path: string) => boolean {
  const files = new Set(paths);
  const directories = directoriesAbove(paths);
  return (path) => directories.has(path) || isCovered(path, files);
}

/** Those of `others` whose change has a bearing on a change to `paths`. */
export function bearingOn(
  paths: Iterable<string>,
  others: Iterable<string>,
): string[] {
  let bears: (path: string) => boolean;
  // Most often there are no others, and `paths` need not be read.
  return Iterator.from(others)
    .filter((path) => (bears ??= bearingTest([...paths]))(path)).toArray();
}

function bearingTest(paths: readonly string[]): (path: string) => boolean {
  const groups = new Set(paths.map(groupOf));
  const overlaps = overlapWith(paths);
  return (path) => groups.has(groupOf(path)) || overlaps(path);
}
