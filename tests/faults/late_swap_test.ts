import assert from "node:assert/strict";
import { contents } from "./support/contents.ts";
import { deliver, interceptOnce, isSwap } from "./support/requests.ts";
import { commit, faultTest, type Rig } from "./support/rig.ts";

const BASE = { "files/a": "old", "files/b": "old" };

/** A machine with an edit to push, behind a relay. */
async function arrange(rig: Rig) {
  await commit(rig.machine(), BASE);
  const relay = rig.relay();
  const sender = await rig.syncedMachine({ uri: relay.uri });

  /**
   * Starts a push, and aborts it while its commit request (the swap) is in
   * flight. Returns that request, for late delivery.
   */
  async function giveUpAtSwap() {
    const abort = new AbortController();
    const swap = interceptOnce(relay, "before", isSwap, () => {
      abort.abort();
      return "drop";
    });
    await sender.save("files/a", "late");
    await assert.rejects(sender.push({ signal: abort.signal }), {
      name: "AbortError",
    });
    return await swap;
  }
  return { relay, sender, giveUpAtSwap };
}

faultTest(
  "a commit that arrives after its lock was released has no effect",
  async (rig) => {
    const { sender, giveUpAtSwap } = await arrange(rig);
    const lock = sender.lock();
    await lock.acquire();
    const swap = await giveUpAtSwap();
    await lock.release();

    await deliver(rig.db, swap);
    assert.deepEqual(await rig.stored(), BASE);
    assert.deepEqual(await sender.sync(), { pulled: 0, pushed: 1 });
  },
);

faultTest(
  "a killed process's commit has no effect once another holds the lock",
  async (rig) => {
    const { relay, sender } = await arrange(rig);
    const child = rig.spawn();
    const swap = interceptOnce(relay, "before", isSwap, async () => {
      await child.kill();
      return "drop" as const;
    });
    await assert.rejects(
      child.run(
        sender,
        (m) => m.underGlobalLock(() => m.change({ "files/a": "late" })),
      ),
      /SIGKILL/,
    );

    await rig.machine().underGlobalLock(async () => {
      await deliver(rig.db, await swap);
      assert.deepEqual(await rig.stored(), BASE);
    });
    assert.deepEqual(await sender.sync(), { pulled: 0, pushed: 1 });
  },
);

faultTest(
  "a commit that takes effect after its push was aborted does not conflict with the same machine's next push",
  async (rig) => {
    const { sender, giveUpAtSwap } = await arrange(rig);
    await deliver(rig.db, await giveUpAtSwap());
    assert.deepEqual(await rig.stored(), { ...BASE, "files/a": "late" });

    await sender.save("files/a", "newer");
    assert.equal(await sender.push(), 1);
    assert.deepEqual(await rig.stored(), { ...BASE, "files/a": "newer" });
    assert.deepEqual(rig.warnings, []);
  },
);

faultTest(
  "a delayed commit cannot store an edit that its sender has since undone",
  async (rig) => {
    const { sender, giveUpAtSwap } = await arrange(rig);
    const swap = await giveUpAtSwap();
    await sender.save("files/a", "old");
    assert.equal(await sender.push(), 0);

    await deliver(rig.db, swap);
    assert.deepEqual(await rig.stored(), BASE);
  },
);

faultTest(
  "a delayed commit does not overwrite a teammate's commit that overtook it",
  async (rig) => {
    const { relay, sender } = await arrange(rig);
    const other = await rig.syncedMachine();
    await sender.save("files/a", "ours");
    await sender.save("files/b", "ours");
    const [pushed] = await Promise.all([
      sender.push(),
      interceptOnce(
        relay,
        "before",
        isSwap,
        () => commit(other, { "files/a": "theirs" }),
      ),
    ]);

    const merged = { "files/a": "theirs", "files/b": "ours" };
    assert.deepEqual(await rig.stored(), merged);
    assert.deepEqual(contents(sender), merged);
    assert.deepEqual(await rig.keptConflicts(), ["files/a: ours"]);
    assert.equal(pushed, 1);
  },
);

faultTest("a commit that arrives twice is applied once", async (rig) => {
  const { relay, sender } = await arrange(rig);
  const swap = interceptOnce(relay, "before", isSwap, () => {});
  await commit(sender, { "files/a": "first" });
  await commit(sender, { "files/a": "second" });

  const head = () => rig.db.collection("swamp_heads").findOne();
  const before = await head();
  await deliver(rig.db, await swap);
  assert.deepEqual(await head(), before);
  assert.deepEqual(await rig.stored(), { ...BASE, "files/a": "second" });
});
