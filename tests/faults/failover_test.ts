import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { modelDir, modelNamed } from "../support/host.ts";
import type { Remote } from "./support/child.ts";
import { contents } from "./support/contents.ts";
import { commit, faultTest } from "./support/rig.ts";
import { draw, TORTURE } from "./support/seed.ts";

const MODELS = [modelNamed("web"), modelNamed("db")];
const ROUNDS = TORTURE ? 5 : 1;
const RUNS_BETWEEN_FAULTS = 6;

/**
 * Adds the next version of a model's item. The file `witness` exists only while
 * a process holds the lock, so a second holder would fail to create it.
 */
function addVersion(
  m: Remote,
  model: typeof MODELS[0],
  item: string,
  witness: string,
  text: string,
) {
  return m.underModelLock(model, async () => {
    Deno.openSync(witness, { createNew: true, write: true }).close();
    const latest = await Deno.readTextFile(m.at(`${item}/latest`))
      .catch(() => "0");
    const version = Number(latest) + 1;
    await m.change({
      [`${item}/${version}/raw`]: text,
      [`${item}/${version}/metadata.yaml`]: `version: ${version}`,
      [`${item}/latest`]: String(version),
    });
    await new Promise((resolve) => setTimeout(resolve, 20));
    Deno.removeSync(witness);
    return version;
  });
}

faultTest(
  "four machines keep running, and lose no push, while the primary steps down and is killed",
  async (rig) => {
    const server = rig.server!;
    const machines = Array.from({ length: 4 }, () => rig.machine());
    const acknowledged: [path: string, text: string][] = [];
    let done = false;

    const working = Promise.all(machines.map(async (machine, number) => {
      const child = rig.spawnElsewhere();
      for (let run = 0; !done; run++) {
        const text = `machine ${number}, run ${run}`;
        const model = MODELS[Math.floor(draw(text) * MODELS.length)];
        const item = `${modelDir(model)}/result`;
        const witness = `${rig.dir}/${model.name}.held`;
        const { value: version, pushed } = await child
          .run(machine, addVersion, model, item, witness, text);
        assert.equal(pushed, 3);
        acknowledged.push([`${item}/${version}/raw`, text]);
      }
    })).finally(() => done = true);

    async function letThemRun(label: string): Promise<void> {
      const goal = acknowledged.length + RUNS_BETWEEN_FAULTS;
      while (acknowledged.length < goal && !done) await sleep(10);
      await sleep(100 * draw(label));
    }
    async function disturb(): Promise<void> {
      for (let round = 0; round < ROUNDS && !done; round++) {
        await letThemRun(`step down ${round}`);
        // The server refuses to step down until a secondary has caught up.
        while (!done && !await server.stepDown().catch(() => {})) {
          await sleep(100);
        }
        await letThemRun(`kill ${round}`);
        const primary = await server.primary();
        await primary.kill();
        await letThemRun(`restart ${round}`);
        if (round < ROUNDS - 1) await primary.restart();
      }
    }
    const disturbing = disturb().finally(() => done = true);
    await Promise.allSettled([working, disturbing]);
    await Promise.all([working, disturbing]);

    const stored = await rig.stored();
    const raws = Object.entries(stored).filter(([it]) => it.endsWith("/raw"));
    assert.deepEqual(raws.sort(), acknowledged.sort());
    for (const machine of machines) {
      assert.equal((await machine.sync()).pushed, 0);
      assert.deepEqual(contents(machine), stored);
    }
    assert.deepEqual(rig.warnings, []);
    console.log(`${2 * ROUNDS} failovers, ${acknowledged.length} runs`);
  },
  { ownServer: { members: 3 } },
);

faultTest(
  "the views can be turned on while a replica set member is down",
  async (rig) => {
    await commit(rig.machine({ queryable: false }), { "files/a": "before" });
    const primary = await rig.server!.primary();
    await rig.server!.members.find((member) => member !== primary)!.kill();

    await commit(rig.machine(), { "files/b": "after" });
    assert.deepEqual(await rig.stored(), {
      "files/a": "before",
      "files/b": "after",
    });
    const views = await rig.db.listCollections({ type: "view" }).toArray();
    assert.equal(views.length, 3);
  },
  { ownServer: { members: 3 } },
);

faultTest(
  "a push that returned survives kill -9 of a standalone server",
  async (rig) => {
    const machine = rig.machine();
    for (let round = 1; round <= ROUNDS; round++) {
      await machine.save("files/round", String(round));
      assert.equal(await machine.push(), 1);
      await rig.server!.members[0].restart();
      assert.deepEqual(await rig.stored(), { "files/round": String(round) });
    }
  },
  { ownServer: { members: 0 } },
);
