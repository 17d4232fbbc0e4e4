import assert from "node:assert/strict";
import { join } from "node:path";
import { cliTest } from "../support/swamp_cli.ts";
import { assertInStep, storedPaths } from "./checks.ts";
import { createModel } from "./definitions.ts";

cliTest("swamp's less common changes reach the store", async (team, test) => {
  const a = await team.repo({ datastoreOnly: true });
  const web = await createModel(a, "web");
  await createModel(a, "db");
  await a.execute("web", "echo up");
  const stored = (text: string) => storedPaths(team, text);

  await test.step("`data prune` removes the data of a model whose definition is gone", async () => {
    assert.equal((await stored(`${web}/`)).length, 12);
    Deno.removeSync(join(a.dir, "models/command/shell/web.yaml"));
    await a.ok("data", "prune", "--force");
    assert.deepEqual(await stored(`${web}/`), []);
    await assertInStep(team, a);
  });

  await test.step("the file that `model evaluate` writes is pushed by the next sync", async () => {
    await a.ok("model", "evaluate", "db");
    // swamp does not mark the file, so only a push that is not limited to a
    // model finds it.
    await a.ok("datastore", "sync");
    assert.deepEqual(await stored("db.yaml"), [
      "definitions-evaluated/command/shell/db.yaml",
    ]);
    await assertInStep(team, a);
  });
});
