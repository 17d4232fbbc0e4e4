/**
 * Tells swamp's deletions from other removals. swamp marks a path and removes
 * it at once, so the process that made the mark watches the path for a moment.
 * A file that goes during that watch was deleted by swamp. See design/cache.md.
 */
import { firstNameOf, joinPath, nameOf, parentOf } from "../base/paths.ts";
import { idOfDefinition } from "../swamp/item.ts";
import {
  inLocalDirectory,
  isDefinition,
  isHistory,
  isRaw,
  isRunSnapshot,
  isVersionDirectory,
  locate,
  neverSyncs,
  SWAMP_DIRECTORIES,
  swampDirectoryOf,
  versionDirectoryOf,
} from "../swamp/layout.ts";
import type { Cache } from "./cache.ts";
import {
  type Disk,
  type DiskEntry,
  type EntryKind,
  fingerprintOf,
  isHidden,
} from "./disk.ts";
import type { Known } from "./index.ts";

/** A directory, and the names in it joined with "/". */
export type ListedDirectory = [directory: string, names: string];

/**
 * Remembers which files were at or below a path when swamp called `markDirty`
 * on it, so that a later look can tell which of them have been removed.
 */
export class MarkWatch {
  /** The marked change has happened, so any later removal is not swamp's. */
  isOver = false;
  /** The marked directory has lost subdirectories since the previous look. */
  isShrinking = false;
  /** The names of the versions that a sync, and not swamp, has added since. */
  readonly pulledVersions = new Set<string>();
  #links: number;
  /** Each directory at or below the path, with the names that have not gone yet. */
  readonly #listings: Map<string, Map<string, EntryKind>>;
  readonly #tops: string[];
  /**
   * If the marked path is a definition: the paths of the other definitions
   * beside it, by their ids.
   */
  readonly siblings: Map<string | undefined, string>;

  /**
   * If `lists` is false, the watch sees only the removal of `path` itself or of
   * its `latest`.
   */
  constructor(
    disk: Disk,
    readonly path: string,
    private readonly before: DiskEntry,
    private readonly lists: boolean,
    /** The siblings that an earlier watch on this path had found. */
    siblings?: Map<string | undefined, string>,
  ) {
    this.#links = before.info?.nlink ?? 0;
    const isDirectory = before.kind === "directory";
    this.#listings = new Map(isDirectory && lists ? listTree(disk, path) : []);
    if (!lists) this.#listings.set(path, new Map([["latest", "file"]]));
    this.#tops = this.#listings.size ? listTops(disk, path) : [];
    this.siblings = siblings?.size
      ? siblings
      : siblingDefinitions(disk, path, before);
    this.isOver = !isDirectory && before.kind !== "file" &&
      this.siblings.size === 0;
  }

  get listings(): ListedDirectory[] {
    return [...this.lists ? this.#listings : []]
      .map(([directory, names]) => [directory, [...names.keys()].join("/")]);
  }

  /** Stops looking for `path`, which is below the marked one. */
  forget(path: string): void {
    this.#listings.get(parentOf(path))?.delete(nameOf(path));
  }

  /** Returns the paths that have gone since the last look. */
  look(disk: Disk): string[] {
    const { path, before } = this;
    const now = disk.lookDirectly(path);
    if (now.kind === "unreadable" || isHidden(now)) return [];
    if (before.kind !== "missing" && now.kind !== before.kind) {
      this.isOver = true;
      const top = swampDirectoryOf(path) ?? firstNameOf(path);
      return top === path || !disk.isGone(top) ? [path] : [];
    }
    if (before.kind === "directory") return this.#lookBelow(disk, now);

    // When swamp saves a definition under a new name, it removes the old file
    // without marking it.
    const old = this.siblings.size &&
      this.siblings.get(idOfDefinition(disk.readIfPresent(path)));
    this.isOver = old
      ? disk.isGone(old)
      : fingerprintOf(now.info) !== fingerprintOf(before.info);
    return old && this.isOver ? [old] : [];
  }

  #lookBelow(disk: Disk, now: DiskEntry): string[] {
    const links = now.info?.nlink ?? 0;
    [this.isShrinking, this.#links] = [links < this.#links, links];
    if (this.#hasNewVersion(disk, now) || isWiped(disk, this.#tops)) {
      this.isOver = true;
      return [];
    }
    return [...this.#listings].flatMap(([directory, names]) => {
      const { kind } = disk.directory(directory);
      const entries = this.lists ? disk.list(directory) : undefined;
      if (kind !== "directory" && kind !== "file") return [];
      if (disk.isUnreadable(directory)) return [];
      const hasGone = (name: string): boolean =>
        entries
          ? !entries.has(name) ||
            (names.get(name) === "file" && entries.get(name) === "directory")
          : disk.isGone(`${directory}/${name}`);
      return [...names.keys()].filter((it) => hasGone(it) && names.delete(it))
        .map((name) => joinPath(directory, name));
    });
  }

  /**
   * A new version shows that the item was marked for a write, and not for a
   * deletion.
   */
  #hasNewVersion(disk: Disk, { info }: DiskEntry): boolean {
    const { before, pulledVersions } = this;
    if (!this.lists) {
      return info!.nlink! > before.info!.nlink! + pulledVersions.size;
    }
    const names = this.#listings.get(this.path);
    return !!names &&
      disk.list(this.path).keys().some((name) =>
        !names.has(name) && !pulledVersions.has(name) &&
        isVersionDirectory(`${this.path}/${name}`)
      );
  }
}

/**
 * Whether a top directory such as `data/` has gone. That means a person or a
 * cleaner is wiping the cache, since swamp marks such a removal.
 */
export function isWiped(disk: Disk, tops: readonly string[]): boolean {
  return tops.some((top) => disk.directory(top).kind === "missing");
}

/**
 * The top directories, such as `data/`, of the namespace that holds `path`. For
 * "", those of all namespaces.
 */
export function listTops(disk: Disk, path: string): string[] {
  const { namespace } = locate(path);
  const inside = (base: string): string[] =>
    [...disk.list(base)].filter(([, kind]) => kind === "directory")
      .map(([name]) => disk.enter(base, name))
      .filter((it) => !inLocalDirectory(it, namespace));
  const tops = inside(namespace);
  if (path !== "") return tops;
  return tops.concat(
    tops.filter((top) => !SWAMP_DIRECTORIES.has(top)).flatMap(inside)
      .filter((it) => SWAMP_DIRECTORIES.has(nameOf(it))),
  );
}

/**
 * Lists each directory of a tree. It does not enter a version or a run's
 * snapshot, since swamp removes those only as a whole.
 */
function* listTree(
  disk: Disk,
  directory: string,
): Generator<[string, Map<string, EntryKind>]> {
  const entries = disk.list(directory);
  const has = (name: string): boolean => entries.get(name) === "file";
  if (isVersionDirectory(directory) && (has("raw") || has("metadata.yaml"))) {
    return;
  }
  const synced = [...entries]
    .filter(([name]) => !neverSyncs(joinPath(directory, name)));
  yield [directory, new Map(synced)];
  for (const [name, kind] of synced) {
    const path = joinPath(directory, name);
    const isUnit = isRunSnapshot(path) ||
      (has("latest") && isVersionDirectory(path));
    if (kind === "directory" && !isUnit) {
      yield* listTree(disk, disk.enter(directory, name));
    }
  }
}

/**
 * The other definitions beside `path`, by id, if `path` may be a new name for
 * one of them. Outside config that needs `path` to be new, because every run
 * marks its evaluated definition.
 */
function siblingDefinitions(
  disk: Disk,
  path: string,
  { kind }: DiskEntry,
): Map<string | undefined, string> {
  const mayBeRenamed = kind === "missing" ||
    swampDirectoryOf(path)?.endsWith("config");
  if (!isDefinition(path) || !path.endsWith(".yaml") || !mayBeRenamed) {
    return new Map();
  }
  const siblings = new Map(
    [...disk.list(parentOf(path))].filter(([, kind]) => kind === "file")
      .map(([name]) => `${parentOf(path)}/${name}`).filter((it) => it !== path)
      .map((it) => [idOfDefinition(disk.readIfPresent(it)), it]),
  );
  siblings.delete(undefined);
  return siblings;
}

/**
 * Whether swamp deleted a synced file that is not on disk. Either the index has
 * recorded that, or a file has replaced one of its directories, or a directory
 * with files has replaced it.
 */
export function isDeleted(
  disk: Disk,
  { path, state }: Known,
  { kind, blocker }: DiskEntry,
): boolean {
  const holdsFile = (directory: string): boolean =>
    disk.list(directory).entries().some(([name, kind]) =>
      kind === "file" ||
      (kind === "directory" && holdsFile(`${directory}/${name}`))
    );
  return state === "deleted" || blocker?.kind === "file" ||
    (kind === "directory" && holdsFile(path));
}

/**
 * Records that swamp deleted the synced files at or below `paths`. `shownBy` is
 * the sign, if any, that swamp meant each directory as a whole. A shallow cache
 * then also deletes the files there that it has never seen.
 */
export function recordDeleted(
  { index, spelling }: Cache,
  paths: readonly string[],
  shownBy?: "mark" | "signature",
): void {
  for (const path of paths.map((it) => spelling.of(it))) {
    // A `raw` that the index has as absent was dropped by a lazy pull, and not
    // deleted by swamp.
    if (isRaw(path) && index.get(path)?.state === "absent") continue;
    const files = index.pathsWithin(path);
    const isSeries = index.hasDirectory(path) && !isRunSnapshot(path) &&
      (!isVersionDirectory(path) || index.get(`${path}/latest`));
    // If no version was left on disk, the item went for being empty.
    const isWhole = shownBy === "signature" ||
      (shownBy === "mark" &&
        files.some((it) =>
          isHistory(it) && index.get(it)!.state === "present"
        ));
    if (isSeries && isWhole) index.deleteWhole(path);
    for (const file of files) {
      const wasThere = index.get(file)!.state !== "overlooked";
      if (wasThere) index.setState(file, "deleted");
    }
  }
  index.count("deletionsSeen", paths.length);
}

/**
 * Records which synced versions were already missing when `marked` was marked.
 * swamp picks a version's number from the directories on disk. If it reuses a
 * missing version's number, that is a conflict and not an edit.
 */
export function recordFound(
  { index, problems, spelling }: Cache,
  marked: string,
  listings?: readonly ListedDirectory[],
): void {
  // A file that is damaged in the store never reaches the disk, so no removal
  // can be seen. Its mark alone deletes it.
  const known = problems.all().has(marked) && index.get(marked);
  if (known && known.state === "absent" && problems.isDamaged(known)) {
    return index.setState(marked, "deleted");
  }
  const missing = listings?.flatMap(([listed, names]) => {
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
