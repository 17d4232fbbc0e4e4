import assert from "node:assert/strict";
import { isDeepStrictEqual } from "node:util";
import { modelDir, modelNamed } from "../support/host.ts";
import { contents, largeText, stateAfter } from "./support/contents.ts";
import { commit, faultTest } from "./support/rig.ts";
import { draw } from "./support/seed.ts";
import { type Scenario, sweep, sweepsOf } from "./support/sweep.ts";

const web = modelNamed("web");
const item = `${modelDir(web)}/result`;

const BASE = {
  "files/edited": "old",
  "files/gone": "old",
  "files/contested": "old",
  "files/untouched": "old",
  [`${item}/1/raw`]: "one",
  [`${item}/1/metadata.yaml`]: "version: 1",
  [`${item}/latest`]: "1",
};
const THEIRS = { "files/contested": "theirs" };
const OURS = {
  "files/edited": "ours",
  "files/gone": null,
  "files/new": "ours",
  "files/large": largeText("ours", 1.5),
  [`${item}/2/raw`]: "two",
  [`${item}/2/metadata.yaml`]: "version: 2",
  [`${item}/latest`]: "2",
};
/** A teammate's changes after the push. Each undoes a part of the push. */
const LATER = {
  "files/edited": "later",
  "files/gone": "later",
  "files/new": null,
};
const UNRELATED = { "files/unrelated": "later" };

/** One push with small files, a chunked file, a deletion and a conflict. */
function pushUnder(lock: "model" | "global"): Scenario {
  return async (rig, victim, run) => {
    await victim.pull();
    await victim.push();
    const teammate = await rig.syncedMachine();
    await commit(teammate, THEIRS);
    await run((m, files) => m.change(files), {
      ...OURS,
      "files/contested": "ours",
    });

    return {
      command: () =>
        lock === "global"
          ? run((m) => m.sync())
          : run((m, model) => m.underModelLock(model, () => {}), web),

      async check({ label, acknowledged, sync, deliverLate }) {
        const [none, all] = [[BASE, THEIRS], [BASE, THEIRS, OURS]]
          .map((changes) => stateAfter(...changes));
        const seen = await rig.stored();
        const committed = acknowledged || !isDeepStrictEqual(seen, none);
        if (committed) assert.deepEqual(seen, all);
        await teammate.pull();
        assert.deepEqual(contents(teammate), seen);

        const movesOn = draw(`moves on ${label}`) < 0.7;
        const later = !movesOn ? {} : committed ? LATER : UNRELATED;
        if (movesOn) await commit(teammate, later);
        if (movesOn && draw(`arrives ${label}`) < 0.5) {
          await deliverLate();
          assert.deepEqual(await rig.stored(), stateAfter(seen, later));
        }

        const { pushed } = await sync();
        assert.equal(pushed, committed ? 0 : Object.keys(OURS).length);
        await deliverLate();
        const final = stateAfter(all, later);
        assert.deepEqual(contents(victim), final);
        // If the push downloaded the conflict's winner, the next pull counts
        // that file.
        const { pulled, pushed: again } = await sync();
        assert.ok(pulled <= 1 && again === 0, `${pulled} and ${again}`);
        assert.deepEqual(await sync(), { pulled: 0, pushed: 0 });
        await teammate.pull();
        assert.deepEqual(contents(teammate), final);
        assert.deepEqual(await rig.stored(), final);

        assert.deepEqual(await rig.keptConflicts(), ["files/contested: ours"]);
        assert.notEqual(rig.warnings.length, 0);
        for (const warning of rig.warnings) {
          assert.match(warning, /Conflict on "files\/contested"/);
        }
      },
    };
  };
}

/** swamp removes a model's data under its lock, with no mark. */
const modelDelete: Scenario = async (rig, victim, run) => {
  await victim.pull();
  await victim.push();
  return {
    command: () =>
      run(
        (m, model, directory) =>
          m.underModelLock(model, () => {
            Deno.removeSync(m.at(directory), { recursive: true });
          }),
        web,
        modelDir(web),
      ),

    async check({ acknowledged, sync, deliverLate }) {
      const deleted = Object.fromEntries(
        Object.entries(BASE).filter(([path]) => !path.startsWith(item)),
      );
      const isDeleted = async () => {
        const seen = await rig.stored();
        if (!isDeepStrictEqual(seen, deleted)) assert.deepEqual(seen, BASE);
        return !isDeepStrictEqual(seen, BASE);
      };
      const committed = await isDeleted();
      assert.ok(committed || !acknowledged);
      await sync();
      await deliverLate();
      assert.ok(await isDeleted() || !committed, "The model came back.");
      assert.deepEqual(contents(victim), await rig.stored());
      assert.deepEqual(rig.warnings, []);
    },
  };
};

/** The first push, which creates the store's indexes, views and head. */
const firstPush: Scenario = async (rig, _victim, run) => {
  await run((m, files) => m.change(files), BASE);
  return {
    command: () => run((m) => m.service.pushChanged()),
    async check({ acknowledged, sync, deliverLate }) {
      const seen = await rig.stored();
      const committed = acknowledged || Object.keys(seen).length > 0;
      if (committed) assert.deepEqual(seen, BASE);
      const pushed = committed ? 0 : Object.keys(BASE).length;
      assert.deepEqual(await sync(), { pulled: 0, pushed });
      await deliverLate();
      assert.deepEqual(await rig.stored(), BASE);
      assert.deepEqual(rig.warnings, []);
      await rig.db.dropDatabase();
    },
  };
};

const SWEEPS = [
  ...sweepsOf("a model's push", pushUnder("model"), {
    kill: Infinity,
    drop: Infinity,
    outage: 1,
    late: 4,
    disk: 4,
  }),
  ...sweepsOf("a push under the global lock", pushUnder("global"), { kill: 3 }),
  ...sweepsOf("the deletion of a model", modelDelete, { kill: 3 }),
  ...sweepsOf("the first push to a store", firstPush, { kill: 2 }),
];

for (const each of SWEEPS) {
  faultTest(each.name, async (rig) => {
    if (each.scenario !== firstPush) await commit(rig.machine(), BASE);
    await sweep(rig, each);
  });
}
