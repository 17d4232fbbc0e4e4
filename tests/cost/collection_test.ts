// Garbage collection should read only what it removes, not everything in the
// store.
import assert from "node:assert/strict";
import { STEP } from "../../extensions/datastores/mongodb/store/upkeep/collect.ts";
import { admin } from "../admin/support.ts";
import { modelNamed } from "../support/host.ts";
import { noise, type Team, teamTest } from "../support/team.ts";

const NOW = { historyDays: 0, confirm: true };

/**
 * Profiles `work`. Returns a function that sums a field over the operations
 * that match `filter`.
 */
async function profiled({ db }: Team, filter, work: () => Promise<unknown>) {
  await db.createCollection("system.profile", { capped: true, size: 50e6 });
  await db.command({ profile: 2 });
  await work();
  await db.command({ profile: 0 });
  const operations = await db.collection("system.profile").find(filter)
    .toArray();
  return (key: string) => operations.reduce((sum, it) => sum + it[key], 0);
}

teamTest(
  "gc's deletes examine hardly more documents than they remove",
  async (team) => {
    const a = team.machine();
    // Scattered old revisions tempt the query planner to use the index on
    // `until`.
    for (let i = 0; i < 25; i++) await a.runModel(modelNamed("web"));
    for (let i = 0; i < 4 * STEP; i++) {
      a.write(`files/${i % 250}/${i < 250 ? "kept" : `old/${i}`}`, `${i}`);
    }
    await a.service.markDirty();
    await a.push();
    for (let i = 0; i < 250; i++) await a.delete(`files/${i}/old`);
    await a.push();
    const total = await profiled(
      team,
      { op: "remove" },
      () => admin(a, "gc", NOW),
    );
    assert.ok(total("ndeleted") > 7 * STEP);
    assert.ok(
      total("docsExamined") < 1.1 * total("ndeleted"),
      `${total("docsExamined")} read for ${total("ndeleted")} removed`,
    );
  },
);

teamTest(
  "gc does not read all 300 revisions that share a chunk to learn that the chunk is in use",
  async (team) => {
    const a = team.machine();
    const content = noise(40_000);
    for (let i = 0; i < 300; i++) await a.save(`files/${i}`, content);
    await a.push();
    const total = await profiled(
      team,
      { "command.aggregate": { $in: ["swamp_chunks", "swamp_revisions"] } },
      () => admin(a, "gc", NOW),
    );
    const read = total("docsExamined");
    assert.ok(read > 0 && read < 30, `${read} documents`);
    assert.deepEqual(await a.service.fetchContent("files/0"), content);
  },
);
