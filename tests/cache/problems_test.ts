// A path that cannot sync gets one warning, with a remedy that works. All other
// paths still sync.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { MAX_FILE_BYTES } from "../../extensions/datastores/mongodb/base/limits.ts";
import { isRefusedByWindows } from "../../extensions/datastores/mongodb/base/paths.ts";
import { admin, commit, storedFiles } from "../admin/support.ts";
import { modelDir, modelNamed } from "../support/host.ts";
import { noise, teamTest } from "../support/team.ts";

const [web, db] = [modelNamed("web"), modelNamed("db")];
const result = `${modelDir(web)}/result`;
const loseChunks = (team) => team.db.collection("swamp_chunks").deleteMany({});
const large = () => ({ attributes: { text: noise(40_000).join() } });

teamTest(
  "a file with a backslash in its name gets one warning, does not stop runs, and syncs once renamed",
  async (team) => {
    const a = team.machine();
    await a.runModel(web);
    a.write("auto-definitions/a\\b.yaml", "x");
    for (let run = 0; run < 2; run++) {
      assert.equal(
        (await a.runModel(web)).pushed,
        13,
      );
    }
    assert.equal(team.warnings.length, 1);
    assert.match(
      team.warnings[0],
      /a\\\\b\.yaml.*backslash\. Rename or remove it/,
    );
    const { ok, skipped } = await admin(a, "rescan");
    assert.deepEqual([ok, skipped.map(({ path }) => path)], [false, [
      "auto-definitions/a\\b.yaml",
    ]]);

    Deno.renameSync(
      a.at("auto-definitions/a\\b.yaml"),
      a.at("auto-definitions/ab.yaml"),
    );
    assert.equal((await a.sync()).pushed, 1);
    assert.equal((await admin(a, "rescan")).ok, true);
  },
);

teamTest(
  "a run whose result is too large to push fails, and the next run succeeds",
  async (team) => {
    const a = team.machine();
    await a.runModel(web);
    const run = a.underModelLock(web, async (sync) => {
      await a.save("files/other", "x");
      await sync.markDirty({ relPath: result });
      for (const name of ["raw", "metadata.yaml"]) {
        a.write(`${result}/2/${name}`, "");
      }
      Deno.truncateSync(a.at(`${result}/2/raw`), MAX_FILE_BYTES + 1);
      a.write(`${result}/latest`, "2");
    });
    await assert.rejects(run, {
      code: "over_limit",
      message: /result\/2\/raw/,
    });
    let stored = await storedFiles(team);
    assert.deepEqual(
      ["files/other", `${result}/latest`, `${result}/2/metadata.yaml`].map((
        it,
      ) => stored[it]),
      ["x", "1", undefined],
    );

    assert.equal((await a.runModel(web)).version, 3);
    stored = await storedFiles(team);
    assert.equal(stored[`${result}/latest`], "3");
    assert.equal(team.warnings.length, 1);
  },
);

teamTest(
  "reading a version whose stored content is lost fails, and the next run does not reuse its number",
  async (team) => {
    await team.machine().runModel(web, large());
    await loseChunks(team);
    const b = team.machine();
    await b.runModel(db);
    assert.equal((await b.runModel(web)).version, 2);
    assert.equal(existsSync(b.at(`${result}/1/raw`)), false);
    await assert.rejects(b.service.hydrateFile(`${result}/1/raw`), {
      code: "damaged_content",
    });
    assert.equal(team.warnings.length, 1);
    assert.match(
      team.warnings[0],
      /result\/1\/raw" is damaged.*`check`.*delete or overwrite/,
    );
  },
);

teamTest(
  "a push succeeds when a teammate has changed the metadata of a version whose stored content is lost",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await a.runModel(web, large());
    await loseChunks(team);
    await b.sync();
    const metadata = `${result}/1/metadata.yaml`;
    await commit(a, { [metadata]: `${a.read(metadata)}note: x\n` });
    await b.service.markDirty({ relPath: `${result}/1` });
    await b.save("files/other", "x");
    assert.equal(await b.push(), 1);
  },
);

const REMEDIES = {
  "repaired": async (holder) => {
    await admin(holder, "check", { repair: true });
    return holder.read("files/big");
  },
  "overwritten": async (_holder, machine) => {
    await commit(machine, { "files/big": "replacement" });
    return "replacement";
  },
  "deleted": async (_holder, machine) => {
    await machine.service.markDirty({ relPath: "files/big" });
    if (existsSync(machine.at("files/big"))) machine.remove("files/big");
    await machine.push();
  },
};

for (const [what, remedy] of Object.entries(REMEDIES)) {
  for (const hadOlder of [false, true]) {
    teamTest(
      `a file whose stored content is lost can be ${what}${
        hadOlder ? " while a cache holds an older copy" : ""
      }`,
      async (team) => {
        const [holder, b] = [team.machine(), team.machine()];
        if (hadOlder) await commit(holder, { "files/big": "older" });
        await b.sync();
        await commit(holder, {
          "files/big": noise(40_000).join(),
          "files/fine": "x",
        });
        await loseChunks(team);
        assert.deepEqual(await b.sync(), { pulled: 1, pushed: 0 });

        const expected = await remedy(holder, b);
        await b.sync();
        assert.equal(b.files()["files/big"], expected);
        assert.deepEqual(await storedFiles(team), b.files());
        assert.equal(team.warnings.length, 1);
        assert.equal((await admin(b, "rescan")).ok, true);
      },
    );
  }
}

teamTest(
  "a write that conflicts with a damaged stored file is kept as one conflict, however often it is pushed",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await commit(a, { "files/big": noise(100_000) });
    await loseChunks(team);
    await b.save("files/big", "loser");
    for (let push = 0; push < 3; push++) assert.equal(await b.push(), 0);
    assert.equal((await admin(b, "conflicts")).count, 1);
  },
);

teamTest(
  "a pull skips a malformed revision, and downloads the file once the revision is corrected",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await commit(a, { "files/x": "x", "files/y": "y" });
    const setSize = (size) =>
      team.db.collection("swamp_revisions").updateOne({ path: "files/x" }, {
        $set: { size },
      });
    await setSize("one");
    assert.equal(await b.pull(), 1);
    await setSize(1);
    assert.equal(await b.pull(), 1);
    assert.deepEqual(b.files(), a.files());
  },
);

for (const text of ['{"store":', '[["",1]]']) {
  teamTest(
    `an index with a flipped bit in ${text} is reported as damaged and rebuilt`,
    async (team) => {
      const [a, b] = [team.machine(), team.machine()];
      await commit(a, { "files/x": "1" });
      const file = a.at(".datastore-mongodb/index.db");
      const stored = Deno.readFileSync(file);
      const whole = new TextDecoder("latin1").decode(stored);
      assert.ok(whole.includes(text));
      // In the second case the flip turns the cursor from 1 into 3, so a pull
      // would skip the next commit.
      for (
        let at = -1;
        (at = whole.indexOf(text, at + 1)) >= 0;
      ) stored[at + 5] ^= 2;
      Deno.writeFileSync(file, stored);
      await commit(b, { "files/y": "2" });
      assert.deepEqual(await a.sync(), { pulled: 1, pushed: 0 });
      assert.match(team.warnings.join(), /index\.db was damaged/);
    },
  );
}

for (const transfer of ["upload", "download"]) {
  teamTest(
    `a commit does not wait for a parallel step's ${transfer}`,
    async (team) => {
      const [started, mayGoOn] = [
        Promise.withResolvers(),
        Promise.withResolvers(),
      ];
      const relay = team.relay();
      const a = team.machine({ uri: relay.uri });
      await a.runModel(web);
      await a.save("files/small", "x");
      const manifest = await a.service.preparePush();
      const sender = transfer === "upload" ? a : team.machine();
      await sender.save("files/large", noise(200_000));
      if (transfer === "download") await sender.push();

      relay.onRequest = async ({ body }) => {
        if ((body.insert ?? body.find) !== "swamp_chunks") return;
        started.resolve();
        await mayGoOn.promise;
      };
      const slow = transfer === "upload" ? a.push() : a.pull();
      await started.promise;
      const signal = AbortSignal.timeout(20_000);
      assert.equal(
        await a.service.commitPush(manifest, { signal }).finally(
          mayGoOn.resolve,
        ),
        1,
      );
      assert.equal(await slow, 1);
      assert.deepEqual(a.files(), await storedFiles(team));
    },
  );
}

Deno.test("names that Windows refuses or misreads are detected, and similar valid names are not", () => {
  const refused = [
    "CON",
    "nul.yaml",
    "a/Aux/b",
    "COM1",
    "lpt9.txt",
    "a:b",
    "a\tb",
    "end.",
    "DATAST~1",
    "SECRET~1/key",
    "REPOR~12.TXT",
  ];
  const allowed = [
    "console",
    "COM10",
    "null.yaml",
    "a~b",
    "a long name~1",
    "data/t/id/1/raw",
  ];
  assert.deepEqual(
    [...refused, ...allowed].filter(isRefusedByWindows),
    refused,
  );
});

teamTest(
  "a version's content that was emptied in the cache is restored with a warning, not pushed",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    const raw = `${result}/1/raw`;
    await a.runModel(web);
    await b.sync();
    Deno.truncateSync(b.at(raw), 0);
    assert.equal((await b.runModel(web)).pushed, 13);
    assert.equal((await storedFiles(team))[raw], a.read(raw));
    assert.match(team.warnings.join(), /1\/raw" in the cache had been emptied/);
    assert.equal(b.read(raw), a.read(raw));
    assert.equal(team.warnings.length, 1);
  },
);
