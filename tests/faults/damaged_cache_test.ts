import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { STATE_DIRECTORY } from "../../extensions/datastores/mongodb/cache/disk.ts";
import { modelDir, modelNamed } from "../support/host.ts";
import type { Machine } from "../support/team.ts";
import { contents, stateAfter } from "./support/contents.ts";
import { change, commit, faultTest, type Rig } from "./support/rig.ts";
import { sample } from "./support/seed.ts";

const web = modelNamed("web");
const MARKS = `${STATE_DIRECTORY}/marks`;
const INDEX = `${STATE_DIRECTORY}/index.db`;

const BASE = {
  "files/kept": "old",
  "files/edited": "old",
  "files/gone": "old",
};
const OURS = {
  "files/gone": null,
  "files/edited": "ours",
  "files/new": "ours",
};

/** A machine on which a process made `OURS`, and was killed before any push. */
async function killedAfterWriting(rig: Rig): Promise<Machine> {
  const machine = await rig.syncedMachine();
  const child = rig.spawn();
  await child.run(machine, (m, files) => m.change(files), OURS);
  await child.kill();
  return machine;
}

faultTest(
  "a killed process's marks are used by the next sync, which then removes them",
  async (rig) => {
    await commit(rig.machine(), BASE);
    const machine = await killedAfterWriting(rig);
    machine.write("files/unmarked", "shows that the push did not walk");
    assert.deepEqual(await machine.sync(), { pulled: 0, pushed: 3 });
    assert.deepEqual(await rig.stored(), stateAfter(BASE, OURS));
    assert.deepEqual(readdirSync(machine.at(MARKS)), []);
  },
);

faultTest(
  "no write is lost when a killed process's file of marks is truncated",
  async (rig) => {
    await commit(rig.machine(), BASE);
    const sidecarOf = (machine: Machine) =>
      machine.at(`${MARKS}/`) +
      readdirSync(machine.at(MARKS)).find((it) => it.endsWith(".jsonl"));
    const text = Deno.readTextFileSync(
      sidecarOf(await killedAfterWriting(rig)),
    );
    const lengths = Array.from(text, (_, at) => at);
    // Always try the cuts between two lines, since they leave a file that looks
    // complete.
    const atLineEnds = lengths.filter((at) =>
      at === 0 || text[at - 1] === "\n"
    );
    const cuts = new Set([...atLineEnds, ...sample(lengths, 2, "sidecar")]);

    await rig.each([...cuts].map((at) => [`${at} bytes`, at]), async (at) => {
      const machine = await killedAfterWriting(rig);
      Deno.truncateSync(sidecarOf(machine), at);
      await machine.sync();
      // If the record of the deletion is cut off, the file is restored, which
      // loses no data.
      const deleted = /"deleted":\["files\/gone"\].*\}\n/.test(
        text.slice(0, at),
      );
      const expected = stateAfter(
        BASE,
        OURS,
        deleted ? {} : { "files/gone": "old" },
      );
      assert.deepEqual(await rig.stored(), expected);
      assert.deepEqual(contents(machine), expected);
    });
  },
);

function overwrite(path: string, from: number): void {
  Deno.writeFileSync(path, Deno.readFileSync(path).fill(0xa5, from));
}

const INDEX_DAMAGES: Record<string, (path: string) => void> = {
  "deleted": (path) => Deno.removeSync(path),
  "emptied": (path) => Deno.truncateSync(path),
  "cut in half": (path) =>
    Deno.truncateSync(path, Deno.statSync(path).size / 2),
  "overwritten": (path) => overwrite(path, 0),
  "overwritten after its first page": (path) => overwrite(path, 4096),
};

for (const [what, damage] of Object.entries(INDEX_DAMAGES)) {
  faultTest(
    `when the index is ${what}, a sync loses no work and brings back no deleted file`,
    async (rig) => {
      const teammate = rig.machine();
      await commit(teammate, { ...BASE, "files/stale": "old" });
      const machine = await rig.syncedMachine();
      const ours = { "files/new": "ours" };
      await change(machine, ours);
      const theirs = { "files/gone": null, "files/stale": "theirs" };
      await commit(teammate, theirs);
      damage(machine.at(INDEX));

      assert.equal((await machine.sync()).pushed, 1);
      assert.deepEqual(await rig.stored(), stateAfter(BASE, ours, theirs));
      assert.deepEqual(contents(machine), stateAfter(BASE, ours, theirs));
      assert.deepEqual(await rig.keptConflicts(), []);
    },
  );
}

faultTest("an unpushed edit survives the loss of the index", async (rig) => {
  await commit(rig.machine(), BASE);
  const machine = await rig.syncedMachine();
  await machine.save("files/edited", "ours");
  machine.remove(INDEX);
  await machine.sync();
  // Without the index, the edit's base revision is unknown, so the edit may be
  // either stored or kept as a conflict.
  const { "files/edited": stored } = await rig.stored();
  const kept = [`files/edited: ${stored}`, ...await rig.keptConflicts()];
  assert.ok(kept.includes("files/edited: ours"), String(kept));
  assert.equal(machine.read("files/edited"), stored);
});

const COMMANDS: Record<string, (machine: Machine) => Promise<unknown>> = {
  "a run of its model": (machine) => machine.runModel(web),
  "a command with a bulk mark": (machine) =>
    machine.underGlobalLock((sync) => sync.markDirty()),
};

for (const [what, command] of Object.entries(COMMANDS)) {
  faultTest(
    `after the loss of the index, ${what} does not bring back a deleted version`,
    async (rig) => {
      const teammate = rig.machine();
      await teammate.runModel(web);
      await teammate.runModel(web);
      const machine = await rig.syncedMachine();
      const version = `${modelDir(web)}/result/1`;
      await commit(teammate, { [version]: null });
      machine.remove(INDEX);

      await command(machine);
      await machine.sync();
      const paths = Object.keys(await rig.stored());
      assert.deepEqual(paths.filter((it) => it.startsWith(version)), []);
      assert.deepEqual(Object.keys(contents(machine)), paths);
      assert.deepEqual(await rig.keptConflicts(), []);
    },
  );
}

faultTest(
  "a sync restores a missing file after the index was lost between preparePush and commitPush",
  async (rig) => {
    const teammate = rig.machine();
    await commit(teammate, BASE);
    const machine = await rig.syncedMachine();
    await machine.save("files/new", "ours");
    const manifest = await machine.service.preparePush();
    machine.remove(INDEX);
    assert.equal(await machine.service.commitPush(manifest), 1);

    machine.remove("files/kept");
    await machine.sync();
    assert.deepEqual(contents(machine), { ...BASE, "files/new": "ours" });
    assert.deepEqual(await rig.stored(), contents(machine));
  },
);
