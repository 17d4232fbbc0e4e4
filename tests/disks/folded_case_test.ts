import assert from "node:assert/strict";
import { commit, faultTest } from "../faults/support/rig.ts";
import { modelNamed } from "../support/host.ts";
import { item, MODEL, OTHER, OURS } from "./files.ts";
import { EXFAT, LOWER_CASE, machineOn, type Mount, needs } from "./mounts.ts";
import { assertNamedOnce } from "./named.ts";

const read = (m, path) => Deno.readTextFileSync(m.at(path));

testsOn(EXFAT, "that ignores case but preserves it");
testsOn(LOWER_CASE, "that ignores case and lists names in lower case");

function testsOn(mount: Mount, kind: string) {
  const options = needs(mount);
  const test = (name, body) =>
    faultTest(`on a disk ${kind}, ${name}`, body, options);

  for (const [first, second] of [["web01", "Web01"], ["Web01", "web01"]]) {
    test(`pulling the item ${second} does not overwrite the item ${first}`, async (rig) => {
      const linux = rig.machine();
      await using folding = machineOn(rig, mount);
      await commit(linux, item(first, "first"));
      await folding.sync();
      await commit(linux, { ...item(second, "second"), ...OTHER });
      await folding.change(OURS);

      assert.deepEqual(await folding.sync(), { pulled: 1, pushed: 1 });
      assert.deepEqual(await folding.sync(), { pulled: 0, pushed: 0 });
      assert.equal(await folding.run(read, `${MODEL}/${first}/1/raw`), "first");
      assertNamedOnce(rig.warnings, /web01.*differ only in letter case/i);
      assert.deepEqual(await rig.stored(), {
        ...item(first, "first"),
        ...item(second, "second"),
        ...OTHER,
        ...OURS,
      });
    });

    test(`a write to the item ${second} is not pushed as a change to ${first}`, async (rig) => {
      await using folding = machineOn(rig, mount);
      await commit(rig.machine(), item(first, "first"));
      await folding.sync();
      // swamp finds version 1 of the other spelling, so it writes version 2.
      await folding.run(async (m, relPath) => {
        await m.service.markDirty({ relPath });
        m.write(`${relPath}/2/raw`, "second");
        m.write(`${relPath}/2/metadata.yaml`, "id: second\nversion: 2\n");
        m.write(`${relPath}/latest`, "2");
      }, `${MODEL}/${second}`);
      await folding.change(OURS);
      await folding.sync();
      await folding.sync();

      assert.deepEqual(await rig.stored(), {
        ...item(first, "first"),
        ...OURS,
      });
      assertNamedOnce(rig.warnings, /web01.*differ only in letter case/i);
    });
  }

  test(
    "a new cache pulls only one of two items whose names differ in case, and pushes nothing",
    async (rig) => {
      const both = { ...item("Web01", "upper"), ...item("web01", "lower") };
      await commit(rig.machine(), { ...both, ...OTHER });
      await using folding = machineOn(rig, mount);
      assert.deepEqual(await folding.sync(), { pulled: 4, pushed: 0 });
      assert.deepEqual(await folding.sync(), { pulled: 0, pushed: 0 });
      assertNamedOnce(rig.warnings, /web01.*differ only in letter case/i);
      assert.deepEqual(await rig.stored(), { ...both, ...OTHER });
    },
  );

  for (const [kept, deleted] of [["web01", "Web01"], ["Web01", "web01"]]) {
    test(
      `the item ${kept} has its own content after another machine deletes ${deleted}`,
      async (rig) => {
        const linux = rig.machine();
        await using folding = machineOn(rig, mount);
        await commit(linux, item("web01", "web01"));
        await folding.sync();
        await commit(linux, item("Web01", "Web01"));
        await folding.sync();
        await commit(linux, { [`${MODEL}/${deleted}`]: null });
        await folding.sync();
        assert.equal(await folding.run(read, `${MODEL}/${kept}/1/raw`), kept);
        assert.deepEqual(await rig.stored(), item(kept, kept));
      },
    );
  }

  test("runs can alternate with those of a case-sensitive machine", async (rig) => {
    const [linux, model] = [rig.machine(), modelNamed("web")];
    await using folding = machineOn(rig, mount);
    const files = [];
    for (const version of [1, 3]) {
      const theirs = await linux.runModel(model);
      const ours = await folding.run((m, model) => m.runModel(model), model);
      assert.deepEqual([theirs.version, ours.version], [version, version + 1]);
      files.push(...theirs.files, ...ours.files);
    }
    await folding.sync();
    assert.deepEqual(
      Object.keys(await rig.stored()),
      [...new Set(files)].sort(),
    );
    assertNamedOnce(rig.warnings);
  });
}
