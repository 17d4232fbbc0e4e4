/** Gathers the three sides of each path, reading only what may have changed. */
import type { Cache } from "../cache/cache.ts";
import { stampOf } from "../cache/disk.ts";
import type { Folding } from "../cache/folding.ts";
import type { Known } from "../cache/index.ts";
import { LocalFile } from "../cache/local_file.ts";
import { sameContent } from "../hashing.ts";
import { filesOfVersion, groupOf, isLatestPointer, unitOf } from "../layout.ts";
import { MIB } from "../limits.ts";
import { breathe } from "../pacing.ts";
import type { Revision } from "../store/format.ts";
import type { Sides } from "./decide.ts";
import type { Deletions } from "./deletions.ts";

/** Beyond this, a changed file is read a second time for its upload. */
const KEPT_BYTES = 16 * MIB;
const BYTES_PER_BUFFER = 300;

/** A path's sides, and what acting on them needs. */
export interface Compared extends Sides {
  known?: Known;
  remote: Revision | null;
  /** The stamp of the file on disk; `undefined` if there is none. */
  stamp?: string;
  /** Whether `stamp` may stand in for the content from now on. */
  trusted: boolean;
  /** For a file that `namespace migrate` moved, the revision that it had. */
  origin?: Revision;
}

/** The paths of one pull or push. */
export class Comparison {
  readonly files = new Map<string, Compared>();
  #keptBytes = 0;

  constructor(
    private readonly cache: Cache,
    private readonly deletions: Deletions,
    private readonly options: { signal?: AbortSignal; folding?: Folding },
  ) {}

  /** Adds paths, each with the other file of its version. */
  async add(paths: Iterable<string>): Promise<void> {
    for (const given of paths) {
      if (this.files.has(given)) continue;
      await breathe(this.options.signal);
      for (const path of unitOf(given)) {
        this.files.set(path, await this.#compare(path));
      }
    }
  }

  /**
   * Adds the `latest` files among `paths`, and returns the files of the versions
   * that they name. Read after its pointer, such a version is sure to be there.
   */
  async addPointers(paths: Iterable<string>): Promise<string[]> {
    const pointers = [...paths].filter(isLatestPointer);
    await this.add(pointers);
    const named = pointers.flatMap((path) => {
      const version = this.files.get(path)!.local?.version;
      return version ? filesOfVersion(`${groupOf(path)}/${version}`) : [];
    });
    await this.add(named);
    return named;
  }

  /** Puts in the store's side, which until now is taken to be as last synced. */
  learn(theirs: ReadonlyMap<string, Revision | null>): void {
    for (const [path, revision] of theirs) {
      const file = this.files.get(path);
      if (file) file.remote = revision;
    }
  }

  /** The paths whose file is not as last synced. */
  changedLocally(): string[] {
    return [...this.files.values()].filter(isChangedLocally)
      .map(({ path }) => path);
  }

  async #compare(path: string): Promise<Compared> {
    const { disk, index } = this.cache;
    const known = index.get(path);
    const base = known ?? null;
    const file: Compared = {
      path,
      known,
      base,
      local: base,
      remote: base,
      stamp: undefined,
      trusted: false,
    };
    const { kind, info, blocker } = disk.look(path);

    if (kind === "file" && (known || !this.options.folding?.isAlias(path))) {
      const stamp = stampOf(info);
      const content = known?.stamp === stamp
        ? known
        : await LocalFile.read(disk, path, info!.size, this.options.signal);
      if (content) {
        file.local = content;
        file.stamp = stamp;
        file.trusted = disk.trustedStamp(info!) !== null;
        if (content instanceof LocalFile) this.#budget(content, base);
        return file;
      }
    }
    // A link hides what is behind it; that is no deletion.
    if (!known || kind === "other" || blocker?.kind === "other") return file;
    const displaced = kind === "directory" || blocker !== undefined;
    if (displaced || this.deletions.isDeleted(known)) file.local = null;
    return file;
  }

  #budget(content: LocalFile, base: Known | null): void {
    const cost = content.size + BYTES_PER_BUFFER;
    if (sameContent(content, base) || this.#keptBytes + cost > KEPT_BYTES) {
      content.bytes = undefined;
    } else this.#keptBytes += cost;
  }
}

/** Whether the file was written or deleted since it was last synced. */
export function isChangedLocally({ base, local }: Sides): boolean {
  return !sameContent(base, local);
}

/** The stamp to record for a file that stays as it is. */
export function stampToRecord({ stamp, trusted }: Compared): string | null {
  return trusted ? stamp! : null;
}
