import assert from "node:assert/strict";
import { modelNamed } from "../support/host.ts";
import { contents } from "./support/contents.ts";
import { commit, faultTest } from "./support/rig.ts";
import { expireLocks } from "./support/sweep.ts";

const HOUR_MS = 3_600_000;
const web = modelNamed("web");

for (
  const [off, clockOffsetMs] of [["ahead", HOUR_MS], [
    "behind",
    -HOUR_MS,
  ]] as const
) {
  faultTest(
    `a machine whose clock is an hour ${off} still orders and detects changes correctly`,
    async (rig) => {
      const child = rig.spawnElsewhere({ clockOffsetMs });
      const [skewed, other] = [rig.machine(), rig.machine()];
      const skew = await child.run(skewed, () => +new Date()) - Date.now();
      assert.equal(Math.round(skew / HOUR_MS), clockOffsetMs / HOUR_MS);

      for (const round of [1, 2]) {
        await commit(other, { "files/turn": `other ${round}` });
        const run = await child.run(skewed, (m, it) => m.runModel(it), web);
        assert.equal(run.version, 2 * round - 1);
        assert.equal(skewed.read("files/turn"), `other ${round}`);

        await child.run(skewed, async (m, text) => {
          await m.change({ "files/turn": text });
          Deno.utimeSync(m.at("files/turn"), new Date(), new Date());
          await m.sync();
        }, `child ${round}`);
        assert.equal((await other.runModel(web)).version, 2 * round);
        assert.equal(other.read("files/turn"), `child ${round}`);
      }
      assert.equal((await child.run(skewed, (m) => m.sync())).pushed, 0);
      assert.deepEqual(contents(skewed), contents(other));
      assert.deepEqual(rig.warnings, []);
    },
  );

  faultTest(
    `a machine whose clock is an hour ${off} neither steals a live lock nor loses its own`,
    async (rig) => {
      const child = rig.spawnElsewhere({ clockOffsetMs });
      const [skewed, other] = [rig.machine(), rig.machine()];
      // swamp's own test for a stale lock, which uses the local clock.
      const looksStale = async (m: Pick<typeof other, "lock">) => {
        const { acquiredAt, ttlMs } = (await m.lock().inspect())!;
        return Date.parse(acquiredAt) + ttlMs < Date.now();
      };
      const timedOut = { name: "LockTimeoutError" };
      const impatient = other.provider().createLock("", { maxWaitMs: 100 });

      await impatient.withLock(async () => {
        assert.equal(await child.run(skewed, looksStale), false);
        await assert.rejects(
          child.run(skewed, (m) => m.acquire({ maxWaitMs: 100 })),
          timedOut,
        );
      });

      await child.run(skewed, (m) => m.acquire());
      assert.equal(await looksStale(other), false);
      await assert.rejects(impatient.acquire(), timedOut);
      await child.run(skewed, (m) => m.release());

      await other.provider().createLock("", { ttlMs: HOUR_MS }).withLock(
        async () => {
          await expireLocks(rig);
          assert.equal(await child.run(skewed, looksStale), true);
          await child.run(skewed, (m) => m.acquire({ maxWaitMs: 0 }));
        },
      );
    },
  );
}
