import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { zstdCompressSync } from "node:zlib";
import type { Db } from "npm:mongodb@7.10.1";
import { contents, largeText, stateAfter } from "./support/contents.ts";
import { commit, faultTest } from "./support/rig.ts";
import { backUp } from "./support/backup.ts";

const PATH = "files/precious";
const MIB = 1024 * 1024;
const SIZES = { inline: 0.01, "one chunk": 0.5, "many chunks": 5 };

type Size = keyof typeof SIZES;
type Damage = (db: Db, size: number) => Promise<unknown>;

const LIVE = { path: PATH, until: Number.MAX_SAFE_INTEGER };

async function chunksOf(db: Db): Promise<string[]> {
  return (await db.collection("swamp_revisions").findOne(LIVE))!.chunks;
}

function setRevision(db: Db, $set: object) {
  return db.collection("swamp_revisions").updateOne(LIVE, { $set });
}

function chunks(db: Db) {
  return db.collection<{ _id: string }>("swamp_chunks");
}

/**
 * Damages the last chunk, so that the download of a large file fails only near
 * its end.
 */
async function setLastChunk(db: Db, $set: object) {
  await chunks(db).updateOne({ _id: (await chunksOf(db)).at(-1) }, { $set });
}

const CHUNKED: Size[] = ["one chunk", "many chunks"];
const other = (size: number) => Buffer.alloc(Math.min(size, MIB), "x");

const DAMAGES: [string, Size[], Damage][] = [
  [
    "a missing chunk",
    CHUNKED,
    async (db) => chunks(db).deleteOne({ _id: (await chunksOf(db)).at(-1) }),
  ],
  [
    "a chunk with other bytes of the same length",
    CHUNKED,
    (db, size) => setLastChunk(db, { codec: "none", bytes: other(size) }),
  ],
  [
    "a chunk that unpacks to other bytes",
    CHUNKED,
    (db, size) =>
      setLastChunk(db, { codec: "zstd", bytes: zstdCompressSync(other(size)) }),
  ],
  [
    "a chunk that is cut short",
    CHUNKED,
    (db, size) =>
      setLastChunk(db, {
        codec: "zstd",
        bytes: zstdCompressSync(other(size)).subarray(0, 10),
      }),
  ],
  [
    "chunks in the wrong order",
    ["many chunks"],
    async (db) => setRevision(db, { chunks: (await chunksOf(db)).reverse() }),
  ],
  [
    "altered inline bytes",
    ["inline"],
    (db, size) => setRevision(db, { bytes: other(size) }),
  ],
  [
    "missing inline bytes",
    ["inline"],
    (db) => setRevision(db, { bytes: null }),
  ],
];

for (const [what, sizes, damage] of DAMAGES) {
  faultTest(
    `with ${what} in the store, a pull skips the file with a warning and reading it fails`,
    async (rig) => {
      const old = { [PATH]: "old" };

      await commit(rig.machine(), old);

      await rig.each(sizes.map((it) => [it, SIZES[it]]), async (mebibytes) => {
        const [used, fresh] = [await rig.syncedMachine(), rig.machine()];
        const text = largeText("precious", mebibytes);
        await commit(rig.machine(), { [PATH]: text });
        const repair = await backUp(rig.db);
        await damage(rig.db, text.length);

        const refusal = {
          code: "damaged_content",
          message: /"files\/precious"/,
        };
        for (const machine of [used, fresh]) {
          assert.deepEqual([await machine.pull(), await machine.pull()], [
            0,
            0,
          ]);
          assert.equal(rig.warnings.length, 1);
          assert.match(rig.warnings.pop()!, /"files\/precious" is damaged/);
        }
        await assert.rejects(fresh.service.hydrateFile(PATH), refusal);
        await assert.rejects(fresh.service.fetchContent(PATH), refusal);
        assert.deepEqual(contents(used), old);
        assert.deepEqual(contents(fresh), {});

        await repair();
        for (const machine of [used, fresh]) {
          assert.deepEqual(await machine.sync(), { pulled: 1, pushed: 0 });
          assert.deepEqual(contents(machine), stateAfter({ [PATH]: text }));
        }
      });
    },
  );
}
