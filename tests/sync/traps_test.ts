// swamp's calls come in orders that could make a datastore lose or resurrect
// data. Each such order has at least one test here.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { storedFiles } from "../admin/support.ts";
import { modelDir, modelNamed } from "../support/host.ts";
import { teamTest } from "../support/team.ts";

const [web, db] = [modelNamed("web"), modelNamed("db")];
const result = `${modelDir(web)}/result`;

teamTest(
  "a write is pushed even if other pushes ran between its mark and the write",
  async (team) => {
    const a = team.machine();
    await a.runModel(web);
    const writes = {
      [result]: `${result}/2/raw`,
      "workflow-runs/w/run.yaml": "workflow-runs/w/run.yaml",
      "": "files/under-a-bulk-mark",
    };
    for (const [mark, path] of Object.entries(writes)) {
      await a.service.markDirty(mark ? { relPath: mark } : {});
      for (let i = 0; i < 3; i++) assert.equal(await a.push(), 0);
      a.write(path, "late");
      assert.equal(await a.push(), 1, path);
    }
  },
);

teamTest(
  "a path that was marked twice has its second write pushed, even after several pushes",
  async (team) => {
    const a = team.machine();
    await a.push();
    await a.service.markDirty({ relPath: "files/x" });
    await a.save("files/x", "first");
    for (const count of [1, 0, 0]) assert.equal(await a.push(), count);
    a.write("files/x", "second");
    assert.equal(await a.push(), 1);
  },
);

teamTest(
  "a step's push skips the half-written files of a parallel step, which pushes them itself",
  async (team) => {
    const a = team.machine();
    await a.push();
    const slow = await a.underModelLock(web, async (sync) => {
      await sync.markDirty({ relPath: result });
      a.write(`${result}/1/metadata.yaml`, "half");
      assert.equal((await a.runModel(db)).pushed, 14);
      a.write(`${result}/1/raw`, "whole");
      a.write(`${result}/latest`, "1");
    });
    assert.equal(slow.pushed, 3);
    assert.deepEqual(await storedFiles(team), a.files());
  },
);

teamTest(
  "files that are written after a command's last push are pushed by the next command",
  async (team) => {
    const a = team.machine();
    await a.runModel(web);
    await a.save("workflow-runs/w/workflow-run-1.yaml", "status: succeeded");
    assert.equal((await a.runModel(db)).pushed, 15);
    assert.deepEqual(await storedFiles(team), a.files());
  },
);

teamTest("definitions written without a mark are pushed", async (team) => {
  const a = team.machine();
  await a.runModel(web);
  for (let i = 0; i < 70; i++) a.write(`auto-definitions/t/${i}.yaml`, "one");
  a.write("workflows-evaluated/w.yaml", "one");
  assert.equal(await a.push(), 71);

  // Wait until the index can trust the large directory's size and times.
  await new Promise((resolve) => setTimeout(resolve, 1100));
  for (let i = 0; i < 2; i++) await a.sync();
  a.write("auto-definitions/t/7.yaml", "two");
  a.write("auto-definitions/u/new.yaml", "new");
  a.write("definitions-evaluated/t/evaluated.yaml", "new");
  Deno.writeTextFileSync(a.at("workflows-evaluated/w.yaml"), "two");
  assert.deepEqual(await a.sync(), { pulled: 0, pushed: 4 });
  assert.deepEqual(await storedFiles(team), a.files());
});

teamTest(
  "the calls that `datastore setup` makes push every file that it copied into the cache",
  async (team) => {
    const a = team.machine();
    for (const model of [web, db]) {
      const provider = a.provider();
      assert.equal((await provider.createVerifier().verify()).healthy, true);
      assert.deepEqual(await provider.listNamespaces(""), []);
      const sync = provider.createSyncService(a.repoDir, a.cachePath);
      const copied = a.layDownRuns(model, 2);
      assert.equal(await sync.pushChanged({ namespace: undefined }), copied);
      assert.equal(await sync.pullChanged({ namespace: undefined }), 0);
    }
    assert.deepEqual(await storedFiles(team), a.files());
  },
);

teamTest(
  "deleting a version also pushes the unmarked change to `latest`",
  async (team) => {
    const a = team.machine();
    for (let i = 0; i < 2; i++) await a.runModel(web);
    await a.delete(`${result}/2`);
    a.write(`${result}/latest`, "1");
    assert.equal(await a.push(), 3);
    await a.service.markDirty({ relPath: `${result}/1` });
    a.remove(result);
    assert.equal(await a.push(), 3);
    assert.deepEqual(await storedFiles(team), a.files());
  },
);

teamTest("a pull leaves unpushed writes and deletes alone", async (team) => {
  const [a, b] = [team.machine(), team.machine()];
  await a.runModel(web);
  await a.save("files/both", "base");
  await a.push();
  await b.pull();
  await b.save("files/both", "theirs");
  await b.save("files/theirs", "theirs");
  await b.push();

  await a.save("files/both", "mine");
  await a.save("files/mine", "mine");
  await a.delete(result);
  const before = a.files();
  assert.equal(await a.pull(), 1);
  assert.deepEqual(a.files(), { ...before, "files/theirs": "theirs" });
});

teamTest(
  "an item that is deleted and rewritten is pushed whole",
  async (team) => {
    const a = team.machine();
    const writeVersions = (text) => {
      for (let v = 1; v <= 8; v++) {
        a.write(
          `${result}/${v}/raw`,
          `${text} ${v}`,
        );
      }
      a.write(`${result}/latest`, "8");
    };
    writeVersions("old");
    await a.push();
    await a.delete(result);
    writeVersions("new");
    assert.equal(await a.push(), 8);
  },
);

teamTest(
  "an append to the version that `latest` names is pushed, even if higher versions exist",
  async (team) => {
    const a = team.machine();
    for (let v = 1; v <= 8; v++) a.write(`${result}/${v}/raw`, "start");
    a.write(`${result}/latest`, "4");
    await a.push();
    await a.service.markDirty({ relPath: result });
    Deno.writeTextFileSync(a.at(`${result}/4/raw`), " more", { append: true });
    assert.equal(await a.push(), 1);
  },
);

teamTest(
  "in a namespaced repo, marks that lack the namespace delete nothing from the store's root",
  async (team) => {
    const solo = team.machine();
    const run = await solo.runModel(web);
    const a = team.machine({ namespace: "infra" });
    for (const relPath of run.files) await a.service.markDirty({ relPath });
    await a.runModel(web);
    const all = await storedFiles(team);
    for (const path of run.files) assert.equal(all[path], solo.read(path));
  },
);

teamTest(
  "`model delete`, which marks nothing, removes the model's data on other machines too",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    const outputs = [];
    for (let i = 0; i < 2; i++) {
      outputs.push((await a.runModel(web)).files.at(-1));
    }
    await a.runModel(db);
    await b.sync();
    const { pushed } = await a.underModelLock(web, () => {
      for (const { name } of Deno.readDirSync(a.at(modelDir(web)))) {
        a.remove(`${modelDir(web)}/${name}`);
      }
      outputs.forEach(a.remove);
    });
    assert.equal(pushed, 4 * 5 + 2);
    await b.sync();
    assert.deepEqual(b.files(), a.files());
    assert.equal(existsSync(b.at(modelDir(web))), false);
  },
);

teamTest(
  "a deletion with no mark is pushed by the next sync if its command fails before the commit",
  async (team) => {
    const a = team.machine();
    await a.save("workflow-runs/w/run.yaml", "x");
    await a.save("workflow-runs/kept/run.yaml", "y");
    await a.sync();
    const interrupted = a.underGlobalLock(async (sync) => {
      a.remove("workflow-runs/w");
      await sync.preparePush();
      throw new Error("interrupted");
    });
    await assert.rejects(interrupted, /interrupted/);
    assert.deepEqual(await a.sync(), { pulled: 0, pushed: 1 });
    assert.deepEqual(await storedFiles(team), {
      "workflow-runs/kept/run.yaml": "y",
    });
  },
);

teamTest(
  "a sync or a run restores files that were removed by hand",
  async (team) => {
    const a = team.machine();
    for (let i = 0; i < 3; i++) await a.runModel(web);
    const removals = [
      `${result}/2`,
      `${result}/latest`,
      result,
      modelDir(web),
      "data",
    ];
    for (const path of removals) {
      const before = a.files();
      a.remove(path);
      assert.equal((await a.sync()).pushed, 0, path);
      assert.deepEqual(a.files(), before, path);
    }
    for (const [i, path] of removals.entries()) {
      a.remove(path);
      const run = await a.runModel(web);
      assert.deepEqual([run.version, run.pushed], [4 + i, 13], path);
    }
    assert.deepEqual(await storedFiles(team), a.files());
  },
);

teamTest(
  "a bulk mark in one model's command does not delete another model's data that was removed by hand",
  async (team) => {
    const a = team.machine();
    await a.runModel(web);
    await a.runModel(db);
    const before = a.files();
    a.remove(modelDir(db));
    const rename = await a.underModelLock(web, (sync) => sync.markDirty());
    assert.equal(rename.pushed, 0);
    await a.sync();
    assert.deepEqual(a.files(), before);
  },
);

teamTest(
  "a push from a new, empty cache deletes nothing, even after a bulk mark",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await a.runModel(web);
    await b.service.markDirty();
    await b.service.markDirty({ relPath: "data" });
    assert.equal(await b.push(), 0);
    assert.deepEqual(await storedFiles(team), a.files());
  },
);

teamTest(
  "deleted data does not come back from another machine",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await a.runModel(web);
    await b.sync();
    await a.delete(result);
    await a.push();
    await b.service.markDirty();
    assert.equal(await b.push(), 0);
    assert.deepEqual(await b.sync(), { pulled: 3, pushed: 0 });
    assert.deepEqual(b.files(), a.files());
  },
);

teamTest(
  "in an item with 70 versions, out-of-sequence writes and removals are all detected",
  async (team) => {
    const a = team.machine();
    a.layDownRuns(web, 70);
    await a.sync();
    const changes = [
      () => a.write(`${result}/71/raw`, "not yet named by latest"),
      () => a.write(`${result}/500/raw`, "out of sequence"),
      () => a.remove(`${result}/500`),
      () => a.write(`${result}/71/raw`, "rewritten"),
    ];
    for (const change of changes) {
      await a.service.markDirty({ relPath: result });
      change();
      assert.equal(await a.push(), 1, String(change));
    }
    await a.runModel(web);
    a.remove(`${result}/33`);
    assert.equal((await a.runModel(web)).pulled, 2);
    assert.deepEqual(await storedFiles(team), a.files());
  },
);

teamTest("many parallel steps on one cache all commit", async (team) => {
  const a = team.machine();
  const models = Array.from({ length: 6 }, (_, i) => modelNamed(`step-${i}`));
  await Promise.all(models.map(async (model) => {
    for (let run = 0; run < 5; run++) await a.runModel(model);
  }));
  assert.deepEqual(await storedFiles(team), a.files());
  assert.deepEqual(team.warnings, []);
});
