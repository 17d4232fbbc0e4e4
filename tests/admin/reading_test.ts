// stats, log, query and reindex.
import assert from "node:assert/strict";
import { modelDir, modelNamed } from "../support/host.ts";
import { teamTest } from "../support/team.ts";
import {
  abandonPush,
  admin,
  commit,
  commitUnpublished,
  MIB,
} from "./support.ts";

const [web, db] = [modelNamed("web"), modelNamed("db")];
const RAW = `${modelDir(web)}/result/1/raw`;

teamTest(
  "a store that does not exist is refused, and not created",
  async (team) => {
    const a = team.machine();
    for (
      const name of [
        "stats",
        "log",
        "history",
        "diff",
        "restore",
        "conflicts",
        "check",
        "gc",
        "query",
      ]
    ) {
      await assert.rejects(admin(a, name), /Nothing was ever pushed/, name);
    }
    await assert.rejects(
      admin(a, "purge", { path: "x", confirm: true }),
      /Nothing was ever pushed/,
    );
    assert.deepEqual(await team.db.listCollections().toArray(), []);
  },
);

teamTest(
  "stats counts live files and history by namespace and model",
  async (team) => {
    const [a, red] = [team.machine(), team.machine({ namespace: "red" })];
    await commit(a, { "files/x": "12345", "files/y": "123" });
    await commit(a, { "files/x": "1234567", "files/y": null });
    await red.runModel(web);
    await abandonPush(team, "files/z", "12");
    const owned = Object.entries(red.files())
      .filter(([path]) => /^red\/(data|outputs)\//.test(path));

    const stats = await admin(a, "stats");
    assert.deepEqual([stats.commit, stats.live.files], [3, 15]);
    assert.deepEqual(stats.staged, { files: 1, bytes: 2 });
    assert.deepEqual(stats.namespaces.map((it) => it.namespace), ["red", ""]);
    assert.deepEqual(stats.namespaces[1], {
      namespace: "",
      live: { files: 1, bytes: 7 },
      history: { files: 2, bytes: 8 },
    });
    assert.deepEqual(stats.models, [{
      namespace: "red",
      modelType: web.modelType,
      modelId: web.modelId,
      modelName: "web",
      live: {
        files: 13,
        bytes: new Blob(owned.map(([, text]) => text)).size,
      },
      history: { files: 0, bytes: 0 },
    }]);
    assert.ok(stats.diskBytes > 0);
    const { dataSize, indexSize } = await team.db.stats();
    // Only bounds can be checked: `dataSize` includes the views' definitions, and
    // index sizes change at checkpoints.
    assert.ok(stats.quotaBytes > dataSize);
    assert.ok(stats.quotaBytes <= dataSize + indexSize);
  },
);

teamTest(
  "stats shows held locks, and notes when the history window differs from the config's",
  async (team) => {
    const [a, b] = [team.machine({ historyDays: 30 }), team.machine()];
    await commit(a, { "files/x": "x" });
    const stats = await a.lock(web).withLock(() => admin(b, "stats"));
    assert.deepEqual(
      stats.locks.map(({ key, state, pid }) => [key, state, pid]),
      [[`${modelDir(web)}/.lock`, "held", Deno.pid]],
    );
    assert.deepEqual([stats.historyDays, stats.configuredHistoryDays], [30, 7]);
    assert.match(stats.summary, /keeps 30 days .* asks for 7/);
    assert.doesNotMatch((await admin(a, "stats")).summary, /asks for/);
  },
);

teamTest(
  "log filters by path and time, and includes a commit whose push was killed before publishing",
  async (team) => {
    const a = team.machine();
    await commit(a, { "files/a/1": "1", "files/ab": "1" });
    await commit(a, { "files/ab": "2" });
    await commitUnpublished(team, { "files/a/1": null, "files/c": "3" });
    const numbers = async (args) =>
      (await admin(a, "log", args)).commits.map((it) => it.commit);

    const { commits: [third, second] } = await admin(a, "log");
    assert.deepEqual(third.files, [
      { action: "delete", path: "files/a/1" },
      { action: "write", path: "files/c" },
    ]);
    assert.match(third.by, /.@./);
    assert.deepEqual(await numbers({ path: "files/a" }), [3, 1]);
    await assert.rejects(numbers({ path: "files/.*" }), /has nothing at/);
    assert.deepEqual(await numbers({ since: second.at }), [3, 2]);
    assert.deepEqual(await numbers({ until: second.at }), [2, 1]);
    assert.deepEqual(await numbers({ since: "1h" }), [3, 2, 1]);
    await assert.rejects(numbers({ until: "1h" }), /Nearest: commit 1 at /);

    const short = await admin(a, "log", { limit: 1, maxFiles: 1 });
    const [{ written, deleted, files }] = short.commits;
    assert.deepEqual([short.more, written, deleted, files.length], [
      true,
      1,
      1,
      1,
    ]);
  },
);

teamTest("query filters, sorts and limits a view", async (team) => {
  const a = team.machine();
  await a.runModel(web, { attributes: { up: true } });
  await a.runModel(web, { attributes: { up: false } });
  await a.runModel(db, { attributes: { up: false } });
  const found = async (args) =>
    (await admin(a, "query", args)).documents.map((
      it,
    ) => [it.modelName, it.version]);

  const filter = { "attributes.up": false, isLatest: true };
  assert.deepEqual(await found({ filter, sort: { modelName: 1 } }), [
    ["db", 1],
    ["web", 2],
  ]);
  const first = await admin(a, "query", {
    filter,
    sort: '{"modelName": -1}',
    limit: 1,
  });
  assert.deepEqual([first.count, first.more], [1, true]);
  const { createdAt } = first.documents[0];
  assert.match(createdAt.$date, /^\d{4}-.*Z$/);
  const canonical = {
    $date: { $numberLong: `${Date.parse(createdAt.$date)}` },
  };
  assert.deepEqual(
    await found({ filter: { name: "result", createdAt: canonical } }),
    [["web", 2]],
  );
  assert.deepEqual(await found({ filter: { name: "result", createdAt } }), [[
    "web",
    2,
  ]]);
  assert.deepEqual(
    await found({
      filter: { name: "result", modelName: { $regex: "b$", $ne: "web" } },
    }),
    [["db", 1]],
  );
  assert.equal((await admin(a, "query", { view: "runs" })).count, 3);
});

teamTest(
  "query keeps large numbers exact, in filters and in results",
  async (team) => {
    const a = team.machine();
    await a.runModel(web);
    await commit(a, {
      [RAW]: '{"n": 9007199254740993, "d": 1e400, "__proto__": {"x": 1}}',
    });
    const find = (n) => admin(a, "query", { filter: `{"attributes.n": ${n}}` });
    assert.equal((await find("9007199254740992")).count, 0);
    assert.equal((await find('{"$numberLong": "9007199254740993"}')).count, 1);
    assert.equal(
      JSON.stringify((await find("9007199254740993")).documents[0].attributes),
      '{"n":{"$numberLong":"9007199254740993"},"d":{"$numberDecimal":"1E+400"},"__proto__":{"x":1}}',
    );
  },
);

teamTest(
  "query refuses JavaScript, private collections and bad filters",
  async (team) => {
    const a = team.machine();
    await a.runModel(web);
    const refuses = (args, message) =>
      assert.rejects(admin(a, "query", args), { code: "bad_input", message });
    await refuses({ filter: { $or: [{ $where: "true" }] } }, /JavaScript/);
    await refuses(
      { filter: '{"$expr": {"\\u0024function": {}}}' },
      /JavaScript/,
    );
    await refuses({ view: "control" }, /view: /);
    await refuses({ filter: "{name: 1}" }, /Extended JSON/);
    await refuses({ filter: "[]" }, /JSON object/);
    await refuses({ filter: { at: { $date: "soon" } } }, /not a date/);
    await refuses(
      { filter: { name: { $nope: 1 } } },
      /rejected the query.*\$nope/,
    );
    await refuses({ filter: { name: { $regex: "(" } } }, /rejected the query/);
    await refuses({ sort: { name: "up" } }, /1 or -1/);
    await refuses({ limit: 0 }, /limit: /);
  },
);

teamTest(
  "after reindex, the views equal those of a store that was always queryable",
  async (team) => {
    const off = team.machine({ queryable: false });
    const on = team.machine();
    await off.runModel(web);
    await off.runModel(web);
    await off.runModel(db);
    await commit(off, {
      [RAW]: '{"$set": {"a.b": "$path"}, "n": 9007199254740993, "$ref": 1}',
      [`${modelDir(web)}/result/2/raw`]: JSON.stringify({
        text: "x".repeat(2 * MIB),
      }),
      [`${modelDir(db)}/result/1/raw`]: JSON.stringify(["x".repeat(5 * MIB)]),
      [`${modelDir(db)}/log/1/metadata.yaml`]: "{ broken",
    });
    await assert.rejects(admin(off, "reindex"), /queryable: false/);
    await assert.rejects(admin(on, "query"), /no views.*reindex/);

    assert.ok((await admin(on, "reindex")).updated > 0);
    assert.equal((await admin(on, "reindex")).updated, 0);
    const twin = team.machine({ prefix: "twin" });
    await commit(twin, off.files());
    for (const [view, count] of [["data", 12], ["runs", 3]]) {
      const args = { view, sort: { _id: 1 } };
      const { documents } = await admin(on, "query", args);
      assert.equal(documents.length, count);
      assert.deepEqual(documents, (await admin(twin, "query", args)).documents);
    }
    assert.match((await admin(off, "query")).summary, /queryable: false/);
  },
);

teamTest("what is restored after a reindex is in the views", async (team) => {
  const [off, on] = [team.machine({ queryable: false }), team.machine()];
  await off.runModel(web, { attributes: { up: true } });
  await commit(off, { [modelDir(web)]: null });
  await admin(on, "reindex");
  await admin(on, "restore", { model: "web", commit: 1, confirm: true });
  const filter = { "attributes.up": true, isLatest: true };
  assert.equal((await admin(on, "query", { filter })).count, 1);
});
