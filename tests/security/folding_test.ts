import assert from "node:assert/strict";
import { STATE_DIRECTORY } from "../../extensions/datastores/mongodb/cache/disk.ts";
import { type Team, teamTest } from "../support/team.ts";

const [COMPOSED, DECOMPOSED] = ["\u00e9", "e\u0301"];
const PROBES = { case: `PROBE-${COMPOSED}`, form: `probe-${DECOMPOSED}` };

/**
 * A machine whose disk seems to treat two spellings as one name. The datastore
 * detects such a disk by finding its probe file under a second spelling.
 */
function machineThatFolds(team: Team, what: keyof typeof PROBES) {
  const machine = team.machine();
  machine.write(`${STATE_DIRECTORY}/${PROBES[what]}`, "");
  return machine;
}

/**
 * Pushes each path from a separate cache, so that this also works on a disk
 * that really merges the spellings.
 */
async function store(team: Team, ...paths: string[]): Promise<void> {
  for (const path of paths) {
    const writer = team.machine({ queryable: false });
    await writer.save(path, path);
    await writer.push();
  }
}

const PAIRS = [
  ["case", "files/name", "files/NAME"],
  ["case", "files/dir/a", "files/Dir/b"],
  ["form", `files/caf${COMPOSED}`, `files/caf${DECOMPOSED}`],
] as const;

for (const [what, first, second] of PAIRS) {
  teamTest(
    `a pull skips ${second} with a warning if the disk treats it as the same name as ${first}`,
    async (team) => {
      const early = machineThatFolds(team, what);
      await store(team, first);
      await early.pull();
      await store(team, second);
      await store(team, "files/other");
      assert.deepEqual([await early.pull(), await early.pull()], [1, 0]);
      assert.equal(team.warnings.length, 1);
      assert.match(team.warnings.pop()!, /differ only in.*Rename or delete/);
      assert.deepEqual(Object.keys(early.files()), [first, "files/other"]);

      const late = machineThatFolds(team, what);
      assert.equal(await late.pull(), 2);
      assert.equal(team.warnings.length, 1);
      assert.equal(await late.push(), 0);
    },
  );
}

teamTest(
  "a pull does not overwrite an unpushed file whose name differs only in case",
  async (team) => {
    const b = machineThatFolds(team, "case");
    await b.save("files/name", "unpushed");
    await store(team, "files/NAME");
    assert.equal(await b.pull(), 0);
    assert.match(team.warnings.join(), /differ only in letter case/);
    assert.deepEqual(b.files(), { "files/name": "unpushed" });
  },
);

teamTest(
  "a rename that changes only the case reaches other machines",
  async (team) => {
    const [a, b] = [team.machine(), machineThatFolds(team, "case")];
    await a.save("files/name", "x");
    await a.push();
    await b.pull();
    await a.delete("files/name");
    await a.push();
    await a.save("files/NAME", "x");
    await a.push();
    await b.pull();
    assert.deepEqual(b.files(), { "files/NAME": "x" });
  },
);
