// A shallow cache, one with `depth` set, holds only the newest versions and
// runs. The older ones, which swamp cannot see there, are called "unseen".
import assert from "node:assert/strict";
import { DatabaseSync } from "node:sqlite";
import {
  admin,
  commit,
  commitUnpublished,
  storedFiles,
} from "../admin/support.ts";
import { modelDir, modelNamed } from "../support/host.ts";
import { teamTest } from "../support/team.ts";

const [web, db] = [modelNamed("web"), modelNamed("db")];
const result = `${modelDir(web)}/result`;

function versionsIn(files, item = result) {
  return Object.keys(files).filter((it) =>
    it.startsWith(`${item}/`) && it.endsWith("/metadata.yaml")
  )
    .map((it) => Number(it.split("/").at(-2))).sort((a, b) => a - b);
}

const outputsOf = (files, { modelId }) =>
  Object.keys(files).filter((it) =>
    it.includes("outputs/") && it.includes(modelId)
  );

/** A writer with 12 runs of web and 2 of db, and a shallow cache that has synced. */
async function pair(team, settings = {}) {
  const writer = team.machine();
  writer.layDownRuns(web, 12);
  writer.layDownRuns(db, 2);
  await writer.sync();
  const shallow = team.machine({ depth: 1, ...settings });
  await shallow.sync();
  return [writer, shallow];
}

for (const depth of [1, 3]) {
  teamTest(
    `a cache of depth ${depth} holds only that many versions and outputs, also after more runs and a sync`,
    async (team) => {
      const [writer, shallow] = await pair(team, { depth });
      const check = (newest) => {
        assert.deepEqual(
          versionsIn(shallow.files()),
          versionsIn(writer.files()).slice(-depth),
        );
        assert.deepEqual(
          outputsOf(shallow.files(), web),
          outputsOf(writer.files(), web).slice(-depth),
        );
        assert.equal(shallow.read(`${result}/latest`), `${newest}`);
        for (const [path, text] of Object.entries(shallow.files())) {
          assert.equal(text, writer.read(path));
        }
      };
      check(12);
      assert.equal((await shallow.runModel(web)).version, 13);
      for (let run = 0; run < 4; run++) await writer.runModel(web);
      assert.equal((await shallow.sync()).pushed, 0);
      check(17);
      assert.equal(versionsIn(await storedFiles(team)).length, 17);
      assert.deepEqual(await shallow.sync(), { pulled: 0, pushed: 0 });
      assert.deepEqual(team.warnings, []);
    },
  );
}

teamTest(
  "the files and bytes that a new shallow cache downloads do not grow with the history",
  async (team) => {
    const costs = [];
    for (const runs of [3, 60]) {
      const prefix = `p${runs}`;
      const writer = team.machine({ prefix });
      for (const model of [web, db]) writer.layDownRuns(model, runs);
      await writer.sync();
      const relay = team.relay();
      const job = team.machine({
        prefix,
        depth: 1,
        uri: `${relay.uri}&compressors=none`,
      });
      const { pulled } = await job.sync();
      await job.runModel(web);
      await job.sync();
      costs.push({ pulled, bytes: relay.stats.bytesToClient });
    }
    assert.equal(costs[1].pulled, costs[0].pulled);
    assert.ok(costs[1].bytes < 1.1 * costs[0].bytes, JSON.stringify(costs));
  },
);

teamTest(
  "a run on an empty shallow cache takes the number after the store's highest version",
  async (team) => {
    await pair(team);
    await commitUnpublished(team, { [`${result}/13/raw`]: "of a killed run" });
    const job = team.machine({ depth: 1, hydrationStrategy: "lazy" });
    assert.equal((await job.runModel(web)).version, 14);
    assert.equal(versionsIn(job.files(), `${modelDir(db)}/result`).length, 1);
    assert.deepEqual(team.warnings, []);
  },
);

teamTest(
  "a shallow cache keeps the unfinished and the failed workflow run, with their evaluated workflows and the versions that they wrote",
  async (team) => {
    const [writer, shallow] = await pair(team);
    const files = {};
    for (
      const [day, status] of ["succeeded", "suspended", "failed", "succeeded"]
        .entries()
    ) {
      files[`workflow-runs/w/workflow-run-r${3 - day}.yaml`] =
        `status: ${status}\nstartedAt: '2026-01-0${day + 1}T00:00:00Z'\n`;
      files[`workflows-evaluated/runs/r${3 - day}/evaluated-workflow.yaml`] =
        "id: w\n";
    }
    files[`${result}/4/metadata.yaml`] = writer.read(
      `${result}/4/metadata.yaml`,
    )
      .replace("tags:\n", "tags:\n  workflowRunId: r2\n");
    await commit(writer, files);
    await shallow.sync();
    assert.deepEqual(
      Object.keys(shallow.files()).filter((it) => it.startsWith("workflow")),
      [
        "workflow-runs/w/workflow-run-r0.yaml",
        "workflow-runs/w/workflow-run-r1.yaml",
        "workflow-runs/w/workflow-run-r2.yaml",
        "workflows-evaluated/runs/r0/evaluated-workflow.yaml",
        "workflows-evaluated/runs/r1/evaluated-workflow.yaml",
        "workflows-evaluated/runs/r2/evaluated-workflow.yaml",
      ],
    );
    assert.deepEqual(versionsIn(shallow.files()), [4, 12]);

    await shallow.underGlobalLock(() => shallow.remove("workflow-runs/w"));
    const left = Object.keys(await storedFiles(team));
    assert.deepEqual(left.filter((it) => it.startsWith("workflow-runs/")), []);
  },
);

teamTest(
  "when a teammate deletes the newest version, a run's pull downloads the version before it",
  async (team) => {
    const [writer, shallow] = await pair(team);
    await commit(writer, {
      [`${result}/12`]: null,
      [`${result}/latest`]: "11",
      [`${result}/3/raw`]: "edited",
    });
    await shallow.runModel(db);
    assert.deepEqual(
      Object.keys(shallow.files()).filter((it) => it.startsWith(result)),
      [
        `${result}/11/metadata.yaml`,
        `${result}/11/raw`,
        `${result}/latest`,
      ],
    );
  },
);

teamTest(
  "deleting a shallow cache's only version of an item keeps the older ones in the store",
  async (team) => {
    const [, shallow] = await pair(team);
    await shallow.underModelLock(web, async (sync) => {
      await sync.markDirty({ relPath: `${result}/12` });
      shallow.remove(result);
    });
    const stored = await storedFiles(team);
    assert.deepEqual([versionsIn(stored).length, stored[`${result}/latest`]], [
      11,
      "11",
    ]);
    assert.deepEqual(versionsIn(shallow.files()), [11]);
  },
);

for (const pushes of [true, false]) {
  teamTest(
    `deleting an item in a shallow cache also deletes its older versions from the store${
      pushes ? "" : ", even if a pull comes first"
    }`,
    async (team) => {
      const [, shallow] = await pair(team);
      await shallow.delete(result);
      await (pushes ? shallow.push() : shallow.sync());
      assert.deepEqual(
        Object.keys(await storedFiles(team)).filter((it) =>
          it.startsWith(result)
        ),
        [],
      );
    },
  );
}

teamTest(
  "deleting an item in a shallow cache spares a version that was pushed after the last pull",
  async (team) => {
    const [writer, shallow] = await pair(team);
    await shallow.delete(result);
    await writer.runModel(web);
    await shallow.sync();
    assert.deepEqual(versionsIn(await storedFiles(team)), [13]);
  },
);

teamTest(
  "deleting a model in a shallow cache also deletes its older versions and outputs from the store",
  async (team) => {
    const [writer, shallow] = await pair(team);
    await shallow.underModelLock(web, () => {
      [...outputsOf(shallow.files(), web), modelDir(web)].forEach(
        shallow.remove,
      );
    });
    const left = Object.entries(writer.files()).filter(([path]) =>
      !path.includes(web.modelId)
    );
    assert.deepEqual(await storedFiles(team), Object.fromEntries(left));
  },
);

teamTest(
  "a removal that could mean one version or the whole item fails with an error that names the item",
  async (team) => {
    const [writer, shallow] = await pair(team);
    const deletion = shallow.underModelLock(web, async (sync) => {
      for (const name of ["12", "latest"]) {
        await sync.markDirty({ relPath: `${result}/${name}` });
      }
      shallow.remove(result);
    });
    await assert.rejects(
      deletion,
      /cannot tell whether all of ".*result".*MONGO_DEPTH=0/,
    );
    await shallow.sync();
    assert.deepEqual(await storedFiles(team), writer.files());
    assert.deepEqual(versionsIn(shallow.files()), [12]);
  },
);

teamTest(
  "a new version that reuses the number of one outside the shallow cache is a conflict",
  async (team) => {
    const [writer, shallow] = await pair(team);
    shallow.remove(result);
    await shallow.service.markDirty({ relPath: result });
    for (const name of ["1/raw", "1/metadata.yaml", "latest"]) {
      shallow.write(
        `${result}/${name}`,
        "1",
      );
    }
    await shallow.sync();
    assert.deepEqual(await storedFiles(team), writer.files());
    assert.match(team.warnings.join(), /Conflict on ".*result\/1\/raw"/);
  },
);

teamTest(
  "a shallow cache's sync pushes an edit of an old output instead of discarding the file",
  async (team) => {
    const [writer, shallow] = await pair(team);
    const [record] = outputsOf(shallow.files(), web);
    await shallow.save(record, `${shallow.read(record)}note: late\n`);
    await writer.runModel(web);
    await shallow.sync();
    assert.match((await storedFiles(team))[record], /note: late/);
  },
);

teamTest(
  "a migration from a shallow cache also moves the files that the cache does not hold",
  async (team) => {
    const [writer, shallow] = await pair(team);
    await writer.runModel(web);
    Deno.mkdirSync(shallow.at("infra"));
    for (const top of ["data", "outputs", "definitions-evaluated"]) {
      Deno.renameSync(shallow.at(top), shallow.at(`infra/${top}`));
    }
    await shallow.service.markDirty();
    for (const call of [shallow.pull, shallow.push, shallow.pull]) {
      await call({ namespace: "infra" });
    }
    assert.deepEqual(
      Object.keys(await storedFiles(team)),
      Object.keys(writer.files()).map((it) => `infra/${it}`),
    );
    assert.deepEqual(versionsIn(shallow.files(), `infra/${result}`), [13]);
  },
);

teamTest(
  "MONGO_DEPTH overrides the depth, 0 downloads everything, and a value that is not a number is refused",
  async (team) => {
    const [writer, shallow] = await pair(team);
    const syncWith = (depth) => {
      Deno.writeTextFileSync(
        `${shallow.repoDir}/.env`,
        `MONGO_DEPTH=${depth}\n`,
      );
      return shallow.sync();
    };
    await syncWith(2);
    assert.deepEqual(versionsIn(shallow.files()), [11, 12]);
    await assert.rejects(syncWith("few"), {
      code: "bad_config",
      message: /MONGO_DEPTH/,
    });
    await syncWith(0);
    assert.deepEqual(shallow.files(), writer.files());
  },
);

const record = (id, status, day) => ({
  [`workflow-runs/w/workflow-run-${id}.yaml`]:
    `status: ${status}\nstartedAt: '2026-01-0${day}T00:00:00Z'\n`,
  [`workflows-evaluated/runs/${id}/evaluated-workflow.yaml`]: "id: w\n",
});

function writtenBy(run, writer, version) {
  const path = `${result}/${version}/metadata.yaml`;
  const tag = `tags:\n  workflowRunId: ${run}\n`;
  return { [path]: writer.read(path).replace("tags:\n", tag) };
}

/** The same for a version that lives only as long as its run's record. */
function livingWith(run, writer, version) {
  const [[path, text]] = Object.entries(writtenBy(run, writer, version));
  const owner = `ownerDefinition:\n  workflowId: w\n  workflowRunId: ${run}\n`;
  return {
    [path]: text.replace("lifetime: infinite", "lifetime: workflow")
      .replace("ownerDefinition:\n", owner),
  };
}

/**
 * Deletes a version as swamp does: marks it, removes it, then rewrites `latest`
 * or removes the emptied item.
 */
async function deleteVersion(machine, version) {
  await machine.service.markDirty({ relPath: `${result}/${version}` });
  machine.remove(`${result}/${version}`);
  const newest = versionsIn(machine.files()).at(-1);
  if (newest) machine.write(`${result}/latest`, `${newest}`);
  else machine.remove(result);
}

async function countAndLatest(team) {
  const stored = await storedFiles(team);
  return [versionsIn(stored).length, stored[`${result}/latest`]];
}

teamTest(
  "a shallow cache keeps the workflow run that wrote an item's newest version, which `data gc` needs to keep the item",
  async (team) => {
    const [writer, shallow] = await pair(team);
    await commit(writer, {
      ...record("r1", "succeeded", 1),
      ...record("r2", "succeeded", 2),
      ...record("r3", "succeeded", 3),
      ...livingWith("r2", writer, 12),
    });
    await shallow.sync();
    assert.deepEqual(await shallow.sync(), { pulled: 0, pushed: 0 });
    assert.deepEqual(
      Object.keys(shallow.files()).filter((it) => it.includes("workflow-run-")),
      ["r2", "r3"].map((id) => `workflow-runs/w/workflow-run-${id}.yaml`),
    );

    await shallow.underGlobalLock(async () => {
      await shallow.delete("workflows-evaluated/runs/r3");
      shallow.remove("workflow-runs/w");
    });
    const left = Object.keys(await storedFiles(team));
    assert.deepEqual(left.filter((it) => /workflow-run-|\/r1\//.test(it)), []);
  },
);

teamTest(
  "clearDirty cancels an item's deletion in a shallow cache, for the older versions too",
  async (team) => {
    const [writer, shallow] = await pair(team);
    await shallow.delete(result);
    await shallow.service.markDirty({ relPath: `${result}/latest` });
    await shallow.service.clearDirty([result, `${result}/latest`]);
    await shallow.sync();
    assert.deepEqual(await storedFiles(team), writer.files());
  },
);

teamTest(
  "deleting an item's only cached version after a bulk mark is refused, not taken as deleting the item",
  async (team) => {
    const [writer, shallow] = await pair(team);
    const deletion = shallow.underModelLock(web, async (sync) => {
      await sync.markDirty();
      await deleteVersion(shallow, 12);
    });
    await assert.rejects(deletion, /cannot tell whether all of/);
    assert.deepEqual(await storedFiles(team), writer.files());
  },
);

teamTest(
  "deleting the only cached version of an item without `latest` is refused, so its number is not reused",
  async (team) => {
    const [writer, shallow] = await pair(team);
    await commit(writer, { [`${result}/latest`]: null });
    await assert.rejects(
      shallow.underModelLock(web, () => deleteVersion(shallow, 12)),
      /cannot tell whether all of/,
    );
    assert.equal((await shallow.runModel(web)).version, 13);
  },
);

teamTest(
  "after the newest version is deleted, `latest` names the next one in the store, not the next one in the shallow cache",
  async (team) => {
    const [writer, shallow] = await pair(team);
    await commit(writer, {
      ...record("r", "suspended", 1),
      ...writtenBy("r", writer, 4),
    });
    await shallow.sync();
    assert.deepEqual(versionsIn(shallow.files()), [4, 12]);
    await shallow.underModelLock(web, () => deleteVersion(shallow, 12));
    assert.deepEqual(await countAndLatest(team), [11, "11"]);
  },
);

teamTest(
  "a sync pushes a version's deletion from a shallow cache instead of restoring the version",
  async (team) => {
    const [, shallow] = await pair(team);
    await deleteVersion(shallow, 12);
    await shallow.sync();
    assert.deepEqual(await countAndLatest(team), [11, "11"]);
  },
);

teamTest(
  "a shallow cache's pull during a run does not publish a version that swamp then rolls back",
  async (team) => {
    const [, shallow] = await pair(team);
    await shallow.runModel(web);
    await shallow.underModelLock(web, async (sync) => {
      await sync.markDirty({ relPath: result });
      for (const name of ["raw", "metadata.yaml"]) {
        const text = shallow.read(`${result}/13/${name}`);
        shallow.write(`${result}/14/${name}`, text);
      }
      await shallow.pull();
      shallow.remove(`${result}/14`);
    });
    assert.deepEqual(await countAndLatest(team), [13, "13"]);
  },
);

teamTest(
  "a run's pull into a shallow cache keeps an older version that an unfinished workflow run wrote",
  async (team) => {
    const [writer, shallow] = await pair(team);
    for (let run = 0; run < 2; run++) await writer.runModel(web);
    await commit(writer, {
      ...record("r", "suspended", 1),
      ...writtenBy("r", writer, 13),
      [`${result}/12`]: null,
    });
    await shallow.runModel(db);
    assert.deepEqual(versionsIn(shallow.files()), [13, 14]);
  },
);

teamTest(
  "deleting a model's only cached version is not mistaken for `model delete`",
  async (team) => {
    const [writer, shallow] = await pair(team);
    const others = Object.keys(writer.files()).filter((it) =>
      it.includes(web.modelId) && !it.startsWith(`${result}/`)
    );
    await commit(writer, Object.fromEntries(others.map((it) => [it, null])));
    await shallow.sync();
    await shallow.underModelLock(web, () => deleteVersion(shallow, 12));
    assert.deepEqual(await countAndLatest(team), [11, "11"]);
  },
);

teamTest(
  "deleting a workflow's only cached run is not mistaken for `workflow delete`",
  async (team) => {
    const [writer, shallow] = await pair(team);
    await commit(writer, {
      ...record("r1", "succeeded", 1),
      ...record("r2", "succeeded", 2),
    });
    await shallow.underGlobalLock(async () => {
      await shallow.delete("workflow-runs/w/workflow-run-r2.yaml");
      shallow.remove("workflow-runs/w");
    });
    const left = Object.keys(await storedFiles(team));
    assert.deepEqual(left.filter((it) => it.startsWith("workflow-runs/")), [
      "workflow-runs/w/workflow-run-r1.yaml",
    ]);
  },
);

teamTest(
  "a shallow cache keeps each workflow step's newest version, and the versions of a failed run that it holds",
  async (team) => {
    const [writer, shallow] = await pair(team);
    await commit(writer, {
      ...record("old", "failed", 1),
      ...record("second", "failed", 2),
      ...record("new", "failed", 3),
      ...writtenBy("old", writer, 2),
      ...writtenBy("new", writer, 3),
      ...writtenBy("other\n  step: eu", writer, 5),
      ...writtenBy("other\n  step: eu", writer, 6),
      ...writtenBy("other\n  step: us", writer, 12),
    });
    await shallow.sync();
    assert.deepEqual(versionsIn(shallow.files()), [3, 6, 11, 12]);
  },
);

teamTest(
  "when a deleted version is restored, even a pull of only data/ downloads the workflow run that wrote it",
  async (team) => {
    const [writer, shallow] = await pair(team);
    const files = {
      ...livingWith("r1", writer, 12),
      [`${result}/12/raw`]: writer.read(`${result}/12/raw`),
      [`${result}/latest`]: "12",
    };
    await commit(writer, {
      ...record("r1", "succeeded", 1),
      ...record("r2", "succeeded", 2),
      [`${result}/12`]: null,
      [`${result}/latest`]: "11",
    });
    await shallow.sync();
    const path = "workflow-runs/w/workflow-run-r1.yaml";
    assert.equal(shallow.files()[path], undefined);
    await commit(writer, files);
    await shallow.pull({ subdirs: ["data"] });
    assert.equal(shallow.read(path), writer.read(path));
  },
);

teamTest(
  "deleting all of a model's items in a shallow cache leaves its older outputs in the store",
  async (team) => {
    const [, shallow] = await pair(team);
    await shallow.delete(outputsOf(shallow.files(), web)[0]);
    await shallow.push();
    await shallow.underModelLock(web, () => shallow.delete(modelDir(web)));
    assert.equal(outputsOf(await storedFiles(team), web).length, 11);
  },
);

/** `data gc` deletes an item whose newest version lives with a run that has no record. */
const dataGc = (machine) =>
  machine.underGlobalLock(async () => {
    const files = machine.files();
    const newest =
      files[`${result}/${files[`${result}/latest`]}/metadata.yaml`];
    const [, run] = /workflowRunId: (\w+)/.exec(newest)!;
    const hasRecord = `workflow-runs/w/workflow-run-${run}.yaml` in files;
    if (!hasRecord) await machine.delete(result);
  });

const failing = (machine, work) =>
  assert.rejects(
    machine.underModelLock(web, async () => {
      await work();
      throw new Error("the push fails");
    }),
    /the push fails/,
  );

const deleteUnpublished = (team) =>
  commitUnpublished(team, {
    [`${result}/12`]: null,
    [`${result}/latest`]: "11",
  });

/** Each makes a version of the old run r1 the newest, and returns its number. */
const NEWEST_OF_AN_OLD_RUN = {
  async "its own deletion is not pushed yet"(_, shallow) {
    await failing(shallow, () => deleteVersion(shallow, 12));
    return 11;
  },
  async "a teammate's deletion is not published yet"(team) {
    await deleteUnpublished(team);
    return 11;
  },
  async "its own version is not pushed yet"(_, shallow, writer) {
    await failing(shallow, async () => {
      await shallow.service.markDirty({ relPath: result });
      const [metadata] = Object.values(livingWith("r1", writer, 12));
      shallow.write(`${result}/13/raw`, writer.read(`${result}/12/raw`));
      shallow.write(`${result}/13/metadata.yaml`, metadata);
      shallow.write(`${result}/latest`, "13");
    });
    return 13;
  },
  async "the version was pushed without views"(team, _, writer) {
    const plain = team.machine({ queryable: false });
    await plain.sync();
    await commit(plain, livingWith("r1", writer, 12));
    return 12;
  },
};

for (const [when, change] of Object.entries(NEWEST_OF_AN_OLD_RUN)) {
  for (const depth of [1, 2]) {
    teamTest(
      `\`data gc\` at depth ${depth} keeps an item whose newest version is of an old run, when ${when}`,
      async (team) => {
        const [writer, shallow] = await pair(team, { depth });
        const other = team.machine();
        await other.sync();
        await commit(other, {
          ...record("r1", "succeeded", 1),
          ...record("r2", "succeeded", 2),
          ...record("r3", "succeeded", 3),
          ...livingWith("r1", writer, 11),
          ...livingWith("r3", writer, 12),
        });
        await shallow.sync();
        const newest = await change(team, shallow, writer);
        await dataGc(shallow);
        assert.deepEqual(await countAndLatest(team), [newest, `${newest}`]);
      },
    );
  }
}

teamTest(
  "a run reuses the number of a version whose deletion is not published yet",
  async (team) => {
    const [, shallow] = await pair(team);
    await deleteUnpublished(team);
    await shallow.pull();
    assert.equal((await shallow.runModel(web)).version, 12);
    assert.deepEqual(await countAndLatest(team), [12, "12"]);
    assert.deepEqual(team.warnings, []);
  },
);

teamTest(
  "after an unpushed deletion of the newest version, a run's pull makes the one before it the latest",
  async (team) => {
    const [, shallow] = await pair(team);
    await failing(shallow, () => deleteVersion(shallow, 12));
    const { value } = await shallow.underModelLock(web, () => [
      versionsIn(shallow.files()).at(-1),
      shallow.read(`${result}/latest`),
    ]);
    assert.deepEqual(value, [11, "11"]);
  },
);

teamTest(
  "a shallow cache holds a workflow's two newest failed runs, so that swamp does not take one for the only one",
  async (team) => {
    const [writer, shallow] = await pair(team);
    await commit(writer, {
      ...record("r1", "failed", 1),
      ...record("r2", "failed", 2),
      ...record("r3", "failed", 3),
      ...record("r4", "succeeded", 4),
      ...writtenBy("r2", writer, 4),
    });
    await shallow.sync();
    assert.deepEqual(
      Object.keys(shallow.files()).filter((it) => it.includes("workflow-run-")),
      ["r2", "r3", "r4"].map((id) => `workflow-runs/w/workflow-run-${id}.yaml`),
    );
    assert.deepEqual(versionsIn(shallow.files()), [4, 12]);
  },
);

teamTest(
  "deleting a step's newest version brings that step's version before it",
  async (team) => {
    const [writer, shallow] = await pair(team);
    await commit(writer, {
      ...writtenBy("x\n  step: eu", writer, 5),
      ...writtenBy("x\n  step: eu", writer, 6),
    });
    await shallow.sync();
    await shallow.underModelLock(web, () => deleteVersion(shallow, 6));
    assert.deepEqual(versionsIn(shallow.files()), [5, 12]);
  },
);

teamTest(
  "a shallow cache holds every version that was pushed without views, since any may belong to an unfinished run",
  async (team) => {
    const writer = team.machine({ queryable: false });
    writer.layDownRuns(web, 3);
    await writer.sync();
    const shallow = team.machine({ depth: 1 });
    await shallow.sync();
    assert.deepEqual(versionsIn(shallow.files()), [1, 2, 3]);
  },
);

teamTest(
  "old versions stay in a shallow cache if their rows cannot be removed from swamp's catalog",
  async (team) => {
    const [writer, shallow] = await pair(team);
    Deno.mkdirSync(`${shallow.repoDir}/.swamp/data`, { recursive: true });
    const catalog = new DatabaseSync(
      `${shallow.repoDir}/.swamp/data/_catalog.db`,
    );
    catalog.exec("CREATE TABLE catalog (of_a_later_swamp)");
    catalog.close();
    await shallow.runModel(web);
    await shallow.sync();
    await writer.sync();
    assert.deepEqual(versionsIn(shallow.files()), [12, 13]);
    assert.equal(outputsOf(shallow.files(), web).length, 1);
  },
);

teamTest(
  "a shallow cache holds the run that an item's highest version lives with, if the item has no `latest`",
  async (team) => {
    const [writer, shallow] = await pair(team);
    await commit(writer, {
      ...record("r1", "succeeded", 1),
      ...record("r2", "succeeded", 2),
      ...livingWith("r1", writer, 12),
      [`${result}/latest`]: null,
    });
    await shallow.sync();
    assert.ok("workflow-runs/w/workflow-run-r1.yaml" in shallow.files());
  },
);

teamTest(
  "deleting an item does not delete a teammate's versions that a conflict has kept out of the shallow cache",
  async (team) => {
    const [writer, shallow] = await pair(team);
    await shallow.save(`${result}/13/raw`, "left by a failed run");
    for (const _ of [13, 14]) await writer.runModel(web);
    await shallow.pull();
    await shallow.delete(result);
    await shallow.push();
    assert.deepEqual(versionsIn(await storedFiles(team)), [13, 14]);
  },
);

teamTest(
  "a refused deletion still fails the push if the push has to plan again",
  async (team) => {
    const [writer, shallow] = await pair(team);
    await shallow.runModel(db);
    for (const name of ["12", "latest"]) {
      await shallow.service.markDirty({ relPath: `${result}/${name}` });
    }
    shallow.remove(result);
    await shallow.delete(`${modelDir(db)}/result/2`);
    const manifest = await shallow.service.preparePush();
    await writer.lock(db).withLock(() =>
      assert.rejects(shallow.service.commitPush(manifest), /cannot tell/)
    );
  },
);

/** Each step marks a path in the item, or with "-" removes it. */
const LAST_VERSION_DELETIONS = {
  "after the version has gone": ["/12", "-/12", "", "-"],
  "along with the version": ["/12", "", "-"],
  "for an earlier write": ["", "/12", "-"],
};

for (const [when, steps] of Object.entries(LAST_VERSION_DELETIONS)) {
  for (const depth of [1, 2]) {
    teamTest(
      `deleting the only cached version keeps the older ones, if the item is marked ${when}${
        depth > 1 ? " and the other was removed by hand" : ""
      }`,
      async (team) => {
        const [, shallow] = await pair(team, { depth });
        await shallow.underModelLock(web, async (sync) => {
          if (depth > 1) shallow.remove(`${result}/11`);
          for (const step of steps) {
            if (step.startsWith("-")) shallow.remove(result + step.slice(1));
            else await sync.markDirty({ relPath: result + step });
          }
        }).catch(({ message }) => assert.match(message, /cannot tell/));
        assert.deepEqual(
          versionsIn(await storedFiles(team)).slice(0, 11),
          Array.from({ length: 11 }, (_, at) => at + 1),
        );
      },
    );
  }
}

const runRecord = (day) => `workflow-runs/w/workflow-run-${day}.yaml`;

/** A shallow cache that has synced with three finished runs of a workflow. */
async function behindRuns(team) {
  const writer = team.machine();
  for (const day of [1, 2, 3]) {
    await commit(writer, {
      [runRecord(day)]: `id: r${day}\nworkflowId: w\nstatus: succeeded\n` +
        `startedAt: '2026-01-0${day}T00:00:00.000Z'\n`,
    });
  }
  const shallow = team.machine({ depth: 1 });
  await shallow.sync();
  assert.deepEqual(Object.keys(shallow.files()), [runRecord(3)]);
  return [writer, shallow];
}

teamTest(
  "`workflow delete` after a bulk mark also deletes the runs that a shallow cache lacks",
  async (team) => {
    const [, shallow] = await behindRuns(team);
    await shallow.underGlobalLock(async (sync) => {
      await sync.markDirty();
      shallow.remove("workflow-runs/w");
    });
    assert.deepEqual(await storedFiles(team), {});
  },
);

teamTest(
  "writing the record of an unseen run is a conflict, and leaves the store sound",
  async (team) => {
    const [writer, shallow] = await behindRuns(team);
    await commit(shallow, { [runRecord(1)]: "status: cancelled\n" });
    assert.deepEqual(await storedFiles(team), writer.files());
    assert.equal((await admin(writer, "conflicts")).conflicts.length, 1);
    assert.ok((await admin(writer, "check")).ok);
  },
);

teamTest(
  "a shallow cache's change to a version that a teammate deleted leaves `latest` at the one before",
  async (team) => {
    const [writer, shallow] = await pair(team);
    await commit(writer, {
      [`${result}/12`]: null,
      [`${result}/latest`]: "11",
    });
    const raw = `${result}/12/raw`;
    await commit(shallow, { [raw]: `${shallow.read(raw)} and more` });
    assert.deepEqual(await storedFiles(team), writer.files());
    assert.equal((await shallow.runModel(web)).version, 12);
  },
);

for (const who of ["it", "a teammate"]) {
  teamTest(
    `\`model delete\` in a shallow cache deletes the older outputs after ${who} has deleted the newest`,
    async (team) => {
      const [writer, shallow] = await pair(team);
      const [newest] = outputsOf(shallow.files(), web);
      await commit(who === "it" ? shallow : writer, { [newest]: null });
      await shallow.underModelLock(web, () => {
        [...outputsOf(shallow.files(), web), modelDir(web)].forEach(
          shallow.remove,
        );
      });
      assert.deepEqual(outputsOf(await storedFiles(team), web), []);
    },
  );
}

teamTest(
  "a lazy cache fetches the JSON that an unpushed deletion has made the newest",
  async (team) => {
    const [writer, shallow] = await pair(team, { hydrationStrategy: "lazy" });
    await failing(shallow, () => deleteVersion(shallow, 12));
    const raw = `${result}/11/raw`;
    const { value } = await shallow.underModelLock(
      db,
      () => shallow.files()[raw],
    );
    assert.equal(value, writer.read(raw));
  },
);
