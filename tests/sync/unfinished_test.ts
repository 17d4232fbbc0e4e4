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

/** Two machines that have the same versions. */
async function pair(team, { versions = [1, 2], depth = 0 } = {}) {
  const [teammate, a] = [team.machine(), team.machine({ depth })];
  await teammate.runModel(db);
  for (const version of versions) await run(teammate, version, "old");
  await a.sync();
  return [teammate, a];
}

async function newestStored(team) {
  const files = await storedFiles(team);
  return files[`${result}/${files[`${result}/latest`]}/raw`];
}

for (
  const [which, versions, number, start] of [
    ["a version that has one line", [1, 2], 3, "mine\n"],
    ["a version that is an empty directory", [1, 2], 3, ""],
    ["an item's first version", [], 1, "mine\n"],
    ["a version that skips numbers, as above a floor,", [1, 2], 7, "mine\n"],
  ]
) {
  teamTest(
    `${which} does not overwrite a teammate's if another step pulls while it is written`,
    async (team) => {
      const [teammate, a] = await pair(team, { versions });
      const directory = `${result}/${number}`;
      const append = (text) =>
        Deno.writeTextFileSync(a.at(`${directory}/raw`), text, {
          append: true,
        });
      await a.service.markDirty({ relPath: result });
      Deno.mkdirSync(a.at(directory), { recursive: true });
      if (start) append(start);
      await run(teammate, number, "theirs");
      await a.underModelLock(db, () => {
        append("more\n");
        a.write(`${directory}/metadata.yaml`, "id: mine\n");
        a.write(`${result}/latest`, `${number}`);
      });
      assert.equal(await newestStored(team), "theirs");
      assert.equal((await admin(a, "conflicts")).conflicts.length, 2);
    },
  );
}

teamTest(
  "a shallow cache does not overwrite a teammate's older version with one that was being written during its pull",
  async (team) => {
    const [teammate, a] = await pair(team, { depth: 1 });
    await a.service.markDirty({ relPath: result });
    Deno.mkdirSync(a.at(`${result}/3`));
    for (const version of [3, 4]) await run(teammate, version, `v${version}`);
    await a.pull();
    await begin(a, 3, "mine");
    a.write(`${result}/latest`, "3");
    await a.push();
    assert.equal((await storedFiles(team))[`${result}/3/raw`], "v3");
    assert.equal((await admin(a, "conflicts")).conflicts.length, 2);
  },
);

teamTest(
  "the empty version that a failed run left does not keep a teammate's newer ones from a poll",
  async (team) => {
    const [teammate, a] = await pair(team);
    await a.underModelLock(web, async () => {
      await a.service.markDirty({ relPath: result });
      Deno.mkdirSync(a.at(`${result}/3`));
    });
    for (const version of [3, 4]) await run(teammate, version, `v${version}`);
    await a.pull({ subdirs: ["data"] });
    assert.equal(a.read(`${result}/latest`), "4");
  },
);

teamTest(
  "a workflow's report that is half written during a run's pull is kept beside a teammate's",
  async (team) => {
    const [teammate, a] = await pair(team);
    const report = "data/workflow/w/report-summary";
    async function start(machine, day) {
      await machine.service.markDirty({ relPath: report });
      machine.write(
        `${report}/1/metadata.yaml`,
        `id: day-${day}\nversion: 1\ncreatedAt: '2026-01-0${day}T00:00:00.000Z'\n`,
      );
      return () => {
        machine.write(`${report}/1/raw`, `day ${day}`);
        machine.write(`${report}/latest`, "1");
      };
    }
    (await start(teammate, 1))();
    await teammate.sync();
    await a.underModelLock(db, await start(a, 2));
    await a.sync();
    const files = await storedFiles(team);
    assert.deepEqual(
      [1, 2].map((version) => files[`${report}/${version}/raw`]),
      ["day 1", "day 2"],
    );
    assert.deepEqual(team.warnings, []);
  },
);

teamTest(
  "an item's first version leaves no trace in the store if it is rolled back after another step's push",
  async (team) => {
    const [, a] = await pair(team, { versions: [] });
    await begin(a, 1, "rolled back");
    await a.underModelLock(db, () => {});
    a.remove(`${result}/1`);
    await a.sync();
    assert.equal((await storedFiles(team))[`${result}/1/raw`], undefined);
  },
);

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
