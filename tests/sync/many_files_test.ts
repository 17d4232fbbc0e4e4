// Caches so large that a push scans them in batches, and a first pull takes
// several pages of results.
import assert from "node:assert/strict";
import { existsSync, readdirSync } from "node:fs";
import { STATE_DIRECTORY } from "../../extensions/datastores/mongodb/cache/disk.ts";
import { parseConfig } from "../../extensions/datastores/mongodb/config/schema.ts";
import { collectStep } from "../../extensions/datastores/mongodb/store/upkeep/collect.ts";
import { storeOpener } from "../../extensions/datastores/mongodb/store/store.ts";
import { teamTest } from "../support/team.ts";

const item = "data/t/m/result";
const VERSIONS = 1050;

/**
 * Writes 2,102 files. `audit/first` shifts them by one, so that a page ends
 * between a version's two files.
 */
function layDown(machine, prefix = "") {
  machine.write(`${prefix}audit/first`, "first");
  for (let version = 1; version <= VERSIONS; version++) {
    machine.write(`${prefix}${item}/${version}/raw`, `raw ${version}`);
    machine.write(`${prefix}${item}/${version}/metadata.yaml`, `n: ${version}`);
  }
  machine.write(`${prefix}${item}/latest`, String(VERSIONS));
  return 2 * VERSIONS + 2;
}

const isLaterPage = ({ body }) =>
  body.pipeline?.[0].$match?.path?.$gt !== undefined;

/** The version whose two files lie on either side of the first page's end. */
function splitVersion(machine) {
  const [last, next] = Object.keys(machine.files()).slice(1999);
  const version = last.replace("/metadata.yaml", "");
  assert.equal(next, `${version}/raw`);
  return version;
}

teamTest(
  "a namespace of 2,102 files is pulled whole in three requests, and later pushes send only changes",
  async (team) => {
    const relay = team.relay();
    const a = team.machine({ namespace: "ns" });
    const b = team.machine({ namespace: "ns", uri: relay.uri });
    const count = layDown(a, "ns/");
    assert.equal(await a.push(), count);
    for (const namespace of ["ns-2", "ns0"]) {
      const neighbour = team.machine({ namespace });
      await neighbour.save(`${namespace}/files/x`, "x");
      await neighbour.push();
    }
    assert.equal(await b.pull(), count);
    assert.deepEqual(b.files(), a.files());
    // One request for the head and two for the pages, which include the content
    // of small files.
    assert.equal(relay.stats.commands.length, 3);

    await b.service.markDirty();
    b.remove(`ns/${item}/7`);
    b.write(`ns/${item}/999/raw`, "changed");
    b.write("ns/files/new", "new");
    assert.equal(await b.push(), 4);
    assert.equal(await a.pull(), 4);
    assert.deepEqual(a.files(), b.files());
  },
);

teamTest(
  "a conflict covers both files of a version, even if a pull gets them in different pages",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    layDown(a);
    await a.push();
    const version = splitVersion(a);
    await b.save(`${version}/raw`, "ours");
    await b.pull();
    assert.equal(b.read(`${version}/raw`), "ours");
    assert.equal(existsSync(b.at(`${version}/metadata.yaml`)), false);

    assert.equal(await b.push(), 0);
    assert.match(team.warnings.join(), /Conflict on .*raw.*are kept/);
    assert.deepEqual(b.files(), a.files());
  },
);

teamTest(
  "a stored path that is not a string, at the end of a page, is skipped without ending the pull",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    const count = layDown(a);
    await a.push();
    const path = `${splitVersion(a)}/metadata.yaml`;
    await team.db.collection("swamp_revisions")
      .updateOne({ path }, { $set: { path: [path] } });
    assert.equal(await b.pull(), count - 1);
    assert.match(team.warnings.join(), /Ignored the store's path/);
  },
);

for (const collected of [false, true]) {
  const event = collected ? "a commit and a collection" : "a commit";
  teamTest(
    `a pull gets one consistent state despite ${event} between two of its pages`,
    async (team) => {
      const relay = team.relay();
      const a = team.machine({ historyDays: 0 });
      const b = team.machine({ uri: relay.uri });
      layDown(a);
      await a.save("files/last", "old");
      await a.push();
      const before = a.files();
      relay.onRequest = async (request) => {
        if (!isLaterPage(request)) return;
        relay.onRequest = undefined;
        await a.save("audit/first", "new");
        await a.save("files/last", "new");
        await a.push();
        if (!collected) return;
        await collectStep(storeOpener(parseConfig(a.config), a.repoDir)());
      };
      await b.pull();
      assert.equal(a.read("files/last"), "new");
      assert.deepEqual(b.files(), collected ? a.files() : before);
      await b.pull();
      assert.deepEqual(b.files(), a.files());
      assert.equal(await b.push(), 0);
    },
  );
}

teamTest(
  "a first push of many files detects the few that the store already has, and keeps the store's content",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    // Include the newest version, or all local versions above 500 would be
    // conflicts too.
    for (const version of [500, VERSIONS]) {
      await a.save(`${item}/${version}/raw`, "theirs");
      await a.save(`${item}/${version}/metadata.yaml`, "theirs: 1");
    }
    await a.save(`${item}/latest`, String(VERSIONS));
    await a.save("audit/first", "first");
    await a.push();
    const count = layDown(b);
    b.write("files/own", "own");
    assert.equal(await b.push(), count + 1 - 6);
    assert.equal(b.read(`${item}/500/raw`), "theirs");
    assert.equal(b.read(`${item}/latest`), String(VERSIONS));
    assert.equal(team.warnings.length, 1);
    await a.pull();
    assert.deepEqual(a.files(), b.files());
  },
);

teamTest(
  "a pull merges its files into a directory that swamp creates at the same moment, and keeps swamp's file",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    for (const name of ["x", "y"]) await a.save(`files/deep/${name}`, "theirs");
    await a.push();
    const { renameSync } = Deno;
    Deno.renameSync = (from, to) => {
      Deno.renameSync = renameSync;
      assert.equal(to, b.at("files"));
      b.write("files/deep/x", "ours");
      renameSync(from, to);
    };
    assert.equal(await b.pull().finally(() => Deno.renameSync = renameSync), 1);
    assert.deepEqual(b.files(), {
      "files/deep/x": "ours",
      "files/deep/y": "theirs",
    });
    assert.deepEqual(readdirSync(b.at(`${STATE_DIRECTORY}/drafts`)), []);
  },
);
