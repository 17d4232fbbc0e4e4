/**
 * Holds the new files that a walk found, compressed. As plain objects, a few
 * hundred thousand would take most of a gigabyte.
 */
import { Buffer } from "node:buffer";
import { zstdCompressSync, zstdDecompressSync } from "node:zlib";
import { CHUNK_BYTES } from "../base/hashing.ts";
import type { Sequence } from "../base/pacing.ts";
import type { Disk } from "../cache/disk.ts";
import { LocalFile } from "../cache/local_file.ts";
import type { Observed } from "./observe.ts";

type PackedFile = [
  path: string,
  fingerprint: string,
  trusted: boolean,
  hasBytes: boolean,
  hash: string,
  size: number,
  version: number | null,
  chunks: string[] | null,
];

/**
 * A batch of files. Byte arrays lie outside the JavaScript heap, which would
 * reserve several times their size.
 */
interface Pack {
  /** The rows, as compressed JSON. */
  rows: Uint8Array;
  /**
   * The contents that are kept in memory, concatenated in the order of the
   * rows.
   */
  bytes: Uint8Array;
}

/** Each iteration unpacks new objects, so changing one has no lasting effect. */
export class NewFiles implements Sequence<Observed> {
  length = 0;
  #packs: Pack[] = [];

  constructor(private readonly disk: Disk) {}

  /** Adds files that are on disk, and neither in the index nor in the store. */
  add(files: readonly Observed[]): void {
    if (files.length === 0) return;
    const contents: Uint8Array[] = [];
    const rows = files.map(
      ({ path, fingerprint, trusted, local }): PackedFile => {
        const file = local as LocalFile;
        const { hash, size, version = null, bytes } = file;
        if (bytes) contents.push(bytes);
        const chunks = size > CHUNK_BYTES ? file.chunks : null;
        return [
          path,
          fingerprint!,
          !!trusted,
          !!bytes,
          hash,
          size,
          version,
          chunks,
        ];
      },
    );
    this.#packs.push({
      rows: Uint8Array.from(zstdCompressSync(JSON.stringify(rows))),
      bytes: Buffer.concat(contents),
    });
    this.length += files.length;
  }

  /** Removes and returns the files for which `isWanted` is true. */
  extract(isWanted: (path: string) => boolean): Observed[] {
    const extracted: Observed[][] = [];
    const packs = this.#packs;
    this.#packs = [];
    this.length = 0;
    for (const pack of packs) {
      const files = this.#unpack(pack);
      extracted.push(files.filter(({ path }) => isWanted(path)));
      this.add(files.filter(({ path }) => !isWanted(path)));
    }
    return extracted.flat();
  }

  *[Symbol.iterator](): Generator<Observed> {
    for (const pack of this.#packs) yield* this.#unpack(pack);
  }

  #unpack(pack: Pack): Observed[] {
    let offset = 0;
    const rows: PackedFile[] = JSON.parse(
      zstdDecompressSync(pack.rows).toString(),
    );
    return rows.map((row) => {
      const [
        path,
        fingerprint,
        trusted,
        hasBytes,
        hash,
        size,
        version,
        chunks,
      ] = row;
      const local = new LocalFile(
        this.disk,
        path,
        {
          hash,
          size,
          version: version ?? undefined,
          chunks: chunks ?? undefined,
        },
        hasBytes ? pack.bytes.subarray(offset, offset += size) : undefined,
      );
      const sides = { base: null, local, remote: null };
      return { path, ...sides, state: "current", fingerprint, trusted };
    });
  }
}
