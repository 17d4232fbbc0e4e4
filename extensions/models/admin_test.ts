import assert from "node:assert/strict";
import { join } from "node:path";
import { commit } from "../../tests/admin/support.ts";
import { teamTest } from "../../tests/support/team.ts";
import { model } from "./admin.ts";

/** The context that swamp passes to a method, in a repo that uses the team's store. */
function contextIn({ dir, config }) {
  const datastore = { type: "@peat/mongodb-datastore", config };
  Deno.writeTextFileSync(
    join(dir, ".swamp.yaml"),
    JSON.stringify({ datastore }),
  );
  const written = new Map();
  const context = {
    repoDir: dir,
    modelType: { normalized: model.type },
    modelId: "id",
    logger: { info() {} },
    writeResource(spec, name, data) {
      written.set(name, model.resources[spec].schema.parse(data));
      return Promise.resolve({ name });
    },
  };
  return { context, written };
}

Deno.test("every operation is a method with a resource of its name", () => {
  const names =
    "stats status log history diff restore conflicts check rescan gc purge import export reindex upgrade query"
      .split(" ");
  assert.deepEqual(Object.keys(model.methods), names);
  assert.deepEqual(Object.keys(model.resources), names);
});

teamTest(
  "a method uses the repo's config and writes plain JSON",
  async (team) => {
    await commit(team.machine(), { "files/x": "x" });
    const { context, written } = contextIn(team);
    for (const name of ["stats", "log", "conflicts", "check", "gc", "query"]) {
      const { dataHandles } = await model.methods[name].execute({}, context);
      assert.deepEqual(dataHandles, [{ name }]);
      const result = written.get(name);
      assert.deepEqual(JSON.parse(JSON.stringify(result)), result);
    }
    assert.deepEqual(written.get("stats").live, { files: 1, bytes: 1 });
  },
);

teamTest(
  "a check that finds damage writes its result, then fails",
  async (team) => {
    await commit(team.machine(), { "files/x": "x" });
    await team.db.collection("swamp_revisions").updateMany({}, {
      $unset: { bytes: "" },
    });
    const { context, written } = contextIn(team);
    await assert.rejects(
      model.methods.check.execute({}, context),
      /"files\/x"/,
    );
    assert.equal(written.get("check").problems[0].path, "files/x");
  },
);

// With an unchanged version, swamp keeps its old bundle of a checkout's model.
Deno.test("the model has the version of the manifest", () => {
  const manifest = join(import.meta.dirname!, "../../manifest.yaml");
  const lines = Deno.readTextFileSync(manifest).split("\n");
  assert.ok(lines.includes(`version: "${model.version}"`));
});
