/** Finds the cache's changes for a push, at the marked paths or in every file. */
import { batches } from "../base/pacing.ts";
import { directoriesAbove, isWithin, joinPath } from "../base/paths.ts";
import type { Marks } from "../cache/marks.ts";
import { basesOf } from "../cache/missing.ts";
import { Scan, walk } from "../cache/scan.ts";
import {
  itemOf,
  UNMARKED_DIRECTORIES,
  UNMARKED_IN_RUNS,
  versionDirectoryOf,
  withItsVersion,
} from "../swamp/layout.ts";
import { recordAsTheyAre } from "./apply.ts";
import { NewFiles } from "./new_files.ts";
import { isChangedLocally, Observation, type Observed } from "./observe.ts";
import type { Session } from "./request.ts";

const FILES_IN_SLICE = 1000;

/** The cache's side of a push. */
export interface LocalChanges {
  observation: Observation;
  /** New files that a walk found. They are not in `observation`. */
  newFiles: NewFiles;
}

/** Looks where `marks` point; with `walks`, at every file of the namespace. */
export async function findLocalChanges(
  session: Session,
  marks: Marks,
  { walks }: { walks: boolean },
): Promise<LocalChanges> {
  const { disk, index, filter, namespace, signal } = session;
  const observation = new Observation(session);
  const changes = { observation, newFiles: new NewFiles(disk) };
  const scan = new Scan(session, filter, signal);
  if (!walks) await scanMarked(session, scan, marks);
  else if (!disk.isDirectory(namespace)) await scan.tree(namespace);
  else await observeEverything(session, changes);

  await observeScanned(observation, scan);
  const deleted = index.deletedPaths().filter((it) => isWithin(it, namespace));
  await observation.add(deleted);
  // After a deletion, swamp picks `latest` from the versions on disk. Observe
  // the absent ones too, so that a wrong pick is corrected.
  for (const item of new Set(deleted.filter(versionDirectoryOf).map(itemOf))) {
    // If swamp saw no version left, any that the index still has is missing.
    const seemedEmpty = index.get(`${item}/latest`)?.state === "deleted";
    await observation.add(
      seemedEmpty
        ? index.pathsWithin(item)
        : index.absentBelow(item, { withRaw: false }),
    );
  }
  await observation.add(displacedFiles(session, observation));
  reportAliases(session, observation, marks);
  return changes;
}

/** Observes what `scan` has gathered. */
export async function observeScanned(
  observation: Observation,
  scan: Scan,
): Promise<void> {
  await observation.addLatest(scan.paths);
  await observation.add(scan.paths);
  // If the one old version that was checked has changed, the item was deleted
  // and written again. Then check all of it.
  for (const [item, old] of scan.sentinels) {
    const files = old.flatMap((path) => observation.files.get(path) ?? []);
    if (!files.some(isChangedLocally)) continue;
    await scan.tree(item);
    await observation.add(scan.paths);
  }
}

async function scanMarked(
  session: Session,
  scan: Scan,
  marks: Marks,
): Promise<void> {
  const { index, problems, namespace, models } = session;
  for (const path of marks.paths) {
    if (isWithin(path, namespace)) await scan.mark(path, marks.paths);
  }
  for (const path of [...index.disputes().keys(), ...problems.localPaths()]) {
    if (isWithin(path, namespace)) await scan.tree(path);
  }
  for (const base of basesOf(session, namespace)) {
    for (const name of models ? UNMARKED_IN_RUNS : UNMARKED_DIRECTORIES) {
      await scan.unmarked(joinPath(base, name));
    }
  }
}

/** The synced files that stood where new files now have their directories. */
function displacedFiles({ index }: Session, { files }: Observation): string[] {
  const added = files.values().filter((it) => !it.base && it.local);
  const directories = directoriesAbove(added.map(({ path }) => path));
  return [...directories].filter((path) => index.get(path));
}

/**
 * Reports marked paths that exist only under another spelling. On a disk that
 * ignores case, swamp has then written into another file.
 */
function reportAliases(
  { index, problems }: Session,
  { folding }: Observation,
  marks: Marks,
): void {
  for (const path of marks.paths) {
    const alias = folding.aliasIn(path);
    // If the store has this path too, a pull reports the collision.
    if (alias && !index.get(path)) problems.report(alias.path, alias.error, "");
  }
}

/**
 * Checks every file, in batches. To save memory, new files are packed into
 * `newFiles` and unchanged ones are dropped, so only changed files stay in the
 * observation.
 */
async function observeEverything(
  session: Session,
  { observation, newFiles }: LocalChanges,
): Promise<void> {
  const { disk, index, filter, namespace } = session;
  const { files } = observation;
  const unseen = new Set(index.pathsWithin(namespace));
  /** Versions that were observed with their `latest`, before the walk got there. */
  const early = new Set<string>();
  // Half a version is not packed, since it must be reconciled with its other half.
  const isNew = ({ path, base, local, state }: Observed): boolean =>
    !base && !!local && state === "current" && !observation.flaws.has(path);
  const isUnchanged = (file: Observed): boolean =>
    !isChangedLocally(file) && !index.isDisputed(file.path) &&
    (file.state === "current" || file.state === "unfetched");

  const sortOut = (paths: string[]): void => {
    const [fresh, unchanged]: Observed[][] = [[], []];
    for (const given of paths) {
      if (!files.has(given)) continue;
      const together = withItsVersion(given).map((path) => files.get(path)!);
      for (const { path } of together) unseen.delete(path);
      const kind = together.every(isNew)
        ? fresh
        : together.every(isUnchanged) && unchanged;
      if (!kind) continue;
      for (const file of together) {
        files.delete(file.path);
        if (file.local) kind.push(file);
      }
    }
    newFiles.add(fresh);
    recordAsTheyAre(session, unchanged);
    disk.refresh();
  };

  const runs = walk(disk, namespace, filter);
  const lengthOf = (run: string[]): number => run.length;
  for (const slice of batches(runs, FILES_IN_SLICE, FILES_IN_SLICE, lengthOf)) {
    const listed = slice.flat();
    const named = await observation.addLatest(listed);
    for (const path of named) early.add(path);
    const due = listed.filter((path) => !early.delete(path));
    await observation.add(due);
    sortOut([...named, ...due]);
  }
  for (const slice of batches(unseen, FILES_IN_SLICE)) {
    await observation.add(slice);
    sortOut(slice);
  }
}
