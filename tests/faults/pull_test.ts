import assert from "node:assert/strict";
import { contents, largeText, stateAfter } from "./support/contents.ts";
import { commit, faultTest } from "./support/rig.ts";
import { draw } from "./support/seed.ts";
import { type Scenario, sweep, sweepsOf } from "./support/sweep.ts";

const item = "data/t/id/result";

const BASE = {
  "files/edited": "old",
  "files/gone": "old",
  "files/large": largeText("old", 1.1),
  "files/becomes-directory": "old",
  "files/unpushed": "old",
  [`${item}/1/raw`]: "one",
  [`${item}/1/metadata.yaml`]: "version: 1",
  [`${item}/latest`]: "1",
};
const THEIRS = {
  "files/edited": "theirs",
  "files/gone": null,
  "files/new": "theirs",
  "files/large": largeText("theirs", 4.5),
  "files/becomes-directory": null,
  "files/becomes-directory/inner": "theirs",
  [`${item}/1/raw`]: null,
  [`${item}/1/metadata.yaml`]: null,
  [`${item}/2/raw`]: "two",
  [`${item}/2/metadata.yaml`]: "version: 2",
  [`${item}/latest`]: "2",
};
/**
 * A teammate's changes after the interrupted pull, so that half-pulled files
 * match neither the index nor the store.
 */
const LATER = {
  "files/edited": "later",
  "files/gone": "old",
  "files/new": null,
  "files/large": null,
  [`${item}/2/raw`]: null,
  [`${item}/2/metadata.yaml`]: null,
  [`${item}/3/raw`]: "three",
  [`${item}/3/metadata.yaml`]: "version: 3",
  [`${item}/latest`]: "3",
};

function pullInto(cache: "new" | "used"): Scenario {
  const unpushed = {
    [`files/${cache === "new" ? "own" : "unpushed"}`]: "ours",
  };
  return async (rig, victim, run) => {
    if (cache === "used") {
      await victim.pull();
      await victim.push();
    }
    const teammate = await rig.syncedMachine();
    await commit(teammate, THEIRS);
    await run((m, files) => m.change(files), unpushed);
    const before = contents(victim);
    const after = stateAfter(BASE, THEIRS, unpushed);

    return {
      command: () => run((m) => m.service.pullChanged()),

      async check({ label, acknowledged, sync }) {
        const left = contents(victim);
        if (acknowledged) assert.deepEqual(left, after);
        for (const path of Object.keys({ ...before, ...after, ...left })) {
          assert.ok([before[path], after[path]].includes(left[path]), path);
        }
        const version = left[`${item}/latest`];
        for (const name of version ? ["raw", "metadata.yaml"] : []) {
          assert.ok(left[`${item}/${version}/${name}`], "`latest` dangles.");
        }

        const movesOn = draw(`moves on ${label}`) < 0.7;
        if (movesOn) await commit(teammate, LATER);
        // A bulk mark forces a full scan, which would mistake any half-recorded
        // file for new work.
        if (draw(`walks ${label}`) < 0.5) await victim.service.markDirty();
        assert.equal((await sync()).pushed, 1);
        const final = stateAfter(after, movesOn ? LATER : {});
        assert.deepEqual(contents(victim), final);
        assert.deepEqual(await rig.stored(), final);
        assert.deepEqual(await sync(), { pulled: 0, pushed: 0 });
        assert.deepEqual(rig.warnings, []);
      },
    };
  };
}

/**
 * A pull of a deletion that empties an item, while an unpushed version still
 * needs the item's `latest`.
 */
const pullOfEmptiedItem: Scenario = async (rig, _victim, run) => {
  const other = "data/t/id/other";
  const version = (n: number, text: string | null) => ({
    [`${other}/${n}/raw`]: text,
    [`${other}/${n}/metadata.yaml`]: text,
    [`${other}/latest`]: text && String(n),
  });
  const teammate = await rig.syncedMachine();
  await commit(teammate, version(2, "theirs"));
  await run((m, files) => m.change(files), version(1, "ours"));
  await run((m) => m.service.pullChanged());
  await commit(teammate, version(2, null));

  return {
    command: () => run((m) => m.service.pullChanged()),
    async check({ sync }) {
      await sync();
      const final = stateAfter(BASE, version(1, "ours"));
      assert.deepEqual(await rig.stored(), final);
    },
  };
};

const SWEEPS = [
  ...sweepsOf("a pull of an emptied item", pullOfEmptiedItem, {
    disk: Infinity,
  }),
  ...sweepsOf("a pull", pullInto("used"), {
    kill: Infinity,
    drop: Infinity,
    outage: 1,
    disk: 8,
  }),
  ...sweepsOf("a first pull", pullInto("new"), { kill: 1, disk: 3 }),
];

// A pull sends no write that could arrive late.
for (const each of SWEEPS.filter(({ fault }) => fault !== "late")) {
  faultTest(each.name, async (rig) => {
    await commit(rig.machine(), BASE);
    await sweep(rig, each);
  });
}
