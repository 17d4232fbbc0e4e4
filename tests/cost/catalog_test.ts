// Other repos get a namespace's catalog built from the store's files, not from
// one machine's export.
import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { modelDir, modelNamed } from "../support/host.ts";
import { planRun } from "../support/run_files.ts";
import { type Team, teamTest } from "../support/team.ts";
import { testsBeside } from "../formats/release.ts";
import { commitUnpublished } from "../admin/support.ts";

const [web, db] = [modelNamed("web"), modelNamed("db")];
const result = `${modelDir(web, "ns")}/result`;
const EXPORT = "ns/.catalog-export.json";

async function rowsOf(team: Team) {
  const [catalog] = await team.machine().service.pullForeignCatalogs(["ns"]);
  return catalog?.rows;
}

/** Each result as "web 2", with a star on the latest. */
async function results(team: Team) {
  return (await rowsOf(team)).filter((it) => it.data_name === "result")
    .map((it) => `${it.model_name} ${it.version}${it.is_latest ? "*" : ""}`)
    .sort();
}

/** The files of the next version of web's result, with `edit` applied to its metadata. */
function nextResult(machine, edit = (text: string) => text) {
  const { cachePath } = machine;
  const { steps } = planRun({ cachePath, namespace: "ns" }, web);
  return Object.fromEntries(
    steps.find(({ mark }) => mark === result).files.map((it) => [
      it.relPath,
      it.relPath.endsWith(".yaml") ? edit(it.content) : it.content,
    ]),
  );
}

async function pushResult(machine, edit?) {
  for (const [path, text] of Object.entries(nextResult(machine, edit))) {
    await machine.save(path, text);
  }
  await machine.push();
}

teamTest(
  "a catalog has every machine's versions, and no deleted one",
  async (team) => {
    const [a, job] = [{}, { queryable: false }].map((config) =>
      team.machine({ namespace: "ns", ...config })
    );
    assert.equal(await rowsOf(team), undefined);
    for (const model of [web, web]) await a.runModel(model);
    await job.runModel(db);
    await team.machine({ namespace: "ns-2" }).runModel(modelNamed("other"));
    assert.deepEqual(await results(team), ["db 1*", "web 1", "web 2*"]);
    await a.delete(`${result}/1`);
    await a.push();
    await commitUnpublished(team, nextResult(a));
    assert.deepEqual(await results(team), ["db 1*", "web 2", "web 3*"]);
    assert.deepEqual(team.warnings, []);
  },
);

teamTest(
  "the catalog marks each workflow step's newest version as latest, and omits an item that is marked deleted",
  async (team) => {
    const a = team.machine({ namespace: "ns" });
    for (const step of ["x", "y", "x"]) {
      await pushResult(
        a,
        (it) => it.replace("  ownerRef", `  stepName: ${step}\n$&`),
      );
    }
    assert.deepEqual(await results(team), ["web 1", "web 2*", "web 3*"]);
    await pushResult(a, (it) => `${it}lifecycle: deleted\n`);
    assert.equal(await rowsOf(team), undefined);
    await pushResult(a, (it) => it.replace("infinite", "0h"));
    assert.deepEqual(await results(team), [
      "web 1",
      "web 2*",
      "web 3*",
      "web 5*",
    ]);
    const { lifetime, garbage_collection, lifecycle } = (await rowsOf(team)).at(
      -1,
    );
    assert.deepEqual([lifetime, garbage_collection, lifecycle], [
      "workflow",
      "10",
      "active",
    ]);
  },
);

teamTest(
  "the catalog skips unreadable versions with a warning each, and lists the rest",
  async (team) => {
    const a = team.machine({ namespace: "ns" });
    await pushResult(a, (it) => it.replace(/^lifetime.*\n/m, ""));
    for (let i = 0; i < 2; i++) await pushResult(a);
    await team.db.collection("swamp_revisions").updateOne(
      { path: `${result}/2/metadata.yaml` },
      { $set: { bytes: new Uint8Array(1) } },
    );
    assert.deepEqual(await results(team), ["web 3*"]);
    assert.equal(team.warnings.length, 2);
    assert.match(team.warnings.join(), /1\/metadata.yaml.*lacks a field/);
    assert.match(team.warnings.join(), /2\/metadata.yaml.*fails its hash/);
  },
);

teamTest(
  "rows given to exportCatalog are added to the catalog, but do not replace rows built from the store",
  async (team) => {
    const a = team.machine({ namespace: "ns" });
    await a.service.exportCatalog("ns", []);
    assert.deepEqual(await rowsOf(team), []);
    await pushResult(a);
    const [stored] = await rowsOf(team);
    const other = { data_name: "other", tags: { "$odd.key": null } };
    await a.service.exportCatalog("ns", [{ ...stored, size: -1 }, other]);
    assert.deepEqual(await rowsOf(team), [stored, other]);
    await team.machine({ namespace: "ns" }).service.exportCatalog("ns", []);
    assert.deepEqual(await rowsOf(team), [stored]);
    assert.deepEqual(team.warnings, []);
  },
);

teamTest("swamp's .catalog-export.json is never pushed", async (team) => {
  const relay = team.relay();
  const a = team.machine({ namespace: "ns", uri: relay.uri });
  await a.runModel(web);
  await a.save(EXPORT, JSON.stringify([{ data_name: "of another store" }]));
  relay.reset();
  assert.equal(await a.push(), 0);
  assert.deepEqual(relay.stats.commands.map(({ name }) => name), ["aggregate"]);
  assert.equal((await a.runModel(web)).pushed, 13);
  const stored = await team.db.collection("swamp_revisions").distinct("path");
  assert.ok(stored.length > 0 && !stored.includes(EXPORT));
});

testsBeside("d87f8d5")(
  "the previous release's stored catalog export is neither used nor changed by this release",
  async (team, previous) => {
    const machine = team.machine({ namespace: "ns" });
    const old = previous({ ...machine, namespace: "ns" });
    const oldRows = async () =>
      (await old.syncService().pullForeignCatalogs(["ns"]))[0].rows
        .map((it) => it.model_name);
    await old.runModel(web);
    const current = team.machine({ namespace: "ns" });
    await current.runModel(db);
    await current.sync();
    assert.deepEqual(await results(team), ["db 1*", "web 1*"]);
    assert.deepEqual(await oldRows(), ["web"]);

    // A cache from the previous release lists the export in its index.
    const upgraded = team.machine({ namespace: "ns" });
    cpSync(machine.cachePath, upgraded.cachePath, {
      recursive: true,
      preserveTimestamps: true,
    });
    await upgraded.runModel(db);
    upgraded.remove(EXPORT);
    await upgraded.service.markDirty();
    await upgraded.sync();
    assert.deepEqual(await upgraded.sync(), { pulled: 0, pushed: 0 });
    assert.deepEqual(await oldRows(), ["web"]);
    assert.deepEqual(team.warnings, []);
  },
);
