/**
 * A draft is a downloaded file that waits in the state directory to be renamed
 * into place.
 */
import { messageOf } from "../base/errors.ts";
import { parentOf } from "../base/paths.ts";
import { removeIfPresent } from "../base/presence.ts";
import { type Disk, STATE_DIRECTORY } from "./disk.ts";

const DRAFTS = `${STATE_DIRECTORY}/drafts`;

/**
 * A directory that the cache lacks, drafted with all its files so that one
 * rename places them.
 */
export interface Tree {
  /** Where it belongs in the cache. */
  path: string;
  /** Its absolute path among the drafts. */
  draft: string;
  /** The cache paths of the directory and of its subdirectories. */
  directories: Set<string>;
  /** The absolute paths of the files in it. */
  files: string[];
}

/** A directory cannot be made, which stops every file below it. */
export class DirectoryFault extends Error {
  constructor(readonly directory: string, cause: unknown) {
    super(messageOf(cause), { cause });
  }
}

/** Writes all of `bytes`. A single `writeSync` may write only a part. */
export function writeAll(file: Deno.FsFile, bytes: Uint8Array): void {
  for (let written = 0; written < bytes.length;) {
    written += file.writeSync(bytes.subarray(written));
  }
}

/** Writes a new file, and leaves none if the stream or the disk fails. */
export async function writeStream(
  absolute: string,
  pieces: Iterable<Uint8Array> | AsyncIterable<Uint8Array>,
): Promise<void> {
  try {
    using file = Deno.openSync(absolute, { createNew: true, write: true });
    for await (const piece of pieces) writeAll(file, piece);
  } catch (error) {
    removeIfPresent(absolute);
    throw error;
  }
}

/** Use it only while the cache is locked. */
export class Drafts {
  readonly #trees = new Map<string, Tree>();
  #names = 0;

  constructor(private readonly disk: Disk) {}

  /**
   * Writes a draft and returns its absolute path. If `path` is given and its
   * directory is missing, the draft becomes part of a `Tree`.
   */
  async write(
    body: Uint8Array | AsyncIterable<Uint8Array>,
    path?: string,
  ): Promise<string> {
    const draft = (path && this.#placeInTree(path)) ?? this.#newName();
    if (body instanceof Uint8Array) {
      Deno.writeFileSync(draft, body);
      return draft;
    }
    await writeStream(draft, body);
    return draft;
  }

  /** Makes a draft of the finished file at the absolute path `file`. */
  adopt(file: string): string {
    const draft = this.#newName();
    Deno.renameSync(file, draft);
    return draft;
  }

  /**
   * Hands over the trees that were drafted so far. Later drafts start new
   * trees.
   */
  takeTrees(): Tree[] {
    const trees = [...this.#trees.values()];
    this.#trees.clear();
    return trees;
  }

  /** Removes what is left of the drafts. */
  discard(): void {
    if (this.#names > 0) this.#removeAll();
  }

  #placeInTree(path: string): string | undefined {
    let top: string | undefined;
    let above = parentOf(path);
    while (this.disk.directory(above).kind === "missing") {
      [top, above] = [above, parentOf(above)];
    }
    if (top === undefined || !this.disk.isDirectory(above)) return undefined;

    let tree = this.#trees.get(top);
    if (!tree) {
      const draft = this.#newName();
      tree = { path: top, draft, directories: new Set(), files: [] };
      this.#trees.set(top, tree);
    }
    makeDirectory(tree, parentOf(path));
    tree.files.push(inTree(tree, path));
    return tree.files.at(-1);
  }

  #newName(): string {
    if (this.#names === 0) this.#removeAll();
    return this.disk.absolute(`${DRAFTS}/${this.#names++}`);
  }

  /**
   * Empties the drafts' directory but keeps it, since removing it can take
   * longer than a small pull.
   */
  #removeAll(): void {
    const directory = this.disk.absolute(DRAFTS);
    Deno.mkdirSync(directory, { recursive: true });
    for (const { name } of Deno.readDirSync(directory)) {
      Deno.removeSync(`${directory}/${name}`, { recursive: true });
    }
  }
}

function inTree(tree: Tree, path: string): string {
  return tree.draft + path.slice(tree.path.length);
}

function makeDirectory(tree: Tree, directory: string): void {
  if (tree.directories.has(directory)) return;
  if (directory !== tree.path) makeDirectory(tree, parentOf(directory));
  try {
    Deno.mkdirSync(inTree(tree, directory));
  } catch (cause) {
    throw new DirectoryFault(directory, cause);
  }
  tree.directories.add(directory);
}
