// A model's lock acts as a transaction: the model's files are committed only
// under that lock. A "leftover" is a version that a failed run wrote and never
// pushed.
import assert from "node:assert/strict";
import { storedFiles } from "../admin/support.ts";
import { interceptOnce, isSwap } from "../faults/support/requests.ts";
import { faultTest } from "../faults/support/rig.ts";
import { modelDir, modelNamed } from "../support/host.ts";
import { teamTest } from "../support/team.ts";

const [web, db] = [modelNamed("web"), modelNamed("db")];
const result = `${modelDir(web)}/result`;
const context = { models: [web] };

async function writeVersion(machine, version, text, latest = version) {
  await machine.service.markDirty({ relPath: result });
  machine.write(`${result}/${version}/metadata.yaml`, `id: ${text}\n`);
  machine.write(`${result}/${version}/raw`, text);
  machine.write(`${result}/latest`, `${latest}`);
}

/**
 * A run of web that writes `versions` and fails before its push, leaving them
 * as leftovers.
 */
async function cutOff(machine, ...versions) {
  const run = machine.underModelLock(web, async () => {
    for (const version of versions) {
      await writeVersion(machine, version, "leftover");
    }
    throw new Error("cut off");
  });
  await assert.rejects(run, /cut off/);
}

async function newestResult(team) {
  const files = await storedFiles(team);
  return files[`${result}/${files[`${result}/latest`]}/raw`];
}

const OTHER_COMMANDS = {
  "another model's run": (machine) => machine.runModel(db),
  "a sync": (machine) => machine.sync(),
  "a push under no lock": (machine) => machine.push(),
  "a command with a bulk mark": (machine) =>
    machine.underGlobalLock((sync) => sync.markDirty()),
  "repairUnpushedFiles": (machine) => machine.service.repairUnpushedFiles(),
};

for (const [what, command] of Object.entries(OTHER_COMMANDS)) {
  teamTest(
    `${what} does not push a failed run's versions while a teammate holds the model's lock`,
    async (team) => {
      const [a, b] = [team.machine(), team.machine()];
      await a.runModel(web);
      await cutOff(b, 2, 3);
      await a.underModelLock(web, async () => {
        await writeVersion(a, 2, "the holder's");
        await command(b);
      });
      await b.sync();
      assert.equal(await newestResult(team), "the holder's");
      assert.deepEqual(b.files(), await storedFiles(team));
      const kept = await team.db.collection("swamp_revisions")
        .countDocuments({ space: "!conflicts", from: { $gt: 0 } });
      assert.equal(kept, 4);
    },
  );

  faultTest(
    `${what} does not push a version that another process's run writes and then rolls back`,
    async (rig) => {
      const a = rig.machine();
      await a.runModel(web);
      const child = rig.spawn();
      const place = { context, result, lockKey: `${modelDir(web)}/.lock` };
      await child.run(a, async (m, { context, result, lockKey }) => {
        await m.acquire({ lockKey });
        await m.service.pullChanged({ context });
        await m.service.markDirty({ relPath: result });
        m.write(`${result}/2/metadata.yaml`, "id: pending\n");
        m.write(`${result}/2/raw`, "pending");
      }, place);
      await command(a);
      assert.equal(await a.service.fetchContent(`${result}/2/raw`), null);
      await child.run(a, async (m, { context, result }) => {
        Deno.removeSync(m.at(`${result}/2`), { recursive: true });
        await m.service.pushChanged({ context });
        await m.release();
      }, place);
      await a.sync();
      assert.equal(a.files()[`${result}/2/raw`], undefined);
      assert.deepEqual(rig.warnings, []);
    },
  );
}

teamTest(
  "a push by `swamp serve` skips the writes of a method that is still running",
  async (team) => {
    const a = team.machine();
    await a.runModel(web);
    await a.underModelLock(web, async () => {
      await writeVersion(a, 2, "pending", 1);
      await a.save("files/handler", "x");
      await a.service.markDirty();
      assert.equal(await a.push(), 1);
      a.remove(`${result}/2`);
    });
    assert.deepEqual(await a.sync(), { pulled: 0, pushed: 0 });
    assert.deepEqual(await storedFiles(team), a.files());
  },
);

teamTest(
  "a push that walks the cache skips a running method's version that has only its content so far",
  async (team) => {
    const a = team.machine();
    await a.runModel(web);
    await a.underModelLock(web, async () => {
      await a.service.markDirty({ relPath: result });
      a.write(`${result}/2/raw`, "pending");
      await a.save("files/handler", "x");
      await a.service.markDirty();
      assert.equal(await a.push(), 1);
      await writeVersion(a, 2, "written");
    });
    assert.equal(await newestResult(team), "written");
    assert.deepEqual(await storedFiles(team), a.files());
  },
);

teamTest(
  "a failed run's version is skipped with a warning while the model is locked, and pushed afterwards",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await a.runModel(web);
    await cutOff(b, 2);
    await b.delete(`${modelDir(web)}/log`);
    await a.lock(web).withLock(async () => {
      assert.equal(await b.push(), 0);
    });
    assert.match(
      team.warnings.join(),
      /were not pushed, because .* holds the lock/,
    );
    assert.equal(await b.push(), 6);
    assert.equal(await newestResult(team), "leftover");
    assert.equal(await b.lock(web).inspect(), null, "the lock was given back");
  },
);

teamTest(
  "commitPush leaves out a model that a teammate has locked since preparePush",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await a.runModel(web);
    await cutOff(b, 2);
    await b.save("files/x", "x");
    const manifest = await b.service.preparePush();
    await a.underModelLock(web, async () => {
      assert.equal(await b.service.commitPush(manifest), 1);
      await writeVersion(a, 2, "the holder's");
    });
    assert.equal(await newestResult(team), "the holder's");
  },
);

teamTest(
  "a push of a failed run's version fails if a teammate takes over the model's lock just before the commit",
  async (team) => {
    const relay = team.relay();
    const [a, b] = [team.machine(), team.machine({ uri: relay.uri })];
    await a.runModel(web);
    await cutOff(b, 2);
    const lock = a.lock(web);
    interceptOnce(relay, "before", isSwap, async () => {
      await lock.forceRelease((await lock.inspect()).nonce);
      await lock.acquire();
    });
    await assert.rejects(b.push(), { code: "lock_lost" });
    await lock.release();
    assert.equal(await a.service.fetchContent(`${result}/2/raw`), null);
  },
);

faultTest(
  "a killed run's files are pushed without waiting for its lock to expire",
  async (rig) => {
    const a = rig.machine();
    await a.runModel(web);
    const child = rig.spawn();
    await child.run(a, async (m, directory) => {
      await m.acquire({ lockKey: `${directory}/.lock` });
      await m.change({ [`${directory}/other/1/raw`]: "leftover" });
    }, modelDir(web));
    await child.kill();
    assert.equal((await a.sync()).pushed, 1);
  },
);

for (const place of ["the same cache", "another machine"]) {
  faultTest(
    `a nested swamp that a step starts on ${place} pushes its own writes under the step's lock`,
    async (rig) => {
      const a = rig.machine();
      await a.runModel(web);
      const nested = `${modelDir(web)}/nested`;
      await a.underModelLock(web, async () => {
        await writeVersion(a, 2, "pending", 1);
        const { nonce } = await a.lock(web).inspect();
        const isLocal = place === "the same cache";
        const env = isLocal ? {} : { SWAMP_LOCK_HOLDER_TOKENS: `1:x+${nonce}` };
        const pushed = await rig.spawn({ env }).run(
          isLocal ? a : rig.machine(),
          async (m, context, item) => {
            await m.service.pullChanged({ context });
            await m.change({
              [`${item}/1/raw`]: "nested",
              [`${item}/latest`]: "1",
            });
            return await m.service.pushChanged({ context });
          },
          context,
          nested,
        );
        assert.equal(pushed, 2);
        a.remove(`${result}/2`);
      });
      const stored = await storedFiles(rig);
      assert.deepEqual([stored[`${nested}/1/raw`], stored[`${result}/2/raw`]], [
        "nested",
        undefined,
      ]);
    },
  );
}

teamTest(
  "a push that names a model commits nothing while a teammate holds the model's lock",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await a.runModel(web);
    await b.pull();
    await writeVersion(b, 2, "unlocked");
    await a.underModelLock(
      web,
      async () => assert.equal(await b.push({ context }), 0),
    );
  },
);

for (const runsAgain of [false, true]) {
  teamTest(
    `a failed run's version becomes a conflict if a teammate has deleted the item${
      runsAgain ? " and run the model again" : ""
    }`,
    async (team) => {
      const [a, b] = [team.machine(), team.machine()];
      await a.runModel(web);
      await cutOff(b, 2);
      await a.underModelLock(web, () => a.delete(result));
      if (runsAgain) await a.runModel(web);
      await b.sync();
      assert.deepEqual(await storedFiles(team), a.files());
      assert.deepEqual(b.files(), a.files());
      assert.match(team.warnings.join(), /Conflict on ".*result\/2\/raw"/);
    },
  );
}

faultTest(
  "a nested swamp pushes its own version of an item, but not the outer run's unfinished one",
  async (rig) => {
    const a = rig.machine();
    await a.runModel(web);
    await a.underModelLock(web, async () => {
      await writeVersion(a, 2, "pending", 1);
      await rig.spawn().run(
        a,
        async (m, context, item) => {
          await m.service.markDirty({ relPath: item });
          m.write(`${item}/3/raw`, "nested");
          m.write(`${item}/latest`, "3");
          await m.service.pushChanged({ context });
        },
        context,
        result,
      );
      assert.equal(await newestResult(rig), "nested");
      assert.equal(await a.service.fetchContent(`${result}/2/raw`), null);
    });
  },
);

faultTest(
  "a config edit is pushed only by the process that made it, so that process gets the conflict error",
  async (rig) => {
    const [a, b, path] = [
      rig.machine(),
      rig.machine(),
      "config/models/t/web.yaml",
    ];
    await a.sync();
    await b.save(path, "theirs");
    await b.push();
    const editor = rig.spawn();
    await editor.run(a, (m, path) => m.change({ [path]: "mine" }), path);
    await a.push();
    await assert.rejects(editor.run(a, (m) => m.service.pushChanged()), {
      code: "conflict",
    });
  },
);

teamTest(
  "an item that a nested swamp deletes under its parent's lock is deleted whole",
  async (team) => {
    const [parent, nested] = [team.machine(), team.machine()];
    const [item, context] = [`${modelDir(web)}/result`, { models: [web] }];
    await parent.runModel(web);
    await parent.underModelLock(web, async () => {
      const { nonce } = await parent.lock(web).inspect();
      Deno.env.set("SWAMP_LOCK_HOLDER_TOKENS", `1:x+${nonce}`);
      try {
        await nested.pull({ context });
        await nested.delete(item);
        await nested.push({ context });
      } finally {
        Deno.env.delete("SWAMP_LOCK_HOLDER_TOKENS");
      }
    });
    const left = Object.keys(await storedFiles(team));
    assert.deepEqual(left.filter((it) => it.startsWith(`${item}/`)), []);
  },
);
