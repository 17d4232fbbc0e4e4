// Selecting by name, path and time, including across a namespace migration.
import assert from "node:assert/strict";
import { join } from "node:path";
import { modelDir, modelNamed } from "../support/host.ts";
import { filesIn, teamTest } from "../support/team.ts";
import {
  admin,
  as,
  commit,
  storedFiles,
  version,
  withValue,
} from "./support.ts";

const [web, db] = [modelNamed("web"), modelNamed("db")];
const RESULT = `${modelDir(web)}/result`;
const INFRA = { namespace: "infra" };

/**
 * Moves the files in one commit that does not record the migration, as the first
 * release did.
 */
async function migrate(team, machine, from: string, to: string) {
  const moves = Object.entries(machine.files()).filter(([path]) =>
    path.startsWith(from)
  )
    .flatMap((
      [path, text],
    ) => [[path, null], [to + path.slice(from.length), text]]);
  await as("mover", () => commit(machine, Object.fromEntries(moves)));
  await team.db.collection("swamp_revisions").updateMany({}, {
    $unset: { migrations: "", pushedBy: "" },
  });
}

teamTest(
  "model, item, workflow and path select alike in each operation",
  async (team) => {
    const a = team.machine();
    await a.runModel(web);
    await a.runModel(db);
    await commit(a, {
      "workflow-runs/w1/workflow-run-1.yaml": "workflowName: nightly\n",
    });
    const commits = async (args) =>
      (await admin(a, "log", args)).commits.map((it) => it.commit);
    const exported = async (args) =>
      (await admin(a, "export", { ...args, to: crypto.randomUUID() })).exported;
    for (
      const [args, inLog, files, items] of [
        [{ model: "web" }, [1], 13, 2],
        [{ model: db.modelId, item: "log" }, [2], 3, 1],
        [{ item: "result" }, [2, 1], 6, 2],
        [{ path: `${RESULT}/latest` }, [1], 3, 1],
        [{ workflow: "nightly" }, [3], 1, 0],
      ]
    ) {
      assert.deepEqual(await commits(args), inLog);
      assert.equal(await exported(args), files);
      assert.equal(
        (await admin(a, "diff", { ...args, commit: 0 })).added,
        items,
      );
      const filter = { "tags.type": { $ne: "report" } };
      assert.equal((await admin(a, "query", { ...args, filter })).count, items);
    }
    const runs = (view, args) => admin(a, "query", { view, ...args });
    assert.equal((await runs("runs", { model: "db" })).count, 1);
    assert.equal((await runs("workflow_runs", { workflow: "w1" })).count, 1);
    for (
      const [view, args] of [
        ["runs", { item: "result" }],
        ["runs", { path: RESULT }],
        ["workflow_runs", { model: "web" }],
        ["data", { path: "outputs" }],
      ]
    ) await assert.rejects(runs(view, args), /shows only files in/);
    assert.deepEqual(
      (await admin(a, "stats")).workflows.map((
        it,
      ) => [it.workflowName, it.live]),
      [["nightly", { files: 1, bytes: 22 }]],
    );
  },
);

teamTest(
  "a selection or time that matches nothing is an error that suggests the nearest matches",
  async (team) => {
    const a = team.machine({ ...INFRA, queryable: false });
    await a.runModel(web);
    await a.runModel(db);
    const refuses = (name, args, message, machine = a) =>
      assert.rejects(admin(machine, name, args, INFRA), {
        code: "bad_input",
        message,
      });
    for (
      const [name, more] of [
        ["log"],
        ["purge", { confirm: true }],
        ["conflicts"],
        ["history"],
        ["diff", { commit: 1 }],
        ["restore", { commit: 1 }],
        ["export", { to: "out" }],
      ]
    ) {
      await refuses(
        name,
        { ...more, path: RESULT },
        RegExp(`Nearest: "infra/${RESULT}"`),
      );
      await refuses(name, { ...more, model: "wep" }, /Nearest: "web"/);
    }
    await refuses(
      "log",
      { model: "web", item: "results" },
      /Nearest: "result"/,
    );
    await refuses("log", { workflow: "web" }, /No workflow "web"/);
    await refuses(
      "restore",
      { model: "db", commit: 1 },
      /nothing of model db.*commit 2/,
    );
    await refuses(
      "restore",
      { all: true, exact: true, time: "1d" },
      /first commit.*commit 1 at/,
    );
    await refuses(
      "export",
      { to: "out", time: "2999-01-01" },
      /future.*commit 2 at/,
    );
    await refuses(
      "check",
      {},
      /Nearest: "swamp"/,
      team.machine({ prefix: "swam" }),
    );
  },
);

teamTest(
  "a selection follows the repo's files into a namespace and back out",
  async (team) => {
    const a = team.machine();
    await as("ann", () => a.runModel(web, { attributes: { n: 1 } }));
    const first = a.files();
    await commit(a, { [`${modelDir(web)}/log`]: null });
    await migrate(team, a, "", "infra/");
    const inInfra = (name, args) => admin(a, name, args, INFRA);
    const moved = Object.fromEntries(
      Object.entries(first).map(([path, text]) => [`infra/${path}`, text]),
    );

    const { added, removed, changed } = await inInfra("diff", { commit: 1 });
    assert.deepEqual([added, removed, changed], [0, 1, 0]);
    await inInfra("export", { to: "out", commit: 1 });
    assert.deepEqual(filesIn(join(a.repoDir, "out")), moved);
    for (
      const args of [{ model: "web", item: "log" }, {
        path: `${modelDir(web)}/log`,
      }]
    ) {
      assert.deepEqual(
        (await inInfra("log", args)).commits.map((it) => it.commit),
        [2, 1],
      );
    }
    assert.equal(
      (await inInfra("query", { model: "web", item: "log", commit: 1 })).count,
      1,
    );
    const { changes } = await inInfra("history", {
      model: "web",
      item: "result",
    });
    assert.match(changes[0].by, /^ann@/);

    const back = { model: "web", commit: 1, exact: true, confirm: true };
    const done = await inInfra("restore", back);
    assert.deepEqual([done.added, done.deleted], [3, 0]);
    assert.deepEqual(await storedFiles(team), moved);

    await a.pull();
    await migrate(team, a, "infra/", "");
    assert.equal(
      (await admin(a, "restore", { ...back, commit: 2 })).deleted,
      3,
    );
    const purged = await admin(a, "purge", {
      model: "web",
      item: "log",
      confirm: true,
    });
    assert.deepEqual([purged.revisions, purged.copies], [9, []]);
  },
);

teamTest(
  "a checkout from before a migration is told where the files went",
  async (team) => {
    const a = team.machine();
    await a.runModel(web);
    await migrate(team, a, "", "infra/");
    const before = await storedFiles(team);
    const moved = /Commit 2 moved the files into the namespace "infra"/;
    const back = { commit: 1, exact: true, confirm: true };
    await assert.rejects(admin(a, "restore", { model: "web", ...back }), moved);
    await assert.rejects(admin(a, "log", { item: "result" }), moved);
    assert.deepEqual(await storedFiles(team), before);
    for (const args of [{ all: true }, { path: RESULT }]) {
      const { summary } = await admin(a, "restore", { commit: 1, ...args });
      assert.match(summary, moved);
    }

    // Another repo's model of the same name, in the root that is now empty.
    const other = { ...db, name: "web" };
    await a.runModel(other);
    const { commits } = await admin(a, "log", { model: "web" });
    assert.deepEqual(commits.map((it) => it.commit), [3]);
  },
);

teamTest(
  "a checkout from before a migration finds by name what it has written since",
  async (team) => {
    const a = team.machine();
    await a.runModel(web);
    await migrate(team, a, "", "infra/");
    await a.runModel(db);
    await a.runModel(web, { attributes: { key: "leaked" } });
    for (const args of [{ item: "result" }, { model: "web", item: "result" }]) {
      const { places } = await withValue(a, "search", "leaked", args);
      assert.deepEqual(places.map((it) => [it.kind, it.model]), [[
        "live",
        "web",
      ]]);
    }
  },
);

teamTest(
  "of two models with one name, the error says which was deleted",
  async (team) => {
    const a = team.machine();
    await a.runModel(web);
    await a.delete(modelDir(web));
    await a.push();
    await a.runModel({ ...db, name: "web" });
    await assert.rejects(admin(a, "log", { model: "web" }), ({ message }) => {
      assert.ok(message.includes(`${web.modelId}" (its data was deleted)`));
      assert.match(message, new RegExp(`${db.modelId}"[,.]`));
      return true;
    });
  },
);

teamTest(
  "moving a few files counts as a migration only if the commit records one",
  async (team) => {
    const a = team.machine();
    await commit(a, { "files/a": "a", "files/b": "b", "files/c": "c" });
    await commit(a, { "files/a": null, "infra/files/a": "a" });
    const added = async () =>
      (await admin(a, "diff", { commit: 1 }, INFRA)).otherFiles;
    assert.equal(await added(), 1);
    await team.db.collection("swamp_revisions").updateOne({
      space: "!commits",
      from: 2,
    }, {
      $set: { migrations: [{ from: "", to: "infra" }] },
    });
    assert.equal(await added(), 0);
  },
);

for (const isExpired of [false, true]) {
  teamTest(
    `a conflict is adopted across a migration${
      isExpired ? " that has left the window" : ""
    }`,
    async (team) => {
      const [a, b] = [team.machine(), team.machine()];
      await commit(a, version(RESULT, 1, '"a"', "id: a\n"));
      await commit(b, version(RESULT, 1, '"b"', "id: b\n"));
      await migrate(team, a, "", "infra/");
      if (isExpired) await admin(a, "gc", { historyDays: 0, confirm: true });
      await admin(a, "conflicts", {
        action: "adopt",
        item: "result",
        confirm: true,
      }, INFRA);
      assert.deepEqual(await storedFiles(team), {
        ...version(`infra/${RESULT}`, 1, '"a"', "id: a\n"),
        ...version(`infra/${RESULT}`, 2, '"b"', "id: b\n"),
      });
    },
  );
}

for (const namespace of ["", "apps"]) {
  teamTest(
    `a conflict follows its files, also when adopted from ${
      namespace ? "another namespace" : "a checkout from before the migration"
    }`,
    async (team) => {
      const [a, b] = [team.machine(), team.machine()];
      await commit(a, version(RESULT, 1, '"a"', "id: a\n"));
      await commit(b, version(RESULT, 1, '"b"', "id: b\n"));
      await migrate(team, a, "", "infra/");
      const theirs = version(`apps/${RESULT}`, 1, '"apps"');
      await commit(a, theirs);
      const { conflicts } = await admin(b, "conflicts", INFRA, { namespace });
      assert.equal(conflicts.length, 2);
      const adopt = { action: "adopt", id: conflicts[0].id, confirm: true };
      await admin(b, "conflicts", adopt, { namespace });
      assert.deepEqual(await storedFiles(team), {
        ...theirs,
        ...version(`infra/${RESULT}`, 1, '"a"', "id: a\n"),
        ...version(`infra/${RESULT}`, 2, '"b"', "id: b\n"),
      });
    },
  );
}

teamTest(
  "a conflict on a deleted file does not pass to another namespace that has its name",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    const kept = {
      ...version(`apps/${RESULT}`, 1, "1"),
      "infra/files/x": "infra",
    };
    await commit(a, { ...kept, "apps/files/x": "a" });
    await commit(b, { "apps/files/x": "b" });
    await commit(a, { "apps/files/x": null });
    const [{ id }] = (await admin(a, "conflicts")).conflicts;
    await admin(a, "conflicts", { action: "adopt", id, confirm: true }, INFRA);
    assert.deepEqual(await storedFiles(team), { ...kept, "apps/files/x": "b" });
  },
);

for (const other of ["staging/", ""]) {
  teamTest(
    `a conflict on a deleted model of ${
      other || "the root"
    } does not pass to another namespace that has the model`,
    async (team) => {
      const [a, b] = [team.machine(), team.machine()];
      const ours = version(`infra/${RESULT}`, 1, '"infra"');
      await commit(a, { ...ours, ...version(other + RESULT, 1, '"a"') });
      await commit(b, version(other + RESULT, 1, '"b"', "id: b\n"));
      await commit(a, { [other + RESULT]: null });
      for (const action of ["adopt", "dismiss"]) {
        const args = { action, item: "result", confirm: true };
        await assert.rejects(admin(a, "conflicts", args, INFRA), /No kept/);
      }
      assert.deepEqual(await storedFiles(team), ours);
    },
  );
}

teamTest(
  "a conflict at the old place of a migrated item belongs to the new one",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await commit(a, version(RESULT, 1, '"a"', "id: a\n"));
    await commit(b, version(RESULT, 1, '"b"', "id: b\n"));
    await migrate(team, a, "", "infra/");
    await commit(a, { "infra/files/x": "x" });
    // As if a machine from before the migration had pushed the conflict after it.
    await team.db.collection("swamp_revisions")
      .updateMany({ space: "!conflicts" }, { $set: { from: 4 } });
    const args = { item: "result" };
    assert.equal((await admin(a, "conflicts", args, INFRA)).count, 2);
  },
);

teamTest(
  "an item's name selects a conflict that has outlived its model's history",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await commit(a, version(RESULT, 1, '"a"'));
    await commit(b, version(RESULT, 1, '"leaked"', "id: b\n"));
    await a.runModel(db);
    await commit(a, { [RESULT]: null });
    await admin(a, "gc", { historyDays: 0, confirm: true });
    const item = "result";
    assert.equal((await withValue(a, "search", "leaked", { item })).count, 1);
    assert.equal((await admin(a, "conflicts", { item })).count, 2);
    assert.equal((await admin(a, "conflicts", { item, model: "db" })).count, 0);
  },
);

teamTest(
  "purge removes a deleted version beside a live one, and lists no `latest` file as a copy",
  async (team) => {
    const a = team.machine();
    await commit(a, {
      ...version(RESULT, 1, '"clean"'),
      ...version("data/t/id/x", 2, "2", "id: x"),
    });
    await commit(a, version(RESULT, 2, '"leaked"'));
    await commit(a, { [`${RESULT}/2`]: null, [`${RESULT}/latest`]: "1" });
    const { paths, copies } = await admin(a, "purge", {
      path: RESULT,
      confirm: true,
    });
    assert.deepEqual(paths, Object.keys(version(RESULT, 2, "")));
    assert.deepEqual(copies, []);
  },
);

teamTest(
  "a repo's history excludes another repo that used the root earlier",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    const item = (id) => `data/t/${id}/config`;
    await commit(a, version(item("a"), 1, "first"));
    await commit(a, { [`${item("a")}/1/raw`]: "second" });
    await migrate(team, a, "", "one/");
    await commit(b, version(item("b"), 1, "first"));
    await commit(b, { [`${item("b")}/1/raw`]: "second" });
    await migrate(team, b, "data/", "two/data/");
    const inTwo = (name, args) => admin(b, name, args, { namespace: "two" });

    await assert.rejects(
      inTwo("restore", { all: true, commit: 2 }),
      /nothing of namespace two at commit 2/,
    );
    assert.deepEqual((await inTwo("purge", { item: "config" })).paths, [
      `two/${item("b")}/1/raw`,
    ]);
    for (const args of [{ item: "config" }, { path: item("b") }]) {
      const { commits } = await inTwo("log", args);
      assert.deepEqual(commits.map((it) => it.commit), [6, 5, 4]);
    }
    const { paths } = await inTwo("purge", { path: `${item("a")}/1` });
    assert.deepEqual(paths, [
      `${item("a")}/1/metadata.yaml`,
      `${item("a")}/1/raw`,
    ]);
  },
);

teamTest(
  "a path that was reused after a migration selects the new file, not the moved one",
  async (team) => {
    const a = team.machine();
    await commit(a, { "files/x": "first" });
    await commit(a, { "files/x": "second" });
    await migrate(team, a, "", "infra/");
    await commit(a, { "files/x": "leaked" });
    await commit(a, { "files/x": null });
    const { paths } = await admin(a, "purge", { path: "files/x" }, INFRA);
    assert.deepEqual(paths, ["files/x"]);
  },
);

teamTest(
  "query looks in a former namespace only before the migration",
  async (team) => {
    const a = team.machine();
    const item = "data/t/id/config";
    await commit(a, version(item, 1, '"ours"'));
    await migrate(team, a, "", "infra/");
    await commit(a, version(item, 1, '"theirs"'));
    for (const moment of [{}, { commit: 1 }, { commit: 3 }]) {
      const args = { item: "config", ...moment };
      const { documents } = await admin(a, "query", args, INFRA);
      assert.deepEqual(documents.map((it) => it.attributes), ["ours"]);
    }
  },
);

teamTest("query finds the method runs of a workflow", async (team) => {
  const a = team.machine();
  const run = (id) => `outputs/t/run/${id}-2026-03-01T00.yaml`;
  await commit(a, {
    "workflow-runs/w1/workflow-run-1.yaml": "workflowName: nightly\n",
    [run("a")]: "id: step\nprovenance:\n  workflowId: w1\n",
    [run("b")]: "id: manual\n",
  });
  const args = { view: "runs", workflow: "nightly" };
  const { documents } = await admin(a, "query", args);
  assert.deepEqual(documents.map((it) => it.runId), ["step"]);
});

teamTest(
  "dismissing an item's `latest` file does not dismiss the item's kept versions",
  async (team) => {
    const [a, loser] = [team.machine(), team.machine()];
    const item = "data/t/id/config";
    await commit(a, { ...version(item, 1, "1"), ...version(item, 2, "2") });
    await commit(loser, version(item, 1, "lost", "id: other\n"));
    const dismiss = (path) =>
      admin(a, "conflicts", { action: "dismiss", path, confirm: true });
    await assert.rejects(dismiss(`${item}/latest`), /No kept conflict matches/);
    assert.equal((await dismiss(item)).dismissed, 2);
  },
);

teamTest(
  "purge refuses the path of `latest`, and does not widen it to the item",
  async (team) => {
    const a = team.machine();
    const item = "data/t/id/config";
    await commit(a, { ...version(item, 1, "1"), ...version(item, 2, "2") });
    await commit(a, { [`${item}/1`]: null });
    const purge = (path) => admin(a, "purge", { path, confirm: true });
    await assert.rejects(purge(`${item}/latest`), /name the item/);
    assert.equal((await purge(item)).revisions, 2);
  },
);

teamTest(
  "history leaves out deleted versions above the newest live one",
  async (team) => {
    const a = team.machine();
    const item = "data/t/id/config";
    for (const n of [1, 2, 3]) await commit(a, version(item, n, `{"w":${n}}`));
    await commit(a, { [`${item}/3`]: null, [`${item}/latest`]: "2" });
    const { changes } = await admin(a, "history", { path: item });
    assert.deepEqual(changes.map((it) => it.version), [2, 1]);
    await assert.rejects(
      admin(a, "history", { path: `${item}/2` }),
      /all versions of an item/,
    );
  },
);

teamTest("log shows a migration as a migration", async (team) => {
  const a = team.machine();
  await a.runModel(web);
  await commit(a, { "files/gone": "x" });
  await a.delete("files/gone");
  await a.save("other/files/new", "y");
  const { "other/files/new": _, ...files } = a.files();
  const moves = Object.entries(files)
    .flatMap(([path, text]) => [[path, null], [`infra/${path}`, text]]);
  await commit(a, Object.fromEntries(moves));

  for (const site of [INFRA, {}]) {
    const [newest, older] = (await admin(a, "log", {}, site)).commits;
    assert.deepEqual(newest.items, [
      "migration: moved 14 files from no namespace to namespace infra",
      "delete files/gone",
      "write other/files/new",
    ]);
    assert.deepEqual([newest.written, newest.deleted], [15, 15]);
    assert.deepEqual(newest.migrations, [{ from: "", to: "infra" }]);
    assert.equal(older.migrations, undefined);
  }
  const { commits } = await admin(a, "log", { item: "result" }, INFRA);
  assert.deepEqual(commits[0].items, [
    "migration: moved 3 files from no namespace to namespace infra",
  ]);
});

teamTest(
  "query selects by path an item whose name is a number",
  async (team) => {
    const a = team.machine();
    const item = "data/t/id/2";
    for (const number of [1, 2]) {
      await commit(a, {
        ...version(item, number, "{}"),
        ...version("data/t/id/other", number, "{}"),
      });
    }
    for (
      const [path, expected] of [
        [item, ["2 1", "2 2"]],
        [`${item}/latest`, ["2 1", "2 2"]],
        [`${item}/1`, ["2 1"]],
        [`${item}/2/raw`, ["2 2"]],
      ]
    ) {
      const { documents } = await admin(a, "query", { path });
      const found = documents.map(({ name, version }) => `${name} ${version}`);
      assert.deepEqual(found.sort(), expected);
    }
  },
);

for (const queryable of [true, false]) {
  teamTest(
    `a model is selected by name whatever files it has, with queryable: ${queryable}`,
    async (team) => {
      const a = team.machine({ queryable });
      const report = (id) =>
        version(
          `data/t/${id}/report-summary`,
          1,
          "{}",
          "tags:\n  type: report\n",
        );
      const failedRun = (id, name) => ({
        [`definitions-evaluated/t/${name}.yaml`]: `id: ${id}\nname: ${name}\n`,
        [`outputs/t/run/${id}-2026-03-01T00.yaml`]: "status: failed\n",
      });
      await commit(a, {
        ...version("data/t/1a/config", 1, "{}", "tags:\n  modelName: sound\n"),
        ...report("1a"),
      });
      await commit(a, { ...failedRun("2b", "broken"), ...report("2b") });
      await commit(a, failedRun("3c", "unreported"));
      for (const [at, model] of ["sound", "broken", "unreported"].entries()) {
        const { commits } = await admin(a, "log", { model });
        assert.deepEqual(commits.map(({ commit }) => commit), [at + 1]);
        if (queryable) assert.match(commits[0].items[0], RegExp(`^${model}: `));
      }
    },
  );
}
