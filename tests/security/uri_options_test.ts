import assert from "node:assert/strict";
import { modelNamed } from "../support/host.ts";
import { teamTest } from "../support/team.ts";

const WRITES = /^(insert|update|delete|findAndModify|create(Indexes)?)$/;

const WEAKENINGS = [
  "w=0&journal=false&readConcernLevel=local&readPreference=secondary",
  "W=1&j=false&readPreference=nearest&readPreferenceTags=dc:a&maxStalenessSeconds=90",
];

for (const options of WEAKENINGS) {
  teamTest(
    `the URI options ${options} do not weaken any request's read or write concern`,
    async (team) => {
      const relay = team.relay();
      const a = team.machine({ uri: `${relay.uri}&${options}` });
      assert.equal((await a.runModel(modelNamed("web"))).pushed, 14);

      const seen = new Set<string>();
      for (const { name, body } of relay.stats.commands) {
        // On a direct connection the driver sends primaryPreferred for primary.
        assert.match(body.$readPreference?.mode ?? "primary", /^primary/);
        // listCollections is the only read that accepts no read concern.
        if (name === "listCollections") continue;
        if (WRITES.test(name)) {
          seen.add(`write ${body.writeConcern?.w} ${body.writeConcern?.j}`);
        } else seen.add(`read ${body.readConcern?.level}`);
      }
      assert.deepEqual([...seen].sort(), [
        "read majority",
        "write majority true",
      ]);
    },
  );
}

teamTest("other options of the URI reach the server", async (team) => {
  const relay = team.relay();
  await team.machine({ uri: `${relay.uri}&appName=a%20b` }).pull();
  assert.equal(relay.stats.requests[0].body.client.application.name, "a b");
});

for (const option of ["maxPoolSize=1", "maxConnecting=1"]) {
  teamTest(`a run works with ${option}`, async (team) => {
    const a = team.machine({ uri: `${team.relay().uri}&${option}` });
    assert.equal((await a.runModel(modelNamed("web"))).pushed, 14);
  });
}
