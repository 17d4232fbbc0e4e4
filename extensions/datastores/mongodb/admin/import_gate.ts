/** The checks that `import` and `rescan --from` apply to incoming files. */
import {
  ancestorsOf,
  firstNameOf,
  isWithin,
  nameOf,
  parentOf,
} from "../base/paths.ts";
import {
  type ImportSource,
  type Loaded,
  purgedAmong,
  Snapshot,
  type SourceFile,
  type Store,
} from "../store/mod.ts";
import { latestNaming } from "../swamp/item.ts";
import {
  CATALOG_EXPORT,
  isLatestFile,
  itemOf,
  locate,
  versionDirectoryOf,
} from "../swamp/layout.ts";
import type { Sharing, Site } from "./site.ts";

/** Paths that newer versions of swamp keep in the repo's `.swamp`, and never share. */
const KEPT_IN_REPO =
  /^((audit|audit-wal|telemetry|logs|files|config\/pulled-extensions)\/|(outputs|workflow-runs)\/.*\.log$)/s;
const HALF_A_VERSION = "the other file of its version is missing or damaged";
const NO_SUCH_VERSION = "it names a version that is missing or damaged";
const LONGEST_LATEST = 64;

/**
 * Why a file is left out. "replaced" means that this store had the file, and has
 * deleted or replaced it.
 */
export type Refusal = "local" | "purged" | "replaced";

/**
 * A file that passed the checks, under its path in this store. `decided` overrides
 * the source's content: it is a computed `latest`, or the reason why the file is
 * unusable.
 */
export interface Admitted extends SourceFile {
  decided?: Loaded;
}

/** The settings that differ between imports. */
export interface GateRules {
  /** Whether the source is a repo's `.swamp`. */
  isDotSwamp: boolean;
  /** Files at or below this path are imported even if their content was purged. */
  includePurged?: string;
  /** Whether to leave out what this store once had, and has deleted or replaced. */
  skipsReplaced?: boolean;
}

/**
 * Accepts or refuses a version's two files together, and gives each item a valid
 * `latest`.
 */
export class Gate {
  /** The items whose newest version was refused as purged, and is not live here. */
  readonly purgedItems: string[] = [];
  readonly #isLocal: (path: string) => boolean;
  /** The versions in the current batch that turned out to have an unusable file. */
  readonly #broken = new Set<string>();

  constructor(
    private readonly store: Store,
    { namespace, sharing = {} }: Site,
    private readonly source: ImportSource,
    private readonly rules: GateRules,
  ) {
    const isLocal = localTest(sharing, rules.isDotSwamp);
    this.#isLocal = (path) => isLocal(locate(path, namespace).rest);
  }

  /**
   * `files` must include every file of their items. In the result, each `latest`
   * follows its item's versions.
   */
  async admit(
    files: readonly SourceFile[],
    refuse: (path: string, why: Refusal) => void,
  ): Promise<Admitted[]> {
    this.#broken.clear();
    const refusals = await this.#refusals(files);
    const named = await this.#namedVersions(files);
    const admitted: Admitted[] = [];
    const purgedNewest = new Map<string, number>();
    for (const [item, all] of Map.groupBy(files, ({ path }) => itemOf(path))) {
      const latest = all.find(({ path }) => isLatestFile(path));
      const units = Map.groupBy(all.filter((it) => it !== latest), unitOf);
      const versions = new Set<number>();
      let newest = 0;
      for (const [unit, members] of units) {
        const refusal = refusals.get(unit);
        const isVersion = unit !== members[0].path;
        if (isVersion) newest = Math.max(newest, Number(nameOf(unit)));
        if (refusal) members.forEach(({ path }) => refuse(path, refusal));
        else if (isVersion && members.length === 1) {
          admitted.push({ ...members[0], decided: HALF_A_VERSION });
        } else {
          admitted.push(...members);
          if (isVersion) versions.add(Number(nameOf(unit)));
        }
      }

      if (refusals.get(`${item}/${newest}`) === "purged") {
        purgedNewest.set(item, newest);
      }

      // If `latest` names no usable version, point it at the highest version, as
      // swamp does.
      const { version, isPlain } = named.get(latest) ?? {};
      const refusal = refusals.get(`${item}/${version}`) ??
        refusals.get(latest?.path ?? "");
      if (versions.size && (version === undefined || refusal)) {
        const highest = versions.values().reduce((a, b) => Math.max(a, b));
        admitted.push(latestOf(item, highest));
      } else if (latest && refusal) refuse(latest.path, refusal);
      else if (latest && version && !versions.has(version)) {
        admitted.push({ ...latest, decided: NO_SUCH_VERSION });
      } else if (latest && version) {
        admitted.push(isPlain ? latest : latestOf(item, version));
      } else if (latest) admitted.push(latest);
    }
    await this.#notePurgedItems(purgedNewest);
    return admitted;
  }

  async #notePurgedItems(newest: ReadonlyMap<string, number>): Promise<void> {
    if (newest.size === 0) return;
    const snapshot = await Snapshot.read(this.store);
    const histories = await snapshot.historiesOf(
      newest.keys().map((item) => `${item}/latest`),
    );
    const current = new Map(
      histories.map((it) => [itemOf(it[0].path), it.at(-1)!.content?.version]),
    );
    for (const [item, version] of newest) {
      if ((current.get(item) ?? 0) < version) this.purgedItems.push(item);
    }
  }

  /**
   * Like the source's `load`, but if one file of a version is unusable, so is the
   * other.
   */
  async load(files: readonly Admitted[]): Promise<Loaded[]> {
    const undecided = files.filter(({ decided }) => decided === undefined);
    const fetched = (await this.source.load(undecided)).values();
    const loaded = files.map(({ decided }) => decided ?? fetched.next().value!);
    for (const [at, file] of files.entries()) {
      if (typeof loaded[at] === "string") this.#broken.add(unitOf(file));
    }
    return loaded.map((content, at) => {
      if (typeof content === "string") return content;
      const { path } = files[at];
      if (this.#broken.has(unitOf(files[at]))) return HALF_A_VERSION;
      const names = isLatestFile(path) &&
        `${parentOf(path)}/${content.version}`;
      return names && this.#broken.has(names) ? NO_SUCH_VERSION : content;
    });
  }

  /**
   * The reasons for refusal, keyed by a version's directory or by the path of any
   * other file.
   */
  async #refusals(files: readonly SourceFile[]): Promise<Map<string, Refusal>> {
    const { store, source, rules: { includePurged, skipsReplaced } } = this;
    const refusals = new Map<string, Refusal>();
    for (const file of files) {
      if (this.#isLocal(file.path)) refusals.set(unitOf(file), "local");
    }
    const open = files.filter((it) =>
      !refusals.has(unitOf(it)) && !isLatestFile(it.path)
    );
    const purged = await purgedAmong(
      store,
      open.map(({ path }) => path)
        .filter((it) => !includePurged || !isWithin(it, includePurged)),
    );
    const doubtful = new Map(
      open.filter(({ path }) => skipsReplaced || purged.has(path))
        .map((file) => [file.path, file]),
    );
    if (doubtful.size === 0) return refusals;

    const snapshot = await Snapshot.read(store);
    const histories = new Map(
      (await snapshot.historiesOf(doubtful.keys())).map((
        it,
      ) => [it[0].path, it]),
    );
    const isNew = new Set<string>();
    const isReplaced = new Set<string>();
    for (const [path, file] of doubtful) {
      const same = [];
      for (const { content, kind } of histories.get(path) ?? []) {
        if (content && await source.isSame(file, content)) same.push(kind);
      }
      if (same.includes("live")) continue;
      if (purged.has(path)) refusals.set(unitOf(file), "purged");
      else (same.length ? isReplaced : isNew).add(unitOf(file));
    }
    for (const unit of isReplaced.difference(isNew)) {
      if (!refusals.has(unit)) refusals.set(unit, "replaced");
    }
    return refusals;
  }

  /**
   * The version that each `latest` file names. `isPlain` is false if the file must
   * be rewritten for swamp to read it.
   */
  async #namedVersions(
    files: readonly SourceFile[],
  ): Promise<
    Map<SourceFile | undefined, { version: number; isPlain: boolean }>
  > {
    const latestFiles = files.filter(({ path, size }) =>
      isLatestFile(path) && size <= LONGEST_LATEST
    );
    const named = new Map();
    for (
      const [at, loaded] of (await this.source.load(latestFiles)).entries()
    ) {
      if (typeof loaded === "string") continue;
      // Keep only ASCII, since an editor on Windows may have saved the file as
      // UTF-16.
      const ascii = (await loaded.readChunk(0)).filter((it) =>
        it > 0 && it < 128
      );
      const text = new TextDecoder().decode(ascii).trim();
      // Accept 0 too: swamp puts 0 in `latest` while it writes an item's first
      // version.
      if (!/^\d{1,15}$/.test(text)) continue;
      const version = Number(text);
      const isPlain = version === (loaded.version ?? 0);
      named.set(latestFiles[at], { version, isPlain });
    }
    return named;
  }
}

function unitOf({ path }: SourceFile): string {
  return versionDirectoryOf(path) ?? path;
}

function latestOf(item: string, version: number): Admitted {
  const decided = latestNaming(version);
  const { hash, size } = decided;
  return { path: `${item}/latest`, hash, size, decided };
}

/**
 * Returns a test of whether the repo keeps a path out of the datastore. Give it
 * paths without a namespace.
 */
function localTest(
  { directories, exclude = [] }: Sharing,
  isDotSwamp: boolean,
): (path: string) => boolean {
  const patterns = exclude.map((it) => it.trim())
    .filter((it) => it && !it.startsWith("#"))
    .map((it) => ({
      shares: it.startsWith("!"),
      glob: globOf(it.replace(/^!/, "")),
    }));
  return (path) => {
    const top = firstNameOf(path);
    if (top === CATALOG_EXPORT) return false;
    if (directories?.includes(top) === false) {
      return true;
    }
    const isAskedFor = directories &&
      !["outputs", "workflow-runs", "config"].includes(top);
    if (isDotSwamp && !isAskedFor && KEPT_IN_REPO.test(path)) return true;
    const places = [path, ...ancestorsOf(path)];
    const last = patterns.findLast(({ glob }) =>
      places.some((it) => glob.test(it))
    );
    return !!last && !last.shares;
  };
}

/** swamp's globs have `*`, `**`, `?` and `[...]`, and match names that start with a dot. */
function globOf(pattern: string): RegExp {
  const wild: Record<string, string> = {
    "**/": "(.*/)?",
    "**": ".*",
    "*": "[^/]*",
    "?": "[^/]",
  };
  const source = pattern.replace(
    /\*\*\/?|\[[^\]]*\]|[^\w/-]/g,
    (part) => wild[part] ?? (part.length > 1 ? part : `\\${part}`),
  );
  return new RegExp(`^${source}$`, "s");
}
