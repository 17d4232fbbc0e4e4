// The checks that `import` and `rescan --from` share.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { modelDir, modelNamed } from "../support/host.ts";
import { writeAtomically } from "../support/run_files.ts";
import { teamTest } from "../support/team.ts";
import {
  admin,
  commit,
  storedFiles,
  version,
  withValue,
  writeSource,
} from "./support.ts";

const ITEM = "data/t/id/item";

function write(directory: string, files): string {
  for (const [path, text] of Object.entries(files)) {
    writeAtomically(directory, path, text);
  }
  return directory;
}

/** Two ways to bring `files` into the store of the machine `a`. */
const WAYS = {
  import: (a, files, site) =>
    admin(a, "import", {
      from: write(join(a.repoDir, "old"), files),
      confirm: true,
    }, site),
  rescan: (a, files, site) =>
    admin(a, "rescan", {
      from: write(`${a.cachePath}.mongodb/0123456789abcdef`, files),
    }, site),
};

for (const [name, bringIn] of Object.entries(WAYS)) {
  teamTest(
    `${name} leaves out what the repo keeps local, and says so`,
    async (team) => {
      const shared = { ...version(ITEM, 1, "1"), "files/keep.tmp": "x" };
      const sharing = {
        directories: ["data", "files"],
        exclude: ["**/*.tmp", "!files/keep.*", "data/t/private"],
      };
      const local = {
        "outputs/x.yaml": "x",
        "files/a/.b.tmp": "x",
        ...version("data/t/private/i", 1, "1"),
      };
      const { ok, summary } = await bringIn(team.machine(), {
        ...shared,
        ...local,
      }, { sharing });
      assert.deepEqual([ok, await storedFiles(team)], [true, shared]);
      assert.match(summary, /5 files that the repo keeps local/);
    },
  );

  teamTest(
    `${name} brings back nothing that was purged, even after the history window has passed`,
    async (team) => {
      const a = team.machine();
      const files = {
        ...version(ITEM, 1, '"clean"'),
        ...version(ITEM, 2, '"hunter2"'),
        "files/key": "a hunter2",
      };
      await commit(a, files);
      await commit(a, { [`${ITEM}/2`]: null, [`${ITEM}/latest`]: "1" });
      await withValue(a, "purge", "hunter2", { redact: true, confirm: true });
      await admin(a, "gc", { historyDays: 0, confirm: true });
      const before = await storedFiles(team);
      const { ok, summary } = await bringIn(a, files);
      assert.deepEqual([ok, await storedFiles(team)], [false, before]);
      assert.match(summary, /3 files whose content was purged/);
      assert.match(summary, /newest version of 1 item was purged/);
    },
  );

  teamTest(
    `${name} succeeds if a purged newest version is live in redacted form`,
    async (team) => {
      const a = team.machine();
      const files = {
        ...version(ITEM, 1, '"clean"'),
        ...version(ITEM, 2, '"hunter2"'),
      };
      await commit(a, files);
      await withValue(a, "purge", "hunter2", { redact: true, confirm: true });
      const { ok, summary } = await bringIn(a, files);
      assert.equal(ok, true, summary);
    },
  );

  teamTest(
    `${name} leaves out a version that lacks a file, and repairs an invalid \`latest\``,
    async (team) => {
      const a = team.machine();
      const two = (item) => ({
        ...version(item, 2, "2"),
        ...version(item, 10, "10"),
      });
      const [empty, wide, none, link, lazy] = [
        "empty",
        "wide",
        "none",
        "link",
        "lazy",
      ].map((it) => `data/t/id/${it}`);
      const wanted = {
        ...two(empty),
        ...two(wide),
        ...two(none),
        ...two(link),
        [`${wide}/latest`]: "2",
        [`${link}/latest`]: "2",
      };
      const files = {
        ...wanted,
        [`${empty}/latest`]: "",
        [`${wide}/latest`]: Buffer.from("\ufeff2\r\n", "utf16le"),
        [`${lazy}/1/metadata.yaml`]: "version: 1",
        [`${lazy}/2/raw`]: "streaming",
        [`${lazy}/latest`]: "1",
      };
      for (const item of [none, link]) delete files[`${item}/latest`];
      for (
        const source of [
          join(a.repoDir, "old"),
          `${a.cachePath}.mongodb/0123456789abcdef`,
        ]
      ) {
        Deno.mkdirSync(join(source, link), { recursive: true });
        Deno.symlinkSync(`/moved/away/${link}/2`, join(source, link, "latest"));
      }
      assert.equal((await bringIn(a, files)).ok, false);
      assert.deepEqual(await storedFiles(team), wanted);
      assert.equal((await admin(a, "check")).ok, true);
    },
  );

  teamTest(
    `${name} keeps a namespace's owner, and so does export`,
    async (team) => {
      const [a, site] = [team.machine({ namespace: "red" }), {
        namespace: "red",
      }];
      const owned = (repoId) => ({
        "red/.namespace.json": JSON.stringify({ repoId }),
        "red/files/x": "x",
      });
      await bringIn(a, owned("first"), site);
      await assert.rejects(bringIn(a, owned("second"), site), {
        code: "namespace_taken",
      });
      await admin(a, "export", { to: "out" }, site);
      const { namespace, repoId } = JSON.parse(
        Deno.readTextFileSync(join(a.repoDir, "out/red/.namespace.json")),
      );
      assert.deepEqual([namespace, repoId], ["red", "first"]);
    },
  );
}

teamTest(
  "import from a repo's .swamp skips the files that a newer swamp keeps local",
  async (team) => {
    const a = team.machine();
    const shared = {
      ...version(ITEM, 1, "1"),
      "outputs/t/run/x.yaml": "x",
      "config/models/m.yaml": "x",
    };
    const local = [
      "audit/a.jsonl",
      "telemetry/t.json",
      "logs/serve.log",
      "files/f",
      "outputs/t/run/x.log",
      "workflow-runs/w/r.log",
      "config/pulled-extensions/x.ts",
    ];
    write(join(a.repoDir, ".swamp"), {
      ...shared,
      "workflow-runs/w/.runs-index.lock": "x",
      "auto-definitions/.auto-definition-create/x": "x",
      ...Object.fromEntries(local.map((it) => [it, "x"])),
    });
    const { leftOut } = await admin(a, "import", {
      from: ".swamp",
      confirm: true,
    });
    assert.deepEqual(leftOut.map(({ path }) => path), local.sort());
    assert.deepEqual(await storedFiles(team), shared);
  },
);

teamTest(
  "import takes purged content at the path given as includePurged",
  async (team) => {
    const a = team.machine();
    const files = { "files/a": "a", "files/b": "b" };
    await commit(a, files);
    await commit(a, { files: null });
    await admin(a, "purge", { path: "files", confirm: true });
    // Imitate the first release, which left purged revisions but no separate record
    // of the purge.
    await team.db.collection("swamp_control").deleteMany({});
    const from = write(join(team.dir, "old"), files);
    await admin(a, "import", { from, includePurged: "files/b", confirm: true });
    assert.deepEqual(await storedFiles(team), { "files/b": "b" });
  },
);

teamTest(
  "import leaves out a whole version if the source has lost its content",
  async (team) => {
    await writeSource(team.db, { ...version(ITEM, 1, "lost"), "files/x": "x" });
    await team.db.collection("t_default_r_old_blobs").deleteOne({ size: 4 });
    const { missing } = await admin(team.machine(), "import", {
      sourceNamespace: "old",
      confirm: true,
    });
    assert.deepEqual([missing, await storedFiles(team)], [3, {
      "files/x": "x",
    }]);
  },
);

teamTest(
  "rescan --from undoes no deletion, and plain rescan copies no other cache into a store with data",
  async (team) => {
    const a = team.machine();
    await commit(a, { ...version(ITEM, 1, "1"), "files/x": "old" });
    await commit(a, { [ITEM]: null, "files/x": "new" });
    await WAYS.rescan(a, {
      ...version(ITEM, 1, "1"),
      "files/x": "old",
      "notes/y": "y",
    });
    assert.deepEqual(await storedFiles(team), {
      "files/x": "new",
      "notes/y": "y",
    });

    await team.machine({ prefix: "used", namespace: "apps" }).runModel(
      modelNamed("web"),
    );
    const b = team.machine({ prefix: "used", namespace: "infra" });
    write(`${b.cachePath}.mongodb/0123456789abcdef`, {
      "infra/files/x": "production's",
    });
    assert.equal(
      (await admin(b, "rescan", {}, { namespace: "infra" })).pushed,
      0,
    );
  },
);

for (const name of ["import", "rescan"]) {
  teamTest(
    `${name} takes a shallow cache's files, and says that older ones may be missing`,
    async (team) => {
      const a = team.machine();
      for (const n of [1, 2]) await commit(a, version(ITEM, n, `${n}`));
      for (const depth of [1, 0]) {
        const [source, target] = [
          team.machine({ depth }),
          team.machine({ prefix: `to${depth}` }),
        ];
        await source.sync();
        const from = `${target.cachePath}.mongodb/0123456789abcdef`;
        cpSync(source.cachePath, from, { recursive: true });
        const { ok, summary } = await admin(target, name, {
          from,
          ...name === "import" && { confirm: true },
        });
        assert.match(summary, depth ? / 3 files.*shallow cache/ : / 5 files/);
        assert.equal(ok, !depth);
      }
    },
  );
}

teamTest(
  "an import waits for a run of the model, which loses nothing",
  async (team) => {
    const [a, runner] = [team.machine(), team.machine()];
    const web = modelNamed("web");
    const item = `${modelDir(web)}/result`;
    const from = write(`${team.dir}/old`, version(item, 1, '"imported"'));
    await commit(a, { "files/x": "x" });
    let importing;
    await runner.underModelLock(web, async (sync) => {
      let isDone = false;
      importing = admin(a, "import", { from, confirm: true })
        .finally(() => isDone = true);
      const waiting = { "waiters.0": { $exists: true } };
      const locks = team.db.collection("swamp_locks");
      while (!isDone && !await locks.findOne(waiting));
      await sync.markDirty({ relPath: item });
      write(runner.cachePath, version(item, 1, '"run"'));
    });
    assert.equal((await importing).imported, 0);
    assert.equal((await storedFiles(team))[`${item}/1/raw`], '"run"');
    assert.equal((await admin(a, "conflicts")).count, 0);
  },
);

teamTest("a .swamp that is a link keeps its local files too", async (team) => {
  const a = team.machine();
  const shared = version(ITEM, 1, "{}");
  const real = write(`${team.dir}/other-disk`, {
    ...shared,
    "audit/commands.jsonl": "local",
    "outputs/t/run/id-2026-03-01T00.log": "local",
  });
  Deno.symlinkSync(real, join(a.repoDir, ".swamp"));
  await admin(a, "import", { from: ".swamp", confirm: true });
  assert.deepEqual(await storedFiles(team), shared);
});
