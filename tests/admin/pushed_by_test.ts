// Who pushed each version.
import assert from "node:assert/strict";
import { modelDir, modelNamed } from "../support/host.ts";
import { teamTest } from "../support/team.ts";
import { migrate } from "../sync/migrate.ts";
import { admin, as, commit, withValue } from "./support.ts";

const web = modelNamed("web");

async function pushers(team) {
  const rows = await team.db.collection("swamp_data").find({ name: "result" })
    .sort({ version: 1 }).toArray();
  return rows.map(({ pushedBy }) => pushedBy?.split("@")[0]);
}

teamTest(
  "a restore keeps who pushed each version, even a version that it renumbers",
  async (team) => {
    const a = team.machine();
    await as("ann", () => a.runModel(web));
    await commit(a, { [modelDir(web)]: null });
    await as("bob", () => a.runModel(web));
    await as(
      "eve",
      () => admin(a, "restore", { model: "web", commit: 1, confirm: true }),
    );
    assert.deepEqual(await pushers(team), ["ann", "bob"]);
  },
);

teamTest(
  "a push upgrades an earlier release's views, so that they show pushedBy",
  async (team) => {
    const a = team.machine();
    await as("ann", () => a.runModel(web));
    await team.db.command({
      collMod: "swamp_data",
      viewOn: "swamp_revisions",
      pipeline: [{ $match: { view: "data" } }, { $project: { name: 1 } }],
    });
    await team.db.collection("swamp_heads").updateOne({}, {
      $unset: { viewsVersion: "" },
    });
    await as("bob", () => a.runModel(web));
    assert.deepEqual(await pushers(team), ["ann", "bob"]);
  },
);

/** The first release did not store `pushedBy`. */
function forgetPushers(team) {
  return team.db.collection("swamp_revisions")
    .updateMany({}, { $unset: { pushedBy: "" } });
}

for (const namespace of ["", "infra"]) {
  teamTest(
    `redacting a version without pushedBy keeps who pushed it${
      namespace && ", after a migration"
    }`,
    async (team) => {
      const a = team.machine();
      await as(
        "ann",
        () => a.runModel(web, { attributes: { key: "hunter2" } }),
      );
      if (namespace) {
        const moves = Object.entries(a.files())
          .flatMap(([path, text]) => [[path, null], [`infra/${path}`, text]]);
        await as("mover", () => commit(a, Object.fromEntries(moves)));
      }
      await forgetPushers(team);
      const args = { redact: true, confirm: true };
      await as("eve", () => withValue(a, "purge", "hunter2", args));
      const { changes } = await admin(a, "history", { item: "result" }, {
        namespace,
      });
      assert.match(String(changes[0].by), /^ann@/);
      assert.deepEqual(await pushers(team), ["ann"]);
    },
  );
}

teamTest(
  "renumbering a version without pushedBy keeps who pushed it",
  async (team) => {
    const a = team.machine();
    await as("ann", () => a.runModel(web));
    await commit(a, { [modelDir(web)]: null });
    await as("bob", () => a.runModel(web));
    await forgetPushers(team);
    const args = { model: "web", commit: 1, confirm: true };
    await as("eve", () => admin(a, "restore", args));
    assert.equal((await pushers(team))[1], "bob");
  },
);

/** The value and the user of the last change to `attribute`. */
async function lastChange(machine, attribute, site = {}) {
  const args = { model: "web", item: "result", attribute };
  const { changes: [{ after, by }] } = await admin(
    machine,
    "history",
    args,
    site,
  );
  return [after, by && by.split("@")[0]];
}

teamTest(
  "history names who reordered a list of objects, but not who reordered keys",
  async (team) => {
    const a = team.machine();
    const [deny, allow] = [{ name: "deny", port: 22 }, {
      name: "allow",
      port: 0,
    }];
    const runs = {
      ann: [deny, allow],
      bob: [allow, deny],
      eve: [{ port: 0, name: "allow" }, deny],
    };
    for (const [user, rules] of Object.entries(runs)) {
      await as(user, () => a.runModel(web, { attributes: { rules } }));
    }
    assert.deepEqual(await lastChange(a, "rules"), [[allow, deny], "bob"]);
  },
);

teamTest(
  "history names who edited a version by hand, and nobody once that commit has expired",
  async (team) => {
    const a = team.machine();
    const raw = `${modelDir(web)}/result/1/raw`;
    await as("ann", () => a.runModel(web, { attributes: { workers: 2 } }));
    a.write(raw, a.read(raw).replace("2", "9"));
    await as("bob", () => admin(a, "rescan"));
    assert.deepEqual(await lastChange(a, "workers"), [9, "bob"]);
    await commit(a, { "files/later": "x" });
    await admin(a, "gc", { historyDays: 0, confirm: true });
    assert.deepEqual(await lastChange(a, "workers"), [9, null]);
  },
);

teamTest(
  "a version that a migration keeps as a conflict keeps who pushed it",
  async (team) => {
    const site = { namespace: "infra" };
    const [a, b] = [team.machine(), team.machine(site)];
    await as("ann", () => a.runModel(web, { attributes: { from: "root" } }));
    await as("bob", () => b.runModel(web, { attributes: { from: "infra" } }));
    await migrate(a, "", "infra");
    await as("mover", () => a.push(site));
    const adopt = {
      action: "adopt",
      model: "web",
      item: "result",
      confirm: true,
    };
    await as("eve", () => admin(b, "conflicts", adopt, site));
    assert.deepEqual(await lastChange(b, "from", site), ["root", "ann"]);
  },
);
