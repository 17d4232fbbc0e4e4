import assert from "node:assert/strict";
import { cliTest } from "../support/swamp_cli.ts";
import {
  assertInStep,
  assertNoWarnings,
  sharedFiles,
  storedFiles,
  storedPaths,
} from "./checks.ts";
import { createModel } from "./definitions.ts";

cliTest("a lazy cache works without all the content", async (team, test) => {
  const full = await team.repo({ datastoreOnly: true });
  const web = await createModel(full, "web");
  const db = await createModel(full, "db");
  const lazy = team.clone(full);
  lazy.configure({ hydrationStrategy: "lazy" });
  await full.execute("web", "echo web is up");
  await full.execute("db", "echo db is up");
  const before = await storedFiles(team);
  const fetched = () =>
    Object.keys(sharedFiles(lazy)).filter((path) => path.endsWith("/raw"));

  await test.step("a pull brings everything but the content", async () => {
    // Use `data gc` to pull, because `datastore sync` always asks for all
    // content.
    await lazy.ok("data", "gc", "--force");
    assert.deepEqual(
      Object.keys(sharedFiles(lazy)),
      Object.keys(before).filter((path) => !path.endsWith("/raw")),
    );
  });

  await test.step("data get fetches the one file that it reads", async () => {
    const { content } = await lazy.json("data", "get", "web", "result");
    assert.equal(content.stdout, "web is up");
    assert.deepEqual(fetched(), [`data/command/shell/${web}/result/1/raw`]);
  });

  await test.step("a run and a rename do not delete content that the cache has not fetched", async () => {
    await lazy.execute("web", "echo again");
    await lazy.json("data", "rename", "web", "result", "state");
    // From other models, a run fetches only the JSON that an expression might
    // read.
    assert.deepEqual(
      fetched().filter((path) => path.includes(db)),
      ["report-swamp-method-summary-json", "result"]
        .map((name) => `data/command/shell/${db}/${name}/1/raw`),
    );
    const stored = await storedFiles(team);
    assert.deepEqual(Object.keys(before).filter((it) => !(it in stored)), []);
  });

  await test.step("a delete also removes content never fetched", async () => {
    await lazy.ok("data", "delete", "db", "log", "--force");
    assert.deepEqual(await storedPaths(team, `${db}/log/`), []);
    await full.ok("datastore", "sync");
    const { content } = await full.json("data", "get", "web", "state");
    assert.equal(content.stdout, "again");
    await assertInStep(team, full);
    assertNoWarnings(lazy);
  });
});
