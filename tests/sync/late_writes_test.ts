// Files that are pushed late, or without a lock, must not undo newer changes.
import assert from "node:assert/strict";
import { admin, as, storedFiles, withValue } from "../admin/support.ts";
import { interceptOnce, isSwap } from "../faults/support/requests.ts";
import { commit } from "../faults/support/rig.ts";
import { modelDir, modelNamed } from "../support/host.ts";
import { teamTest } from "../support/team.ts";

const web = modelNamed("web");
const report = "data/workflow/w/report-summary";
const recordOf = (day) => `workflow-runs/w/workflow-run-${day}.yaml`;
const linkTo = (day, version) =>
  `artifacts:\n  - dataId: day-${day}\n    name: report-summary\n    version: ${version}\n`;
const metadataOf = (day, version) =>
  `id: day-${day}\nversion: ${version}\ncreatedAt: '2026-01-0${day}T00:00:00.000Z'\n`;

/**
 * Writes the report and the record that a workflow run writes after its last
 * push.
 */
async function endRun(machine, day) {
  const version = Number(machine.files()[`${report}/latest`] ?? 0) + 1;
  await machine.service.markDirty({ relPath: report });
  machine.write(`${report}/${version}/metadata.yaml`, metadataOf(day, version));
  machine.write(`${report}/${version}/raw`, `day ${day}`);
  machine.write(`${report}/latest`, `${version}`);
  await machine.save(recordOf(day), linkTo(day, version));
}

for (const hydrationStrategy of ["full", "lazy"]) {
  for (const late of ["a sync", "a run"]) {
    teamTest(
      `workflow reports are renumbered into run order when ${late} in a ${hydrationStrategy} cache pushes older ones late`,
      async (team) => {
        const [a, b] = [team.machine({ hydrationStrategy }), team.machine()];
        for (const [machine, day] of [[a, 1], [b, 2], [a, 3], [b, 4]]) {
          await endRun(machine, day);
        }
        await b.sync();
        await (late === "a sync" ? a.sync() : a.runModel(web));
        assert.equal(a.read(`${report}/4/metadata.yaml`), metadataOf(4, 4));
        await b.sync();
        for (const day of [1, 2, 3, 4]) {
          assert.equal(b.read(`${report}/${day}/raw`), `day ${day}`);
          assert.equal(
            b.read(`${report}/${day}/metadata.yaml`),
            metadataOf(day, day),
          );
          assert.equal(b.read(recordOf(day)), linkTo(day, day));
        }
        assert.equal(b.read(`${report}/latest`), "4");
        assert.equal((await a.sync()).pushed, 0);
        assert.deepEqual(a.files(), b.files());
        assert.deepEqual(team.warnings, []);
      },
    );
  }
}

teamTest("sorting a workflow's reports keeps who pushed each", async (team) => {
  const [a, b] = [team.machine(), team.machine()];
  await endRun(a, 1);
  await endRun(b, 2);
  await as("bob", () => b.sync());
  await as("ann", () => a.sync());
  const reports = await team.db.collection("swamp_data").find()
    .sort({ version: 1 }).toArray();
  assert.deepEqual(reports.map((it) => it.pushedBy.split("@")[0]), [
    "ann",
    "bob",
  ]);
});

for (const [first, second] of [[3, 12], [12, 3]]) {
  for (const pulls of [false, true]) {
    teamTest(
      `when two machines push the version floors ${first} and ${second}, the higher one stays${
        pulls ? ", after a pull" : ""
      }`,
      async (team) => {
        const floor = `${modelDir(web)}/result..version-floor`;
        const [a, b] = [team.machine(), team.machine()];
        await a.save(floor, `${first}\n`);
        await b.save(floor, `${second}\n`);
        await a.push();
        if (pulls) await b.pull();
        await b.push();
        assert.deepEqual([b.read(floor), (await storedFiles(team))[floor]], [
          "12\n",
          "12\n",
        ]);
        await b.save(floor, "2\n");
        await b.push();
        assert.equal((await storedFiles(team))[floor], "12\n");
        assert.deepEqual(team.warnings, []);
      },
    );
  }
}

for (const next of [null, "token: rotated\n"]) {
  teamTest(
    `a late edit of a run record that was ${
      next ? "replaced" : "deleted"
    } and purged is set aside locally, and never reaches the store`,
    async (team) => {
      const [a, b] = [team.machine(), team.machine()];
      const path = recordOf(1);
      await commit(b, { [path]: "status: running\ntoken: hunter2\n" });
      await b.save(path, "status: succeeded\ntoken: hunter2\n");
      await commit(a, { [path]: next });
      await admin(a, "purge", { path, confirm: true });
      await b.runModel(web);
      const revisions = await team.db.collection("swamp_revisions").find()
        .toArray();
      assert.deepEqual(
        revisions.filter(({ bytes }) => String(bytes).includes("hunter2")),
        [],
      );
      assert.deepEqual(b.files(), await storedFiles(team));
      const [, aside] = /It is now at (\S+)\. /.exec(team.warnings.join());
      assert.match(Deno.readTextFileSync(aside), /succeeded/);
    },
  );
}

const LOCKFILE = "config/upstream_extensions.json";

teamTest(
  "a pull of config/ replaces a conflicting local edit only under the global lock",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await commit(a, { [LOCKFILE]: "[]" });
    await a.save(LOCKFILE, '["mine"]');
    await commit(b, { [LOCKFILE]: '["theirs"]' });
    await a.pull({ subdirs: ["config"] });
    assert.equal(
      a.read(LOCKFILE),
      '["mine"]',
      "serve's poll changes no unpushed file",
    );
    await a.lock().withLock(async () => {
      await a.pull({ subdirs: ["config"] });
      assert.equal(a.read(LOCKFILE), '["theirs"]');
      await a.save(LOCKFILE, '["mine","theirs"]');
      assert.equal(await a.push(), 1);
    });
  },
);

for (const relPath of [undefined, "config/models/t/web.yaml"]) {
  teamTest(
    `a push fails if its config change, under a ${
      relPath ? "file's" : "bulk"
    } mark, conflicts with a teammate's`,
    async (team) => {
      const [a, b] = [team.machine(), team.machine()];
      const path = "config/models/t/web.yaml";
      await commit(a, { [path]: "v: 1\n" });
      await b.sync();
      await commit(a, { [path]: "v: 2\n" });
      b.write(path, "v: 3\n");
      await b.service.markDirty({ relPath });
      await assert.rejects(b.push(), {
        code: "conflict",
        message: /web\.yaml.*again/,
      });
      assert.equal(b.read(path), "v: 2\n");
      await b.save(path, "v: 3\n");
      assert.equal(await b.push(), 1);
    },
  );
}

teamTest(
  "a pulled run record's modification time is the run's completedAt",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    const text =
      "startedAt: '2026-01-01T10:00:00.000Z'\ncompletedAt: '2026-01-01T10:05:00.000Z'\n";
    const records = {
      [recordOf(1)]: text,
      [recordOf(2)]: text + "# a long one\n".repeat(100_000),
      "outputs/t/run/id-2026-01-01T10-00-00-000Z.yaml": text,
    };
    await commit(a, records);
    await b.sync();
    for (const path of Object.keys(records)) {
      assert.equal(
        Deno.statSync(b.at(path)).mtime.toISOString(),
        "2026-01-01T10:05:00.000Z",
        path,
      );
    }
    assert.deepEqual(await b.sync(), { pulled: 0, pushed: 0 });
  },
);

teamTest(
  "swamp's own lock files are neither pushed nor pulled",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    const locks = [
      "auto-definitions/.auto-definition-create/web.lock",
      "workflow-runs/w/.runs-index.lock",
    ];
    for (const path of locks) await a.save(path, "held");
    await a.save("files/x", "x");
    assert.equal(await a.push(), 1);
    // Imitate a lock file that an earlier release stored.
    await team.db.collection("swamp_revisions").updateOne({ path: "files/x" }, {
      $set: { path: locks[0] },
    });
    assert.equal(await b.pull(), 0);
    assert.deepEqual(team.warnings, []);
  },
);

teamTest(
  "if a push is aborted before it sorts a workflow's reports into run order, the next sync sorts them",
  async (team) => {
    const relay = team.relay();
    const [a, b] = [team.machine({ uri: relay.uri }), team.machine()];
    await endRun(a, 1);
    await endRun(b, 2);
    await b.sync();
    const stop = new AbortController();
    let swaps = 0;
    interceptOnce(relay, "before", (it) => isSwap(it) && ++swaps === 2, () => {
      stop.abort();
      return "drop";
    });
    await assert.rejects(a.push({ signal: stop.signal }), {
      name: "AbortError",
    });
    await a.sync();
    assert.equal((await storedFiles(team))[`${report}/2/raw`], "day 2");
  },
);

teamTest(
  "an edit made after a file was redacted is kept as a conflict",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    const path = "auto-definitions/command/shell/x.yaml";
    await commit(a, { [path]: "id: x\ntoken: hunter2\n" });
    await withValue(a, "purge", "hunter2", { redact: true, confirm: true });
    await commit(a, { [path]: "id: x\ntoken: from-the-vault\n" });
    await b.pull();
    await b.save(path, "id: x\ntoken: from-the-vault\nby: b\n");
    await commit(a, { [path]: "id: x\ntoken: from-the-vault\nby: a\n" });
    await b.push();
    assert.equal((await admin(a, "conflicts")).count, 1);
  },
);

teamTest(
  "a deletion in config/ that lost a conflict still fails the push if the push has to plan again",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    const definition = "config/models/web.yaml";
    await commit(a, { [definition]: "id: web\n" });
    await b.sync();
    await commit(a, { [definition]: "id: web\nversion: 2\n" });
    await b.delete(definition);
    await b.save(`${modelDir(web)}/result/1/raw`, "of a failed run");
    const manifest = await b.service.preparePush();
    await a.lock(web).withLock(() =>
      assert.rejects(b.service.commitPush(manifest), /was not published/)
    );
  },
);

teamTest(
  "a conflict on a version's metadata does not bring back its purged content",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    const item = `${modelDir(web)}/result`;
    const [raw, metadata] = [`${item}/1/raw`, `${item}/1/metadata.yaml`];
    await commit(a, {
      [raw]: "hunter2",
      [metadata]: "id: 1\n",
      [`${item}/latest`]: "1",
    });
    await b.sync();
    await b.save(metadata, "id: 1\nsize: 7\n");
    await commit(a, { [raw]: "redacted" });
    await admin(a, "purge", { path: raw, confirm: true });
    await b.sync();
    const revisions = await team.db.collection("swamp_revisions").find()
      .toArray();
    assert.ok(
      !revisions.some(({ bytes }) => String(bytes).includes("hunter2")),
    );
    assert.deepEqual(b.files(), a.files());
  },
);

teamTest(
  "a late report does not become the newest in an item that was deleted and begun again",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    for (const day of [1, 2]) await endRun(a, day);
    for (const machine of [a, b]) await machine.sync();
    await endRun(a, 3);
    await commit(b, { [report]: null });
    await endRun(b, 4);
    for (const machine of [b, a]) await machine.sync();
    const stored = await storedFiles(team);
    assert.equal(
      stored[`${report}/${stored[`${report}/latest`]}/raw`],
      "day 4",
    );
  },
);

teamTest(
  "a new cache's report becomes the newest though its number was pruned long ago",
  async (team) => {
    const [a, job] = [team.machine(), team.machine()];
    for (const day of [1, 2]) await endRun(a, day);
    await a.sync();
    await commit(a, { [`${report}/1`]: null });
    await endRun(job, 3);
    await job.sync();
    assert.equal(
      job.read(`${report}/${job.read(`${report}/latest`)}/raw`),
      "day 3",
    );
    assert.equal(job.read(recordOf(3)), linkTo(3, 2));
  },
);

teamTest(
  "a shallow cache's report becomes the newest though an unseen one has its number",
  async (team) => {
    const [a, job] = [team.machine(), team.machine({ depth: 1 })];
    await job.sync();
    for (const day of [1, 2]) await endRun(a, day);
    await a.sync();
    await endRun(job, 3);
    await job.sync();
    const stored = await storedFiles(team);
    assert.equal(stored[`${report}/latest`], "3");
    assert.equal(stored[`${report}/3/raw`], "day 3");
  },
);
