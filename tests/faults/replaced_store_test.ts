import assert from "node:assert/strict";
import type { Machine } from "../support/team.ts";
import { backUp } from "./support/backup.ts";
import { contents, largeText, stateAfter } from "./support/contents.ts";
import { change, commit, faultTest, type Rig } from "./support/rig.ts";

const BACKED_UP = {
  "files/kept": "old",
  "files/edited": "old",
  "data/t/id/result/1/raw": "one",
  "data/t/id/result/1/metadata.yaml": "version: 1",
  "data/t/id/result/latest": "1",
};
const SINCE = {
  "files/edited": "since",
  "files/large": largeText("since", 1.1),
  "data/t/id/result/2/raw": "two",
  "data/t/id/result/2/metadata.yaml": "version: 2",
  "data/t/id/result/latest": "2",
};
const UNPUSHED = { "files/unpushed": "ours" };
const REPORT = /went back to an older state|was dropped or replaced/;

/**
 * Replaces or rolls back the store. Returns the files that other machines have
 * written since.
 */
type Accident = (
  rig: Rig,
  restore: () => Promise<void>,
) => Promise<Record<string, string>>;

async function writeAgain(rig: Rig, commits: number) {
  const stranger = rig.machine();
  const files: Record<string, string> = {};
  for (let n = 0; n < commits; n++) {
    await commit(stranger, { [`files/again-${n}`]: "stranger" });
    files[`files/again-${n}`] = "stranger";
  }
  return files;
}

// A restore loses two commits. It is followed by fewer, as many, or more new
// ones.
const ACCIDENTS: Record<string, Accident> = {
  "dropped": async (rig) => {
    await rig.db.dropDatabase();
    return {};
  },
  "swapped for another": async (rig) => {
    await rig.db.dropDatabase();
    return await writeAgain(rig, 4);
  },
  ...Object.fromEntries([0, 1, 2, 3].map((commits): [string, Accident] => [
    `restored and given ${commits} more commits`,
    async (rig, restore) => {
      await restore();
      return await writeAgain(rig, commits);
    },
  ])),
};

/** A machine that has seen two commits that the backup lacks. */
async function arrange(rig: Rig) {
  const machine = rig.machine();
  await commit(machine, BACKED_UP);
  const restore = await backUp(rig.db);
  await commit(machine, { "files/edited": "in between" });
  await commit(machine, SINCE);
  return { machine, restore };
}

async function assertHealed(
  rig: Rig,
  machine: Machine,
  expected: Record<string, string>,
): Promise<void> {
  await machine.sync();
  assert.deepEqual(contents(machine), expected);
  assert.deepEqual(await rig.stored(), expected);
  assert.deepEqual(await machine.sync(), { pulled: 0, pushed: 0 });
  assert.deepEqual(rig.warnings.filter((it) => !REPORT.test(it)), []);
}

/**
 * The calls in which a machine first meets the accident. `strike` causes the
 * accident.
 */
const MEETINGS: Record<
  string,
  (machine: Machine, strike: () => Promise<void>) => Promise<unknown>
> = {
  "a pull": async (machine, strike) => {
    await strike();
    await machine.pull();
  },
  "a push": async (machine, strike) => {
    await strike();
    await machine.push();
  },
  "a commit that was prepared before": async (machine, strike) => {
    const manifest = await machine.service.preparePush();
    await strike();
    await machine.service.commitPush(manifest);
  },
};

for (const [what, accident] of Object.entries(ACCIDENTS)) {
  for (const [who, meet] of Object.entries(MEETINGS)) {
    faultTest(
      `${who} warns once about a database that was ${what}, and no file is lost`,
      async (rig) => {
        const { machine, restore } = await arrange(rig);
        await change(machine, UNPUSHED);
        const ours = stateAfter(BACKED_UP, SINCE, UNPUSHED);
        let theirs = {};
        await meet(
          machine,
          async () => void (theirs = await accident(rig, restore)),
        );

        assert.equal(
          rig.warnings.filter((it) => REPORT.test(it)).length,
          1,
        );
        const all = stateAfter(ours, theirs);
        assert.deepEqual(contents(machine), who === "a pull" ? all : ours);
        if (who !== "a pull") assert.deepEqual(await rig.stored(), all);
        await assertHealed(rig, machine, all);
      },
    );
  }
}

faultTest(
  "commitPush succeeds even if a restore has removed what preparePush uploaded",
  async (rig) => {
    const { machine } = await arrange(rig);
    // The restore leaves the head unchanged, so comparing the head cannot
    // detect it.
    const restore = await backUp(rig.db);
    await change(machine, UNPUSHED);
    const manifest = await machine.service.preparePush();
    await restore();

    assert.equal(await machine.service.commitPush(manifest), 1);
    const expected = stateAfter(BACKED_UP, SINCE, UNPUSHED);
    assert.deepEqual(await rig.stored(), expected);
    await assertHealed(rig, machine, expected);
  },
);

faultTest(
  "after a restore, one machine pushes the lost commits again, and a second that has them sees no conflict",
  async (rig) => {
    const { machine, restore } = await arrange(rig);
    const other = await rig.syncedMachine();
    await restore();
    await assertHealed(rig, machine, stateAfter(BACKED_UP, SINCE));
    assert.deepEqual(await other.sync(), { pulled: 0, pushed: 0 });
    assert.deepEqual(contents(other), contents(machine));
    assert.deepEqual(await rig.keptConflicts(), []);
  },
);

faultTest(
  "a file that was changed both in a lost commit and after the restore is a conflict, and both contents are kept",
  async (rig) => {
    const { machine, restore } = await arrange(rig);
    await restore();
    await commit(rig.machine(), { "files/edited": "after the restore" });
    await machine.sync();
    assert.deepEqual(
      await rig.stored(),
      stateAfter(BACKED_UP, SINCE, { "files/edited": "after the restore" }),
    );
    assert.deepEqual(await rig.keptConflicts(), ["files/edited: since"]);
  },
);

faultTest(
  "if the database is dropped under a held lock, the push fails, and the next sync stores all files again",
  async (rig) => {
    const { machine } = await arrange(rig);
    await assert.rejects(
      machine.underGlobalLock(async () => {
        await change(machine, UNPUSHED);
        await rig.db.dropDatabase();
      }),
      { name: "LockLostError" },
    );
    await assertHealed(rig, machine, stateAfter(BACKED_UP, SINCE, UNPUSHED));
  },
);

for (const what of ["dropped", "restored and given 0 more commits"]) {
  faultTest(
    `a lazy cache loses no content when it is the first to sync after the database was ${what}`,
    async (rig) => {
      const { machine, restore } = await arrange(rig);
      const lazy = rig.machine({ hydrationStrategy: "lazy" });
      await lazy.pull({ metadataOnly: true });
      await ACCIDENTS[what](rig, restore);
      await lazy.push();
      await assertHealed(rig, machine, stateAfter(BACKED_UP, SINCE));
      assert.equal(
        await lazy.service.hydrateFile("data/t/id/result/2/raw"),
        true,
      );
      assert.equal(lazy.read("data/t/id/result/2/raw"), "two");
    },
  );

  faultTest(
    `a machine that was away while the database was ${what} does not undo later commits`,
    async (rig) => {
      const { machine, restore } = await arrange(rig);
      const away = await rig.syncedMachine();
      await ACCIDENTS[what](rig, restore);
      await machine.sync();
      const later = { "files/edited": "later", "files/large": null };
      await commit(machine, later);
      await assertHealed(rig, away, stateAfter(BACKED_UP, SINCE, later));
    },
  );
}
