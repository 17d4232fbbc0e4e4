/**
 * Lists the files that may have changed, below a mark or in a whole tree. It
 * hashes nothing.
 */
import { batches, breathe } from "../base/pacing.ts";
import { firstNameOf, joinPath } from "../base/paths.ts";
import {
  filesOfVersion,
  inLocalDirectory,
  isLatestFile,
  isRunSnapshot,
  isVersionDirectory,
  namedVersion,
  neverSyncs,
  SWAMP_DIRECTORIES,
} from "../swamp/layout.ts";
import type { Cache } from "./cache.ts";
import { type Disk, fingerprintOf } from "./disk.ts";

/** Only a directory with this many entries is worth recording a fingerprint for. */
const TRUSTED_FROM_ENTRIES = 64;
/** An item with at most this many versions is checked in full. */
const SHORT_HISTORY = 3;
/**
 * From this many versions on, an item's directory is too slow to list on each
 * run.
 */
export const LONG_HISTORY = 64;

/**
 * Gathers the paths that a push has to compare, from the disk and from the
 * index.
 */
export class Scan {
  readonly paths = new Set<string>();
  /**
   * For each item that was not checked in full, the files of one old version.
   * If those have changed, the whole item must be checked.
   */
  readonly sentinels = new Map<string, string[]>();

  constructor(
    private readonly cache: Cache,
    private readonly filter: SyncFilter,
    private readonly signal?: AbortSignal,
  ) {}

  /** Adds every file at or below `path`. */
  async tree(path: string): Promise<void> {
    if (!this.filter.hasDirectory(path)) return;
    const { disk, index } = this.cache;
    const { kind, blocker } = path ? disk.look(path) : disk.directory(path);
    if (kind === "file") this.#add(path);
    else if (kind === "directory") await this.#walk(path);
    else if (blocker?.kind === "file") this.#add(blocker.path);
    for (const known of index.pathsWithin(path)) this.#add(known);
  }

  /**
   * Adds the files that a mark on `path` may be about. `marked` are all the
   * marks.
   */
  async mark(path: string, marked: ReadonlySet<string>): Promise<void> {
    const latest = `${path}/latest`;
    const isItem = isLatestFile(latest) && this.cache.index.get(latest) &&
      this.cache.disk.isDirectory(path);
    await (isItem && this.cache.index.countDirectories(path) > SHORT_HISTORY
      ? this.#item(path, marked)
      : this.tree(path));
  }

  /**
   * Adds the changed files of a tree that swamp changes without marks. Skips
   * directories whose fingerprint is unchanged.
   */
  async unmarked(root: string): Promise<void> {
    const { disk, index } = this.cache;
    const watched = index.watchedWithin(root);
    if (watched.length === 0) return await this.tree(root);
    for (const { path, fingerprint } of watched) {
      // Skip the runs' snapshots: there is one for every run, and swamp does
      // mark them.
      if (isRunSnapshot(`${path}/run`)) continue;
      const { info } = disk.look(path);
      if (!info?.isDirectory || fingerprintOf(info) === fingerprint) continue;
      const known = new Set(index.directoryNames(path));
      const entries = disk.list(path);
      const trusted = entries.size >= TRUSTED_FROM_ENTRIES &&
        disk.trustedFingerprint(info);
      let clean = true;
      for (const [name, kind] of entries) {
        if (kind === "directory" && known.has(name)) continue;
        const child = joinPath(path, name);
        if (kind === "file" && this.#isUnchanged(child)) continue;
        clean = false;
        await this.tree(child);
      }
      const whole = index.fileNames(path).concat(...known)
        .every((name) => entries.has(name));
      if (clean && whole && trusted && !disk.isUnreadable(path)) {
        index.setDirectoryFingerprint(path, trusted);
      }
    }
  }

  /**
   * Adds only the versions of an item that can have changed. swamp adds
   * versions, removes them and appends to the newest, but never edits an old
   * one.
   */
  async #item(item: string, marked: ReadonlySet<string>): Promise<void> {
    const { index } = this.cache;
    const { names, newestKnown } = this.#changesIn(item);
    for (const name of [...names, ...index.fileNames(item)]) {
      await this.tree(`${item}/${name}`);
    }
    if (!newestKnown) return;
    const old = index.firstDirectory(item);
    for (const version of appendable(this.cache, item, newestKnown, marked)) {
      await this.tree(`${item}/${version}`);
    }
    await this.tree(old);
    this.sentinels.set(item, filesOfVersion(old));
  }

  /**
   * The names that were added to or removed from an item, and the newest synced
   * version that is still there.
   */
  #changesIn(item: string): { names: string[]; newestKnown: number } {
    const probed = probeVersions(this.cache, item);
    if (probed) return { ...probed, names: probed.added.map(String) };

    const gone = new Set(this.cache.index.directoryNames(item));
    const names: string[] = [];
    let newestKnown = 0;
    for (const [name, kind] of this.cache.disk.list(item)) {
      const stayed = kind === "directory" && gone.delete(name) &&
        isVersionDirectory(`${item}/${name}`);
      if (stayed) newestKnown = Math.max(newestKnown, +name);
      else names.push(name);
    }
    return { names: [...names, ...gone], newestKnown };
  }

  async #walk(directory: string): Promise<void> {
    for (const run of walk(this.cache.disk, directory, this.filter)) {
      for (const path of run) this.paths.add(path);
      await breathe(this.signal);
    }
  }

  #isUnchanged(path: string): boolean {
    const { disk, index } = this.cache;
    return !this.filter.hasFile(path) ||
      index.get(path)?.fingerprint === fingerprintOf(disk.look(path).info);
  }

  #add(path: string): void {
    if (this.filter.hasFile(path)) this.paths.add(path);
  }
}

/**
 * Finds an item's new versions and its newest synced one, without listing its
 * directory. On Linux a directory's link count gives the number of its
 * subdirectories. Returns `undefined` unless that number proves that no other
 * version was added or removed.
 */
export function probeVersions(
  { disk, index }: Cache,
  item: string,
): { added: number[]; newestKnown: number } | undefined {
  const latest = `${item}/latest`;
  if (Deno.build.os !== "linux" || !isLatestFile(latest)) return;
  const subdirectories = (disk.look(item).info?.nlink ?? 0) - 2;
  if (subdirectories < LONG_HISTORY) return;
  const { info } = disk.look(latest);
  if (!info?.isFile || info.size > 32) return;
  const named = namedVersion(latest, disk.readIfPresent(latest));
  if (!named) return;

  const isOnDisk = (n: number): boolean => disk.isDirectory(`${item}/${n}`);
  let newest = named;
  while (isOnDisk(newest + 1)) newest++;
  // Some disks, such as APFS, count files as links too. A version holds only
  // files, so its link count shows whether this disk does.
  if (disk.look(`${item}/${newest}`).info?.nlink !== 2) return;
  const added: number[] = [];
  for (; isOnDisk(newest); newest--) {
    if (!index.hasDirectory(`${item}/${newest}`)) added.push(newest);
    else if (index.countDirectories(item) + added.length !== subdirectories) {
      return;
    } else return { added, newestKnown: newest };
  }
}

/**
 * The synced versions that swamp may have appended to since the last push:
 * those that `latest` may have named. A deletion moves `latest` down. If the
 * deleted number was then used again, only the deletion's mark shows that.
 */
function appendable(
  { disk, index }: Cache,
  item: string,
  newestKnown: number,
  marked: ReadonlySet<string>,
): number[] {
  const named = index.get(`${item}/latest`)?.version ?? newestKnown;
  const stayedBelowLatest = (version: number): boolean =>
    version <= named && !marked.has(`${item}/${version}`) &&
    disk.isDirectory(`${item}/${version}`);
  if (stayedBelowLatest(newestKnown)) return [newestKnown];
  const known = index.directoryNames(item).map(Number).filter(Boolean)
    .sort((a, b) => a - b);
  return known.slice(Math.max(0, known.findLastIndex(stayedBelowLatest)));
}

/**
 * The directory of the version that swamp reads: the one that `latest` names, or
 * else the highest.
 */
export function newestOnDisk(disk: Disk, item: string): string {
  const latest = new TextDecoder().decode(disk.readIfPresent(`${item}/latest`));
  const named = parseInt(latest);
  const version = Number.isNaN(named)
    ? disk.list(item).keys().reduce((a, name) => Math.max(a, +name || 0), 0)
    : named;
  return `${item}/${version}`;
}

/** The `metadata.yaml` by which swamp judges an item. Empty if there is none. */
export function newestMetadata(disk: Disk, item: string): Uint8Array {
  return disk.readIfPresent(`${newestOnDisk(disk, item)}/metadata.yaml`);
}

const LONGEST_RUN = 1000;

/** Which of a cache's paths sync. */
export class SyncFilter {
  /**
   * `isNamespace` is needed because a namespace may be named like one of
   * swamp's directories. `audit/secrets` stays local if `audit` is a namespace,
   * and syncs if it is not.
   */
  constructor(
    private readonly namespace: string,
    readonly isNamespace: (name: string) => boolean,
  ) {}

  hasFile(path: string): boolean {
    return !neverSyncs(path, this.namespace) && !this.#isLocalToOther(path);
  }

  hasDirectory(path: string): boolean {
    return !inLocalDirectory(path, this.namespace) &&
      !this.#isLocalToOther(path);
  }

  #isLocalToOther(path: string): boolean {
    const first = firstNameOf(path);
    return SWAMP_DIRECTORIES.has(first) && inLocalDirectory(path, first) &&
      this.isNamespace(first);
  }
}

/**
 * Yields a tree's files in batches. A directory's own files come before its
 * subdirectories', so a `latest` comes before its versions. A version's files
 * are always in one batch.
 */
export function* walk(
  disk: Disk,
  directory: string,
  filter: SyncFilter,
): Generator<string[]> {
  const files: string[] = [];
  const directories: string[] = [];
  for (const [name, kind] of disk.list(directory)) {
    const path = joinPath(directory, name);
    if (kind === "file" && filter.hasFile(path)) files.push(path);
    if (kind === "directory" && filter.hasDirectory(path)) {
      directories.push(name);
    }
  }
  if (files.length <= LONGEST_RUN || isVersionDirectory(directory)) yield files;
  else yield* batches(files, LONGEST_RUN);
  for (const name of directories) {
    yield* walk(disk, disk.enter(directory, name), filter);
  }
}
