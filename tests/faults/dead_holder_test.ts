import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import type { Machine } from "../support/team.ts";
import { ChildDied } from "./support/child.ts";
import { interceptOnce } from "./support/requests.ts";
import { faultTest, type Rig } from "./support/rig.ts";

/** Timeouts so long that no test can pass by waiting for them. */
const FOREVER = { ttlMs: 3_600_000, maxWaitMs: 3_600_000 };
const TIMED_OUT = { name: "LockTimeoutError" };

function lockOf(machine: Machine, maxWaitMs: number) {
  return machine.provider().createLock("", { maxWaitMs });
}

function locks(rig: Rig) {
  return rig.db.collection("swamp_locks");
}

for (
  const [death, signal] of [["Ctrl-C", "SIGINT"], [
    "kill -9",
    "SIGKILL",
  ]] as const
) {
  faultTest(
    `a lock is taken at once after ${death} of its holder`,
    async (rig) => {
      const [machine, child] = [rig.machine(), rig.spawn()];
      await child.run(machine, (m, it) => m.acquire(it), FOREVER);
      const lock = lockOf(machine, 0);
      await assert.rejects(lock.acquire(), TIMED_OUT);
      await child.kill(signal);

      const { acquiredAt, ttlMs } = (await lock.inspect())!;
      assert.ok(Date.parse(acquiredAt) + ttlMs < Date.now(), "It looks live.");
      await lock.withLock(async () => {
        assert.equal((await lock.inspect())?.pid, Deno.pid);
      });
    },
  );

  faultTest(
    `a process that dies by ${death} while it waits for a lock blocks nobody`,
    async (rig) => {
      const [machine, child] = [rig.machine(), rig.spawn()];
      await lockOf(machine, 0).withLock(async () => {
        const waiting = child.run(machine, (m, it) => m.acquire(it), FOREVER);
        const died = assert.rejects(waiting, ChildDied);
        const queued = { "waiters.pid": child.process.pid };
        while (child.alive && !await locks(rig).findOne(queued)) {
          await sleep(10);
        }
        await child.kill(signal);
        await died;
      });
      // The dead waiter's queue entry would expire within seconds. Keep it fresh,
      // so that expiry cannot pass the test.
      await locks(rig).updateOne({}, {
        $set: { "waiters.0.renewedAt": new Date(Date.now() + FOREVER.ttlMs) },
      });
      await lockOf(machine, 0).withLock(async () => {
        assert.deepEqual((await locks(rig).findOne())!.waiters, []);
      });
    },
  );
}

faultTest(
  "a process that is waiting gets the lock when its holder is killed",
  async (rig) => {
    const [machine, child] = [rig.machine(), rig.spawn()];
    await child.run(machine, (m, it) => m.acquire(it), FOREVER);
    const lock = lockOf(machine, 60_000);
    const holder = lock.withLock(() => lock.inspect());
    while (!await locks(rig).findOne({ "waiters.pid": Deno.pid })) {
      await sleep(
        10,
      );
    }
    await child.kill();
    assert.equal((await holder)?.pid, Deno.pid);
  },
);

faultTest(
  "a suspended process is not taken for dead, and keeps its lock",
  async (rig) => {
    const [machine, child] = [rig.machine(), rig.spawn()];
    await child.run(machine, (m, it) => m.acquire(it), FOREVER);
    await child.frozen(() =>
      assert.rejects(lockOf(machine, 200).acquire(), TIMED_OUT)
    );
  },
);

faultTest(
  "a live holder in another container keeps its lock, whatever its pid",
  async (rig) => {
    const [machine, child, gone] = [
      rig.machine(),
      rig.spawnElsewhere(),
      rig.spawn(),
    ];
    await child.run(machine, (m, it) => m.acquire(it), FOREVER);
    await gone.kill();
    // Containers can share a host name while each has its own pids.
    for (const pid of [Deno.pid, gone.process.pid]) {
      await locks(rig).updateOne({}, { $set: { "holder.pid": pid } });
      const lock = lockOf(machine, 200);
      await assert.rejects(lock.acquire(), TIMED_OUT);
      const { hostname, acquiredAt, ttlMs } = (await lock.inspect())!;
      assert.equal(hostname, Deno.hostname());
      assert.ok(Date.parse(acquiredAt) + ttlMs > Date.now(), "It looks stale.");
    }
  },
);

faultTest(
  "the lock of a holder that died on another machine is taken once its TTL ends",
  async (rig) => {
    const [machine, child] = [rig.machine(), rig.spawnElsewhere()];
    await child.run(machine, (m) => m.acquire({ ttlMs: 500 }));
    await child.kill();
    const lock = lockOf(machine, 60_000);
    assert.equal((await lock.withLock(() => lock.inspect()))?.pid, Deno.pid);
  },
);

faultTest(
  "a holder that is killed while it releases blocks nobody",
  async (rig) => {
    const relay = rig.relay();
    const [machine, child] = [rig.machine({ uri: relay.uri }), rig.spawn()];
    await child.run(machine, (m, it) => m.acquire(it), FOREVER);
    interceptOnce(relay, "before", 0, async () => {
      await child.kill();
      return "drop" as const;
    });
    await assert.rejects(child.run(machine, (m) => m.release()), ChildDied);
    const lock = lockOf(machine, 0);
    assert.equal((await lock.withLock(() => lock.inspect()))?.pid, Deno.pid);
  },
);
