import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { modelNamed } from "../support/host.ts";
import type { Mongod } from "../support/mongod.ts";
import { type Machine, noise, type Team } from "../support/team.ts";
import { createAuthority } from "./certificates.ts";
import { healthOf } from "./health.ts";
import { serveName } from "./name_server.ts";
import { teamTestsOn } from "./own_server.ts";

const dir = Deno.makeTempDirSync({ prefix: "certificates-" });
Deno.test.afterAll(() => Deno.removeSync(dir, { recursive: true }));
const ours = createAuthority(dir, "ours");
const foreign = createAuthority(dir, "foreign");
const trusting = { tls: "true", tlsCAFile: ours.file };

const tlsTest = teamTestsOn({
  auth: true,
  args: [
    "--tlsMode=requireTLS",
    `--tlsCertificateKeyFile=${
      ours.issue("db", "/O=db/CN=db", "IP:127.0.0.1")
    }`,
    `--tlsCAFile=${ours.file}`,
    "--tlsAllowConnectionsWithoutCertificates",
  ],
  uriOptions: trusting,
});

function uriOf(server: Mongod, options: object, host = "127.0.0.1"): string {
  const { username, password } = server.root!;
  const login = "authMechanism" in options ? "" : `${username}:${password}@`;
  const query = new URLSearchParams({ ...options });
  return `mongodb://${login}${host}:${server.ports[0]}/?${query}`;
}

function byCertificate(server: Mongod, tlsCertificateKeyFile: string): string {
  const authMechanism = "MONGODB-X509";
  return uriOf(server, { ...trusting, authMechanism, tlsCertificateKeyFile });
}

async function assertShares(team: Team, uri: string): Promise<void> {
  const [a, b] = [team.machine({ uri }), team.machine({ uri })];
  const { healthy, message } = await healthOf(a);
  assert.equal(healthy, true, message);
  const large = noise(5_000_000);
  await a.save("files/large", large);
  assert.equal((await a.runModel(modelNamed("web"))).pushed, 15);
  assert.equal(await b.pull(), 15);
  assert.deepEqual(Deno.readFileSync(b.at("files/large")), large);
}

async function assertRefused(machine: Machine, problem: string, why: RegExp) {
  const { healthy, details, message } = await healthOf(machine);
  assert.deepEqual([healthy, details!.problem], [false, problem], message);
  assert.match(message, why);
}

tlsTest(
  "two machines sync over TLS with a certificate from a private CA",
  async (team, server) => {
    await assertShares(team, uriOf(server, trusting));
  },
);

tlsTest("a client certificate logs a user in", async (team, server) => {
  await team.db.client.db("$external").command({
    createUser: "CN=ann,O=people",
    roles: [{ role: "readWrite", db: team.config.database }],
  });
  const ann = ours.issue("ann", "/O=people/CN=ann", "DNS:ann");
  await assertShares(team, byCertificate(server, ann));
});

tlsTest(
  "a client certificate with an encrypted key logs a user in",
  async (team, server) => {
    await team.db.client.db("$external").command({
      createUser: "CN=cat,O=people",
      roles: [{ role: "readWrite", db: team.config.database }],
    });
    ours.issue("cat", "/O=people/CN=cat", "DNS:cat");
    for (const form of ["pkcs8 -topk8", "rsa -traditional -aes256"]) {
      const key = execFileSync("openssl", [
        ...form.split(" "),
        ...["-in", `${dir}/cat.key`, "-passout", "pass:Zebra 1"],
      ], { stdio: "pipe" });
      const file = `${dir}/cat-${form.split(" ")[0]}.pem`;
      Deno.writeTextFileSync(
        file,
        key + Deno.readTextFileSync(`${dir}/cat.crt`),
      );
      const uri = byCertificate(server, file);
      const withPassword = (password: string) =>
        team.machine({
          uri: `${uri}&tlsCertificateKeyFilePassword=${password}`,
        });
      const { healthy, message } = await healthOf(withPassword("Zebra%201"));
      assert.equal(healthy, true, `${form}: ${message}`);
      await assertRefused(withPassword("wrong"), "tls_failure", /be decrypted/);
      await assertRefused(team.machine({ uri }), "tls_failure", /is encrypted/);
    }
  },
);

tlsTest(
  "a certificate that belongs to no user is reported as a bad login",
  async (team, server) => {
    const bob = ours.issue("bob", "/O=people/CN=bob", "DNS:bob");
    const machine = team.machine({ uri: byCertificate(server, bob) });
    await assertRefused(machine, "bad_credentials", /rejected the credentials/);
  },
);

tlsTest(
  "a client certificate from another CA is refused",
  async (team, server) => {
    const eve = foreign.issue("eve", "/O=people/CN=ann", "DNS:ann");
    const machine = team.machine({ uri: byCertificate(server, eve) });
    await assertRefused(machine, "tls_failure", /tlsCertificateKeyFile/);
  },
);

tlsTest("a server from another CA is refused", async (team, server) => {
  const uri = uriOf(server, { ...trusting, tlsCAFile: foreign.file });
  await assertRefused(team.machine({ uri }), "tls_failure", /tlsCAFile/);
  const impatient = team.machine({
    uri: `${uri}&serverSelectionTimeoutMS=4000`,
  });
  await impatient.save("files/x", "x");
  await assert.rejects(impatient.push(), { code: "tls_failure" });
});

tlsTest(
  "a private CA is not trusted without tlsCAFile",
  async (team, server) => {
    const machine = team.machine({ uri: uriOf(server, { tls: "true" }) });
    await assertRefused(machine, "tls_failure", /tlsCAFile/);
  },
);

tlsTest("a certificate for another host is refused", async (team, server) => {
  const machine = team.machine({ uri: uriOf(server, trusting, "localhost") });
  await assertRefused(machine, "tls_failure", /localhost.*names this host/);
});

tlsTest(
  "the error for a missing CA file names the file",
  async (team, server) => {
    const uri = uriOf(server, { ...trusting, tlsCAFile: `${dir}/absent.crt` });
    await assertRefused(team.machine({ uri }), "tls_failure", /absent\.crt/);
  },
);

tlsTest(
  "the error for a URI that lacks tls=true names that option",
  async (team, server) => {
    const machine = team.machine({ uri: uriOf(server, {}) });
    await assertRefused(machine, "unreachable", /tls=true/);
  },
);

tlsTest("mongodb+srv:// finds the server, over TLS", async (team, server) => {
  // The driver requires the SRV target to be in the name's parent domain, and
  // 127.0.0.1 is in "0.0.1".
  const name = "cluster.0.0.1";
  using _ = await serveName(name, server.ports[0], "authSource=admin");
  const { username, password } = server.root!;
  const uriFor = (host: string) =>
    `mongodb+srv://${username}:${password}@${host}/db?tlsCAFile=${ours.file}`;
  await assertShares(team, uriFor(name));
  const mistyped = team.machine({ uri: uriFor(`tls.${name}`) });
  await assertRefused(mistyped, "unreachable", /querySrv/);
});
