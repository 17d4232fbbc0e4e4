// `namespace migrate` must act as a single rename, whatever else the cache or
// the store holds.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { markSetOf } from "../../extensions/datastores/mongodb/cache/marks.ts";
import { datastore } from "../../extensions/datastores/mongodb/mod.ts";
import {
  admin,
  as,
  commit,
  datedVersion,
  storedFiles,
} from "../admin/support.ts";
import { createHost, modelDir, modelNamed } from "../support/host.ts";
import { filesIn, teamTest } from "../support/team.ts";
import { migrate } from "./migrate.ts";

const [web, db] = [modelNamed("web"), modelNamed("db")];
const record = "workflow-runs/w/workflow-run-1.yaml";
const infra = { namespace: "infra" };

function under(namespace, files) {
  return Object.fromEntries(
    Object.entries(files).map(([path, text]) => [`${namespace}/${path}`, text]),
  );
}

function without(directory, files) {
  return Object.fromEntries(
    Object.entries(files).filter(([path]) => !path.startsWith(`${directory}/`)),
  );
}

function migrations(team) {
  return team.db.collection("swamp_revisions").find({
    migrations: { $exists: true },
    from: { $gt: 0 },
  }, { sort: { from: 1 } }).map((it) => it.migrations).toArray();
}

/**
 * Returns a machine that wrote two runs and a workflow record, and a second
 * machine that has pulled them.
 */
async function pair(team, lazy) {
  const [writer, a] = [team.machine(), team.machine()];
  await writer.save(record, "status: running\n");
  for (const model of [web, db]) await writer.runModel(model);
  await a.pull({ metadataOnly: lazy });
  return [writer, a];
}

for (const lazy of [false, true]) {
  const cache = lazy ? "a lazy cache" : "a full cache";
  const pull = (machine, scope = {}) =>
    machine.pull({ ...scope, metadataOnly: lazy });

  teamTest(
    `a migration from ${cache} includes its unpushed work and a teammate's run that it had not pulled`,
    async (team) => {
      const [writer, a] = await pair(team, lazy);
      await a.save(record, "status: succeeded\n");
      await a.save("outputs/new", "new");
      await a.delete(`${modelDir(db)}/log`);
      await pull(a);
      await writer.runModel(web);
      await migrate(a, "", "infra");
      const expected = without(`${modelDir(db)}/log`, {
        ...writer.files(),
        [record]: "status: succeeded\n",
        "outputs/new": "new",
      });
      const { total } = await a.service.previewPush(infra);
      assert.equal(await a.push(infra), total);
      assert.deepEqual(await storedFiles(team), under("infra", expected));
      assert.deepEqual(await migrations(team), [[{ from: "", to: "infra" }]]);
      await a.pull(infra);
      assert.deepEqual(a.files(), under("infra", expected));
      assert.deepEqual(team.warnings, []);
    },
  );

  teamTest(
    `a migration of ${cache} that is reversed before any push changes nothing`,
    async (team) => {
      const [writer, a] = await pair(team, lazy);
      await migrate(a, "", "infra");
      await a.service.previewPush(infra);
      await pull(a, infra);
      await migrate(a, "infra", "");
      assert.equal((await a.sync()).pushed, 0);
      assert.deepEqual(a.files(), writer.files());
      assert.deepEqual(await storedFiles(team), writer.files());
      assert.deepEqual(await migrations(team), []);
    },
  );

  teamTest(
    `a deletion in ${cache} between a migration and its push reaches the store`,
    async (team) => {
      const [writer, a] = await pair(team, lazy);
      await migrate(a, "", "infra");
      await a.delete(modelDir(web, "infra"));
      await pull(a, infra);
      await a.push(infra);
      assert.deepEqual(
        await storedFiles(team),
        under("infra", without(modelDir(web), writer.files())),
      );
    },
  );

  for (
    const how of [
      "its own migration",
      "a pull in the namespace",
      "a pull of everything",
      "a push",
    ]
  ) {
    teamTest(
      `after a teammate's migration, ${how} moves the files of ${cache} into the namespace, unpushed ones included`,
      async (team) => {
        const [writer, a] = await pair(team, lazy);
        await a.save(record, "status: succeeded\n");
        await migrate(writer, "", "infra");
        await writer.push(infra);
        if (how === "its own migration") await migrate(a, "", "infra");
        if (how === "a push") await a.push();
        else await pull(a, how === "a pull of everything" ? {} : infra);
        assert.deepEqual(Object.keys(without("infra", a.files())), []);
        await a.push(infra);
        assert.deepEqual(await storedFiles(team), {
          ...writer.files(),
          [`infra/${record}`]: "status: succeeded\n",
        });
        assert.equal((await migrations(team)).length, 1);
        const lacksNamespace = /everything|a push/.test(how);
        assert.deepEqual(
          team.warnings.map((it) => /"infra".*new \.swamp\.yaml/.test(it)),
          lacksNamespace ? [true] : [],
        );
      },
    );
  }
}

teamTest(
  "a lazy cache can fetch content at its new path before its migration is pushed",
  async (team) => {
    const [writer, a] = await pair(team, true);
    const raw = `${modelDir(web)}/result/1/raw`;
    await migrate(a, "", "infra");
    assert.equal(await a.service.hydrateFile(`infra/${raw}`, infra), true);
    assert.equal(a.read(`infra/${raw}`), writer.read(raw));
  },
);

teamTest(
  "a cache follows a teammate's migration out of the namespace, and keeps its unpushed edit",
  async (team) => {
    const [writer, a] = await pair(team, false);
    await migrate(writer, "", "infra");
    await writer.push(infra);
    await a.pull(infra);
    await a.save(`infra/${record}`, "status: succeeded\n");
    await migrate(writer, "infra", "");
    await writer.push();
    await a.pull(infra);
    await a.sync();
    assert.deepEqual(await storedFiles(team), {
      ...writer.files(),
      [record]: "status: succeeded\n",
    });
    assert.deepEqual((await migrations(team))[1], [{ from: "infra", to: "" }]);
  },
);

teamTest(
  "pushing a migration fails while a teammate holds a model's lock, and later includes that teammate's writes",
  async (team) => {
    const [writer, a] = await pair(team, false);
    await migrate(a, "", "infra");
    await writer.underModelLock(web, async () => {
      await assert.rejects(
        a.push(infra),
        /cannot be migrated while a command holds/,
      );
      await writer.save(`${modelDir(web)}/late/1/raw`, "late");
    });
    await a.push(infra);
    assert.deepEqual(await storedFiles(team), under("infra", writer.files()));
  },
);

teamTest(
  "a migrated file whose new path is already taken is kept as a conflict",
  async (team) => {
    const [writer, a] = await pair(team, false);
    await writer.save(`infra/${record}`, "another run\n");
    await writer.push();
    await migrate(a, "", "infra");
    await a.push(infra);
    assert.equal((await storedFiles(team))[`infra/${record}`], "another run\n");
    const kept = await team.db.collection("swamp_revisions").findOne({
      space: "!conflicts",
    });
    assert.equal(String(kept.bytes), "status: running\n");
    assert.match(team.warnings.join(), /Conflict on "infra\/workflow-runs/);
  },
);

teamTest(
  "a large deletion is not taken for a teammate's migration",
  async (team) => {
    const [a, b] = [0, 1].map(() => team.machine(infra));
    for (const model of [web, web, db]) await a.runModel(model);
    await b.sync();
    await a.delete(modelDir(web, "infra"));
    await a.push();
    await b.sync();
    assert.deepEqual(b.files(), a.files());
  },
);

teamTest(
  "a migration that was reversed locally does not undo a teammate's migration",
  async (team) => {
    const [writer, a] = await pair(team, false);
    await migrate(a, "", "infra");
    await a.service.previewPush(infra);
    await migrate(a, "infra", "");
    await migrate(writer, "", "infra");
    await writer.push(infra);
    assert.equal((await a.sync()).pushed, 0);
    assert.deepEqual(a.files(), writer.files());
  },
);

teamTest(
  "a workflow step pushes a pending migration while a parallel step holds another model's lock",
  async (team) => {
    const [writer, before] = await pair(team, false);
    await migrate(before, "", "infra");
    const a = createHost({ ...before, datastore, ...infra });
    await a.underModelLock(db, () => a.runModel(web));
    const stored = Object.keys(await storedFiles(team));
    assert.deepEqual(
      Object.keys(under("infra", writer.files())).filter((it) =>
        !stored.includes(it)
      ),
      [],
    );
  },
);

teamTest("a migration keeps the higher of two version floors", async (team) => {
  const [writer, a] = await pair(team, false);
  const floor = `${modelDir(web)}/result..version-floor`;
  await writer.save(floor, "10\n");
  await writer.save(`infra/${floor}`, "2\n");
  await writer.push();
  await migrate(a, "", "infra");
  await a.push(infra);
  assert.equal((await storedFiles(team))[`infra/${floor}`], "10\n");
  assert.deepEqual(team.warnings, []);
});

teamTest(
  "with a namespace set but not migrated to, pulling a teammate's deletions in the root moves no file into the namespace",
  async (team) => {
    const [writer, a] = await pair(team, false);
    await a.save("outputs/unpushed", "x");
    for (const model of [web, db]) await writer.delete(modelDir(model));
    await writer.push();
    await a.pull(infra);
    assert.equal(await a.push(infra), 0);
  },
);

teamTest(
  "a migration does not store an unpushed edit of a record that a teammate purged",
  async (team) => {
    const [writer, a] = await pair(team, false);
    await a.save(record, "status: running\nmore: x\n");
    await writer.delete(record);
    await writer.push();
    await admin(writer, "purge", { path: record, confirm: true });
    await migrate(a, "", "infra");
    await a.push(infra);
    assert.equal(
      await team.db.collection("swamp_revisions").countDocuments({
        space: "!conflicts",
      }),
      0,
    );
    assert.match(team.warnings.join(), /may hold content that was purged/);
  },
);

teamTest(
  "unpushed work follows a teammate's migration even if all migrated files have since been deleted",
  async (team) => {
    const [writer, a] = await pair(team);
    await a.save("outputs/new", "new");
    await migrate(writer, "", "infra");
    await writer.push(infra);
    for (const path of Object.keys(writer.files())) await writer.delete(path);
    await writer.push(infra);
    await a.pull(infra);
    await a.push(infra);
    assert.deepEqual(await storedFiles(team), { "infra/outputs/new": "new" });
  },
);

teamTest(
  "a migration keeps both files of a version whose metadata alone differs",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    const item = `${modelDir(web)}/result`;
    const path = `infra/${item}`;
    await commit(a, datedVersion(path, 1, '"same"', 1));
    await commit(b, datedVersion(item, 1, '"same"', 2));
    await migrate(b, "", "infra");
    await b.push(infra);
    await commit(a, datedVersion(path, 2, '"next"', 3));
    await commit(a, { [`${path}/1`]: null });
    await commit(a, { "files/x": "x" });
    await admin(a, "gc", { historyDays: 0, confirm: true });
    await admin(
      a,
      "conflicts",
      { action: "adopt", path, confirm: true },
      infra,
    );
    assert.equal((await storedFiles(team))[`${path}/3/raw`], '"same"');
  },
);

teamTest(
  "a late machine's run at the root does not replace the namespace's past",
  async (team) => {
    const [a, late] = [team.machine(), team.machine()];
    const item = `${modelDir(web)}/result`;
    const path = `infra/${item}`;
    const files = {
      ...datedVersion(item, 1, '"team"', 1),
      ...datedVersion(item, 2, '"team"', 2),
    };
    await as("alice", () => commit(a, files));
    await migrate(a, "", "infra");
    await a.push(infra);
    await commit(late, {
      ...datedVersion(item, 1, '"late"', 3),
      [record]: "status: running\n",
    });
    // swamp refuses to migrate onto existing files, so the user removes the item first.
    late.remove(item);
    late.write(`infra/${record}`, late.read(record));
    for (const top of ["data", "workflow-runs"]) late.remove(top);
    await late.service.markDirty();
    await late.push(infra);
    assert.equal((await migrations(team)).length, 2);

    await admin(a, "export", { path, to: "out", commit: 3 }, infra);
    const raws = Object.entries(filesIn(join(a.repoDir, "out"))).filter((
      [it],
    ) => it.endsWith("/raw"));
    assert.deepEqual(raws.map(([, text]) => text), ['"team"', '"team"']);
    for (const exact of [false, true]) {
      const { changes } = await admin(
        a,
        "restore",
        { path, commit: 3, exact },
        infra,
      );
      assert.deepEqual(changes, []);
    }

    await commit(a, { [`${path}/1`]: null });
    const { changes } = await admin(a, "history", { path }, infra);
    assert.deepEqual(changes.map((it) => [it.version, it.by.split("@")[0]]), [[
      1,
      "alice",
    ]]);
    await admin(a, "purge", { path, confirm: true }, infra);
    const revisions = await team.db.collection("swamp_revisions").find()
      .toArray();
    assert.deepEqual(
      revisions.filter(({ bytes }) => String(bytes) === '"late"'),
      [],
    );
  },
);

const BEFORE_FOLLOWING = {
  "a poll has fetched the moved files": (machine) =>
    machine.pull({ ...infra, subdirs: ["data", "workflow-runs"] }),
  "a top directory was removed by hand": (machine) =>
    machine.remove("definitions-evaluated"),
};

for (const [what, happen] of Object.entries(BEFORE_FOLLOWING)) {
  teamTest(
    `unpushed work follows a teammate's migration after ${what}`,
    async (team) => {
      const [writer, a] = await pair(team, false);
      await a.save(record, "status: succeeded\n");
      await a.delete(`${modelDir(db)}/log`);
      a.layDownRuns(web, 1);
      const expected = under("infra", a.files());
      await migrate(writer, "", "infra");
      await writer.push(infra);

      await happen(a);
      await a.pull(infra);
      assert.ok(!existsSync(a.at(`${modelDir(db, "infra")}/log`)));
      await a.push(infra);
      assert.deepEqual(a.files(), expected);
      assert.deepEqual(await storedFiles(team), expected);
    },
  );
}

teamTest(
  "a run in a namespace that a teammate has migrated out of gets a warning",
  async (team) => {
    const [a, b] = [team.machine(infra), team.machine(infra)];
    await a.runModel(web);
    await b.sync();
    await migrate(a, "infra", "");
    await a.push({ namespace: undefined });
    await b.runModel(web);
    assert.match(team.warnings.join(), /out of the namespace "infra"/);
  },
);

for (const order of ["before", "after"]) {
  teamTest(
    `a large deletion is no migration, though the root got the same files ${order} the namespace`,
    async (team) => {
      const [root, a, b] = [
        team.machine(),
        team.machine(infra),
        team.machine(infra),
      ];
      const files = {
        "files/old/1": "1",
        "files/old/2": "2",
        "files/old/3": "3",
      };
      if (order === "before") await commit(root, files);
      await commit(a, under("infra", { ...files, "files/kept": "kept" }));
      if (order === "after") await commit(root, files);
      await b.pull();
      await b.save("infra/files/mine", "mine");
      await a.delete("infra/files/old");
      await a.push();

      await b.pull();
      await b.push();
      const left = under("infra", {
        "files/kept": "kept",
        "files/mine": "mine",
      });
      assert.deepEqual(b.files(), left);
      assert.deepEqual(await storedFiles(team), { ...files, ...left });
    },
  );
}

teamTest(
  "a teammate's deletion between a migration's pull and its push reaches the migrated cache",
  async (team) => {
    const [a, b] = [team.machine(infra), team.machine(infra)];
    for (const model of [web, db]) await b.runModel(model);
    await a.sync();
    await migrate(a, "infra", "");
    await a.service.pullChanged();
    await b.delete(`${modelDir(db, "infra")}/log`);
    await b.push();
    await a.service.pushChanged();
    await a.service.pullChanged();
    assert.deepEqual(under("infra", a.files()), b.files());
  },
);

teamTest(
  "a shallow cache deletes all of an item while it migrates into a namespace that was used before",
  async (team) => {
    const [writer, a] = [team.machine(), team.machine({ depth: 1 })];
    await commit(writer, { "infra/files/earlier": "x" });
    writer.layDownRuns(web, 3);
    await writer.service.markDirty();
    await writer.sync();
    await a.sync();
    await migrate(a, "", "infra");
    // The process of `namespace migrate` ends.
    markSetOf(a.cachePath).end();
    await a.pull(infra);
    const item = `${modelDir(web, "infra")}/result`;
    await a.delete(item);
    await a.push(infra);
    const stored = await storedFiles(team);
    assert.deepEqual(stored, without(item, stored));
  },
);

for (const models of [[web], [web, db]]) {
  teamTest(
    `unpushed work follows a migration after a late machine has run ${models.length} of 2 models at the root`,
    async (team) => {
      const [writer, a] = await pair(team, false);
      a.layDownRuns(web, 1);
      const expected = under("infra", a.files());
      await migrate(writer, "", "infra");
      await writer.push(infra);
      const late = team.machine();
      for (const model of models) await late.runModel(model);

      await a.pull(infra);
      await a.push(infra);
      assert.deepEqual(a.files(), expected);
      assert.deepEqual(await storedFiles(team), {
        ...late.files(),
        ...expected,
      });
    },
  );
}

for (const steps of ["one push", "two pushes"]) {
  teamTest(
    `moving to another namespace by way of the root, in ${steps}, moves every file and a teammate's unpushed work`,
    async (team) => {
      const apps = { namespace: "apps" };
      const [a, b] = [team.machine({ depth: 1 }), team.machine(infra)];
      for (const model of [web, web, db]) await b.runModel(model);
      await a.pull({ ...infra, metadataOnly: true });
      await b.save(`infra/${record}`, "status: succeeded\n");
      const expected = Object.fromEntries(
        Object.entries(b.files())
          .map(([path, text]) => [path.replace("infra/", "apps/"), text]),
      );
      await migrate(a, "infra", "");
      if (steps === "two pushes") await a.push();
      await migrate(a, "", "apps");
      await a.pull(apps);
      await a.push(apps);

      await b.pull(apps);
      await b.push(apps);
      assert.deepEqual(await storedFiles(team), expected);
      assert.deepEqual(b.files(), expected);
      assert.deepEqual(team.warnings, []);
    },
  );
}

for (const [from, to] of [["", "infra"], ["infra", ""]]) {
  teamTest(
    `unpushed work stays in ${
      from || "the root"
    } if a restore has taken a migration back`,
    async (team) => {
      const site = { namespace: from };
      const [writer, a] = [team.machine(site), team.machine(site)];
      for (const model of [web, db]) await writer.runModel(model);
      await a.pull();
      a.layDownRuns(web, 1);
      await a.service.markDirty();
      const log = `${modelDir(db, from)}/log`;
      const expected = without(log, a.files());
      await migrate(writer, from, to);
      await writer.push({ namespace: to });
      const other = team.machine(site);
      await admin(
        other,
        "restore",
        { commit: 2, all: true, confirm: true },
        site,
      );
      await other.pull();
      await commit(other, { [log]: null });

      await a.sync();
      const stored = await storedFiles(team);
      assert.deepEqual(
        Object.keys(expected).filter((it) => stored[it] !== expected[it]),
        [],
      );
    },
  );
}

const SHARED = {
  "its directory was removed by hand": [
    "config/settings.yaml",
    (machine) => machine.remove("staging"),
  ],
  "its only evaluated workflow was deleted": [
    "workflows-evaluated/workflow-w.yaml",
    (machine, path) => machine.delete(path),
  ],
};

for (const [what, [file, happen]] of Object.entries(SHARED)) {
  teamTest(
    `one equal file in another checkout's namespace does not move a namespace there after ${what}`,
    async (team) => {
      const a = team.machine({ namespace: "staging" });
      await a.runModel(web);
      await commit(a, { [`staging/${file}`]: "same" });
      await happen(a, `staging/${file}`);
      a.write(`prod/${file}`, "same");
      await a.service.markDirty();
      await a.push({ namespace: "prod" });
      assert.deepEqual(await migrations(team), []);
      const stored = await storedFiles(team);
      assert.deepEqual(
        Object.keys(stored).filter((it) => it.startsWith("prod/")),
        [`prod/${file}`],
      );
    },
  );
}

for (const other of ["prod", ""]) {
  teamTest(
    `a large deletion that has left the history is no migration, though ${
      other || "the root"
    } has one equal file`,
    async (team) => {
      const staging = { namespace: "staging" };
      const [writer, a] = [team.machine(staging), team.machine(staging)];
      const file = "config/settings.yaml";
      await writer.runModel(web);
      await commit(writer, { [`staging/${file}`]: "same" });
      await a.pull();
      await a.save(`staging/${record}`, "status: succeeded\n");
      await commit(team.machine(), { [join(other, file)]: "same" });
      await commit(writer, { "staging/data": null, "staging/config": null });
      await commit(writer, { "staging/files/x": "x" });
      await admin(writer, "gc", { historyDays: 0, confirm: true });

      await a.pull({ namespace: other });
      await a.sync();
      assert.ok(`staging/${record}` in await storedFiles(team));
    },
  );
}
