/**
 * The files that a walk found and the index does not know. As objects, a few
 * hundred thousand would take most of a gigabyte, so they are kept packed.
 */
import { Buffer } from "node:buffer";
import { zstdCompressSync, zstdDecompressSync } from "node:zlib";
import { CHUNK_BYTES } from "../base/hashing.ts";
import type { Sequence } from "../base/pacing.ts";
import type { Disk } from "../cache/disk.ts";
import { LocalFile } from "../cache/local_file.ts";
import type { Observed } from "./observe.ts";

type Row = [
  path: string,
  fingerprint: string,
  trusted: boolean,
  hasBytes: boolean,
  hash: string,
  size: number,
  version: number | null,
  chunks: string[] | null,
];

/** Both lie outside the garbage collector's heap, which grows in multiples. */
interface Pack {
  /** The rows, as compressed JSON. */
  rows: Uint8Array;
  /** The content of the rows that have it, end to end. */
  bytes: Uint8Array;
}

/** Each reading makes new objects, so a change to one does not last. */
export class NewFiles implements Sequence<Observed> {
  length = 0;
  #packs: Pack[] = [];

  constructor(private readonly disk: Disk) {}

  /** `files` are on disk, and neither in the index nor in the store. */
  add(files: readonly Observed[]): void {
    if (files.length === 0) return;
    const contents: Uint8Array[] = [];
    const rows = files.map(({ path, fingerprint, trusted, local }): Row => {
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
    });
    this.#packs.push({
      rows: Uint8Array.from(zstdCompressSync(JSON.stringify(rows))),
      bytes: Buffer.concat(contents),
    });
    this.length += files.length;
  }

  /** Takes out the files whose path is wanted. */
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
    const rows: Row[] = JSON.parse(zstdDecompressSync(pack.rows).toString());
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
