/** Hashes a file in the cache, and reads it one chunk at a time for upload. */
import { DatastoreError, quote } from "../base/errors.ts";
import {
  CHUNK_BYTES,
  chunkSize,
  type Content,
  describeContent,
  sha256,
} from "../base/hashing.ts";
import { MAX_FILE_BYTES } from "../base/limits.ts";
import { breathe } from "../base/pacing.ts";
import { SourceChanged, type Upload } from "../store/mod.ts";
import { namedVersion } from "../swamp/layout.ts";
import { type Disk, isAbsence } from "./disk.ts";

/**
 * A file as it was when it was hashed. Reading a chunk that has changed since
 * throws `SourceChanged`.
 */
export class LocalFile implements Upload {
  readonly hash: string;
  readonly size: number;
  readonly version?: number;
  readonly #chunks?: string[];

  constructor(
    private readonly disk: Disk,
    readonly path: string,
    content: Content & { chunks?: string[]; version?: number },
    /** The whole content, if it is kept in memory. */
    public bytes?: Uint8Array,
  ) {
    this.hash = content.hash;
    this.size = content.size;
    this.#chunks = content.chunks;
    this.version = content.version;
  }

  /**
   * Reads and hashes a file of `size` bytes. Returns `undefined` if the file
   * has gone.
   */
  static async read(
    disk: Disk,
    path: string,
    size: number,
    signal?: AbortSignal,
  ): Promise<LocalFile | undefined> {
    if (size > MAX_FILE_BYTES) throw tooLarge(path, size);
    try {
      if (size <= CHUNK_BYTES) {
        const bytes = Deno.readFileSync(disk.absolute(path));
        size = bytes.length;
        if (size <= CHUNK_BYTES) {
          const version = namedVersion(path, bytes);
          const content = { hash: sha256(bytes), size, version };
          return new LocalFile(disk, path, content, bytes);
        }
      }
      const buffer = new Uint8Array(CHUNK_BYTES);
      const content = await describeContent(size, async (position) => {
        await breathe(signal);
        const chunk = buffer.subarray(0, chunkSize(size, position));
        return readChunkInto(chunk, disk, path, position);
      });
      return new LocalFile(disk, path, content);
    } catch (error) {
      if (!isAbsence(error)) throw error;
    }
  }

  get chunks(): string[] {
    return this.#chunks ?? [this.hash];
  }

  readChunk(position: number): Uint8Array {
    if (this.bytes) return this.bytes;
    const chunk = new Uint8Array(chunkSize(this.size, position));
    try {
      readChunkInto(chunk, this.disk, this.path, position);
    } catch (error) {
      throw isAbsence(error) ? new SourceChanged(this.path) : error;
    }
    if (sha256(chunk) === this.chunks[position]) return chunk;
    throw new SourceChanged(this.path);
  }
}

function tooLarge(path: string, size: number): DatastoreError {
  return new DatastoreError(
    "over_limit",
    `The size of ${quote(path)} is ${size}, and the limit is ` +
      `${MAX_FILE_BYTES}. Split the file, or move it out of the cache.`,
  );
}

function readChunkInto(
  chunk: Uint8Array,
  disk: Disk,
  path: string,
  position: number,
): Uint8Array {
  const file = Deno.openSync(disk.absolute(path));
  try {
    if (position) file.seekSync(position * CHUNK_BYTES, Deno.SeekMode.Start);
    for (let filled = 0; filled < chunk.length;) {
      const read = file.readSync(chunk.subarray(filled));
      if (read === null) throw new SourceChanged(path);
      filled += read;
    }
    return chunk;
  } finally {
    file.close();
  }
}
