// A leftover is a version that a failed push has left in a cache.
import assert from "node:assert/strict";
import { admin, storedFiles } from "../admin/support.ts";
import { modelDir, modelNamed } from "../support/host.ts";
import { teamTest } from "../support/team.ts";

const [web, db] = [modelNamed("web"), modelNamed("db")];
const result = `${modelDir(web)}/result`;

async function leaveOver(machine, item, version) {
  for (const name of ["raw", "metadata.yaml"]) {
    await machine.save(`${item}/${version}/${name}`, "leftover");
  }
  await machine.save(`${item}/latest`, `${version}`);
}

/** A teammate, and a machine whose leftover is version 2 of the result. */
async function pair(team) {
  const [teammate, a] = [team.machine(), team.machine()];
  await a.runModel(web);
  await leaveOver(a, result, 2);
  return [teammate, a];
}

const COMMANDS = {
  "`data gc`": (machine, work) => machine.underGlobalLock(work),
  "a run of another model": (machine, work) => machine.underModelLock(db, work),
};

for (const [command, under] of Object.entries(COMMANDS)) {
  teamTest(
    `${command} reads a teammate's newest version, and not a leftover that has lost to it`,
    async (team) => {
      const [teammate, a] = await pair(team);
      for (const run of [2, 3]) {
        await teammate.runModel(web, { attributes: { run } });
      }
      const { value } = await under(
        a,
        () => a.read(`${result}/${a.read(`${result}/latest`)}/raw`),
      );
      assert.equal(value, '{"run":3}');
      const { conflicts } = await admin(a, "conflicts");
      assert.ok(conflicts.some(({ path }) => path === `${result}/2/raw`));
    },
  );
}

teamTest(
  "when a leftover loses to a teammate's half-written version, `latest` names the last whole one",
  async (team) => {
    const [teammate, a] = await pair(team);
    await teammate.underModelLock(
      web,
      () => teammate.save(`${result}/2/raw`, "half"),
    );
    await a.sync();
    assert.equal((await storedFiles(team))[`${result}/latest`], "1");
  },
);

teamTest(
  "a leftover becomes the latest version of an item whose first write a teammate rolled back",
  async (team) => {
    const [teammate, a] = [team.machine(), team.machine()];
    await leaveOver(a, result, 1);
    await teammate.underModelLock(
      web,
      () => teammate.save(`${result}/latest`, "0"),
    );
    await a.sync();
    assert.equal((await storedFiles(team))[`${result}/latest`], "1");
    assert.deepEqual(team.warnings, []);
  },
);

teamTest(
  "`data gc` does not read a leftover that has lost, even while a teammate holds its model's lock",
  async (team) => {
    const [teammate, a] = await pair(team);
    await teammate.runModel(web, { attributes: { run: 2 } });
    const { value } = await teammate.lock(web).withLock(() =>
      a.underGlobalLock(() => a.read(`${result}/2/raw`))
    );
    assert.equal(value, '{"run":2}');
  },
);

teamTest(
  "a leftover does not revive an item that a teammate deleted, and then wrote and rolled back",
  async (team) => {
    const [teammate, a] = await pair(team);
    await teammate.underModelLock(web, () => teammate.delete(result));
    await teammate.underModelLock(
      web,
      () => teammate.save(`${result}/latest`, "0"),
    );
    await a.sync();
    assert.equal((await storedFiles(team))[`${result}/2/raw`], undefined);
  },
);

teamTest(
  "a pull that saves a leftover as a conflict leaves a lost config change to fail its own push",
  async (team) => {
    const [teammate, a] = await pair(team);
    const path = "config/models/t/web.yaml";
    await teammate.runModel(web);
    await teammate.save(path, "theirs\n");
    await teammate.push();
    await a.save(path, "mine\n");
    await a.underModelLock(
      db,
      () => assert.rejects(a.push(), { code: "conflict" }),
    );
  },
);
