// The garbage collection that ordinary pushes do automatically.
import assert from "node:assert/strict";
import { noise, teamTest } from "../support/team.ts";

const NO_HISTORY = { historyDays: 0 };
const HOUR_MS = 3_600_000;

/** Moves the store's timestamps back by `ms`, as if that time had passed. */
async function age({ db }, ms) {
  const older = (field) => ({ [field]: { $subtract: [`$${field}`, ms] } });
  await db.collection("swamp_heads").updateOne({}, [
    { $set: { ...older("epochAt"), ...older("collectedAt") } },
  ]);
  await db.collection("swamp_revisions").updateMany({ at: { $exists: true } }, [
    { $set: older("at") },
  ]);
}

/** Lets hours pass, with one ordinary push in each. */
async function passHours(team, machine, hours) {
  for (let hour = 0; hour < hours; hour++) {
    await age(team, HOUR_MS);
    await machine.save("files/clock", crypto.randomUUID());
    await machine.push();
  }
}

async function census({ db }) {
  const revisions = db.collection("swamp_revisions");
  const files = { path: { $exists: true, $ne: "files/clock" } };
  return {
    revisions: await revisions.countDocuments(files),
    chunks: await db.collection("swamp_chunks").countDocuments(),
  };
}

teamTest(
  "old revisions and chunks are kept for historyDays, and then removed",
  async (team) => {
    const a = team.machine({ historyDays: 0.5 });
    const kept = noise(100_000);
    for (const content of [noise(100_000), kept]) {
      await a.save("files/replaced", content);
      await a.save("files/deleted", content);
      await a.push();
    }
    await a.delete("files/deleted");
    await a.push();
    await passHours(team, a, 11);
    assert.deepEqual(await census(team), { revisions: 5, chunks: 2 });
    await passHours(team, a, 3);
    assert.deepEqual(await census(team), { revisions: 1, chunks: 1 });
    assert.deepEqual(await a.service.fetchContent("files/replaced"), kept);
  },
);

teamTest(
  "with no history kept, repeated writes and deletions leave little garbage, and few pushes take extra requests",
  async (team) => {
    const relay = team.relay();
    const a = team.machine({ ...NO_HISTORY, uri: relay.uri });
    let withExtraRequests = 0;
    for (let i = 0; i < 152; i++) {
      await a.save(`files/${i}`, "x");
      if (i > 0) await a.delete(`files/${i - 1}`);
      relay.reset();
      await a.push();
      if (i > 0 && relay.stats.commands.length > 4) withExtraRequests++;
    }
    assert.equal(withExtraRequests, 3);
    assert.deepEqual(await census(team), { revisions: 5, chunks: 0 });
    const records = await team.db.collection("swamp_revisions")
      .countDocuments({ space: "!commits" });
    assert.equal(records, 2);
  },
);

teamTest(
  "a push under the global lock collects garbage only after the lock's release",
  async (team) => {
    const a = team.machine(NO_HISTORY);
    for (const content of ["one", "two"]) {
      await a.save("files/x", content);
      await a.push();
    }
    await age(team, HOUR_MS);
    await a.save("files/y", "y");
    await a.lock().withLock(async () => {
      await a.push();
      assert.equal((await census(team)).revisions, 3);
    });
    assert.equal((await census(team)).revisions, 2);
  },
);

teamTest(
  "an abandoned push's uploads are collected, and its commitPush still succeeds later",
  async (team) => {
    const [a, paused] = [team.machine(), team.machine()];
    const content = noise(1_500_000);
    await paused.save("files/x", content);
    const manifest = await paused.service.preparePush();
    await passHours(team, a, 1);
    assert.deepEqual(await census(team), { revisions: 1, chunks: 2 });
    await passHours(team, a, 3);
    assert.deepEqual(await census(team), { revisions: 0, chunks: 0 });
    assert.equal(await paused.service.commitPush(manifest), 1);
    assert.deepEqual(await a.service.fetchContent("files/x"), content);
  },
);

teamTest(
  "a chunk is not deleted if a push reuses it while the collector is about to delete it",
  async (team) => {
    const relay = team.relay();
    const collector = team.machine({ ...NO_HISTORY, uri: relay.uri });
    const pusher = team.machine(NO_HISTORY);
    const content = noise(100_000);
    await collector.save("files/old", content);
    await collector.push();
    await collector.delete("files/old");
    await collector.push();

    // The collector has found the chunk unused, and is about to delete it.
    relay.onRequest = async ({ body }) => {
      if (body.delete !== "swamp_chunks") return;
      relay.onRequest = undefined;
      await pusher.save("files/new", content);
      await pusher.push();
    };
    await passHours(team, collector, 4);
    assert.deepEqual(
      await collector.service.fetchContent("files/new"),
      content,
    );
  },
);

teamTest(
  "a machine that was away for longer than the history is kept catches up, and pushes only its new work",
  async (team) => {
    const [a, away] = [team.machine(NO_HISTORY), team.machine(NO_HISTORY)];
    for (const name of ["edited", "deleted", "same"]) {
      await a.save(`files/${name}`, "1");
    }
    await a.push();
    await away.sync();
    await a.save("files/edited", "2");
    await a.delete("files/deleted");
    await a.push();
    await passHours(team, a, 2);
    assert.equal((await census(team)).revisions, 2);

    await away.service.markDirty();
    await away.save("files/offline", "work");
    assert.equal(await away.push(), 1);
    assert.deepEqual(await away.sync(), { pulled: 3, pushed: 0 });
    await a.pull();
    assert.deepEqual(away.files(), a.files());
    assert.deepEqual(team.warnings, []);
  },
);

teamTest(
  "a pull reads again if the content that it is downloading is replaced and collected",
  async (team) => {
    const relay = team.relay();
    const a = team.machine(NO_HISTORY);
    const slow = team.machine({ uri: relay.uri });
    await a.save("files/x", noise(100_000));
    await a.push();
    relay.onRequest = async ({ body }) => {
      if (body.find !== "swamp_chunks") return;
      relay.onRequest = undefined;
      await a.save("files/x", "replaced");
      await a.push();
      await passHours(team, a, 4);
      assert.equal((await census(team)).chunks, 0);
    };
    await slow.pull();
    assert.equal(slow.read("files/x"), "replaced");
  },
);

teamTest(
  "a teammate's shorter historyDays does not remove history that another machine wants kept",
  async (team) => {
    const [hasty, careful] = [team.machine(NO_HISTORY), team.machine()];
    await hasty.save("files/x", "one");
    await hasty.push();
    await careful.pull();
    await careful.save("files/x", "two");
    await careful.push();
    await passHours(team, hasty, 3);
    assert.equal((await census(team)).revisions, 2);
  },
);
