// Imitates Atlas and MongoDB-compatible services: a real mongod, behind a relay
// that refuses what they refuse, with their error messages.
import assert from "node:assert/strict";
import { awaitCurrentReads } from "../../extensions/datastores/mongodb/store/head.ts";
import { admin } from "../admin/support.ts";
import { healthOf } from "../security/health.ts";
import { teamTestsOn } from "../security/own_server.ts";
import { storeOf } from "../security/store_of.ts";
import { modelNamed } from "../support/host.ts";
import type { Team } from "../support/team.ts";

// With this setting, the server stores documents up to 50 levels deep.
const hostedTest = teamTestsOn({
  members: 1,
  args: ["--setParameter=maxBSONDepth=70"],
});
const web = modelNamed("web");
const atlas = (errmsg: string) => ({
  code: 8000,
  codeName: "AtlasError",
  errmsg,
});
const OVERLOAD = {
  code: 462,
  errmsg: "Rate limiter rejected the request",
  errorLabels: ["SystemOverloadedError", "RetryableError"],
};

/** A machine whose requests get `error` if their JSON matches `which`. */
function refused(team: Team, which: RegExp, error: object, options = "") {
  const refusals: string[] = [];
  const relay = team.relay({
    onRequest({ kind, name, body }) {
      if (kind !== "command" || !which.test(JSON.stringify(body))) return;
      refusals.push(name);
      return { reply: { ok: 0, ...error } };
    },
  });
  return { ...team.machine({ uri: relay.uri + options }), relay, refusals };
}

hostedTest(
  "JSON that is nested too deep for Atlas Free still syncs, and the view shows an error in place of its attributes",
  async (team) => {
    const nested = (depth: number) => depth ? { in: nested(depth - 1) } : 1;
    await assert.rejects(team.db.collection("probe").insertOne(nested(55)));
    const [a, b] = [team.machine(), team.machine()];
    for (const depth of [55, 40]) {
      await a.runModel(web, { attributes: nested(depth) });
    }
    await admin(a, "reindex");
    await b.pull();
    assert.deepEqual(b.files(), a.files());
    const [deep, deepest] = await team.db.collection("swamp_data")
      .find({ name: "result" }).sort({ version: 1 }).toArray();
    assert.match(deep.attributesError, /nested too deep: over 40 levels/);
    assert.deepEqual(deepest.attributes, nested(40));
  },
);

hostedTest(
  "a run succeeds though an overloaded server refuses each request once",
  async (team) => {
    let count = 0;
    const relay = team.relay({
      onRequest: ({ kind }) =>
        kind === "command" && count++ % 2 === 0
          ? { reply: { ok: 0, ...OVERLOAD, baseBackoffMS: 1 } }
          : "pass",
    });
    assert.equal(
      (await team.machine({ uri: relay.uri }).runModel(web)).pushed,
      14,
    );
  },
);

hostedTest(
  "a server that stays overloaded is retried with growing pauses, then reported",
  async (team) => {
    const a = refused(team, /./, OVERLOAD, "&serverSelectionTimeoutMS=1500");
    await assert.rejects(a.pull(), {
      code: "overloaded",
      message: /Rate limiter/,
    });
    // Pauses of at least 100, 200, 400 and 800 ms.
    assert.ok(a.refusals.length > 1 && a.refusals.length <= 6, `${a.refusals}`);

    assert.equal(
      (await healthOf(refused(team, /./, OVERLOAD))).details.problem,
      "overloaded",
    );

    const errorLabels = ["SystemOverloadedError"];
    const b = refused(team, /./, { ...OVERLOAD, errorLabels });
    await assert.rejects(b.pull(), { code: "overloaded" });
    assert.equal(b.refusals.length, 1);
  },
);

hostedTest(
  "a full store is reported, serves pulls, and takes the push once it has room",
  async (team) => {
    await team.machine().runModel(web);
    const a = refused(
      team,
      /^{"(insert|update|findAndModify)"/,
      atlas("you are over your space quota, using 513 MB of 512 MB"),
    );
    const full = { code: "store_full", message: /513 MB of 512 MB.*`gc / };
    await a.save("files/x", "x");
    await assert.rejects(a.push(), full);
    await assert.rejects(a.sync(), full);
    assert.equal((await healthOf(a)).details.problem, "store_full");
    assert.equal(await a.pull(), 14);
    a.relay.onRequest = undefined;
    assert.equal((await a.sync()).pushed, 1);
  },
);

hostedTest(
  "Atlas errors that share a code are told apart by their messages",
  async (team) => {
    const cases: [string, string, RegExp][] = [
      [
        "$lookup is not allowed in this atlas tier",
        "unsupported",
        /\$lookup is not/,
      ],
      [
        "user is not allowed to do action [find] on [a.b]",
        "not_authorized",
        /no rights/,
      ],
      [
        "Database name x is too long. Max database name length is 38 bytes.",
        "bad_config",
        /Shorten database or prefix/,
      ],
      ["something new", "server_error", /something new/],
    ];
    for (const [words, code, message] of cases) {
      await assert.rejects(refused(team, /./, atlas(words)).pull(), {
        code,
        message,
      });
    }
  },
);

hostedTest(
  "commitQuorum and linearizable reads are not needed",
  async (team) => {
    const a = refused(
      team,
      /commitQuorum|linearizable/,
      atlas("that is not allowed in this atlas tier"),
    );
    assert.equal((await a.runModel(web)).pushed, 14);
    assert.equal((await healthOf(a)).healthy, true);
    a.relay.reset();
    await awaitCurrentReads(storeOf(a));
    assert.deepEqual(
      a.relay.stats.commands.map(({ body }) => body.readConcern.level),
      ["linearizable", "local", "majority"],
    );
    assert.deepEqual(team.warnings, []);
  },
);

hostedTest(
  "the health check names an aggregation stage that the server lacks",
  async (team) => {
    for (
      const [stage, code] of [["unionWith", 40324], ["merge", 304], [
        "lookup",
        115,
      ]]
    ) {
      const errmsg = `Aggregation stage not supported: '$${stage}'`;
      const a = refused(team, new RegExp(`"\\$${stage}"`), { code, errmsg });
      const { healthy, details, message } = await healthOf(a);
      assert.deepEqual([healthy, details.problem], [false, "unsupported"]);
      assert.ok(message.includes(errmsg), message);
    }
  },
);

hostedTest(
  "a push succeeds with a warning if the server refuses to create a view",
  async (team) => {
    const a = refused(
      team,
      /viewOn/,
      atlas("already using 500 collections of 500"),
    );
    assert.equal((await a.runModel(web)).pushed, 14);
    assert.match(team.warnings.join(), /query views.*reindex.*500 collections/);
    await admin(team.machine(), "reindex");
    assert.equal(await team.db.collection("swamp_data").countDocuments(), 4);
  },
);

hostedTest(
  "a push succeeds with a warning if an existing collection has a view's name",
  async (team) => {
    await team.db.createCollection("swamp_runs");
    const a = team.machine();
    assert.equal((await a.runModel(web)).pushed, 14);
    assert.match(team.warnings.join(), /missing: swamp_runs\. .*reindex/);
    const { healthy, details } = await healthOf(a);
    assert.deepEqual([healthy, details.missingViews], [true, "swamp_runs"]);

    await team.db.renameCollection("swamp_runs", "mine");
    await admin(a, "reindex");
    assert.equal((await healthOf(a)).details.missingViews, undefined);
    assert.equal(await team.db.collection("swamp_runs").countDocuments(), 1);
  },
);

hostedTest(
  "an existing collection that is capped, has a collation or is a view is refused",
  async (team) => {
    const cases: [string, object, RegExp][] = [
      [
        "revisions",
        { collation: { locale: "en" } },
        /revisions has a collation/,
      ],
      ["control", { collation: { locale: "en" } }, /control has a collation/],
      ["chunks", { capped: true, size: 4096 }, /chunks is capped/],
      ["storage", { viewOn: "other" }, /storage is a view/],
    ];
    for (const [prefix, options, message] of cases) {
      await team.db.createCollection(`${prefix}_${prefix}`, options);
      const a = team.machine({ prefix });
      await a.save("files/x", "x");
      await assert.rejects(a.push(), { code: "bad_config", message });
      assert.match((await healthOf(a)).message, message);
    }
  },
);

hostedTest(
  "a pull from a collection with a collation is refused",
  async (team) => {
    await team.machine().runModel(web);
    const name = "swamp_revisions";
    const documents = await team.db.collection(name).find().toArray();
    await team.db.dropCollection(name);
    await team.db.createCollection(name, { collation: { locale: "en" } });
    await team.db.collection(name).insertMany(documents);
    await assert.rejects(team.machine().pull(), {
      code: "bad_config",
      message: /swamp_revisions has a collation/,
    });
  },
);

hostedTest(
  "a pull fails and changes nothing if the server returns a $unionWith result out of order",
  async (team) => {
    const relay = team.relay();
    const [a, b] = [team.machine(), team.machine({ uri: relay.uri })];
    await a.runModel(web);
    await b.pull();
    const before = b.files();
    await a.runModel(web);
    const disorders = [
      (batch) => batch.unshift(batch.pop()),
      (batch) => batch.splice(1, 0, batch.shift()),
    ];
    for (const disorder of disorders) {
      relay.onRequest = async ({ body: { aggregate, pipeline, cursor } }) => {
        if (!aggregate) return;
        const reply = await team.db.command({ aggregate, pipeline, cursor }, {
          promoteLongs: false,
        });
        disorder(reply.cursor.firstBatch);
        return { reply };
      };
      await assert.rejects(b.pull(), {
        code: "unsupported",
        message: /out of order/,
      });
      assert.deepEqual(b.files(), before);
    }
  },
);
