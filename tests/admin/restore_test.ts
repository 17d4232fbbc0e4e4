import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { modelDir, modelNamed } from "../support/host.ts";
import { noise, teamTest } from "../support/team.ts";
import { migrate } from "../sync/migrate.ts";
import {
  admin,
  commit,
  commitUnpublished,
  datedVersion,
  fingerprint,
  MIB,
  storedFiles,
  version,
  withValue,
} from "./support.ts";

const [web, db] = [modelNamed("web"), modelNamed("db")];
const RESULT = `${modelDir(web)}/result`;

function deleteUnderLock(machine, model, path) {
  return machine.underModelLock(model, async (sync) => {
    await sync.markDirty({ relPath: path });
    machine.remove(path);
  });
}

async function runs(machine, ...labels) {
  for (const run of labels) {
    await machine.runModel(web, { attributes: { run } });
  }
}

async function resultsInView(team) {
  const rows = await team.db.collection("swamp_data")
    .find({ name: "result", modelName: "web" }).sort({ version: 1 }).toArray();
  return rows.map((it) => [it.version, it.attributes.run, it.isLatest]);
}

async function untilWaiting(machine, key) {
  const isWaiter = (it) => it.key === key && it.state === "waiting";
  while (!(await admin(machine, "stats")).locks.some(isWaiter)) await sleep(10);
}

teamTest("a restore changes nothing until it is confirmed", async (team) => {
  const [a, b] = [team.machine(), team.machine()];
  await runs(a, "one", "two");
  const before = a.files();
  await deleteUnderLock(a, web, RESULT);

  const untouched = await fingerprint(team.db);
  const preview = await admin(b, "restore", { model: "web", commit: 2 });
  assert.deepEqual(await fingerprint(team.db), untouched);
  assert.deepEqual(
    preview.changes,
    ["1/metadata.yaml", "1/raw", "2/metadata.yaml", "2/raw", "latest"]
      .map((name) => ({ action: "add", path: `${RESULT}/${name}` })),
  );
  assert.equal(preview.commit, null);

  const args = { model: "web", commit: 2, confirm: true };
  const done = await admin(b, "restore", args);
  assert.deepEqual([done.commit, done.changes], [4, preview.changes]);
  assert.deepEqual(await a.sync(), { pulled: 5, pushed: 0 });
  assert.deepEqual(a.files(), before);
  assert.deepEqual(await resultsInView(team), [[1, "one", false], [
    2,
    "two",
    true,
  ]]);
  assert.equal((await admin(b, "restore", args)).commit, null);
  const [entry] = (await admin(b, "log")).commits;
  assert.equal(entry.note, "restore model web as of commit 2");
});

teamTest(
  "a restore renumbers versions written after a delete to follow the restored ones",
  async (team) => {
    const a = team.machine();
    await runs(a, "one", "two", "three");
    await deleteUnderLock(a, web, RESULT);
    await runs(a, "four", "five");
    const newest = a.read(`${RESULT}/2/metadata.yaml`);

    const args = { model: web.modelId, commit: 3, confirm: true };
    const done = await admin(a, "restore", args);
    assert.deepEqual([done.deleted, done.moved], [0, 4]);
    assert.deepEqual(await resultsInView(team), [
      [1, "one", false],
      [2, "two", false],
      [3, "three", false],
      [4, "four", false],
      [5, "five", true],
    ]);
    assert.equal((await admin(a, "restore", args)).commit, null);
    await a.sync();
    assert.deepEqual(a.files(), await storedFiles(team));
    assert.equal(a.read(`${RESULT}/latest`), "5");
    assert.equal(
      a.read(`${RESULT}/5/metadata.yaml`),
      newest.replace("version: 2", "version: 5"),
    );
    assert.equal((await a.runModel(web)).version, 6);
    assert.deepEqual(team.warnings, []);
  },
);

teamTest(
  "a restore keeps all newer versions, even when they outnumber the restored ones",
  async (team) => {
    const a = team.machine();
    await runs(a, "same");
    await deleteUnderLock(a, web, RESULT);
    await runs(a, "same", "x", "y");
    await admin(a, "restore", { path: `${RESULT}/`, commit: 1, confirm: true });
    assert.deepEqual(await resultsInView(team), [
      [1, "same", false],
      [2, "same", false],
      [3, "x", false],
      [4, "y", true],
    ]);
  },
);

teamTest(
  "restoring one file of a version restores the version, and `latest` still names the newest",
  async (team) => {
    const a = team.machine();
    await runs(a, "one", "two");
    await deleteUnderLock(a, web, `${RESULT}/1`);
    await runs(a, "three");
    const path = `${RESULT}/1/raw`;
    const done = await admin(a, "restore", { path, commit: 2, confirm: true });
    assert.deepEqual(done.changes.map((it) => it.path), [
      `${RESULT}/1/metadata.yaml`,
      path,
    ]);
    assert.deepEqual(await resultsInView(team), [
      [1, "one", false],
      [2, "two", false],
      [3, "three", true],
    ]);
  },
);

teamTest(
  "restoring one version of a deleted item points `latest` at that version",
  async (team) => {
    const a = team.machine();
    await runs(a, "one", "two");
    await deleteUnderLock(a, web, RESULT);
    await admin(a, "restore", {
      path: `${RESULT}/1`,
      commit: 2,
      confirm: true,
    });
    assert.equal((await storedFiles(team))[`${RESULT}/latest`], "1");
    assert.deepEqual(await resultsInView(team), [[1, "one", true]]);
  },
);

teamTest(
  "an exact restore lists its deletions first, and can be undone",
  async (team) => {
    const a = team.machine();
    await runs(a, "one");
    const first = a.files();
    await runs(a, "two");
    await a.runModel(db);
    const last = a.files();

    const args = { all: true, exact: true, confirm: true };
    const done = await admin(a, "restore", { ...args, commit: 1, maxFiles: 3 });
    assert.deepEqual([done.deleted, done.replaced, done.added], [23, 4, 0]);
    assert.deepEqual(
      done.changes.map((it) => it.action),
      Array(3).fill("delete"),
    );
    assert.match(done.summary, /23 live files deleted/);
    assert.deepEqual(await storedFiles(team), first);
    assert.deepEqual(await resultsInView(team), [[1, "one", true]]);

    await admin(a, "restore", { ...args, commit: 3 });
    assert.deepEqual(await storedFiles(team), last);
  },
);

teamTest(
  "large content is restored by time, read once and never uploaded",
  async (team) => {
    const relay = team.relay();
    const [a, b] = [team.machine(), team.machine({ uri: relay.uri })];
    const bytes = noise(3 * MIB);
    await commit(a, { "files/big": bytes });
    const time = (await admin(a, "log")).commits[0].at;
    await commit(a, { "files/big": "small" });

    // Without a cache, no pull follows the restore.
    Deno.removeSync(b.cachePath, { recursive: true });
    await admin(b, "restore", { path: "files/big", time, confirm: true });
    const { bytesToServer, bytesToClient } = relay.stats;
    assert.ok(bytesToServer + bytesToClient - bytes.length < MIB / 4);
    assert.ok(bytesToServer < MIB / 4);
    await a.pull();
    assert.deepEqual(Deno.readFileSync(a.at("files/big")), bytes);
  },
);

teamTest(
  "a restore never makes a name both a file and a directory",
  async (team) => {
    const a = team.machine();
    await commit(a, { "files/x": "file", "files/y/inner": "inner" });
    await commit(a, { "files/x": null, "files/y": null });
    await commit(a, { "files/x/new": "new", "files/y": "now a file" });

    const args = { commit: 1, confirm: true };
    const gentle = await admin(a, "restore", { ...args, path: "files" });
    assert.deepEqual(gentle.skipped.map((it) => it.path).sort(), [
      "files/x",
      "files/y/inner",
    ]);
    const exact = { ...args, exact: true };
    const inner = await admin(a, "restore", {
      ...exact,
      path: "files/y/inner",
    });
    assert.deepEqual([gentle.commit, inner.commit, inner.skipped.length], [
      null,
      null,
      1,
    ]);

    await admin(a, "restore", { ...exact, path: "files" });
    await a.pull();
    assert.deepEqual(a.files(), {
      "files/x": "file",
      "files/y/inner": "inner",
    });
  },
);

teamTest(
  "a restore lists purged files as skipped, and leaves their live files alone",
  async (team) => {
    const a = team.machine();
    await runs(a, "secret");
    await commit(a, { "files/key": "secret" });
    await commit(a, { "files/key": "clean", [RESULT]: null });
    for (const path of ["files/key", `${RESULT}/1/raw`]) {
      await admin(a, "purge", { path, confirm: true });
    }
    const done = await admin(a, "restore", {
      all: true,
      commit: 2,
      exact: true,
      confirm: true,
    });
    assert.deepEqual(done.skipped.map((it) => it.path).sort(), [
      `${RESULT}/1/metadata.yaml`,
      `${RESULT}/1/raw`,
      "files/key",
    ]);
    assert.deepEqual(await storedFiles(team), a.files());
  },
);

teamTest(
  "a restore waits for a run of the model, and takes that run's writes into account",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await runs(a, "one");
    await deleteUnderLock(a, web, RESULT);
    let restoring;
    await a.underModelLock(web, async (sync) => {
      restoring = admin(b, "restore", {
        model: "web",
        commit: 1,
        confirm: true,
      });
      await untilWaiting(a, `${modelDir(web)}/.lock`);
      await sync.markDirty({ relPath: RESULT });
      a.write(
        `${RESULT}/1/metadata.yaml`,
        "version: 1\ncreatedAt: '2001-01-01'\n",
      );
      a.write(`${RESULT}/1/raw`, "meanwhile");
      a.write(`${RESULT}/latest`, "1");
    });
    assert.equal((await restoring).moved, 2);
    assert.equal((await storedFiles(team))[`${RESULT}/2/raw`], "meanwhile");
    assert.deepEqual((await admin(a, "stats")).locks, []);
  },
);

teamTest("a restore that lost a model's lock commits nothing", async (team) => {
  const [a, b] = [team.machine(), team.machine()];
  await runs(a, "one");
  await deleteUnderLock(a, web, RESULT);
  const global = a.lock();
  await global.acquire();
  const refused = assert.rejects(
    admin(b, "restore", { model: "web", commit: 1, confirm: true }),
    { code: "lock_lost" },
  );
  await untilWaiting(a, ".datastore.lock");
  await a.lock(web).forceRelease((await a.lock(web).inspect()).nonce);
  await global.release();
  await refused;
  assert.deepEqual(await storedFiles(team), a.files());
});

teamTest(
  "a restore plans again when another push commits first",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await commit(a, { "files/x": "old", "files/y": "old" });
    await commit(a, { "files/x": null, "files/y": null });
    const global = a.lock();
    await global.acquire();
    const restoring = admin(b, "restore", {
      all: true,
      commit: 1,
      confirm: true,
    });
    await untilWaiting(a, ".datastore.lock");
    await commit(a, { "files/x/inner": "new" });
    await global.release();
    assert.equal((await restoring).skipped.length, 1);
    assert.deepEqual(await storedFiles(team), {
      "files/x/inner": "new",
      "files/y": "old",
    });
    assert.equal((await admin(a, "stats")).staged.files, 0);
  },
);

teamTest(
  "the running admin model is neither locked nor restored",
  async (team) => {
    const a = team.machine();
    const self = modelNamed("admin", "@peat/mongodb-datastore/admin");
    await commit(a, { "files/x": "old" });
    await a.runModel(self);
    const expected = a.files();
    await commit(a, { "files/x": "new" });
    const args = { all: true, commit: 1, exact: true, confirm: true };
    await a.lock(self).withLock(() => admin(a, "restore", args, { self }));
    assert.deepEqual(await storedFiles(team), expected);
  },
);

teamTest("restore --all covers only the repo's own namespace", async (team) => {
  const [a, b] = ["red", "blue"].map((namespace) =>
    team.machine({ namespace })
  );
  await runs(a, "red");
  await runs(b, "blue");
  await deleteUnderLock(a, web, `red/${RESULT}`);
  await deleteUnderLock(b, web, `blue/${RESULT}`);
  const args = { commit: 2, confirm: true };
  await admin(a, "restore", { ...args, all: true }, { namespace: "red" });
  assert.deepEqual(await resultsInView(team), [[1, "red", true]]);
  await admin(b, "restore", { ...args, model: "web" }, { namespace: "blue" });
  assert.equal((await resultsInView(team)).length, 2);
});

teamTest(
  "a restore sees a commit whose push was killed before publishing",
  async (team) => {
    const a = team.machine();
    await commit(a, { "files/x": "old" });
    await commitUnpublished(team, { "files/x": null });
    const args = { path: "files/x", commit: 1 };
    assert.equal((await admin(a, "restore", args)).added, 1);
    assert.equal(
      (await admin(a, "restore", { ...args, confirm: true })).commit,
      3,
    );
    assert.deepEqual(await storedFiles(team), { "files/x": "old" });
  },
);

teamTest("a restore refuses what it cannot do, and says why", async (team) => {
  const a = team.machine();
  const refuses = (args, message) =>
    assert.rejects(admin(a, "restore", args), { code: "bad_input", message });
  await refuses({ all: true, commit: 0 }, /Nothing was ever pushed/);
  await a.runModel(web);
  await a.runModel({ ...db, name: "web" });
  await refuses({ commit: 1 }, /what to restore/);
  await refuses({ all: true, path: "data", commit: 1 }, /what to restore/);
  await refuses({ all: true }, /exactly one of commit and time/);
  await refuses({ all: true, commit: 3 }, /newest is 2/);
  await refuses({ path: "", commit: 1 }, /Cannot use the path/);
  await refuses({ path: "../x", commit: 1 }, /Cannot use the path/);
  await refuses({ model: ".*", commit: 1 }, /No model/);
  await refuses({ model: { $ne: "" }, commit: 1 }, /model: /);
  await refuses(
    { model: "web", commit: 1 },
    new RegExp(`2 models.*${db.modelId}`),
  );
  await refuses({ all: true, commit: 1, confrim: true }, /confrim/);
  for (const time of ["yesterday", "2026-02-30", "2026-03-01T10:00"]) {
    await refuses({ all: true, time }, /is not a time/);
  }
  await admin(a, "gc", { historyDays: 0, confirm: true });
  await refuses({ all: true, commit: 1 }, /only to commit 2/);
  await refuses({ all: true, time: "3d" }, /only to commit 2/);
});

for (const [early, skipped] of [['{"n":2}', 0], ['{"n"', 1]]) {
  teamTest(
    `a restore without exact keeps a version that had only the raw ${early} then`,
    async (team) => {
      const a = team.machine();
      await commit(a, version(RESULT, 1, '{"n":1}'));
      await commit(a, { [`${RESULT}/2/raw`]: early });
      await commit(a, version(RESULT, 2, '{"n":2}'));
      const before = await storedFiles(team);
      const done = await admin(a, "restore", {
        path: RESULT,
        commit: 2,
        confirm: true,
      });
      assert.deepEqual([await storedFiles(team), done.skipped.length], [
        before,
        skipped,
      ]);
    },
  );
}

teamTest(
  "a restore does not renumber a version whose copy from before a migration was purged",
  async (team) => {
    const [a, site] = [team.machine(), { namespace: "infra" }];
    await runs(a, "clean", "hunter2");
    await commit(a, { [`${RESULT}/1`]: null });
    await migrate(a, "", "infra");
    await a.push(site);
    await withValue(a, "purge", "hunter2", { confirm: true }, site);
    const { moved, added } = await admin(a, "restore", {
      model: "web",
      item: "result",
      commit: 2,
    }, site);
    assert.deepEqual([moved, added], [0, 2]);
  },
);

const FLOOR = `${RESULT}..version-floor`;

teamTest(
  "a restore neither lowers nor deletes a version floor",
  async (team) => {
    const a = team.machine();
    await runs(a, "first");
    await commit(a, { [FLOOR]: "1" });
    await commit(a, { [FLOOR]: "7", [RESULT]: null });
    for (const args of [{ commit: 2 }, { commit: 1, exact: true }]) {
      await admin(a, "restore", { model: "web", confirm: true, ...args });
      assert.equal((await storedFiles(team))[FLOOR], "7");
    }
  },
);

for (const [live, after] of [[1, 8], [5, 5]]) {
  teamTest(
    `a restore of version 1 below a floor of 7 leaves the newer version ${live} as ${after}`,
    async (team) => {
      const a = team.machine();
      await commit(a, version(RESULT, 1, '"old"'));
      await commit(a, { [RESULT]: null });
      await commit(a, {
        ...version(RESULT, live, '"new"', "id: new"),
        [FLOOR]: "7",
      });
      await admin(a, "restore", { path: RESULT, commit: 1, confirm: true });
      const files = await storedFiles(team);
      assert.deepEqual(
        ["1/raw", `${after}/raw`, "latest"].map((it) =>
          files[`${RESULT}/${it}`]
        ),
        ['"old"', '"new"', `${after}`],
      );
    },
  );
}

teamTest(
  "an adopted version gets a number above the version floor",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await commit(a, { ...version(RESULT, 1, '"a"', "id: a"), [FLOOR]: "7" });
    await commit(b, version(RESULT, 1, '"b"', "id: b"));
    await admin(a, "conflicts", {
      action: "adopt",
      path: RESULT,
      confirm: true,
    });
    assert.equal((await storedFiles(team))[`${RESULT}/8/raw`], '"b"');
  },
);

teamTest(
  "a version that was restored and then redacted keeps its number",
  async (team) => {
    const a = team.machine();
    const back = { path: RESULT, commit: 2, confirm: true };
    await commit(a, datedVersion(RESULT, 1, '"hunter2"', 1));
    await commit(a, datedVersion(RESULT, 2, '"newest"', 2));
    await commit(a, { [RESULT]: null });
    await admin(a, "restore", back);
    await withValue(a, "purge", "hunter2", { redact: true, confirm: true });
    const before = await storedFiles(team);
    await commit(a, { [`${RESULT}/2`]: null, [`${RESULT}/latest`]: "1" });
    assert.equal((await admin(a, "restore", back)).ok, true);
    assert.deepEqual(await storedFiles(team), before);
  },
);

teamTest(
  "a run that reuses a purged version's number follows the restored versions",
  async (team) => {
    const a = team.machine();
    await runs(a, "hunter2", "second");
    await commit(a, { [RESULT]: null });
    await withValue(a, "purge", "hunter2", { confirm: true });
    await runs(a, "rerun");
    await admin(a, "restore", { path: RESULT, commit: 2, confirm: true });
    assert.deepEqual(await resultsInView(team), [[2, "second", false], [
      3,
      "rerun",
      true,
    ]]);
  },
);

teamTest(
  "a restore fails if a purge leaves an older version current",
  async (team) => {
    const a = team.machine();
    await commit(a, version(RESULT, 1, '"old"'));
    await commit(a, version(RESULT, 2, '"hunter2"'));
    await withValue(a, "purge", "hunter2", { redact: true, confirm: true });
    await commit(a, { [RESULT]: null });
    const done = await admin(a, "restore", {
      path: RESULT,
      commit: 2,
      confirm: true,
    });
    assert.equal(done.ok, false);
    assert.match(done.summary, /newest version of 1 item was purged.*result/);
    assert.deepEqual(await storedFiles(team), version(RESULT, 1, '"old"'));
  },
);

teamTest(
  "an exact restore to a purged version keeps the live versions",
  async (team) => {
    const a = team.machine();
    await commit(a, version(RESULT, 1, '"hunter2"'));
    await commit(a, version(RESULT, 2, '"two"'));
    await commit(a, { [`${RESULT}/1`]: null });
    await withValue(a, "purge", "hunter2", { confirm: true });
    const done = await admin(a, "restore", {
      path: RESULT,
      commit: 1,
      exact: true,
      confirm: true,
    });
    assert.equal(done.ok, false);
    assert.match(done.summary, /newest version of 1 item was purged/);
    assert.deepEqual(await storedFiles(team), version(RESULT, 2, '"two"'));
  },
);

teamTest(
  "only an exact restore turns a finished run back into a running one",
  async (team) => {
    const a = team.machine();
    const [deleted, ended, spoiled] = [1, 2, 3]
      .map((it) => `workflow-runs/w/workflow-run-${it}.yaml`);
    const [running, failed] = ["running", "failed"]
      .map((it) => `status: ${it}\nstartedAt: '2024-01-01T00:00:00Z'\n`);
    await commit(a, { [deleted]: failed, [ended]: running, [spoiled]: failed });
    await commit(a, { [deleted]: null, [ended]: failed, [spoiled]: "junk" });
    const back = { all: true, commit: 1, confirm: true };

    const { skipped } = await admin(a, "restore", back);
    assert.deepEqual(skipped.map(({ path }) => path), [ended]);
    assert.deepEqual(await storedFiles(team), {
      [deleted]: failed,
      [ended]: failed,
      [spoiled]: failed,
    });
    await admin(a, "restore", { ...back, exact: true });
    assert.equal((await storedFiles(team))[ended], running);
  },
);
