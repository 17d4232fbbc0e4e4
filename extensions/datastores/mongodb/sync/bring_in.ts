/**
 * Brings a set of the store's changes into the cache, in three steps: observe,
 * reconcile, apply.
 */
import { batches } from "../base/pacing.ts";
import { isCovered, isWithin, parentOf } from "../base/paths.ts";
import type { Marks } from "../cache/marks.ts";
import { Scan } from "../cache/scan.ts";
import {
  type Head,
  readChanges,
  type Revision,
  SourceChanged,
} from "../store/mod.ts";
import { itemOf, latestFilesOf, versionDirectoryOf } from "../swamp/layout.ts";
import { apply, type ApplyOptions } from "./apply.ts";
import { unfinishedUnder } from "./guards.ts";
import { observeScanned } from "./local_changes.ts";
import {
  type Decided,
  isChangedLocally,
  Observation,
  type Observed,
} from "./observe.ts";
import { isDisowned } from "./reconcile.ts";
import { renumberReports } from "./reports.ts";
import type { Session } from "./request.ts";

/** What is to be brought into the cache. */
export interface Incoming {
  remoteChanges: ReadonlyMap<string, Revision | null>;
  /** Files that are not on disk as they were synced. */
  doubtful: readonly string[];
  marks: Marks;
}

/** The result of `bringIn`. */
export interface Brought {
  changed: number;
  /** The paths that both sides changed. They stay as the cache has them. */
  conflicts: string[];
  observed: string[];
  /** Whether a power failure had damaged any of the files. */
  hasDamage: boolean;
}

/**
 * Applies the store's changes. Where the cache has unpushed work, that stays,
 * and the store's change is recorded as a dispute.
 */
export async function bringIn(
  session: Session,
  incoming: Incoming,
  options: ApplyOptions,
): Promise<Brought> {
  const { remoteChanges, doubtful } = incoming;
  if (remoteChanges.size === 0 && doubtful.length === 0) {
    return { changed: 0, conflicts: [], observed: [], hasDamage: false };
  }
  const observation = new Observation(session);
  await observation.add([...remoteChanges.keys(), ...doubtful]);
  await observeUnpushed(session, observation, incoming);
  await observation.learn(remoteChanges);
  return await applyIncoming(session, observation, incoming, options);
}

/** Reconciles an observation, and does all of it that needs no commit. */
export async function applyIncoming(
  session: Session,
  observation: Observation,
  { remoteChanges, marks }: Omit<Incoming, "doubtful">,
  options: ApplyOptions,
): Promise<Brought> {
  const { index } = session;
  const isUnfinished = unfinishedUnder(session, marks.writing);
  for (const path of [...observation.files.keys().filter(isUnfinished)]) {
    observation.setState(path, "held");
  }
  const decided = observation.decide();
  const { same, download, upload, conflict, wait } = decided;
  await makeWay(session, decided, marks);
  const isContested = contestedIn(decided);
  const { incoming = [], withheld = [] } = Object.groupBy(
    [...same, ...download, ...correctedIn(decided)],
    (file) => isContested(file) ? "withheld" : "incoming",
  );
  index.transaction(() => {
    for (
      const { path, remote } of [...upload, ...conflict, ...wait, ...withheld]
    ) {
      if (remoteChanges.has(path)) index.dispute(path, remote);
    }
  });
  return {
    changed: await apply(session, incoming, options),
    conflicts: conflict.map(({ path }) => path),
    observed: conflict.length ? [...observation.files.keys()] : [],
    hasDamage: download.some(({ state }) => state === "damaged"),
  };
}

/**
 * Call this before applying `decided`. It renumbers local reports that collide
 * with the store's. If it moved any, the decision is out of date, and it throws
 * `SourceChanged`.
 */
export async function makeWay(
  session: Session,
  decided: Decided,
  marks: Marks,
): Promise<void> {
  const { index, backlog } = session;
  const { same, download, upload, conflict } = decided;
  const ours = [...upload, ...conflict];
  if (await renumberReports(session, decided, marks)) {
    throw new SourceChanged(ours[0].path);
  }

  // A push compares only a few versions of a marked item, and a download may
  // change which ones. So give each version that was compared a mark of its
  // own.
  const items = new Set(
    [...download, ...conflict].map(({ path }) => itemOf(path)),
  )
    .intersection(marks.paths);
  const sampled = new Set(
    [...same, ...ours].filter(({ path }) => items.has(itemOf(path)))
      .flatMap(({ path }) => versionDirectoryOf(path) ?? []),
  );
  // A mark would make a damaged, stale or purged file count as swamp's edit.
  for (const { path, state } of download) {
    if (isDisowned(state)) sampled.delete(versionDirectoryOf(path) ?? path);
  }
  if (sampled.size) {
    index.transaction(() => sampled.forEach((it) => backlog.mark(it)));
  }
}

/**
 * Returns a test for whether a file is in an item that has a conflict. Such an
 * item is left unchanged until a push has saved the cache's side, because that
 * push must see the whole item.
 */
export function contestedIn(
  { conflict }: Decided,
): (file: Observed) => boolean {
  const items = new Set(conflict.map(({ path }) => itemOf(path)));
  return ({ path }) => items.has(itemOf(path));
}

/** The recomputed `latest` files, which are written to disk and then uploaded. */
export function correctedIn({ upload }: Decided): Observed[] {
  return upload.filter((it) => it.correction !== undefined);
}

/**
 * Reads the damaged paths from the store again, into `remoteChanges`. `check
 * --repair` fixes a revision in place, so the fix does not show up as a change.
 */
export async function rereadDamaged(
  { store, problems, namespace }: Session,
  remoteChanges: Map<string, Revision | null>,
  head: Head | null,
  { retriesDamaged }: ApplyOptions,
): Promise<void> {
  const damaged = [...problems.all()].filter(([path, { revision }]) =>
    revision && isWithin(path, namespace) && retriesDamaged?.(path)
  ).map(([path]) => path);
  for (const scope of batches(head ? damaged : [], 200)) {
    const query = { scope, namespace, after: 0, asOf: head!.commit };
    const { files } = await readChanges(store, query);
    for (const path of scope) remoteChanges.set(path, files.get(path) ?? null);
  }
}

/**
 * Adds to the observation the unpushed work of each item that is about to
 * change.
 */
async function observeUnpushed(
  session: Session,
  observation: Observation,
  { remoteChanges, doubtful, marks }: Incoming,
): Promise<void> {
  const { disk, index, filter, signal } = session;
  const changed = [...observation.files.values().filter(isChangedLocally)];
  const touched = [
    ...marks.paths,
    ...index.deletedPaths(),
    ...changed.map((it) => it.path),
  ];
  const inItems = Map.groupBy(
    touched,
    (path) => itemOf(path) === path ? parentOf(path) : itemOf(path),
  );
  const scan = new Scan(session, filter, signal);
  const incoming = [
    ...remoteChanges.keys(),
    ...doubtful,
    ...changed.map((it) => it.path),
  ];
  for (const latest of latestFilesOf(incoming)) {
    const item = itemOf(latest);
    const isMarked = (marks.bulk || isCovered(item, marks.paths)) &&
      (index.hasDirectory(item) || disk.isDirectory(item));
    if (!isMarked && !inItems.has(item)) continue;
    scan.paths.add(latest);
    await scan.mark(item, marks.paths);
    for (const path of inItems.get(item) ?? []) await scan.tree(path);
  }
  await observeScanned(observation, scan);
}
