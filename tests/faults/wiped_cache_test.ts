import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { modelDir, modelNamed } from "../support/host.ts";
import type { Machine } from "../support/team.ts";
import { contents, stateAfter } from "./support/contents.ts";
import { change, commit, faultTest } from "./support/rig.ts";

const web = modelNamed("web");
const NEW_FILE = { "files/after-the-wipe": "new" };
const NEW_DATA = { [`${modelDir(web)}/other/1/raw`]: "new" };

const WIPES: Record<string, (machine: Machine) => void> = {
  "rm -rf cache": (machine) => machine.remove(""),
  // The shell's * skips hidden directories, so the index survives.
  "rm -rf cache/*": (machine) =>
    readdirSync(machine.cachePath).filter((name) => !name.startsWith("."))
      .forEach(machine.remove),
};

/**
 * The moments at which the cache is wiped, each with its commands and the files
 * that they write.
 */
const STORIES: [
  string,
  (m: Machine, wipe: () => void) => Promise<unknown>,
  Record<string, string>?,
][] = [
  ["before a sync", (m, wipe) => (wipe(), m.sync())],
  ["before a push", (m, wipe) => (wipe(), m.push())],
  ["before a bulk mark and a push", async (m, wipe) => {
    wipe();
    await m.service.markDirty();
    await m.push();
  }],
  ["between a bulk mark and a sync", async (m, wipe) => {
    await m.service.markDirty();
    wipe();
    await m.sync();
  }],
  ["between a model's mark and a sync", async (m, wipe) => {
    await m.service.markDirty({ relPath: `${modelDir(web)}/result` });
    wipe();
    await m.sync();
  }],
  ["before a write and a push", async (m, wipe) => {
    wipe();
    await change(m, NEW_FILE);
    await m.push();
  }, NEW_FILE],
  ["before a bulk command that writes", (m, wipe) => {
    wipe();
    return m.underGlobalLock(async (sync) => {
      await sync.markDirty();
      await change(m, NEW_FILE);
    });
  }, NEW_FILE],
  ["before a bulk mark, a write and a push", async (m, wipe) => {
    wipe();
    await m.service.markDirty();
    await change(m, NEW_FILE);
    await m.push();
  }, NEW_FILE],
  ["between a push's two phases", async (m, wipe) => {
    await change(m, NEW_FILE);
    const manifest = await m.service.preparePush();
    wipe();
    await m.service.commitPush(manifest);
  }, NEW_FILE],
  ["under the global lock", (m, wipe) => m.underGlobalLock(wipe)],
  [
    "under the global lock, with a bulk mark",
    (m, wipe) => m.underGlobalLock((sync) => sync.markDirty().then(wipe)),
  ],
  ["under a model's lock", (m, wipe) => m.underModelLock(web, wipe)],
  [
    "under a model's lock, before the run writes",
    (m, wipe) => m.underModelLock(web, () => (wipe(), change(m, NEW_DATA))),
    NEW_DATA,
  ],
];

for (const [command, wipe] of Object.entries(WIPES)) {
  faultTest(
    `${command} deletes nothing from the store, at whatever point of a command it happens`,
    async (rig) => {
      const teammate = rig.machine();
      await teammate.runModel(web);
      await commit(teammate, { top: "x", "own/file": "x", "files/file": "x" });
      const before = contents(teammate);

      await rig.each(
        STORIES.map((story) => [story[0], story]),
        async ([, story, written = {}]) => {
          const machine = await rig.syncedMachine();
          await story(machine, () => wipe(machine));
          assert.deepEqual(await rig.stored(), stateAfter(before, written));
          assert.equal((await machine.sync()).pushed, 0);
          assert.deepEqual(contents(machine), stateAfter(before, written));
        },
      );
    },
  );

  faultTest(
    `after ${command}, a run continues the store's version numbers`,
    async (rig) => {
      const machine = rig.machine();
      await machine.runModel(web);
      wipe(machine);
      assert.equal((await machine.runModel(web)).version, 2);
      assert.deepEqual(rig.warnings, []);
    },
  );
}
