import assert from "node:assert/strict";
import { CHUNK_BYTES } from "../../extensions/datastores/mongodb/base/hashing.ts";
import { batches } from "../../extensions/datastores/mongodb/base/pacing.ts";
import { LocalFile } from "../../extensions/datastores/mongodb/cache/local_file.ts";
import { NewFiles } from "../../extensions/datastores/mongodb/sync/new_files.ts";

/**
 * Cycles through three kinds: a small file with its bytes in memory, one
 * without, and a file of two chunks.
 */
function fileNumber(n: number) {
  const path = `files/${n}`;
  const bytes = new TextEncoder().encode(`content ${n}`);
  const content = n % 3 === 2
    ? { hash: `h${n}`, size: CHUNK_BYTES + 1, chunks: [`a${n}`, `b${n}`] }
    : { hash: `h${n}`, size: bytes.length, version: n };
  const local = new LocalFile(null, path, content, n % 3 ? undefined : bytes);
  return {
    path,
    base: null,
    local,
    remote: null,
    state: "current",
    fingerprint: `f${n}`,
    trusted: n % 2 === 0,
  };
}

const described = (files) =>
  Array.from(files, ({ local, ...file }) => {
    const { hash, size, version, chunks, bytes } = local;
    return JSON.stringify([
      file,
      hash,
      size,
      version,
      chunks,
      bytes && [...bytes],
    ]);
  });

for (const count of [2500, 32_500]) {
  Deno.test(`NewFiles returns ${count} added files unchanged, and extract removes only the matching ones`, () => {
    const files = Array.from({ length: count }, (_, n) => fileNumber(n));
    const newFiles = new NewFiles(null);
    for (const slice of batches(files, 1000)) newFiles.add(slice);
    assert.deepEqual(described(newFiles), described(files));

    const isWanted = (path) => path.endsWith("77");
    const { taken, left } = Object.groupBy(
      files,
      ({ path }) => isWanted(path) ? "taken" : "left",
    );
    assert.deepEqual(described(newFiles.extract(isWanted)), described(taken));
    assert.deepEqual(described(newFiles), described(left));
    assert.equal(newFiles.length, left.length);
  });
}
