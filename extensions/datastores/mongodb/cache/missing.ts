/**
 * Finds the files that are missing or altered in the cache, so that a pull can
 * restore them.
 */
import { sameContent } from "../base/hashing.ts";
import { breathe } from "../base/pacing.ts";
import { firstNameOf, isWithin, joinPath, parentOf } from "../base/paths.ts";
import {
  filesOfVersion,
  locate,
  type ModelPlace,
  SWAMP_DIRECTORIES,
  UNMARKED_DIRECTORIES,
} from "../swamp/layout.ts";
import type { Cache } from "./cache.ts";
import { fingerprintOf } from "./disk.ts";
import type { Known } from "./index.ts";
import { LocalFile } from "./local_file.ts";
import { probeVersions } from "./scan.ts";

/**
 * Returns `[namespace]`. If that is "", returns every namespace in the cache,
 * and "" for the files outside them.
 */
export function basesOf({ index }: Cache, namespace: string): string[] {
  if (namespace) return [namespace];
  const others = index.directoryNames("")
    .filter((name) => !SWAMP_DIRECTORIES.has(name));
  return ["", ...others];
}

/** The top directories in `base`, such as `data/`, that hold synced files. */
export function knownTops({ index }: Cache, base: string): string[] {
  return index.directoryNames(base)
    .filter((name) => SWAMP_DIRECTORIES.has(name))
    .map((name) => joinPath(base, name));
}

/** Compares parts of the disk with the index, and gathers the differences. */
export class Audit {
  /** Known files and directories that are not on disk. */
  readonly missing: string[] = [];
  /** Files that differ from the synced ones, or are back after a sync removed them. */
  readonly altered: string[] = [];

  constructor(
    private readonly cache: Cache,
    private readonly search: { namespace: string; signal?: AbortSignal },
  ) {}

  /**
   * Checks each directory below `root`, down to the items. It lists only those
   * whose fingerprint has changed.
   */
  async directories(root: string): Promise<void> {
    const { disk, index } = this.cache;
    const fingerprints = new Map<string, string>();
    let skipped: string | undefined;
    if (root === "") this.#compareEntries("");
    for (const { path, fingerprint } of index.watchedWithin(root)) {
      await breathe(this.search.signal);
      if (skipped && isWithin(path, skipped)) continue;
      const { kind, info } = disk.look(path);
      if (kind !== "directory") {
        skipped = path;
        if (path === root && kind !== "unreadable") this.missing.push(path);
        continue;
      }
      disk.enter("", path);
      if (fingerprintOf(info) === fingerprint) continue;
      const trusted = this.#compareEntries(path) &&
        disk.trustedFingerprint(info!);
      // In the directories that swamp changes without marks, a recorded
      // fingerprint makes a push skip the files. So only a push may record one.
      const top = firstNameOf(locate(path, this.search.namespace).rest);
      if (trusted && !UNMARKED_DIRECTORIES.includes(top)) {
        fingerprints.set(path, trusted);
      }
    }
    index.transaction(() =>
      fingerprints.forEach((it, path) =>
        index.setDirectoryFingerprint(path, it)
      )
    );
  }

  /**
   * Checks what a run of the model reads: its items, their newest versions and
   * its outputs.
   */
  async model({ data, outputs, outputPrefix }: ModelPlace): Promise<void> {
    const { disk, index } = this.cache;
    await this.directories(data);
    const newest = index.directoryNames(data).flatMap((name) => {
      const latest = `${data}/${name}/latest`;
      const version = `${data}/${name}/${index.get(latest)?.version}`;
      return [latest, ...filesOfVersion(version)];
    });
    await this.#files(newest.flatMap((path) => index.get(path) ?? []));

    // All models of a type share a directory of outputs, which is slow to list.
    // So check the model's other outputs only if its newest has gone.
    const isGone = (it: string): boolean => disk.look(it).kind === "missing";
    for (const method of index.directoryNames(outputs)) {
      const [last] = index.lastNamed(`${outputs}/${method}`, outputPrefix, 1);
      if (!last || !isGone(last)) continue;
      const all = index.lastNamed(parentOf(last), outputPrefix);
      for (const path of all.filter(isGone)) this.missing.push(path);
    }
  }

  /** Looks at every known file, and hashes each whose fingerprint is new. */
  async everyFile(root: string): Promise<void> {
    for (const page of this.cache.index.pagesWithin(root)) {
      await this.#files(page);
      this.cache.disk.refresh();
    }
  }

  async #files(files: readonly Known[]): Promise<void> {
    const { disk, index } = this.cache;
    const { signal } = this.search;
    const verified: [Known, string][] = [];
    for (const known of files.filter(({ state }) => state === "present")) {
      await breathe(signal);
      const { kind, info } = disk.look(known.path);
      if (kind === "unreadable") continue;
      if (kind !== "file") this.missing.push(known.path);
      if (kind !== "file" || fingerprintOf(info) === known.fingerprint) {
        continue;
      }
      // An unreadable file counts as altered. The pull then looks at it, and
      // reports it.
      const content = info!.size === known.size &&
        await LocalFile.read(disk, known.path, known.size, signal)
          .catch(() => undefined);
      const trusted = disk.trustedFingerprint(info!);
      if (!sameContent(content || null, known)) this.altered.push(known.path);
      else if (trusted) verified.push([known, trusted]);
    }
    index.transaction(() => {
      for (const [{ path }, it] of verified) index.setFingerprint(path, it);
    });
  }

  /**
   * Notes the directory's missing entries, and the files that are back after a
   * sync removed them. Returns true if there are none.
   */
  #compareEntries(directory: string): boolean {
    const { disk, index, backlog } = this.cache;
    if (probeVersions(this.cache, directory)?.added.length === 0) return true;
    const entries = new Map(disk.list(directory));
    if (disk.isUnreadable(directory)) return false;
    const found = this.missing.length + this.altered.length;
    const expect = (kind: string) => (name: string): void => {
      if (entries.get(name) === kind) entries.delete(name);
      else this.missing.push(joinPath(directory, name));
    };
    index.fileNames(directory).forEach(expect("file"));
    index.directoryNames(directory).forEach(expect("directory"));
    for (const name of entries.keys()) {
      const back = backlog.formerPathsWithin(joinPath(directory, name))
        .filter((path) => disk.look(path).kind === "file");
      for (const path of back) this.altered.push(path);
    }
    return this.missing.length + this.altered.length === found;
  }
}
