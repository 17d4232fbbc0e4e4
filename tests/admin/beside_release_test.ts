// The operations on a store that the first release wrote, and with that release's
// caches.
import assert from "node:assert/strict";
import { testsBeside } from "../formats/release.ts";
import { modelDir, modelNamed } from "../support/host.ts";
import { admin, as, withValue } from "./support.ts";

const web = modelNamed("web");
const releaseTest = testsBeside("d87f8d5");

releaseTest(
  "a restore follows a migration that the first release made",
  async (team, previous) => {
    const machine = team.machine();
    const old = previous(machine);
    await as("ann", () => old.runModel(web));
    await old.underModelLock(web, async (sync) => {
      await sync.markDirty({ relPath: `${modelDir(web)}/log` });
      machine.remove(`${modelDir(web)}/log`);
    });
    Deno.mkdirSync(machine.at("infra"));
    for (const top of ["data", "outputs", "definitions-evaluated"]) {
      Deno.renameSync(machine.at(top), machine.at(`infra/${top}`));
    }
    await old.syncService().markDirty();
    await previous({ ...machine, namespace: "infra" }).sync();

    const [a, site] = [team.machine({ namespace: "infra" }), {
      namespace: "infra",
    }];
    const { changes } = await admin(a, "history", { item: "result" }, site);
    assert.match(changes[0].by, /^ann@/);
    const args = { model: "web", commit: 1, exact: true, confirm: true };
    const { added, deleted } = await admin(a, "restore", args, site);
    assert.deepEqual([added, deleted], [3, 0]);
  },
);

releaseTest(
  "a cache of the first release loses a redacted text at its next sync",
  async (team, previous, previousAdmin) => {
    const [a, mate] = [team.machine(), team.machine()];
    const old = previous(mate);
    await old.runModel(web, { attributes: { password: "hunter2" } });
    await a.runModel(web, {
      attributes: { password: "hunter2", padding: "x".repeat(9000) },
    });
    await old.sync();
    const { ok } = await withValue(a, "purge", "hunter2", {
      redact: true,
      confirm: true,
    });
    assert.deepEqual([ok, (await old.sync()).pushed], [true, 0]);
    assert.doesNotMatch(JSON.stringify(mate.files()), /hunter2/);
    assert.deepEqual(mate.files(), a.files());
    assert.equal((await previousAdmin(mate, "check")).ok, true);
    const chunks = await team.db.collection("swamp_chunks").find().toArray();
    assert.deepEqual(chunks.map((it) => it.parsed.attributes.password), [
      "REDACTE",
    ]);
  },
);
