// `import --from`, the warning about data that is not yet imported, and `export`.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { modelDir, modelNamed } from "../support/host.ts";
import { layDownRuns, writeAtomically } from "../support/run_files.ts";
import { filesIn, noise, teamTest } from "../support/team.ts";
import { admin, commit, fingerprint, MIB, storedFiles } from "./support.ts";

const web = modelNamed("web");
const RESULT = `${modelDir(web)}/result`;

/** Makes the machine's repo look as if it ran `web` before switching to this datastore. */
function withEarlierRuns(machine, runs = 2): string {
  const cachePath = join(machine.repoDir, ".swamp");
  layDownRuns({ cachePath }, web, runs);
  const datastore = { type: "@peat/mongodb-datastore", config: machine.config };
  writeAtomically(
    machine.repoDir,
    ".swamp.yaml",
    JSON.stringify({ datastore }),
  );
  return cachePath;
}

teamTest(
  "import takes a repo's data, and nothing else in its .swamp",
  async (team) => {
    const a = team.machine();
    const local = withEarlierRuns(a);
    const data = filesIn(local);
    const others = [
      "secrets/k",
      "bundles/x.js",
      "data/_catalog.db",
      "pulled-extensions/files/x",
      "auth.json",
    ];
    for (const path of others) writeAtomically(local, path, "private");

    const before = await fingerprint(team.db);
    const preview = await admin(a, "import", { from: ".swamp" });
    assert.deepEqual([preview.imported, preview.ignored], [23, 5]);
    assert.deepEqual(await fingerprint(team.db), before);

    const args = { from: ".swamp", confirm: true };
    assert.equal((await admin(a, "import", args)).ok, true);
    assert.deepEqual(await storedFiles(team), data);
    const again = await admin(a, "import", args);
    assert.deepEqual([again.imported, again.present, again.commits], [
      0,
      23,
      0,
    ]);
  },
);

teamTest(
  "status and the first pull warn of the repo's earlier data until it is imported",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    withEarlierRuns(a);
    await a.pull();
    await a.pull();
    assert.equal(team.warnings.length, 1);
    assert.match(team.warnings[0], /earlier data.*method run import/);
    const noteOf = async (machine) => {
      const provider = machine.provider();
      provider.resolveDatastorePath(machine.repoDir);
      return (await provider.createVerifier().verify()).details.earlierData;
    };
    assert.match(await noteOf(a), /from=\.swamp/);
    assert.equal(await noteOf(b), undefined);
    await admin(a, "import", { from: ".swamp" });
    assert.match(await noteOf(a), /from=\.swamp/);
    await admin(a, "import", { from: ".swamp", confirm: true });
    assert.equal(await noteOf(a), undefined);
  },
);

teamTest(
  "import leaves out an item that the store has with other content",
  async (team) => {
    const a = team.machine();
    withEarlierRuns(a);
    await a.runModel(web, { attributes: { stdout: "newer" } });
    const result = await admin(a, "import", { from: ".swamp", confirm: true });
    assert.equal(result.ok, false);
    assert.match(result.summary, /swamp data delete/);
    const stored = await storedFiles(team);
    assert.match(stored[`${RESULT}/1/raw`], /newer/);
    assert.equal(stored[`${RESULT}/2/raw`], undefined);
  },
);

teamTest(
  "import lists the files that a lazy cache lacks, and a later import adds them",
  async (team) => {
    const a = team.machine();
    const local = withEarlierRuns(a);
    const whole = filesIn(local);
    Deno.removeSync(join(local, RESULT, "2/raw"));
    const args = { from: local, confirm: true };
    const { ok, problems } = await admin(a, "import", args);
    assert.equal(ok, false);
    assert.deepEqual(
      problems.map(({ path }) => path),
      ["2/metadata.yaml", "2/raw", "latest"].map((it) => `${RESULT}/${it}`),
    );
    assert.match(problems[1].reason, /lazy/);
    assert.equal((await admin(a, "check")).ok, true);

    writeAtomically(local, `${RESULT}/2/raw`, whole[`${RESULT}/2/raw`]);
    assert.equal((await admin(a, "import", args)).imported, 3);
    assert.deepEqual(await storedFiles(team), whole);
  },
);

teamTest(
  "import puts root files into the namespace, and names other namespaces",
  async (team) => {
    const a = team.machine({ namespace: "red" });
    const from = join(team.dir, "shared");
    for (
      const path of [
        "files/root",
        "red/files/own",
        "red/secrets/k",
        "blue/files/x",
      ]
    ) {
      writeAtomically(from, path, "x");
    }
    const { summary } = await admin(a, "import", { from, confirm: true }, {
      namespace: "red",
    });
    assert.match(summary, /other namespaces.*blue/);
    assert.deepEqual(Object.keys(await storedFiles(team)), [
      "red/files/own",
      "red/files/root",
    ]);
  },
);

teamTest("import names an unknown directory that it skips", async (team) => {
  const from = join(team.dir, "shared");
  layDownRuns({ cachePath: from }, web, 1);
  for (const path of ["notes/x", "secrets/k"]) writeAtomically(from, path, "x");
  const { summary } = await admin(team.machine(), "import", { from });
  assert.match(summary, /ignored are "notes", which/);
});

teamTest(
  "import refuses a directory that is not swamp's, or that has a link to the outside",
  async (team) => {
    const a = team.machine();
    const local = withEarlierRuns(a);
    const project = join(team.dir, "project");
    for (const path of ["config/app.json", "main.c"]) {
      writeAtomically(
        project,
        path,
        "x",
      );
    }
    Deno.symlinkSync(project, join(local, "outputs/zzz"));
    const before = await fingerprint(team.db);
    for (
      const [args, message] of [
        [{ from: project }, /does not hold swamp's data/],
        [{ from: "." }, /is a repo/],
        [{ from: "nowhere" }, /not a directory/],
        [{ from: ".swamp" }, /"outputs\/zzz" is a symbolic link/],
        [{ from: ".swamp", sourceNamespace: "old" }, /either from/],
        [{}, /either from/],
      ]
    ) {
      await assert.rejects(admin(a, "import", { ...args, confirm: true }), {
        code: "bad_input",
        message,
      });
    }
    assert.deepEqual(await fingerprint(team.db), before);
  },
);

teamTest(
  "export and then import gives the same files, now or as of a commit",
  async (team) => {
    const a = team.machine();
    await a.runModel(web);
    const first = a.files();
    await a.runModel(web);
    const large = noise(2 * MIB + 1);
    await commit(a, {
      "files/large": large,
      "files/empty": "",
      [`${modelDir(web)}/log`]: null,
    });
    const [now, then] = [join(team.dir, "now"), join(team.dir, "then")];
    await admin(a, "export", { to: then, commit: 1 });
    assert.deepEqual(filesIn(then), first);
    assert.equal((await admin(a, "export", { to: now })).asOf, 3);
    assert.deepEqual(filesIn(now), a.files());

    const b = team.machine({ prefix: "second" });
    await admin(b, "import", { from: now, confirm: true });
    await b.pull();
    assert.deepEqual(b.files(), a.files());
    assert.deepEqual(Deno.readFileSync(b.at("files/large")), large);
  },
);

teamTest(
  "an exported run record has the time of its run, so that `swamp run gc` does not skip it",
  async (team) => {
    const a = team.machine();
    const [record, time] = [
      "workflow-runs/w/workflow-run-1.yaml",
      "2024-01-02T03:04:05Z",
    ];
    await commit(a, { [record]: `completedAt: '${time}'\n` });
    const to = join(team.dir, "out");
    await admin(a, "export", { to });
    assert.deepEqual(Deno.statSync(join(to, record)).mtime, new Date(time));
  },
);

teamTest(
  "export refuses bad input, and names the files that it leaves out",
  async (team) => {
    const a = team.machine();
    await commit(a, { "files/a": "a", "files/b": "b", "files/c": "c" });
    const to = join(team.dir, "out");
    await assert.rejects(admin(a, "export", { to: a.cachePath }), /not empty/);
    await assert.rejects(
      admin(a, "export", { to: a.at("files/a") }),
      /Cannot export/,
    );
    await assert.rejects(admin(a, "export", { to, commit: 2 }), /no commit 2/);
    assert.equal(existsSync(to), false);

    const revisions = team.db.collection("swamp_revisions");
    await revisions.updateOne({ path: "files/b" }, { $unset: { bytes: "" } });
    await revisions.updateOne({ path: "files/c" }, { $set: { path: "../c" } });
    const { ok, problems } = await admin(a, "export", { to });
    assert.deepEqual([ok, problems.map(({ path }) => path)], [false, [
      "../c",
      "files/b",
    ]]);
    assert.deepEqual(filesIn(to), { "files/a": "a" });
    assert.equal(existsSync(join(team.dir, "c")), false);
  },
);

teamTest(
  "the admin model does not import the log that it is writing",
  async (team) => {
    const a = team.machine();
    const local = withEarlierRuns(a);
    const data = filesIn(local);
    writeAtomically(
      local,
      "outputs/admin/import/id-2026-03-01T00.log",
      "so far",
    );
    const self = { modelType: "admin", modelId: "id" };
    await admin(a, "import", { from: ".swamp", confirm: true }, { self });
    assert.deepEqual(await storedFiles(team), data);
  },
);
