// Release 2026.12.24.1 predates attributes that are stored in chunks, but must
// still work on a store of format 1 that has them.
import assert from "node:assert/strict";
import { admin } from "../admin/support.ts";
import { holds, inventory } from "../cost/support.ts";
import { modelDir, modelNamed } from "../support/host.ts";
import { filesIn } from "../support/team.ts";
import { rows } from "../views/items.ts";
import { createStoreOfFormat1, testsBeside } from "./release.ts";

const releaseTest = testsBeside("d87f8d5");
const web = modelNamed("web");
const result = `${modelDir(web)}/result`;

for (const bytes of [10e3, 50e3]) {
  const run = (machine, seed: string) =>
    machine.runModel(web, { attributes: JSON.parse(inventory(bytes, seed)) });
  const seeds = async (team) =>
    (await rows(team, "data", { name: "result" }))
      .map((it) => it.attributes?.seed ?? it.attributesError);

  releaseTest(
    `the previous release reads, checks and collects results of ${bytes} bytes`,
    async (team, previous, oldAdmin) => {
      const [machine, current] = [team.machine(), team.machine()];
      const old = previous(machine);
      await run(old, "both");
      await run(current, "both");
      await run(current, "ours");
      await run(old, "ours");
      await run(current, "only ours");
      const all = ["both", "both", "ours", "ours", "only ours"];
      assert.deepEqual(await seeds(team), all);

      await oldAdmin(machine, "gc", { historyDays: 0, confirm: true });
      assert.deepEqual(await seeds(team), all);
      assert.ok((await oldAdmin(machine, "check")).ok);
      await old.sync();
      assert.deepEqual(filesIn(old.cachePath), current.files());
      const { documents } = await oldAdmin(machine, "query", {
        filter: { name: "result", isLatest: true },
      });
      assert.equal(documents[0].attributes.seed, "only ours");

      for (const reindex of [oldAdmin, admin]) {
        await reindex(machine, "reindex");
        assert.deepEqual(await seeds(team), all);
      }
      const copies = {
        path: /\/result\/\d\/raw$/,
        attributes: { $exists: true },
      };
      assert.equal(
        await team.db.collection("swamp_revisions").countDocuments(copies),
        0,
      );
      assert.deepEqual(team.warnings, []);
    },
  );

  releaseTest(
    `the previous release restores and purges attributes of ${bytes} bytes`,
    async (team, previous, oldAdmin) => {
      await createStoreOfFormat1(team);
      const [machine, current] = [team.machine(), team.machine()];
      for (const seed of ["leaked", "clean"]) await run(current, seed);
      const deleteLeak = async () => {
        await current.pull();
        await current.delete(`${result}/1`);
        await current.push();
      };
      await deleteLeak();
      await previous(machine).sync();
      await oldAdmin(machine, "restore", {
        commit: 2,
        path: result,
        confirm: true,
      });
      assert.deepEqual(await seeds(team), ["leaked", "clean"]);

      await deleteLeak();
      assert.ok(await holds(team, "leaked"));
      await oldAdmin(machine, "purge", { path: `${result}/1`, confirm: true });
      assert.ok(!await holds(team, "leaked"));
      assert.deepEqual(await seeds(team), ["clean"]);
    },
  );

  releaseTest(
    `reindex replaces a view that the previous release made, for ${bytes} bytes`,
    async (team, _, oldAdmin) => {
      await createStoreOfFormat1(team);
      const current = team.machine();
      await run(current, "first");
      await team.db.dropCollection("swamp_data");
      await oldAdmin(current, "reindex");
      await run(current, "second");
      assert.match((await seeds(team))[1], /update, then run reindex/);
      await admin(current, "reindex");
      assert.deepEqual(await seeds(team), ["first", "second"]);
    },
  );
}
