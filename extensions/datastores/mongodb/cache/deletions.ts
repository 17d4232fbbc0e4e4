/**
 * Is this missing file a deletion? Only if it was seen to go inside a window that
 * swamp opened, with a mark or with a pull under a lock. The index then records
 * it, and only that record deletes. See design/cache.md.
 */
import {
  ancestorsOf,
  firstNameOf,
  isWithin,
  joinPath,
  nameOf,
  parentOf,
} from "../base/paths.ts";
import {
  inLocalDirectory,
  isRaw,
  isVersionDirectory,
  locate,
  type ModelPlace,
  neverSyncs,
  SWAMP_DIRECTORIES,
  swampDirectoryOf,
  versionDirectoryOf,
} from "../swamp/layout.ts";
import type { Cache } from "./cache.ts";
import { type Disk, type Entry, isAbsence } from "./disk.ts";
import type { Known } from "./index.ts";
import {
  basesOf,
  findMissing,
  knownTops,
  type Search,
  type Watch,
  watchOfModels,
} from "./missing.ts";
import { LONG_HISTORY } from "./versions.ts";

/** swamp removes a path right after it marks it, so a mark's window is short. */
export const WINDOW_MS = 10_000;

/** What was on disk when swamp marked `path`. */
export interface MarkWindow {
  path: string;
  /** Each directory at or below `path`, and its names with "/" between them. */
  listings: [directory: string, names: string][];
  tops: string[];
}

/** What a pull under a lock has just made whole, so the index lists it. */
export interface PullWindow {
  watch: Watch;
  /** For a model's lock, the model's data directory. */
  model?: string;
  tops: string[];
}

/** What one process has seen since the index last read its events. */
export interface Evidence {
  /** In their order: a path was seen to go, or was marked. */
  events: Event[];
  marks: MarkWindow[];
  /** Each with the paths that were marked after it opened. */
  pulls: { window: PullWindow; markedSince: string[] }[];
  /** For a process that has ended, when it last opened a window. */
  endedAt?: number;
}

/** A mark has no window if its path was missing. */
export type Event = { deleted: string[] } | {
  marked: string;
  window?: MarkWindow;
};

/**
 * Whether a known file that is not on disk was deleted. Besides a record, one
 * thing counts: a file has taken its directory's name, or the reverse. The store
 * could not hold both.
 */
export function isDeleted(
  disk: Disk,
  { path, state }: Known,
  { kind, blocker }: Entry,
): boolean {
  const holdsFile = (directory: string): boolean =>
    disk.list(directory).entries().some(([name, kind]) =>
      kind === "file" ||
      (kind === "directory" && holdsFile(`${directory}/${name}`))
    );
  return state === "deleted" || blocker?.kind === "file" ||
    (kind === "directory" && holdsFile(path));
}

/** `lists` is false where only the removal of `path` itself is to be seen. */
export function openAtMark(
  root: string,
  path: string,
  { lists }: { lists: boolean },
): MarkWindow {
  const listings = lists ? [...listTree(root, path)] : [];
  const tops = listings.length ? listTops(root, path) : [];
  return { path, listings, tops };
}

/** Call this when the pull has brought back all that the lock covers. */
export function openAtPull(
  cache: Cache,
  namespace: string,
  model?: ModelPlace,
): PullWindow {
  const watch = model
    ? watchOfModels(cache, [model], namespace)
    : { directories: [namespace], outputs: [] };
  const bases = model ? [namespace] : basesOf(cache, namespace);
  const tops = bases.flatMap((base) => [base, ...knownTops(cache, base)])
    .filter((top) => top && cache.disk.isDirectory(top));
  return { watch, model: model?.data, tops };
}

/** The paths that were there when `window` opened, and are gone now. */
export function goneSince(root: string, window: MarkWindow): string[] {
  const { path, listings, tops } = window;
  if (path && isGone(root, path)) {
    return topOf(path) === path || !isGone(root, topOf(path)) ? [path] : [];
  }
  const gone = listings.flatMap(([directory, before]) => {
    // A file that has taken the directory's name may give it back before a push.
    const now = list(root, directory) ??
      (isFile(root, directory) ? new Set<string>() : undefined);
    return before.split("/").filter((name) => now && name && !now.has(name))
      .map((name) => joinPath(directory, name));
  });
  return gone.length && isWiped(root, tops) ? [] : gone;
}

/** Like `goneSince`, for one path below the marked one that is known to be missing. */
export function wentSince(
  root: string,
  window: MarkWindow,
  path: string,
): boolean {
  const listing = window.listings.find(([directory]) =>
    directory === parentOf(path)
  );
  return !!listing?.[1].split("/").includes(nameOf(path)) &&
    !isWiped(root, window.tops);
}

/** Like `goneSince`. A directory that the pull could not make has not gone. */
export async function goneSincePull(
  cache: Cache,
  { window: { watch, model, tops }, markedSince }: Evidence["pulls"][number],
  search: Search,
): Promise<string[]> {
  const { disk, index } = cache;
  // Only `model delete` leaves out its marks, and it writes no data.
  const writes = (path: string): boolean =>
    isWithin(path, model!) && !isGone(disk.root, path);
  if (model && markedSince.some(writes)) return [];
  // The pull only counted a long history's versions, and swamp marks each that it deletes.
  const isInLongHistory = (path: string): boolean =>
    isVersionDirectory(path) && !!index.get(`${parentOf(path)}/latest`) &&
    index.countDirectories(parentOf(path)) >= LONG_HISTORY;
  const gone = (await findMissing(cache, watch, search)).filter((path) =>
    isGone(disk.root, path) && !isInLongHistory(path) &&
    index.pathsWithin(path).some((it) => index.get(it)!.state !== "absent")
  );
  return gone.length && isWiped(disk.root, tops) ? [] : gone;
}

/**
 * swamp is about to make the directories above `missing`, which would hide a
 * wipe. This says which top directory, if any, has to be made again.
 */
export function wipedTopOf(root: string, missing: string): string | undefined {
  return isGone(root, topOf(missing)) ? topOf(missing) : undefined;
}

/**
 * Brings the index up to what a process has seen, and can see now. Only the end of
 * a command shows whether it wrote data, so `pulls` are for commands that are over.
 */
export async function recordDeletions(
  cache: Cache,
  { events, marks, pulls, endedAt }: Evidence,
  search: Search,
): Promise<void> {
  const { disk, index } = cache;
  // A dead process cannot say when its work ended, but the disk can say when a
  // path went: no later than its directory last changed.
  const wentInTime = (path: string): boolean =>
    endedAt === undefined ||
    lastChangeAbove(disk.root, path) <= endedAt + WINDOW_MS;
  const underLocks: string[][] = [];
  for (const pull of pulls) {
    underLocks.push(await goneSincePull(cache, pull, search));
  }
  const pulled = underLocks.flat().filter(wentInTime);
  const deleted = marks.flatMap((it) => goneSince(disk.root, it)).filter(
    wentInTime,
  );
  if (events.length + deleted.length + pulled.length === 0) return;
  index.transaction(() => {
    for (const event of [...events, { deleted }]) {
      if ("deleted" in event) recordGone(cache, event.deleted, "mark");
      else if (isUnfetchable(cache, event.marked)) {
        index.setState(event.marked, "deleted");
      } else recordOverlooked(cache, event.marked, event.window);
    }
    recordGone(cache, pulled, "pull");
  });
}

/** A damaged file never gets to the disk, so its own mark is all that can delete it. */
function isUnfetchable({ index, problems }: Cache, path: string): boolean {
  const known = problems.all().has(path) && index.get(path);
  return !!known && known.state === "absent" && problems.isDamaged(known);
}

function recordGone(
  { index, spelling }: Cache,
  gone: readonly string[],
  window: "mark" | "pull",
): void {
  for (const path of gone.map((it) => spelling.of(it))) {
    // A pull drops a stale `raw` from a lazy cache, and that is no deletion.
    if (isRaw(path) && index.get(path)?.state === "absent") continue;
    for (const file of index.pathsWithin(path)) {
      // An overlooked file was not there when the mark's window opened.
      const wasThere = window === "pull" ||
        index.get(file)!.state !== "overlooked";
      if (wasThere) index.setState(file, "deleted");
    }
  }
  index.count("deletionsSeen", gone.length);
}

/**
 * swamp numbers a version by the directories that it finds. If a known one was
 * already gone at a mark, what swamp writes there is another version, not an edit.
 */
function recordOverlooked(
  { index, spelling }: Cache,
  marked: string,
  window?: MarkWindow,
): void {
  const missing = window?.listings.flatMap(([listed, names]) => {
    const directory = spelling.of(listed);
    const found = new Set(names.split("/").map(spelling.in(directory)));
    return index.directoryNames(directory).filter((name) => !found.has(name))
      .map((name) => joinPath(directory, name));
  }) ?? [marked];
  for (const path of missing.flatMap((it) => index.pathsWithin(it))) {
    const isKept = index.get(path)!.state !== "deleted";
    if (isKept && path !== marked && versionDirectoryOf(path)) {
      index.setState(path, "overlooked");
    }
  }
}

/** swamp never removes a top directory without marking it, but a wipe does. */
function isWiped(root: string, tops: readonly string[]): boolean {
  return tops.some((top) => isGone(root, top));
}

function topOf(path: string): string {
  return swampDirectoryOf(path) ?? firstNameOf(path);
}

/** The top directories of the namespace of `path`; for a bulk mark, of all. */
function listTops(root: string, path: string): string[] {
  const { namespace } = locate(path);
  const inside = (base: string): string[] =>
    [...list(root, base) ?? []].filter(([, isDirectory]) => isDirectory)
      .map(([name]) => joinPath(base, name))
      .filter((it) => !inLocalDirectory(it, namespace));
  const tops = inside(namespace);
  if (path !== "") return tops;
  return tops.concat(
    tops.filter((top) => !SWAMP_DIRECTORIES.has(top)).flatMap(inside)
      .filter((it) => SWAMP_DIRECTORIES.has(nameOf(it))),
  );
}

/** swamp removes a version as a whole, so its own files are left out. */
function* listTree(
  root: string,
  directory: string,
): Generator<[string, string]> {
  const entries = list(root, directory);
  const has = (name: string): boolean => entries?.get(name) === false;
  const isVersion = isVersionDirectory(directory) &&
    (has("raw") || has("metadata.yaml"));
  if (!entries || isVersion) return;
  const names = [...entries.keys()]
    .filter((name) => !neverSyncs(joinPath(directory, name)));
  yield [directory, names.join("/")];
  for (const name of names) {
    const path = joinPath(directory, name);
    if (entries.get(name) && !(has("latest") && isVersionDirectory(path))) {
      yield* listTree(root, path);
    }
  }
}

/** Whether each name is a directory's; `undefined` if it cannot be listed. */
function list(
  root: string,
  directory: string,
): Map<string, boolean> | undefined {
  try {
    const entries = Deno.readDirSync(`${root}/${directory}`);
    return new Map(Array.from(entries, (it) => [it.name, it.isDirectory]));
  } catch {
    return undefined;
  }
}

function isFile(root: string, path: string): boolean {
  try {
    return Deno.lstatSync(`${root}/${path}`).isFile;
  } catch {
    return false;
  }
}

/** A path that cannot be looked at has not gone. */
function isGone(root: string, path: string): boolean {
  try {
    Deno.lstatSync(`${root}/${path}`);
    return false;
  } catch (error) {
    return isAbsence(error);
  }
}

function lastChangeAbove(root: string, path: string): number {
  const directory = ancestorsOf(path).find((it) => !isGone(root, it)) ?? "";
  return Deno.statSync(`${root}/${directory}`).mtime?.getTime() ?? Infinity;
}
