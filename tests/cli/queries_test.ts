import assert from "node:assert/strict";
import { join } from "node:path";
import { CHECKOUT, cliTest } from "../support/swamp_cli.ts";
import { assertInStep } from "./checks.ts";
import { createModel, writeWorkflow } from "./definitions.ts";

cliTest("real runs answer the manual's five queries", async (team) => {
  const a = await team.repo({
    datastoreOnly: true,
    settings: { namespace: "infra" },
  });
  for (const name of ["web", "db", "mail"]) await createModel(a, name);
  const fail = (model: string) =>
    assert.rejects(a.execute(model, "exit 2"), /exited with code 2/);
  await fail("web");
  await a.execute("web", "echo healthy");
  await fail("mail");
  writeWorkflow(a, "nightly", {
    replicas: ["db", "echo degraded"],
    queue: ["mail", "exit 3"],
  });
  assert.equal((await a.run("workflow", "run", "nightly")).code, 1);
  await a.ok("datastore", "sync");
  await assertInStep(team, a);

  // The driver's collections take the calls that mongosh's do.
  const db = new Proxy({}, { get: (_, name) => team.db.collection(name) });
  const manual = Deno.readTextFileSync(join(CHECKOUT, "docs/queries.md"));
  const answers = await Promise.all(
    manual.matchAll(/```js\n(.*?)```/gs).map(([, query]) =>
      new Function("db", `return ${query}`)(db).toArray()
    ),
  );
  assert.deepEqual(answers, [
    [{
      namespace: "infra",
      modelName: "mail",
      error: "Command exited with code 2",
    }],
    [{ version: 1, attributes: { stdout: "healthy" } }],
    [{ namespace: "infra", modelName: "db" }],
    [
      { _id: { model: "mail", status: "failed" }, runs: 1 },
      { _id: { model: "web", status: "failed" }, runs: 1 },
      { _id: { model: "web", status: "succeeded" }, runs: 1 },
    ],
    [{ step: "queue", error: "Command exited with code 3" }],
  ]);
});
