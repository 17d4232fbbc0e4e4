import assert from "node:assert/strict";
import { admin, commit, storedFiles } from "../admin/support.ts";
import { teamTestsOn } from "../security/own_server.ts";
import { modelNamed } from "../support/host.ts";
import { startMongod } from "../support/mongod.ts";
import type { Machine, Team } from "../support/team.ts";
import { rows } from "../views/items.ts";
import { manualFor, tools } from "./manual.ts";

const skipped = (name: string) =>
  Deno.test.ignore(`${name} (no mongodump on PATH)`, () => {});
const standaloneTest = tools ? teamTestsOn({ auth: true }) : skipped;
const replicaSetTest = tools
  ? teamTestsOn({ members: 1, auth: true })
  : skipped;
const web = modelNamed("web");
const withoutDrop = (commands: string) => commands.replace("--drop", "");
const collect = (machine: Machine) =>
  admin(machine, "gc", { historyDays: 0, confirm: true });

/** The manual's commands, as a new user who has only this role. */
async function as(team: Team, role: string, variables = {}) {
  const db = role === "backup" ? "admin" : team.config.database;
  const name = crypto.randomUUID();
  await team.db.admin().command({
    createUser: name,
    pwd: "pw",
    roles: [{ role, db }],
  });
  const URI = team.config.uri.replace(/\/\/.*@/, `//${name}:pw@`);
  return manualFor(team, { URI, ...variables });
}

async function assertAllAgree(team: Team, machines: Machine[]) {
  for (const machine of [...machines, ...machines]) await machine.sync();
  const stored = await storedFiles(team);
  for (const machine of machines) assert.deepEqual(machine.files(), stored);
  const { ok, summary } = await admin(machines[0], "check");
  assert.ok(ok, summary);
  return stored;
}

for (
  const [server, test] of [["a standalone server", standaloneTest], [
    "a replica set",
    replicaSetTest,
  ]]
) {
  test(`on ${server}, a restore brings back what history has lost, and keeps later work`, async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    const other = team.machine({ prefix: "other" });
    await a.runModel(web);
    await commit(a, { "files/lost": "x".repeat(100_000) });
    await commit(other, { "files/x": "before" });
    const backedUp = a.files();
    await (await as(team, "read"))("Dump the database");

    await commit(a, { "files/lost": null, "files/later": "later" });
    await commit(other, { "files/x": "after" });
    await b.sync();
    await collect(a);
    await (await as(team, "readWrite"))("Restore");

    assert.deepEqual(await storedFiles(team), backedUp);
    assert.equal((await rows(team, "data")).length, 4);
    assert.deepEqual(await assertAllAgree(team, [a, b]), {
      ...backedUp,
      "files/later": "later",
    });
    const newcomer = team.machine({ prefix: "other" });
    await newcomer.pull();
    assert.equal(newcomer.read("files/x"), "after");
  });
}

replicaSetTest(
  "a dump with the oplog is whole, though the team kept pushing",
  async (team) => {
    await using spare = await startMongod();
    const a = team.machine();
    await commit(a, { "files/0": "0" });
    const manual = await as(team, "backup", { SPARE_URI: spare.uri });
    let isDumping = true;
    const dumped = manual("Dump a replica set that is in use").finally(() =>
      isDumping = false
    );
    const pushing = async () => {
      for (let n = 1; isDumping; n++) {
        await commit(a, {
          [`files/${n}`]: `${n}`,
          "files/0": `${n}`,
        });
      }
    };
    await Promise.all([dumped, pushing()]);
    await team.db.dropDatabase();
    await (await as(team, "readWrite"))("Restore");

    const stored = await storedFiles(team);
    assert.equal(Object.keys(stored).length, Number(stored["files/0"]) + 1);
    const latest = a.files();
    assert.equal((await admin(a, "check")).ok, true);
    assert.deepEqual(await assertAllAgree(team, [a]), latest);
  },
);

standaloneTest(
  "check notices a backup that was laid over the store, until it is restored properly",
  async (team) => {
    const a = team.machine();
    const manual = await as(team, "readWrite");
    await commit(a, { "files/deleted": "x", "files/kept": "x" });
    await manual("Dump the database");
    await commit(a, { "files/deleted": null });
    await collect(a);
    assert.equal((await admin(a, "check")).ok, true);

    await manual("Restore", withoutDrop);
    // Neither later work, a collection nor a repair may hide it.
    await commit(a, { "files/later": "x" });
    await collect(a);
    for (const repair of [false, true]) {
      const { ok, summary, problems } = await admin(a, "check", { repair });
      assert.equal(ok, false);
      assert.match(summary, /without replacing it.*mongorestore --drop/);
      assert.partialDeepStrictEqual(problems, [{ kind: "commit", commit: 1 }]);
    }

    const newcomer = team.machine();
    await newcomer.pull();
    await manual("Restore");
    assert.deepEqual(Object.keys(await assertAllAgree(team, [a, newcomer])), [
      "files/deleted",
      "files/kept",
      "files/later",
    ]);
  },
);

standaloneTest(
  "check notices the backup of an earlier store of the same name",
  async (team) => {
    const manual = await as(team, "readWrite");
    await commit(team.machine(), { "files/old": "x" });
    await manual("Dump the database");
    await team.db.dropDatabase();
    const a = team.machine();
    await commit(a, { "files/new": "x" });
    await manual("Restore", withoutDrop);
    const { ok, summary } = await admin(a, "check");
    assert.equal(ok, false);
    assert.match(summary, /without replacing it/);
  },
);
