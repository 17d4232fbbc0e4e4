// The admin model, run by the real swamp CLI.
import assert from "node:assert/strict";
import { join } from "node:path";
import { cliTest } from "../support/swamp_cli.ts";
import { filesIn } from "../support/team.ts";
import { admin as perform, withValue } from "./support.ts";

const TYPE = "@peat/mongodb-datastore/admin";

function method(name: string, inputs = {}) {
  const flags = Object.entries(inputs).flatMap((
    [key, value],
  ) => ["--input", `${key}=${value}`]);
  return ["model", "method", "run", "admin", name, ...flags];
}

async function contentOf(repo, model: string, name: string, ...flags) {
  const { content } = await repo.json("data", "get", model, name, ...flags);
  return typeof content === "string" ? JSON.parse(content) : content;
}

async function admin(repo, name: string, inputs = {}) {
  await repo.json(...method(name, inputs));
  return await contentOf(repo, "admin", name);
}

cliTest(
  "data deleted on one machine is restored, and reads the same on another",
  async (team) => {
    const a = await team.repo();
    await a.json("model", "create", "command/shell", "web");
    await a.json("model", "create", TYPE, "admin");
    const b = team.clone(a);
    await a.execute("web", "echo one");
    await a.execute("web", "echo two");
    const before = await a.json("data", "get", "web", "result");

    await b.json("data", "delete", "web", "result", "--force");
    await a.json("datastore", "sync");
    assert.notEqual((await a.run("data", "get", "web", "result")).code, 0);
    await b.execute("web", "echo three");

    const { commits } = await admin(b, "log");
    const commit = commits.find((it) => it.deleted).commit - 1;
    const preview = await admin(b, "restore", { model: "web", commit });
    assert.deepEqual([preview.commit, preview.deleted, preview.moved], [
      null,
      0,
      2,
    ]);
    await admin(b, "restore", { all: true, commit, confirm: true });

    assert.equal((await b.json("data", "get", "web", "result")).version, 3);

    for (const repo of [a, b]) {
      await repo.json("datastore", "sync");
      const old = await repo.json(
        "data",
        "get",
        "web",
        "result",
        "--version",
        "2",
      );
      assert.deepEqual(old, before);
      const latest = await repo.json("data", "get", "web", "result");
      assert.equal(latest.version, 3);
      assert.match(JSON.stringify(latest.content), /three/);
    }
    assert.deepEqual([...a.warnings, ...b.warnings], []);
  },
);

cliTest(
  "the model stores its results as swamp data, and its check method fails on damage",
  async (team) => {
    const a = await team.repo({ settings: { namespace: "red" } });
    await a.json("model", "create", TYPE, "admin");
    const early = await a.run(...method("stats"));
    assert.match(early.stdout + early.stderr, /Nothing was ever pushed/);
    await a.json("datastore", "sync");
    assert.equal((await admin(a, "stats")).configuredHistoryDays, 7);

    Deno.mkdirSync(join(a.cachePath, "red/files"), { recursive: true });
    Deno.writeTextFileSync(join(a.cachePath, "red/files/x"), "by hand");
    await admin(a, "rescan");
    const filter = '{"name":"stats","isLatest":true}';
    const { documents: [found] } = await admin(a, "query", {
      filter,
      limit: 1,
    });
    assert.deepEqual([found.namespace, found.attributes.ok], ["red", true]);
    assert.match(found.createdAt.$date, /Z$/);

    await team.db.collection("swamp_revisions")
      .updateOne({ path: "red/files/x" }, { $unset: { bytes: "" } });
    const failed = await a.run(...method("check"));
    assert.equal(failed.code, 1);
    assert.match(failed.stdout + failed.stderr, /Damaged: .*red\/files\/x/);
    assert.equal((await contentOf(a, "admin", "check")).damaged, 1);
    assert.equal((await admin(a, "check", { repair: true })).repaired, 1);
    assert.equal((await admin(a, "gc", { confirm: true })).confirmed, true);
    assert.equal((await admin(a, "conflicts")).count, 0);
  },
);

cliTest(
  "a repo is imported with the command that `datastore status` suggests, and exported again",
  async (team) => {
    const a = await team.repo({ via: "nowhere" });
    await a.json("model", "create", "command/shell", "web");
    await a.execute("web", "echo before");
    const stdout = async () => (await contentOf(a, "web", "result")).stdout;
    const listed = async () =>
      JSON.stringify(await a.json("data", "query", 'name == "result"'));
    a.configure({ type: "@peat/mongodb-datastore", config: team.config });

    const { stderr } = await a.run("datastore", "status");
    const [, command] = /earlier data.*`swamp (.*)`/.exec(stderr);
    assert.match(await a.ok(...command.split(" ")), /imported: +14\n/);
    await a.json("datastore", "sync");
    assert.equal(await stdout(), "before");
    assert.doesNotMatch((await a.run("datastore", "status")).stderr, /earlier/);

    await a.json("data", "delete", "web", "result", "--force");
    assert.doesNotMatch(await listed(), /command\/shell/);
    const site = {
      cachePath: a.cachePath,
      repoDir: a.dir,
      config: team.config,
    };
    await perform(site, "restore", { model: "web", commit: 1, confirm: true });
    assert.match(await listed(), /command\/shell/);

    await a.execute("web", "echo after");
    const path = join(team.dir, "out");
    await perform(site, "export", { to: path });
    a.write(
      ".swamp.yaml",
      JSON.stringify({ ...a.marker, datastore: { type: "filesystem", path } }),
    );
    assert.equal(await stdout(), "after");
  },
);

cliTest(
  "after an exact restore, `swamp data query` shows the restored version",
  async (team) => {
    const a = await team.repo({ datastoreOnly: true });
    await a.json("model", "create", "command/shell", "web");
    await a.execute("web", "echo good");
    await a.execute("web", "echo bad");
    const site = {
      cachePath: a.cachePath,
      repoDir: a.dir,
      config: team.config,
    };
    await perform(site, "restore", {
      model: "web",
      commit: 1,
      exact: true,
      confirm: true,
    });
    const { results } = await a.json("data", "query", 'name == "result"');
    assert.deepEqual(results.map((it) => [it.version, it.content.stdout]), [[
      1,
      "good",
    ]]);
  },
);

cliTest(
  "a secret that a workflow leaked is redacted, and swamp still reads the data",
  async (team) => {
    const a = await team.repo({ datastoreOnly: true });
    const value = 'it\'s a "made-up" token';
    await a.json("model", "create", "command/shell", "web");
    a.write("token", value);
    const task = {
      type: "model_method",
      modelIdOrName: "web",
      methodName: "execute",
      inputs: { run: "cat token" },
    };
    const jobs = [{ name: "main", steps: [{ name: "leak", task }] }];
    const workflow = {
      id: crypto.randomUUID(),
      name: "nightly",
      version: 1,
      jobs,
    };
    a.write("workflows/workflow-nightly.yaml", JSON.stringify(workflow));
    await a.ok("workflow", "run", "nightly");
    await a.json("datastore", "sync");
    const b = team.clone(a);
    await b.json("datastore", "sync");

    const site = {
      cachePath: a.cachePath,
      repoDir: a.dir,
      config: team.config,
    };
    const { places } = await withValue(site, "search", value);
    assert.ok(places.some(({ path }) => path.startsWith("workflow-runs/")));
    const done = await withValue(site, "purge", value, {
      redact: true,
      confirm: true,
    });
    assert.deepEqual([done.ok, done.copies], [true, []]);
    assert.equal((await perform(site, "check")).ok, true);
    await b.json("datastore", "sync");
    for (const repo of [a, b]) {
      assert.doesNotMatch(JSON.stringify(filesIn(repo.cachePath)), /made-up/);
      assert.match(
        (await contentOf(repo, "web", "result")).stdout,
        /^REDACTED_+$/,
      );
    }
    assert.match(
      await b.ok("workflow", "history", "get", "nightly", "--json"),
      /succeeded/,
    );
    assert.deepEqual([...a.warnings, ...b.warnings], []);
  },
);
