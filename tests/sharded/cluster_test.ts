import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import {
  admin,
  commit,
  commitUnpublished,
  MIB,
  storedFiles,
} from "../admin/support.ts";
import { createTeam, noise, type Team } from "../support/team.ts";
import { saveVersion, versions } from "../views/items.ts";
import { mongosBinary, SHARDS, startCluster } from "./cluster.ts";

/** Push ids are random, so this many land on both sides of the split. */
const PUSHES = 24;

const mongos = await mongosBinary();

/** Applies the keys of design/scaling.md, with a part on each shard. */
async function shard({ db }: Team): Promise<void> {
  const run = (command) => db.admin().command(command);
  const [chunks, revisions] = ["chunks", "revisions"]
    .map((name) => `${db.databaseName}.swamp_${name}`);
  await run({ enableSharding: db.databaseName, primaryShard: SHARDS[0] });
  await run({ shardCollection: chunks, key: { _id: "hashed" } });
  await run({ shardCollection: revisions, key: { _id: 1 } });
  await run({ split: revisions, middle: { _id: "8" } });
  await run({ moveChunk: revisions, find: { _id: "8" }, to: SHARDS[1] });
}

async function shardsWithDocuments({ db }: Team, name: string) {
  const counts = await db.collection(name)
    .aggregate([{ $collStats: { count: {} } }]).toArray();
  return counts.filter((it) => it.count > 0).map((it) => it.shard).sort();
}

async function assertSharesWork(team: Team): Promise<void> {
  const [a, b] = [team.machine(), team.machine()];
  assert.equal(await a.lock().inspect(), null);
  assert.equal(await a.pull(), 0);
  const large = noise(24 * MIB);
  await commit(a, { "files/large": large, "files/x": "x", "files/gone": "" });
  await b.sync();
  assert.equal(
    Buffer.compare(Deno.readFileSync(b.at("files/large")), large),
    0,
  );

  for (let version = 1; version <= PUSHES; version++) {
    const machine = version % 2 ? a : b;
    await machine.underGlobalLock(() =>
      saveVersion(machine, "result", version, `{"run": ${version}}`)
    );
  }
  const shown = await versions(team);
  assert.equal(shown.length, PUSHES);
  assert.deepEqual(shown.filter((it) => it.endsWith("*")), [
    `result ${PUSHES}*`,
  ]);

  await commit(a, { "files/x": "first", "files/gone": null });
  await commit(b, { "files/x": "second" });
  assert.match(team.warnings.join(), /files\/x/);
  await commitUnpublished(team, { "files/unstamped": "seen" });
  await b.pull();
  assert.equal(b.read("files/unstamped"), "seen");
  assert.equal(b.read("files/x"), "first");
  assert.equal("files/gone" in b.files(), false);

  const newcomer = team.machine();
  await Promise.all([a.sync(), newcomer.pull()]);
  assert.deepEqual(a.files(), b.files());
  assert.deepEqual(newcomer.files(), b.files());
  assert.equal((await admin(a, "check")).ok, true);
}

Deno.test({
  name: `a sharded cluster${mongos ? "" : " (no mongos beside mongod)"}`,
  ignore: !mongos,
  // The driver's monitors outlive a test's last request.
  sanitizeOps: false,
  sanitizeResources: false,
  async fn(test) {
    await using cluster = await startCluster(mongos!);
    const { versionArray: [major, minor] } = await cluster.admin
      .command({ buildInfo: 1 });

    await test.step("holds a store as it is made", async () => {
      await using team = await createTeam(cluster.uri);
      await assertSharesWork(team);
    });

    await test.step("is refilled after its database was dropped", async () => {
      await using team = await createTeam(cluster.uri);
      const machine = team.machine();
      await commit(machine, { "files/x": "kept" });
      await team.db.dropDatabase();
      await machine.pull();
      assert.equal(await machine.push(), 1);
      assert.deepEqual(await storedFiles(team), { "files/x": "kept" });
    });

    await test.step({
      name: "holds a store that is spread over its shards",
      // It cannot look up in a sharded collection.
      ignore: major === 5 && minor === 0,
      async fn() {
        await using team = await createTeam(cluster.uri);
        await shard(team);
        await assertSharesWork(team);
        for (const name of ["swamp_chunks", "swamp_revisions"]) {
          assert.deepEqual(await shardsWithDocuments(team, name), SHARDS, name);
        }
      },
    });
  },
});
