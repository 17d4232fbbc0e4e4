import assert from "node:assert/strict";
import { modelDir, modelNamed } from "../support/host.ts";
import type { Remote } from "./support/child.ts";
import { contents, largeText, stateAfter } from "./support/contents.ts";
import { interceptOnce, isSwap, requestsOf } from "./support/requests.ts";
import { commit, faultTest, type Rig } from "./support/rig.ts";
import { sample } from "./support/seed.ts";
import { momentsOf } from "./support/sweep.ts";

const TTL_MS = 150;
const web = modelNamed("web");

const BASE = { "files/base": "old" };
const OURS = {
  [`${modelDir(web)}/result/1/raw`]: largeText("ours", 0.05),
  [`${modelDir(web)}/result/1/metadata.yaml`]: "version: 1",
  [`${modelDir(web)}/result/latest`]: "1",
};
/**
 * The other machine's change. It touches none of the frozen holder's files, so
 * that only the lost lock can stop the commit.
 */
const THEIRS = { "files/other": "theirs" };

/** What swamp does while it holds a model's lock, or else the global one. */
async function work(m: Remote, files: typeof OURS, model: typeof web | null) {
  const options = model ? { context: { models: [model] } } : {};
  await m.service.pullChanged(options);
  await m.change(files);
  if (!model) return await m.service.pushChanged();
  const manifest = await m.service.preparePush(options);
  await m.acquire();
  try {
    return await m.service.commitPush(manifest);
  } finally {
    await m.release();
  }
}

async function freezeAtEachPoint(
  rig: Rig,
  model: typeof web | null,
  theirs: Record<string, string>,
): Promise<void> {
  await commit(rig.machine(), BASE);
  const relay = rig.relay();
  const child = rig.spawnElsewhere();
  const lockKey = model ? `${modelDir(model)}/.lock` : undefined;

  async function arrange() {
    const holder = rig.machine({ uri: relay.uri });
    await child.run(holder, (m) => m.sync());
    await child.run(holder, (m, it) => m.acquire(it), {
      lockKey,
      ttlMs: TTL_MS,
    });
    const command = () =>
      child.run(holder, work, OURS, model)
        .finally(() => child.run(holder, (m) => m.release()));
    return { holder, command };
  }

  const requests = await rig.thenRestore(async () =>
    requestsOf(relay, (await arrange()).command)
  );
  const swap = requests.findIndex(isSwap);
  // The last request releases the lock.
  const points = momentsOf(requests.slice(0, -1));
  const elsewhere = sample(points, 4, `${lockKey} ${Object.keys(theirs)}`);
  const chosen = points.filter((it) =>
    it[1].position === swap || elsewhere.includes(it)
  );

  await rig.each(chosen, async ({ position, moment }) => {
    const taker = await rig.syncedMachine();
    const takersLock = taker.lock(model ?? undefined);
    const { holder, command } = await arrange();
    const frozen = interceptOnce(
      relay,
      moment,
      position,
      () =>
        child.frozen(async () => {
          await takersLock.acquire();
          for (const [path, text] of Object.entries(theirs)) {
            await taker.save(path, text);
            await taker.push();
          }
        }),
    );
    const [outcome] = await Promise.all([
      command().catch((error) => error.name),
      frozen,
    ]);
    const stillHeld = await takersLock.inspect();
    await takersLock.release();

    const inTime = position > swap || (position === swap && moment === "after");
    assert.equal(outcome, inTime ? 3 : "LockLostError");
    assert.ok(stillHeld, "The old holder released the new holder's lock.");
    assert.deepEqual(
      await rig.stored(),
      stateAfter(BASE, theirs, inTime ? OURS : {}),
    );

    const { pushed } = await child.run(holder, (m) => m.sync());
    assert.equal(pushed, inTime ? 0 : 3);
    assert.deepEqual(contents(holder), stateAfter(BASE, theirs, OURS));
    assert.deepEqual(await rig.stored(), contents(holder));
    assert.deepEqual(rig.warnings.filter((it) => !/Lost lock/.test(it)), []);
  });
}

for (
  const [lock, model] of [["the global", null], ["a model's", web]] as const
) {
  faultTest(
    `a suspended holder of ${lock} lock cannot commit after another machine has taken the lock and committed`,
    (rig) => freezeAtEachPoint(rig, model, THEIRS),
  );
  faultTest(
    `a suspended holder of ${lock} lock cannot commit after another machine has taken the lock and written nothing`,
    (rig) => freezeAtEachPoint(rig, model, {}),
  );
}
