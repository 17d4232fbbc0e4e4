/**
 * A directory in swamp's layout, as the source of an import. The directory is never
 * changed.
 */
import { basename, sep } from "node:path";
import { messageOf, quote } from "../base/errors.ts";
import { type Content, sameContent } from "../base/hashing.ts";
import { breathe } from "../base/pacing.ts";
import { firstNameOf, joinPath } from "../base/paths.ts";
import { Database } from "../cache/database.ts";
import {
  Disk,
  isAbsence,
  isPathFault,
  STATE_DIRECTORY,
  statIfPresent,
} from "../cache/disk.ts";
import { findVersion } from "../cache/earlier_data.ts";
import { Index } from "../cache/index.ts";
import { LocalFile } from "../cache/local_file.ts";
import { SyncFilter } from "../cache/scan.ts";
import type { ImportSource, Loaded, SourceFile } from "../store/mod.ts";
import { latestNaming } from "../swamp/item.ts";
import {
  CATALOG_EXPORT,
  filesOfVersion,
  inLocalDirectory,
  isCatalog,
  isLatestFile,
  isNamespaceName,
  isVersionDirectory,
  itemOf,
  NAMESPACE_MANIFEST,
  neverSyncs,
  SWAMP_DIRECTORIES,
} from "../swamp/layout.ts";
import { badInput } from "./operation.ts";

const NOT_FETCHED = "its content is not in the directory; if that is a lazy " +
  "cache, fetch everything with its own datastore first";
/** Names that identify a directory as swamp's. `data` or `logs` could be anyone's. */
const TELLTALE_NAME =
  /^(auto-definitions|(definitions|workflows)-evaluated|workflow-runs|\.datastore-.*|\.namespace\.json)$/;

interface DirectoryFile extends SourceFile {
  loaded: Loaded;
  /**
   * Set for a `raw` that is missing although its version has a `metadata.yaml`, as
   * in a lazy cache.
   */
  isAbsent?: boolean;
}

interface WalkedPath {
  path: string;
  kind: "file" | "absent" | "link" | "special" | "ignored";
}

/** A repo's `.swamp/`, a filesystem datastore or a datastore's cache. */
export class DirectorySource implements ImportSource {
  /** The directory's real path, with symbolic links resolved. */
  readonly root: string;
  readonly isDotSwamp: boolean;
  readonly #disk: Disk;
  readonly #namespaces: ReadonlySet<string>;
  readonly #filter: SyncFilter;
  /** How many files and directories were skipped. A directory counts as one. */
  ignored = 0;
  /** The skipped paths that we do not recognise. A newer swamp may have written them. */
  readonly unknown: string[] = [];

  /**
   * Throws if the directory is not swamp's. With `isOurCache`, every file that can
   * sync is taken, even outside swamp's own directories.
   */
  constructor(
    readonly name: string,
    namespace: string,
    private readonly signal?: AbortSignal,
    private readonly isOurCache = false,
  ) {
    this.root = realDirectory(name);
    this.isDotSwamp = [name, this.root].some((it) => basename(it) === ".swamp");
    this.#disk = new Disk(this.root, Deno.statSync(this.root), (_, error) => {
      throw error;
    });
    if (this.#has(".swamp.yaml")) {
      throw badInput(
        `${quote(name)} is a repo. Give its .swamp directory, or the ` +
          "directory of its filesystem datastore.",
      );
    }
    this.#namespaces = new Set(
      this.#list("").map(({ name }) => name)
        .filter((name) => this.#isNamespace(name, namespace)),
    );
    this.#filter = new SyncFilter("", (name) => this.#namespaces.has(name));
    if (
      !isOurCache &&
      !["", ...this.#namespaces].some((top) => this.#isSwamps(top))
    ) {
      throw badInput(
        `${quote(name)} does not hold swamp's data. Give a repo's .swamp ` +
          "directory, a filesystem datastore or a datastore's cache.",
      );
    }
  }

  /**
   * Counts the files. Throws for a link that leaves the directory, before anything
   * is committed.
   */
  async count(): Promise<number> {
    let files = 0;
    for (const { path, kind } of this.#walk("")) {
      if (kind === "link" && !isLatestFile(path)) this.#checkLink(path);
      if (kind === "ignored") this.ignored++;
      else files++;
      if (kind === "ignored" && this.#isUnknown(path)) this.unknown.push(path);
      await breathe(this.signal);
    }
    return files;
  }

  async *files(): AsyncGenerator<DirectoryFile> {
    for (const entry of this.#walk("")) {
      if (entry.kind !== "ignored") yield await this.#read(entry);
      await breathe(this.signal);
    }
  }

  async hashesWithin(places: Iterable<string>): Promise<Map<string, string>> {
    const hashes = new Map<string, string>();
    for (const path of places) {
      if (!this.#namespaces.has(firstNameOf(path))) continue;
      const { kind } = this.#disk.look(path);
      const entries = kind === "directory"
        ? this.#walk(path)
        : kind === "file"
        ? [{ path, kind }]
        : [];
      for (const entry of entries) {
        if (entry.kind !== "file") continue;
        hashes.set(entry.path, (await this.#read(entry)).hash);
      }
    }
    return hashes;
  }

  load(files: readonly DirectoryFile[]): Promise<Loaded[]> {
    return Promise.resolve(files.map(({ loaded }) => loaded));
  }

  /**
   * A `raw` that the directory lacks counts as equal to the store's, since nothing
   * is lost.
   */
  isSame(file: DirectoryFile, stored: Content): Promise<boolean> {
    return Promise.resolve(file.isAbsent || sameContent(file, stored));
  }

  owners(): Map<string, string> {
    const owners = new Map<string, string>();
    for (const name of this.#namespaces) {
      const path = `${name}/${NAMESPACE_MANIFEST}`;
      if (this.#disk.look(path).kind !== "file") continue;
      try {
        const { repoId } = JSON.parse(
          Deno.readTextFileSync(this.#disk.absolute(path)),
        );
        if (typeof repoId === "string") owners.set(name, repoId);
      } catch (error) {
        throw badInput(
          `Cannot read the owner of a namespace from ${quote(path)} ` +
            `(${messageOf(error)}). Mend the file, or remove it.`,
        );
      }
    }
    return owners;
  }

  /**
   * Whether the directory is a shallow cache; false too if its index cannot be read.
   * Reads a copy of the index, because SQLite writes beside a file that it opens.
   */
  isShallow(): boolean {
    const index = `${STATE_DIRECTORY}/index.db`;
    if (!this.#has(index)) return false;
    const scratch = Deno.makeTempDirSync();
    let db: Database | undefined;
    try {
      for (const end of ["", "-wal"].filter((end) => this.#has(index + end))) {
        const copy = `${scratch}/index.db${end}`;
        Deno.copyFileSync(this.#disk.absolute(index + end), copy);
        Deno.chmodSync(copy, 0o600);
      }
      db = new Database(`${scratch}/index.db`);
      return !!new Index(db).value("depth");
    } catch {
      return false;
    } finally {
      db?.close();
      Deno.removeSync(scratch, { recursive: true });
    }
  }

  async #read({ path, kind }: WalkedPath): Promise<DirectoryFile> {
    const unusable = { path, hash: "", size: 0 };
    if (kind === "absent") {
      return { ...unusable, loaded: NOT_FETCHED, isAbsent: true };
    }
    if (kind === "link" && isLatestFile(path)) {
      // Until March 2026, `latest` was a link to the newest version. Take the
      // number from the link's target.
      const target = basename(Deno.readLinkSync(this.#disk.absolute(path)));
      if (isVersionDirectory(`${itemOf(path)}/${target}`)) {
        const loaded = latestNaming(Number(target));
        return { path, hash: loaded.hash, size: loaded.size, loaded };
      }
    }
    if (kind !== "file") {
      return { ...unusable, loaded: "it is not a regular file" };
    }
    try {
      const size = statIfPresent(this.#disk.absolute(path))?.size ?? 0;
      const file = await LocalFile.read(this.#disk, path, size, this.signal);
      if (!file) return { ...unusable, loaded: "it has just been removed" };
      // A batch may hold very many versions, so free the bytes. The upload reads
      // the file again.
      file.bytes = undefined;
      return { path, hash: file.hash, size: file.size, loaded: file };
    } catch (error) {
      if (!isPathFault(error)) throw error;
      return { ...unusable, loaded: `it cannot be read: ${messageOf(error)}` };
    }
  }

  /** Walks in name order, so that `latest` comes after its item's versions. */
  *#walk(directory: string): Generator<WalkedPath> {
    const entries = this.#list(directory);
    for (const { name, isFile, isDirectory, isSymlink } of entries) {
      const path = joinPath(directory, name);
      if (!this.#syncs(path, isDirectory)) yield { path, kind: "ignored" };
      else if (isDirectory) yield* this.#walk(path);
      else if (isFile) yield { path, kind: "file" };
      else yield { path, kind: isSymlink ? "link" : "special" };
    }
    if (!isVersionDirectory(directory)) return;
    const paths = entries.map(({ name }) => `${directory}/${name}`);
    const [metadata, raw] = filesOfVersion(directory);
    if (paths.includes(metadata) && !paths.includes(raw)) {
      yield { path: raw, kind: "absent" };
    }
  }

  /**
   * Whether to import `path`. Extensions, logins and the like lie beside swamp's
   * data, and stay local.
   */
  #syncs(path: string, isDirectory: boolean): boolean {
    const [first, second] = path.split("/");
    const top = this.#namespaces.has(first) ? second : first;
    if (top === undefined) return true;
    const isSwamps = SWAMP_DIRECTORIES.has(top) || top === CATALOG_EXPORT;
    if (!isSwamps && !this.isOurCache) return false;
    return isDirectory
      ? this.#filter.hasDirectory(path)
      : this.#filter.hasFile(path);
  }

  /**
   * Whether to tell the user of an ignored path. In a repo's `.swamp`, other files
   * are normal.
   */
  #isUnknown(ignored: string): boolean {
    return !this.isDotSwamp && this.#filter.hasFile(ignored);
  }

  #isNamespace(name: string, target: string): boolean {
    if (!isNamespaceName(name) || inLocalDirectory(name)) return false;
    if (this.#has(`${name}/${NAMESPACE_MANIFEST}`)) return true;
    if (SWAMP_DIRECTORIES.has(name)) {
      return name === target && this.#has(`${name}/data`);
    }
    // In a repo's .swamp, other directories are swamp's own, and must not be taken
    // for namespaces.
    if (name !== target && this.isDotSwamp) return false;
    return SWAMP_DIRECTORIES.values().some((it) => this.#has(`${name}/${it}`));
  }

  #isSwamps(top: string): boolean {
    const names = this.#list(top).map(({ name }) => name);
    if (!names.some((name) => SWAMP_DIRECTORIES.has(name))) return false;
    const hasNothingElse = (directory: string): boolean =>
      this.#list(directory).every(({ name }) =>
        SWAMP_DIRECTORIES.has(name) || name === CATALOG_EXPORT ||
        neverSyncs(name) || this.#namespaces.has(name)
      );
    return this.isDotSwamp ||
      names.some((name) => TELLTALE_NAME.test(name) || isCatalog(name)) ||
      (hasNothingElse("") && hasNothingElse(top)) ||
      findVersion(this.#disk.absolute(top)) !== undefined;
  }

  #checkLink(path: string): void {
    try {
      const target = Deno.realPathSync(this.#disk.absolute(path));
      if (target.startsWith(this.root + sep)) return;
    } catch (error) {
      if (!isAbsence(error) && !isPathFault(error)) throw error;
    }
    throw badInput(
      `${quote(path)} is a symbolic link that leads out of ` +
        `${quote(this.name)}, or nowhere. Nothing was imported. Remove the ` +
        "link, or put the files themselves in its place.",
    );
  }

  #has(path: string): boolean {
    try {
      return statIfPresent(this.#disk.absolute(path)) !== undefined;
    } catch (error) {
      if (!isPathFault(error)) throw error;
      return false;
    }
  }

  #list(directory: string): Deno.DirEntry[] {
    const absolute = this.#disk.absolute(directory);
    try {
      return [...Deno.readDirSync(absolute)]
        .sort((a, b) => a.name < b.name ? -1 : 1);
    } catch (error) {
      throw badInput(
        `Cannot list ${quote(absolute)} (${messageOf(error)}). Make it ` +
          "readable, and run the import again.",
      );
    }
  }
}

function realDirectory(path: string): string {
  try {
    if (Deno.statSync(path).isDirectory) return Deno.realPathSync(path);
  } catch (error) {
    if (!isAbsence(error) && !isPathFault(error)) throw error;
  }
  throw badInput(
    `${quote(path)} is not a directory that can be read. A relative path ` +
      "starts at the repo.",
  );
}
