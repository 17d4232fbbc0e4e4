import assert from "node:assert/strict";
import { modelDir, modelNamed } from "../support/host.ts";
import { noise, teamTest } from "../support/team.ts";
import {
  admin,
  commit,
  fingerprint,
  hashOf,
  MIB,
  storedFiles,
  writeSource,
} from "./support.ts";

const web = modelNamed("web");
const IMPORT = { sourceNamespace: "old", confirm: true };

function filesOfRuns(team, count) {
  const machine = team.machine();
  machine.layDownRuns(web, count);
  return machine.files();
}

teamTest(
  "import copies every live file and leaves the source as it was",
  async (team) => {
    const a = team.machine();
    const files = { ...filesOfRuns(team, 2), "files/empty": "" };
    const large = {
      "files/inline": noise(2 * MIB + 1),
      "files/chunked": noise(16 * MIB + 5),
    };
    const local = {
      "bundles/x.js": "js",
      "secrets/key": "key",
      "data/_catalog.db": "db",
    };
    await writeSource(team.db, {
      ...files,
      ...large,
      ...local,
      "files/deleted": "gone",
    });
    await team.db.collection("t_default_r_old_paths")
      .updateOne({ _id: "files/deleted" }, { $set: { deletedAt: new Date() } });
    const source = await fingerprint(team.db);
    const count = Object.keys(files).length + 2;

    const preview = await admin(a, "import", { sourceNamespace: "old" });
    assert.deepEqual([preview.imported, preview.ignored], [count, 3]);
    assert.deepEqual(await fingerprint(team.db), source);

    const done = await admin(a, "import", IMPORT);
    assert.deepEqual([done.ok, done.imported, done.problems], [
      true,
      count,
      [],
    ]);
    assert.partialDeepStrictEqual(await fingerprint(team.db), source);
    const again = await admin(a, "import", IMPORT);
    assert.deepEqual([again.commits, again.present], [0, count]);

    await a.pull();
    for (const [path, bytes] of Object.entries(large)) {
      assert.equal(hashOf(Deno.readFileSync(a.at(path))), hashOf(bytes));
      a.remove(path);
    }
    assert.deepEqual(a.files(), files);
    const filter = { name: "result", isLatest: true };
    const { documents } = await admin(a, "query", { filter });
    assert.deepEqual(documents.map((it) => it.version), [2]);
  },
);

teamTest(
  "import lists what the source lost, and copies the rest",
  async (team) => {
    const a = team.machine();
    const [torn, flipped] = [noise(16 * MIB), noise(2 * MIB)];
    await writeSource(team.db, {
      "../up": "up",
      absent: "absent",
      fine: "fine",
      flipped,
      odd: "odd",
      rotten: "rotten",
      torn,
    });
    const blobs = team.db.collection("t_default_r_old_blobs");
    await blobs.deleteMany({
      _id: { $in: [hashOf("absent"), `${hashOf(torn)}:1`] },
    });
    await blobs.updateOne({ _id: hashOf("rotten") }, {
      $set: { data: noise(6) },
    });
    await blobs.updateOne({ _id: hashOf(flipped) }, {
      $set: { data: noise(2 * MIB) },
    });
    await team.db.collection("t_default_r_old_paths")
      .updateOne({ _id: "odd" }, { $set: { hash: { $ne: "" } } });

    const done = await admin(a, "import", IMPORT);
    assert.deepEqual([done.ok, done.missing], [false, 6]);
    assert.deepEqual(done.problems.map((it) => `${it.path}: ${it.reason}`), [
      '../up: its path is unusable: it has an empty, "." or ".." part',
      "absent: its content is not in the source",
      "flipped: its content fails its hash",
      "odd: its record is malformed",
      "rotten: its content fails its hash",
      "torn: a part of its content is not in the source",
    ]);
    assert.deepEqual(await storedFiles(team), { fine: "fine" });
  },
);

teamTest(
  "import overwrites nothing, and never merges two different items of one name",
  async (team) => {
    const a = team.machine();
    const item = `${modelDir(web)}/result`;
    const ours = {
      "files/both": "ours",
      "files/dir/x": "ours",
      "files/file": "ours",
      [`${item}/1/raw`]: "ours",
    };
    await commit(a, ours);
    await writeSource(team.db, {
      "files/both": "theirs",
      "files/dir": "theirs",
      "files/file/x": "theirs",
      "files/new": "theirs",
      "files/new/stale": "theirs",
      [`${item}/1/raw`]: "theirs",
      [`${item}/2/raw`]: "theirs",
      [`${item}/latest`]: "2",
    });
    const done = await admin(a, "import", IMPORT);
    assert.deepEqual([done.ok, done.imported, done.differing], [false, 1, 7]);
    assert.deepEqual(await storedFiles(team), {
      ...ours,
      "files/new": "theirs",
    });
  },
);

teamTest("an interrupted import continues where it stopped", async (team) => {
  const files = Object.fromEntries(
    Array.from({ length: 2500 }, (_, i) => [`files/${i}`, `content ${i}`]),
  );
  await writeSource(team.db, files);
  const stop = new AbortController();
  let inserts = 0;
  const relay = team.relay({
    onRequest({ name }) {
      if (name === "insert" && ++inserts === 2) stop.abort();
    },
  });
  await assert.rejects(
    admin(team.machine({ uri: relay.uri }), "import", IMPORT, {
      signal: stop.signal,
    }),
    { name: "AbortError" },
  );
  const done = await admin(team.machine(), "import", IMPORT);
  assert.deepEqual([done.present, done.imported, done.commits], [
    1000,
    1500,
    2,
  ]);
  const hashes = await team.db.collection("swamp_revisions").distinct("hash", {
    from: { $gt: 0 },
  });
  assert.deepEqual(hashes.sort(), Object.values(files).map(hashOf).sort());
});

teamTest(
  "import reads from another server, and writes into the repo's namespace",
  async (team) => {
    const a = team.machine({ namespace: "red" });
    const relay = team.relay();
    const files = { "files/x": "x", "red/files/y": "y", "secrets/key": "key" };
    await writeSource(team.db, files, "t_acme_r_old");
    Deno.writeTextFileSync(`${a.repoDir}/.env`, `OLD_STORE_URI=${relay.uri}`);
    await admin(a, "import", {
      ...IMPORT,
      sourceTenant: "acme",
      sourceUriEnv: "OLD_STORE_URI",
      sourceDatabase: team.config.database,
    }, { namespace: "red" });
    assert.deepEqual(await storedFiles(team), {
      "red/files/x": "x",
      "red/files/y": "y",
    });
    assert.deepEqual(
      [...new Set(relay.stats.commands.map((it) => it.name))].sort(),
      ["aggregate", "find", "listCollections"],
    );
  },
);

teamTest(
  "import lists the available source stores when given a wrong name",
  async (team) => {
    const a = team.machine();
    await writeSource(team.db, { x: "x" });
    await assert.rejects(
      admin(a, "import", { sourceNamespace: "typo" }),
      /no collection "t_default_r_typo_paths".*"t_default_r_old_paths"/,
    );
    const sourceUriEnv = team.config.uri.replace("//", "//me:hunter2@");
    await assert.rejects(
      admin(a, "import", { ...IMPORT, sourceUriEnv }),
      ({ message }) =>
        /name of a variable/.test(message) && !message.includes("hunter2"),
    );
  },
);

teamTest(
  "import prefers the source's namespaced file to its root file, and skips other namespaces",
  async (team) => {
    const a = team.machine({ namespace: "red" });
    const item = "data/type/id/item";
    const wanted = {
      [`red/${item}/2/metadata.yaml`]: "version: 2",
      [`red/${item}/2/raw`]: "current",
      [`red/${item}/latest`]: "2",
      "red/files/same": "same",
      "red/files/x": "current",
    };
    await writeSource(team.db, {
      ...wanted,
      [`${item}/1/raw`]: "collected since",
      "files/same": "same",
      "files/x": "before the migration",
      "blue/files/x": "another repo's",
      "blue/secrets/key": "secret",
    });
    const preview = await admin(a, "import", { ...IMPORT, confirm: false }, {
      namespace: "red",
    });
    const done = await admin(a, "import", IMPORT, { namespace: "red" });
    for (const { imported, ignored, differing } of [preview, done]) {
      assert.deepEqual([imported, ignored, differing], [5, 3, 2]);
    }
    assert.match(done.summary, /other namespaces.*: blue\./);
    assert.deepEqual(await storedFiles(team), wanted);
    assert.equal((await admin(a, "check")).ok, true);
  },
);

teamTest(
  "import lists an item with many versions once, and again only if someone else changes it",
  async (team) => {
    // Only a workflow's data can change while the import holds the models' locks.
    const item = "data/workflow/id/item";
    await writeSource(
      team.db,
      Object.fromEntries(
        Array.from({ length: 2100 }, (_, i) => `${item}/${i + 1}`)
          .flatMap((it) => [[`${it}/metadata.yaml`, "x"], [`${it}/raw`, "x"]]),
      ),
    );
    await commit(team.machine(), { "files/x": "x" });
    let [listings, inserts] = [0, 0];
    const relay = team.relay({
      async onRequest({ name, body }) {
        if (body.aggregate === "swamp_revisions") listings++;
        if (name !== "insert" || ++inserts !== 3) return;
        assert.equal(listings, 1);
        // Version 999 sorts last by path, so the import has not committed it yet.
        await commit(team.machine(), { [`${item}/999/raw`]: "ours" });
      },
    });
    const done = await admin(
      team.machine({ uri: relay.uri }),
      "import",
      IMPORT,
    );
    assert.deepEqual([done.imported, done.differing, listings], [
      2000,
      2201,
      2,
    ]);
  },
);
