import assert from "node:assert/strict";
import { datastore } from "../../extensions/datastores/mongodb/mod.ts";
import { teamTest } from "../support/team.ts";
import { healthOf } from "./health.ts";
import { teamTestsOn } from "./own_server.ts";

const standaloneTest = teamTestsOn({});

teamTest(
  "the health check describes a healthy store, and writes nothing to it",
  async (team) => {
    const { version } = await team.db.command({ buildInfo: 1 });
    const { setName } = await team.db.command({ hello: 1 });
    const health = await healthOf(team.machine());
    assert.equal(health.healthy, true);
    assert.equal(health.datastoreType, "@peat/mongodb-datastore");
    assert.deepEqual(health.details, {
      serverVersion: version,
      topology: setName ? `replica set ${setName}` : "standalone",
      database: team.config.database,
      prefix: "swamp",
      commits: "0",
    });
    assert.deepEqual(await team.db.listCollections().toArray(), []);
  },
);

standaloneTest(
  "the health check reports a stopped server as unreachable",
  async (team, server) => {
    const a = team.machine();
    assert.equal((await healthOf(a)).details!.topology, "standalone");
    await server.members[0].kill();
    const { healthy, details, message } = await a.provider().createVerifier()
      .verify();
    await server.members[0].restart();
    assert.deepEqual([healthy, details!.problem], [false, "unreachable"]);
    assert.match(message, /ECONNREFUSED.*host and port/);
  },
);

teamTest(
  "the health check reports a server that never answers as unreachable",
  async (team) => {
    const { uri } = team.relay({ silent: true });
    const { healthy, details } = await datastore.createProvider({ uri })
      .createVerifier().verify();
    assert.deepEqual([healthy, details!.problem], [false, "unreachable"]);
  },
);

teamTest(
  "TLS to a server without TLS is reported as a TLS failure",
  async (team) => {
    const uri = new URL(team.config.uri);
    uri.searchParams.set("tls", "true");
    const { details, message } = await healthOf(
      team.machine({ uri: uri.href }),
    );
    assert.equal(details!.problem, "tls_failure", message);
  },
);

teamTest(
  "the health check distinguishes a newer format from a damaged head",
  async (team) => {
    const a = team.machine();
    await a.save("files/x", "x");
    await a.push();
    const cases = [[3, "newer_format", /update/], [
      "1",
      "damaged_store",
      /backup/,
    ]];
    for (const [format, problem, remedy] of cases) {
      await team.db.collection("swamp_heads").updateOne({}, {
        $set: { format },
      });
      const { healthy, details, message } = await healthOf(a);
      assert.deepEqual([healthy, details!.problem], [false, problem]);
      assert.match(message, remedy as RegExp);
    }
  },
);

teamTest(
  "the health check reports a config that cannot work, instead of throwing",
  async (team) => {
    const server = team.relay().uri;
    const cases: [object, RegExp][] = [
      [{ uri: undefined, uriEnv: "UNSET_IN_TEST" }, /UNSET_IN_TEST .* not set/],
      [{ username: "u", passwordEnv: "UNSET_IN_TEST" }, /password of "u"/],
      [{ uri: `${server}&w=1&colour=red&a=b` }, /: colour, a\)/],
      [{ uri: `${server}&maxPoolSize=many` }, /maxPoolSize/],
      [
        { uri: `${server}&authMechanism=SCRAM-SHA-256` },
        /credentials|username/i,
      ],
      [{ uri: `${server}&tls=true&ssl=false` }, /tls/],
    ];
    for (const [config, cause] of cases) {
      const { details, message } = await healthOf(team.machine({ ...config }));
      assert.equal(details!.problem, "bad_config", message);
      assert.match(message, cause);
    }
  },
);
