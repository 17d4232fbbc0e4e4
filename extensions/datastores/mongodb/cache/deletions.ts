/**
 * Marked removals. swamp marks a path and removes it at once, so the process that
 * made the mark watches the path for a moment. What it sees go is a deletion, which
 * the index then records. See design/cache.md.
 */
import { firstNameOf, joinPath, nameOf, parentOf } from "../base/paths.ts";
import { idOfDefinition } from "../swamp/item.ts";
import {
  inLocalDirectory,
  isDefinition,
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
import { type Disk, type Entry, fingerprintOf, type Kind } from "./disk.ts";
import type { Known } from "./index.ts";

/** A directory, and its names with "/" between them. */
export type Listing = [directory: string, names: string];

/** What was at a path when swamp marked it. */
export class MarkWindow {
  /** The mark has had its change, so nothing that goes later is swamp's doing. */
  isOver = false;
  /** The marked directory has lost subdirectories since the look before. */
  isShrinking = false;
  #links: number;
  /** Each directory at or below the path, with the names that have not gone yet. */
  readonly #listings: Map<string, Map<string, Kind>>;
  readonly #tops: string[];
  /** By id, the other definitions in the directory of a marked definition. */
  readonly siblings: Map<string | undefined, string>;

  /** Without `lists`, only the removal of `path` or of its `latest` is seen. */
  constructor(
    disk: Disk,
    readonly path: string,
    private readonly before: Entry,
    private readonly lists: boolean,
    /** Those of an earlier window on the path. */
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

  get listings(): Listing[] {
    return [...this.lists ? this.#listings : []]
      .map(([directory, names]) => [directory, [...names.keys()].join("/")]);
  }

  /** Returns the paths that have gone since the last look. */
  look(disk: Disk): string[] {
    const { path, before } = this;
    const now = entryAt(disk, path);
    if (now.kind === "unreadable" || isHidden(now)) return [];
    if (before.kind !== "missing" && now.kind !== before.kind) {
      this.isOver = true;
      const top = swampDirectoryOf(path) ?? firstNameOf(path);
      return top === path || !isGone(disk, top) ? [path] : [];
    }
    if (before.kind === "directory") return this.#lookBelow(disk, now);

    // A definition that is saved under a new name loses its old file with no mark.
    const old = this.siblings.size &&
      this.siblings.get(idOfDefinition(disk.readIfPresent(path)));
    this.isOver = old
      ? isGone(disk, old)
      : fingerprintOf(now.info) !== fingerprintOf(before.info);
    return old && this.isOver ? [old] : [];
  }

  #lookBelow(disk: Disk, now: Entry): string[] {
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
          : isGone(disk, `${directory}/${name}`);
      return [...names.keys()].filter((it) => hasGone(it) && names.delete(it))
        .map((name) => joinPath(directory, name));
    });
  }

  /** An item that is marked for a write loses nothing without a further mark. */
  #hasNewVersion(disk: Disk, { info }: Entry): boolean {
    if (!this.lists) return info!.nlink! > this.before.info!.nlink!;
    const names = this.#listings.get(this.path);
    return !!names &&
      disk.list(this.path).keys().some((name) =>
        !names.has(name) && isVersionDirectory(`${this.path}/${name}`)
      );
  }
}

/** What is at `path`, which may be the cache itself. Only a gap costs a look at the directories above. */
export function entryAt(disk: Disk, path: string): Entry {
  if (path === "") return disk.directory(path);
  try {
    const info = Deno.lstatSync(disk.absolute(path));
    if (info.isDirectory) disk.enter("", path);
    if (info.isDirectory || info.isFile) {
      return { kind: info.isFile ? "file" : "directory", info };
    }
  } catch {
    // The full look tells why.
  }
  return disk.look(path);
}

/** A path that cannot be looked at, or lies behind a link, has not gone. */
export function isGone(disk: Disk, path: string): boolean {
  const entry = disk.look(path);
  return entry.kind === "missing" && !isHidden(entry);
}

/** Whether a link stands at the path or above it. */
export function isHidden({ kind, blocker }: Entry): boolean {
  return kind === "other" || blocker?.kind === "other";
}

/** swamp never removes a top directory without marking it, but a wipe does. */
export function isWiped(disk: Disk, tops: readonly string[]): boolean {
  return tops.some((top) => disk.directory(top).kind === "missing");
}

/** The top directories of the namespace of `path`; for the cache itself, of all. */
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

/** swamp removes a version or a run's snapshot as a whole, so their files are left out. */
function* listTree(
  disk: Disk,
  directory: string,
): Generator<[string, Map<string, Kind>]> {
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

/** Each run marks its evaluated definition, so outside config only a new one counts. */
function siblingDefinitions(
  disk: Disk,
  path: string,
  { kind }: Entry,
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

/**
 * Records that swamp deleted the known files at or below `paths`. Without `asWholes`,
 * or if each of its files was deleted already, a directory went only for being empty.
 */
export function recordDeleted(
  { index, spelling }: Cache,
  paths: readonly string[],
  { asWholes = false } = {},
): void {
  for (const path of paths.map((it) => spelling.of(it))) {
    // A pull drops a stale `raw` from a lazy cache, and that is no deletion.
    if (isRaw(path) && index.get(path)?.state === "absent") continue;
    const files = index.pathsWithin(path);
    const isSeries = !isVersionDirectory(path) || index.get(`${path}/latest`);
    const isWhole = asWholes && isSeries && !isRunSnapshot(path) &&
      files.some((it) => it !== path && index.get(it)!.state !== "deleted");
    if (isWhole) index.deleteWhole(path);
    for (const file of files) {
      const wasThere = index.get(file)!.state !== "overlooked";
      if (wasThere) index.setState(file, "deleted");
    }
  }
  index.count("deletionsSeen", paths.length);
}

/**
 * Records what a mark on `marked` found. swamp numbers a version by the directories
 * that it sees. So if a known version was missing, what swamp writes under that
 * number is another version, and not an edit.
 */
export function recordFound(
  { index, problems, spelling }: Cache,
  marked: string,
  listings?: readonly Listing[],
): void {
  // A damaged file never gets to the disk, so only its own mark can delete it.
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
