// A day's work on two machines, one with a full cache and one with a lazy one.
import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { cliTest, type SwampRepo } from "../support/swamp_cli.ts";
import {
  assertInStep,
  assertNoWarnings,
  resultsIn,
  storedFiles,
  storedPaths,
} from "./checks.ts";
import { writeModel, writeWorkflow } from "./definitions.ts";

const WEB_RESULT = "data.latest('web', 'result').attributes";

function removeByHand(repo: SwampRepo, ...paths: string[]): void {
  for (const path of paths) {
    Deno.removeSync(join(repo.cachePath, path), { recursive: true });
  }
}

cliTest("a full and a lazy cache work on one store", async (team, test) => {
  const full = await team.repo({ datastoreOnly: true });
  const [web, db] = [writeModel(full, "web"), writeModel(full, "db")];
  const reader = writeModel(
    full,
    "reader",
    `echo \${{ 'stdout' in ${WEB_RESULT} ? ${WEB_RESULT}.stdout : 'nothing' }}`,
  );
  const workflow = writeWorkflow(full, "checks", { db: ["db", "echo up"] });
  const lazy = team.clone(full);
  lazy.configure({ hydrationStrategy: "lazy" });
  const stored = (text: string) => storedPaths(team, text);
  const results = async (id: string) => resultsIn(await storedFiles(team), id);
  const webDir = `data/command/shell/${web}`;

  /**
   * Asserts that `act` removes from the store exactly the paths that match
   * `lost`.
   */
  async function assertDeletes(lost: RegExp, act: () => Promise<unknown>) {
    const before = await stored("");
    assert.ok(before.some((path) => lost.test(path)));
    await act();
    const after = new Set(await stored(""));
    assert.deepEqual(
      before.filter((path) => !after.has(path)),
      before.filter((path) => lost.test(path)),
    );
  }

  await test.step("an expression in the lazy cache reads another model's data", async () => {
    await full.execute("web", "echo one");
    await lazy.ok("model", "method", "run", "reader", "execute");
    assert.deepEqual(await results(reader), { 1: "one" });
    const query = 'modelName == "web" && attributes.stdout == "one"';
    assert.equal((await lazy.json("data", "query", query)).results.length, 1);
  });

  await test.step("a run after its data was removed by hand takes the next version number", async () => {
    removeByHand(full, `${webDir}/result`);
    await full.execute("web", "echo two");
    removeByHand(lazy, webDir);
    await lazy.execute("web", "echo three");
    assert.deepEqual(await results(web), { 1: "one", 2: "two", 3: "three" });
  });

  await test.step("another machine sees a workflow run as finished only after the runner's next push", async () => {
    const status = async () =>
      (await full.json("workflow", "history", "search")).results[0].status;
    await lazy.ok("workflow", "run", "checks");
    await full.ok("datastore", "sync");
    // swamp writes the final record after its last push.
    assert.equal(await status(), "running");
    await lazy.ok("data", "gc", "--force");
    await full.ok("datastore", "sync");
    assert.equal(await status(), "succeeded");
  });

  await test.step("when two machines run a workflow before syncing, each run keeps its report", async () => {
    await full.ok("workflow", "run", "checks");
    await lazy.ok("workflow", "run", "checks");
    await full.ok("datastore", "sync");
    await lazy.ok("data", "gc", "--force");
    const files = await storedFiles(team);
    const item = `data/workflow/${workflow}/report-swamp-workflow-summary-json`;
    const runs = await stored(`workflow-runs/${workflow}/`);
    const reported = [1, 2, 3].map((version) =>
      runs.find((run) =>
        files[`${item}/${version}/raw`].includes(run.slice(-41, -5))
      )
    );
    assert.deepEqual(reported.sort(), runs);
    assert.equal(files[`${item}/latest`].trim(), "3");
    assertNoWarnings(full, lazy);
  });

  await test.step("a sync restores files that were removed by hand", async () => {
    const before = await storedFiles(team);
    removeByHand(
      full,
      `${webDir}/result/2`,
      `${webDir}/log/1/raw`,
      "outputs",
      `workflow-runs/${workflow}`,
    );
    await full.ok("datastore", "sync");
    assert.deepEqual(await storedFiles(team), before);
    await assertInStep(team, full);
  });

  await test.step("the lazy cache deletes exactly one version, and then exactly one item", async () => {
    const remove = (...args) => lazy.ok("data", "delete", ...args, "--force");
    await assertDeletes(
      RegExp(`${web}/result/3/`),
      () => remove("web", "result", "--version", "3"),
    );
    assert.equal(
      (await storedFiles(team))[`${webDir}/result/latest`].trim(),
      "2",
    );
    await assertDeletes(
      RegExp(`${reader}/log/`),
      () => remove("reader", "log"),
    );
  });

  await test.step("syncing an incomplete copy of a cache changes nothing in the store", async () => {
    const copy = team.clone(full);
    cpSync(full.cachePath, copy.cachePath, { recursive: true });
    removeByHand(copy, `data/command/shell/${db}`);
    const before = await storedFiles(team);
    await copy.ok("datastore", "sync");
    assert.deepEqual(await storedFiles(team), before);
    await assertInStep(team, copy);
  });

  await test.step("the lazy cache deletes a workflow, and then a model", async () => {
    await assertDeletes(
      RegExp(`^workflow-runs/${workflow}/|^workflows-evaluated/`),
      () => lazy.ok("workflow", "delete", "checks", "--force"),
    );
    await assertDeletes(
      RegExp(`${db}|^definitions-evaluated/.*/db.yaml`),
      () => lazy.ok("model", "delete", "db", "--force"),
    );
  });

  await test.step("both caches end with what the store has", async () => {
    for (const repo of [full, lazy]) await repo.ok("datastore", "sync");
    assert.deepEqual(await stored(db), []);
    assert.deepEqual(await results(web), { 1: "one", 2: "two" });
    await assertInStep(team, full, lazy);
  });
});
