// Files that a power failure damaged in a cache are downloaded again, and never
// pushed. disks/ext4_crash_test.ts tests the same on a real file system.
import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { admin, commit, storedFiles } from "../admin/support.ts";
import { modelDir, modelNamed } from "../support/host.ts";
import { teamTest } from "../support/team.ts";
import { migrate } from "../sync/migrate.ts";

const [web, db] = [modelNamed("web"), modelNamed("db")];
const result = `${modelDir(web)}/result`;
const record = "workflow-runs/w/workflow-run-1.yaml";
const INDEX = ".datastore-mongodb/index.db";

/**
 * A copy of the machine's cache that no running process has open, as after a
 * reboot.
 */
function rebooted(team, machine) {
  const next = team.machine();
  cpSync(machine.cachePath, next.cachePath, { recursive: true });
  return next;
}

const NEXT_COMMANDS = {
  "a run": (machine) => machine.runModel(web),
  "a sync": (machine) => machine.sync(),
  "a bulk mark and a push": async (machine) => {
    await machine.service.markDirty();
    await machine.push();
  },
};

/**
 * What a power failure can leave of a pulled file. `earlier` is the content
 * before the pull, if any.
 */
const DAMAGES = {
  "empty": () => "",
  "cut short": (text) => text.slice(0, text.length >> 1),
  "full of zeros": (text) => "\0".repeat(text.length),
  "back at its content from before the pull": (_text, earlier) => earlier,
};

for (const [next, command] of Object.entries(NEXT_COMMANDS)) {
  for (const [how, damage] of Object.entries(DAMAGES)) {
    teamTest(
      `after a power failure, ${next} does not push a pulled file that is ${how}`,
      async (team) => {
        const [a, before] = [team.machine(), team.machine()];
        await a.save(record, "status: running\n");
        await before.runModel(web);
        await a.push();
        await before.sync();
        const earlier = before.files();
        await a.save(record, "status: succeeded\n");
        for (let run = 0; run < 3; run++) await a.runModel(web);
        await before.pull();
        const b = rebooted(team, before);
        for (const [path, text] of Object.entries(b.files())) {
          if (text === earlier[path]) continue;
          const left = damage(text, earlier[path]);
          if (left === undefined) b.remove(path);
          else b.write(path, left);
        }

        await command(b);
        await b.sync();
        const stored = await storedFiles(team);
        const isRewritten = (path) =>
          next === "a run" && path.endsWith("/latest");
        for (const [path, text] of Object.entries(a.files())) {
          if (!isRewritten(path)) assert.equal(stored[path], text, path);
        }
        assert.deepEqual(b.files(), stored);
        assert.equal((await admin(a, "conflicts")).conflicts.length, 0);
      },
    );
  }

  teamTest(
    `after a power failure reverts the index, ${next} does not push back files that a teammate deleted or replaced`,
    async (team) => {
      const [a, before] = [team.machine(), team.machine()];
      await a.runModel(web);
      await before.sync();
      const index = Deno.readFileSync(before.at(INDEX));
      await a.save(record, "status: running\n");
      for (let run = 0; run < 2; run++) await a.runModel(web);
      await before.pull();
      const b = rebooted(team, before);
      b.write(INDEX, index);
      await commit(a, {
        [`${result}/2`]: null,
        [record]: "status: succeeded\n",
      });

      await command(b);
      await b.sync();
      const stored = await storedFiles(team);
      assert.deepEqual([stored[`${result}/2/raw`], stored[record]], [
        undefined,
        "status: succeeded\n",
      ]);
      assert.deepEqual(b.files(), stored);
      assert.deepEqual(team.warnings, []);
    },
  );

  teamTest(
    `after a power failure undoes a pull's removal of a version, ${next} does not push the version back`,
    async (team) => {
      const [a, before] = [team.machine(), team.machine()];
      for (let run = 0; run < 2; run++) await a.runModel(web);
      await before.sync();
      cpSync(before.at(`${result}/1`), `${team.dir}/version`, {
        recursive: true,
      });
      await commit(a, { [`${result}/1`]: null });
      await before.pull();
      const b = rebooted(team, before);
      Deno.renameSync(`${team.dir}/version`, b.at(`${result}/1`));

      await command(b);
      assert.equal((await storedFiles(team))[`${result}/1/raw`], undefined);
      assert.equal(b.files()[`${result}/1/raw`], undefined);
    },
  );
}

for (const emptied of ["raw", "metadata.yaml"]) {
  teamTest(
    `an unpushed version whose ${emptied} a power failure emptied is set aside, not pushed`,
    async (team) => {
      const before = team.machine();
      await before.runModel(web);
      const stored = await storedFiles(team);
      await before.service.markDirty({ relPath: result });
      before.write(`${result}/2/metadata.yaml`, "id: two\nsize: 3\n");
      before.write(`${result}/2/raw`, "two");
      before.write(`${result}/latest`, "2");
      const b = rebooted(team, before);
      Deno.truncateSync(b.at(`${result}/2/${emptied}`));

      assert.equal((await b.sync()).pushed, 0);
      assert.deepEqual(b.files(), stored);
      const [, aside] = /set aside, as in (\S+)\.$/.exec(team.warnings.join());
      assert.match(Deno.readTextFileSync(aside), /two/);
    },
  );
}

teamTest(
  "an unpushed version is pushed, with a correct `latest`, after a power failure emptied `latest`",
  async (team) => {
    const before = team.machine();
    await before.runModel(web);
    await before.service.markDirty({ relPath: result });
    before.write(`${result}/2/metadata.yaml`, "version: 2\n");
    before.write(`${result}/2/raw`, "two");
    before.write(`${result}/latest`, "");
    await rebooted(team, before).sync();
    const stored = await storedFiles(team);
    assert.deepEqual([stored[`${result}/2/raw`], stored[`${result}/latest`]], [
      "two",
      "2",
    ]);
  },
);

teamTest(
  "a run that finds damaged files of its own model repairs other models' files too",
  async (team) => {
    const [a, before] = [team.machine(), team.machine()];
    for (const model of [web, db]) await a.runModel(model);
    await before.pull();
    const b = rebooted(team, before);
    for (const path of Object.keys(b.files())) Deno.truncateSync(b.at(path));
    assert.equal((await b.runModel(web)).version, 2);
    assert.deepEqual(b.files(), await storedFiles(team));
  },
);

teamTest(
  "an edit that restores a file's earlier content is pushed, not mistaken for damage",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    const marks = {
      "files/x": "files/x",
      "config/models/t/m.yaml": "",
      "auto-definitions/t/m.yaml": undefined,
      "workflows-evaluated/w.yaml": undefined,
    };
    for (const text of ["a: 1\n", "a: 1\nb: 2\n"]) {
      await commit(
        a,
        Object.fromEntries(Object.keys(marks).map((it) => [it, text])),
      );
      await b.sync();
    }
    for (const [path, relPath] of Object.entries(marks)) {
      if (relPath !== undefined) await b.service.markDirty({ relPath });
      b.write(path, "a: 1\n");
    }
    assert.deepEqual(await rebooted(team, b).sync(), { pulled: 0, pushed: 4 });
    assert.deepEqual(team.warnings, []);
  },
);

teamTest(
  "a sync does not mistake a half-written version for damage",
  async (team) => {
    const a = team.machine();
    await a.runModel(web);
    await a.service.markDirty({ relPath: result });
    a.write(`${result}/2/metadata.yaml`, "id: two\nsize: 3\n");
    await a.sync();
    a.write(`${result}/2/raw`, "two");
    await a.sync();
    assert.equal(
      (await storedFiles(team))[`${result}/2/metadata.yaml`],
      "id: two\nsize: 3\n",
    );
    assert.deepEqual(team.warnings, []);
  },
);

for (const isHeld of [false, true]) {
  teamTest(
    `files that a power failure truncated are restored, not pushed, although runs had marked them${
      isHeld ? " and a push had found the model locked" : ""
    }`,
    async (team) => {
      const before = team.machine({ swamp: "October" });
      const { files } = await before.runModel(web);
      await before.save("auto-definitions/t/m.yaml", "id: one\nname: m\n");
      for (let push = 0; push < 2; push++) {
        await before.push({ context: { models: [db] } });
      }
      await before.runModel(db);
      await before.service.markDirty({ relPath: files.at(-1) });
      await before.service.markDirty({ relPath: `${result}/1` });
      const stored = await storedFiles(team);
      const b = rebooted(team, before);
      for (
        const path of [
          files.at(-1),
          `${result}/1/metadata.yaml`,
          "auto-definitions/t/m.yaml",
        ]
      ) {
        Deno.truncateSync(b.at(path), 10);
      }
      if (isHeld) await team.machine().lock(web).withLock(b.push);
      assert.equal((await b.sync()).pushed, 0);
      assert.deepEqual(b.files(), stored);
    },
  );
}

teamTest(
  "a `latest` that a power failure set back is not pushed, although October's swamp had marked it",
  async (team) => {
    const [a, before] = [team.machine(), team.machine({ swamp: "October" })];
    for (const machine of [a, before]) await machine.runModel(web);
    const b = rebooted(team, before);
    b.write(`${result}/latest`, "1");
    await b.sync();
    assert.deepEqual(await storedFiles(team), before.files());
    assert.deepEqual(b.files(), before.files());
  },
);

for (const who of ["its own machine", "a teammate"]) {
  teamTest(
    `a file that a power failure set back is not pushed after ${who} has migrated`,
    async (team) => {
      const [a, before] = [team.machine(), team.machine()];
      const infra = { namespace: "infra" };
      await a.runModel(web);
      for (const status of ["running", "failed"]) {
        await commit(a, { [record]: `status: ${status}\n` });
        await before.sync();
      }
      const b = rebooted(team, before);
      b.write(record, "status: running\n");
      const mover = who === "a teammate" ? a : b;
      await migrate(mover, "", "infra");
      await mover.push(infra);
      await b.pull(infra);
      await b.push(infra);
      const stored = await storedFiles(team);
      assert.equal(stored[`infra/${record}`], "status: failed\n");
      assert.deepEqual(b.files(), stored);
    },
  );
}
