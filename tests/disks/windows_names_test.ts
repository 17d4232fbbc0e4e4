import assert from "node:assert/strict";
import { commit, faultTest } from "../faults/support/rig.ts";
import { item, OTHER, OURS } from "./files.ts";
import { machineOn, needs, NTFS } from "./mounts.ts";
import { assertNamedOnce } from "./named.ts";

const ON_NTFS = needs(NTFS);

faultTest(
  "each file name that Windows refuses gets one warning, and other files still sync",
  async (rig) => {
    const names = ["CON", "NUL.txt", "AUX", "COM1", "bell\x07", "a:b", "dot."];
    const refused = Object.fromEntries(names.map((it) => [`files/${it}`, "x"]));
    await commit(rig.machine(), { ...refused, ...OTHER });
    await using ntfs = machineOn(rig, NTFS);
    await ntfs.change(OURS);

    assert.deepEqual(await ntfs.sync(), { pulled: 1, pushed: 1 });
    await ntfs.run((m) => m.service.markDirty());
    assert.deepEqual(await ntfs.sync(), { pulled: 0, pushed: 0 });
    assertNamedOnce(
      rig.warnings,
      ...names.map((it) => RegExp(`files/${it.replace("\x07", "")}.*rename`)),
    );
    assert.deepEqual(await ntfs.contents(), { ...OTHER, ...OURS });
    assert.deepEqual(await rig.stored(), { ...refused, ...OTHER, ...OURS });
  },
  ON_NTFS,
);

for (const name of ["NUL", "tab\tbed"]) {
  faultTest(
    `an item called ${
      JSON.stringify(name)
    }, which Windows refuses, is skipped with a warning, and other items still sync`,
    async (rig) => {
      const all = { ...item(name, "refused"), ...item("fine", "fine") };
      await commit(rig.machine(), all);
      await using ntfs = machineOn(rig, NTFS);
      assert.deepEqual(await ntfs.sync(), { pulled: 3, pushed: 0 });
      assert.match(rig.warnings.splice(0).join(), /m\/(NUL|tab).*rename/);
      assert.deepEqual(await ntfs.sync(), { pulled: 0, pushed: 0 });
      assert.deepEqual(await ntfs.contents(), item("fine", "fine"));
      assert.deepEqual(await rig.stored(), all);
      assert.deepEqual(rig.warnings, []);
    },
    ON_NTFS,
  );
}
