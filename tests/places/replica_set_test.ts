// A real set of a primary, a secondary and an arbiter.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { healthOf } from "../security/health.ts";
import { startMongod } from "../support/mongod.ts";
import { createTeam, teamTest } from "../support/team.ts";

const BYTES = Uint8Array.of(1);

Deno.test({
  name: "a replica set with an arbiter",
  // The driver's monitors outlive a test's last request.
  sanitizeOps: false,
  sanitizeResources: false,
  async fn(test) {
    await using server = await startMongod({ members: 3, arbiter: true });
    await using team = await createTeam(server.uri);
    const [primary, secondary] = server.members;
    const a = team.machine();
    await a.save("files/x", "x");
    await a.push();

    await test.step("a pull over a direct connection to the secondary is refused, and the error names the primary", async () => {
      const uri =
        `mongodb://127.0.0.1:${secondary.port}/?directConnection=true`;
      const b = team.machine({ uri });
      const message = new RegExp(`secondary.*127.0.0.1:${primary.port}`);
      await assert.rejects(b.pull(), { code: "not_primary", message });
      assert.equal((await healthOf(b)).details.problem, "not_primary");
    });

    await test.step("requests on a direct connection do not allow a secondary to answer", async () => {
      const relay = team.relay();
      await team.machine({ uri: relay.uri }).pull();
      // A secondary answers only requests that carry a read preference.
      assert.equal(relay.stats.commands[0].body.$readPreference, undefined);
    });

    await test.step("with the secondary down, writes fail with no_majority and pulls still work", async () => {
      await secondary.kill();
      try {
        assert.equal((await healthOf(a)).details.problem, "no_majority");
        const b = team.machine({
          uri: `${server.uri}&wtimeoutMS=300&serverSelectionTimeoutMS=1000`,
        });
        await b.save("files/y", "y");
        const refusal = { code: "no_majority", message: /arbiter/ };
        await assert.rejects(b.push(), refusal);
        await assert.rejects(b.lock().acquire(), refusal);
        await assert.rejects(
          b.service.controlPlaneStore().put("k", BYTES),
          refusal,
        );
        assert.equal(await b.pull(), 1);
      } finally {
        await secondary.restart();
      }
      for (let i = 0; i < 50 && !(await healthOf(a)).healthy; i++) {
        await sleep(200);
      }
      assert.equal((await healthOf(a)).healthy, true);
    });
  },
});

teamTest(
  "a read asks for a state no older than the client's last write",
  async (team) => {
    let written;
    const relay = team.relay({
      onReply({ name }, reply) {
        if (name === "findAndModify") written = reply.operationTime;
      },
    });
    const a = team.machine({ uri: relay.uri });
    await a.service.controlPlaneStore().put("k", BYTES);
    relay.dropConnections();
    relay.reset();
    await a.provider().datastoreControlPlaneStore().get("k");
    await a.service.fetchContent("files/x");
    assert.ok(relay.stats.commands.length >= 2);
    for (const { body } of relay.stats.commands) {
      assert.ok(body.readConcern.afterClusterTime.greaterThanOrEqual(written));
    }
  },
);

teamTest(
  "a read succeeds even if the server refuses the client's cluster time as too new",
  async (team) => {
    const relay = team.relay();
    const records = team.machine({ uri: relay.uri }).service
      .controlPlaneStore();
    await records.put("k", BYTES);
    const errmsg = "readConcern afterClusterTime value must not be greater " +
      "than the current clusterTime";
    relay.onRequest = ({ body }) =>
      body.readConcern?.afterClusterTime &&
      { reply: { ok: 0, code: 72, errmsg } };
    assert.deepEqual(await records.get("k"), BYTES);
  },
);
