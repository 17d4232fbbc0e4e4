// swamp moves `latest` last. Until then it may still append to a new version, or
// roll it back, and no lock need protect that version.
import assert from "node:assert/strict";
import { admin, storedFiles } from "../admin/support.ts";
import { modelDir, modelNamed } from "../support/host.ts";
import { teamTest } from "../support/team.ts";

const [web, db] = [modelNamed("web"), modelNamed("db")];
const result = `${modelDir(web)}/result`;

async function begin(machine, version, text) {
  await machine.service.markDirty({ relPath: result });
  machine.write(`${result}/${version}/metadata.yaml`, `id: ${text}\n`);
  machine.write(`${result}/${version}/raw`, text);
}

const run = (machine, version, text) =>
  machine.underModelLock(web, async () => {
    await begin(machine, version, text);
    machine.write(`${result}/latest`, `${version}`);
  });

/** Two machines that have the versions 1 and 2. */
async function pair(team) {
  const [teammate, a] = [team.machine(), team.machine()];
  for (const version of [1, 2]) await run(teammate, version, "old");
  await a.sync();
  return [teammate, a];
}

async function newestStored(team) {
  const files = await storedFiles(team);
  return files[`${result}/${files[`${result}/latest`]}/raw`];
}

for (const start of ["mine\n", ""]) {
  teamTest(
    `a version that ${
      start ? "has one line" : "is an empty directory"
    } during another step's pull does not overwrite a teammate's`,
    async (team) => {
      const [teammate, a] = await pair(team);
      const append = (text) =>
        Deno.writeTextFileSync(a.at(`${result}/3/raw`), text, { append: true });
      await a.service.markDirty({ relPath: result });
      Deno.mkdirSync(a.at(`${result}/3`));
      if (start) append(start);
      await run(teammate, 3, "theirs");
      await a.underModelLock(db, () => {
        append("more\n");
        a.write(`${result}/3/metadata.yaml`, "id: mine\n");
        a.write(`${result}/latest`, "3");
      });
      assert.equal(await newestStored(team), "theirs");
      assert.equal((await admin(a, "conflicts")).conflicts.length, 2);
    },
  );
}

teamTest(
  "a version that is finished after a teammate has passed its number does not lower the store's `latest`",
  async (team) => {
    const [teammate, a] = await pair(team);
    await begin(a, 3, "mine");
    for (const version of [3, 4]) await run(teammate, version, `v${version}`);
    await a.underModelLock(db, () => a.write(`${result}/latest`, "3"));
    await a.sync();
    assert.equal(await newestStored(team), "v4");
  },
);

const MEANWHILE = {
  "another step pushes": (_, a) => a.underModelLock(db, () => {}),
  async "a poll brings a teammate's deletion"(teammate, a) {
    await teammate.underGlobalLock(() => teammate.delete(`${result}/1`));
    await a.pull({ subdirs: ["data"] });
  },
  async "a poll restores the newest version"(_, a) {
    // The next mark shows the write, so the removal is not taken for swamp's.
    await a.service.markDirty({ relPath: "outputs/x" });
    a.remove(`${result}/2`);
    await a.pull({ subdirs: ["data"] });
  },
};

for (const [what, meanwhile] of Object.entries(MEANWHILE)) {
  teamTest(
    `a version that is rolled back leaves no trace in the store, if ${what} before the rollback`,
    async (team) => {
      const [teammate, a] = await pair(team);
      await begin(a, 3, "rolled back");
      await meanwhile(teammate, a);
      a.remove(`${result}/3`);
      await a.sync();
      const files = await storedFiles(team);
      assert.equal(files[`${result}/3/raw`], undefined);
      assert.equal(files[`${result}/latest`], "2");
      assert.deepEqual(team.warnings, []);
    },
  );
}
