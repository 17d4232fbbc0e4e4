/** From marks to the files that may have changed. Opens no file. */
import {
  filesOfVersion,
  inLocalDirectory,
  isLatestPointer,
  isVersionDirectory,
  neverSyncs,
} from "../layout.ts";
import { breathe } from "../pacing.ts";
import { joinPath } from "../paths.ts";
import type { Cache } from "./cache.ts";
import { stampOf } from "./disk.ts";

/** A directory with fewer entries is cheaper to check than to trust. */
const TRUSTED_FROM_ENTRIES = 64;

/** Gathers paths, on disk or known, for a push to compare. */
export class Scan {
  readonly paths = new Set<string>();
  /** For an item that was only sampled, the oldest version's files. */
  readonly sentinels = new Map<string, string[]>();

  constructor(
    private readonly cache: Cache,
    private readonly namespace?: string,
    private readonly signal?: AbortSignal,
  ) {}

  /** Every file at or below `path`. */
  async tree(path: string): Promise<void> {
    if (inLocalDirectory(path, this.namespace)) return;
    const { disk, index } = this.cache;
    const { kind, blocker } = path ? disk.look(path) : disk.directory(path);
    if (kind === "file") this.#add(path);
    else if (kind === "directory") await this.#walk(path);
    else if (blocker?.kind === "file") this.#add(blocker.path);
    for (const known of index.pathsWithin(path)) this.paths.add(known);
  }

  /** What a mark on `path` can mean. */
  async mark(path: string): Promise<void> {
    const latest = `${path}/latest`;
    const isItem = isLatestPointer(latest) && this.cache.index.get(latest) &&
      this.cache.disk.isDirectory(path);
    await (isItem ? this.#item(path) : this.tree(path));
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
      if (clean && whole && trusted) index.stampDirectory(path, trusted);
    }
  }

  /**
   * A data item holds every version ever written, but swamp only adds
   * versions, removes them, and appends to the newest.
   */
  async #item(item: string): Promise<void> {
    const { disk, index } = this.cache;
    const entries = disk.list(item);
    const known = new Set(index.directoryNames(item));
    const kept: number[] = [];
    for (const [name, kind] of entries) {
      const isOld = kind === "directory" && known.delete(name);
      if (isOld && isVersionDirectory(`${item}/${name}`)) kept.push(+name);
      else await this.tree(`${item}/${name}`);
    }
    for (const name of [...known, ...index.fileNames(item)]) {
      if (!entries.has(name)) await this.tree(`${item}/${name}`);
    }
    if (kept.length === 0) return;
    kept.sort((a, b) => a - b);
    for (const version of new Set([kept[0], ...kept.slice(-2)])) {
      await this.tree(`${item}/${version}`);
    }
    if (kept.length > 3) {
      this.sentinels.set(item, filesOfVersion(`${item}/${kept[0]}`));
    }
  }

  async #walk(directory: string): Promise<void> {
    await breathe(this.signal);
    const { disk } = this.cache;
    for (const [name, kind] of disk.list(directory)) {
      const path = joinPath(directory, name);
      if (kind === "file") this.#add(path);
      if (kind !== "directory" || inLocalDirectory(path, this.namespace)) {
        continue;
      }
      await this.#walk(disk.enter(directory, name));
    }
  }

  #isUnchanged(path: string): boolean {
    const { disk, index } = this.cache;
    return neverSyncs(path, this.namespace) ||
      index.get(path)?.stamp === stampOf(disk.look(path).info);
  }

  #add(path: string): void {
    if (!neverSyncs(path, this.namespace)) this.paths.add(path);
  }
}
