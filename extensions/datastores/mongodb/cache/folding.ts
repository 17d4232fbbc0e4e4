/** Disks on which two different names can be one file. */
import { DatastoreError, quote } from "../errors.ts";
import { ancestorsOf, joinPath, nameOf, parentOf } from "../paths.ts";
import { type Disk, STATE_DIRECTORY, statIfPresent } from "./disk.ts";

const PROBE = `${STATE_DIRECTORY}/probe-\u00e9`;

/** How this disk compares names. Asks the disk only when first used. */
export class Folding {
  #fold?: ((name: string) => string) | null;

  constructor(private readonly disk: Disk) {}

  /** Whether `path` is on disk only under another spelling. */
  isAlias(path: string): boolean {
    if (!this.#folder()) return false;
    return [path, ...ancestorsOf(path)].some((at) =>
      !this.disk.list(parentOf(at)).has(nameOf(at))
    );
  }

  /** Refuses new paths that would land on each other, or on another file. */
  checkDistinct(paths: readonly string[]): void {
    const fold = paths.length > 0 && this.#folder();
    if (!fold) return;
    const directories = new Map<string, Map<string, string>>();
    for (const path of paths) {
      for (const at of [path, ...ancestorsOf(path)]) {
        const [parent, name] = [parentOf(at), nameOf(at)];
        const names = directories.get(parent) ?? new Map(
          [...this.disk.list(parent).keys()].map((it) => [fold(it), it]),
        );
        directories.set(parent, names);
        const taken = names.get(fold(name)) ?? name;
        if (taken !== name) throw collision(at, joinPath(parent, taken));
        names.set(fold(name), name);
      }
    }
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

function collision(path: string, other: string): DatastoreError {
  return new DatastoreError(
    "name_collision",
    `${quote(path)} and ${quote(other)} differ only in letter case or ` +
      "Unicode form, and this disk cannot hold both. Nothing was " +
      "overwritten. Rename or delete one of them on a machine that has both.",
  );
}
