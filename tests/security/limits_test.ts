import assert from "node:assert/strict";
import { sha256 } from "../../extensions/datastores/mongodb/base/hashing.ts";
import { stage } from "../../extensions/datastores/mongodb/store/committing/staging.ts";
import { teamTest } from "../support/team.ts";
import { storeOf } from "./store_of.ts";
import * as limits from "../../extensions/datastores/mongodb/base/limits.ts";

function overLimit(limit: number) {
  return { code: "over_limit", message: new RegExp(`limit is ${limit}\\.`) };
}

function pathOf(bytes: number): string {
  return `files/${"é".repeat(100).concat("/").repeat(4)}`.padEnd(
    bytes - 400,
    "x",
  );
}

teamTest(
  "a path at the length limit is accepted, and a longer one is not",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    const longest = pathOf(limits.MAX_PATH_BYTES);
    const refusal = { code: "bad_input", message: /limit of 1024 bytes/ };
    await assert.rejects(a.save(`${longest}x`, "x"), refusal);

    await a.save(longest, "kept");
    a.write(`${longest}x`, "found by the walk");
    assert.equal(await a.push(), 1);
    assert.match(team.warnings.join(), refusal.message);
    await b.pull();
    assert.deepEqual(b.files(), { [longest]: "kept" });
  },
);

teamTest(
  "a name at the length limit is accepted, and a longer one is not",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    const longest = `files/${"n".repeat(limits.MAX_NAME_BYTES)}`;
    await assert.rejects(a.save(`${longest}n`, "x"), { code: "bad_input" });
    await a.save(longest, "kept");
    await a.push();
    await b.pull();
    assert.deepEqual(b.files(), { [longest]: "kept" });
  },
);

teamTest(
  "a file over the size limit is skipped with one warning, and the other files are pushed",
  async (team) => {
    const a = team.machine();
    await a.save("files/small", "kept");
    await a.save("files/huge", "");
    Deno.truncateSync(a.at("files/huge"), limits.MAX_FILE_BYTES + 1);
    assert.deepEqual([await a.push(), await a.push()], [1, 0]);
    assert.equal(team.warnings.length, 1);
    assert.match(team.warnings[0], overLimit(limits.MAX_FILE_BYTES).message);
    Deno.truncateSync(a.at("files/huge"), 10);
    assert.equal(await a.push(), 1);
  },
);

teamTest("too many files are refused before any upload", async (team) => {
  // Call `stage` directly, since writing a million files to disk would take
  // minutes.
  const writes = Array(limits.MAX_FILES_IN_PUSH + 1)
    .fill({ path: "files/x", content: null });
  await assert.rejects(
    stage(storeOf(team.machine()), writes, { epoch: 1 }),
    overLimit(limits.MAX_FILES_IN_PUSH),
  );
  assert.deepEqual(await team.db.listCollections().toArray(), []);
});

teamTest(
  "a store takes top-level names up to the limit, and no more",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    const most = limits.MAX_TOP_LEVEL_NAMES;
    for (let n = 0; n <= most; n++) a.write(`n${n}`, "x");
    await assert.rejects(a.push(), overLimit(most));
    assert.equal(await b.pull(), 0);
    a.remove("n0");
    assert.equal(await a.push(), most);
    assert.equal(await b.pull({ subdirs: [`n${most}`] }), 1);
  },
);

teamTest(
  "an oversized control record is refused, and the old one stays",
  async (team) => {
    const control = team.machine().service.controlPlaneStore();
    const most = limits.MAX_CONTROL_RECORD_BYTES;
    await control.put("k", new Uint8Array(most));
    for (const put of [control.put, control.putIfAbsent]) {
      await assert.rejects(put("k", new Uint8Array(most + 1)), overLimit(most));
    }
    await assert.rejects(
      control.put("k".repeat(limits.MAX_PATH_BYTES + 1), new Uint8Array()),
      overLimit(limits.MAX_PATH_BYTES),
    );
    assert.deepEqual(await control.list(""), ["k"]);
    assert.equal((await control.get("k"))!.length, most);
  },
);

teamTest(
  "a storage chunk at the size limit is accepted, and a larger one is not",
  async (team) => {
    const storage = team.machine().provider().storage();
    const most = limits.MAX_STORAGE_CHUNK_BYTES;
    const [fits, over] = [new Uint8Array(most), new Uint8Array(most + 1)];
    await storage.put("ns", sha256(fits), fits);
    await assert.rejects(
      storage.put("ns", sha256(over), over),
      overLimit(most),
    );
    assert.deepEqual(
      await storage.has("ns", [fits, over].map(sha256)),
      new Set([sha256(fits)]),
    );
  },
);
