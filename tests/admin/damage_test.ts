// The admin operations on a store that is damaged, or has lost something.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { ObjectId } from "npm:mongodb@7.10.1";
import { STATE_DIRECTORY } from "../../extensions/datastores/mongodb/cache/disk.ts";
import { createStoreOfFormat1 } from "../formats/release.ts";
import { modelDir, modelNamed } from "../support/host.ts";
import { noise, teamTest } from "../support/team.ts";
import { admin, commit, hashOf, MIB, storedFiles } from "./support.ts";

const OPEN = Number.MAX_SAFE_INTEGER;
const ITEM = "data/type/id/item";
const revisions = (team) => team.db.collection("swamp_revisions");
const chunks = (team) => team.db.collection("swamp_chunks");
const alter = (team, filter, $set) =>
  revisions(team).updateOne(filter, { $set });
const problemsOf = async (machine, args = {}) =>
  (await admin(machine, "check", args)).problems
    .map(({ kind, path, commit }) => `${kind} ${path || commit}`);

function version(number, raw, day, more = "") {
  return {
    [`${ITEM}/${number}/raw`]: raw,
    [`${ITEM}/${number}/metadata.yaml`]:
      `version: ${number}\ncreatedAt: '2026-01-${day}T00:00:00Z'\n${more}`,
    [`${ITEM}/latest`]: `${number}`,
  };
}

/**
 * Commit 1 writes versions 1 and 2, commit 2 deletes the item, and commit 3 reuses
 * both numbers.
 */
async function reuseNumbers(machine, change = {}) {
  await commit(machine, { ...version(1, "a", 10), ...version(2, "b", 11) });
  await commit(machine, { [ITEM]: null });
  const newer = { ...version(1, "c", 20), ...version(2, "d", 21), ...change };
  await commit(machine, newer);
}

async function contentsOfItem(team) {
  return Object.entries(await storedFiles(team))
    .filter(([path]) => path.endsWith("/raw")).map(([, text]) => text).join("");
}

for (
  const [what, change] of Object.entries({
    "swamp's marker for a deleted item": version(
      2,
      "d",
      21,
      "lifecycle: deleted",
    ),
    "unreadable": { [`${ITEM}/2/metadata.yaml`]: "{{{" },
  })
) {
  teamTest(
    `a restore keeps newer versions when the newest one's metadata is ${what}`,
    async (team) => {
      const a = team.machine();
      await reuseNumbers(a, change);
      await admin(a, "restore", { path: ITEM, commit: 1, confirm: true });
      assert.equal(await contentsOfItem(team), "abcd");
    },
  );
}

teamTest(
  "a restore replaces garbled metadata without renumbering the version",
  async (team) => {
    const a = team.machine();
    await commit(a, version(1, "a", 10));
    await commit(a, { [`${ITEM}/1/metadata.yaml`]: "{{{" });
    await admin(a, "restore", { path: ITEM, commit: 1, confirm: true });
    assert.deepEqual(await storedFiles(team), version(1, "a", 10));
  },
);

teamTest(
  "a restore neither moves nor overwrites a damaged newer version",
  async (team) => {
    const a = team.machine();
    await reuseNumbers(a);
    await alter(team, { path: `${ITEM}/1/raw`, from: 3 }, {
      bytes: Buffer.from("!"),
    });
    const done = await admin(a, "restore", {
      path: ITEM,
      commit: 1,
      confirm: true,
    });
    assert.deepEqual([done.ok, done.commit], [false, null]);
    assert.match(done.skipped[0].reason, /newer version is damaged/);
  },
);

teamTest(
  "a restore brings back the undamaged files, and lists the damaged ones",
  async (team) => {
    const a = team.machine();
    const [flipped, lost] = [noise(50_000), noise(50_000)];
    const old = {
      fine: "fine",
      flipped,
      inline: "old",
      lost,
      malformed: "old",
    };
    await commit(a, { ...old, ...version(1, "a", 10), ...version(2, "b", 11) });
    const deletions = Object.keys(old).map((path) => [path, null]);
    await commit(a, { ...Object.fromEntries(deletions), [ITEM]: null });
    for (const path of ["inline", `${ITEM}/2/raw`, `${ITEM}/latest`]) {
      await alter(team, { path, from: 1 }, { bytes: Buffer.from("bad") });
    }
    await alter(team, { path: "malformed", from: 1 }, { hash: 7 });
    await chunks(team).deleteOne({ _id: hashOf(lost) });
    await chunks(team).updateOne({ _id: hashOf(flipped) }, {
      $set: { bytes: lost },
    });

    const preview = await admin(a, "restore", { all: true, commit: 1 });
    const done = await admin(a, "restore", {
      all: true,
      commit: 1,
      confirm: true,
    });
    assert.deepEqual([done.ok, done.skipped], [false, preview.skipped]);
    assert.deepEqual(done.skipped.map(({ path }) => path), [
      `${ITEM}/2/raw`,
      "flipped",
      "inline",
      "lost",
      "malformed",
    ]);
    assert.deepEqual(await storedFiles(team), {
      fine: "fine",
      ...version(1, "a", 10),
    });
    assert.equal(await revisions(team).countDocuments({ from: 0 }), 0);
  },
);

teamTest(
  "malformed documents stop no operation, and can be removed",
  async (team) => {
    const a = team.machine();
    await commit(a, { keep: "keep" });
    await commit(a, { size: "1", chunks: noise(50_000), until: "1", id: "1" });
    await alter(team, { path: "size" }, { size: "one" });
    await alter(team, { path: "chunks" }, { chunks: { $not: "a list" } });
    await alter(team, { path: "until" }, { until: "never" });
    await alter(team, { space: "!commits", from: 2 }, { at: "noon" });
    const moved = await revisions(team).findOneAndDelete({ path: "id" });
    await revisions(team).insertOne({ ...moved, _id: new ObjectId() });

    const paths = ["chunks", "id", "size", "until"];
    const { problems } = await admin(a, "check", { repair: false });
    assert.deepEqual(problems.map(({ path }) => path).filter(Boolean), paths);
    for (const name of ["stats", "log", "conflicts", "gc", "reindex"]) {
      assert.ok((await admin(a, name)).summary, name);
    }
    const back = { all: true, commit: 1, exact: true, confirm: true };
    assert.equal((await admin(a, "restore", back)).deleted, 3);
    for (const path of paths) {
      const done = await admin(a, "purge", { path, confirm: true });
      assert.equal(done.revisions, 1, path);
    }
    assert.equal(await chunks(team).countDocuments(), 0);
    // Commit 2 is now one file short, because the malformed id no longer links that
    // file to it.
    assert.deepEqual(await problemsOf(a), ["commit 2"]);
    assert.deepEqual(await storedFiles(team), { keep: "keep" });
  },
);

teamTest(
  "check reports a lost version, even after its commit has left the history window",
  async (team) => {
    const a = team.machine();
    const web = modelNamed("web");
    const lost = `${modelDir(web)}/result/1`;
    await a.runModel(web);
    await revisions(team).deleteMany({
      path: { $in: [`${lost}/metadata.yaml`, `${lost}/raw`] },
    });
    const files = [`live ${lost}/metadata.yaml`, `live ${lost}/raw`];
    assert.deepEqual(await problemsOf(a, { repair: true }), [
      "commit 1",
      ...files,
    ]);
    await admin(a, "gc", { historyDays: 0, confirm: true });
    assert.deepEqual(await problemsOf(a), files);

    a.remove(STATE_DIRECTORY);
    await admin(a, "rescan");
    assert.deepEqual(await problemsOf(a), []);
    assert.deepEqual(await storedFiles(team), a.files());
  },
);

teamTest(
  "check finds lost revisions, lost commit records, and a head older than the last commit",
  async (team) => {
    const a = team.machine();
    for (const text of ["1", "2", "3"]) await commit(a, { x: text, y: text });
    await revisions(team).deleteOne({ path: "x", from: 2 });
    await revisions(team).deleteOne({ path: "y", from: 3 });
    await revisions(team).deleteOne({ space: "!commits", from: 1 });
    assert.deepEqual(await problemsOf(a), [
      "commit 1",
      "commit 2",
      "commit 3",
      "history x",
      "live y",
    ]);
    await team.db.collection("swamp_heads").updateOne({}, {
      $set: { commit: 2 },
    });
    const { problems } = await admin(a, "check");
    assert.ok(problems.some(({ reason }) => /head is older/.test(reason)));
  },
);

teamTest(
  "check reports no damage while commits and garbage collection run beside it",
  async (team) => {
    const a = team.machine({ historyDays: 0 });
    const relay = team.relay();
    let round = 0;
    const rewrite = () =>
      commit(a, version(1, `${++round}`, 10, `n: ${round}`));
    await rewrite();
    await rewrite();
    relay.onRequest = async ({ body }) => {
      if (!body.find || round > 6) return;
      await rewrite();
      await admin(a, "gc", { confirm: true });
    };
    assert.deepEqual(await problemsOf(team.machine({ uri: relay.uri })), []);
    assert.ok(round > 4);
  },
);

teamTest(
  "check repairs what it can without a cache, and reports the rest",
  async (team) => {
    const a = team.machine();
    await commit(a, { deleted: "x", inline: "x", list: noise(50_000) });
    await commit(a, { deleted: null });
    await alter(team, { path: "deleted", from: 1 }, { until: OPEN });
    await alter(team, { path: "inline" }, { bytes: Buffer.from("y") });
    await alter(team, { path: "list" }, { chunks: [] });
    const cachePath = `${team.dir}/nowhere`;
    const done = await admin(a, "check", { repair: true }, { cachePath });
    assert.deepEqual(
      done.problems.map(({ path, repaired }) => [path, repaired]),
      [
        ["inline", false],
        ["deleted", true],
        ["list", true],
      ],
    );
    assert.match(done.summary, /no cache at/);
    assert.deepEqual(await problemsOf(a), ["live inline"]);
  },
);

teamTest(
  "gc removes no chunk while a file's list of chunks is damaged",
  async (team) => {
    const a = team.machine();
    await commit(a, { "files/x": noise(2 * MIB) });
    await alter(team, { path: "files/x" }, { chunks: [] });
    for (const confirm of [false, true]) {
      const done = await admin(a, "gc", { confirm });
      assert.equal(done.chunks, 0);
      assert.match(done.summary, /Every chunk stays.*"files\/x"/);
    }
    assert.equal(await chunks(team).countDocuments(), 2);
  },
);

teamTest(
  "purge removes damaged past content even if its hash equals the live content's",
  async (team) => {
    const a = team.machine();
    await commit(a, { "files/x": "same" });
    await commit(a, { "files/x": null });
    await commit(a, { "files/x": "same" });
    const args = { path: "files/x", confirm: true };
    await assert.rejects(admin(a, "purge", args), /is live/);
    await alter(team, { path: "files/x", from: 1 }, {
      bytes: Buffer.from("SAME"),
    });
    assert.equal((await admin(a, "purge", args)).revisions, 1);
    assert.deepEqual(await problemsOf(a), []);
  },
);

teamTest(
  "an interrupted purge warns of the copies that remain",
  async (team) => {
    const a = team.machine();
    await commit(a, { "files/key": "secret", "logs/copy": "secret" });
    await commit(a, { "files/key": null });
    const stop = new AbortController();
    const relay = team.relay({
      onReply({ body }) {
        if (JSON.stringify(body.updates ?? "").includes('"purged"')) {
          stop.abort();
        }
      },
    });
    await assert.rejects(
      admin(team.machine({ uri: relay.uri }), "purge", {
        path: "files/key",
        confirm: true,
      }, { signal: stop.signal }),
      { name: "AbortError" },
    );
    assert.match(team.warnings[0], /same bytes stay in "logs\/copy"/);
  },
);

teamTest(
  "a version that is restored during a reindex appears in the views",
  async (team) => {
    const plain = team.machine({ queryable: false });
    await commit(plain, version(1, "a", 10));
    await commit(plain, { [ITEM]: null });
    let restored;
    const relay = team.relay({
      async onRequest({ body }) {
        if (body.update !== "swamp_revisions") return;
        const args = { path: ITEM, commit: 1, confirm: true };
        restored ??= await admin(plain, "restore", args);
      },
    });
    await admin(team.machine({ uri: relay.uri }), "reindex");
    assert.equal(restored.commit, 3);
    assert.equal((await admin(team.machine(), "query")).count, 1);
  },
);

const RAW = { path: `${ITEM}/1/raw` };
/** A version whose `raw` is JSON of about `size` bytes. */
const jsonVersion = (size) =>
  version(1, JSON.stringify({ pad: "x".repeat(size) }), 10);

for (const size of [10_000, 50_000]) {
  teamTest(
    `gc keeps the chunk of a ${size}-byte raw that lost its list of chunks`,
    async (team) => {
      await commit(team.machine(), jsonVersion(size));
      await revisions(team).updateOne(RAW, { $unset: { chunks: "" } });
      const withoutCache = team.machine();
      await admin(withoutCache, "gc", { confirm: true });
      assert.equal(
        (await admin(withoutCache, "check", { repair: true })).repaired,
        1,
      );
      assert.deepEqual(await storedFiles(team), jsonVersion(size));
    },
  );

  teamTest(
    `purge removes the chunk of a ${size}-byte raw that lost its list of chunks`,
    async (team) => {
      const a = team.machine();
      await commit(a, jsonVersion(size));
      await admin(a, "gc", { confirm: true });
      await revisions(team).updateOne(RAW, { $unset: { chunks: "" } });
      await commit(a, { [ITEM]: null });
      assert.equal(await chunks(team).countDocuments(), 1);
      await admin(a, "purge", { path: ITEM, confirm: true });
      assert.equal(await chunks(team).countDocuments(), 0);
    },
  );
}

for (
  const [what, size, update] of [
    ["damaged bytes beside a sound chunk", 10_000, {
      $set: { bytes: noise(10) },
    }],
    ["missing bytes beside a sound chunk", 10_000, { $unset: { bytes: "" } }],
    ["a damaged list of chunks beside sound bytes", 10_000, {
      $set: { chunks: ["x"] },
    }],
    ["a list of chunks on a file that has no chunk", 10, {
      $set: { chunks: ["x"] },
    }],
  ]
) {
  teamTest(
    `check finds ${what} in format 1, and needs no cache for the repair`,
    async (team) => {
      await createStoreOfFormat1(team);
      await commit(team.machine(), jsonVersion(size));
      const sound = await revisions(team).findOne(RAW);
      await revisions(team).updateOne(RAW, update);
      const withoutCache = team.machine();
      assert.deepEqual(await problemsOf(withoutCache), [`live ${RAW.path}`]);
      assert.equal(
        (await admin(withoutCache, "check", { repair: true })).ok,
        true,
      );
      assert.deepEqual(await revisions(team).findOne(RAW), sound);
    },
  );
}

teamTest(
  "a push that was staged in format 2 starts over if a backup of format 1 is restored",
  async (team) => {
    const a = team.machine();
    await commit(a, { "files/a": "a" });
    for (const [path, text] of Object.entries(jsonVersion(10_000))) {
      await a.save(path, text);
    }
    const manifest = await a.service.preparePush();
    await team.db.collection("swamp_heads").updateOne({}, {
      $set: { format: 1 },
    });
    await a.service.commitPush(manifest);
    assert.ok((await revisions(team).findOne(RAW)).bytes);
  },
);

for (const name of ["swamp_revisions", "swamp_chunks"]) {
  teamTest(
    `status and check fail a store without history that has lost ${name}`,
    async (team) => {
      const a = team.machine();
      await commit(a, jsonVersion(50_000));
      await admin(a, "gc", { historyDays: 0, confirm: true });
      await team.db.collection(name).drop();
      const { alerts, summary } = await admin(a, "status");
      assert.deepEqual(alerts, ["damaged_store"]);
      assert.match(summary, RegExp(name));
      assert.equal((await admin(a, "check")).ok, false);
    },
  );
}
