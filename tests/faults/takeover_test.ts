import assert from "node:assert/strict";
import { commit, faultTest } from "./support/rig.ts";
import {
  expireLocks,
  type Scenario,
  sweep,
  sweepsOf,
} from "./support/sweep.ts";

const BASE = { "files/base": "old" };

/**
 * The old holder is alive and about to commit. However far the victim got in
 * taking over the lock, the old holder's commit must fail once a third machine
 * holds the lock.
 */
function takeoverBy(way: "expiry" | "force"): Scenario {
  return async (rig, _victim, run) => {
    const old = await rig.syncedMachine();
    const oldLock = old.provider().createLock(
      old.provider().resolveDatastorePath(old.repoDir),
      // A TTL so long that no heartbeat is sent during the test.
      { ttlMs: 3_600_000 },
    );
    await oldLock.acquire();
    await old.save("files/old-holder", "unpushed");
    const manifest = await old.service.preparePush();
    const { nonce } = (await oldLock.inspect())!;
    await expireLocks(rig);

    return {
      command: () =>
        run(async (m, nonce) => {
          if (nonce && !await m.lock().forceRelease(nonce)) {
            throw new Error("The forced release was reported as refused.");
          }
          await m.acquire();
          await m.release();
        }, way === "force" ? nonce : null),

      async check({ deliverLate }) {
        const next = rig.machine().lock();
        await next.acquire();
        const held = await next.inspect();
        await deliverLate();
        await assert.rejects(old.service.commitPush(manifest), {
          name: "LockLostError",
        });
        await oldLock.release();
        assert.equal((await next.inspect())?.nonce, held!.nonce);
        await next.release();
        assert.deepEqual(await rig.stored(), BASE);
        assert.deepEqual(await old.sync(), { pulled: 0, pushed: 1 });
      },
    };
  };
}

const SWEEPS = [
  ...sweepsOf("the takeover of an expired lock", takeoverBy("expiry"), {
    kill: Infinity,
    drop: Infinity,
    late: 2,
  }),
  ...sweepsOf("a forced release", takeoverBy("force"), { kill: 3, drop: 6 }),
];

for (const each of SWEEPS.filter(({ fault }) => fault !== "disk")) {
  faultTest(each.name, async (rig) => {
    await commit(rig.machine(), BASE);
    await sweep(rig, each);
  });
}
