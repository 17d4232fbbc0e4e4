// A container starts from an image that holds a synced cache.
import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { faultTest, type Rig } from "../faults/support/rig.ts";
import { modelDir, modelNamed } from "../support/host.ts";
import { machineOn, needs, OVERLAY } from "./mounts.ts";

const [WEB, DB] = [modelNamed("web"), modelNamed("db")];
const RESULT = `${modelDir(WEB)}/result`;

/**
 * `body` returns the directories or files that should be deleted from the
 * store.
 */
function overlayTest(name: string, body: (container) => Promise<string[]>) {
  faultTest(name, async (rig: Rig) => {
    const builder = rig.machine();
    for (const model of [WEB, WEB, DB]) await builder.runModel(model);
    await builder.sync();
    const before = await rig.stored();
    const directory = Deno.makeTempDirSync({ dir: rig.dir });
    cpSync(builder.cachePath, `${directory}/lower/cache`, { recursive: true });

    await using container = machineOn(rig, OVERLAY, directory);
    const lost = await body(container);
    await container.sync();
    const left = Object.entries(before)
      .filter(([path]) => !lost.some((it) => path.startsWith(it)));
    assert.equal(left.length < Object.keys(before).length, lost.length > 0);
    assert.deepEqual(await rig.stored(), Object.fromEntries(left));
    assert.deepEqual(await container.contents(), Object.fromEntries(left));
    assert.deepEqual(rig.warnings, []);
  }, ON_OVERLAY);
}

const ON_OVERLAY = needs(OVERLAY);

overlayTest("a marked deletion on an overlay is pushed", async (container) => {
  const gone = [`${RESULT}/1`, `${modelDir(DB)}/log`];
  const { pushed } = await container.run(
    (m, files) => m.underGlobalLock(() => m.change(files)),
    Object.fromEntries(gone.map((path) => [path, null])),
  );
  assert.equal(pushed, 5);
  return gone;
});

overlayTest(
  "`model delete`, which marks nothing, is pushed from an overlay",
  async (container) => {
    const gone = Object.keys(await container.contents())
      .filter((path) =>
        path.startsWith("outputs/") && path.includes(WEB.modelId)
      )
      .concat(modelDir(WEB));
    await container.run(
      (m, model, paths) =>
        m.underModelLock(
          model,
          () =>
            paths.forEach((it) =>
              Deno.removeSync(m.at(it), { recursive: true })
            ),
        ),
      WEB,
      gone,
    );
    return gone;
  },
);

overlayTest(
  "`data prune`, which marks nothing, is pushed from an overlay",
  async (container) => {
    await container.run(
      (m, path) =>
        m.underGlobalLock(() => {
          for (const { name } of [...Deno.readDirSync(m.at(path))]) {
            Deno.removeSync(m.at(`${path}/${name}`), { recursive: true });
          }
        }),
      modelDir(DB),
    );
    return [modelDir(DB)];
  },
);

overlayTest(
  "a sync restores files that were removed by hand from an overlay",
  async (container) => {
    await container.run(
      (m, paths) =>
        paths.forEach((it) => Deno.removeSync(m.at(it), { recursive: true })),
      [`${RESULT}/2`, modelDir(DB), "outputs"],
    );
    return [];
  },
);
