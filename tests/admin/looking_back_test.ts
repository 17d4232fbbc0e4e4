// `diff`, `query` of the past, `log` by item, and `conflicts adopt`.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { render } from "../../extensions/datastores/mongodb/admin/render.ts";
import { modelDir, modelNamed } from "../support/host.ts";
import { noise, teamTest } from "../support/team.ts";
import {
  admin,
  commit,
  fingerprint,
  hashOf,
  MIB,
  storedFiles,
  version,
} from "./support.ts";

const [web, db] = [modelNamed("web"), modelNamed("db")];
const RESULT = `${modelDir(web)}/result`;

teamTest(
  "diff shows added and removed items, and only the attributes that differ",
  async (team) => {
    const a = team.machine();
    const was = { same: 1, host: { up: true, ports: [80] }, gone: null };
    await a.runModel(web, { attributes: was });
    const now = {
      same: 1,
      host: { up: false, ports: [80, 443] },
      "a.b": "\x1b[2J",
    };
    await a.runModel(web, { attributes: now });
    await a.runModel(db);
    await commit(a, { [`${modelDir(web)}/log`]: null, "files/x": "x" });

    const result = await admin(a, "diff", { commit: 1 });
    assert.deepEqual(
      result.items.map((it) =>
        [it.change, it.model, it.name, it.before, it.after].join()
      ).sort(),
      [
        "added,db,log,,1",
        "added,db,result,,1",
        "changed,web,result,1,2",
        "removed,web,log,1,",
      ],
    );
    assert.deepEqual(
      result.items.find((it) => it.change === "changed").attributes,
      [
        { attribute: "host.up", before: true, after: false },
        { attribute: "host.ports[1]", after: 443 },
        { attribute: "gone", before: null },
        { attribute: '["a.b"]', after: "\x1b[2J" },
      ],
    );
    assert.deepEqual(result.files, [{ change: "added", path: "files/x" }]);
    assert.match(render(result), /host\.up: true -> false\n/);
    assert.ok(!render(result).includes("\x1b"));

    const counts = async (args) => {
      const { added, removed, changed } = await admin(a, "diff", args);
      return [added, removed, changed];
    };
    assert.deepEqual(await counts({ commit: 1, model: "db" }), [2, 0, 0]);
    assert.deepEqual(await counts({ commit: 1, path: RESULT }), [0, 0, 1]);
    assert.deepEqual(await counts({ commit: 2, against: "3" }), [2, 0, 0]);
    assert.deepEqual(await counts({ commit: 3, against: 2 }), [0, 2, 0]);
    assert.deepEqual(await counts({ time: "1h", maxFiles: 0 }), [3, 0, 0]);
  },
);

teamTest(
  "diff shows swamp's deletion marker as a removal, and a new version with equal content as no change",
  async (team) => {
    const a = team.machine();
    const [x, y, z] = ["x", "y", "z"].map((name) => `data/t/id/${name}`);
    await commit(a, {
      ...version(x, 9, "1"),
      ...version(y, 1, "1"),
      ...version(z, 1, "text"),
    });
    await commit(a, {
      ...version(x, 10, "{}", "lifecycle: deleted\n"),
      ...version(y, 2, "1"),
      ...version(z, 2, "other text"),
    });
    const { items, rewritten } = await admin(a, "diff", { commit: 1 });
    assert.deepEqual(
      items.map(({ change, path, note }) => [change, path, note]),
      [
        ["removed", x, undefined],
        ["changed", z, "not JSON"],
      ],
    );
    assert.equal(rewritten, 1);
  },
);

teamTest(
  "a query of a past commit returns what each view returned at that commit",
  async (team) => {
    const a = team.machine();
    const ask = async (args = {}) => {
      const answers = [];
      for (const view of ["data", "runs", "workflow_runs"]) {
        answers.push(
          (await admin(a, "query", { view, sort: { _id: 1 }, ...args }))
            .documents,
        );
      }
      return answers;
    };
    const run = "workflow-runs/w/workflow-run-1.yaml";
    const seen = [];
    for (
      const step of [
        () => a.runModel(web, { attributes: { n: 1 } }),
        () => commit(a, { [run]: "status: running\n" }),
        () => a.runModel(web, { attributes: { n: 2 } }),
        () =>
          commit(a, {
            [run]: "status: failed\n",
            [RESULT]: null,
            outputs: null,
          }),
      ]
    ) {
      await step();
      seen.push(await ask());
    }
    for (const [at, answers] of seen.entries()) {
      assert.deepEqual(await ask({ commit: at + 1 }), answers);
    }
    const filter = { name: "result", isLatest: true };
    const { documents } = await admin(a, "query", { filter, commit: 2 });
    assert.deepEqual(documents.map((it) => it.attributes), [{ n: 1 }]);
  },
);

teamTest(
  "no operation looks further back than the history window",
  async (team) => {
    const a = team.machine();
    await commit(a, { "files/x": "old" });
    await commit(a, { "files/x": "new" });
    await admin(a, "gc", { historyDays: 0, confirm: true });
    for (
      const [name, args] of [["diff"], ["query"], ["export", { to: "out" }]]
    ) {
      await assert.rejects(admin(a, name, { ...args, commit: 1 }), {
        code: "bad_input",
        message: /only to commit 2/,
      });
    }
  },
);

teamTest(
  "log names a commit's items, and follows new commits",
  async (team) => {
    const a = team.machine();
    await a.runModel(web);
    await a.runModel(web);
    const [stop, rows] = [new AbortController(), []];
    const site = { signal: stop.signal, printRow: (row) => rows.push(row) };
    const following = admin(a, "log", { follow: true, limit: 1 }, site);
    while (rows.length < 1) await Promise.race([following, sleep(10)]);
    await commit(a, { [RESULT]: null });
    await commit(a, { "files/x": "x" });
    while (rows.length < 3) await Promise.race([following, sleep(10)]);
    stop.abort();
    await assert.rejects(following, { name: "AbortError" });
    assert.deepEqual(rows.map(({ commit, items }) => [commit, ...items]), [
      [2, "web: log 2, result 2"],
      [3, "web: deleted result 1-2"],
      [4, "write files/x"],
    ]);
    await assert.rejects(admin(a, "log", { follow: true }), /command line/);
  },
);

teamTest(
  "adopting a conflicting version makes it the item's next version",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await commit(a, version(RESULT, 1, '{"by":"a"}', "id: a\n"));
    await commit(b, version(RESULT, 1, '{"by":"b"}', "id: b\n"));
    const args = { action: "adopt", path: `${RESULT}/1/raw` };
    const before = await fingerprint(team.db);
    assert.deepEqual((await admin(b, "conflicts", args)).adopted, [{
      path: `${RESULT}/1`,
      to: `${RESULT}/2`,
    }]);
    assert.deepEqual(await fingerprint(team.db), before);

    const revisions = team.db.collection("swamp_revisions");
    const kept = await revisions.find({ space: "!conflicts" }).toArray();
    await admin(b, "conflicts", { ...args, confirm: true });
    const expected = {
      ...version(RESULT, 1, '{"by":"a"}', "id: a\n"),
      ...version(RESULT, 2, '{"by":"b"}', "id: b\n"),
    };
    assert.deepEqual(b.files(), expected);
    const { documents } = await admin(a, "query", {
      filter: { isLatest: true },
    });
    assert.deepEqual(documents.map((it) => it.attributes), [{ by: "b" }]);

    // As if the first adoption had been killed right after its commit.
    await revisions.insertMany(kept);
    assert.equal(
      (await admin(b, "conflicts", { ...args, confirm: true })).commit,
      null,
    );
    assert.deepEqual(await storedFiles(team), expected);
    assert.equal((await admin(a, "conflicts")).count, 0);
  },
);

for (const dismissed of ["raw", "metadata.yaml"]) {
  teamTest(
    `a kept version whose ${dismissed} was dismissed is not completed from its rival`,
    async (team) => {
      const summed = (id: string, raw: string) =>
        version(RESULT, 1, raw, `id: ${id}\nchecksum: ${hashOf(raw)}\n`);
      const [a, b] = [team.machine(), team.machine()];
      await commit(a, summed("a", '"a"'));
      await commit(b, summed("b", '"b"'));
      const { id } = (await admin(a, "conflicts")).conflicts
        .find(({ path }) => path.endsWith(dismissed));
      await admin(a, "conflicts", { action: "dismiss", id, confirm: true });
      const before = await fingerprint(team.db);
      await assert.rejects(
        admin(a, "conflicts", { action: "adopt", path: RESULT, confirm: true }),
        /only one file of the kept version/,
      );
      assert.deepEqual(await fingerprint(team.db), before);
    },
  );
}

teamTest(
  "a kept version takes its rival's content if that has its checksum",
  async (team) => {
    const raw = noise(MIB + 1);
    const summed = (number: number, id: string) =>
      version(RESULT, number, raw, `id: ${id}\nchecksum: ${hashOf(raw)}\n`);
    const [a, b] = [team.machine(), team.machine()];
    await commit(a, summed(1, "a"));
    await commit(b, summed(1, "b"));
    await team.db.collection("swamp_revisions")
      .deleteMany({ path: `/${RESULT}/1/raw` });
    await admin(a, "conflicts", {
      action: "adopt",
      path: RESULT,
      confirm: true,
    });
    assert.match(a.read(`${RESULT}/2/metadata.yaml`), /id: b/);
    assert.deepEqual(Deno.readFileSync(a.at(`${RESULT}/2/raw`)), raw);
  },
);

teamTest(
  "the view says that an adopted version is too large, not that it is invalid",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await commit(a, version(RESULT, 1, "1"));
    await commit(b, version(RESULT, 1, "2".padEnd(5 * MIB), "id: b\n"));
    await admin(a, "conflicts", {
      action: "adopt",
      path: RESULT,
      confirm: true,
    });
    const { documents } = await admin(a, "query", { filter: { version: 2 } });
    assert.match(documents[0].attributesError, /too large/);
  },
);

teamTest(
  "adopting a conflicting file replaces the live file, and needs an id if there are several",
  async (team) => {
    const [a, b, c] = [team.machine(), team.machine(), team.machine()];
    const large = noise(5 * MIB);
    await commit(a, { "files/x": "a" });
    await commit(b, { "files/x": "b" });
    await commit(c, { "files/x": large });
    const args = { action: "adopt", confirm: true };
    await assert.rejects(admin(a, "conflicts", args), /what to adopt/);
    await assert.rejects(
      admin(a, "conflicts", { ...args, path: "files/y" }),
      /nothing at "files\/y".*Nearest: "files\/x"/,
    );
    await assert.rejects(
      admin(a, "conflicts", { ...args, path: "files/x" }),
      /2 kept conflicts/,
    );
    const { id } = (await admin(a, "conflicts")).conflicts.find(({ bytes }) =>
      bytes > 1
    );
    await admin(a, "conflicts", { ...args, id });
    assert.deepEqual(Deno.readFileSync(a.at("files/x")), large);
    assert.equal((await admin(a, "conflicts")).count, 1);
    await admin(a, "gc", { confirm: true });
    assert.equal((await admin(a, "check")).ok, true);
  },
);

teamTest("conflicts can be dismissed for one namespace", async (team) => {
  for (const namespace of ["red", "blue"]) {
    for (const side of ["a", "b"]) {
      await commit(team.machine({ namespace }), {
        [`${namespace}/files/x`]: side,
      });
    }
  }
  const a = team.machine();
  await admin(a, "conflicts", {
    action: "dismiss",
    all: true,
    namespace: "red",
    confirm: true,
  });
  const { conflicts } = await admin(a, "conflicts");
  assert.deepEqual(conflicts.map(({ path }) => path), ["blue/files/x"]);
});

teamTest(
  "a restore updates this machine's cache at once, and the next pull counts those files",
  async (team) => {
    const a = team.machine();
    await commit(a, version(RESULT, 1, "1"));
    await commit(a, { [RESULT]: null });
    await admin(a, "restore", { all: true, commit: 1, confirm: true });
    assert.deepEqual(a.files(), version(RESULT, 1, "1"));
    assert.equal(await a.pull(), 3);
  },
);
