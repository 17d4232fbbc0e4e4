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
  isCatalogExport,
  isDerived,
  isLatestFile,
  itemOf,
  versionDirectoryOf,
  withItsVersion,
} from "../swamp/layout.ts";

/** The size of `[]` with a line end. */
const EMPTY_EXPORT_BYTES = 3;

/** A file's content on one side; `null` where there is no such file. */
export type Side = (Content & { version?: number }) | null;

/** A base that neither side has, which makes any difference a conflict. */
export const UNKNOWN_BASE: Side = { hash: "", size: -1 };

/** One path: as last synced, in the cache, and in the store. */
export interface Sides {
  path: string;
  base: Side;
  /** A file that is missing but was not deleted counts as its base. */
  local: Side;
  remote: Side;
  /** The cache's file cannot be read or sent. */
  hasProblem?: boolean;
  /** swamp cannot have seen the synced file when it worked on the item. */
  wasOverlooked?: boolean;
  /** The user was told that the store's side is damaged, and may replace it. */
  isRemoteDamaged?: boolean;
  /** Where `namespace migrate` moved the file. */
  movedTo?: string;
}

/**
 * - same: there is nothing to transfer.
 * - upload: the cache's side goes to the store.
 * - download: the store's side goes to the cache.
 * - conflict: a download, once the cache's side is kept in the store.
 * - problem: the path stays as it is on both sides.
 */
export type Outcome = "same" | "upload" | "download" | "conflict" | "problem";

/** What is known of the paths that were not observed. */
export interface Surroundings {
  namespace: string;
  /** The numbers of an item's synced versions. */
  versionsOf(item: string): number[];
  /** Whether the store keeps any data of `namespace` after this push. */
  keepsData(namespace: string): boolean;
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
  if (outcomes.values().every((it) => it === "same" || it === "download")) {
    return reconciled;
  }
  keepVersionsWhole(outcomes);
  resolveClashes(files, outcomes);
  keepUnmovedSources(files, outcomes);
  for (const [item, itemFiles] of Map.groupBy(files.values(), itemOfFile)) {
    const latest = files.get(`${item}/latest`);
    if (latest && isLatestFile(latest.path)) {
      reconcileLatest(latest, itemFiles, reconciled, surroundings);
    }
  }
  return reconciled;
}

function itemOfFile({ path }: Sides): string {
  return itemOf(path);
}

function outcomeOf(file: Sides, surroundings: Surroundings): Outcome {
  const { path, base, local, remote } = file;
  if (file.hasProblem) return "problem";
  if (sameContent(local, remote)) return "same";
  if (isFalselyEmptyExport(file, surroundings)) return "download";
  if (sameContent(remote, base)) return "upload";
  if (sameContent(local, base)) return "download";
  if (file.isRemoteDamaged) return "upload";
  if (!isDerived(path, surroundings.namespace)) return "conflict";
  return local ? "upload" : "download";
}

/** A new machine exports its catalog before swamp has filled that from the data. */
function isFalselyEmptyExport(
  { path, base, local, remote }: Sides,
  { keepsData }: Surroundings,
): boolean {
  return !!local && local.size <= EMPTY_EXPORT_BYTES && !!remote &&
    isCatalogExport(path) && (!base || keepsData(parentOf(path)));
}

/** A version's two files stop together, and never come from different sides. */
function keepVersionsWhole(outcomes: Map<string, Outcome>): void {
  for (const path of outcomes.keys()) {
    const both = withItsVersion(path).filter((file) => outcomes.has(file));
    const has = (outcome: Outcome): boolean =>
      both.some((file) => outcomes.get(file) === outcome);
    const isMixed = has("conflict") || (has("upload") && has("download"));
    const outcome = has("problem") ? "problem" : isMixed && "conflict";
    if (outcome) { for (const file of both) outcomes.set(file, outcome); }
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

/** The old path of a move is deleted only if the new one gets to the store. */
function keepUnmovedSources(
  files: ReadonlyMap<string, Sides>,
  outcomes: Map<string, Outcome>,
): void {
  for (const { path, movedTo } of files.values()) {
    if (movedTo && outcomes.get(movedTo) === "problem") {
      outcomes.set(path, "problem");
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
  const { path, base, local, remote } = latest;
  const item = parentOf(path);
  // A `latest` that holds no number is somebody's content, and names no version.
  if ([local, remote].some((side) => side && !side.version)) return;
  if (!(base ?? local ?? remote) || outcomes.get(path) === "problem") return;

  const outcomeOfFile = (it: Sides): Outcome => outcomes.get(it.path)!;
  const resultOf = (it: Sides): Side =>
    outcomeOfFile(it) === "upload" ? it.local : it.remote;
  const named = files.filter((it) =>
    versionOf(it.path) === resultOf(latest)?.version && it !== latest
  );
  if (named.some((it) => outcomeOfFile(it) === "problem" && !it.remote)) {
    return void outcomes.set(path, "problem");
  }
  const changedHere = files.some((it) => isFromCache(outcomeOfFile(it)));
  const unseen = files.some((it) =>
    isFromStore(outcomeOfFile(it)) || it.wasOverlooked
  );
  const losesItsVersion = named.some((it) => it.remote) &&
    !named.some(resultOf);
  if (!changedHere || !(unseen || losesItsVersion)) return;

  const results = new Map(files.map((it) => [it.path, resultOf(it)]));
  const newest = newestVersion(
    item,
    [...versionsOf(item), ...files.flatMap((it) => versionOf(it.path) ?? [])],
    (file) => results.get(file) !== null,
  );
  const wanted = newest ? latestNaming(newest) : null;
  if (sameContent(wanted, remote)) {
    outcomes.set(path, sameContent(wanted, local) ? "same" : "download");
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
