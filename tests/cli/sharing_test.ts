import assert from "node:assert/strict";
import { joinPath } from "../../extensions/datastores/mongodb/base/paths.ts";
import { cliTest } from "../support/swamp_cli.ts";
import { assertInStep, storedPaths } from "./checks.ts";
import { createModel, runAutoCreated, writeWorkflow } from "./definitions.ts";

/** swamp keeps five versions of this report. */
const SUMMARY = "report-swamp-method-summary";

// Only .swamp.yaml can name a namespace, so that case also tests namespaces.
const ROUTES = [[".swamp.yaml", "infra"], ["SWAMP_DATASTORE"]] as const;

for (const [via, namespace] of ROUTES) {
  cliTest(`two repos share their data through ${via}`, async (team, test) => {
    const a = await team.repo({
      via,
      datastoreOnly: true,
      settings: namespace && { namespace },
    });
    const web = await createModel(a, "web");
    const db = await createModel(a, "db");
    const workflow = writeWorkflow(a, "checks", {
      db: ["db", "echo db is up"],
      ...Object.fromEntries(
        [1, 2, 3, 4].map((n) => [`web${n}`, ["web", "echo web is up"]]),
      ),
    });
    const b = team.clone(a);
    const stored = (text: string) => storedPaths(team, text);
    const get = (...args: string[]) => b.json("data", "get", ...args);

    /**
     * A test step: runs `act`, syncs repo b, checks that both repos match the
     * store, and runs `check`.
     */
    const flow = (name, act, check) =>
      test.step(name, async () => {
        const result = await act();
        await b.ok("datastore", "sync");
        await assertInStep(team, a, b);
        await check(result);
      });

    await test.step("the status is healthy", async () => {
      const status = await a.json("datastore", "status");
      assert.equal(status.type, "@peat/mongodb-datastore");
      assert.equal(status.healthy, true);
    });

    await flow(
      "the other repo reads a run's result",
      () => a.execute("web", "echo first"),
      async ({ dataArtifacts: [result] }) => {
        assert.equal(result.attributes.stdout, "first");
        assert.deepEqual(
          (await get("web", "result")).content,
          result.attributes,
        );
      },
    );

    await flow(
      "the other repo gets a workflow's parallel steps and its final record",
      async () => {
        // With no sync in between, the workflow must build on this run.
        await b.execute("web", "echo second");
        await a.ok("workflow", "run", "checks");
        // swamp writes the final record after its last push.
        await a.ok("datastore", "sync");
      },
      async () => {
        const run = await b.json("workflow", "history", "get", "checks");
        assert.equal(run.status, "succeeded");
        assert.deepEqual(
          run.jobs[0].steps.map(({ status }) => status),
          Array(5).fill("succeeded"),
        );
        const { version, content } = await get("web", "result");
        assert.deepEqual([version, content.stdout], [6, "web is up"]);
      },
    );

    await flow(
      "the other repo gets a run of an auto-created definition after a sync",
      async () => {
        await runAutoCreated(a, "auto", "echo made up");
        await a.ok("datastore", "sync");
      },
      async () =>
        assert.equal((await get("auto", "result")).content.stdout, "made up"),
    );

    await flow(
      "data gc removes the versions that it collects",
      async () => {
        assert.equal((await stored(`${web}/${SUMMARY}/1/`)).length, 2);
        await a.ok("data", "gc", "--force");
      },
      async () => {
        assert.deepEqual(await stored(`${web}/${SUMMARY}/1/`), []);
        assert.equal((await stored(`${web}/${SUMMARY}/2/`)).length, 2);
      },
    );

    await flow(
      "deleting the newest version makes the one before it the latest",
      () =>
        a.ok("data", "delete", "web", "result", "--version", "6", "--force"),
      async () => assert.equal((await get("web", "result")).version, 5),
    );

    await flow(
      "deleting an item removes all of its versions",
      () => a.ok("data", "delete", "web", "log", "--force"),
      async () => {
        assert.deepEqual(await stored(`${web}/log/`), []);
        const { code, stderr } = await b.run("data", "get", "web", "log");
        assert.notEqual(code, 0);
        assert.match(stderr, /not found/i);
      },
    );

    await flow(
      "renamed data is read under its new name",
      () => a.json("data", "rename", "db", "result", "state"),
      async () => {
        assert.equal((await get("db", "state")).content.stdout, "db is up");
        const names = await team.db.collection("swamp_data")
          .distinct("name", { modelName: "db", isLatest: true });
        assert.deepEqual(names.sort(), ["log", "state"]);
      },
    );

    await flow(
      "workflow delete removes the workflow's runs",
      async () => {
        assert.equal((await stored(`workflow-runs/${workflow}/`)).length, 1);
        await a.ok("workflow", "delete", "checks", "--force");
      },
      async () => assert.deepEqual(await stored("workflow-runs/"), []),
    );

    await flow(
      "model delete removes the model's data and outputs, and no other's",
      async () => {
        assert.equal((await stored(`execute/${web}-`)).length, 2);
        const others = await stored(db);
        await a.ok("model", "delete", "web", "--force");
        return others;
      },
      async (others) => {
        assert.deepEqual(await stored(web), []);
        assert.deepEqual(await stored(db), others);
      },
    );

    await test.step("a held lock is shown, and released by force", async () => {
      const holder = team.machine({ namespace });
      const lock = holder.lock();
      await lock.acquire();
      try {
        const { nonce } = (await lock.inspect())!;
        const { held, info } = await a.json("datastore", "lock", "status");
        assert.deepEqual([held, info.pid, info.nonce], [true, Deno.pid, nonce]);
        await a.ok("datastore", "lock", "release", "--force");
        assert.equal(await holder.lock().inspect(), null);
        await holder.save(
          joinPath(namespace, "files/late"),
          "from the former holder",
        );
        await assert.rejects(holder.push(), { name: "LockLostError" });
      } finally {
        await lock.release();
      }
      await assertInStep(team, a);
    });
  });
}
