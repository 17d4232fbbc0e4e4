// Imitates a power failure by copying an ext4 image while it is mounted: the
// copy lacks all unflushed writes.
import assert from "node:assert/strict";
import { faultTest } from "../faults/support/rig.ts";
import { modelDir, modelNamed } from "../support/host.ts";
import { EXT4, machineOn, needs } from "./mounts.ts";

const [web, db] = [modelNamed("web"), modelNamed("db")];
const record = "workflow-runs/w/workflow-run-1.yaml";

const BEFORE_THE_FAILURE = {
  "a pull": (m) => m.service.pullChanged(),
  "a run": (m, model) => m.runModel(model),
};

for (const [what, command] of Object.entries(BEFORE_THE_FAILURE)) {
  faultTest(
    `a power failure after ${what} on ext4 changes nothing in the store`,
    async (rig) => {
      const teammate = rig.machine();
      await teammate.save(record, "status: running\n");
      await teammate.runModel(web);
      const [first, second] = [0, 1].map(() =>
        Deno.makeTempDirSync({ dir: rig.dir })
      );
      await using before = machineOn(rig, EXT4, first);
      await before.sync();
      await before.run((m) =>
        new Deno.Command("sync", { args: ["-f", m.cachePath] }).outputSync()
      );
      await teammate.save(record, "status: succeeded\n");
      await teammate.delete(`${modelDir(web)}/log/1`);
      for (const model of [web, web, db]) await teammate.runModel(model);
      await before.run(command, web);
      Deno.copyFileSync(`${first}/image`, `${second}/image`);

      const stored = await rig.stored();
      await using after = machineOn(rig, EXT4, second);
      const found = await after.contents();
      const damaged = Object.keys(stored).filter((it) =>
        found[it] !== stored[it]
      );
      assert.ok(damaged.length > 0, "the image shows no damage");
      await after.run((m, model) => m.underModelLock(model, () => {}), web);
      assert.deepEqual(await rig.stored(), stored);
      assert.equal((await after.sync()).pushed, 0);
      assert.deepEqual(await after.contents(), stored);
      assert.deepEqual(await rig.keptConflicts(), []);
    },
    needs(EXT4),
  );
}
