/**
 * Works out a restore's writes from the files at the target commit ("then") and the
 * live files ("now").
 */
import { DamagedContentError } from "../base/errors.ts";
import { sameContent } from "../base/hashing.ts";
import { nameOf, parentOf } from "../base/paths.ts";
import { type Revision, uploadOf, type Write } from "../store/mod.ts";
import {
  clashWith,
  createdAt,
  latestNaming,
  newestVersion,
  renumberingWrites,
  timeOfRecord,
} from "../swamp/item.ts";
import {
  filesOfVersion,
  isLatestFile,
  isRunRecord,
  isVersionFloor,
  itemOf,
  versionDirectoryOf,
  withItsVersion,
} from "../swamp/layout.ts";

const CLASHES = {
  directory: "a newer directory has its name",
  file: "a newer file has the name of its directory",
};

/**
 * Whether a live version is the same one that had its number then, or a newer one
 * that reuses the number.
 */
type Identity = "same" | "newer" | "unknown";

/** The planner's input: the files then and now, and what the user asked for. */
export interface Situation {
  asOf: number;
  /** When the commit `asOf` was made, if that is known. */
  time: Date | null;
  then: ReadonlyMap<string, Revision>;
  now: ReadonlyMap<string, Revision>;
  /** Live files whose paths the restore would need as parent directories. */
  above: readonly string[];
  /** The paths whose content at `asOf` has since been purged. */
  purged: readonly string[];
  /** For each purged path, the copy that a redaction or a migration made of the file. */
  copies: ReadonlyMap<string, Revision>;
  exact: boolean;
  isSelected(path: string): boolean;
  read(revision: Revision): Promise<Uint8Array>;
  /** The number that the item's new versions must stay above. */
  floorOf(item: string): Promise<number>;
  /** Those of `revisions` whose content cannot be read, with the reason. */
  findDamage(revisions: Revision[]): Promise<Map<Revision, string>>;
}

/** What a restore would do. */
export interface RestorePlan {
  writes: Write[];
  /** From each path of a renumbered version to its new path. */
  moves: Map<string, string>;
  skipped: { path: string; reason: string }[];
  /** Whether something was skipped because of damaged content. */
  hasDamage: boolean;
  /** The items that end at another version than asked for, because that one was purged. */
  purgedItems: string[];
}

/**
 * Keeps items consistent: a version gets both its files or neither, and `latest`
 * names the newest version.
 */
export async function planRestore(situation: Situation): Promise<RestorePlan> {
  const planner = new RestorePlanner(situation);
  await planner.findPurgedItems();
  planner.goBack();
  if (!situation.exact) await planner.keepLaterRunRecords();
  await planner.avoidDamage();
  planner.avoidClashes();
  for (const item of planner.changedItems()) {
    if (!planner.isExactFor(item)) await planner.keepNewerVersions(item);
    planner.pointAtNewest(item);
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

class RestorePlanner {
  readonly #wanted = new Map<string, Write["content"]>();
  readonly #moves = new Map<string, string>();
  readonly #skipped: RestorePlan["skipped"] = [];
  readonly #versionsThen: Map<string, number[]>;
  readonly #versionsNow: Map<string, number[]>;
  readonly #renumbered = new Map<string, number[]>();
  /** The `latest` files from then that differ from the live ones and are undamaged. */
  readonly #oldLatestFiles = new Map<string, Revision>();
  readonly #purged: ReadonlySet<string>;
  readonly #purgedItems = new Set<string>();
  #hasDamage = false;

  constructor(private readonly at: Situation) {
    this.#versionsThen = versionsByItem([...at.then.keys(), ...at.purged]);
    this.#versionsNow = versionsByItem(at.now.keys());
    this.#purged = new Set(at.purged);
  }

  /** Finds the items whose newest version then is purged, and has no live copy. */
  async findPurgedItems(): Promise<void> {
    const { exact, isSelected } = this.at;
    for (const [item, versions] of this.#versionsThen) {
      const last = versions.at(-1)!;
      const isPurged = filesOfVersion(`${item}/${last}`)
        .some((path) => this.#purged.has(path) && isSelected(path));
      if (!isPurged) continue;
      // Without `exact`, a newer live version stays current anyway.
      const live = this.#versionsNow.get(item)?.at(-1) ?? 0;
      const isCurrentRight = exact
        ? await this.#identify(`${item}/${last}`) === "same"
        : live >= last || await this.#identify(`${item}/${live}`) === "newer";
      if (!isCurrentRight) this.#purgedItems.add(item);
    }
  }

  /** An item keeps its live versions if the version to go back to is purged. */
  isExactFor(item: string): boolean {
    return this.at.exact && !this.#purgedItems.has(item);
  }

  goBack(): void {
    const { then, now, isSelected, purged } = this.at;
    const isAddedSince = (path: string): boolean =>
      now.has(path) && !then.has(path) && !this.#purged.has(path);
    for (const path of new Set([...then.keys(), ...now.keys()])) {
      if (!isSelected(path) || this.#isLatest(path)) continue;
      // A floor must never fall, or swamp would use a version's number twice.
      if (isVersionFloor(path) && now.has(path)) continue;
      const old = then.get(path) ?? null;
      const exact = this.isExactFor(itemOf(path));
      if (!exact && !old) continue;
      // Without `exact` no live file is deleted, and old and new files of a version
      // must never mix.
      if (exact || !withItsVersion(path).some(isAddedSince)) {
        this.#want(path, old);
      } else if (!sameContent(old, now.get(path) ?? null)) {
        this.#skip(path, "its version was incomplete then");
      }
    }
    for (const path of purged.filter(isSelected)) {
      if (!this.#isLatest(path)) this.#skip(path, "its content was purged");
    }
  }

  /**
   * swamp rewrites a run's record as the run goes on. An earlier record would show
   * a finished run as running, for good.
   */
  async keepLaterRunRecords(): Promise<void> {
    for (const path of [...this.#wanted.keys()]) {
      const live = isRunRecord(path) && this.at.now.get(path);
      const bytes = live && await this.#readUnlessDamaged(live);
      if (bytes && timeOfRecord(bytes)) {
        this.#skip(path, "its run has gone on since");
      }
    }
  }

  /**
   * Skips damaged content. The server copies content without checking it, so it
   * must be checked here.
   */
  async avoidDamage(): Promise<void> {
    const latestFiles = this.#changedLatestFiles();
    const old = [...this.#wanted.keys()]
      .flatMap((path) => this.at.then.get(path) ?? []);
    const damage = await this.at.findDamage(old.concat(latestFiles));
    for (const revision of old.filter((it) => damage.has(it))) {
      this.#skip(revision.path, `it is damaged: ${damage.get(revision)}`);
      this.#hasDamage = true;
    }
    for (const latest of latestFiles.filter((it) => !damage.has(it))) {
      this.#oldLatestFiles.set(latest.path, latest);
    }
  }

  avoidClashes(): void {
    const clashOf = clashWith(
      [...this.at.now.keys(), ...this.at.above]
        .filter((path) => this.#wanted.get(path) !== null),
    );
    for (const [path, content] of [...this.#wanted]) {
      const clash = content && clashOf(path);
      if (clash) this.#skip(path, CLASHES[clash]);
    }
  }

  /** The items that the restore changes, including those where only `latest` differs. */
  changedItems(): Set<string> {
    const latestFiles = this.#changedLatestFiles().map(({ path }) => path);
    const versions = [...this.#wanted.keys()].filter(versionDirectoryOf);
    return new Set([...versions, ...latestFiles].map(itemOf));
  }

  /**
   * After an item is deleted, swamp numbers its versions from 1 again. Renumbers
   * those newer versions to follow the restored ones, as if nothing had been
   * deleted.
   */
  async keepNewerVersions(item: string): Promise<void> {
    const files = (version: number): string[] =>
      filesOfVersion(`${item}/${version}`);
    const old = this.#versionsThen.get(item) ?? [];
    const comingBack = new Set(
      old.filter((version) =>
        files(version).some((it) => this.#wanted.get(it))
      ),
    );
    if (comingBack.size === 0) return;
    const numbers = await this.#newNumbers(item, old.at(-1)!, comingBack);

    const moving = [...numbers.keys()].flatMap(files)
      .flatMap((path) => this.at.now.get(path) ?? []);
    if ((await this.at.findDamage(moving)).size) {
      this.#hasDamage = true;
      const reason = "a newer version is damaged, and cannot make way for it";
      const paths = old.flatMap(files);
      for (const path of paths.filter((it) => this.#wanted.get(it))) {
        this.#skip(path, reason);
      }
      return;
    }
    for (const version of numbers.keys()) {
      if (comingBack.has(version)) continue;
      for (const path of files(version)) this.#want(path, null);
    }
    for (const [from, to] of numbers) {
      await this.#move(`${item}/${from}`, `${item}/${to}`);
    }
    this.#renumbered.set(item, [...numbers.values()]);
  }

  pointAtNewest(item: string): void {
    const { now } = this.at;
    const newest = newestVersion(
      item,
      [this.#versionsThen, this.#versionsNow, this.#renumbered]
        .flatMap((versions) => versions.get(item) ?? []),
      (path) =>
        this.#wanted.has(path) ? !!this.#wanted.get(path) : now.has(path),
    );
    const path = `${item}/latest`;
    if (!newest) return this.#want(path, null);
    const stored = [now.get(path), this.#oldLatestFiles.get(path)]
      .find((latest) => latest?.version === newest);
    this.#want(path, stored ?? latestNaming(newest));
  }

  plan(): RestorePlan {
    const writes = [...this.#wanted.keys()].sort().map((path) => ({
      path,
      content: this.#wanted.get(path)!,
    }));
    const [moves, skipped] = [this.#moves, this.#skipped];
    const purgedItems = [...this.#purgedItems];
    return { writes, moves, skipped, hasDamage: this.#hasDamage, purgedItems };
  }

  #changedLatestFiles(): Revision[] {
    const { then, now, isSelected } = this.at;
    return [...then.values()].filter((latest) =>
      this.#isLatest(latest.path) && isSelected(latest.path) &&
      !sameContent(latest, now.get(latest.path) ?? null)
    );
  }

  #isLatest(path: string): boolean {
    return isLatestFile(path) &&
      (this.#versionsThen.has(itemOf(path)) ||
        this.#versionsNow.has(itemOf(path)));
  }

  #want(path: string, content: Write["content"]): void {
    if (sameContent(content, this.at.now.get(path) ?? null)) {
      this.#wanted.delete(path);
    } else this.#wanted.set(path, content);
  }

  #skip(path: string, reason: string): void {
    for (const file of withItsVersion(path)) this.#wanted.delete(file);
    this.#skipped.push({ path, reason });
  }

  /**
   * Maps each live version that has to move to its new number. `last` is the
   * highest number then.
   */
  async #newNumbers(
    item: string,
    last: number,
    comingBack: ReadonlySet<number>,
  ): Promise<Map<number, number>> {
    const numbers = new Map<number, number>();
    let taken = last;
    for (const version of this.#versionsNow.get(item) ?? []) {
      if (version > taken) break;
      if (await this.#identify(`${item}/${version}`) !== "newer") continue;
      if (numbers.size === 0) {
        taken = Math.max(last, await this.at.floorOf(item));
      }
      numbers.set(version, ++taken);
    }
    // If the last old version is still live, swamp has not reused any number, so
    // nothing needs to move unless the restore would overwrite it.
    const overwrites = !comingBack.isDisjointFrom(numbers);
    const livesOn = await this.#identify(`${item}/${last}`) === "same";
    return livesOn && !overwrites ? new Map() : numbers;
  }

  /**
   * Compares by `createdAt` if the metadata differs: a streamed version's metadata
   * changes as it grows.
   */
  async #identify(directory: string): Promise<Identity> {
    const { then, now, copies, asOf, time } = this.at;
    const [metadata, raw] = filesOfVersion(directory);
    const before = then.get(metadata) ?? copies.get(metadata);
    const after = now.get(metadata);
    const newest = after ?? now.get(raw);
    if (!newest) return "unknown";
    if (newest.commit <= asOf) return "same";
    if (!after) return before || then.has(raw) ? "unknown" : "newer";
    if (!before) {
      // Purged metadata cannot be compared, but a version that reuses the number
      // was created after the target commit.
      const existed = this.#purged.has(metadata) && time &&
        await this.#createdAt(after) <= +time;
      return existed ? "same" : "newer";
    }
    if (sameContent(before, after)) return "same";
    const times = [await this.#createdAt(before), await this.#createdAt(after)];
    if (!times.some(Number.isNaN)) {
      return times[0] === times[1] ? "same" : "newer";
    }
    // The metadata is unreadable. If `raw` is unchanged, this is the old version
    // with damaged metadata.
    const hasOldContent = sameContent(
      then.get(raw) ?? null,
      now.get(raw) ?? null,
    );
    return hasOldContent ? "unknown" : "newer";
  }

  /**
   * A version's `createdAt`, which swamp's deletion markers have too. `NaN` if it
   * cannot be read.
   */
  async #createdAt(metadata: Revision): Promise<number> {
    const bytes = await this.#readUnlessDamaged(metadata);
    return bytes ? createdAt(bytes) : NaN;
  }

  async #readUnlessDamaged(file: Revision): Promise<Uint8Array | undefined> {
    try {
      return await this.at.read(file);
    } catch (error) {
      if (!(error instanceof DamagedContentError)) throw error;
    }
  }

  async #move(from: string, to: string): Promise<void> {
    const sources = filesOfVersion(from);
    const [metadata, raw] = sources.map((it) => this.at.now.get(it) ?? null);
    const writes = await renumberingWrites<Write["content"]>(
      to,
      { metadata: metadata && await this.at.read(metadata), raw },
      uploadOf,
    );
    for (const [at, { path, content }] of writes.entries()) {
      if (content) this.#moves.set(sources[at], path);
      this.#want(path, content);
    }
  }
}
