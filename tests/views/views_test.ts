import assert from "node:assert/strict";
import { userAtHost } from "../../extensions/datastores/mongodb/base/process.ts";
import { MongoClient } from "npm:mongodb@7.10.1";
import { modelNamed } from "../support/host.ts";
import { startMongod } from "../support/mongod.ts";
import { createTeam, teamTest } from "../support/team.ts";
import {
  metadata,
  migrate,
  MODEL,
  rows,
  saveVersion,
  versions,
} from "./items.ts";

const web = modelNamed("web");
const START = "2026-03-04T05:06:07.000Z";
const END = "2026-03-04T05:06:09.500Z";
const TIMES = `startedAt: '${START}', completedAt: '${END}'`;
const TIMING = {
  startedAt: new Date(START),
  completedAt: new Date(END),
  durationMs: 2500,
};

teamTest(
  "the data view shows a version as a document, with its JSON content as attributes",
  async (team) => {
    const a = team.machine();
    await saveVersion(a, "state", 1, '{"up":true,"ports":[22,443]}');
    await a.push();
    assert.deepEqual(await rows(team, "data"), [{
      _id: `${MODEL}/state/1/metadata.yaml`,
      namespace: "",
      modelType: "acme/host",
      modelId: "id-1",
      modelName: "web",
      name: "state",
      version: 1,
      isLatest: true,
      contentType: "application/json",
      tags: { modelName: "web" },
      createdAt: new Date("2026-03-04T05:06:07.008Z"),
      size: 28,
      pushedBy: userAtHost(),
      attributes: { up: true, ports: [22, 443] },
    }]);
  },
);

teamTest(
  "the runs view shows the model's name even for a failed run that wrote no data",
  async (team) => {
    const a = team.machine({ namespace: "infra" });
    await a.runModel(web);
    await a.runModel(modelNamed("db"));
    const path =
      `infra/outputs/command/shell/execute/${web.modelId}-failed.yaml`;
    await a.save(
      path,
      `{ id: r2, definitionId: ${web.modelId}, status: failed, ${TIMES},
       error: { message: no route }, artifacts: { dataArtifacts: [] },
       provenance: { triggeredBy: manual, initiatedBy: ada } }`,
    );
    await a.push();
    const runs = await rows(team, "runs", { modelName: "web" });
    assert.deepEqual(runs.map((it) => it.status), ["succeeded", "failed"]);
    assert.deepEqual(runs[1], {
      _id: path,
      namespace: "infra",
      modelType: "command/shell",
      modelId: web.modelId,
      modelName: "web",
      runId: "r2",
      method: "execute",
      status: "failed",
      ...TIMING,
      error: "no route",
      triggeredBy: "manual",
      initiatedBy: "ada",
    });
    assert.equal((await rows(team, "runs")).length, 3);
  },
);

teamTest(
  "a workflow run whose record is rewritten stays one document in its view",
  async (team) => {
    const a = team.machine();
    const path = "workflow-runs/w1/workflow-run-r1.yaml";
    await a.save(path, "{ workflowName: nightly, status: running }");
    await a.push();
    assert.equal((await rows(team, "workflow_runs"))[0].status, "running");
    await a.save(
      path,
      `{ workflowName: nightly, status: failed, ${TIMES}, initiatedBy: ada,
       failureReason: no route, tags: { env: prod }, jobs: [{ jobName: main,
       steps: [{ stepName: ping, status: failed, error: no route, ${TIMES} }] }] }`,
    );
    await a.push();
    const failure = { status: "failed", error: "no route", ...TIMING };
    assert.deepEqual(await rows(team, "workflow_runs"), [{
      _id: path,
      namespace: "",
      workflowId: "w1",
      workflowName: "nightly",
      runId: "r1",
      ...failure,
      initiatedBy: "ada",
      tags: { env: "prod" },
      steps: [{ job: "main", name: "ping", ...failure }],
    }]);
  },
);

teamTest("a push shows in no view before its commit", async (team) => {
  const a = team.machine();
  await saveVersion(a, "state", 1, '"committed"');
  await a.push();
  const shown = async () => [
    (await rows(team, "data")).map((it) => [it.attributes, it.isLatest]),
    (await rows(team, "runs")).length,
    (await rows(team, "workflow_runs")).length,
  ];
  await saveVersion(a, "state", 1, '"rewritten"');
  await saveVersion(a, "state", 2, '"new"');
  await a.save("outputs/t/m/run.yaml", "status: failed");
  await a.save("workflow-runs/w/workflow-run-1.yaml", "status: failed");
  await a.service.preparePush();
  const manifest = await a.service.preparePush();
  assert.deepEqual(await shown(), [[["committed", true]], 0, 0]);
  await a.service.commitPush(manifest);
  assert.deepEqual(await shown(), [
    [["rewritten", false], ["new", true]],
    1,
    1,
  ]);
});

teamTest("isLatest follows new and deleted versions", async (team) => {
  const a = team.machine();
  for (const version of [1, 2, 3]) await saveVersion(a, "state", version, "0");
  await a.push();
  assert.deepEqual(await versions(team), ["state 1", "state 2", "state 3*"]);

  await a.delete(`${MODEL}/state/3`);
  a.write(`${MODEL}/state/latest`, "2");
  await a.push();
  assert.deepEqual(await versions(team), ["state 1", "state 2*"]);

  await a.delete(`${MODEL}/state/1`);
  await a.push();
  assert.deepEqual(await versions(team), ["state 2*"]);

  await saveVersion(a, "state", 3, "1");
  await a.push();
  assert.deepEqual(await versions(team), ["state 2", "state 3*"]);

  await a.delete(`${MODEL}/state`);
  await a.push();
  assert.deepEqual(await versions(team), []);
});

teamTest(
  "appending to a version updates its size in the view, and does not change isLatest",
  async (team) => {
    const a = team.machine();
    const text = metadata("text/plain");
    for (const version of [1, 2]) {
      await saveVersion(a, "log", version, "a", text);
    }
    await a.push();
    for (const version of [2, 1]) {
      await a.save(`${MODEL}/log/${version}/raw`, "abc");
      await a.save(`${MODEL}/log/${version}/metadata.yaml`, `${text}size: 3`);
      await a.push();
      assert.deepEqual(await versions(team), ["log 1", "log 2*"]);
    }
    assert.deepEqual((await rows(team, "data")).map((it) => it.size), [3, 3]);
  },
);

teamTest("after a rename only the new name is the latest", async (team) => {
  const a = team.machine();
  await saveVersion(a, "old", 1, "1");
  await a.push();
  await saveVersion(a, "new", 1, "1");
  await saveVersion(a, "old", 2, "{}", `${metadata()}lifecycle: deleted`);
  await a.push();
  assert.deepEqual(await versions(team), ["new 1*", "old 1"]);
});

teamTest(
  "after a namespace migration, the views show the same documents under the namespace",
  async (team) => {
    const a = team.machine();
    await a.runModel(web);
    await a.runModel(web);
    await a.save("workflow-runs/w/workflow-run-1.yaml", "status: failed");
    await a.push();
    const all = async () =>
      (await Promise.all(
        ["data", "runs", "workflow_runs"].map((view) => rows(team, view)),
      )).flat();
    const before = await all();
    assert.equal(before.length, 11);
    assert.equal(before.filter((it) => it.isLatest).length, 4);

    await migrate(a, "infra");
    assert.deepEqual(
      await all(),
      before.map((it) => ({
        ...it,
        _id: `infra/${it._id}`,
        namespace: "infra",
      })),
    );
  },
);

teamTest(
  "the views never show the losing content of a conflict, or control records",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await saveVersion(a, "state", 1, '"first"');
    await saveVersion(b, "state", 1, '"second"', `${metadata()}id: b`);
    await a.save("outputs/t/m/run.yaml", "status: first");
    await b.save("outputs/t/m/run.yaml", "status: second");
    await a.push();
    await b.push();
    assert.match(team.warnings.join(), /state\/1/);
    const record = new TextEncoder().encode(metadata());
    await a.service.controlPlaneStore()
      .put(`${MODEL}/token/1/metadata.yaml`, record);

    const data = await rows(team, "data");
    assert.deepEqual(data.map((it) => [it.attributes, it.isLatest]), [
      ["first", true],
    ]);
    assert.deepEqual((await rows(team, "runs")).map((it) => it.status), [
      "first",
    ]);
  },
);

teamTest(
  "if a push is aborted at any step of updating the views, another machine's push completes the update",
  async (team) => {
    const b = team.machine();
    for (let done = 0, steps = 1; done < steps; done++) {
      const relay = team.relay();
      const a = team.machine({ uri: relay.uri });
      const name = `cut-${done}`;
      for (const version of [1, 2]) await saveVersion(a, name, version, "0");
      await a.push();
      await saveVersion(a, name, 3, "3");
      await a.delete(`${MODEL}/${name}/1`);

      const killed = new AbortController();
      relay.onRequest = async ({ body }) => {
        if (killed.signal.aborted) return "drop";
        if (body.update !== "swamp_revisions") return;
        steps = body.updates.length;
        const updates = body.updates.slice(0, done);
        if (done) await team.db.command({ update: body.update, updates });
        killed.abort();
        return "drop";
      };
      await assert.rejects(a.push({ signal: killed.signal }), {
        name: "AbortError",
      });
      const shown = async () =>
        (await versions(team)).filter((it) => it.startsWith(name));
      if (!done) assert.deepEqual(await shown(), [`${name} 1`, `${name} 2*`]);

      await b.save(`files/${name}`, "unrelated");
      await b.push();
      assert.deepEqual(await shown(), [`${name} 2`, `${name} 3*`]);
      // The aborted push could not release the model's lock, which would block
      // the next round.
      await team.db.collection("swamp_locks").deleteMany({});
    }
  },
);

teamTest(
  "a machine with `queryable: false` creates no views, and its pushes do not appear in existing ones",
  async (team) => {
    const off = team.machine({ queryable: false });
    await off.runModel(web);
    assert.deepEqual(
      await team.db.listCollections({ type: "view" }).toArray(),
      [],
    );

    const on = team.machine();
    await on.runModel(web);
    await off.runModel(web);
    const results = await rows(team, "data", { name: "result" });
    assert.deepEqual(results.map((it) => [it.version, it.isLatest]), [[
      2,
      false,
    ]]);
    assert.equal((await rows(team, "runs")).length, 1);
    await on.pull();
    assert.deepEqual(on.files(), off.files());
  },
);

Deno.test({
  name: "the read role is enough to query the views",
  sanitizeOps: false,
  sanitizeResources: false,
  async fn() {
    await using server = await startMongod({ auth: true });
    await using team = await createTeam(server.uri);
    await team.machine().runModel(web, { attributes: { up: true } });
    await team.db.command({ createUser: "ada", pwd: "x", roles: ["read"] });
    const { database } = team.config;
    await using reader = new MongoClient(
      `mongodb://ada:x@127.0.0.1:${server.ports[0]}/${database}`,
    );
    const view = (name: string) => reader.db().collection(`swamp_${name}`);
    assert.equal(
      await view("data").countDocuments({ "attributes.up": true }),
      1,
    );
    assert.equal(await view("runs").countDocuments({ modelName: "web" }), 1);
  },
});
