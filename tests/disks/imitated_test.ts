// Limits of macOS and Windows, imitated on whatever disk the tests run on.
import assert from "node:assert/strict";
import { commit, faultTest, type Rig } from "../faults/support/rig.ts";
import { contents } from "../faults/support/contents.ts";
import { modelDir, modelNamed } from "../support/host.ts";
import { OTHER, OURS } from "./files.ts";
import { assertNamedOnce } from "./named.ts";

/** Linux allows a path 4,096 bytes, and macOS 1,024. */
const ON_LINUX = Deno.build.os === "linux"
  ? {}
  : { skip: "needs Linux's limit on paths" };

/**
 * A cache with a very long path. It is built from symbolic links, because
 * SQLite opens no real path over 512 bytes.
 */
function onDeepRoot(rig: Rig) {
  const name = "d".repeat(254);
  Deno.symlinkSync(".", `${rig.dir}/${name}`);
  const cachePath = `${rig.dir}/${`${name}/`.repeat(13)}cache`;
  const [place, child] = [{ ...rig.machine(), cachePath }, rig.spawn()];
  return (call, ...args) => child.run(place, call, ...args);
}

faultTest(
  "a path that is too long for the disk gets one warning, and other files still sync",
  async (rig) => {
    const name = "n".repeat(240);
    const long = { [`files/${name}/${name}/${name}/${name}`]: "long" };
    await commit(rig.machine(), { ...long, ...OTHER });
    const run = onDeepRoot(rig);
    await run((m, files) => m.change(files), OURS);
    assert.deepEqual(await run((m) => m.sync()), { pulled: 1, pushed: 1 });
    assertNamedOnce(rig.warnings, /files\/nnn.*too long/);
    await run((m) => m.service.markDirty());
    assert.deepEqual(await run((m) => m.sync()), { pulled: 0, pushed: 0 });
    assert.deepEqual(await rig.stored(), { ...long, ...OTHER, ...OURS });
  },
  ON_LINUX,
);

/** Refuses to replace or remove `path`, `times` times, as Windows does while it is open. */
function holdOpen(path: string, times = Infinity): Disposable {
  const { renameSync, removeSync } = Deno;
  const refuse = (target) => {
    if (target !== path || times-- <= 0) return;
    const error = new Deno.errors.PermissionDenied(
      "Access is denied. (os error 5)",
    );
    throw Object.assign(error, { code: "EPERM" });
  };
  Deno.renameSync = (from, to) => (refuse(to), renameSync(from, to));
  Deno.removeSync = (it, options) => (refuse(it), removeSync(it, options));
  return {
    [Symbol.dispose]: () =>
      void Object.assign(Deno, { renameSync, removeSync }),
  };
}

for (const [what, theirs] of [["replaced", "new"], ["removed", null]]) {
  faultTest(
    `a file that another program has open gets one warning, and is ${what} by a later sync`,
    async (rig) => {
      await commit(rig.machine(), { "files/held": "old" });
      const machine = await rig.syncedMachine();
      await commit(rig.machine(), { "files/held": theirs, ...OTHER });
      await machine.save("files/ours", "ours");
      const expected = {
        ...theirs && { "files/held": theirs },
        ...OTHER,
        ...OURS,
      };
      {
        using _scanner = holdOpen(machine.at("files/held"));
        assert.deepEqual(await machine.sync(), { pulled: 1, pushed: 1 });
        assert.deepEqual(await machine.sync(), { pulled: 0, pushed: 0 });
      }
      assertNamedOnce(rig.warnings, /files\/held.*close the program/);
      assert.equal(machine.read("files/held"), "old");
      assert.deepEqual(await machine.sync(), { pulled: 1, pushed: 0 });
      assert.deepEqual(machine.files(), expected);
      assert.deepEqual(await rig.stored(), expected);
    },
  );
}

for (const held of ["1/raw", "1/metadata.yaml", "latest"]) {
  faultTest(
    `no version is lost when another program has ${held} open during a pull`,
    async (rig) => {
      const [a, b, model] = [rig.machine(), rig.machine(), modelNamed("web")];
      const result = `${modelDir(model)}/result`;
      await a.runModel(model);
      await b.sync();
      // Rewrite version 1, so that the pull has to replace each of the three
      // files.
      await commit(a, { [result]: null });
      await a.runModel(model);
      await a.runModel(model);
      const before = await rig.stored();
      {
        using _scanner = holdOpen(b.at(`${result}/${held}`));
        await b.pull();
      }
      assert.equal((await b.runModel(model)).version, 3);
      await b.sync();
      const after = await rig.stored();
      for (
        const path of Object.keys(before).filter((it) => /result\/\d/.test(it))
      ) {
        assert.equal(after[path], before[path], path);
      }
      assert.equal(after[`${result}/latest`], "3");
      assert.deepEqual(contents(b), after);
      assert.deepEqual(await rig.keptConflicts(), []);
      assertNamedOnce(
        rig.warnings,
        RegExp(`result/${held}.*close the program`),
      );
    },
  );
}
