/**
 * Handles disks that ignore letter case or Unicode form, where two different
 * names can be one file.
 */
import { DatastoreError, quote } from "../base/errors.ts";
import { ancestorsOf, joinPath, nameOf, parentOf } from "../base/paths.ts";
import { type Disk, STATE_DIRECTORY, statIfPresent } from "./disk.ts";

const PROBE = `${STATE_DIRECTORY}/probe-\u00e9`;

/** A file or directory whose name this disk cannot tell from another name. */
export interface Collision {
  path: string;
  error: DatastoreError;
}

/**
 * Restores the case of names on a disk that lists every name in lower case. It
 * takes the spelling from the index and from the marks.
 */
export class Spelling {
  #isLost?: boolean;
  /** For each directory, the names in it as the marks spell them. */
  readonly #marked = new Map<string, Set<string>>();

  constructor(
    private readonly root: string,
    private readonly knownNames: (directory: string) => string[],
  ) {}

  /** Whether the disk forgets the case of names. */
  get isLost(): boolean {
    return this.#isLost ??=
      !!statIfPresent(`${this.root}/${STATE_DIRECTORY}/LOCK`) &&
      this.#forgetsProbe();
  }

  learn(marks: Iterable<string>): void {
    for (const mark of this.isLost ? marks : []) {
      for (const at of [mark, ...ancestorsOf(mark)]) {
        const names = this.#marked.get(parentOf(at)) ?? new Set();
        this.#marked.set(parentOf(at), names.add(nameOf(at)));
      }
    }
  }

  /** A function from a listed name in `directory` to its spelling. */
  in(directory: string): (name: string) => string {
    if (!this.isLost) return (name) => name;
    const names = [
      ...this.#marked.get(directory) ?? [],
      ...this.knownNames(directory),
    ];
    const spellings = new Map(names.map((name) => [name.toLowerCase(), name]));
    return (name) => spellings.get(name) ?? name;
  }

  /** The spelling of a path whose names may come from listings. */
  of(path: string): string {
    if (!this.isLost || path === "") return path;
    const directory = this.of(parentOf(path));
    return joinPath(directory, this.in(directory)(nameOf(path)));
  }

  #forgetsProbe(): boolean {
    const state = `${this.root}/${STATE_DIRECTORY}`;
    if (!statIfPresent(`${state}/Case`)) {
      Deno.writeTextFileSync(`${state}/Case`, "");
    }
    return !Iterator.from(Deno.readDirSync(state)).some(({ name }) =>
      name === "Case"
    );
  }
}

/**
 * Finds names that collide on this disk. It tests how the disk compares names
 * at first use.
 */
export class Folding {
  #fold?: ((name: string) => string) | null;

  constructor(private readonly disk: Disk) {}

  /**
   * Returns the collision if `path`, or a directory above it, is on disk only
   * under another spelling.
   */
  aliasIn(path: string): Collision | undefined {
    const fold = this.#folder();
    if (!fold) return undefined;
    for (const at of [path, ...ancestorsOf(path)].reverse()) {
      const names = this.disk.list(parentOf(at));
      if (names.has(nameOf(at))) continue;
      const other = names.keys().find((it) => fold(it) === fold(nameOf(at)));
      return other ? collision(at, other) : undefined;
    }
  }

  /**
   * The new `paths` that collide with an existing file, or with an earlier path
   * of the list.
   */
  collisions(paths: readonly string[]): Map<string, Collision> {
    const found = new Map<string, Collision>();
    const fold = paths.length > 0 && this.#folder();
    if (!fold) return found;
    const directories = new Map<string, Map<string, string>>();
    for (const path of paths) {
      for (const at of [path, ...ancestorsOf(path)].reverse()) {
        const [parent, name] = [parentOf(at), nameOf(at)];
        const names = directories.get(parent) ?? new Map(
          [...this.disk.list(parent).keys()].map((it) => [fold(it), it]),
        );
        directories.set(parent, names);
        const taken = names.get(fold(name)) ?? name;
        if (taken !== name) {
          found.set(path, collision(at, taken));
          break;
        }
        names.set(fold(name), name);
      }
    }
    return found;
  }

  #folder(): ((name: string) => string) | null {
    if (this.#fold !== undefined) return this.#fold;
    const exists = (path: string): boolean =>
      statIfPresent(this.disk.absolute(path)) !== undefined;
    if (!exists(PROBE)) Deno.writeTextFileSync(this.disk.absolute(PROBE), "");
    const foldsCase = exists(PROBE.replace("probe", "PROBE"));
    const foldsForm = exists(PROBE.normalize("NFD"));
    if (!foldsCase && !foldsForm) return this.#fold = null;
    return this.#fold = (name) => {
      if (foldsForm) name = name.normalize("NFD");
      return foldsCase ? name.toUpperCase().toLowerCase() : name;
    };
  }
}

function collision(path: string, otherName: string): Collision {
  const other = joinPath(parentOf(path), otherName);
  const message =
    `${quote(path)} and ${quote(other)} differ only in letter case or ` +
    "Unicode form, and this disk cannot hold both. Rename or delete one of " +
    "them on a machine that has both.";
  return { path, error: new DatastoreError("name_collision", message) };
}
