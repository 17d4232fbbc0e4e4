import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { inspect } from "node:util";
import {
  collectStep,
  startEpoch,
} from "../../extensions/datastores/mongodb/store/upkeep/collect.ts";
import { IDLE_MS } from "../../extensions/datastores/mongodb/store/connection/connection.ts";
import {
  readHead,
  unpublishedCommits,
} from "../../extensions/datastores/mongodb/store/head.ts";
import { modelNamed } from "../support/host.ts";
import type { Mongod } from "../support/mongod.ts";
import { type Machine, noise, type Team } from "../support/team.ts";
import { healthOf } from "./health.ts";
import { teamTestsOn } from "./own_server.ts";
import { storeOf } from "./store_of.ts";

const loginTest = teamTestsOn({ auth: true, members: 1 });
const web = modelNamed("web");
const PASSWORD = "Zebra#p@ss:/?=$%41 é";

function uriOf(team: Team, { ports }: Mongod, login = ""): string {
  return `mongodb://${login}127.0.0.1:${ports[0]}/${team.config.database}`;
}

/** A machine whose user has one role, and its password in `.env`. */
async function machineWith(
  role: string,
  team: Team,
  server: Mongod,
  settings = {},
): Promise<Machine> {
  if (!(await team.db.command({ usersInfo: role })).users.length) {
    await team.db.command({ createUser: role, pwd: PASSWORD, roles: [role] });
  }
  const machine = team.machine({
    uri: uriOf(team, server),
    username: role,
    passwordEnv: "ROLES_TEST_PASSWORD",
    ...settings,
  });
  setPassword(machine, PASSWORD);
  return machine;
}

function setPassword({ repoDir }: Machine, password: string): void {
  Deno.writeTextFileSync(`${repoDir}/.env`, `ROLES_TEST_PASSWORD=${password}`);
}

function controlOf(machine: Machine) {
  return machine.service.controlPlaneStore();
}

loginTest(
  "the readWrite role is enough to push, lock and query",
  async (...given) => {
    const a = await machineWith("readWrite", ...given);
    const b = await machineWith("readWrite", ...given);
    assert.equal((await healthOf(a)).healthy, true);
    assert.equal((await a.runModel(web)).pushed, 14);
    assert.deepEqual(await b.sync(), { pulled: 14, pushed: 0 });
    assert.equal(await storeOf(a).collection("data").countDocuments(), 4);

    const held = a.lock(web);
    await held.acquire();
    const { nonce } = (await b.lock(web).inspect())!;
    assert.equal(await b.lock(web).forceRelease(nonce), true);
    await held.release();

    assert.equal(await controlOf(a).putIfAbsent("k", Uint8Array.of(1)), true);
    assert.deepEqual(await controlOf(b).get("k"), Uint8Array.of(1));
    await controlOf(b).delete("k");
    assert.deepEqual(await controlOf(a).list(""), []);
    await a.provider().registerNamespace("", "ns", "repo");
    assert.deepEqual(await a.provider().listNamespaces(""), ["ns"]);
  },
);

loginTest(
  "the readWrite role is enough to migrate a namespace and to collect garbage",
  async (...given) => {
    const [team] = given;
    const relay = team.relay();
    const uri = uriOf(team, { ...given[1], ports: [relay.port] }) +
      "?directConnection=true";
    const a = await machineWith("readWrite", ...given, { uri, historyDays: 0 });
    const bytes = noise(100_000);
    await a.save("files/moved", bytes);
    await a.save("files/gone", noise(100_000));
    await a.push();
    await a.delete("files/gone");
    await a.push();

    await a.service.markDirty();
    Deno.mkdirSync(a.at("ns"));
    Deno.renameSync(a.at("files"), a.at("ns/files"));
    relay.reset();
    assert.equal(await a.push({ namespace: "ns" }), 2);
    assert.match(JSON.stringify(relay.stats.commands), /"\$merge"/);

    const store = storeOf(a);
    for (let round = 0; round < 2; round++) {
      const head = (await readHead(store))!;
      await startEpoch(store, head, head.epoch + 1);
      await collectStep(store);
    }
    assert.deepEqual(await store.revisions.distinct("path"), [
      "ns/files/moved",
    ]);
    assert.equal(await store.chunks.countDocuments(), 1);
    assert.deepEqual(await a.service.fetchContent("ns/files/moved"), bytes);
  },
);

loginTest(
  "the read role is enough to pull, hydrate and query",
  async (...given) => {
    const writer = given[0].machine();
    const { files } = await writer.runModel(web);
    const reader = await machineWith("read", ...given);
    const { healthy, details, message } = await healthOf(reader);
    assert.deepEqual([healthy, details!.access], [true, "read-only"]);
    assert.match(message, /read-only.*readWrite/);
    assert.equal(await reader.pull({ metadataOnly: true }), 10);
    const raw = files.find((path) => path.endsWith("/raw"))!;
    assert.equal(await reader.service.hydrateFile(raw), true);
    assert.equal(await reader.pull(), 3);
    assert.deepEqual(reader.files(), writer.files());
    assert.equal(await storeOf(reader).collection("data").countDocuments(), 4);
    assert.equal(await reader.lock().inspect(), null);
  },
);

loginTest(
  "a user with the read role sees a commit whose push was aborted before it finished publishing",
  async (...given) => {
    const [team] = given;
    const relay = team.relay();
    const writer = team.machine({ uri: relay.uri });
    const reader = await machineWith("read", ...given);
    await writer.save("files/old", "old");
    await writer.push();
    await reader.pull();

    await writer.delete("files/old");
    await writer.save("files/new", "new");
    const crash = new AbortController();
    relay.onReply = ({ name }) => {
      if (name === "findAndModify") crash.abort();
    };
    await assert.rejects(writer.push({ signal: crash.signal }));
    const newcomer = await machineWith("read", ...given);
    for (const machine of [reader, newcomer]) {
      await machine.pull();
      assert.deepEqual(machine.files(), { "files/new": "new" });
    }
    const head = (await readHead(storeOf(reader)))!;
    assert.equal(unpublishedCommits(head).length, 1);
  },
);

loginTest(
  "a user with the read role is refused every write, and can still pull",
  async (...given) => {
    const writer = given[0].machine();
    const reader = await machineWith("read", ...given);
    const refusal = { code: "not_authorized", message: /readWrite role/ };
    await reader.save("files/mine", "mine");
    await assert.rejects(reader.push(), refusal);

    await writer.save("files/theirs", "theirs");
    await writer.push();
    await assert.rejects(reader.push(), refusal);
    await assert.rejects(reader.sync(), refusal);
    await assert.rejects(controlOf(reader).put("k", Uint8Array.of(1)), refusal);
    assert.equal(await reader.pull(), 1);
    assert.deepEqual(reader.files(), {
      "files/mine": "mine",
      "files/theirs": "theirs",
    });
  },
);

loginTest(
  "a login in the URI works with either SCRAM mechanism",
  async (...given) => {
    const [team, server] = given;
    await team.db.command({ createUser: "u", pwd: "p@ss#1", roles: ["read"] });
    for (const mechanism of ["SCRAM-SHA-1", "SCRAM-SHA-256"]) {
      const uri = `${
        uriOf(team, server, "u:p@ss#1@")
      }?authMechanism=${mechanism}`;
      const { healthy, message } = await healthOf(team.machine({ uri }));
      assert.equal(healthy, true, message);
    }
  },
);

loginTest(
  "the health check distinguishes wrong credentials from missing rights",
  async (...given) => {
    const [team, server] = given;
    const mistyped = await machineWith("read", ...given);
    setPassword(mistyped, "mistyped");
    const cases: [Machine, string, RegExp][] = [
      [mistyped, "bad_credentials", /authSource/],
      [
        await machineWith("read", ...given, { username: "nobody" }),
        "bad_credentials",
        /name and password/,
      ],
      [
        await machineWith("read", ...given, { database: "other" }),
        "not_authorized",
        /database "other".*readWrite/,
      ],
      [team.machine({ uri: uriOf(team, server) }), "not_authorized", /a login/],
    ];
    for (const [machine, problem, remedy] of cases) {
      const { healthy, details, message } = await healthOf(machine);
      assert.deepEqual([healthy, details!.problem], [false, problem]);
      assert.match(message, remedy);
    }
  },
);

loginTest("a corrected password needs no restart", async (...given) => {
  const a = await machineWith("read", ...given);
  setPassword(a, "mistyped");
  await assert.rejects(a.pull(), { code: "bad_credentials" });
  setPassword(a, PASSWORD);
  assert.equal(await a.pull(), 0);
});

loginTest(
  "idle connections are closed, including those made with an old password",
  async (...given) => {
    const [team, server] = given;
    const relay = team.relay();
    const uri = uriOf(team, { ...server, ports: [relay.port] }) +
      "?directConnection=true";
    const a = await machineWith("read", ...given, { uri });
    const { setTimeout } = globalThis;
    using restore = new DisposableStack();
    restore.defer(() => globalThis.setTimeout = setTimeout);
    globalThis.setTimeout = (run, ms) =>
      setTimeout(run, ms === IDLE_MS ? 50 : ms);

    for (const pwd of ["first", "second", "third"]) {
      await team.db.command({ updateUser: "read", pwd });
      setPassword(a, pwd);
      await a.pull();
    }
    const kept = storeOf(a);
    for (let round = 0; round < 2; round++) {
      assert.equal(await readHead(kept), null);
      for (let i = 0; i < 500 && relay.openConnections; i++) await sleep(20);
      assert.equal(relay.openConnections, 0);
    }
  },
);

loginTest("no password is shown or stored anywhere", async (...given) => {
  const [team, server] = given;
  const a = await machineWith("readWrite", ...given);
  await a.runModel(web);
  const shown: unknown[] = [await healthOf(a)];
  const filled = await machineWith("readWrite", ...given, {
    password: PASSWORD,
  });
  setPassword(filled, "mistyped");
  await filled.runModel(web);
  const wrong = await machineWith("readWrite", ...given, { password: "Zebra" });
  shown.push(await healthOf(filled), await healthOf(wrong));
  shown.push(await wrong.pull().then(assert.fail, (error) => error));

  const login = `readWrite:${encodeURIComponent(PASSWORD)}`;
  const good = uriOf(team, server, `${login}@`);
  const uris = [
    uriOf(team, server, `${login}x@`),
    `${good}?authSource=admin`,
    `${good}?noSuchOption=1`,
    `${good}?authMechanism=PLAIN`,
    `${good}?authMechanism=NONSENSE`,
    `${good}?tls=true&tlsCAFile=${team.dir}/missing`,
    `${good}?maxPoolSize=many&tlsCertificateKeyFilePassword=Zebra`,
    `${good}?tlsCertificateKeyFilePassword=Zeb&Zebra=1`,
  ];
  for (const uri of uris) {
    const b = team.machine({ uri });
    await b.save("files/x", "x");
    shown.push(await healthOf(b), await b.push().then(assert.fail, (e) => e));
  }

  for (const name of ["heads", "revisions", "locks"]) {
    shown.push(await team.db.collection(`swamp_${name}`).find().toArray());
  }
  const everything = { recursive: true, withFileTypes: true } as const;
  for (const entry of readdirSync(team.dir, everything)) {
    if (!entry.isFile() || entry.name === ".env") continue;
    shown.push(Deno.readTextFileSync(`${entry.parentPath}/${entry.name}`));
  }
  const text = inspect([shown, team.warnings], {
    depth: null,
    showHidden: true,
    maxArrayLength: null,
    maxStringLength: null,
  });
  assert.match(text, /SQLite format/);
  assert.equal(/.{0,80}Zebra/.exec(text)?.[0], undefined);
});
