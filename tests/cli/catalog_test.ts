// Compares the catalog that the datastore builds from the store with the one
// that the real swamp builds.
import assert from "node:assert/strict";
import { DatabaseSync } from "node:sqlite";
import { cliTest, type SwampRepo } from "../support/swamp_cli.ts";
import { writeModel, writeWorkflow } from "./definitions.ts";

function catalogOf({ dir }: SwampRepo) {
  const db = new DatabaseSync(`${dir}/.swamp/data/_catalog.db`);
  try {
    return db.prepare(
      "SELECT * FROM catalog WHERE namespace = 'infra' ORDER BY model_id, data_name, version",
    ).all();
  } finally {
    db.close();
  }
}

cliTest(
  "`catalog pull` gives another repo the same rows that swamp builds from the files",
  async (team, test) => {
    const infra = await team.repo({ datastoreOnly: true });
    const apps = await team.repo({
      datastoreOnly: true,
      settings: { namespace: "apps" },
    });
    for (const name of ["one", "two"]) writeModel(infra, name);
    writeWorkflow(infra, "deploy", { first: ["one", "echo step"] });
    const pulled = async () => {
      await apps.ok("datastore", "catalog", "pull", "--namespaces", "infra");
      return catalogOf(apps);
    };

    await test.step("the rows are there right after a migration into the namespace", async () => {
      await infra.execute("one", "echo before");
      await infra.ok("datastore", "namespace", "set", "infra");
      await infra.ok("datastore", "namespace", "migrate", "--confirm");
      await infra.ok("datastore", "sync");
      assert.equal((await pulled()).length, 4);
    });

    await test.step("the rows match after a workflow run, and a run on an empty cache", async () => {
      await infra.ok("workflow", "run", "deploy");
      await infra.ok("datastore", "sync");
      await team.clone(infra).execute("two", "echo job");

      const witness = team.clone(infra);
      await witness.ok("datastore", "sync");
      await witness.json("data", "query", "true");
      const rows = catalogOf(witness);
      assert.ok(
        rows.length >= 12 && rows.some((it) => it.step_name === "first"),
      );
      assert.deepEqual(await pulled(), rows);
    });
  },
);
