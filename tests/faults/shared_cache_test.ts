import assert from "node:assert/strict";
import { modelNamed } from "../support/host.ts";
import { ChildDied, type Remote } from "./support/child.ts";
import { contents, largeText, stateAfter } from "./support/contents.ts";
import { interceptOnce, isSwap } from "./support/requests.ts";
import { commit, faultTest } from "./support/rig.ts";
import { TORTURE } from "./support/seed.ts";

const ROUNDS = TORTURE ? 20 : 3;

for (const ending of ["pushes", "is killed"]) {
  faultTest(
    `a push between another process's mark and write loses nothing when that process ${ending}`,
    async (rig) => {
      await commit(rig.machine(), { "files/a": "old" });
      const [machine, writer] = [await rig.syncedMachine(), rig.spawn()];
      await writer.run(machine, async (m) => {
        await m.service.markDirty({ relPath: "files/a" });
        await m.service.markDirty({ relPath: "files/b" });
      });
      assert.deepEqual([await machine.push(), await machine.push()], [0, 0]);

      await writer.run(machine, (m) => {
        m.write("files/a", "new");
        m.write("files/b", "new");
      });
      if (ending === "is killed") await writer.kill();
      const pushed = writer.alive
        ? await writer.run(machine, (m) => m.service.pushChanged())
        : await machine.push();
      assert.equal(pushed, 2);
      assert.deepEqual(await rig.stored(), {
        "files/a": "new",
        "files/b": "new",
      });
    },
  );
}

faultTest(
  "a pull does not undo another process's unpushed work",
  async (rig) => {
    const base = { "files/edited": "old", "files/gone": "old" };
    await commit(rig.machine(), base);
    const [machine, writer] = [await rig.syncedMachine(), rig.spawn()];
    const ours = { "files/edited": "ours", "files/gone": null };
    await writer.run(machine, (m, files) => m.change(files), ours);
    await commit(rig.machine(), { "files/edited": "theirs" });
    assert.equal(await machine.pull(), 0);
    assert.deepEqual(contents(machine), stateAfter(ours));
  },
);

faultTest(
  "processes that run models on one cache push every file",
  async (rig) => {
    const machine = await rig.syncedMachine();
    const written = await Promise.all(
      ["web", "db", "mail"].map((name) =>
        rig.spawn().run(
          machine,
          async (m, model, rounds) => {
            const files: string[] = [];
            while (rounds--) files.push(...(await m.runModel(model)).files);
            return files;
          },
          modelNamed(name),
          ROUNDS,
        )
      ),
    );
    const stored = await rig.stored();
    assert.deepEqual(Object.keys(stored), [...new Set(written.flat())].sort());
    assert.deepEqual(stored, contents(machine));
    assert.deepEqual(rig.warnings, []);
  },
);

faultTest(
  "a push that waits for the cache continues when the process using the cache is killed during its commit",
  async (rig) => {
    await commit(rig.machine(), { "files/a": "old" });
    const relay = rig.relay();
    const machine = await rig.syncedMachine({ uri: relay.uri });
    const child = rig.spawn();
    let waiting: Promise<number> | undefined;
    interceptOnce(relay, "after", isSwap, async () => {
      await machine.save("files/a", "second");
      waiting = machine.push();
      await child.kill();
    });
    await child.run(machine, (m) => m.change({ "files/a": "first" }));
    await assert.rejects(
      child.run(machine, (m) => m.service.pushChanged()),
      ChildDied,
    );
    assert.equal(await waiting, 1);
    assert.deepEqual(await rig.stored(), { "files/a": "second" });
    assert.deepEqual(rig.warnings, []);
  },
);

faultTest("several processes can hydrate one file at once", async (rig) => {
  const raw = "data/t/id/result/1/raw";
  const files = {
    [raw]: largeText("raw", 5),
    "data/t/id/result/1/metadata.yaml": "version: 1",
  };
  await commit(rig.machine(), files);
  const children = [rig.spawn(), rig.spawn(), rig.spawn()];
  for (let round = 0; round < ROUNDS; round++) {
    const machine = rig.machine({ hydrationStrategy: "lazy" });
    assert.equal(await machine.pull({ metadataOnly: true }), 1);
    await Promise.all(children.map((it) => it.run(machine, () => {})));
    const seen = await Promise.all(
      children.map((child) =>
        child.run(
          machine,
          async (m, path) => await m.service.hydrateFile(path) && m.contents(),
          raw,
        )
      ),
    );
    assert.deepEqual(seen, children.map(() => stateAfter(files)));
    assert.equal(await machine.push(), 0);
  }
});

/**
 * Reads `path` repeatedly until it holds the text labelled `last`. Returns each
 * distinct state seen.
 */
async function watch(m: Remote, path: string, last: string) {
  const states = new Set<string>();
  for (let state = ""; !state.startsWith(`${last} `);) {
    const text = await Deno.readTextFile(m.at(path));
    const labels = new Set(text.match(/^\S+/gm));
    states.add(state = `${[...labels]} ${text.length}`);
  }
  return [...states];
}

faultTest(
  "a reader never sees a partly replaced file while a pull replaces a large one",
  async (rig) => {
    const [path, mebibytes] = ["files/large", 6];
    const teammate = rig.machine();
    await commit(teammate, { [path]: largeText("v0", mebibytes) });
    const [machine, reader] = [await rig.syncedMachine(), rig.spawn()];
    await reader.run(machine, () => {});
    const watching = reader.run(machine, watch, path, `v${ROUNDS}`);

    const whole = [`v0 ${mebibytes * 2 ** 20}`];
    for (let round = 1; round <= ROUNDS; round++) {
      await commit(teammate, { [path]: largeText(`v${round}`, mebibytes) });
      assert.equal(await machine.pull(), 1);
      whole.push(`v${round} ${mebibytes * 2 ** 20}`);
    }
    const states = await watching;
    assert.deepEqual(states.filter((it) => !whole.includes(it)), []);
    assert.ok(states.length > 1, "The reader saw no replacement.");
  },
);
