// Things that go wrong in a team, and how the team recovers from each.
import assert from "node:assert/strict";
import { cliTest } from "../support/swamp_cli.ts";
import {
  assertInStep,
  assertNoWarnings,
  resultsIn,
  storedFiles,
  storedPaths,
} from "./checks.ts";
import { writeModel } from "./definitions.ts";

const MIGRATE = ["datastore", "namespace", "migrate", "--confirm"];

cliTest(
  "a team recovers from common mistakes and accidents",
  async (team, test) => {
    const a = await team.repo({ datastoreOnly: true });
    const web = writeModel(a, "web");
    const big = writeModel(a, "big");
    const b = team.clone(a);
    const results = async (config?) =>
      resultsIn(await storedFiles(team, config), web);
    await a.execute("web", "echo first");

    await test.step("switching a repo to a second database and back mixes no data between them", async () => {
      const staging = { ...team.config, database: `${team.config.database}_2` };
      try {
        a.configure({ config: staging });
        await a.execute("web", "echo staging");
        a.configure({ config: team.config });
        await a.execute("web", "echo second");
        assert.deepEqual(await results(staging), { 1: "staging" });
        assert.deepEqual(await results(), { 1: "first", 2: "second" });
        await assertInStep(team, a);
      } finally {
        a.configure({ config: team.config });
        await team.db.client.db(staging.database).dropDatabase();
      }
    });

    await test.step("content that the store has lost does not stop other models, and can be deleted", async () => {
      const path = `data/command/shell/${big}/log/1/raw`;
      // Run on a throw-away clone, so that no cache in use has a copy of the
      // content.
      await team.clone(a).execute("big", "seq -s, 20000");
      const { chunks } = await team.db.collection("swamp_revisions").findOne({
        path,
      });
      const { deletedCount } = await team.db.collection("swamp_chunks")
        .deleteMany({ _id: { $regex: chunks[0] } });
      assert.equal(deletedCount, 1);

      await b.ok(
        "model",
        "method",
        "run",
        "web",
        "execute",
        "--input",
        "run=echo third",
      );
      await b.ok("data", "delete", "big", "log", "--force");
      const [warning, ...others] = b.warnings.splice(0);
      assert.match(warning, RegExp(`${path}.* is damaged.*swamp data delete`));
      assert.deepEqual(others, []);
      assert.deepEqual(await storedPaths(team, `${big}/log/`), []);
      assert.deepEqual(team.warnings, []);
      assert.equal((await results())[3], "third");
      await assertInStep(team, b);
    });

    await test.step("a teammate who runs before migrating can still migrate", async () => {
      await a.ok("datastore", "sync");
      await a.json("datastore", "namespace", "set", "infra");
      await a.ok(...MIGRATE);
      await a.ok("datastore", "sync");
      b.configure({ namespace: "infra" });
      await b.execute("web", "echo fourth");
      await b.ok(...MIGRATE);
      await b.ok("datastore", "sync");
      assert.deepEqual(await results(), {
        1: "first",
        2: "second",
        3: "third",
        4: "fourth",
      });
      const paths = await storedPaths(team, "");
      assert.deepEqual(paths.filter((it) => !it.startsWith("infra/")), []);
      await assertInStep(team, b);
      assertNoWarnings(a);
    });

    await test.step("a new machine's first sync does not empty the namespace's catalog", async () => {
      const rows = async () => {
        const [{ rows }] = await team.machine().service.pullForeignCatalogs([
          "infra",
        ]);
        return rows.length;
      };
      const before = await rows();
      assert.notEqual(before, 0);
      await team.clone(b).ok("datastore", "sync");
      assert.equal(await rows(), before);
    });
  },
);
