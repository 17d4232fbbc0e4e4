import { setTimeout as sleep } from "node:timers/promises";
import { modelNamed } from "../../tests/support/run_files.ts";
import { medians, type Row } from "../row.ts";
import { assertSameFiles } from "../same_files.ts";
import { filesAfter, MODEL } from "../seed.ts";
import { openStore, type Rig } from "../store.ts";

const MACHINES = 8;

/** swamp's default for a waiter that polls. */
const RETRY_INTERVAL_MS = 1_000;

/** How soon a waiting process gets a lock after its release. */
export const handoff: Row = {
  lines: () => [
    {
      work: "from a lock's release to the waiter's acquire",
      figure: "ms",
      unit: "time",
      target: { timesPeer: 20 },
    },
  ],
  async measure(rig, { scale: { samples } }) {
    await using store = openStore(rig);
    await using holder = store.newMachine().start();
    await using waiter = store.newMachine().start();
    await waiter.send("acquire", MODEL);
    await waiter.send("release");

    return await medians(samples, async (i) => {
      await holder.send("acquire", MODEL);
      // Spread the releases evenly over the polling interval, so that a polling
      // waiter cannot be lucky.
      const holdMs = RETRY_INTERVAL_MS * (i + 0.5) / samples;
      const [acquiredAt, releasedAt] = await Promise.all([
        waiter.send("acquire", MODEL).then(() => performance.now()),
        sleep(holdMs).then(async () => {
          const now = performance.now();
          await holder.send("release");
          return now;
        }),
      ]);
      if (acquiredAt < releasedAt) throw new Error("the lock had two holders");
      await waiter.send("release");
      return { ms: acquiredAt - releasedAt };
    });
  },
};

/** Runs per second when every machine is busy with a model of its own. */
export const team: Row = {
  lines: () => [
    {
      work:
        `${MACHINES} machines running their own models at once, as ${MACHINES} long-lived processes`,
      figure: "rate",
      unit: "rate",
      target: { timesPeer: 2 },
    },
  ],
  measure: (rig, { scale }) =>
    medians(
      scale.longSamples,
      async () => ({ rate: await teamRate(rig, scale.teamMs) }),
    ),
};

async function teamRate(rig: Rig, ms: number): Promise<number> {
  await using store = openStore(rig);
  await using workers = new AsyncDisposableStack();
  const members = Array.from({ length: MACHINES }, (_, i) => {
    const machine = store.newMachine();
    return { machine, worker: workers.use(machine.start()), model: `own-${i}` };
  });
  for (const { worker, model } of members) await worker.send("run", model);

  const start = performance.now();
  const costs = await Promise.all(
    members.map(({ worker, model }) => worker.send("runFor", model, ms)),
  );
  const seconds = (performance.now() - start) / 1000;

  const reader = store.newMachine();
  await reader.run("pull");
  for (const [i, { machine, model }] of members.entries()) {
    const { modelId } = modelNamed(model);
    assertSameFiles(
      machine.cachePath,
      reader.cachePath,
      filesAfter(1 + costs[i].runs),
      (path) => path.includes(modelId) || path.endsWith(`/${model}.yaml`),
    );
  }
  return costs.reduce((sum, { runs }) => sum + runs, 0) / seconds;
}
