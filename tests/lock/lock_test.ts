import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { LockTimeoutError } from "../../extensions/datastores/mongodb/base/errors.ts";
import { modelDir, modelNamed } from "../support/host.ts";
import { teamTest } from "../support/team.ts";

const [web, db] = [modelNamed("web"), modelNamed("db")];

function lockOf(machine, options = {}) {
  const provider = machine.provider();
  const path = provider.resolveDatastorePath(machine.repoDir);
  return provider.createLock(path, options);
}

async function untilWaiting(team, count) {
  const query = { waiters: { $size: count } };
  while (!await team.db.collection("swamp_locks").findOne(query)) {
    await sleep(5);
  }
}

/** Makes every holder's last heartbeat an hour old. */
function expireHolders(team) {
  return team.db.collection("swamp_locks").updateMany(
    { holder: { $ne: null } },
    {
      $set: { "holder.renewedAt": new Date(Date.now() - 3_600_000) },
    },
  );
}

teamTest("inspect shows the holder until it releases", async (team) => {
  const [lock, other] = [lockOf(team.machine()), lockOf(team.machine())];
  assert.equal(await other.inspect(), null);
  await lock.acquire();
  const info = await other.inspect();
  assert.equal(info.pid, Deno.pid);
  assert.equal(info.ttlMs, 30_000);
  assert.equal(info.holder.split("@").at(-1), info.hostname);
  assert.ok(Date.parse(info.acquiredAt) + info.ttlMs > Date.now());
  await lock.release();
  await lock.release();
  assert.equal(await other.inspect(), null);
});

teamTest(
  "withLock releases after a result and after an error",
  async (team) => {
    const lock = lockOf(team.machine());
    assert.equal(await lock.withLock(() => Promise.resolve(7)), 7);
    await assert.rejects(
      lock.withLock(() => Promise.reject(new Error("no"))),
      /no/,
    );
    assert.equal(await lock.inspect(), null);
  },
);

teamTest(
  "an acquire that times out names the holder, and removes itself from the queue",
  async (team) => {
    await lockOf(team.machine()).withLock(async () => {
      for (const maxWaitMs of [0, 50]) {
        await assert.rejects(lockOf(team.machine(), { maxWaitMs }).acquire(), {
          name: "LockTimeoutError",
          code: "lock_timeout",
          lockKey: ".datastore.lock",
          message: new RegExp(`held by .+@.+ \\(pid ${Deno.pid}\\)`),
        });
      }
      const { waiters } = await team.db.collection("swamp_locks").findOne();
      assert.deepEqual(waiters, []);
    });
  },
);

teamTest(
  "aborting an acquire rejects it with the signal's reason, and removes it from the queue",
  async (team) => {
    const reason = new Error("enough");
    const isReason = (error) => error === reason;
    const lock = lockOf(team.machine());
    await assert.rejects(lock.acquire(AbortSignal.abort(reason)), isReason);
    assert.equal(await lock.inspect(), null);

    await lockOf(team.machine()).withLock(async () => {
      const stop = new AbortController();
      const waiting = lock.acquire(stop.signal);
      await untilWaiting(team, 1);
      stop.abort(reason);
      await assert.rejects(waiting, isReason);
      const { waiters } = await team.db.collection("swamp_locks").findOne();
      assert.deepEqual(waiters, []);
    });
  },
);

teamTest(
  "an acquire that is aborted while its request is in flight does not leave the lock held",
  async (team) => {
    const stop = new AbortController();
    const relay = team.relay({
      async onRequest({ name }) {
        if (name !== "update" || stop.signal.aborted) return;
        stop.abort("enough");
        await sleep(200);
      },
    });
    const lock = lockOf(team.machine({ uri: relay.uri }));
    await assert.rejects(lock.acquire(stop.signal), (it) => it === "enough");
    const { holder } = await team.db.collection("swamp_locks").findOne();
    assert.equal(holder, null);
  },
);

teamTest("waiters are served in order, one at a time", async (team) => {
  const first = lockOf(team.machine());
  await first.acquire();
  const events = [];
  const turns = [];
  for (let i = 0; i < 5; i++) {
    turns.push(
      lockOf(team.machine()).withLock(async () => {
        events.push(`+${i}`);
        await sleep(10);
        events.push(`-${i}`);
      }),
    );
    await untilWaiting(team, i + 1);
  }
  await first.release();
  await Promise.all(turns);
  assert.equal(events.join(""), "+0-0+1-1+2-2+3-3+4-4");
});

teamTest(
  "after its first second, a waiter polls at most five times a second, and still gets the lock",
  async (team) => {
    const relay = team.relay();
    const waiter = lockOf(team.machine({ uri: relay.uri }), {
      retryIntervalMs: 10,
    });
    const holder = lockOf(team.machine());
    await holder.acquire();
    const waiting = waiter.acquire();
    await untilWaiting(team, 1);
    await sleep(1200);
    relay.reset();
    const start = performance.now();
    await sleep(2000);
    const seconds = Math.ceil((performance.now() - start) / 1000 - 0.1);
    const { length } = relay.stats.commands;
    assert.ok(length > 0 && length <= 5 * seconds, `${length} in ${seconds} s`);

    // On a replica set, a change stream must wake the waiter, so hold back its
    // polls until the stream has reported.
    const { setName } = await team.db.command({ hello: 1 });
    const told = Promise.withResolvers();
    relay.onReply = ({ name }, { cursor }) => {
      if (name === "getMore" && cursor.nextBatch.length) told.resolve();
    };
    if (setName) {
      relay.onRequest = ({ name }) =>
        name === "getMore" ? "pass" : told.promise;
    }
    await holder.release();
    await waiting;
    await waiter.release();
  },
);

teamTest(
  "a waiter gets the lock by polling if the server refuses its change stream",
  async (team) => {
    const reply = { ok: 0, code: 13, errmsg: "not authorized" };
    const refused = Promise.withResolvers();
    const relay = team.relay({
      onRequest({ body }) {
        if (!body.pipeline?.[0].$changeStream) return;
        refused.resolve();
        return { reply };
      },
    });
    const holder = lockOf(team.machine());
    await holder.acquire();
    const waiting = lockOf(team.machine({ uri: relay.uri })).withLock(() => 7);
    // Only a replica set has change streams.
    const { setName } = await team.db.command({ hello: 1 });
    await Promise.race([setName ? refused.promise : sleep(400), waiting]);
    await holder.release();
    assert.equal(await waiting, 7);
  },
);

teamTest(
  "a holder whose lock was released by force warns once, at its next heartbeat",
  async (team) => {
    const [lock, other] = [
      lockOf(team.machine(), { ttlMs: 300 }),
      lockOf(team.machine()),
    ];
    await lock.withLock(async () => {
      await other.forceRelease((await lock.inspect()).nonce);
      for (let i = 0; i < 500 && !team.warnings.length; i++) await sleep(10);
      await sleep(250);
    });
    assert.equal(team.warnings.length, 1);
    assert.match(team.warnings[0], /Lost lock "\.datastore\.lock"/);
  },
);

teamTest(
  "a waiter that stopped renewing its place in the queue does not block later ones",
  async (team) => {
    const lock = lockOf(team.machine());
    await lock.withLock(() => Promise.resolve());
    const silent = { nonce: "gone", hostname: "far", renewedAt: new Date() };
    await team.db.collection("swamp_locks").updateOne({}, {
      $push: { waiters: silent },
    });
    assert.equal(await lock.withLock(() => Promise.resolve("mine")), "mine");
  },
);

teamTest("the heartbeat keeps a lock past its TTL", async (team) => {
  await lockOf(team.machine(), { ttlMs: 1500 }).withLock(async () => {
    await assert.rejects(
      lockOf(team.machine(), { maxWaitMs: 2500 }).acquire(),
      {
        code: "lock_timeout",
      },
    );
  });
});

teamTest(
  "inspect shows an expired lock as stale, and another machine can take it",
  async (team) => {
    const [old, next] = [lockOf(team.machine()), lockOf(team.machine())];
    await old.acquire();
    await expireHolders(team);
    const stale = await next.inspect();
    assert.ok(Date.parse(stale.acquiredAt) + stale.ttlMs < Date.now());
    await next.withLock(async () => {
      await old.release();
      assert.notEqual((await old.inspect()).nonce, stale.nonce);
    });
  },
);

teamTest("forceRelease needs the holder's nonce", async (team) => {
  const [lock, other] = [lockOf(team.machine()), lockOf(team.machine())];
  await lock.withLock(async () => {
    const { nonce } = await lock.inspect();
    for (const wrong of ["other", "$holder.nonce", { $ne: null }]) {
      assert.equal(await other.forceRelease(wrong), false);
    }
    assert.equal(await other.forceRelease(nonce), true);
    assert.equal(await other.forceRelease(nonce), false);
    assert.equal(await other.inspect(), null);
  });
});

teamTest(
  "a namespace in the lock's key and one in its options name the same lock",
  async (team) => {
    const a = team.machine();
    const same = [
      [{ lockKey: ".locks/ns.lock" }, { namespace: "ns" }],
      [{ lockKey: "ns/data/t/id/.lock" }, {
        lockKey: "data/t/id/.lock",
        namespace: "ns",
      }],
    ];
    for (const [held, asked] of same) {
      await lockOf(a, held).withLock(async () => {
        assert.notEqual(await lockOf(a, asked).inspect(), null);
        assert.equal(
          await lockOf(a, { ...asked, namespace: "else" }).inspect(),
          null,
        );
        assert.equal(
          await lockOf(a, { lockKey: asked.lockKey }).inspect(),
          null,
        );
      });
    }
  },
);

const losses = {
  "taken over": async (team, thief) => {
    await expireHolders(team);
    await thief.withLock(() => Promise.resolve());
  },
  "force-released": async (_team, thief) =>
    await thief.forceRelease((await thief.inspect()).nonce),
};
for (const [how, lose] of Object.entries(losses)) {
  for (const [which, model] of [["global", undefined], ["model", web]]) {
    teamTest(
      `a push cannot commit after its ${which} lock is ${how}`,
      async (team) => {
        const [a, b] = [team.machine(), team.machine()];
        await a.runModel(db);
        const options = { context: { models: [web] } };
        const path = `${modelDir(web)}/result/1/raw`;
        await a.lock(model).withLock(async () => {
          await a.save(path, "mine");
          const manifest = await a.service.preparePush(options);
          await lose(team, b.lock(model));
          await assert.rejects(a.service.commitPush(manifest), {
            code: "lock_lost",
          });
          await assert.rejects(a.push(options), { code: "lock_lost" });
        });
        assert.equal(await b.service.fetchContent(path), null);
        assert.deepEqual(await a.sync(), { pulled: 0, pushed: 1 });
      },
    );
  }
}

teamTest(
  "the forced release of another model's lock does not fail a push",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await a.runModel(web);
    await a.lock(web).withLock(async () => {
      await a.save("files/x", "x");
      const manifest = await a.service.preparePush({
        context: { models: [web] },
      });
      await b.lock(db).withLock(() =>
        losses["force-released"](team, b.lock(db))
      );
      assert.equal(await a.service.commitPush(manifest), 1);
    });
  },
);

Deno.test("the error for a model's lock names the command that frees that lock", () => {
  const remedyFor = (key) => new LockTimeoutError(key, null, 1).message;
  assert.match(remedyFor(".datastore.lock"), /release --force`/);
  assert.match(
    remedyFor("infra/data/command/shell/id/.lock"),
    /release --force --model command\/shell\/id`/,
  );
});
