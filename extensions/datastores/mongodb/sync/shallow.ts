/**
 * A shallow cache holds only the newest versions and runs, and its index lists
 * only those. So before it deletes or overwrites anything, it asks the store
 * for the files that it has not seen.
 */
import { DatastoreError, quote } from "../base/errors.ts";
import { batches } from "../base/pacing.ts";
import {
  isCovered,
  isWithin,
  joinPath,
  nameOf,
  parentOf,
} from "../base/paths.ts";
import type { FileState } from "../cache/index.ts";
import type { Marks } from "../cache/marks.ts";
import { movedPath } from "../cache/moves.ts";
import { newestMetadata } from "../cache/scan.ts";
import {
  type Head,
  readChanges,
  readFiles,
  readNewest,
  type Revision,
} from "../store/mod.ts";
import {
  isHistory,
  isLatestFile,
  itemOf,
  locate,
  snapshotOfRun,
  versionDirectoryOf,
  withItsVersion,
} from "../swamp/layout.ts";
import { runRecordKeepingAlive } from "../swamp/records.ts";
import { removeCatalogRows } from "../swamp/repo.ts";
import { cursorOf, type News } from "./catch_up.ts";
import { scopeWithSources, viewAfter } from "./migration.ts";
import type { Session } from "./request.ts";

/**
 * Whether `path` is in a version that is not above its item's `latest`: the synced
 * one, or the store's if a pull has left that as a dispute.
 */
function isOldVersion({ index }: Session, path: string): boolean {
  const version = versionDirectoryOf(path);
  if (!version) return false;
  const latest = `${itemOf(path)}/latest`;
  const theirs = index.isDisputed(latest) ? index.disputes().get(latest) : null;
  return [index.get(latest), theirs]
    .some((it) => Number(nameOf(version)) <= (it?.version ?? 0));
}

/**
 * The old versions and runs at or below `paths` that the store had at the last
 * pull, and that the cache left out.
 */
async function unseenIn(
  session: Session,
  ...paths: string[]
): Promise<Revision[]> {
  const { store, index, namespace } = session;
  const moves = index.value("moves") ?? [];
  const scope = scopeWithSources(moves, paths);
  const { files } = await readChanges(store, { scope, namespace, after: 0 });
  const seen = Math.min(...paths.map((it) => cursorOf(index, it))) ||
    (index.value("anchor")?.commit ?? 0);
  return [...files.values()].filter((it) => it !== null)
    .map((it) => ({ ...it, path: movedPath(moves, it.path) }))
    .filter(({ path, commit }) =>
      commit <= seen && isHistory(path) && !index.get(path) &&
      !index.isDisputed(path)
    );
}

function adopt({ index }: Session, unseen: Revision[], state: FileState): void {
  index.transaction(() => {
    for (const revision of unseen) {
      index.put(revision, null);
      index.setState(revision.path, state);
    }
  });
}

/**
 * Extends the deletion of a whole item, model or workflow to the files that the
 * cache has not seen. If only an item's newest versions were deleted, the
 * unseen ones are added to the index as missing. If it cannot tell which was
 * meant, it undoes the deletion and returns an error to report.
 */
export async function completeDeletions(
  session: Session,
): Promise<DatastoreError | undefined> {
  const { index } = session;
  if (!index.value("depth")) return undefined;
  const wholes = index.value("wholeDeletions") ?? [];
  for (const [directory, prefix] of wholes) {
    const unseen = await unseenIn(session, directory);
    const gone = unseen.filter((it) => nameOf(it.path).startsWith(prefix));
    const snapshots = new Set(
      gone.flatMap((it) => snapshotOfRun(it.path) ?? []),
    );
    const [first] = snapshots;
    const ofRuns = first ? await unseenIn(session, parentOf(first)) : [];
    const withThem = ofRuns.filter(({ path }) => isCovered(path, snapshots));
    adopt(session, gone.concat(withThem), "deleted");
  }
  index.setValue("wholeDeletions", undefined);

  let refusal: DatastoreError | undefined;
  const items = new Set(
    index.deletedPaths().filter(versionDirectoryOf).map(itemOf),
  );
  for (const item of items) {
    const latest = index.get(`${item}/latest`);
    const named = index.get(`${item}/${latest?.version}/metadata.yaml`);
    if (latest && named?.state !== "deleted") continue;
    const unseen = await unseenIn(session, item);
    const known = index.pathsWithin(item);
    // Newer swamps make the same marks for deleting an item as for deleting the
    // only version on disk.
    if (
      unseen.length && known.every((it) => index.get(it)!.state === "deleted")
    ) {
      for (const path of known) index.setState(path, "absent");
      refusal = new DatastoreError(
        "bad_input",
        `This shallow cache cannot tell whether all of ${
          quote(item)
        } was to be ` +
          "deleted, or only its newest version, so nothing of it was. Run " +
          "`swamp datastore sync` and the command again with MONGO_DEPTH=0.",
      );
    } else adopt(session, unseen, "overlooked");
  }
  return refusal;
}

/**
 * Adds to the index the unseen files that a push of the `changed` paths could
 * overwrite, or has to choose a `latest` from. Returns whether it added any.
 */
export async function adoptUnseen(
  session: Session,
  changed: Iterable<string>,
  remoteChanges: News["remoteChanges"],
): Promise<boolean> {
  const { index, backlog, models } = session;
  if (!index.value("depth")) return false;
  const lowered = new Set(
    remoteChanges.keys()
      .filter((it) => !remoteChanges.get(it) && versionDirectoryOf(it))
      .map(itemOf),
  );
  // A run's own records have new names, so asking would only slow it down.
  const mayBeStored = (path: string): boolean =>
    versionDirectoryOf(path) ? isOldVersion(session, path) : isHistory(path) &&
      (!models || backlog.formerPathsWithin(path).length > 0);
  const doubtful = Iterator.from(changed).filter((path) =>
    lowered.has(itemOf(path)) || (!index.get(path) && mayBeStored(path))
  );
  let hasAdopted = false;
  for (const paths of batches(new Set(doubtful.map(itemOf)), 200)) {
    const unseen = (await unseenIn(session, ...paths))
      .filter(({ path }) => !remoteChanges.has(path));
    adopt(session, unseen, "overlooked");
    hasAdopted ||= unseen.length > 0;
  }
  return hasAdopted;
}

/** The pull that `narrow` works for. */
export interface ShallowPull {
  scope: readonly string[];
  depth: number;
  /** The pull has not checked every file, so it must not remove any for being old. */
  isPartial: boolean;
  /** The files that the pull has found to differ from the synced ones. */
  altered: readonly string[];
  marks: Marks;
  /** The cache's own push may have uncovered older versions. */
  followsPush: boolean;
}

/**
 * Fits the store's changes to a shallow cache: adds the files that have become
 * the newest, and leaves out older ones. A pull of everything also removes the
 * old files from the cache.
 */
export async function narrow(
  session: Session,
  news: News,
  pull: ShallowPull,
): Promise<void> {
  const { index } = session;
  const { head, remoteChanges, isComplete } = news;
  const absent = pull.scope.flatMap((it) =>
    index.absentBelow(it, { withRaw: false })
  );
  const uncoversOlder = [...remoteChanges].filter(([path, revision]) =>
    index.get(path) ? !revision : revision && isOldVersion(session, path)
  ).map(([path]) => path).concat(absent).some(isHistory);
  if (
    head && (!pull.isPartial || pull.followsPush || isComplete || uncoversOlder)
  ) {
    await keepNewest(session, { head, remoteChanges }, pull);
  }
}

async function keepNewest(
  session: Session,
  { head, remoteChanges }: Pick<News, "remoteChanges"> & { head: Head },
  pull: ShallowPull,
): Promise<void> {
  const { scope, depth, isPartial, altered } = pull;
  const { store, disk, index, namespace } = session;
  // Ask for the whole namespace, because a run that is kept also keeps the
  // versions that it wrote.
  const moves = index.value("moves") ?? [];
  const query = { scope: scopeWithSources(moves, [namespace]), namespace };
  const stored: Map<string, Revision | null> = await readNewest(
    store,
    query,
    head,
    depth,
  );
  viewAfter(moves, stored);
  const isOnDisk = (path: string): boolean =>
    disk.look(path).kind !== "missing";
  const isOld = (path: string): boolean =>
    isHistory(path) && !stored.has(path) &&
    scope.some((it) => isWithin(path, it));
  for (const path of remoteChanges.keys()) {
    if (isOld(path) && !index.get(path) && !isOnDisk(path)) {
      remoteChanges.delete(path);
    }
  }
  for (const [path, revision] of stored) {
    const isInScope = scope.some((it) => isWithin(path, it));
    if (isInScope && !index.get(path)) remoteChanges.set(path, revision);
  }
  // Do not trim an item with unpushed work. Trimming looks like a deletion in
  // the store, which would recompute the item's `latest`.
  const deletedIn = new Set(index.deletedPaths().map(itemOf));
  const hasUnpushed = (item: string): boolean =>
    deletedIn.has(item) ||
    disk.list(item).entries().some(([name, kind]) =>
      kind === "directory" && !index.hasDirectory(`${item}/${name}`)
    );
  const staying = new Set([
    ...altered,
    ...recordsNeededBy(session, isPartial ? [] : itemsIn(session, pull)),
  ]);
  const canGo = (path: string): boolean =>
    index.get(path)?.state !== "deleted" && !index.isDisputed(path) &&
    (!isOnDisk(path) ||
      (!isPartial && !!index.get(path) && !staying.has(path)));
  const old = scope.flatMap((it) => index.pathsWithin(it))
    .filter((path) => isOld(path) && withItsVersion(path).every(canGo));
  const going = [...Map.groupBy(old, itemOf)].flatMap(([item, paths]) =>
    item !== paths[0] && hasUnpushed(item) ? [] : paths
  );
  const versions = going.flatMap((path) => versionDirectoryOf(path) ?? []);
  const mayTrimVersions = (index.value("repos") ?? [])
    .every((repoDir) => removeCatalogRows(repoDir, versions));
  for (const path of going) {
    if (mayTrimVersions || !versionDirectoryOf(path)) {
      remoteChanges.set(path, null);
    }
  }
}

/**
 * The records of the workflow runs without which `data gc` would delete one of
 * the items at `paths`. Like swamp, this goes by the newest version on disk.
 */
function recordsNeededBy(
  { disk, namespace }: Session,
  paths: Iterable<string>,
): Set<string> {
  const records = new Set<string>();
  for (const item of new Set(Iterator.from(paths).map(itemOf))) {
    if (!isLatestFile(`${item}/latest`)) continue;
    const record = runRecordKeepingAlive(newestMetadata(disk, item));
    if (record) {
      records.add(joinPath(locate(item, namespace).namespace, record));
    }
  }
  return records;
}

/** The paths of all synced items in `scope`, and of those that swamp has marked. */
function itemsIn(
  { index }: Session,
  { scope, marks }: ShallowPull,
): string[] {
  return scope.flatMap((it) => index.watchedWithin(it)).map(({ path }) => path)
    .concat([...marks.paths]);
}

/**
 * The run records that the cache lacks, and that its items need now that the
 * files in `changed` have been pulled. They may be outside the pull's scope.
 */
export async function missingRecords(
  session: Session,
  pull: ShallowPull,
  changed: Iterable<string>,
): Promise<Map<string, Revision>> {
  const { store, index } = session;
  const needed = recordsNeededBy(
    session,
    pull.isPartial ? changed : itemsIn(session, pull),
  );
  // Until a migration is pushed, the store has each record at its old path.
  const moves = index.value("moves") ?? [];
  const lacking = [...needed].filter((path) =>
    (index.get(path)?.state ?? "absent") === "absent"
  )
    .flatMap((path) => scopeWithSources(moves, [path]));
  const stored = lacking.length ? await readFiles(store, lacking) : new Map();
  viewAfter(moves, stored);
  return new Map(stored.entries().filter(([, revision]) => revision));
}
