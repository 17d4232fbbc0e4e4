/** From marks to the files that may have changed. Opens no file. */
import {
  filesOfVersion,
  isLatestPointer,
  isVersionDirectory,
} from "../layout.ts";
import { breathe } from "../pacing.ts";
import { joinPath } from "../paths.ts";
import type { Cache } from "./cache.ts";
import { stampOf } from "./disk.ts";
import { appendable, probeVersions } from "./versions.ts";
import { type SyncFilter, walk } from "./walk.ts";

/** A directory with fewer entries is cheaper to check than to trust. */
const TRUSTED_FROM_ENTRIES = 64;
/** Sampling an item with so few versions would skip none of them. */
const SHORT_HISTORY = 3;

/** Gathers paths, on disk or known, for a push to compare. */
export class Scan {
  readonly paths = new Set<string>();
  /** For an item that was only sampled, an old version's files. */
  readonly sentinels = new Map<string, string[]>();

  constructor(
    private readonly cache: Cache,
    private readonly filter: SyncFilter,
    private readonly signal?: AbortSignal,
  ) {}

  /** Every file at or below `path`. */
  async tree(path: string): Promise<void> {
    if (!this.filter.hasDirectory(path)) return;
    const { disk, index } = this.cache;
    const { kind, blocker } = path ? disk.look(path) : disk.directory(path);
    if (kind === "file") this.#add(path);
    else if (kind === "directory") await this.#walk(path);
    else if (blocker?.kind === "file") this.#add(blocker.path);
    for (const known of index.pathsWithin(path)) this.#add(known);
  }

  /** What a mark on `path`, one of `marked`, can mean. */
  async mark(path: string, marked: ReadonlySet<string>): Promise<void> {
    const latest = `${path}/latest`;
    const isItem = isLatestPointer(latest) && this.cache.index.get(latest) &&
      this.cache.disk.isDirectory(path);
    await (isItem && this.cache.index.countDirectories(path) > SHORT_HISTORY
      ? this.#item(path, marked)
      : this.tree(path));
  }

  /** A tree that swamp changes without marks; unchanged directories are skipped. */
  async unmarked(root: string): Promise<void> {
    const { disk, index } = this.cache;
    const watched = index.watchedWithin(root);
    if (watched.length === 0) return await this.tree(root);
    for (const { path, stamp } of watched) {
      const { info } = disk.look(path);
      if (!info?.isDirectory || stampOf(info) === stamp) continue;
      const known = new Set(index.directoryNames(path));
      const entries = disk.list(path);
      const trusted = entries.size >= TRUSTED_FROM_ENTRIES &&
        disk.trustedStamp(info);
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
        index.stampDirectory(path, trusted);
      }
    }
  }

  /**
   * A data item holds every version ever written, but swamp only adds
   * versions, removes them, and appends to the newest.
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

  /** The entries that came or went, and the newest version that stayed. */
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
      index.get(path)?.stamp === stampOf(disk.look(path).info);
  }

  #add(path: string): void {
    if (this.filter.hasFile(path)) this.paths.add(path);
  }
}
