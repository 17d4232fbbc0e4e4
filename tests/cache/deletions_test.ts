// Is a missing file a deletion? Only if swamp removed it.
import assert from "node:assert/strict";
import { cpSync, readdirSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { WINDOW_MS } from "../../extensions/datastores/mongodb/cache/journal.ts";
import { admin, commit, storedFiles } from "../admin/support.ts";
import { faultTest } from "../faults/support/rig.ts";
import { renewDirectories } from "../property/outsiders.ts";
import { modelDir, modelNamed } from "../support/host.ts";
import { teamTest } from "../support/team.ts";

const [web, db] = [modelNamed("web"), modelNamed("db")];
const result = `${modelDir(web)}/result`;

async function storedVersions(team, item = result) {
  return Object.keys(await storedFiles(team))
    .filter((path) => path.startsWith(`${item}/`) && path.endsWith("/raw"))
    .map((path) => Number(path.split("/").at(-2)));
}

/** A machine in October's order, with `runs` runs of web and one of db. */
async function afterRuns(team, runs = 2) {
  const machine = team.machine({ swamp: "October" });
  await machine.runModel(db);
  for (let run = 0; run < runs; run++) await machine.runModel(web);
  return machine;
}

/** What `model delete` removes. */
function removeModel(machine, model) {
  machine.remove(modelDir(model));
  Object.keys(machine.files()).filter((it) => it.includes(model.modelId))
    .forEach(machine.remove);
}

const BEFORE_A_REMOVAL_BY_HAND = {
  "a run with marks after its writes": () => {},
  "a bulk mark that a command's push found nothing for": async (a) => {
    await a.service.markDirty();
    await a.lock().withLock(a.push);
  },
  "a mark that a command's push found nothing for": async (a) => {
    await a.service.markDirty({ relPath: result });
    await a.lock().withLock(a.push);
  },
  "a write under no lock, its second mark, and a run": async (a) => {
    await a.service.markDirty({ relPath: result });
    a.write(`${result}/latest`, "2");
    await a.service.markDirty({ relPath: result });
    await a.runModel(db);
  },
  "a mark under a lock, with no write": (a) =>
    a.underModelLock(web, (sync) => sync.markDirty({ relPath: result })),
  "a command that failed under its lock": (a) =>
    a.underModelLock(web, async (sync) => {
      await sync.markDirty({ relPath: result });
      throw new Error("failed");
    }).catch((error) => assert.equal(error.message, "failed")),
};

for (const [what, before] of Object.entries(BEFORE_A_REMOVAL_BY_HAND)) {
  teamTest(`after ${what}, a removal by hand comes back`, async (team) => {
    const a = await afterRuns(team);
    await before(a);
    const files = a.files();
    a.remove(result);
    assert.deepEqual(await a.sync(), { pulled: 5, pushed: 0 });
    assert.deepEqual(a.files(), files);
    assert.equal((await a.runModel(web)).version, 3);
    assert.deepEqual(team.warnings, []);
  });
}

teamTest("a mark deletes nothing that was gone before it", async (team) => {
  const a = await afterRuns(team, 3);
  for (const relPath of [`${result}/2`, result, "data", undefined]) {
    a.remove(`${result}/2`);
    await a.service.markDirty({ relPath });
    assert.equal(await a.push(), 0, relPath);
    assert.equal(await a.pull(), 2, relPath);
  }
});

teamTest(
  "a mark's window closes by itself in a long-lived process",
  async (team) => {
    const a = await afterRuns(team);
    await a.delete(`${result}/1`);
    await a.service.markDirty({ relPath: `${modelDir(db)}/result` });
    await sleep(WINDOW_MS * 1.3);
    a.remove(`${modelDir(db)}/result`);
    assert.deepEqual(await a.sync(), { pulled: 3, pushed: 2 });
    assert.deepEqual(await storedVersions(team), [2]);
  },
);

teamTest(
  "a push between a mark and its removal loses no deletion",
  async (team) => {
    const a = await afterRuns(team, 3);
    await a.service.markDirty({ relPath: `${result}/1` });
    assert.equal(await a.push(), 0);
    a.remove(`${result}/1`);
    assert.equal(await a.push(), 2);

    await a.underModelLock(web, async (sync) => {
      await sync.markDirty({ relPath: `${result}/2` });
      await a.runModel(db);
      await a.pull();
      a.remove(`${result}/2`);
    });
    assert.deepEqual(await storedVersions(team), [3]);
  },
);

for (const relPath of [`${result}/1`, result, undefined]) {
  teamTest(
    `a push between a mark on ${
      relPath?.slice(-8) ?? "everything"
    } and a removal, then a pull, loses no deletion`,
    async (team) => {
      const a = await afterRuns(team);
      await a.service.markDirty({ relPath });
      assert.equal(await a.push(), 0);
      a.remove(`${result}/1`);
      assert.deepEqual(await a.sync(), { pulled: 0, pushed: 2 });
    },
  );
}

teamTest(
  "a file whose name an empty directory has taken stays deleted",
  async (team) => {
    const a = team.machine();
    await commit(a, { "files/a": "old" });
    await a.delete("files/a");
    await a.save("files/a/y/z", "new");
    await a.delete("files/a/y/z");
    await a.push();
    assert.deepEqual(await storedFiles(team), {});
  },
);

faultTest(
  "a pull leaves alone what another process is just removing",
  async (rig) => {
    const a = await afterRuns(rig);
    const child = rig.spawn();
    await child.run(a, (m, path) => m.change({ [path]: null }), `${result}/1`);
    assert.equal(await a.pull(), 0);
    await child.run(a, (m) => m.service.pushChanged());
    assert.deepEqual(await storedVersions(rig), [2]);
  },
);

teamTest(
  "a sync finds every file that went from a long history",
  async (team) => {
    const a = team.machine();
    a.layDownRuns(web, 70);
    await a.sync();
    const files = a.files();
    for (const version of [20, 33, 50]) a.remove(`${result}/${version}/raw`);
    a.remove(`${modelDir(web)}/log/41/metadata.yaml`);
    assert.deepEqual(await a.sync(), { pulled: 4, pushed: 0 });
    assert.deepEqual(a.files(), files);
  },
);

teamTest(
  "a locked push between a mark and its removal loses no deletion",
  async (team) => {
    const a = await afterRuns(team);
    await a.service.markDirty({ relPath: `${result}/1` });
    await a.lock().withLock(a.push);
    a.remove(`${result}/1`);
    assert.equal(await a.push(), 2);
  },
);

teamTest("a removal by hand during a run deletes nothing", async (team) => {
  const a = await afterRuns(team);
  await a.underModelLock(web, async (sync) => {
    a.remove(`${result}/1`);
    a.remove(`${modelDir(web)}/log`);
    await sync.markDirty({ relPath: result });
    a.write(`${result}/3/raw`, "three");
    a.write(`${result}/latest`, "3");
  });
  assert.deepEqual(await storedVersions(team), [1, 2, 3]);
  assert.deepEqual(await storedVersions(team, `${modelDir(web)}/log`), [1, 2]);
});

for (const removed of [result, `${result}/2`]) {
  const what = removed === result ? "an item" : "the newest version";
  teamTest(
    `with no pull after ${what} was removed, no version is overwritten`,
    async (team) => {
      const a = await afterRuns(team);
      const before = await storedFiles(team);
      const version = removed === result ? 1 : 2;
      a.remove(removed);
      await a.service.markDirty({ relPath: result });
      a.write(`${result}/${version}/raw`, "again");
      a.write(`${result}/${version}/metadata.yaml`, "id: again");
      a.write(`${result}/latest`, `${version}`);
      assert.equal(await a.push(), 0);
      assert.deepEqual(await storedFiles(team), before);
      assert.equal((await admin(a, "conflicts")).count, 2);
    },
  );
}

teamTest("an item that is named like a number comes back too", async (team) => {
  const a = team.machine();
  const item = "data/t/id/123456789012";
  await commit(a, {
    [`${item}/1/raw`]: "1",
    [`${item}/2/raw`]: "2",
    [`${item}/latest`]: "2",
  });
  await a.sync();
  for (const version of [1, 2]) a.remove(`${item}/${version}`);
  assert.deepEqual(await a.sync(), { pulled: 2, pushed: 0 });
});

for (const runs of [3, 40]) {
  teamTest(
    `files that a cleaner took from ${runs} runs' versions come back`,
    async (team) => {
      const a = team.machine();
      a.layDownRuns(web, runs);
      await a.sync();
      const files = a.files();
      // It goes by age, so it spares the newest version and leaves the directories.
      const old = Object.keys(files).filter((path) =>
        /\/\d+\/[^/]+$/.test(path) && !path.includes(`/${runs}/`)
      );
      old.forEach(a.remove);
      assert.deepEqual(await a.sync(), { pulled: old.length, pushed: 0 });
      a.remove(`${result}/${runs}/raw`);
      assert.equal((await a.runModel(web)).pulled, 1);
    },
  );
}

teamTest(
  "a removed version is noticed where link counts include files",
  async (team) => {
    const a = team.machine();
    a.layDownRuns(web, 70);
    await a.sync();
    a.remove(`${result}/33`);
    const { lstatSync } = Deno;
    // So APFS counts, also inside a Linux container.
    Deno.lstatSync = (path) => {
      const info = lstatSync(path);
      return info.isDirectory
        ? { ...info, nlink: 2 + readdirSync(path).length }
        : info;
    };
    assert.equal(await a.pull().finally(() => Deno.lstatSync = lstatSync), 2);
  },
);

teamTest("directories with new identities hide no deletion", async (team) => {
  const a = await afterRuns(team);
  await a.underModelLock(web, () => {
    renewDirectories(a);
    removeModel(a, web);
  });
  await a.delete(modelDir(db));
  renewDirectories(a);
  await a.push();
  const paths = Object.keys(await storedFiles(team));
  assert.deepEqual(paths.filter((path) => path.startsWith("data/")), []);
});

teamTest(
  "a deletion outlives a command that never pushes, and a copy",
  async (team) => {
    const a = await afterRuns(team);
    await a.delete(`${modelDir(db)}/result`);
    await assert.rejects(
      a.underModelLock(web, () => {
        removeModel(a, web);
        throw new Error("failed");
      }),
      /failed/,
    );
    const copy = team.machine();
    cpSync(a.cachePath, copy.cachePath, { recursive: true });
    assert.deepEqual(await copy.sync(), { pulled: 0, pushed: 3 + 4 * 5 + 2 });
    assert.deepEqual(await storedVersions(team), []);
  },
);

teamTest(
  "a file that is deleted between a push's phases is not committed",
  async (team) => {
    const a = await afterRuns(team);
    await a.save("outputs/new", "new");
    const manifest = await a.service.preparePush();
    await a.delete("outputs/new");
    assert.equal(await a.push(), 0);
    assert.equal(await a.service.commitPush(manifest), 0);
    assert.equal(await a.service.fetchContent("outputs/new"), null);
  },
);

const KILLED_AFTER = {
  "a marked removal": (m, _model, directory) => m.change({ [directory]: null }),
  "a removal under a bulk mark": async (m, _model, directory) => {
    await m.service.markDirty();
    Deno.removeSync(m.at(directory), { recursive: true });
  },
  "an unmarked removal under a lock": async (m, model, directory) => {
    await m.acquire({ lockKey: `${directory}/.lock` });
    await m.service.pullChanged({ context: { models: [model] } });
    for (const path of [directory, "outputs/command"]) {
      Deno.removeSync(m.at(path), { recursive: true });
    }
  },
};

for (const [what, command] of Object.entries(KILLED_AFTER)) {
  faultTest(
    `kill -9 in the push after ${what} loses no deletion`,
    async (rig) => {
      const a = await afterRuns(rig);
      const child = rig.spawn();
      await child.run(a, command, web, modelDir(web));
      await child.run(
        a,
        (m, model) =>
          m.service.preparePush({ context: { models: [model] } }).then(
            () => {},
          ),
        web,
      );
      await child.kill();
      await a.runModel(db);
      await a.sync();
      assert.deepEqual(await storedVersions(rig), []);
    },
  );
}

for (const ending of ["is killed", "exits"]) {
  faultTest(
    `after a run ${ending}, a later removal by hand comes back`,
    async (rig) => {
      const a = await afterRuns(rig);
      const child = rig.spawn();
      await child.run(
        a,
        (m, relPath) => m.service.markDirty({ relPath }),
        result,
      );
      if (ending === "exits") {
        await child.run(a, () => Deno.exit()).catch(() => {});
      }
      await child.kill();
      a.remove(result);
      assert.deepEqual(await a.sync(), { pulled: 5, pushed: 0 });
    },
  );
}

teamTest("a removed namespace is not taken for a migration", async (team) => {
  const [prod, dev] = [team.machine({ namespace: "prod" }), team.machine()];
  await prod.runModel(web);
  await dev.pull();
  const before = await storedFiles(team);
  // The same model, with the same result, but in a run of its own.
  dev.layDownRuns(web, 1);
  await dev.service.markDirty();
  dev.remove("prod");
  assert.equal(await dev.push(), 14);
  assert.deepEqual(await storedFiles(team), { ...before, ...dev.files() });
});

teamTest("rescan pushes a deleted file that was copied back", async (team) => {
  const [a, fresh, used] = [team.machine(), team.machine(), team.machine()];
  await commit(a, { "files/one": "1", "files/two": "2", "files/kept": "x" });
  await commit(a, { "files/one": null, "files/two": null });
  // Another datastore has filled this cache before.
  used.write("files/kept", "x");
  for (
    const [machine, name, text] of [[fresh, "one", "1"], [used, "two", "2"]]
  ) {
    await machine.pull();
    machine.write(`files/${name}`, text);
    assert.equal((await admin(machine, "rescan")).pushed, 1, name);
  }
});

for (const next of [null, "rotated"]) {
  teamTest(
    `a lost index brings back no purged secret that was ${next ?? "deleted"}`,
    async (team) => {
      const [a, b] = [team.machine(), team.machine()];
      await commit(a, { "files/key": "hunter2", "files/other": "x" });
      await b.sync();
      await commit(a, { "files/key": next });
      await admin(a, "purge", { path: "files/key", confirm: true });
      b.remove(".datastore-mongodb");
      assert.equal((await b.sync()).pushed, 0);
      assert.deepEqual(b.files(), a.files());
      assert.equal((await admin(a, "conflicts")).count, 0);
      // It could have been new work, so it is still on this machine.
      const [, aside] = /It is now at (\S+)\. /.exec(team.warnings.join());
      assert.equal(Deno.readTextFileSync(aside), "hunter2");
    },
  );
}

teamTest(
  "an empty directory in a file's place deletes nothing",
  async (team) => {
    const a = team.machine();
    await commit(a, { "files/x": "x" });
    // A container's runtime makes one when it mounts a file that is missing.
    a.remove("files/x");
    Deno.mkdirSync(a.at("files/x"));
    await a.service.markDirty();
    assert.equal(await a.push(), 0);
    assert.equal(await a.pull(), 1);
  },
);

teamTest(
  "a directory that a person moves aside is no migration",
  async (team) => {
    const a = await afterRuns(team);
    const before = await storedFiles(team);
    await a.service.markDirty();
    Deno.mkdirSync(a.at("backup"));
    Deno.renameSync(a.at("data"), a.at("backup/data"));
    await a.sync();
    const after = await storedFiles(team);
    assert.deepEqual(
      Object.keys(before).filter((path) => !(path in after)),
      [],
    );
  },
);

teamTest(
  "another call during a run does not judge its removals",
  async (team) => {
    const a = await afterRuns(team);
    const interrupt = async () => {
      await a.pull({ subdirs: ["data"] });
      await a.push();
    };
    await a.underModelLock(web, async (sync) => {
      a.remove(`${modelDir(web)}/log`);
      await interrupt();
      await sync.markDirty({ relPath: result });
      a.write(`${result}/3/raw`, "three");
    });
    assert.deepEqual(await storedVersions(team, `${modelDir(web)}/log`), [
      1,
      2,
    ]);

    await a.underModelLock(web, async () => {
      removeModel(a, web);
      await interrupt();
    });
    assert.deepEqual(await storedVersions(team), []);
  },
);

teamTest(
  "a version that was renamed by hand is not deleted with another",
  async (team) => {
    const a = team.machine();
    a.layDownRuns(web, 70);
    await a.sync();
    Deno.renameSync(a.at(`${result}/50`), a.at(`${result}/50.bak`));
    await a.underModelLock(web, () => a.delete(`${result}/60`));
    const versions = await storedVersions(team);
    assert.deepEqual([50, 60].map((it) => versions.includes(it)), [
      true,
      false,
    ]);
  },
);

faultTest(
  "a partial copy of a killed run's cache deletes nothing",
  async (rig) => {
    const a = await afterRuns(rig);
    const child = rig.spawn();
    await child.run(
      a,
      async (m, model, directory) => {
        await m.acquire({ lockKey: `${directory}/.lock` });
        await m.service.pullChanged({ context: { models: [model] } });
      },
      web,
      modelDir(web),
    );
    await child.kill();
    const copy = rig.machine();
    cpSync(a.cachePath, copy.cachePath, {
      recursive: true,
      filter: (path) => !path.endsWith(result),
    });
    assert.deepEqual(await copy.sync(), { pulled: 5, pushed: 0 });
  },
);

teamTest(
  "an older copy of the data does not turn latest back",
  async (team) => {
    const a = await afterRuns(team, 1);
    cpSync(a.at("data"), `${team.dir}/backup`, { recursive: true });
    await a.runModel(web);
    const later = team.machine();
    cpSync(a.cachePath, later.cachePath, { recursive: true });
    later.remove("data");
    Deno.renameSync(`${team.dir}/backup`, later.at("data"));
    assert.equal((await later.sync()).pushed, 0);
    assert.deepEqual(later.files(), a.files());
  },
);
