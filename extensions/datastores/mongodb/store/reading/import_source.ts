/**
 * Reads a store of the other MongoDB datastore, @keeb/mongodb-datastore, for
 * `import`. Never writes to it.
 */
import { createHash } from "node:crypto";
import type { Collection, Document } from "npm:mongodb@7.10.1";
import { DatastoreError, quote } from "../../base/errors.ts";
import {
  CHUNK_BYTES,
  chunkSize,
  type Content,
  describeContent,
  isHash,
  sameContent,
  sha256,
} from "../../base/hashing.ts";
import { MAX_FILE_BYTES } from "../../base/limits.ts";
import { batches } from "../../base/pacing.ts";
import { below, bytesOf } from "../format.ts";
import { SourceChanged, type Upload, uploadOf } from "../committing/staging.ts";
import { mongo, type Store } from "../store.ts";
import { pagesById } from "./scan.ts";

const PAGE = 2000;
const PIECES_IN_MEMORY = 2;
const NOT_DELETED = { deletedAt: null };
const ABSENT = "its content is not in the source";
const CORRUPT = "its content fails its hash";

/**
 * A file in an import source. Each source defines `hash` in its own way, so
 * compare with `isSame`.
 */
export interface SourceFile {
  path: string;
  hash: string;
  size: number;
}

/** Verified content, or the reason why it could not be loaded. */
export type Loaded = Upload | string;

/**
 * What `import` reads from. `import` may change a file's `path` before it
 * passes the file to `load` or `isSame`.
 */
export interface ImportSource {
  /** The source's name in the commit log. */
  readonly name: string;
  /** The number of files. Throws if the source cannot be used. */
  count(): Promise<number>;
  /**
   * Yields every file. An item's files come together, with `latest` after the
   * versions.
   */
  files(): AsyncIterable<SourceFile>;
  /** The hash of each path at or below `places`; `null` for a deleted one. */
  hashesWithin(places: Iterable<string>): Promise<Map<string, string | null>>;
  load(files: readonly SourceFile[]): Promise<Loaded[]>;
  isSame(file: SourceFile, stored: Content): Promise<boolean>;
  /** Maps each namespace to the id of the repo that owns it in the source. */
  owners?(): Map<string, string>;
}

type SourceDocument = Document & { _id: string };

/**
 * One repo's store in @keeb/mongodb-datastore: a collection of paths and a
 * collection of blobs.
 */
export class Source implements ImportSource {
  readonly #paths: Collection<SourceDocument>;
  readonly #blobs: Collection<SourceDocument>;
  readonly #pieces = new Map<string, Promise<Uint8Array | undefined>>();
  readonly #large = new Map<string, Loaded>();

  /**
   * `server` supplies the connection and the database. `name` is the
   * collections' prefix, `t_<tenant>_r_<namespace>`.
   */
  constructor(private readonly server: Store, readonly name: string) {
    this.#paths = mongo(server).db.collection(`${name}_paths`);
    this.#blobs = mongo(server).db.collection(`${name}_blobs`);
  }

  /**
   * Throws if the collection does not exist, so that a mistyped name is not
   * taken for an empty store.
   */
  async count(): Promise<number> {
    const { server } = this;
    const collections = await server.request(() =>
      mongo(server).db.listCollections({}, {
        nameOnly: true,
        authorizedCollections: true,
      })
        .map(({ name }) => name).toArray()
    );
    if (collections.includes(this.#paths.collectionName)) {
      return await server.request(() =>
        this.#paths.countDocuments(NOT_DELETED)
      );
    }
    const others = collections.filter((it) => /^t_.+_r_.+_paths$/.test(it));
    throw new DatastoreError(
      "bad_input",
      `The database "${server.target.database}" has no collection ` +
        `${quote(this.#paths.collectionName)}. Check sourceDatabase, ` +
        "sourceTenant and sourceNamespace; it has " +
        `${
          others.sort().slice(0, 20).map(quote).join(", ") || "no such store"
        }.`,
    );
  }

  /** Yields the files that are not deleted, sorted by path. */
  async *files(): AsyncGenerator<SourceFile> {
    const pages = pagesById(this.server, this.#paths, { $gt: "" }, {
      filter: NOT_DELETED,
      limit: PAGE,
    });
    for await (const page of pages) {
      yield* page.map(({ _id, hash, size }) => ({ path: _id, hash, size }));
    }
  }

  async hashesWithin(
    places: Iterable<string>,
  ): Promise<Map<string, string | null>> {
    const hashes = new Map<string, string | null>();
    for (const $in of batches(places, 200)) {
      const $or = [{ _id: { $in } }, ...$in.map((it) => ({ _id: below(it) }))];
      const records = await this.server.request(() =>
        this.#paths.find({ $or }, { batchSize: PAGE }).toArray()
      );
      for (const { _id, hash, deletedAt } of records) {
        hashes.set(_id, deletedAt ? null : hash);
      }
    }
    return hashes;
  }

  /**
   * Loads small files into memory. Large files are only verified here, and are
   * read again when they are staged.
   */
  async load(files: readonly SourceFile[]): Promise<Loaded[]> {
    if (files.length === 0) return [];
    const $in = files.filter((it) => isWellFormed(it) && it.size <= CHUNK_BYTES)
      .map(({ hash }) => hash);
    const blobs = await this.server.request(() =>
      this.#blobs.find({ _id: { $in } }, { batchSize: $in.length + 1 })
        .toArray()
    );
    const small = new Map(blobs.map(({ _id, data }) => [_id, bytesOf(data)]));
    const loaded: Loaded[] = [];
    for (const file of files) {
      const bytes = small.get(file.hash);
      if (!isWellFormed(file)) loaded.push("its record is malformed");
      else if (file.size > CHUNK_BYTES) {
        loaded.push(await this.#loadLarge(file));
      } else if (!bytes) loaded.push(ABSENT);
      else if (sha256(bytes) !== file.hash) loaded.push(CORRUPT);
      else loaded.push(await uploadOf(file.path, bytes));
    }
    return loaded;
  }

  /**
   * The source's hash is of the whole file, which equals ours only for a single
   * chunk. A larger file must be read to compare it.
   */
  async isSame(file: SourceFile, stored: Content): Promise<boolean> {
    if (!isWellFormed(file) || file.size !== stored.size) return false;
    if (file.size <= CHUNK_BYTES) return file.hash === stored.hash;
    const loaded = await this.#loadLarge(file);
    return typeof loaded !== "string" && sameContent(loaded, stored);
  }

  async #loadLarge(file: SourceFile): Promise<Loaded> {
    const key = `${file.hash}/${file.size}`;
    const loaded = this.#large.get(key) ?? await this.#describe(file);
    this.#large.set(key, loaded);
    return loaded;
  }

  async #describe(file: SourceFile): Promise<Loaded> {
    const { path, hash, size } = file;
    const isInline = await this.#piece(hash) !== undefined;
    const idOf = (number: number): string =>
      isInline && number === 0 ? hash : `${hash}:${number}`;
    const pieceBytes = (await this.#piece(idOf(0)))?.length;
    if (!pieceBytes) return ABSENT;

    const read = async (position: number): Promise<Uint8Array> => {
      const chunk = new Uint8Array(chunkSize(size, position));
      for (let filled = 0; filled < chunk.length;) {
        const offset = position * CHUNK_BYTES + filled;
        const piece = await this.#piece(idOf(Math.floor(offset / pieceBytes)));
        const start = offset % pieceBytes;
        const part = piece?.subarray(start, start + chunk.length - filled);
        if (!part?.length) throw new SourceChanged(path);
        chunk.set(part, filled);
        filled += part.length;
      }
      return chunk;
    };
    const whole = createHash("sha256");
    try {
      const content = await describeContent(size, async (position) => {
        const chunk = await read(position);
        whole.update(chunk);
        return chunk;
      });
      if (whole.digest("hex") !== hash) return CORRUPT;
      const readChunk = async (position: number): Promise<Uint8Array> => {
        const chunk = await read(position);
        if (sha256(chunk) === content.chunks[position]) return chunk;
        throw new SourceChanged(path);
      };
      return { ...content, readChunk };
    } catch (error) {
      if (!(error instanceof SourceChanged)) throw error;
      return "a part of its content is not in the source";
    }
  }

  #piece(_id: string): Promise<Uint8Array | undefined> {
    const piece = this.#pieces.get(_id) ??
      this.server.request(() => this.#blobs.findOne({ _id }))
        .then((blob) => bytesOf(blob?.data));
    this.#pieces.set(_id, piece);
    if (this.#pieces.size > PIECES_IN_MEMORY) {
      this.#pieces.delete(this.#pieces.keys().next().value!);
    }
    return piece;
  }
}

/** Whether the source's record of a file has a valid hash and size. */
function isWellFormed({ hash, size }: SourceFile): boolean {
  return isHash(hash) && Number.isSafeInteger(size) && size >= 0 &&
    size <= MAX_FILE_BYTES;
}
