/**
 * Decides what to do with each path, from its base, local and remote side. It
 * touches neither disk nor store.
 */
import { type Content, sameContent } from "../base/hashing.ts";
import { nameOf, parentOf } from "../base/paths.ts";
import {
  clashWith,
  type Latest,
  latestNaming,
  newestVersion,
} from "../swamp/item.ts";
import {
  isDerived,
  isLatestFile,
  itemOf,
  runsOfReport,
  versionDirectoryOf,
  withItsVersion,
} from "../swamp/layout.ts";

/** A file's content on one side; `null` where there is no such file. */
export type FileSide = (Content & { version?: number }) | null;

/** What the cache's side of a path is. */
export type LocalState =
  /** As swamp left it: written, deleted or untouched. */
  | "current"
  /** Content that a lazy cache has not fetched. It counts as unchanged. */
  | "unfetched"
  /** Removed, but not by swamp. It counts as unchanged. */
  | "missing"
  /** An older copy of what the store has or had. */
  | "stale"
  /** Emptied, cut short or set back by a power failure. It is never pushed. */
  | "damaged"
  /** It may hold content that was purged from the store. */
  | "purged"
  /** Written by a swamp that could not see the synced file at this path. */
  | "rival"
  /** It replaces the store's side, even one that has changed. */
  | "overriding"
  /** Another command holds the lock of its model, or is still writing it. */
  | "held"
  /** It cannot be read or sent. */
  | "unusable";

/** One path: as last synced, in the cache, and in the store. */
export interface Sides {
  readonly path: string;
  readonly base: FileSide;
  readonly local: FileSide;
  readonly state: LocalState;
  readonly remote: FileSide;
}

/**
 * - same: there is nothing to transfer.
 * - upload: the cache's side goes to the store.
 * - download: the store's side goes to the cache.
 * - conflict: the cache's side is saved in the store as a conflict, and then
 *   the store's side is downloaded.
 * - wait: the path stays as it is on both sides.
 */
export type Outcome = "same" | "upload" | "download" | "conflict" | "wait";

/** What is known of the paths that were not observed. */
export interface Surroundings {
  namespace: string;
  /** The numbers of an item's synced versions. */
  versionsOf(item: string): number[];
  isSynced(path: string): boolean;
}

/** The decision for each path. */
export interface Reconciled {
  outcomes: Map<string, Outcome>;
  /**
   * The `latest` files that are wrong on both sides, with the content to write
   * to both. `null` deletes the file.
   */
  corrections: Map<string, Latest | null>;
}

/** `files` must hold both files of every version that it touches. */
export function reconcile(
  files: ReadonlyMap<string, Sides>,
  surroundings: Surroundings,
): Reconciled {
  const outcomes = new Map<string, Outcome>();
  for (const file of files.values()) {
    outcomes.set(file.path, outcomeOf(file, surroundings));
  }
  const reconciled = { outcomes, corrections: new Map() };
  // Most often there is nothing to do but download.
  const isPlain = ({ path, state }: Sides): boolean =>
    state !== "missing" &&
    (outcomes.get(path) === "same" || outcomes.get(path) === "download");
  if (files.values().every(isPlain)) return reconciled;
  keepVersionsWhole(files, outcomes);
  resolveClashes(files, outcomes);
  const items = Map.groupBy(files.values(), ({ path }) => itemOf(path));
  for (const [item, itemFiles] of items) {
    const latest = files.get(`${item}/latest`);
    if (!latest || !isLatestFile(latest.path)) continue;
    // A workflow's colliding reports are renumbered instead, by reports.ts.
    if (!runsOfReport(item)) protectNewestVersion(latest, itemFiles, outcomes);
    reconcileLatest(latest, itemFiles, reconciled, surroundings);
  }
  return reconciled;
}

/** Whether a file in this state is replaced by the store's, and never uploaded. */
export function isDisowned(state: LocalState): boolean {
  return state === "stale" || state === "damaged" || state === "purged";
}

function outcomeOf(file: Sides, surroundings: Surroundings): Outcome {
  const { path, base, local, state, remote } = file;
  if (state === "held" || state === "unusable") return "wait";
  if (sameContent(local, remote)) return "same";
  if (isDisowned(state)) return "download";
  if (state === "rival") return "conflict";
  if (sameContent(remote, base)) return "upload";
  if (sameContent(local, base)) return "download";
  if (state === "overriding") return "upload";
  if (!isDerived(path, surroundings.namespace)) return "conflict";
  return local ? "upload" : "download";
}

/**
 * A version's two files wait together, and never come from different sides. If
 * one is downloaded, the other does not stay missing.
 */
function keepVersionsWhole(
  files: ReadonlyMap<string, Sides>,
  outcomes: Map<string, Outcome>,
): void {
  for (const path of outcomes.keys()) {
    const both = withItsVersion(path).filter((file) => outcomes.has(file));
    const has = (outcome: Outcome): boolean =>
      both.some((file) => outcomes.get(file) === outcome);
    const isMixed = has("conflict") || (has("upload") && has("download"));
    const outcome = has("wait") ? "wait" : isMixed && "conflict";
    if (outcome) { for (const file of both) outcomes.set(file, outcome); }
    else if (has("download") && files.get(path)!.state === "missing") {
      outcomes.set(path, "download");
    }
  }
}

/**
 * Makes an upload a conflict if the store has a directory at its path, or a
 * file at one of its directories.
 */
function resolveClashes(
  files: ReadonlyMap<string, Sides>,
  outcomes: Map<string, Outcome>,
): void {
  const incoming = files.values()
    .filter(({ path, remote }) => remote && isFromStore(outcomes.get(path)));
  const clash = clashWith(incoming.map(({ path }) => path));
  for (const { path, local } of files.values()) {
    if (!local || outcomes.get(path) !== "upload" || !clash(path)) continue;
    for (const file of withItsVersion(path)) {
      if (outcomes.has(file)) outcomes.set(file, "conflict");
    }
  }
}

/**
 * If another machine has meanwhile written the item's newest version or deleted
 * the item, that must stand. So the cache's new versions with higher numbers
 * become conflicts.
 */
function protectNewestVersion(
  latest: Sides,
  files: readonly Sides[],
  outcomes: Map<string, Outcome>,
): void {
  const decisive = latest.remote?.version ?? latest.base?.version;
  const hasChanged = ({ path, base, remote }: Sides): boolean =>
    versionOf(path) === decisive && !remote === !latest.remote?.version &&
    isFromStore(outcomes.get(path)) && !sameContent(base, remote);
  if (!decisive || !files.some(hasChanged)) return;
  for (const { path, base, remote } of files) {
    const isAbove = versionOf(path)! > decisive && !base && !remote;
    if (isAbove && outcomes.get(path) === "upload") {
      outcomes.set(path, "conflict");
    }
  }
}

/**
 * Recomputes `latest` from the versions that will remain, if the swamp that
 * wrote it could not see the whole item. That loses nothing, since `latest` is
 * only a pointer.
 */
function reconcileLatest(
  latest: Sides,
  files: readonly Sides[],
  { outcomes, corrections }: Reconciled,
  { versionsOf, isSynced }: Surroundings,
): void {
  const { path, base, state, remote } = latest;
  const local = isDisowned(state) ? null : latest.local;
  const item = parentOf(path);
  // A file called `latest` that holds no number is ordinary content, so leave
  // it alone.
  // swamp writes 0 there before an item has its first finished version.
  const isContent = (side: FileSide): boolean =>
    !!side && !side.version && !sameContent(side, latestNaming(0));
  if ([local, remote].some(isContent)) return;
  if (!(base ?? latest.local ?? remote) || outcomes.get(path) === "wait") {
    return;
  }

  const outcomeOfFile = (it: Sides): Outcome => outcomes.get(it.path)!;
  const resultOf = (it: Sides): FileSide =>
    outcomeOfFile(it) === "upload" ? it.local : it.remote;
  const named = files.filter((it) =>
    versionOf(it.path) === resultOf(latest)?.version && it !== latest
  );
  if (named.some((it) => outcomeOfFile(it) === "wait" && !it.remote)) {
    return void outcomes.set(path, "wait");
  }
  // A missing or damaged version matters only if it could be the newest, or has
  // changed in the store.
  const wasUnseen = (it: Sides): boolean =>
    it.state === "missing" || isDisowned(it.state)
      ? (versionOf(it.path) ?? Infinity) >= (local?.version ?? 0) ||
        !sameContent(it.base, it.remote)
      : isFromStore(outcomeOfFile(it));
  const changedHere = files.some((it) => isFromCache(outcomeOfFile(it)));
  const losesItsVersion = named.some((it) => it.remote) &&
    !named.some(resultOf);
  if (!changedHere || !(files.some(wasUnseen) || losesItsVersion)) return;

  const results = new Map(files.map((it) => [it.path, resultOf(it)]));
  const remains = (file: string): boolean =>
    results.has(file) ? !!results.get(file) : isSynced(file);
  // The version that the store's `latest` names is finished, whatever it lacks.
  const isFinished = (file: string): boolean =>
    versionOf(file) === remote?.version && withItsVersion(file).some(remains);
  const newest = newestVersion(
    item,
    [...versionsOf(item), ...files.flatMap((it) => versionOf(it.path) ?? [])],
    (file) => remains(file) || isFinished(file),
  );
  const wanted = newest ? latestNaming(newest) : null;
  if (sameContent(wanted, remote)) {
    outcomes.set(path, sameContent(wanted, latest.local) ? "same" : "download");
  } else {
    outcomes.set(path, "upload");
    corrections.set(path, wanted);
  }
}

function versionOf(path: string): number | undefined {
  const directory = versionDirectoryOf(path);
  return directory ? Number(nameOf(directory)) : undefined;
}

function isFromStore(outcome?: Outcome): boolean {
  return outcome === "download" || outcome === "conflict";
}

function isFromCache(outcome?: Outcome): boolean {
  return outcome === "upload" || outcome === "conflict";
}
