// Recovering from a database that has reached its size limit. A relay imitates the
// limit.
import assert from "node:assert/strict";
import { modelNamed } from "../support/host.ts";
import { noise, teamTest } from "../support/team.ts";
import { abandonPush, admin, commit, storedFiles } from "./support.ts";

const GC = { historyDays: 0, confirm: true };
const REFUSAL = {
  reply: { ok: 0, code: 8000, errmsg: "you are over your space quota" },
};
const revisions = (team) => team.db.collection("swamp_revisions");
const indexNames = async (team) =>
  (await revisions(team).indexes()).map(({ name }) => name).sort();

/**
 * The database's size. Each index counts as one page, since its real size changes
 * only at a checkpoint.
 */
async function used(team) {
  const { dataSize, indexes } = await team.db.stats();
  return dataSize + 4096 * indexes;
}

/** A machine that sees the store as `excess` bytes over its limit. */
async function overLimit(team, excess) {
  const limit = await used(team) - excess;
  const relay = team.relay({
    async onRequest({ name }) {
      const grows = /^(insert|update|findAndModify|createIndexes)$/.test(name);
      if (grows && await used(team) > limit) return REFUSAL;
    },
  });
  return { ...team.machine({ uri: relay.uri }), relay };
}

teamTest(
  "gc frees a full store by removing history, and keeps the views' indexes",
  async (team) => {
    const a = team.machine();
    await a.runModel(modelNamed("web"));
    await commit(a, { "files/x": noise(200_000) });
    await commit(a, { "files/x": null });
    const indexes = await indexNames(team);
    const full = await overLimit(team, 1000);
    await assert.rejects(commit(full, { "files/y": "y" }), {
      code: "store_full",
    });

    assert.equal((await admin(full, "gc", GC)).chunks, 1);
    assert.deepEqual(await indexNames(team), indexes);
    assert.equal(await full.push(), 1);
    assert.deepEqual(await storedFiles(team), { ...a.files(), "files/y": "y" });
    assert.equal((await admin(full, "check")).ok, true);
  },
);

teamTest(
  "when the store refuses every update, gc removes only abandoned uploads",
  async (team) => {
    const a = team.machine();
    await commit(a, { "files/x": "old" });
    await commit(a, { "files/x": "new" });
    await abandonPush(team, "files/abandoned", noise(50_000));
    await team.db.collection("swamp_heads")
      .updateOne({}, { $set: { epoch: 2, oldestEpoch: 2 } });
    await a.save("files/under-way", noise(50_000));
    const manifest = await a.service.preparePush();
    const indexes = await indexNames(team);

    await assert.rejects(admin(await overLimit(team, Infinity), "gc", GC), {
      code: "store_full",
      message: /still full after removing 1 past file.* 1 chunk/,
    });
    assert.equal(await a.service.commitPush(manifest), 1);
    const { checked, ok } = await admin(a, "check");
    assert.deepEqual([checked, ok], [3, true]);
    await admin(a, "gc", { confirm: true });
    assert.deepEqual(await indexNames(team), indexes);
  },
);

teamTest(
  "a full store allows dismissing conflicts, and keeps nothing of a refused push",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await commit(a, { "files/x": "winner" });
    await commit(b, { "files/x": noise(50_000) });
    const dismiss = { action: "dismiss", all: true, confirm: true };
    await admin(await overLimit(team, Infinity), "conflicts", dismiss);
    assert.equal((await admin(a, "conflicts")).count, 0);

    let inserts = 0;
    const relay = team.relay({
      onRequest: ({ name }) =>
        name === "insert" && ++inserts > 1 ? REFUSAL : "pass",
    });
    const files = Array.from(
      { length: 150 },
      (_, n) => [`files/${n}`, noise(30_000)],
    );
    await assert.rejects(
      commit(team.machine({ uri: relay.uri }), Object.fromEntries(files)),
      { code: "store_full" },
    );
    assert.equal(await revisions(team).countDocuments({ from: 0 }), 0);
  },
);
