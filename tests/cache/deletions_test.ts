// A missing file counts as deleted only if swamp removed it. A file that a
// person or another program removed ("by hand") is restored by the next pull.
import assert from "node:assert/strict";
import { cpSync, readdirSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { WATCH_MS } from "../../extensions/datastores/mongodb/cache/journal.ts";
import { admin, commit, storedFiles } from "../admin/support.ts";
import { interceptOnce, isSwap } from "../faults/support/requests.ts";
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

/**
 * A machine that calls as October's swamp does, after `runs` runs of web and
 * one of db.
 */
async function afterRuns(team, runs = 2) {
  const machine = team.machine({ swamp: "October" });
  await machine.runModel(db);
  for (let run = 0; run < runs; run++) await machine.runModel(web);
  return machine;
}

/** Removes the files that `model delete` removes. */
function removeModel(machine, model) {
  machine.remove(modelDir(model));
  Object.keys(machine.files()).filter((it) => it.includes(model.modelId))
    .forEach(machine.remove);
}

const BEFORE_A_REMOVAL_BY_HAND = {
  "a run that marks each path again after writing it": () => {},
  "a bulk mark and a locked push that found no change": async (a) => {
    await a.service.markDirty();
    await a.lock().withLock(a.push);
  },
  "a mark on the item and a locked push that found no change": async (a) => {
    await a.service.markDirty({ relPath: result });
    await a.lock().withLock(a.push);
  },
  "an unlocked write between two marks, and another model's run": async (a) => {
    await a.service.markDirty({ relPath: result });
    a.write(`${result}/latest`, "2");
    await a.service.markDirty({ relPath: result });
    await a.runModel(db);
  },
  "a mark under a lock that no write followed": (a) =>
    a.underModelLock(web, (sync) => sync.markDirty({ relPath: result })),
  "a command that failed under its lock": (a) =>
    a.underModelLock(web, async (sync) => {
      await sync.markDirty({ relPath: result });
      throw new Error("failed");
    }).catch((error) => assert.equal(error.message, "failed")),
};

for (const [what, before] of Object.entries(BEFORE_A_REMOVAL_BY_HAND)) {
  teamTest(
    `a sync restores an item that was removed by hand after ${what}`,
    async (team) => {
      const a = await afterRuns(team);
      await before(a);
      const files = a.files();
      a.remove(result);
      assert.deepEqual(await a.sync(), { pulled: 5, pushed: 0 });
      assert.deepEqual(a.files(), files);
      assert.equal((await a.runModel(web)).version, 3);
      assert.deepEqual(team.warnings, []);
    },
  );
}

teamTest(
  "a version that was removed before its path was marked is restored, not deleted from the store",
  async (team) => {
    const a = await afterRuns(team, 3);
    for (const relPath of [`${result}/2`, result, "data", undefined]) {
      a.remove(`${result}/2`);
      await a.service.markDirty({ relPath });
      assert.equal(await a.push(), 0, relPath);
      assert.equal(await a.pull(), 2, relPath);
    }
  },
);

teamTest(
  "in a long-lived process, an item that is removed long after its mark is restored, not deleted",
  async (team) => {
    const a = await afterRuns(team);
    await a.delete(`${result}/1`);
    await a.service.markDirty({ relPath: `${modelDir(db)}/result` });
    await sleep(WATCH_MS * 1.3);
    a.remove(`${modelDir(db)}/result`);
    assert.deepEqual(await a.sync(), { pulled: 3, pushed: 2 });
    assert.deepEqual(await storedVersions(team), [2]);
  },
);

teamTest(
  "a version's deletion is pushed although another push ran between its mark and its removal",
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

teamTest(
  "a deletion just after a write is pushed although a slow push ran between its mark and its removal",
  async (team) => {
    const relay = team.relay();
    const a = team.machine({ uri: relay.uri });
    await a.save("files/brief", "x");
    await a.service.markDirty({ relPath: "files/brief" });
    interceptOnce(relay, "before", isSwap, () => sleep(3000));
    assert.equal(await a.push(), 1);
    a.remove("files/brief");
    assert.equal(await a.push(), 1);
    assert.deepEqual(await storedFiles(team), {});
  },
);

for (const relPath of [`${result}/1`, result, undefined]) {
  teamTest(
    `a version's deletion survives a pull although a push ran between the mark on ${
      relPath?.slice(-8) ?? "everything"
    } and the removal`,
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
  "a deleted file stays deleted when an empty directory has taken its name",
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
  "a pull does not restore a version that another process has marked and removed",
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
  "a sync restores single files that were removed from old versions of a long history",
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
  "a version's deletion is pushed although a push under the global lock ran between its mark and its removal",
  async (team) => {
    const a = await afterRuns(team);
    await a.service.markDirty({ relPath: `${result}/1` });
    await a.lock().withLock(a.push);
    a.remove(`${result}/1`);
    assert.equal(await a.push(), 2);
  },
);

teamTest(
  "files that are removed by hand during a run stay in the store",
  async (team) => {
    const a = await afterRuns(team);
    await a.underModelLock(web, async (sync) => {
      a.remove(`${result}/1`);
      a.remove(`${modelDir(web)}/log`);
      await sync.markDirty({ relPath: result });
      a.write(`${result}/3/raw`, "three");
      a.write(`${result}/latest`, "3");
    });
    assert.deepEqual(await storedVersions(team), [1, 2, 3]);
    assert.deepEqual(await storedVersions(team, `${modelDir(web)}/log`), [
      1,
      2,
    ]);
  },
);

for (const removed of [result, `${result}/2`]) {
  const what = removed === result ? "an item" : "the newest version";
  teamTest(
    `if ${what} is removed by hand and a version number is reused without a pull, the stored version stays and the new one is a conflict`,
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

teamTest(
  "a sync restores the removed versions of an item whose name is a number",
  async (team) => {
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
  },
);

for (const runs of [3, 40]) {
  teamTest(
    `a sync restores the old files that a cleanup job removed from the versions of ${runs} runs`,
    async (team) => {
      const a = team.machine();
      a.layDownRuns(web, runs);
      await a.sync();
      const files = a.files();
      // A cleanup job removes files by age, so it spares the newest version and
      // leaves the directories.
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
  "a pull restores a removed version on a file system whose link counts include files",
  async (team) => {
    const a = team.machine();
    a.layDownRuns(web, 70);
    await a.sync();
    a.remove(`${result}/33`);
    const { lstatSync } = Deno;
    // APFS counts a directory's links this way, even inside a Linux container.
    Deno.lstatSync = (path) => {
      const info = lstatSync(path);
      return info.isDirectory
        ? { ...info, nlink: 2 + readdirSync(path).length }
        : info;
    };
    assert.equal(await a.pull().finally(() => Deno.lstatSync = lstatSync), 2);
  },
);

teamTest(
  "deletions are pushed even if the cache's directories get new inodes, as on an overlay file system",
  async (team) => {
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
  },
);

teamTest(
  "deletions that were never pushed are pushed from a copy of the cache",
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
  "a file that is deleted between preparePush and commitPush is not committed",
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
    `${what} still reaches the store if the process is killed after preparePush`,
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
    `a sync restores an item that is removed by hand after the process that marked it ${ending}`,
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

teamTest(
  "removing a namespace's directory by hand is not mistaken for a migration, and deletes nothing from the store",
  async (team) => {
    const [prod, dev] = [team.machine({ namespace: "prod" }), team.machine()];
    await prod.runModel(web);
    await dev.pull();
    const before = await storedFiles(team);
    // The root gets the same model with the same result, but from a different
    // run.
    dev.layDownRuns(web, 1);
    await dev.service.markDirty();
    dev.remove("prod");
    assert.equal(await dev.push(), 14);
    assert.deepEqual(await storedFiles(team), { ...before, ...dev.files() });
  },
);

teamTest(
  "rescan pushes a deleted file that a person copied back into the cache",
  async (team) => {
    const [a, fresh, used] = [team.machine(), team.machine(), team.machine()];
    await commit(a, { "files/one": "1", "files/two": "2", "files/kept": "x" });
    await commit(a, { "files/one": null, "files/two": null });
    // This cache already holds a file, as if another datastore had filled it.
    used.write("files/kept", "x");
    for (
      const [machine, name, text] of [[fresh, "one", "1"], [used, "two", "2"]]
    ) {
      await machine.pull();
      machine.write(`files/${name}`, text);
      assert.equal((await admin(machine, "rescan")).pushed, 1, name);
    }
  },
);

for (const next of [null, "rotated"]) {
  teamTest(
    `a cache that lost its index does not push back a secret that was ${
      next ?? "deleted"
    } and purged`,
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
      // The file could have been unpushed work, so it is set aside on this
      // machine.
      const [, aside] = /It is now at (\S+)\. /.exec(team.warnings.join());
      assert.equal(Deno.readTextFileSync(aside), "hunter2");
    },
  );
}

teamTest(
  "a file that is replaced by an empty directory is restored, not deleted from the store",
  async (team) => {
    const a = team.machine();
    await commit(a, { "files/x": "x" });
    // A container runtime creates such a directory when it mounts a missing
    // file.
    a.remove("files/x");
    Deno.mkdirSync(a.at("files/x"));
    await a.service.markDirty();
    assert.equal(await a.push(), 0);
    assert.equal(await a.pull(), 1);
  },
);

teamTest(
  "moving data/ into a backup directory by hand removes nothing from the store",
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
  "a parallel pull and push during a command neither push a removal by hand nor undo `model delete`",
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
  "deleting one version does not also delete a version whose directory was renamed by hand",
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
  "a sync restores the item that is missing from a partial copy of a killed run's cache",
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
  "replacing data/ with an older backup pushes nothing, and a sync restores the newer files",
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
