// No request grows with the store.
import assert from "node:assert/strict";
import { revisionId } from "../../extensions/datastores/mongodb/store/format.ts";
import { admin, commit } from "../admin/support.ts";
import { modelNamed } from "../support/host.ts";
import { teamTest } from "../support/team.ts";

Deno.test("revision ids sort in order of position, up to the size of the largest migration", () => {
  const ids = [
    0,
    35,
    36,
    36 ** 4 - 2,
    36 ** 4 - 1,
    36 ** 4,
    1_999_999,
    2_000_000,
  ]
    .map((position) => revisionId("push", position));
  assert.deepEqual([...new Set(ids)].sort(), ids);
  assert.equal(ids[2], "push/0010");
});

teamTest(
  "no request of an admin operation reads more than a page of the store",
  async (team) => {
    const a = team.machine();
    await a.runModel(modelNamed("web"));
    await commit(a, { "files/key": "secret" });
    await commit(a, { "files/key": null });
    const revisions = team.db.collection("swamp_revisions");
    const model = await revisions.findOne({ path: /result\/1\/raw$/ });
    const FILES = 11_000;
    await revisions.insertMany(Array.from({ length: FILES }, (_, n) => ({
      ...model,
      _id: revisionId("f".repeat(24), n),
      path: `data/type/id/item/${n + 1}/raw`,
    })));

    await team.db.command({ profile: 2 });
    const results = {};
    for (
      const [name, args] of Object.entries({
        check: {},
        purge: { path: "files/key" },
        restore: { model: "web", commit: 1 },
        log: { path: "data" },
        conflicts: {},
        gc: { historyDays: 0 },
        stats: {},
      })
    ) {
      results[name] = await admin(a, name, args);
      const widest = await team.db.collection("system.profile").findOne({
        ns: /swamp_/,
        $or: [{ docsExamined: { $gt: 5100 } }, { keysExamined: { $gt: 5100 } }],
      });
      assert.equal(widest, null, name);
    }
    await team.db.command({ profile: 0 });
    assert.deepEqual([results.check.ok, results.check.checked], [
      true,
      FILES + 15,
    ]);
    assert.equal(results.stats.live.files, FILES + 14);
    assert.ok(
      await team.db.collection("system.profile").findOne({
        keysExamined: 5000,
      }),
    );
  },
);
