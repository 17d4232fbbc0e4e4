// Lazy caches, and pulls of some models or directories.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { modelDir, modelNamed } from "../support/host.ts";
import { teamTest } from "../support/team.ts";

const [web, db] = [modelNamed("web"), modelNamed("db")];
const result = `${modelDir(web)}/result`;
const LAZY = { metadataOnly: true };
const rawsOf = (machine) =>
  Object.keys(machine.files()).filter((path) => path.endsWith("/raw"));

/** A writer with two runs of `web`, and a cache that has their metadata. */
async function writerAndLazy(team) {
  const [writer, lazy] = [team.machine(), team.machine()];
  for (let i = 0; i < 2; i++) await writer.runModel(web);
  await lazy.pull(LAZY);
  return [writer, lazy];
}

teamTest(
  "a metadata-only pull transfers no version's content",
  async (team) => {
    const replies = [];
    const relay = team.relay({
      onReply: (_, reply) => void replies.push(reply),
    });
    const [a, b] = [team.machine(), team.machine({ uri: relay.uri })];
    for (const [version, files] of [[1, 10], [2, 9]]) {
      await a.runModel(web, { attributes: { secret: "content-marker" } });
      assert.equal(await b.pull(LAZY), files);
      assert.ok(existsSync(b.at(`${result}/${version}/metadata.yaml`)));
    }
    assert.deepEqual(rawsOf(b), []);
    const sentRaws = () =>
      replies.flatMap(({ cursor }) => cursor?.firstBatch ?? [])
        .filter(({ bytes }) => bytes?.toString().includes('{"secret"')).length;
    assert.equal(sentRaws(), 0);

    assert.equal(await b.pull(), 8);
    assert.equal(sentRaws(), 2);
    assert.deepEqual(b.files(), a.files());
  },
);

teamTest(
  "hydrateFile downloads the file and returns true, or returns false if the version is deleted or unknown",
  async (team) => {
    const [writer, lazy] = await writerAndLazy(team);
    const { hydrateFile } = lazy.service;
    const raw = `${result}/1/raw`;
    const answers = await Promise.all(
      [raw, raw, raw].map((it) => hydrateFile(it)),
    );
    assert.deepEqual(answers, [true, true, true]);
    assert.deepEqual(rawsOf(lazy), [raw]);
    assert.equal(lazy.read(raw), writer.read(raw));

    await writer.delete(`${result}/2`);
    await writer.push();
    assert.equal(await hydrateFile(`${result}/2/raw`), false);
    assert.equal(await hydrateFile(`${result}/9/raw`), false);
    await assert.rejects(hydrateFile("../x"), { code: "bad_input" });

    await lazy.delete(`${result}/1`);
    assert.equal(await hydrateFile(raw), false, "an unpushed delete stands");
  },
);

teamTest(
  "hydrateFile also updates the metadata of a version that a teammate replaced",
  async (team) => {
    const [writer, lazy] = await writerAndLazy(team);
    await writer.save(`${result}/2/raw`, "new raw");
    await writer.save(`${result}/2/metadata.yaml`, "new metadata");
    await writer.push();
    assert.equal(await lazy.service.hydrateFile(`${result}/2/raw`), true);
    assert.equal(lazy.read(`${result}/2/metadata.yaml`), "new metadata");
  },
);

teamTest(
  "no push from a lazy cache deletes unfetched content",
  async (team) => {
    const [writer, lazy] = await writerAndLazy(team);
    await lazy.service.hydrateFile(`${result}/2/raw`);
    lazy.remove(`${result}/2/raw`);
    for (
      const relPath of [result, `${result}/1`, `${result}/1/raw`, undefined]
    ) {
      await lazy.service.markDirty({ relPath });
      assert.equal(await lazy.push(), 0, relPath);
    }
    await lazy.pull();
    assert.deepEqual(lazy.files(), writer.files());
  },
);

teamTest(
  "deleting a version in a lazy cache also deletes its unfetched content from the store",
  async (team) => {
    const [writer, lazy] = await writerAndLazy(team);
    await lazy.delete(`${result}/1`);
    assert.equal(await lazy.push(), 2);
    assert.equal(await writer.pull(), 2);
    assert.equal(existsSync(writer.at(`${result}/1`)), false);

    await writer.delete(result);
    await writer.push();
    await lazy.pull(LAZY);
    assert.equal(existsSync(lazy.at(result)), false);
  },
);

teamTest(
  "a metadata-only pull removes fetched content that has changed in the store",
  async (team) => {
    const [writer, lazy] = await writerAndLazy(team);
    const raw = `${result}/1/raw`;
    await lazy.service.hydrateFile(raw);
    await writer.save(raw, "appended to");
    await writer.push();
    assert.equal(await lazy.pull(LAZY), 1);
    assert.deepEqual(rawsOf(lazy), []);
    await lazy.service.hydrateFile(raw);
    assert.equal(lazy.read(raw), "appended to");
  },
);

teamTest(
  "a run's pull in a lazy cache fetches all of its model's content, and only the newest JSON of other models",
  async (team) => {
    const writer = team.machine();
    for (const model of [web, db, db]) await writer.runModel(model);
    await writer.save("auto-definitions/t/m.yaml", "needed");
    await writer.push();

    const byConfig = team.machine({ hydrationStrategy: "lazy" });
    const byMarker = team.machine();
    Deno.writeTextFileSync(
      `${byMarker.repoDir}/.swamp.yaml`,
      "datastore:\n  hydrationStrategy: lazy\n",
    );
    for (const lazy of [byConfig, byMarker]) {
      await lazy.pull({ context: { models: [web] } });
      const own = rawsOf(writer).filter((path) =>
        path.startsWith(modelDir(web))
      );
      const newestJson = ["report-swamp-method-summary-json", "result"]
        .map((name) => `${modelDir(db)}/${name}/2/raw`);
      assert.deepEqual(rawsOf(lazy), [...own, ...newestJson]);
      assert.equal(lazy.read("auto-definitions/t/m.yaml"), "needed");
      await lazy.pull();
      assert.deepEqual(lazy.files(), writer.files());
    }
  },
);

teamTest(
  "a full pull still gets the changes that an earlier pull of some directories skipped",
  async (team) => {
    const [a, b] = [0, 1].map(() => team.machine({ namespace: "ns" }));
    const config = { subdirs: ["config"] };
    for (const round of ["one", "two"]) {
      for (const dir of ["config", "config-old", "files"]) {
        await a.save(`ns/${dir}/x`, round);
      }
      await a.push();
      assert.equal(await b.pull(config), 1);
      assert.equal(b.read("ns/config/x"), round);
      assert.equal(await b.pull(config), 0);
      assert.equal(await b.pull(), 2);
    }
    assert.deepEqual(b.files(), a.files());
    await assert.rejects(b.pull({ subdirs: ["../other"] }), {
      code: "bad_input",
    });
  },
);

teamTest(
  "previewPush writes nothing, and gives the counts of the push that follows",
  async (team) => {
    const relay = team.relay();
    const [a, b] = [team.machine({ uri: relay.uri }), team.machine()];
    for (const name of ["edited", "gone", "same", "lost"]) {
      await a.save(
        `files/${name}`,
        "1",
      );
    }
    assert.deepEqual(await a.service.previewPush(), {
      total: 4,
      new: 4,
      changed: 0,
      deleted: 0,
    });
    assert.deepEqual(await team.db.listCollections().toArray(), []);
    await a.push();
    await b.pull();
    await b.save("files/lost", "theirs");
    await b.push();

    for (const name of ["edited", "new", "lost"]) {
      await a.save(
        `files/${name}`,
        "2",
      );
    }
    await a.save("files/same", "1");
    await a.delete("files/gone");
    const before = a.files();
    relay.reset();
    assert.deepEqual(await a.service.previewPush(), {
      total: 3,
      new: 1,
      changed: 1,
      deleted: 1,
    });
    assert.deepEqual(relay.stats.commands.map(({ name }) => name), [
      "aggregate",
      "find",
    ]);
    assert.deepEqual(a.files(), before);
    assert.equal(await a.push(), 3);
  },
);

teamTest(
  "a run in a lazy cache fetches other models' newest JSON that an earlier pull left out",
  async (team) => {
    const [writer, lazy] = await writerAndLazy(team);
    await lazy.runModel(db);
    assert.equal(lazy.read(`${result}/2/raw`), writer.read(`${result}/2/raw`));

    await writer.delete(`${result}/2`);
    writer.write(`${result}/latest`, "1");
    await writer.push();
    await lazy.pull({ subdirs: ["data"] });
    await lazy.runModel(db);
    assert.equal(lazy.read(`${result}/1/raw`), writer.read(`${result}/1/raw`));
    assert.deepEqual(team.warnings, []);
  },
);

teamTest(
  "a run in a lazy cache warns once about another model's JSON that is too large to fetch automatically",
  async (team) => {
    const [writer, lazy] = await writerAndLazy(team);
    await writer.runModel(web, {
      attributes: { text: "x".repeat(1024 * 1024) },
    });
    for (let run = 0; run < 2; run++) await lazy.runModel(db);
    assert.equal(existsSync(lazy.at(`${result}/3/raw`)), false);
    assert.equal(team.warnings.length, 1);
    assert.match(
      team.warnings[0],
      /result\/3\/raw.*over 1 MiB.*swamp data get/,
    );
    assert.equal(await lazy.service.hydrateFile(`${result}/3/raw`), true);
  },
);

teamTest(
  "the poll of `swamp serve` downloads no content into a lazy cache",
  async (team) => {
    const [writer, byPull] = await writerAndLazy(team);
    const byConfig = team.machine({ hydrationStrategy: "lazy" });
    await writer.runModel(web);
    for (const lazy of [byPull, byConfig]) {
      await lazy.pull({ subdirs: ["config", "data", "auto-definitions"] });
      assert.equal(lazy.read(`${result}/latest`), "3");
      assert.deepEqual(rawsOf(lazy), []);
    }
  },
);

teamTest(
  "hydrateFile downloads truncated content again, but leaves a marked edit alone",
  async (team) => {
    const [writer, full] = [team.machine(), team.machine()];
    const raw = `${result}/1/raw`;
    await writer.runModel(web);
    await full.pull();
    for (const machine of [full, writer]) {
      const whole = machine.read(raw);
      Deno.truncateSync(machine.at(raw), 5);
      assert.equal(await machine.service.hydrateFile(raw), true);
      assert.equal(machine.read(raw), whole);
    }

    await writer.save(raw, `${writer.read(raw)} and more`);
    await writer.push();
    assert.equal(await full.service.hydrateFile(raw), true);
    assert.equal(full.read(raw), writer.read(raw));

    await full.save(raw, "an edit");
    assert.equal(await full.service.hydrateFile(raw), true);
    assert.equal(full.read(raw), "an edit");
  },
);
