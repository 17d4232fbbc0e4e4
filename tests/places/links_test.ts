// Slow networks, unsupported URI options, and containers.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { hostname, userInfo } from "node:os";
import { parseConfig } from "../../extensions/datastores/mongodb/config/schema.ts";
import { resolveTarget } from "../../extensions/datastores/mongodb/config/target.ts";
import { healthOf } from "../security/health.ts";
import { noise, teamTest } from "../support/team.ts";
import { startSlowLink } from "./slow_link.ts";

teamTest(
  "a transfer at 1 Mbit/s succeeds though it takes longer than the socket's time-out",
  async (team) => {
    using link = startSlowLink(team.config.uri, 1_000_000);
    // The upload and the download take three seconds each.
    const uri =
      `${link.uri}&socketTimeoutMS=1500&serverSelectionTimeoutMS=2000`;
    const [a, b] = [team.machine({ uri }), team.machine({ uri })];
    const near = team.machine();
    await near.save("files/first", "sets the store up");
    await near.push();
    const bytes = noise(375_000);
    await a.save("files/large", bytes);
    assert.equal(await a.push(), 1);
    await b.pull();
    assert.equal(
      Buffer.compare(Deno.readFileSync(b.at("files/large")), bytes),
      0,
    );
  },
);

teamTest(
  "the health check succeeds with a round trip of 800 ms",
  async (team) => {
    const { uri } = team.relay({ delayMs: 800 });
    const { healthy, message } = await team.machine({ uri }).provider()
      .createVerifier().verify();
    assert.equal(healthy, true, message);
  },
);

teamTest(
  "a repeated health check takes three requests and no new connection",
  async (team) => {
    const relay = team.relay();
    const a = team.machine({ uri: relay.uri });
    await healthOf(a);
    relay.reset();
    assert.equal((await healthOf(a)).healthy, true);
    assert.equal(relay.stats.connections, 0);
    assert.equal(relay.stats.commands.length, 3);
  },
);

// Only resolves the config, so that nothing can connect.
Deno.test("a URI option that cannot work in swamp's bundle is refused by name", () => {
  const resolve = (options: string) =>
    resolveTarget(
      parseConfig({ uri: `mongodb://127.0.0.1:1/?${options}` }),
      import.meta.dirname!,
    );
  const oidc = "authMechanism=MONGODB-OIDC";
  const cases: [string, RegExp][] = [
    ["authMechanism=MONGODB-AWS", /MONGODB-AWS.*X\.509/],
    ["AUTHMECHANISM=aws", /=AWS/],
    ["authMechanism=MONGODB", /=MONGODB /],
    ["authMechanism=GSSAPI", /GSSAPI/],
    [oidc, /OIDC with no ENVIRONMENT/],
    [`${oidc}&authMechanismProperties=ENVIRONMENT:gcp,TOKEN_RESOURCE:x`, /gcp/],
    ["proxyHost=127.0.0.1", /proxyHost.*tunnel/],
    ["compressors=snappy,zlib", /snappy.*zlib/],
  ];
  for (const [options, message] of cases) {
    assert.throws(() => resolve(options), { code: "bad_config", message });
  }
  assert.equal(resolve("compressors=zlib,snappy").database, "swamp");
});

teamTest("zlib and zstd compress a push and a pull", async (team) => {
  for (const name of ["zlib", "zstd"]) {
    const uri = new URL(team.config.uri);
    uri.searchParams.set("compressors", name);
    const [a, b] = [0, 1].map(() => team.machine({ uri: uri.href }));
    const received = async () =>
      (await team.db.command({ serverStatus: 1 }))
        .network.compression[name].decompressor.bytesIn;
    const before = await received();
    await a.save(`files/${name}`, name);
    await a.push();
    await b.pull();
    assert.equal(b.read(`files/${name}`), name);
    assert.ok(await received() > before);
  }
});

teamTest(
  "locks and commit records name the user even if USER is not set",
  async (team) => {
    using restore = new DisposableStack();
    for (const name of ["USER", "USERNAME"]) {
      const value = Deno.env.get(name);
      if (value !== undefined) restore.defer(() => Deno.env.set(name, value));
      Deno.env.delete(name);
    }
    const me = `${userInfo().username}@${hostname()}`;
    const a = team.machine();
    await a.underGlobalLock(async () => {
      assert.equal((await a.lock().inspect()).holder, me);
      await a.save("files/x", "x");
    });
    const record = await team.db.collection("swamp_revisions")
      .findOne({ space: "!commits" });
    assert.equal(record.by, me);
  },
);
