// `history`, `status`, and the output of `diff` and `query`.
import assert from "node:assert/strict";
import { differences } from "../../extensions/datastores/mongodb/admin/differences.ts";
import {
  render,
  unparsed,
} from "../../extensions/datastores/mongodb/admin/render.ts";
import { modelDir, modelNamed } from "../support/host.ts";
import { teamTest } from "../support/team.ts";
import {
  admin,
  as,
  cli,
  commit,
  datedVersion,
  selecting,
  version,
  withValue,
} from "./support.ts";

const web = modelNamed("web");
const ITEM = "data/t/id/config";

const between = (...values) =>
  differences(...values.map((value) => ({ value, isJson: true }))).attributes;

Deno.test("diff matches list elements, so an insertion hides no later change", () => {
  const packages = Array.from(
    { length: 100 },
    (_, n) => ({ arch: "x", pkg: `p${n}`, v: `1.${n}` }),
  );
  const [first, was, now] = [["a", "0"], ["ssl", "3.0"], ["ssl", "3.9"]].map((
    [pkg, v],
  ) => ({ arch: "x", pkg, v }));
  assert.deepEqual(between([...packages, was], [...packages, first, now]), [
    { attribute: "[100]", element: "pkg=a", after: first },
    { attribute: "[101].v", element: "pkg=ssl", before: "3.0", after: "3.9" },
  ]);
  assert.deepEqual(between([1, 1, 2, 3, 4], [0, 1, 1, 2, 5, 4]), [
    { attribute: "[0]", after: 0 },
    { attribute: "[4]", before: 3, after: 5 },
  ]);
  assert.deepEqual(between({ out: "a\nb\nc" }, { out: "z\na\nc" })[0].lines, [
    "+1: z",
    "-2: b",
  ]);
});

teamTest(
  "diff shows text by lines, and recognises a report by its metadata, not its name",
  async (team) => {
    const a = team.machine();
    const tags = (type) => `tags: {type: ${type}}\n`;
    for (const [n, word] of [[1, "old"], [2, "new"]]) {
      await commit(a, {
        ...version(
          "data/t/id/report-weekly",
          n,
          `same\n${word}\n`,
          tags("resource"),
        ),
        ...version("data/t/id/report-summary", n, word, tags("report")),
        "files/notes": word,
      });
    }
    const result = await admin(a, "diff", { commit: 1 });
    assert.deepEqual(result.items.map(({ name, lines }) => [name, lines]), [[
      "report-weekly",
      ["-2: old", "+2: new"],
    ]]);
    assert.deepEqual([result.runFiles, result.files[0].lines], [3, [
      "-1: old",
      "+1: new",
    ]]);
    assert.match(render(result), /\n +-2: old\n +\+2: new\n/);
    const { commits: [{ items }] } = await admin(a, "log");
    assert.deepEqual(items, ["t/id: report-weekly 2", "write files/notes"]);
  },
);

teamTest(
  "history says who changed an attribute, even before the history window",
  async (team) => {
    const a = team.machine();
    for (
      const [user, workers, port] of [["ann", 2, 1], ["bob", 2, 2], [
        "cy",
        8,
        2,
      ], ["di", undefined, 2]]
    ) {
      await as(
        user,
        () => a.runModel(web, { attributes: { settings: { workers }, port } }),
      );
    }
    await admin(a, "gc", { historyDays: 0, confirm: true });
    const args = {
      model: "web",
      item: "result",
      attribute: "settings.workers",
    };
    const result = await admin(a, "history", args);
    assert.deepEqual(
      result.changes.map((
        it,
      ) => [it.version, it.by.split("@")[0], it.before, it.after]),
      [[4, "di", 8, undefined], [3, "cy", 2, 8], [1, "ann", undefined, 2]],
    );
    assert.match(result.changes[0].at, /Z$/);
    assert.match(
      render(result),
      /version 4 .* by di@[^]*settings\.workers: 2 -> 8\n/,
    );

    const whole = await admin(a, "history", {
      path: `${modelDir(web)}/result`,
      limit: 3,
    });
    assert.deepEqual([whole.more, whole.changes.at(-1).attributes], [true, [{
      attribute: "port",
      before: 1,
      after: 2,
    }]]);
    await assert.rejects(
      admin(a, "history", { ...args, attribute: "settings.worker" }),
      /Nearest: "settings.workers"/,
    );
    await assert.rejects(
      admin(a, "history", { ...args, attribute: "a[" }),
      /not an attribute/,
    );
    await assert.rejects(
      admin(a, "history", { model: "web" }),
      /4 items.*"web result"/,
    );
  },
);

teamTest(
  "history says who deleted the whole item, also after it is written again",
  async (team) => {
    const a = team.machine();
    const history = () => admin(a, "history", { item: "config" });
    await as("ann", () => commit(a, version(ITEM, 1, "1")));
    assert.doesNotMatch(render(await history()), /was deleted/);

    await as("bob", () => commit(a, { [ITEM]: null }));
    const gone = await history();
    assert.equal(gone.deleted, true);
    assert.match(
      gone.summary,
      /was deleted in commit 2 at .*, pushed by bob@.* Before that: .* by ann@/,
    );

    await as("cy", () => commit(a, version(ITEM, 1, "7")));
    const again = await history();
    assert.equal(again.deleted, false);
    assert.match(again.summary, /by cy@.* deleted in commit 2 .* by bob@/);
  },
);

teamTest(
  "history includes a deleted version, but none from before the whole item was deleted",
  async (team) => {
    const a = team.machine();
    const versions = async () =>
      (await admin(a, "history", { item: "config" })).changes.map((it) =>
        `${it.version} ${it.change}`
      );
    await commit(a, {
      ...version(ITEM, 1, "1"),
      ...version(ITEM, 2, "2"),
      ...version(ITEM, 3, "2"),
    });
    await commit(a, {
      [`${ITEM}/2`]: null,
      ...version(ITEM, 4, "{}", "lifecycle: deleted\n"),
    });
    assert.deepEqual(await versions(), ["4 removed", "2 changed", "1 added"]);
    await commit(a, { [ITEM]: null });
    await commit(a, version(ITEM, 1, "7"));
    assert.deepEqual(await versions(), ["1 added"]);
  },
);

teamTest(
  "status fails when a limit is exceeded, and when the store is missing or down",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    const alerts = async (args, machine = a) =>
      (await admin(machine, "status", args)).alerts;
    assert.deepEqual(await alerts(), ["missing_store"]);
    await commit(a, { "files/x": "a" });
    await commit(b, { "files/x": "b" });
    const generous = { maxIdle: "1h", maxBytes: 1e9, maxConflicts: 1 };
    const { ok, conflicts, locks } = await a.lock(web).withLock(() =>
      admin(a, "status", generous)
    );
    assert.deepEqual([ok, conflicts, locks.length], [true, 1, 1]);
    assert.deepEqual(
      await alerts({ maxIdle: "0s", maxBytes: 1, maxConflicts: 0 }),
      ["max_idle", "max_bytes", "max_conflicts"],
    );
    await assert.rejects(alerts({ maxIdle: "soon" }), /not an age/);

    const closed = Deno.listen({ hostname: "127.0.0.1", port: 0 });
    const uri = `mongodb://127.0.0.1:${closed.addr.port}`;
    closed.close();
    assert.deepEqual(await alerts({}, team.machine({ uri })), ["unreachable"]);
  },
);

teamTest(
  "query takes fields, since and plain dates, and prints a table",
  async (team) => {
    const a = team.machine();
    for (const n of [1, 2]) {
      await commit(
        a,
        version(
          ITEM,
          n,
          `{"n":${n},"createdAt":"x"}`,
          `createdAt: '2026-0${n}-01T00:00:00Z'\n`,
        ),
      );
    }
    const fields = "version, attributes.n";
    for (
      const args of [
        { since: "2026-01-15" },
        { since: "2026-01-15", commit: 2 },
        {
          filter: {
            $or: [{ createdAt: { $gt: "2026-01-15" } }],
            "attributes.createdAt": "x",
          },
        },
      ]
    ) {
      const result = await admin(a, "query", { ...args, fields });
      assert.deepEqual(result.documents, [{
        version: 2,
        attributes: { n: 2 },
      }]);
      assert.match(render(result), /VERSION +ATTRIBUTES\.N\n +2 +2$/);
    }
    await assert.rejects(
      admin(a, "query", { filter: { createdAt: "March" } }),
      /"March" is not a time/,
    );
    await assert.rejects(
      admin(a, "query", { fields: "$where" }),
      /not a field/,
    );
    for (
      const args of [
        { filter: { modelname: "web" } },
        { filter: { $or: [{ version: 1 }, { $nor: [{ "modelname.a": 1 }] }] } },
        { sort: { modelname: 1 } },
        { fields: "version,modelname" },
      ]
    ) {
      await assert.rejects(
        admin(a, "query", args),
        /no field "modelname". Nearest: "modelName"/,
      );
    }
  },
);

teamTest(
  "a query of a past commit reads only a few documents per version",
  async (team) => {
    const a = team.machine();
    const VERSIONS = 30;
    for (let n = 1; n <= VERSIONS; n++) {
      await commit(
        a,
        version(ITEM, n, `${n}`),
      );
    }
    const args = { commit: 20, filter: { isLatest: true } };
    const { answer, read } = await profiled(
      team,
      () => admin(a, "query", args),
    );
    assert.deepEqual(answer.documents.map((it) => it.version), [20]);
    assert.ok(read > 0 && read < 8 * VERSIONS, `${read} documents`);
  },
);

teamTest(
  "a query of past runs by model name reads only a few documents per run",
  async (team) => {
    const a = team.machine();
    const RUNS = 30;
    const runs = Array.from(
      { length: RUNS },
      (_, n) => [`outputs/t/run/${n}.yaml`, `definitionId: id${n % 2}\n`],
    );
    const models = [0, 1].map((
      n,
    ) => [`definitions-evaluated/t/${n}.yaml`, `id: id${n}\nname: m${n}\n`]);
    await commit(a, Object.fromEntries([...runs, ...models]));
    const args = { view: "runs", commit: 1, filter: { modelName: "m1" } };
    const { answer, read } = await profiled(
      team,
      () => admin(a, "query", args),
    );
    assert.equal(answer.count, RUNS / 2);
    assert.ok(read > 0 && read < 8 * RUNS, `${read} documents`);
  },
);

teamTest(
  "a large query result is kept unparsed, cut in the table and complete in JSON",
  async (team) => {
    const a = team.machine();
    const rows = Array.from(
      { length: 5000 },
      (_, id) => ({ id, text: "é🔑\u009b" }),
    );
    await commit(a, version(ITEM, 1, JSON.stringify(rows)));
    const result = await admin(a, "query");
    assert.ok(unparsed(result.documents[0], "attributes"));
    assert.deepEqual(result.documents[0].attributes, rows);
    assert.ok(render(result).length < 1000);
    const { out } = await cli(
      team.dir,
      ["query", "--json"],
      selecting(team.config),
    );
    assert.deepEqual(JSON.parse(out), JSON.parse(JSON.stringify(result)));
    assert.doesNotMatch(out, /\u009b/);
  },
);

/** Runs `work`, and returns its answer and how many documents the server read. */
async function profiled({ db }, work) {
  await db.command({ profile: 2 });
  const answer = await work();
  await db.command({ profile: 0 });
  const operations = await db.collection("system.profile").find().toArray();
  return {
    answer,
    read: operations.reduce((sum, it) => sum + (it.docsExamined ?? 0), 0),
  };
}

teamTest(
  "history says that an item may have changed in a version that it cannot read",
  async (team) => {
    const a = team.machine();
    await commit(a, version(ITEM, 1, '{"n":1}'));
    await commit(a, version(ITEM, 2, Uint8Array.of(0xff)));
    const args = { item: "config", attribute: "n" };
    const { summary, changes: [newest] } = await admin(a, "history", args);
    assert.match(summary, /may have changed in version 2, which cannot be/);
    assert.deepEqual([newest.change, newest.note], ["unknown", "not text"]);

    await commit(a, version(ITEM, 3, '{"n":2}'));
    const later = await admin(a, "history", args);
    assert.match(
      later.summary,
      /one of versions 2 to 3. Which one, .* is unknown/,
    );
    assert.deepEqual([later.changes[0].before, later.changes[0].after], [1, 2]);

    await commit(a, version(ITEM, 4, '{"n":3}'));
    const last = await admin(a, "history", args);
    assert.match(last.summary, /last changed in version 4/);
  },
);

teamTest(
  "history blames nobody for a value that a purged version may have set",
  async (team) => {
    const a = team.machine();
    await commit(a, version(ITEM, 1, '{"n":8,"token":"hunter2"}'));
    await commit(a, version(ITEM, 2, '{"n":8}'));
    await commit(a, { [`${ITEM}/1`]: null });
    await withValue(a, "purge", "hunter2", { confirm: true });
    const { summary } = await admin(a, "history", {
      path: ITEM,
      attribute: "n",
    });
    assert.match(summary, /one of versions 1 to 2/);
    assert.doesNotMatch(summary, /pushed by/);
  },
);

for (
  const [remover, exact, blamed] of [
    ["an exact restore deleted", true, [[3, "bob"], [2, "alice"]]],
    ["a restore renumbered", false, [[4, "cron"], [3, "bob"], [2, "alice"]]],
    ["swamp collected before a restore", true, [[3, "bob"], [2, "alice"]]],
  ]
) {
  teamTest(`history leaves out a version that ${remover}`, async (team) => {
    const a = team.machine();
    const push = (user, number, n, day) =>
      as(user, () => commit(a, datedVersion(ITEM, number, `{"n":${n}}`, day)));
    await push("alice", 2, 2, 1);
    await push("bob", 3, 8, 2);
    await commit(a, { [ITEM]: null });
    await push("cron", 1, 1, 3);
    if (remover.startsWith("swamp")) {
      await push("cron", 2, 1, 4);
      await commit(a, { [`${ITEM}/1`]: null });
    }
    await admin(a, "restore", { path: ITEM, commit: 2, exact, confirm: true });
    const { changes } = await admin(a, "history", {
      path: ITEM,
      attribute: "n",
    });
    assert.deepEqual(
      changes.map((it) => [it.version, it.by.split("@")[0]]),
      blamed,
    );
  });
}
