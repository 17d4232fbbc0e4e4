/** Whether a synced file that is not on disk was deleted, or is just missing. */
import type { Cache } from "../cache/cache.ts";
import type { Marks } from "../cache/dirty_set.ts";
import type { Known } from "../cache/index.ts";
import { findWiped } from "../cache/wipes.ts";
import {
  isRaw,
  locate,
  type ModelPlace,
  neverSyncs,
  swampDirectoryOf,
  unitOf,
} from "../layout.ts";
import {
  firstNameOf,
  isCovered,
  isWithin,
  joinPath,
  parentOf,
} from "../paths.ts";

/** What speaks for a deletion. */
export interface Evidence {
  marks: Marks;
  /** Whether the path was there at a pull under a lock that is still held. */
  vanished(path: string): boolean;
  namespace: string;
  /** Limits a bulk mark to the data of the models that a push is about. */
  models?: readonly ModelPlace[];
  lazy: boolean;
}

/** The rules of the promise that deletes are deliberate. */
export class Deletions {
  #wiped?: Set<string>;
  #isEmpty?: boolean;

  constructor(
    private readonly cache: Cache,
    private readonly evidence: Evidence,
  ) {}

  isDeleted(known: Known): boolean {
    const { path } = known;
    const { marks, vanished, namespace } = this.evidence;
    if (this.movedTo(known)) return true;
    if (!isWithin(path, namespace) || this.#isSpared(known)) return false;

    // swamp never removes one of its top directories unless it marks it.
    this.#wiped ??= new Set(findWiped(this.cache, namespace));
    const top = swampDirectoryOf(path, namespace);
    if (top && this.#wiped.has(top)) return isCovered(top, marks.paths);
    if (isCovered(path, marks.paths)) return true;
    return !this.#looksWiped() &&
      (vanished(path) || (marks.bulk && this.#isReachedByBulk(path)));
  }

  /** Where `namespace migrate` has put a file, in either direction. */
  movedTo(known: Known): string | undefined {
    const { marks, namespace } = this.evidence;
    const top = marks.bulk && swampDirectoryOf(known.path);
    const { disk } = this.cache;
    if (!top || (namespace && disk.look(known.path).kind !== "missing")) return;
    const place = locate(known.path, namespace);
    if (!place.namespace === !namespace) return;
    const twin = joinPath(namespace, place.rest);
    const arrived = known.absent
      ? disk.isDirectory(parentOf(twin)) &&
        !disk.isDirectory(parentOf(known.path))
      : disk.look(twin).kind === "file";
    if (arrived) return twin;
  }

  /** Content may be missing from a version that is otherwise still there. */
  #isSpared({ path, absent }: Known): boolean {
    const { marks, namespace, lazy } = this.evidence;
    const { disk } = this.cache;
    if (!disk.isDirectory(parentOf(path))) return false;
    if (absent) return true;
    if (marks.paths.has(path)) return false;
    return (lazy && isRaw(path, namespace)) ||
      unitOf(path).some((it) => it !== path && disk.look(it).kind === "file");
  }

  #isReachedByBulk(path: string): boolean {
    const { models, namespace } = this.evidence;
    const top = firstNameOf(locate(path, namespace).rest);
    if (!models || (top !== "data" && top !== "outputs")) return true;
    return models.some((model) => model.owns(path));
  }

  /** After a wipe, only a mark of its own speaks for a deletion. */
  #looksWiped(): boolean {
    const { marks, namespace } = this.evidence;
    this.#isEmpty ??= [...this.cache.disk.list(namespace).keys()]
      .every((name) => neverSyncs(joinPath(namespace, name), namespace));
    return this.#isEmpty ||
      [...this.#wiped!].some((top) => !isCovered(top, marks.paths));
  }
}
