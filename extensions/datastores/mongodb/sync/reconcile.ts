/** From each path's base, local and remote side to what is done with it. Pure. */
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
export type Side = (Content & { version?: number }) | null;

/** What the cache's side of a path is. */
export type LocalState =
  /** As swamp left it: written, deleted or untouched. */
  | "current"
  /** Content that a lazy cache has not fetched. It counts as its base. */
  | "unfetched"
  /** Removed, but not by swamp. It counts as its base. */
  | "missing"
  /** An older copy of what the store has or had. */
  | "stale"
  /** What a power failure left. It is never an edit. */
  | "damaged"
  /** It may hold content that was purged from the store. */
  | "purged"
  /** Written without sight of the synced file. */
  | "rival"
  /** It replaces the store's side, even one that has changed. */
  | "overriding"
  /** Another command holds the lock of its model. */
  | "held"
  /** It cannot be read or sent. */
  | "unusable";

/** One path: as last synced, in the cache, and in the store. */
export interface Sides {
  readonly path: string;
  readonly base: Side;
  readonly local: Side;
  readonly state: LocalState;
  readonly remote: Side;
}

/**
 * - same: there is nothing to transfer.
 * - upload: the cache's side goes to the store.
 * - download: the store's side goes to the cache.
 * - conflict: a download, once the cache's side is kept in the store.
 * - wait: the path stays as it is on both sides.
 */
export type Outcome = "same" | "upload" | "download" | "conflict" | "wait";

/** What is known of the paths that were not observed. */
export interface Surroundings {
  namespace: string;
  /** The numbers of an item's synced versions. */
  versionsOf(item: string): number[];
}

/** The decision for each path. */
export interface Reconciled {
  outcomes: Map<string, Outcome>;
  /** The `latest` files whose upload is neither side's content, but this. */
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
  // Most often the cache has no change of its own.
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
    // Reports that collide get other numbers instead.
    if (!runsOfReport(item)) protectNewestVersion(latest, itemFiles, outcomes);
    reconcileLatest(latest, itemFiles, reconciled, surroundings);
  }
  return reconciled;
}

/** Whether a file in this state is replaced, and never sent. */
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

/** A name cannot be a file on one side and a directory on the other. */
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
 * A version that another machine has committed meanwhile stays the newest, and an
 * item that it has deleted stays deleted. So the cache's new versions above lose too.
 */
function protectNewestVersion(
  latest: Sides,
  files: readonly Sides[],
  outcomes: Map<string, Outcome>,
): void {
  const decisive = (latest.remote ?? latest.base)?.version;
  const hasChanged = ({ path, base, remote }: Sides): boolean =>
    versionOf(path) === decisive && !remote === !latest.remote &&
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
 * `latest` holds no data of its own. Whenever its writer did not see the whole
 * item, it is worked out afresh from the versions that will be left.
 */
function reconcileLatest(
  latest: Sides,
  files: readonly Sides[],
  { outcomes, corrections }: Reconciled,
  { versionsOf }: Surroundings,
): void {
  const { path, base, state, remote } = latest;
  const local = isDisowned(state) ? null : latest.local;
  const item = parentOf(path);
  // A `latest` that holds no number is somebody's content, and names no version.
  if ([local, remote].some((side) => side && !side.version)) return;
  if (!(base ?? latest.local ?? remote) || outcomes.get(path) === "wait") {
    return;
  }

  const outcomeOfFile = (it: Sides): Outcome => outcomes.get(it.path)!;
  const resultOf = (it: Sides): Side =>
    outcomeOfFile(it) === "upload" ? it.local : it.remote;
  const named = files.filter((it) =>
    versionOf(it.path) === resultOf(latest)?.version && it !== latest
  );
  if (named.some((it) => outcomeOfFile(it) === "wait" && !it.remote)) {
    return void outcomes.set(path, "wait");
  }
  // An old version that was not on disk cannot have misled the writer.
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
  const newest = newestVersion(
    item,
    [...versionsOf(item), ...files.flatMap((it) => versionOf(it.path) ?? [])],
    (file) => results.get(file) !== null,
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
