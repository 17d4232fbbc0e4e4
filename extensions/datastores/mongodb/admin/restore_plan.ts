/** From the files then and now to the writes of a restore. */
import { Buffer } from "node:buffer";
import { sameContent } from "../hashing.ts";
import {
  filesOfVersion,
  groupOf,
  isLatestPointer,
  unitOf,
  versionDirectoryOf,
} from "../layout.ts";
import { directoriesAbove, isCovered, nameOf, parentOf } from "../paths.ts";
import type { Revision } from "../store/format.ts";
import type { Write } from "../store/staging.ts";
import { dataFields } from "../views/records.ts";
import { uploadOf } from "./committing.ts";

const VERSION_LINE = /^version: *\d+(?=\r?$)/m;

/** The two states, and what was asked for. */
export interface Situation {
  asOf: number;
  then: ReadonlyMap<string, Revision>;
  now: ReadonlyMap<string, Revision>;
  /** Live files that stand where the scope needs a directory. */
  above: readonly string[];
  /** The paths whose content as of then was purged. */
  purged: readonly string[];
  exact: boolean;
  isSelected(path: string): boolean;
  read(revision: Revision): Promise<Uint8Array>;
}

/** What a restore would do. */
export interface RestorePlan {
  writes: Write[];
  /** From each path of a renumbered version to its new path. */
  moves: Map<string, string>;
  skipped: { path: string; reason: string }[];
}

/** Items stay whole: both files of a version, and `latest` on the newest. */
export async function planRestore(situation: Situation): Promise<RestorePlan> {
  const planner = new Planner(situation);
  planner.goBack();
  planner.avoidClashes();
  for (const item of planner.changedItems()) {
    if (!situation.exact) await planner.keepNewerVersions(item);
    await planner.pointAtNewest(item);
  }
  return planner.plan();
}

/** Each item's version numbers, in rising order. */
function versionsByItem(paths: Iterable<string>): Map<string, number[]> {
  const items = new Map<string, Set<number>>();
  for (const path of paths) {
    const directory = versionDirectoryOf(path);
    if (!directory) continue;
    const versions = items.get(parentOf(directory)) ?? new Set();
    items.set(parentOf(directory), versions.add(Number(nameOf(directory))));
  }
  return new Map(
    [...items].map(([item, all]) => [item, [...all].sort((a, b) => a - b)]),
  );
}

class Planner {
  readonly #wanted = new Map<string, Write["content"]>();
  readonly #moves = new Map<string, string>();
  readonly #skipped: RestorePlan["skipped"] = [];
  readonly #versionsThen: Map<string, number[]>;
  readonly #versionsNow: Map<string, number[]>;
  readonly #renumbered = new Map<string, number[]>();

  constructor(private readonly at: Situation) {
    this.#versionsThen = versionsByItem([...at.then.keys(), ...at.purged]);
    this.#versionsNow = versionsByItem(at.now.keys());
  }

  goBack(): void {
    const { then, now, exact, isSelected, purged } = this.at;
    for (const path of new Set([...then.keys(), ...now.keys()])) {
      if (!isSelected(path) || this.#isPointer(path)) continue;
      // A version that existed then comes back as it was, never as a mix.
      const existed = unitOf(path).some((file) => then.has(file));
      if (existed || exact) this.#want(path, then.get(path) ?? null);
    }
    for (const path of purged.filter(isSelected)) {
      if (!this.#isPointer(path)) this.#skip(path, "its content was purged");
    }
  }

  avoidClashes(): void {
    const staying = new Set(
      [...this.at.now.keys(), ...this.at.above]
        .filter((path) => this.#wanted.get(path) !== null),
    );
    const directories = directoriesAbove(staying);
    for (const [path, content] of [...this.#wanted]) {
      if (!content) continue;
      if (directories.has(path)) {
        this.#skip(path, "a newer directory has its name");
      } else if (isCovered(parentOf(path), staying)) {
        this.#skip(path, "a newer file has the name of its directory");
      }
    }
  }

  /** Also those of which only `latest` was lost or changed. */
  changedItems(): Set<string> {
    const { then, now, isSelected } = this.at;
    const pointers = [...then.values()].filter((pointer) =>
      this.#isPointer(pointer.path) && isSelected(pointer.path) &&
      !sameContent(pointer, now.get(pointer.path) ?? null)
    ).map(({ path }) => path);
    const versions = [...this.#wanted.keys()].filter(versionDirectoryOf);
    return new Set([...versions, ...pointers].map(groupOf));
  }

  /**
   * After a delete, swamp gives the numbers out again. The versions written
   * since then move up behind the old ones, as if nothing had been deleted.
   */
  async keepNewerVersions(item: string): Promise<void> {
    const old = this.#versionsThen.get(item) ?? [];
    const isComingBack = (version: number): boolean =>
      filesOfVersion(`${item}/${version}`).some((it) => this.#wanted.get(it));
    if (!old.some(isComingBack)) return;
    const last = old.at(-1)!;
    if (await this.#isSameVersion(`${item}/${last}`)) return;

    const numbers = new Map<number, number>();
    for (const version of this.#versionsNow.get(item) ?? []) {
      const free = last + 1 + numbers.size;
      if (version >= free) break;
      if (await this.#isSameVersion(`${item}/${version}`)) continue;
      numbers.set(version, free);
    }
    const files = (version: number): string[] =>
      filesOfVersion(`${item}/${version}`);
    for (const version of numbers.keys()) {
      if (isComingBack(version)) continue;
      for (const path of files(version)) this.#want(path, null);
    }
    for (const [from, to] of numbers) {
      for (const [side, path] of files(from).entries()) {
        await this.#move(path, files(to)[side], to);
      }
    }
    this.#renumbered.set(item, [...numbers.values()]);
  }

  async pointAtNewest(item: string): Promise<void> {
    const { then, now } = this.at;
    const exists = (path: string): boolean =>
      this.#wanted.has(path) ? !!this.#wanted.get(path) : now.has(path);
    const newest = [this.#versionsThen, this.#versionsNow, this.#renumbered]
      .flatMap((versions) => versions.get(item) ?? [])
      .filter((version) => filesOfVersion(`${item}/${version}`).some(exists))
      .reduce((a, b) => Math.max(a, b), 0);
    const path = `${item}/latest`;
    if (!newest) return this.#want(path, null);
    const stored = [now.get(path), then.get(path)]
      .find((pointer) => pointer?.version === newest);
    this.#want(path, stored ?? await uploadOf(path, Buffer.from(`${newest}`)));
  }

  plan(): RestorePlan {
    const writes = [...this.#wanted.keys()].sort()
      .map((path) => ({ path, content: this.#wanted.get(path)! }));
    return { writes, moves: this.#moves, skipped: this.#skipped };
  }

  #isPointer(path: string): boolean {
    return isLatestPointer(path) &&
      (this.#versionsThen.has(groupOf(path)) ||
        this.#versionsNow.has(groupOf(path)));
  }

  #want(path: string, content: Write["content"]): void {
    if (sameContent(content, this.at.now.get(path) ?? null)) {
      this.#wanted.delete(path);
    } else this.#wanted.set(path, content);
  }

  #skip(path: string, reason: string): void {
    for (const file of unitOf(path)) this.#wanted.delete(file);
    this.#skipped.push({ path, reason });
  }

  /** A streamed version changes as it grows, but keeps its time of creation. */
  async #isSameVersion(directory: string): Promise<boolean> {
    const [metadata, raw] = filesOfVersion(directory);
    const [then, now] = [this.at.then.get(metadata), this.at.now.get(metadata)];
    if (!now) return this.at.now.has(raw);
    if (now.commit <= this.at.asOf) return true;
    if (!then) return false;
    if (sameContent(then, now)) return true;
    const createdAt = async (revision: Revision): Promise<number> =>
      Number(dataFields(await this.at.read(revision)).createdAt);
    const [before, after] = [await createdAt(then), await createdAt(now)];
    // A record that no longer parses is damage to undo, not a newer version.
    return before === after || Number.isNaN(after);
  }

  async #move(from: string, to: string, version: number): Promise<void> {
    const revision = this.at.now.get(from);
    if (!revision) return this.#want(to, null);
    this.#moves.set(from, to);
    if (nameOf(from) === "raw") return this.#want(to, revision);
    // Latin-1 takes any bytes there and back unchanged.
    const text = Buffer.from(await this.at.read(revision)).toString("latin1")
      .replace(VERSION_LINE, `version: ${version}`);
    this.#want(to, await uploadOf(to, Buffer.from(text, "latin1")));
  }
}
