import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { MongoClient } from "npm:mongodb@7.10.1";
import {
  admin,
  commit,
  commitUnpublished,
  MIB,
  storedFiles,
} from "../admin/support.ts";
import { healthOf } from "../security/health.ts";
import { storeOf } from "../security/store_of.ts";
import { manualFor, tools } from "../services/manual.ts";
import { createTeam, noise, type Team } from "../support/team.ts";
import { saveVersion, versions } from "../views/items.ts";
import { mongosBinary, SHARDS, startCluster } from "./cluster.ts";

/**
 * Push ids are random. With this many pushes, both shards get some revisions.
 */
const PUSHES = 24;

const mongos = await mongosBinary();

/**
 * Shards the collections with the keys in design/scaling.md, and puts a range
 * on each shard.
 */
async function shard({ db }: Team): Promise<void> {
  const run = (command) => db.admin().command(command);
  const [chunks, revisions] = ["chunks", "revisions"]
    .map((name) => `${db.databaseName}.swamp_${name}`);
  await run({ enableSharding: db.databaseName, primaryShard: SHARDS[0] });
  await run({ shardCollection: chunks, key: { _id: "hashed" } });
  await run({ shardCollection: revisions, key: { _id: 1 } });
  await run({ split: revisions, middle: { _id: "8" } });
  // Wait for the old copy's deletion. A shard otherwise delays it, and accepts
  // no range back until it is done.
  await run({
    moveChunk: revisions,
    find: { _id: "8" },
    to: SHARDS[1],
    _waitForDelete: true,
  });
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

    await test.step("machines share a store whose collections are not sharded", async () => {
      await using team = await createTeam(cluster.uri);
      await assertSharesWork(team);
    });

    await test.step("a cache refills the store after its database was dropped", async () => {
      await using team = await createTeam(cluster.uri);
      const machine = team.machine();
      await commit(machine, { "files/x": "kept" });
      await team.db.dropDatabase();
      await machine.pull();
      assert.equal(await machine.push(), 1);
      assert.deepEqual(await storedFiles(team), { "files/x": "kept" });
    });

    await test.step({
      name: "the manual's dump and restore commands work",
      ignore: !tools,
      async fn() {
        await using team = await createTeam(cluster.uri);
        const manual = manualFor(team, { URI: cluster.uri });
        const a = team.machine();
        await commit(a, { "files/x": "kept", "files/large": noise(100_000) });
        await manual("Dump the database");
        await commit(a, { "files/x": null });
        await manual("Restore");
        await a.sync();
        assert.equal(a.read("files/x"), "kept");
        assert.equal((await admin(a, "check")).ok, true);
      },
    });

    await test.step("a push uploads a chunk even if the server reports a match that was only a shard's stale copy", async () => {
      await using team = await createTeam(cluster.uri);
      const relay = team.relay();
      let pins = 0;
      relay.onRequest = ({ body }) => {
        if (body.update !== "swamp_chunks" || pins++) return;
        return { reply: { ok: 1, n: 1, nModified: 1 } };
      };
      const a = team.machine({ uri: relay.uri });
      await commit(a, { "files/large": noise(100_000) });
      assert.equal(pins, 1);
      assert.equal((await admin(a, "check")).ok, true);
    });

    await test.step("a heartbeat renews a lock with the clock of the shard that holds the lock", async () => {
      await using team = await createTeam(cluster.uri);
      const renewal = Promise.withResolvers();
      const relay = team.relay();
      const provider = team.machine({ uri: relay.uri }).provider();
      assert.equal(
        (await provider.createVerifier().verify()).details.topology,
        "sharded cluster",
      );
      await provider.createLock("", { ttlMs: 300 }).withLock(async () => {
        relay.onReply = ({ body }, { n }) =>
          body.updates && renewal.resolve([body.updates[0].u, n]);
        const now = [{ $set: { "holder.renewedAt": "$$NOW" } }];
        assert.deepEqual(await renewal.promise, [now, 1]);
      });
    });

    await test.step("control records and storage chunks can be written, read and touched", async () => {
      await using team = await createTeam(cluster.uri);
      const provider = team.machine().provider();
      const [records, bytes] = [
        provider.datastoreControlPlaneStore(),
        noise(9),
      ];
      await records.put("k", bytes);
      assert.deepEqual(await records.get("k"), bytes);
      const [hash, absent] = ["a".repeat(64), "b".repeat(64)];
      await provider.storage().put("ns", hash, bytes);
      const chunks = team.db.collection("swamp_storage");
      await chunks.updateOne({}, { $set: { lastModified: new Date(0) } });
      assert.deepEqual(
        await provider.storage().touch("ns", [hash, absent]),
        new Set([absent]),
      );
      assert.ok(+(await chunks.findOne()).lastModified > 0);
    });

    await test.step("a control record is read back correctly through either of two routers", async () => {
      await using team = await createTeam(cluster.uri);
      const { database } = team.config;
      const control = `${database}.swamp_control`;
      // Put the records and the locks on different shards, so that a router
      // does not learn the other router's cluster time from the shard that it
      // asks.
      await cluster.admin.command({
        enableSharding: database,
        primaryShard: SHARDS[0],
      });
      await cluster.admin.command({
        shardCollection: control,
        key: { _id: 1 },
      });
      await cluster.admin.command({
        moveChunk: control,
        find: { _id: "/k" },
        to: SHARDS[1],
      });

      const a = team.machine({
        uri: `${cluster.bothRouters}&monitorCommands=true`,
      });
      const { client } = storeOf(a).connection;
      const [routers, refusals] = [new Set(), []];
      client.on("commandSucceeded", ({ address }) => routers.add(address));
      client.on(
        "commandFailed",
        ({ failure }) => refusals.push(failure.message),
      );
      const records = a.provider().datastoreControlPlaneStore();
      for (let round = 0; round < 60; round++) {
        await a.lock().withLock(() => Promise.resolve());
        await records.put("k", Uint8Array.of(round));
        assert.deepEqual(await records.get("k"), Uint8Array.of(round));
      }
      assert.equal(routers.size, 2);
      // Check for refusals: a retry would hide one, and would drop the
      // guarantee of reading one's own writes.
      assert.deepEqual(refusals, []);
      assert.equal((await healthOf(a)).healthy, true);
    });

    await test.step({
      name: "a commit is applied completely while a range moves between shards",
      ignore: major === 5 && minor === 0,
      async fn() {
        await using team = await createTeam(cluster.uri);
        await shard(team);
        const relay = team.relay();
        const a = team.machine({ uri: relay.uri });
        const paths = Array.from({ length: 300 }, (_, i) => `files/${i}`);
        await commit(a, Object.fromEntries(paths.map((it) => [it, it])));
        const { _id } = await team.db.collection("swamp_revisions").findOne({
          path: paths[0],
        });
        const [owner, other] = _id < "8" ? SHARDS : SHARDS.toReversed();
        const revisions = `${team.config.database}.swamp_revisions`;
        await using direct = await MongoClient.connect(cluster.sets[owner].uri);
        const failPoint = (settings) => direct.db("admin").command(settings);

        // Delay the update on the owning shard until its range has moved to the
        // other shard, which by then has already run the update.
        let moving;
        relay.onRequest = async ({ body }) => {
          if (body.update !== "swamp_revisions" || moving) return;
          const { count } = await failPoint({
            configureFailPoint: "failCommand",
            mode: { times: 1 },
            data: {
              failCommands: ["update"],
              namespace: revisions,
              failInternalCommands: true,
              blockConnection: true,
              blockTimeMS: 4000,
            },
          });
          moving = failPoint({
            waitForFailPoint: "failCommand",
            timesEntered: count + 1,
            maxTimeMS: 20_000,
          })
            .then(() =>
              cluster.admin.command({
                moveChunk: revisions,
                find: { _id },
                to: other,
              })
            );
        };
        await commit(a, Object.fromEntries(paths.map((it) => [it, null])));
        await moving;
        assert.deepEqual(await storedFiles(team), {});
        assert.equal((await admin(a, "check")).ok, true);
      },
    });

    await test.step({
      name:
        "machines share a store that is spread over both shards, behind two routers",
      // MongoDB 5.0 cannot $lookup in a sharded collection.
      ignore: major === 5 && minor === 0,
      async fn() {
        await using team = await createTeam(cluster.bothRouters);
        await shard(team);
        await assertSharesWork(team);
        for (const name of ["swamp_chunks", "swamp_revisions"]) {
          assert.deepEqual(await shardsWithDocuments(team, name), SHARDS, name);
        }
      },
    });
  },
});
