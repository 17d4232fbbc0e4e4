// A cache with `depth` holds only the newest part of the history.
import assert from "node:assert/strict";
import { commit, commitUnpublished, storedFiles } from "../admin/support.ts";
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
    `a cache of depth ${depth} holds the newest, and a sync keeps it so`,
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
  "a shallow job's bytes and files do not grow with the history",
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
  "a run on an empty shallow cache numbers on from the store",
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
  "an unfinished run stays, with its snapshot and its versions",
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
        "workflow-runs/w/workflow-run-r2.yaml",
        "workflows-evaluated/runs/r0/evaluated-workflow.yaml",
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
  "a run's pull brings the version below one that a teammate deleted",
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
  "deleting the only visible version leaves the older ones",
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
    `deleting an item deletes its unseen versions${
      pushes ? "" : ", also after a pull"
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
  "an item's deletion spares a version that came after the last pull",
  async (team) => {
    const [writer, shallow] = await pair(team);
    await shallow.delete(result);
    await writer.runModel(web);
    await shallow.sync();
    assert.deepEqual(versionsIn(await storedFiles(team)), [13]);
  },
);

teamTest(
  "deleting a model deletes its unseen versions and runs",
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
  "a deletion that could mean either is refused by name",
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
  "a version with an unseen one's number is a conflict",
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
  "a sync removes no old file that has an unpushed change",
  async (team) => {
    const [writer, shallow] = await pair(team);
    const [record] = outputsOf(shallow.files(), web);
    await shallow.save(record, `${shallow.read(record)}note: late\n`);
    await writer.runModel(web);
    await shallow.sync();
    assert.match((await storedFiles(team))[record], /note: late/);
  },
);

teamTest("a shallow cache migrates the whole store", async (team) => {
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
});

teamTest("a variable sets the depth, and 0 fills the cache", async (team) => {
  const [writer, shallow] = await pair(team);
  const syncWith = (depth) => {
    Deno.writeTextFileSync(`${shallow.repoDir}/.env`, `MONGO_DEPTH=${depth}\n`);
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
});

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

/** As swamp does it: one mark, and a new `latest` or no directory. */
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
  "the run that wrote an item's newest version stays, or `data gc` would expire the item",
  async (team) => {
    const [writer, shallow] = await pair(team);
    await commit(writer, {
      ...record("r1", "succeeded", 1),
      ...record("r2", "succeeded", 2),
      ...record("r3", "succeeded", 3),
      ...writtenBy("r2", writer, 12),
    });
    await shallow.sync();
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

teamTest("a cleared deletion spares the unseen versions", async (team) => {
  const [writer, shallow] = await pair(team);
  await shallow.delete(result);
  await shallow.service.markDirty({ relPath: `${result}/latest` });
  await shallow.service.clearDirty([result, `${result}/latest`]);
  await shallow.sync();
  assert.deepEqual(await storedFiles(team), writer.files());
});

teamTest(
  "an item that a version's deletion empties is not deleted by a bulk mark",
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
  "an item with no `latest` is not emptied, so no number is used twice",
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
  "`latest` names the version below the deleted one, seen or not",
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
  "a version's unpushed deletion stands through a sync",
  async (team) => {
    const [, shallow] = await pair(team);
    await deleteVersion(shallow, 12);
    await shallow.sync();
    assert.deepEqual(await countAndLatest(team), [11, "11"]);
  },
);

teamTest(
  "trimming does not publish a version that swamp then rolls back",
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
  "a run's pull that trims keeps an unfinished run's versions",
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
  "deleting a version of a model's last item is no `model delete`",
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
  "collecting a workflow's last visible run is no `workflow delete`",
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
  "each step's newest version stays, and those of a failed run that is held",
  async (team) => {
    const [writer, shallow] = await pair(team);
    await commit(writer, {
      ...record("old", "failed", 1),
      ...record("new", "failed", 2),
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
  "a version that comes back brings its run, in a pull of data too",
  async (team) => {
    const [writer, shallow] = await pair(team);
    const files = {
      ...writtenBy("r1", writer, 12),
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
  "deleting all of a model's items spares its unseen runs",
  async (team) => {
    const [, shallow] = await pair(team);
    await shallow.delete(outputsOf(shallow.files(), web)[0]);
    await shallow.push();
    await shallow.underModelLock(web, () => shallow.delete(modelDir(web)));
    assert.equal(outputsOf(await storedFiles(team), web).length, 11);
  },
);
