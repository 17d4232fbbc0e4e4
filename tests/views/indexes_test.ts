import assert from "node:assert/strict";
import type { Document } from "npm:mongodb@7.10.1";
import { modelNamed } from "../support/host.ts";
import { type Team, teamTest } from "../support/team.ts";

const FILES = 100_000;
const MODELS = 1000;
const web = modelNamed("web");

/** Every value of `key` in an explain's result, at any depth. */
function valuesOf(node: unknown, key: string): unknown[] {
  if (typeof node !== "object" || node === null) return [];
  return Object.entries(node).flatMap(([name, value]) =>
    name === key ? [value] : valuesOf(value, key)
  );
}

/** Asserts that `filter` finds `count` rows, and reads few more than those. */
async function assertIndexed(
  team: Team,
  view: string,
  filter: Document,
  count: number,
) {
  const find = () => team.db.collection(`swamp_${view}`).find(filter);
  assert.equal((await find().toArray()).length, count);
  const explain = await find().explain("executionStats");
  const sum = (key: string) =>
    valuesOf(explain, key).reduce((total, n) => total + Number(n), 0);
  const stages = valuesOf(valuesOf(explain, "winningPlan"), "stage");
  assert.ok(stages.includes("IXSCAN"), String(stages));
  assert.ok(!stages.includes("COLLSCAN"), String(stages));
  assert.equal(sum("collectionScans"), 0);
  for (const key of ["totalDocsExamined", "totalKeysExamined"]) {
    assert.ok(sum(key) > 0 && sum(key) <= 4 * count, `${key}: ${sum(key)}`);
  }
}

/**
 * Copies what the store holds, on the server, as older runs of other models in
 * another namespace. Pushing that many files would take minutes.
 */
async function multiply(team: Team, copies: number) {
  const own = (field: string) => ({
    $ifNull: [{ $concat: ["$copy", "-", `$${field}`] }, "$$REMOVE"],
  });
  const older = (field: string) => ({
    $cond: [`$${field}`, new Date(0), "$$REMOVE"],
  });
  const renamed =
    "_id path item namespace modelType modelId modelName name workflowId workflowName";
  await team.db.collection("swamp_revisions").aggregate([
    { $match: { path: { $exists: true } } },
    { $unset: ["bytes", "attributes"] },
    { $set: { copy: { $range: [0, copies] } } },
    { $unwind: "$copy" },
    { $set: { copy: { $toString: "$copy" } } },
    {
      $set: {
        ...Object.fromEntries(renamed.split(" ").map((it) => [it, own(it)])),
        createdAt: older("createdAt"),
        startedAt: older("startedAt"),
      },
    },
    { $unset: "copy" },
    // With "fail" the server inserts in batches.
    { $merge: { into: "swamp_revisions", whenMatched: "fail" } },
  ]).toArray();
}

teamTest(
  "on 100,000 files, every filter that is documented as indexed uses an index",
  async (team) => {
    const a = team.machine({ namespace: "infra" });
    a.layDownRuns(web, 11);
    const started = `startedAt: '${new Date().toISOString()}'`;
    a.write(
      `infra/outputs/command/shell/execute/${web.modelId}-failed.yaml`,
      `{ definitionId: ${web.modelId}, status: failed, ${started} }`,
    );
    a.write(
      "infra/workflow-runs/w1/workflow-run-1.yaml",
      `{ workflowName: nightly, ${started} }`,
    );
    assert.ok(await a.push() * MODELS >= FILES);
    await multiply(team, MODELS);

    const { modelId, modelType } = web;
    const recent = { $gt: new Date(1) };
    const promised: [string, Document, number][] = [
      ["data", { modelName: "web", isLatest: true }, 2],
      ["data", { modelId, isLatest: true }, 4],
      ["data", { modelId }, 44],
      ["data", { modelName: "web" }, 22],
      ["data", { modelType }, 44],
      ["data", { namespace: "infra" }, 44],
      ["data", { name: "result" }, 11],
      ["data", { isLatest: true }, 4 * (MODELS + 1)],
      ["data", { createdAt: recent }, 44],
      ["runs", { namespace: "infra" }, 12],
      ["runs", { modelType }, 12],
      ["runs", { modelId }, 12],
      ["runs", { startedAt: recent }, 12],
      ["runs", { modelName: "web", startedAt: recent }, 12],
      ["workflow_runs", { namespace: "infra" }, 1],
      ["workflow_runs", { workflowId: "w1" }, 1],
      ["workflow_runs", { workflowName: "nightly" }, 1],
      ["workflow_runs", { startedAt: recent }, 1],
    ];
    for (const [view, filter, count] of promised) {
      await assertIndexed(team, view, filter, count).catch((cause) => {
        throw new Error(`${view}: ${JSON.stringify(filter)}`, { cause });
      });
    }
  },
);
