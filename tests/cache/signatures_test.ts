// `model delete`, `workflow delete` and `data prune` remove files without
// marking them. Such a removal counts as a deletion only if it matches
// everything that the command would remove: the command's signature.
import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { commit, storedFiles } from "../admin/support.ts";
import { faultTest } from "../faults/support/rig.ts";
import { modelDir, modelNamed } from "../support/host.ts";
import { teamTest } from "../support/team.ts";

const [web, db] = [modelNamed("web"), modelNamed("db")];
const evaluated = `definitions-evaluated/${web.modelType}/web.yaml`;
const [runs, workflow] = [
  "workflow-runs/w",
  "workflows-evaluated/workflow-nightly.yaml",
];

/** A machine with runs of both models and of two workflows. */
async function machineOf(team) {
  const a = team.machine();
  for (const model of [web, web, db]) await a.runModel(model);
  await commit(a, {
    [`${runs}/workflow-run-1.yaml`]: "id: 1\n",
    [workflow]: "id: w\n",
    "workflow-runs/other/workflow-run-2.yaml": "id: 2\n",
  });
  const paths = Object.keys(a.files()).filter((it) => it.includes(web.modelId));
  const items = [...Deno.readDirSync(a.at(modelDir(web)))].map(({ name }) =>
    `${modelDir(web)}/${name}`
  );
  return { a, items, outputs: paths.filter((it) => it.startsWith("outputs/")) };
}

const underModelLock = (a, work) => a.underModelLock(web, work);
const underGlobalLock = (a, work) => a.underGlobalLock(work);

/**
 * Each row: a name, the lock held, the paths removed, and whether a swamp
 * command removes exactly those.
 */
const REMOVALS = [
  [
    "the files of `model delete`",
    underModelLock,
    ({ items, outputs }) => [...outputs, ...items, evaluated],
    true,
  ],
  [
    "the files of `workflow delete`",
    underGlobalLock,
    () => [runs, workflow],
    true,
  ],
  ["the files of `data prune`", underGlobalLock, ({ items }) => items, true],
  [
    "a model's data but not its outputs",
    underModelLock,
    () => [modelDir(web)],
    false,
  ],
  [
    "a model's outputs but not its data",
    underModelLock,
    ({ outputs }) => outputs,
    false,
  ],
  [
    "a model's outputs and all but one of its items",
    underModelLock,
    ({ items, outputs }) => [...outputs, ...items.slice(1)],
    false,
  ],
  [
    "the data of a model other than the locked one",
    underModelLock,
    () => [modelDir(db)],
    false,
  ],
  [
    "the runs of a workflow that is still defined",
    underGlobalLock,
    () => [runs],
    false,
  ],
  [
    "two workflows' runs",
    underGlobalLock,
    () => [runs, workflow, "workflow-runs/other"],
    false,
  ],
  [
    "one workflow run",
    underGlobalLock,
    () => [`${runs}/workflow-run-1.yaml`],
    false,
  ],
  ["one item", underGlobalLock, ({ items }) => items.slice(0, 1), false],
  ["a model's directory", underGlobalLock, () => [modelDir(web)], false],
];

for (const [what, under, removed, isSwamps] of REMOVALS) {
  teamTest(
    `removing ${what} under a lock, with no mark, ${
      isSwamps ? "is pushed as a deletion" : "is undone by a sync"
    }`,
    async (team) => {
      const { a, ...parts } = await machineOf(team);
      const before = a.files();
      const { value: after } = await under(a, () => {
        removed(parts).forEach(a.remove);
        return a.files();
      });
      await a.sync();
      assert.deepEqual(await storedFiles(team), isSwamps ? after : before);
      assert.deepEqual(a.files(), isSwamps ? after : before);
    },
  );
}

for (const [what, under, removed] of REMOVALS.slice(0, 3)) {
  teamTest(
    `removing ${what} is undone by a sync if the repo still has the definition`,
    async (team) => {
      const { a, ...parts } = await machineOf(team);
      a.write(
        `../repo/models/${web.modelType}/web.yaml`,
        `id: ${web.modelId}\n`,
      );
      a.write("../repo/workflows/workflow-nightly.yaml", "id: w\n");
      const before = a.files();
      await under(a, () => removed(parts).forEach(a.remove));
      await a.sync();
      assert.deepEqual(a.files(), before);
    },
  );
}

teamTest(
  "`model delete` is pushed even though it leaves a renamed item and a log behind",
  async (team) => {
    const { a, items, outputs } = await machineOf(team);
    const old = `${modelDir(web)}/old`;
    await commit(a, {
      [`${old}/1/metadata.yaml`]: "renamedTo: result\n",
      [`${old}/latest`]: "1",
      [`${outputs.at(-1)}z.log`]: "imported",
    });
    await a.underModelLock(web, () => [...outputs, ...items].forEach(a.remove));
    assert.deepEqual(await storedFiles(team), a.files());
  },
);

teamTest(
  "a run that fails deletes nothing from the store, even if all of its model's data was removed meanwhile",
  async (team) => {
    const { a, items, outputs } = await machineOf(team);
    const before = a.files();
    const run = a.underModelLock(web, async (sync) => {
      await sync.markDirty({ relPath: evaluated });
      [...outputs, ...items].forEach(a.remove);
      throw new Error("stopped");
    });
    await assert.rejects(run, /stopped/);
    await a.sync();
    assert.deepEqual(a.files(), before);
  },
);

faultTest(
  "a sync restores a model's data that was removed by hand during another process's run",
  async (rig) => {
    const { a, items, outputs } = await machineOf(rig);
    const before = a.files();
    const child = rig.spawn();
    await child.run(
      a,
      async (m, model, directory) => {
        await m.acquire({ lockKey: `${directory}/.lock` });
        await m.service.pullChanged({ context: { models: [model] } });
      },
      web,
      modelDir(web),
    );
    [...outputs, ...items].forEach(a.remove);
    const copy = rig.machine();
    cpSync(a.cachePath, copy.cachePath, { recursive: true });
    for (const machine of [a, copy]) {
      assert.equal((await machine.sync()).pushed, 0);
      assert.deepEqual(machine.files(), before);
    }
  },
);

for (const swamp of ["August", "October"]) {
  teamTest(
    `if an item is removed by hand during a run of ${swamp}'s swamp, marking the item restores its latest version number`,
    async (team) => {
      const a = team.machine({ swamp });
      await a.runModel(web);
      const result = `${modelDir(web)}/result`;
      await a.underModelLock(web, async (sync) => {
        a.remove(result);
        await sync.markDirty({ relPath: result });
        assert.equal(a.read(`${result}/latest`), "1");
      });
    },
  );

  teamTest(
    `items that a run of ${swamp}'s swamp wrote to, and a person then removed, stay in the store`,
    async (team) => {
      const a = team.machine({ swamp });
      await a.runModel(web);
      const before = a.files();
      await a.underModelLock(web, async (sync) => {
        for (
          const item of ["result", "log"].map((it) => `${modelDir(web)}/${it}`)
        ) {
          await sync.markDirty({ relPath: item });
          a.write(`${item}/2/raw`, "two");
          if (swamp === "October") await sync.markDirty({ relPath: item });
        }
        await sync.markDirty({ relPath: "outputs/t/run/x.yaml" });
        for (const item of ["result", "log"]) {
          a.remove(`${modelDir(web)}/${item}`);
        }
      });
      assert.deepEqual(await storedFiles(team), before);
    },
  );
}

for (
  const [from, to] of [["web.yaml", "site.yaml"], ["id-1.yaml", "web.yaml"]]
) {
  for (const top of ["config/models", "definitions-evaluated"]) {
    teamTest(
      `when a definition in ${top} is renamed from ${from} to ${to}, only its old file is deleted from the store`,
      async (team) => {
        const a = team.machine();
        const at = (name) => `${top}/t/${name}`;
        await commit(a, {
          [at(from)]: "id: id-1\n",
          [at("other.yaml")]: "id: id-2\n",
        });
        await a.save(at(to), "id: id-1\nsize: large\n");
        await a.push();
        // swamp removes the old file of the renamed definition. A person
        // removes other.yaml.
        for (const name of [from, "other.yaml"]) a.remove(at(name));
        await a.sync();
        assert.deepEqual(Object.keys(await storedFiles(team)), [
          at("other.yaml"),
          at(to),
        ]);
      },
    );
  }
}

teamTest(
  "unmarked removals of other models' and workflows' definitions are not pushed with `model delete`",
  async (team) => {
    const { a, items, outputs } = await machineOf(team);
    const managed = ["one", "two"].map((it) =>
      `config/models/${web.modelType}/${it}.yaml`
    );
    await commit(a, {
      [managed[0]]: "id: one\n",
      [managed[1]]: "id: two\n",
      "config/workflows/w.yaml": "id: w\n",
    });
    await a.underModelLock(
      web,
      () => [...outputs, ...items, ...managed].forEach(a.remove),
    );
    await a.underGlobalLock(() => a.remove("config/workflows/w.yaml"));
    const stored = Object.keys(await storedFiles(team));
    assert.deepEqual(stored.filter((it) => it.startsWith("config/")), [
      ...managed,
      "config/workflows/w.yaml",
    ]);
  },
);

teamTest(
  "`model delete` is pushed even if other models run in the same process meanwhile",
  async (team) => {
    const { a, items, outputs } = await machineOf(team);
    await a.underModelLock(web, async () => {
      for (const model of [db, modelNamed("new")]) await a.runModel(model);
      [...outputs, ...items].forEach(a.remove);
    });
    assert.deepEqual(await storedFiles(team), a.files());
  },
);

teamTest(
  "items that a method writes and then deletes together stay deleted",
  async (team) => {
    const { a, items: [x, y] } = await machineOf(team);
    await a.underModelLock(web, async (sync) => {
      for (const item of [x, y]) {
        await sync.markDirty({ relPath: item });
        a.write(`${item}/3/raw`, "three");
      }
      await Promise.all([x, y].map(a.delete));
    });
    assert.deepEqual(await storedFiles(team), a.files());
  },
);

const SKIPPED_BY_SWAMP = {
  "a failed method left without metadata": { "1/raw": "line\n" },
  "only says that it was deleted": {
    "1/metadata.yaml": "lifecycle: deleted\n",
    latest: "1",
  },
};

for (const [what, files] of Object.entries(SKIPPED_BY_SWAMP)) {
  teamTest(
    `\`data prune\` and \`model delete\` are pushed even though they leave an item that ${what}`,
    async (team) => {
      for (const under of [underGlobalLock, underModelLock]) {
        const { a, items, outputs } = await machineOf(team);
        for (const [name, text] of Object.entries(files)) {
          await a.save(`${modelDir(web)}/skipped/${name}`, text);
        }
        await a.push();
        const removed = under === underModelLock
          ? [...outputs, ...items]
          : items;
        await under(
          a,
          () =>
            removed.filter((it) => !it.endsWith("/skipped")).forEach(a.remove),
        );
        assert.deepEqual(await storedFiles(team), a.files());
      }
    },
  );
}

teamTest(
  "`workflow delete` is pushed even though it leaves the evaluated definition of an earlier name",
  async (team) => {
    const { a } = await machineOf(team);
    await commit(a, { "workflows-evaluated/workflow-old.yaml": "id: w\n" });
    await a.underGlobalLock(() => [runs, workflow].forEach(a.remove));
    assert.deepEqual(await storedFiles(team), a.files());
  },
);
