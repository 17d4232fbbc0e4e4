// The calls that October's swamp added, and what it newly expects of the older
// calls.
import assert from "node:assert/strict";
import { admin, commit, storedFiles } from "../admin/support.ts";
import { modelDir, modelNamed } from "../support/host.ts";
import { teamTest } from "../support/team.ts";

const web = modelNamed("web");
const result = `${modelDir(web)}/result`;
const context = { models: [web] };

async function writeVersion(machine, item, version, id) {
  await machine.service.markDirty({ relPath: item });
  machine.write(
    `${item}/${version}/metadata.yaml`,
    `id: ${id}\nversion: ${version}\n`,
  );
  machine.write(`${item}/${version}/raw`, id);
  machine.write(`${item}/latest`, `${version}`);
  await machine.service.markDirty({ relPath: item });
}

for (const hydrationStrategy of ["full", "lazy"]) {
  teamTest(
    `a ${hydrationStrategy} cache's pull replaces a conflicting unpushed version with the store's only under the model's lock`,
    async (team) => {
      const [a, b] = [team.machine(), team.machine({ hydrationStrategy })];
      await a.runModel(web);
      await b.pull({ context });
      await writeVersion(b, result, 2, "read-without-a-lock");
      await a.runModel(web);
      await b.pull({ context });
      assert.equal(b.read(`${result}/2/raw`), "read-without-a-lock");

      const { pulled, pushed } = await b.underModelLock(web, async () => {
        assert.deepEqual(b.files(), a.files());
        assert.equal((await admin(b, "conflicts")).count, 2);
      });
      assert.deepEqual([pulled, pushed], [2, 0]);
      assert.equal(team.warnings.length, 1);
    },
  );
}

teamTest(
  "after a lost lock, swamp's rollback changes nothing in the store",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await a.runModel(web);
    const lock = b.lock(web);
    await lock.acquire();
    await b.pull({ context });
    await writeVersion(b, result, 2, "lost");
    await a.lock(web).forceRelease((await lock.inspect()).nonce);
    for (let run = 0; run < 2; run++) await a.runModel(web);

    const { fetchContent } = b.service;
    await b.delete(`${result}/2`);
    const restored = ["2/metadata.yaml", "2/raw", "latest"].map((it) =>
      `${result}/${it}`
    );
    for (const path of restored) b.write(path, await fetchContent(path));
    await b.service.clearDirty([...restored, `${result}/2`, result]);
    await b.pull({ context });
    await lock.release();
    assert.deepEqual(b.files(), a.files());
    assert.equal((await b.sync()).pushed, 0);
    assert.deepEqual(team.warnings, []);
  },
);

teamTest("clearDirty drops exactly the marks that it names", async (team) => {
  const a = team.machine();
  await commit(a, { "files/dir/gone": "x", "files/spared": "x" });
  await a.save("files/cleared", "x");
  await a.service.markDirty({ relPath: "files/dir" });
  await a.delete("files/dir/gone");
  await a.delete("files/spared");
  await assert.rejects(a.service.preparePush({ signal: AbortSignal.abort() }));
  await a.service.preparePush();
  const cleared = [
    "files/cleared",
    "files/dir",
    "files/spared",
    "never/marked",
  ];
  for (let call = 0; call < 2; call++) await a.service.clearDirty(cleared);
  assert.equal(await a.push(), 1);
  assert.deepEqual(await storedFiles(team), { "files/spared": "x" });

  await a.service.markDirty();
  await a.service.clearDirty(["", "files/cleared"]);
  assert.equal(await a.push(), 1);
});

teamTest(
  "clearDirty does not drop a mark that is made while it is still running",
  async (team) => {
    const a = team.machine();
    await a.pull();
    await a.service.markDirty({ relPath: "files/x" });
    const clearing = a.service.clearDirty(["files/x"]);
    await a.save("files/x", "x");
    await clearing;
    assert.equal(await a.push(), 1);
  },
);

teamTest(
  "repairUnpushedFiles uploads only files that the store never had, and reports the other differences",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    const names = [
      "edited",
      "stale",
      "both",
      "peer-deleted",
      "deleted",
      "long-gone",
    ];
    await commit(
      b,
      Object.fromEntries(names.map((it) => [`files/${it}`, "base"])),
    );
    await commit(b, { "files/long-gone": null });
    await a.pull();
    await commit(b, {
      "files/stale": "b",
      "files/both": "b",
      "files/peer-deleted": null,
      "files/taken": "b",
    });
    for (const name of ["edited", "both", "taken", "stranded"]) {
      a.write(
        `files/${name}`,
        "a",
      );
    }
    a.write("files/long-gone", "base");
    const repair = async (options) => {
      const found = await a.service.repairUnpushedFiles(options);
      for (const value of Object.values(found)) value.sort?.();
      return found;
    };
    const found = {
      unpushed: 1,
      samplePaths: ["files/stranded"],
      alreadyPresent: 1,
      sampleAlreadyPresent: ["files/taken"],
      locallyModified: 2,
      sampleModified: ["files/both", "files/edited"],
      unknown: 0,
      sampleUnknown: [],
      peerDeleted: 2,
      samplePeerDeleted: ["files/long-gone", "files/peer-deleted"],
      remoteMovedOn: 2,
      uploaded: 0,
      pendingChanges: false,
    };
    assert.deepEqual(await repair({ dryRun: true, exact: true }), found);

    await a.delete("files/deleted");
    const [cache, store] = [a.files(), await storedFiles(team)];
    assert.deepEqual(await repair(), {
      ...found,
      unpushed: 0,
      samplePaths: [],
      uploaded: 1,
      pendingChanges: true,
    });
    assert.deepEqual(a.files(), cache);
    assert.deepEqual(await storedFiles(team), {
      ...store,
      "files/stranded": "a",
    });
    assert.equal(await a.push(), 1, "the deletion is still to be pushed");
    await a.pull();
    assert.equal(a.read("files/stale"), "b");
  },
);

teamTest(
  "repairUnpushedFiles reports no pending changes after a run of October's swamp has pushed",
  async (team) => {
    const a = team.machine({ swamp: "October" });
    await a.runModel(web);
    const { pendingChanges, unpushed } = await a.service.repairUnpushedFiles({
      dryRun: true,
    });
    assert.deepEqual([pendingChanges, unpushed], [false, 0]);
  },
);

for (const namespace of [undefined, "ns"]) {
  teamTest(
    `losing a workflow-run claim or a server-token lock does not block a push in ${
      namespace ?? "the root"
    }`,
    async (team) => {
      const a = team.machine({ namespace });
      const provider = a.provider();
      const path = provider.resolveDatastorePath(a.repoDir);
      for (const kind of ["workflow-run-claims", "server-token-locks"]) {
        const lock = provider.createLock(path, {
          lockKey: `${kind}/id/.lock`,
          namespace,
        });
        await lock.withLock(async () => {
          assert.equal(
            await lock.forceRelease((await lock.inspect()).nonce),
            true,
          );
          await a.save(
            [namespace, "files", kind].filter(Boolean).join("/"),
            "x",
          );
          assert.equal(await a.push(), 1);
        });
      }
    },
  );
}

for (const pulls of [false, true]) {
  teamTest(
    `when two machines give a workflow's reports the same number, all are kept and renumbered${
      pulls ? ", after a pull" : ""
    }`,
    async (team) => {
      const report = "data/workflow/w/report-summary";
      const [a, b] = [team.machine(), team.machine()];
      const record = (id, version) =>
        `workflowDataArtifacts:\n  - dataId: ${id}\n    name: report-summary\n    version: ${version}\n`;
      const run = async (machine, version, id) => {
        await writeVersion(machine, report, version, id);
        await machine.save(
          `workflow-runs/w/workflow-run-${id}.yaml`,
          record(id, version),
        );
      };
      await run(a, 1, "first");
      await a.push();
      await b.pull();
      await run(a, 2, "second");
      await run(b, 2, "third");
      await run(b, 3, "fourth");
      await a.push();
      if (pulls) await b.pull();
      await b.push();
      if (!pulls) {
        assert.ok(await b.pull() > 0, "swamp must rebuild its catalog");
      }

      await a.pull();
      assert.deepEqual(a.files(), b.files());
      for (const [at, id] of ["first", "second", "third", "fourth"].entries()) {
        assert.equal(a.read(`${report}/${at + 1}/raw`), id);
        assert.equal(
          a.read(`${report}/${at + 1}/metadata.yaml`),
          `id: ${id}\nversion: ${at + 1}\n`,
        );
        assert.equal(
          a.read(`workflow-runs/w/workflow-run-${id}.yaml`),
          record(id, at + 1),
        );
      }
      assert.equal(a.read(`${report}/latest`), "4");
      assert.deepEqual(team.warnings, []);
    },
  );
}

/** Machine `b` has written version 2, and has just checked that it holds the lock. */
async function aboutToPush(team) {
  const [a, b] = [team.machine(), team.machine()];
  await a.runModel(web);
  const lock = b.lock(web);
  await lock.acquire();
  await b.pull({ context });
  await writeVersion(b, result, 2, "ours");
  return { a, b, lock, nonce: (await lock.inspect()).nonce };
}

teamTest(
  "a teammate's commit between swamp's lock check and its push is not overwritten",
  async (team) => {
    const { a, b, lock } = await aboutToPush(team);
    await commit(a, { "files/x": "theirs" });
    await b.save("files/x", "ours");
    await b.push({ context });
    await lock.release();
    assert.equal((await storedFiles(team))["files/x"], "theirs");
    assert.equal((await admin(b, "conflicts")).conflicts.length, 1);
    assert.equal(team.warnings.length, 1);
  },
);

teamTest(
  "a teammate's commit between swamp's lock check and its push arrives with the next pull",
  async (team) => {
    const { a, b, lock } = await aboutToPush(team);
    await commit(a, { "files/x": "x" });
    assert.equal(await b.push({ context }), 3);
    await lock.release();
    assert.equal(await b.pull(), 1);
  },
);

teamTest(
  "a push fails with lock_lost if the lock is lost after swamp checked it",
  async (team) => {
    const { a, b, lock, nonce } = await aboutToPush(team);
    await a.lock(web).forceRelease(nonce);
    await assert.rejects(b.push({ context }), { code: "lock_lost" });
    await lock.release();
    assert.equal((await storedFiles(team))[`${result}/2/raw`], undefined);
  },
);
