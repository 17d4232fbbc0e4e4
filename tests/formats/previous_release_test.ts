// Runs the code of each earlier release, taken from git, alongside the current
// code.
import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { datastore } from "../../extensions/datastores/mongodb/mod.ts";
import { admin, storedFiles } from "../admin/support.ts";
import { inventory, storedBytes } from "../cost/support.ts";
import { createHost, modelDir, modelNamed } from "../support/host.ts";
import { filesIn } from "../support/team.ts";
import { createStoreOfFormat1, testsBeside } from "./release.ts";

const [web, db] = [modelNamed("web"), modelNamed("db")];
const result = `${modelDir(web)}/result`;

function releaseTest(name: string, body) {
  for (const release of ["00a2e9d", "d87f8d5"]) {
    testsBeside(release)(`${name} (${release})`, body);
  }
}

/**
 * A copy of the cache for the current code to use. In the copy, the old
 * process's marks look like those of an ended process.
 */
function upgraded(team, { cachePath }, settings = {}) {
  const machine = team.machine(settings);
  cpSync(cachePath, machine.cachePath, {
    recursive: true,
    preserveTimestamps: true,
  });
  return machine;
}

releaseTest(
  "a team shares a store while it upgrades one machine at a time",
  async (team, previous) => {
    const [old, current] = [
      previous(team.machine()),
      team.machine({ swamp: "October" }),
    ];
    for (const [at, machine] of [old, current, old, current].entries()) {
      assert.equal((await machine.runModel(web)).version, at + 1);
    }
    await current.delete(`${result}/1`);
    await current.push();
    await old.sync();
    assert.deepEqual(filesIn(old.cachePath), current.files());
    assert.deepEqual(team.warnings, []);
  },
);

releaseTest(
  "the previous release's unpushed work survives the upgrade",
  async (team, previous) => {
    const machine = team.machine();
    const old = previous(machine);
    const sync = old.syncService();
    const numeric = "data/t/id/123";
    old.write(`${numeric}/1/raw`, "x");
    old.write(`${numeric}/latest`, "1");
    for (const model of [web, web, db]) await old.runModel(model);
    await assert.rejects(
      old.underModelLock(db, async () => {
        machine.remove(modelDir(db));
        await sync.preparePush({ context: { models: [db] } });
        throw new Error("failed");
      }),
      /failed/,
    );
    await sync.markDirty({ relPath: `${result}/1` });
    machine.remove(`${result}/1`);
    await sync.markDirty({ relPath: "files/new" });
    old.write("files/new", "new");
    const files = machine.files();
    // Fire the event that the end of a command fires.
    dispatchEvent(new Event("unload"));

    const a = upgraded(team, machine);
    a.remove(`${numeric}/1`);
    assert.deepEqual(await a.sync(), { pulled: 1, pushed: 12 + 2 + 1 });
    assert.deepEqual(await storedFiles(team), files);
    await assert.rejects(previous(a).sync(), { code: "newer_format" });
  },
);

releaseTest(
  "an upgraded lazy cache gets the newest JSON with its next run",
  async (team, previous) => {
    await createStoreOfFormat1(team);
    const [writer, lazy] = [team.machine(), team.machine()];
    await writer.runModel(web);
    await previous(lazy).syncService().pullChanged({ metadataOnly: true });
    const a = upgraded(team, lazy);
    await a.runModel(db);
    assert.equal(a.read(`${result}/1/raw`), writer.read(`${result}/1/raw`));
    assert.equal(a.files()[`${modelDir(web)}/log/1/raw`], undefined);
  },
);

releaseTest(
  "a cache from the previous release is refused if it is first opened against another store",
  async (team, previous) => {
    const machine = team.machine();
    await previous(machine).runModel(web);
    const a = upgraded(team, machine);
    const config = { ...a.config, prefix: "other" };
    await assert.rejects(
      createHost({ ...a, datastore, config }).sync(),
      /another store/,
    );
    assert.equal(
      await team.db.collection("other_revisions").countDocuments(),
      0,
    );
    assert.deepEqual(await a.sync(), { pulled: 0, pushed: 0 });
    assert.deepEqual(team.warnings, []);
  },
);

releaseTest(
  "a migration that an earlier release has only previewed is pushed",
  async (team, previous) => {
    const machine = team.machine();
    const old = previous(machine);
    await old.runModel(web);
    Deno.mkdirSync(machine.at("infra"));
    for (const top of ["data", "outputs", "definitions-evaluated"]) {
      Deno.renameSync(machine.at(top), machine.at(`infra/${top}`));
    }
    await old.syncService().markDirty();
    await old.syncService().previewPush({ namespace: "infra" });
    const a = upgraded(team, machine, { namespace: "infra" });
    assert.deepEqual(await a.sync(), { pulled: 0, pushed: 28 });
    assert.deepEqual(await storedFiles(team), machine.files());
  },
);

releaseTest(
  "the previous release refuses a new store, and writes nothing to it",
  async (team, previous) => {
    await team.machine().runModel(web);
    const before = await storedFiles(team);
    await assert.rejects(previous(team.machine()).runModel(web), {
      code: "newer_format",
    });
    assert.deepEqual(await storedFiles(team), before);
  },
);

releaseTest(
  "`upgrade` keeps every file, shuts the previous release out without losing its work, and stops copying repeated results",
  async (team, previous) => {
    const [machine, current] = [team.machine(), team.machine()];
    const old = previous(machine);
    const attributes = JSON.parse(inventory(10e3));
    const costOfRun = async () => {
      const before = await storedBytes(team);
      await current.runModel(web, { attributes });
      return await storedBytes(team) - before;
    };
    await old.runModel(web, { attributes });
    await costOfRun();
    const inFormat1 = await costOfRun();
    assert.equal((await admin(current, "upgrade")).format, 1);
    await old.sync();

    // Both releases have a push under way as the format changes.
    const sync = old.syncService();
    await sync.markDirty({ relPath: "files/old" });
    old.write("files/old", "old");
    await current.save("files/current", "current");
    const prepared = [
      await sync.preparePush(),
      await current.service.preparePush(),
    ];
    const done = await admin(current, "upgrade", { confirm: true });
    assert.deepEqual([done.ok, done.format], [true, 2]);
    await assert.rejects(sync.commitPush(prepared[0]), {
      code: "newer_format",
    });
    assert.equal(await current.service.commitPush(prepared[1]), 1);

    assert.ok(await costOfRun() < inFormat1 - 9e3);
    const updated = upgraded(team, machine);
    assert.equal((await updated.sync()).pushed, 1);
    assert.deepEqual(await storedFiles(team), {
      ...current.files(),
      "files/old": "old",
    });
    assert.deepEqual(updated.files(), await storedFiles(team));
    assert.equal((await admin(current, "check")).ok, true);
    assert.equal(
      (await admin(current, "upgrade", { confirm: true })).ok,
      false,
    );
  },
);
