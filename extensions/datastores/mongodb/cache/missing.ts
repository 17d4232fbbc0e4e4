/** Finds what has left the disk, by directory and not by file. */
import { breathe } from "../base/pacing.ts";
import { firstNameOf, isWithin, joinPath, parentOf } from "../base/paths.ts";
import {
  locate,
  type ModelPlace,
  SWAMP_DIRECTORIES,
  UNMARKED_DIRECTORIES,
  UNMARKED_IN_RUNS,
} from "../swamp/layout.ts";
import type { Cache } from "./cache.ts";
import { fingerprintOf } from "./disk.ts";
import { probeVersions } from "./versions.ts";

/** With no more versions than this, a search looks into every one. */
const FEW_VERSIONS = 64;
/** With more, it looks into each item's newest, and into so many old ones. */
const SAMPLED_VERSIONS = 2;

/** The places to search. */
export interface Watch {
  directories: string[];
  /**
   * All models of a type share the directories of outputs, so one model's
   * newest output in each stands for all whose names have `prefix`.
   */
  outputs: { newest: string; prefix: string }[];
}

/** How to search. */
export interface Search {
  namespace: string;
  signal?: AbortSignal;
  /** Also finds a file that is missing from a version which is still there. */
  intoVersions?: boolean;
}

/** The files that a command on `models` reads, or may delete without a mark. */
export function watchOfModels(
  { index }: Cache,
  models: readonly ModelPlace[],
  namespace: string,
): Watch {
  const outputs = models.flatMap(({ outputs, outputPrefix: prefix }) =>
    index.directoryNames(outputs).flatMap((method) =>
      index.lastNamed(joinPath(outputs, method), prefix, 1)
    ).map((newest) => ({ newest, prefix }))
  );
  const unmarked = UNMARKED_IN_RUNS.map((it) => joinPath(namespace, it));
  return {
    directories: [...models.map(({ data }) => data), ...unmarked],
    outputs,
  };
}

/** The namespaces that an operation on `namespace` covers; "" is the top. */
export function basesOf({ index }: Cache, namespace: string): string[] {
  if (namespace) return [namespace];
  const others = index.directoryNames("")
    .filter((name) => !SWAMP_DIRECTORIES.has(name));
  return ["", ...others];
}

/** Those of swamp's top directories in `base` that hold known files. */
export function knownTops({ index }: Cache, base: string): string[] {
  return index.directoryNames(base)
    .filter((name) => SWAMP_DIRECTORIES.has(name))
    .map((name) => joinPath(base, name));
}

/** The known files and directories in `watch` that are not on disk. */
export async function findMissing(
  cache: Cache,
  { directories, outputs }: Watch,
  search: Search,
): Promise<string[]> {
  const { disk, index } = cache;
  const finder = new Finder(cache, search);
  for (const directory of directories) await finder.searchTree(directory);
  finder.saveFingerprints();
  const isGone = (path: string): boolean => disk.look(path).kind === "missing";
  return finder.missing.concat(
    outputs.filter(({ newest }) => isGone(newest))
      .flatMap(({ newest, prefix }) =>
        index.lastNamed(parentOf(newest), prefix).filter(isGone)
      ),
  );
}

/** A directory whose fingerprint is unchanged has lost no entry. */
class Finder {
  readonly missing: string[] = [];
  readonly #fingerprints = new Map<string, string>();

  constructor(private readonly cache: Cache, private readonly search: Search) {}

  async searchTree(root: string): Promise<void> {
    const { disk, index } = this.cache;
    const present: string[] = [];
    let skipped: string | undefined;
    if (root === "") this.#compareEntries("");
    for (const { path, fingerprint } of index.watchedWithin(root)) {
      await breathe(this.search.signal);
      if (skipped && isWithin(path, skipped)) continue;
      const { kind, info } = disk.look(path);
      if (kind === "directory") {
        present.push(disk.enter("", path));
        this.#check(path, info!, fingerprint);
      } else {
        skipped = path;
        if (path === root && kind !== "unreadable") this.missing.push(path);
      }
    }
    if (this.search.intoVersions) await this.#searchVersions(root, present);
  }

  saveFingerprints(): void {
    const { index } = this.cache;
    if (this.#fingerprints.size === 0) return;
    index.transaction(() =>
      this.#fingerprints.forEach((fingerprint, path) =>
        index.setDirectoryFingerprint(path, fingerprint)
      )
    );
  }

  /**
   * Looking into every version would cost as much as the history is long. A
   * cleaner empties many at once, so a sample shows when that is needed.
   */
  async #searchVersions(root: string, directories: string[]): Promise<void> {
    const { disk, index } = this.cache;
    const findsGap = async (versions: Iterable<string>): Promise<boolean> => {
      const before = this.missing.length;
      for (const path of versions) {
        await breathe(this.search.signal);
        const { info } = disk.look(path);
        if (!info?.isDirectory) continue;
        this.#check(
          disk.enter("", path),
          info,
          index.directoryFingerprint(path),
        );
      }
      return this.missing.length > before;
    };
    const first = index.versionsBelow(root, FEW_VERSIONS + 1);
    if (first.length <= FEW_VERSIONS) return void await findsGap(first);
    const newest = directories.flatMap((item) => {
      const version = index.get(`${item}/latest`)?.version;
      return version ? `${item}/${version}` : [];
    });
    const sample = new Set([...newest, ...first.slice(0, SAMPLED_VERSIONS)]);
    if (!await findsGap(sample)) return;
    await findsGap(index.versionsBelow(root, -1).filter((v) => !sample.has(v)));
  }

  #check(path: string, info: Deno.FileInfo, fingerprint?: string | null): void {
    if (fingerprintOf(info) === fingerprint || !this.#compareEntries(path)) {
      return;
    }
    // In these trees the fingerprint also vouches for content, which a push checks.
    const top = firstNameOf(locate(path, this.search.namespace).rest);
    const trusted = this.cache.disk.trustedFingerprint(info);
    if (trusted && !UNMARKED_DIRECTORIES.includes(top)) {
      this.#fingerprints.set(path, trusted);
    }
  }

  /** Whether the directory has all that it should. */
  #compareEntries(directory: string): boolean {
    const { disk, index } = this.cache;
    if (probeVersions(this.cache, directory)) return true;
    const entries = disk.list(directory);
    if (disk.isUnreadable(directory)) return false;
    const lost = [
      ...index.fileNames(directory).filter((n) => entries.get(n) !== "file"),
      ...index.directoryNames(directory)
        .filter((name) => entries.get(name) !== "directory"),
    ];
    for (const name of lost) this.missing.push(joinPath(directory, name));
    return lost.length === 0;
  }
}
