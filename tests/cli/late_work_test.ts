// Files that swamp writes after its last push, or while another command is
// running.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { cliTest } from "../support/swamp_cli.ts";
import {
  assertInStep,
  resultsIn,
  sharedFiles,
  storedFiles,
  storedPaths,
} from "./checks.ts";
import { writeModel, writeWorkflow } from "./definitions.ts";

const SYNC = ["datastore", "sync"];
const NAMESPACE = ["datastore", "namespace"];

async function reached(file: string) {
  while (!existsSync(file)) await sleep(50);
}

cliTest(
  "late pushes and overlapping commands end as they would on the filesystem datastore",
  async (team, test) => {
    const a = await team.repo({ datastoreOnly: true });
    const web = writeModel(a, "web");
    writeWorkflow(a, "nightly", { check: ["web", "test -e ok"] });
    const b = team.clone(a);
    b.write("ok", "");

    await test.step("the latest workflow report is the newest run's, even if an older one is pushed later", async () => {
      assert.equal((await a.run("workflow", "run", "nightly")).code, 1);
      await b.ok("workflow", "run", "nightly");
      for (const repo of [b, a, b]) await repo.ok(...SYNC);
      const { json } = await a.json(
        "report",
        "get",
        "@swamp/workflow-summary",
        "--workflow",
        "nightly",
      );
      assert.equal(json.status, "succeeded");
      a.warnings.length = 0;
      await assertInStep(team, a, b);
    });

    await test.step("run records that a new machine pulls do not get the time of the pull as their modification time", async () => {
      const [ci, before] = [team.clone(a), Date.now()];
      await ci.ok(...SYNC);
      const records = await storedPaths(team, "workflow-runs/");
      assert.equal(records.length, 2);
      for (const path of records) {
        assert.ok(Deno.statSync(join(ci.cachePath, path)).mtime < before, path);
      }
    });

    await test.step("a sync restores an item that is removed by hand during a run, and the run takes the next version number", async () => {
      const run = a.execute(
        "web",
        "touch started; until [ -e gate ]; do sleep 0.1; done; echo last",
      );
      await reached(join(a.dir, "started"));
      const before = resultsIn(sharedFiles(a), web);
      Deno.removeSync(join(a.cachePath, `data/command/shell/${web}/result`), {
        recursive: true,
      });
      await a.ok(...SYNC);
      a.write("gate", "");
      await run;
      const next = Object.keys(before).length + 1;
      assert.deepEqual(resultsIn(await storedFiles(team), web), {
        ...before,
        [next]: "last",
      });
    });

    await test.step("a lazy cache's migration that is reversed before its push changes nothing in the store", async () => {
      const [lazy, before] = [team.clone(a), await storedFiles(team)];
      lazy.configure({ hydrationStrategy: "lazy" });
      await lazy.ok("datastore", "compact");
      await lazy.ok(...NAMESPACE, "set", "infra");
      await lazy.ok(...NAMESPACE, "migrate", "--confirm");
      await lazy.ok(...SYNC, "--push");
      await lazy.ok(...NAMESPACE, "unset", "--migrate", "--confirm");
      await lazy.ok(...SYNC);
      assert.deepEqual(await storedFiles(team), before);
    });

    await test.step("a teammate's unpushed workflow run survives a migration", async () => {
      await b.ok("workflow", "run", "nightly");
      await a.ok(...NAMESPACE, "set", "infra");
      await a.ok(...NAMESPACE, "migrate", "--confirm");
      await a.ok(...SYNC);
      b.configure({ namespace: "infra" });
      await b.execute("web", "echo moved");
      await b.ok(...NAMESPACE, "migrate", "--confirm");
      await b.ok(...SYNC);
      const statuses = Object.entries(await storedFiles(team))
        .filter(([path]) => path.includes("workflow-runs/"))
        .map(([path, text]) =>
          `${path.split("/")[0]} ${/^status: (\w+)/m.exec(text)[1]}`
        );
      assert.deepEqual(statuses.sort(), [
        "infra failed",
        "infra succeeded",
        "infra succeeded",
      ]);
      assert.deepEqual(b.warnings.filter((it) => it.includes("Conflict")), []);
    });

    await test.step("a shallow cache continues the version numbers, and deleting an item there deletes all of its versions", async () => {
      const ci = team.clone(a);
      ci.write(".env", "MONGO_DEPTH=1\n");
      const before = Object.keys(resultsIn(await storedFiles(team), web));
      await ci.ok(...SYNC);
      await ci.execute("web", "echo job");
      await ci.ok(...SYNC);
      // swamp counts the newest version of a workflow's step as a latest one too.
      const ofStep = 3;
      assert.deepEqual(resultsIn(sharedFiles(ci), web), {
        [ofStep]: "",
        [before.length + 1]: "job",
      });
      const full = team.clone(a);
      await full.ok(...SYNC);
      for (const repo of [full, ci]) {
        const { results } = await repo.json(
          "data",
          "query",
          'name == "result"',
        );
        assert.deepEqual(
          results.map((it) => it.version).sort(),
          [ofStep, before.length + 1],
        );
      }
      await ci.ok("data", "delete", "web", "log", "--force");
      assert.deepEqual(await storedPaths(team, `${web}/log/`), []);
      assert.equal(
        Object.keys(resultsIn(await storedFiles(team), web)).length,
        before.length + 1,
      );
    });
  },
);
