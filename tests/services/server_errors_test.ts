// Errors that a real server returns when it is short of disk space or other
// resources.
import assert from "node:assert/strict";
import { admin, fingerprint } from "../admin/support.ts";
import { healthOf } from "../security/health.ts";
import { teamTestsOn } from "../security/own_server.ts";
import { modelNamed } from "../support/host.ts";
import { noise, type Team } from "../support/team.ts";

const args = ["--setParameter=enableTestCommands=1"];
const replicaSetTest = teamTestsOn({ members: 1, auth: true, args });
const standaloneTest = teamTestsOn({ args });
const web = modelNamed("web");

/** `RetriableError` in the server's error_codes.yml, and `TemporarilyUnavailable`. */
const RETRIABLE = [6, 7, 89, 134, 189, 262, 317, 358, 365, 384, 402, 406, 407]
  .concat([91, 412, 453, 462, 9001, 10107, 11600, 11602, 13435, 13436, 50915])
  .concat([91331, 10045600]);

function fail(team: Team, command: string, errorCode: number, mode) {
  return team.db.admin().command({
    configureFailPoint: "failCommand",
    mode,
    data: { failCommands: [command], errorCode },
  });
}

/**
 * A machine with only the `readWrite` role, because root could write despite a
 * write block.
 */
async function writer(team: Team) {
  await team.db.command({ createUser: "ann", pwd: "pw", roles: ["readWrite"] });
  const { host } = new URL(team.config.uri);
  return team.machine({
    uri: `mongodb://ann:pw@${host}/${team.config.database}`,
  });
}

async function blockWrites(team: Team) {
  const set = (global: boolean) =>
    team.db.admin().command({ setUserWriteBlockMode: 1, global });
  await set(true);
  return { [Symbol.asyncDispose]: async () => void await set(false) };
}

replicaSetTest(
  "a server that blocks writes is reported as unhealthy, still serves pulls, and accepts the push once unblocked",
  async (team) => {
    const a = await writer(team);
    await team.machine().runModel(web);
    assert.equal((await healthOf(a)).healthy, true);
    {
      await using _ = await blockWrites(team);
      const { healthy, details, message } = await healthOf(a);
      assert.deepEqual([healthy, details.problem], [false, "writes_blocked"]);
      assert.match(message, /blocks all writes.*add space/);
      const { alerts, commit } = await admin(a, "status");
      assert.deepEqual([alerts, commit], [["writes_blocked"], 1]);
      assert.equal(await a.pull(), 14);
      await a.save("files/x", "x");
      const blocked = { code: "writes_blocked" };
      await assert.rejects(a.push(), blocked);
      await assert.rejects(a.runModel(web), blocked);
      await assert.rejects(
        a.provider().datastoreControlPlaneStore().put("k", noise(1)),
        blocked,
      );
    }
    assert.equal((await healthOf(a)).healthy, true);
    assert.equal((await a.sync()).pushed, 1);
  },
);

replicaSetTest(
  "the health check detects blocked writes on a store that is still empty",
  async (team) => {
    const a = await writer(team);
    await using _ = await blockWrites(team);
    assert.equal((await healthOf(a)).details.problem, "writes_blocked");
  },
);

replicaSetTest(
  "the health check's trial write leaves no data and no open transaction",
  async (team) => {
    const a = await writer(team);
    await a.runModel(web);
    const before = await fingerprint(team.db);
    const all = await Promise.all([a, a, a].map(healthOf));
    assert.deepEqual(all.map((it) => it.healthy), [true, true, true]);
    const { transactions } = await team.db.admin().serverStatus();
    assert.equal(transactions.currentOpen, 0);
    assert.deepEqual(await fingerprint(team.db), before);
  },
);

replicaSetTest(
  "the health check passes on a server that refuses transactions",
  async (team) => {
    const a = await writer(team);
    await fail(team, "update", 20, { times: 1 });
    assert.equal((await healthOf(a)).healthy, true);
    // This would be refused if the check had not met the refusal.
    await team.db.collection("probe").updateOne({}, { $set: { a: 1 } });
  },
);

replicaSetTest(
  "a pull survives each error that the server calls retriable",
  async (team) => {
    await team.machine().runModel(web);
    // Use a relay, because mongod cannot be made to send the codes of routers
    // and of later versions.
    const relay = team.relay();
    const a = team.machine({ uri: `${relay.uri}&minHeartbeatFrequencyMS=10` });
    await a.pull();
    const waiting = [];
    relay.onRequest = ({ name }) => {
      if (name !== "aggregate" || !waiting.length) return;
      return { reply: { ok: 0, code: waiting.pop(), errmsg: "not now" } };
    };
    for (const code of RETRIABLE) {
      waiting.push(code);
      assert.equal(await a.pull(), 0);
      assert.deepEqual(waiting, []);
    }
  },
);

standaloneTest(
  "a request that fails for lack of server resources is retried, and reported as overloaded if it keeps failing",
  async (team) => {
    const uri = `${team.config.uri}?serverSelectionTimeoutMS=2000`;
    const a = team.machine({ uri });
    const records = a.provider().datastoreControlPlaneStore();
    for (const code of [365, 402, 407]) {
      await a.save(`files/${code}`, "x");
      await fail(team, "insert", code, { times: 1 });
      assert.equal(await a.push(), 1);
      await fail(team, "findAndModify", code, { times: 1 });
      assert.equal(await records.putIfAbsent(`${code}`, noise(1)), true);
    }
    await fail(team, "aggregate", 365, "alwaysOn");
    await assert.rejects(a.pull(), { code: "overloaded" });
    await fail(team, "aggregate", 365, "off");
  },
);

replicaSetTest(
  "a control record is written even if the server refuses the client's cluster time",
  async (team) => {
    const relay = team.relay();
    const records = team.machine({ uri: relay.uri }).provider()
      .datastoreControlPlaneStore();
    for (
      const [code, errmsg] of [[72, "afterClusterTime is too high"], [
        211,
        "No keys found for HMAC",
      ]]
    ) {
      relay.onRequest = undefined;
      await records.put("k", noise(1));
      let refusals = 0;
      relay.onRequest = ({ body }) => {
        if (!body.findAndModify || !body.readConcern?.afterClusterTime) return;
        refusals++;
        return { reply: { ok: 0, code, errmsg } };
      };
      const bytes = noise(8);
      await records.put("k", bytes);
      assert.deepEqual([await records.get("k"), refusals], [bytes, 1]);
    }
  },
);
