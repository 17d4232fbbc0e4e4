// conflicts, check, rescan, gc and purge.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { BSON } from "npm:mongodb@7.10.1";
import { modelDir, modelNamed } from "../support/host.ts";
import { noise, teamTest } from "../support/team.ts";
import {
  abandonPush,
  admin,
  commit,
  commitUnpublished,
  fingerprint,
  hashOf,
  MIB,
  storedFiles,
} from "./support.ts";

const revisions = (team) => team.db.collection("swamp_revisions");
const chunks = (team) => team.db.collection("swamp_chunks");

/** Two machines write `path`. The second machine's content becomes a kept conflict. */
async function conflictOn(team, path, losing) {
  const [winner, loser] = [team.machine(), team.machine()];
  await Promise.all([winner.pull(), loser.pull()]);
  await commit(winner, { [path]: "winner" });
  await commit(loser, { [path]: losing });
  return loser;
}

async function storeHolds(team, text) {
  const documents = [
    ...await revisions(team).find().toArray(),
    ...await chunks(team).find().toArray(),
  ];
  return documents.some((it) => Buffer.from(BSON.serialize(it)).includes(text));
}

teamTest(
  "`conflicts get` returns a conflict's bytes, which stay in the store until dismissed",
  async (team) => {
    const losing = noise(2 * MIB + 1);
    const a = await conflictOn(team, "files/x", losing);
    await conflictOn(team, "files/y", "small");
    const { conflicts: [kept, ...others] } = await admin(a, "conflicts", {
      path: "files/x",
    });
    assert.deepEqual([kept.path, kept.bytes, others], [
      "files/x",
      losing.length,
      [],
    ]);
    assert.ok(team.warnings[0].includes(kept.id));
    assert.match(kept.at, /Z$/);

    await admin(a, "gc", { historyDays: 0, confirm: true });
    const get = { action: "get", id: kept.id, output: "mine" };
    assert.equal((await admin(a, "conflicts", get)).conflicts[0].at, null);
    assert.deepEqual(Deno.readFileSync(join(a.repoDir, "mine")), losing);
    await assert.rejects(admin(a, "conflicts", get), /Cannot create/);
    assert.deepEqual(Deno.readFileSync(join(a.repoDir, "mine")), losing);

    const dismiss = { action: "dismiss", id: kept.id };
    assert.equal((await admin(a, "conflicts", dismiss)).dismissed, 0);
    assert.equal((await admin(a, "conflicts")).count, 2);
    await admin(a, "conflicts", { ...dismiss, confirm: true });
    assert.deepEqual(
      (await admin(a, "conflicts")).conflicts.map((it) => it.path),
      ["files/y"],
    );
    assert.equal((await admin(a, "gc", { confirm: true })).chunks, 3);
  },
);

teamTest(
  "`conflicts` refuses a live file's id, an unspecific dismiss and damaged content",
  async (team) => {
    const a = await conflictOn(team, "files/x", noise(2 * MIB));
    const { _id: id } = await revisions(team).findOne({ path: "files/x" });
    const confirmed = { action: "dismiss", confirm: true };
    await assert.rejects(
      admin(a, "conflicts", { ...confirmed, id }),
      /No kept conflict matches/,
    );
    await assert.rejects(admin(a, "conflicts", confirmed), /what to dismiss/);
    await assert.rejects(
      admin(a, "conflicts", { action: "get", id }),
      /output/,
    );
    const get = { action: "get", output: "out" };
    await assert.rejects(
      admin(a, "conflicts", { ...get, id }),
      /No kept conflict matches/,
    );
    await chunks(team).deleteOne({});
    await assert.rejects(admin(a, "conflicts", get), {
      code: "damaged_content",
    });
    assert.equal(existsSync(join(a.repoDir, "out")), false);

    assert.equal(
      (await admin(a, "conflicts", { ...confirmed, all: true })).dismissed,
      1,
    );
    assert.deepEqual(await storedFiles(team), { "files/x": "winner" });
  },
);

teamTest(
  "check names each damaged file, and repairs from a cache",
  async (team) => {
    const [a, empty] = [team.machine(), team.machine()];
    const large = {
      flipped: noise(2 * MIB + 9),
      gone: noise(50_000),
      list: noise(MIB + 1),
    };
    await commit(a, { ...large, inline: "inline", size: "size", fine: "fine" });
    assert.deepEqual((await admin(a, "check")).problems, []);

    const damage = (path, $set) =>
      revisions(team).updateOne({ path }, { $set });
    await damage("inline", { bytes: Buffer.from("INLINE") });
    await damage("size", { size: "four" });
    await damage("list", { chunks: [] });
    await chunks(team).deleteOne({ _id: hashOf(large.gone) });
    await chunks(team).updateOne({
      _id: hashOf(large.flipped.subarray(2 * MIB)),
    }, {
      $set: { bytes: noise(9) },
    });
    const paths = ["flipped", "gone", "inline", "list", "size"];
    const found = await admin(a, "check");
    assert.deepEqual([found.ok, found.checked], [false, 6]);
    assert.deepEqual(found.problems.map((it) => it.path), paths);
    assert.match(found.summary, /"flipped", "gone"/);

    empty.write("inline", "other bytes");
    assert.equal((await admin(empty, "check", { repair: true })).damaged, 5);
    const mended = await admin(a, "check", { repair: true });
    assert.deepEqual([mended.ok, mended.repaired], [true, 5]);
    assert.equal((await admin(a, "check")).ok, true);
    await admin(a, "gc", { confirm: true });
    assert.deepEqual(await storedFiles(team), a.files());
  },
);

teamTest("check reads history and conflicts too", async (team) => {
  const a = await conflictOn(team, "files/x", "loser");
  await commit(a, { "files/old": "moved" });
  await commit(a, { "files/old": null, "files/new": "moved" });
  await revisions(team).updateMany(
    { path: { $in: ["/files/x", "files/old"] }, deleted: null },
    { $unset: { bytes: "" } },
  );
  const { problems } = await admin(a, "check", { repair: true });
  assert.deepEqual(problems.map((it) => [it.path, it.kind, it.repaired]), [
    ["files/x", "conflict", false],
    ["files/old", "history", true],
  ]);
});

teamTest(
  "check finds two live revisions of a path, and a lost head",
  async (team) => {
    const a = team.machine();
    await commit(a, { "files/x": "old" });
    await commit(a, { "files/x": "new" });
    await commitUnpublished(team, { "files/x": "newest" });
    assert.equal((await admin(a, "check")).checked, 3);
    await commit(a, { "files/y": "y" });
    await revisions(team).updateOne({ path: "files/x", from: 1 }, {
      $set: { until: Number.MAX_SAFE_INTEGER },
    });
    assert.match(
      (await admin(a, "check")).problems[0].reason,
      /2 live revisions/,
    );
    assert.equal((await admin(a, "check", { repair: true })).repaired, 1);
    assert.equal((await admin(a, "check")).ok, true);
    assert.equal((await storedFiles(team))["files/x"], "newest");

    await team.db.collection("swamp_heads").deleteMany({});
    await assert.rejects(admin(a, "check"), { code: "damaged_store" });
  },
);

teamTest(
  "rescan pushes files that were changed by hand, and deletes nothing",
  async (team) => {
    const a = team.machine();
    await commit(team.machine(), {
      "files/kept": "kept",
      "files/edited": "before",
    });
    await a.sync();
    a.write("files/by-hand", "new");
    a.write("files/edited", "after");
    a.write("secrets/key", "never");
    a.remove("files/kept");
    assert.equal(await a.push(), 0);
    assert.equal((await admin(a, "rescan")).pushed, 2);
    assert.deepEqual(await storedFiles(team), {
      "files/by-hand": "new",
      "files/edited": "after",
      "files/kept": "kept",
    });
    const cachePath = join(team.dir, "nowhere");
    await assert.rejects(admin(a, "rescan", {}, { cachePath }), /no cache at/);
  },
);

teamTest(
  "rescan fills a new store from a cache that synced elsewhere",
  async (team) => {
    const a = team.machine();
    await a.runModel(modelNamed("web"));
    await admin({ ...a, config: { ...a.config, prefix: "new" } }, "rescan");
    const b = team.machine({ prefix: "new" });
    assert.equal(await b.pull(), 14);
    assert.deepEqual(b.files(), a.files());
  },
);

teamTest("gc removes exactly what its preview counted", async (team) => {
  const a = team.machine();
  const shared = noise(MIB);
  await commit(a, { "files/x": Buffer.concat([shared, noise(MIB)]) });
  await commit(a, { "files/x": null, "files/y": shared });
  await abandonPush(team, "files/z", noise(50_000));
  await chunks(team).insertOne({
    _id: hashOf("leak"),
    bytes: noise(4),
    codec: "none",
  });
  await commitUnpublished(team, { "files/late": noise(50_000) });

  for (const [args, expected] of [[{}, [1, 2]], [{ historyDays: 0 }, [5, 1]]]) {
    const untouched = await fingerprint(team.db);
    const dry = await admin(a, "gc", args);
    assert.deepEqual(await fingerprint(team.db), untouched);
    const done = await admin(a, "gc", { ...args, confirm: true });
    assert.deepEqual([dry.revisions, dry.chunks], expected);
    assert.deepEqual([done.revisions, done.chunks], expected);
    assert.equal(dry.oldestCommit, done.oldestCommit);
  }
  assert.deepEqual(Object.keys(await storedFiles(team)), [
    "files/late",
    "files/y",
  ]);
  assert.equal((await admin(a, "check")).checked, 2);
});

teamTest(
  "gc keeps the store's history window when this config asks for a shorter one",
  async (team) => {
    const [a, hasty] = [team.machine(), team.machine({ historyDays: 0 })];
    await commit(a, { "files/x": "old" });
    await commit(a, { "files/x": "new" });
    const done = await admin(hasty, "gc", { confirm: true });
    assert.deepEqual([done.revisions, done.historyDays], [0, 7]);
    assert.match(done.summary, /keeps 7 days .* asks for 0/);
    const dry = await admin(a, "gc", { historyDays: 1 });
    assert.match(
      dry.summary,
      /1 days of history in place of 7, for the whole team/,
    );
    assert.doesNotMatch(dry.summary, /store keeps 1/);
    assert.equal((await admin(a, "stats")).historyDays, 7);
  },
);

teamTest(
  "a push whose upload gc removes starts over and loses nothing",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    const bytes = noise(2 * MIB);
    await a.save("files/x", bytes);
    const manifest = await a.service.preparePush();
    assert.equal((await admin(b, "gc", { confirm: true })).chunks, 2);
    assert.equal(await a.service.commitPush(manifest), 1);
    await b.pull();
    assert.deepEqual(Deno.readFileSync(b.at("files/x")), bytes);
  },
);

teamTest("purge leaves no trace of a secret in the store", async (team) => {
  const a = team.machine();
  const web = modelNamed("web");
  const item = `${modelDir(web)}/result`;
  const raw = `${item}/1/raw`;
  const large = () => Buffer.concat([Buffer.from("hunter2"), noise(MIB)]);
  await a.runModel(web);
  await commit(a, { [raw]: '{"password": "hunter2"}' });
  await commit(a, { [raw]: large() });
  await conflictOn(team, raw, large());
  await abandonPush(team, `${item}/9/raw`, large());
  await a.pull();
  await commit(a, { [item]: null });

  const untouched = await fingerprint(team.db);
  const preview = await admin(a, "purge", { path: item });
  assert.deepEqual(await fingerprint(team.db), untouched);
  // Both files of the conflicting version are kept, which makes two conflicts.
  assert.deepEqual([preview.revisions, preview.conflicts], [6, 2]);
  assert.equal(await storeHolds(team, "hunter2"), true);

  const done = await admin(a, "purge", { path: item, confirm: true });
  assert.deepEqual(done.paths, preview.paths);
  assert.equal(await storeHolds(team, "hunter2"), false);
  assert.equal(
    await storeHolds(team, hashOf('{"password": "hunter2"}')),
    false,
  );
  assert.equal(await chunks(team).countDocuments(), 0);
  assert.equal((await admin(a, "check")).ok, true);
  assert.deepEqual(await storedFiles(team), a.files());
  const { commits } = await admin(a, "log", { path: raw });
  assert.equal(commits.at(-1).files[0].action, "purged");
});

teamTest(
  "purge refuses live content, and reports copies elsewhere",
  async (team) => {
    const [a, behind] = [team.machine(), team.machine()];
    await commit(a, { "files/other": "other" });
    await behind.pull();
    const secret = noise(50_000);
    await commit(a, { "files/key": secret, "files/key2": secret });
    const args = { path: "files/key", confirm: true };
    await assert.rejects(
      admin(a, "purge", args),
      /is live.*Delete or overwrite/,
    );

    await commitUnpublished(team, { "files/key": "clean" });
    assert.equal((await admin(a, "purge", { path: "files/key" })).revisions, 1);
    assert.deepEqual((await admin(a, "purge", { path: "files" })).paths, [
      "files/key",
    ]);
    const done = await admin(a, "purge", args);
    assert.deepEqual(done.copies, [{ path: "files/key2", kind: "live" }]);
    assert.equal((await admin(a, "purge", args)).revisions, 0);
    await behind.pull();
    assert.equal(behind.read("files/key"), "clean");
    assert.deepEqual(Deno.readFileSync(behind.at("files/key2")), secret);
  },
);

teamTest(
  "an operation that finds nothing to act on says so, and fails",
  async (team) => {
    const a = team.machine();
    await commit(a, { "files/x": "old", "files/y": "y" });
    await commit(a, { "files/x": "new" });
    await admin(a, "purge", { path: "files/x", confirm: true });
    const empty = `${a.cachePath}.mongodb/0123456789abcdef`;
    Deno.mkdirSync(join(empty, "data"), { recursive: true });
    const results = [await admin(a, "rescan", { from: empty })];
    for (
      const [name, args] of [
        ["purge", { path: "files/x" }],
        ["restore", { path: "files/y", commit: 1 }],
        ["restore", { path: "files/x", commit: 1 }],
        ["conflicts", { action: "dismiss", all: true }],
        ["import", { from: empty }],
      ]
    ) {
      for (const confirm of [false, true]) {
        results.push(await admin(a, name, { ...args, confirm }));
      }
    }
    assert.deepEqual(results.filter(({ ok }) => ok), []);
    for (const { summary } of results) {
      assert.match(summary, /\b(nothing|no)\b/i);
      assert.doesNotMatch(summary, /add confirm/);
    }
  },
);

teamTest(
  "scheduled upkeep succeeds when it has nothing to do",
  async (team) => {
    const a = team.machine();
    await commit(a, { "files/x": "x" });
    await admin(a, "export", { to: "out" });
    for (
      const [name, args] of Object.entries({
        gc: { confirm: true },
        reindex: {},
        rescan: {},
        check: { repair: true },
        import: { from: "out", confirm: true },
      })
    ) assert.equal((await admin(a, name, args)).ok, true, name);
  },
);

teamTest(
  "purge names gc for content that has outlived its history",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await commit(a, { "files/key": "clean" });
    await commit(b, { "files/key": noise(MIB) });
    await admin(a, "conflicts", {
      action: "dismiss",
      all: true,
      confirm: true,
    });
    const chunks = () => team.db.collection("swamp_chunks").countDocuments();
    assert.equal(await chunks(), 1);
    await assert.rejects(admin(a, "purge", { path: "files/key" }), /`gc`/);
    await admin(a, "gc", { confirm: true });
    assert.equal(await chunks(), 0);
  },
);
