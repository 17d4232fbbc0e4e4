import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { modelNamed } from "../support/host.ts";
import { noise, teamTest } from "../support/team.ts";

const MIB = 1024 * 1024;
const web = modelNamed("web");

teamTest(
  "a run's files reach another machine, whose next run continues the version numbers",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    assert.equal((await a.runModel(web)).pushed, 14);
    assert.deepEqual(await b.sync(), { pulled: 14, pushed: 0 });
    assert.deepEqual(b.files(), a.files());

    const run = await b.runModel(web);
    assert.equal(run.version, 2);
    assert.deepEqual(await a.sync(), { pulled: run.pushed, pushed: 0 });
    assert.deepEqual(a.files(), b.files());
    assert.deepEqual(team.warnings, []);
  },
);

teamTest("files from empty to 17 MiB arrive byte for byte", async (team) => {
  const [a, b] = [team.machine(), team.machine()];
  const sizes = [0, 1, 32_768, 32_769, MIB, MIB + 1, 17 * MIB + 5];
  const files = sizes.flatMap((size) => [
    [`files/noise-${size}`, noise(size)] as const,
    [`files/zeros-${size}`, new Uint8Array(size)] as const,
  ]);
  for (const [path, bytes] of files) await a.save(path, bytes);
  assert.equal(await a.push(), files.length);
  assert.equal(await b.pull(), files.length);
  for (const [path, bytes] of files) {
    assert.deepEqual(Deno.readFileSync(b.at(path)), bytes, path);
  }
});

teamTest(
  "files with unusual but legal names sync, at any depth",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    const paths = [
      "top",
      "README.md",
      "one/down",
      "constructor/x",
      "__proto__/x",
      "$where/$gt",
      "files/a.b.c/.hidden",
      "files/with space/ünï-🦆.json",
      "files/new\nline",
      "files/.*/[x]",
      "data/t/id/secrets/1/raw",
      "data/t/id/bundles/latest",
    ];
    await a.push();
    for (const path of paths) await a.save(path, path);
    assert.equal(await a.push(), paths.length);
    await b.pull();
    assert.deepEqual(b.files(), Object.fromEntries(paths.map((p) => [p, p])));
  },
);

teamTest(
  "replacing a file with a directory, and the reverse, reaches another machine",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await a.save("files/x", "file");
    await a.push();
    await b.pull();

    a.remove("files/x");
    await a.save("files/x/deep/y", "inner");
    assert.equal(await a.push(), 2);
    assert.equal(await b.pull(), 2);
    assert.deepEqual(b.files(), { "files/x/deep/y": "inner" });

    a.remove("files/x");
    await a.save("files/x", "file again");
    assert.equal(await a.push(), 2);
    assert.equal(await b.pull(), 2);
    assert.deepEqual(b.files(), { "files/x": "file again" });
  },
);

teamTest(
  "a pull removes a deleted directory entirely, even if it holds a .DS_Store",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await a.save("data/t/id/name/1/raw", "x");
    await a.save("data/t/other/name/1/raw", "y");
    await a.push();
    await b.pull();
    b.write("data/t/id/name/1/.DS_Store", "left by the Finder");
    await a.delete("data/t/id");
    assert.equal(await a.push(), 1);
    assert.equal(await b.pull(), 1);
    assert.equal(existsSync(b.at("data/t/id")), false);
    assert.deepEqual(b.files(), { "data/t/other/name/1/raw": "y" });
  },
);

teamTest(
  "a cache's first push sends unmarked files, and later pushes do not",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    a.write("files/first", "unmarked, but the first push walks");
    assert.equal(await a.push(), 1);
    a.write("files/unmarked", "x");
    await a.save("files/marked", "y");
    assert.equal(await a.push(), 1);
    assert.deepEqual(await a.sync(), { pulled: 0, pushed: 0 });
    await b.pull();
    assert.deepEqual(Object.keys(b.files()), ["files/first", "files/marked"]);
  },
);

teamTest(
  "after a bulk mark, a push sends exactly the new, edited and deleted files",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    for (const name of ["same", "edited", "gone"]) {
      a.write(`files/${name}`, name);
    }
    await a.push();
    await a.service.markDirty();
    a.write("files/same", "same");
    a.write("files/edited", "anew");
    a.write("files/new", "new");
    a.remove("files/gone");
    assert.equal(await a.push(), 3);
    await b.pull();
    assert.deepEqual(b.files(), a.files());
  },
);

teamTest(
  "an edit that keeps the file's size and modification time is pushed",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    const time = new Date("2020-01-01");
    const editInPlace = async (text) => {
      await a.service.markDirty({ relPath: "files/x" });
      Deno.writeTextFileSync(a.at("files/x"), text);
      Deno.utimeSync(a.at("files/x"), time, time);
    };
    a.write("files/x", "");
    await editInPlace("aaaa");
    await a.push();
    await editInPlace("bbbb");
    assert.equal(await a.push(), 1);

    // Wait until the change time is in a past second, so that the index trusts
    // the file's size and times.
    await new Promise((resolve) => setTimeout(resolve, 1100));
    await a.service.markDirty({ relPath: "files/x" });
    assert.equal(await a.push(), 0);
    await editInPlace("cccc");
    assert.equal(await a.push(), 1);
    await b.pull();
    assert.equal(b.read("files/x"), "cccc");
  },
);

teamTest(
  "a push right after a pull uploads nothing, even after a bulk mark",
  async (team) => {
    const relay = team.relay();
    const [a, b] = [team.machine(), team.machine({ uri: relay.uri })];
    await a.runModel(web);
    await b.pull();
    await b.service.markDirty();
    relay.reset();
    assert.equal(await b.push(), 0);
    assert.deepEqual(relay.stats.commands.map((c) => c.name), ["aggregate"]);
  },
);

teamTest(
  "secrets, bundles, locks and other local-only files are never pushed",
  async (team) => {
    const a = team.machine();
    const local = [
      "secrets/vault/key",
      "bundles/x.js",
      "vault-bundles/x.js",
      "ns/secrets/key",
      "ns/report-bundles/x.js",
      "_catalog.db",
      "data/_catalog.db-wal",
      "data/t/id/.lock",
      ".datastore.lock",
      ".locks/ns.lock",
      "ns/.namespace.json",
      `data/t/.${crypto.randomUUID()}.tmp`,
      ".datastore-index.json",
      ".push-queue.json",
      "_index/x",
      "_control/x",
      "_blobs/x",
      "_litestream/x",
      "files/.DS_Store",
      "data/t/id/name/1/._raw",
      "Thumbs.db",
      "files/.nfs000000000001a2b300000004",
      "workflow-runs/w/.runs-index.json",
    ];
    for (const path of local) await a.save(path, "local");
    await a.save("files/shared", "x");
    assert.equal(await a.push(), 1);
    for (const path of local) await a.save(path, "marked alone");
    assert.equal(await a.push(), 0);
    const stored = await team.db.collection("swamp_revisions").distinct("path");
    assert.deepEqual(stored.filter(Boolean), ["files/shared"]);
  },
);

teamTest(
  "a pull that changes a workflow run removes swamp's run index of that workflow only",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    const run = "workflow-runs/w/workflow-run-1.yaml";
    await a.save(run, "status: running");
    await a.push();
    await b.pull();
    b.write("workflow-runs/w/.runs-index.json", "{}");
    const [changed, other] = ["w", "other"]
      .map((id) => `../repo/.swamp/workflow-runs/${id}/.runs-index.json`);
    for (const path of [changed, other]) b.write(path, "{}");
    await a.save(run, "status: succeeded");
    await a.push();
    await b.pull();
    assert.deepEqual(b.files(), { [run]: "status: succeeded" });
    assert.deepEqual([changed, other].map((it) => existsSync(b.at(it))), [
      false,
      true,
    ]);
  },
);

teamTest("neither a push nor a pull follows a symbolic link", async (team) => {
  const [a, b] = [team.machine(), team.machine()];
  const outside = `${team.dir}/outside`;
  Deno.mkdirSync(outside);
  Deno.writeTextFileSync(`${outside}/private`, "private");
  await a.save("files/dir/x", "x");
  Deno.symlinkSync(outside, a.at("files/link"));
  Deno.symlinkSync(`${outside}/private`, a.at("files/file-link"));
  await a.service.markDirty({ relPath: "files/link/private" });
  await a.service.markDirty({ relPath: "../outside" });
  assert.equal(await a.push(), 1);

  Deno.mkdirSync(b.at("files"));
  Deno.symlinkSync(outside, b.at("files/dir"));
  assert.equal(await b.pull(), 0);
  assert.match(team.warnings.join(), /"files\/dir" in the cache is a symbolic/);
  assert.equal(existsSync(`${outside}/x`), false);
});

teamTest(
  "a pull writes a version's files before the `latest` that names the version",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    a.layDownRuns(web, 3);
    await a.push();
    const { renameSync } = Deno;
    const landed = [];
    Deno.renameSync = (from, to) => {
      renameSync(from, to);
      if (!to.endsWith("/latest")) return;
      const version = `${to.slice(0, -6)}${Deno.readTextFileSync(to)}`;
      landed.push(
        ["raw", "metadata.yaml"].map((n) => existsSync(`${version}/${n}`)),
      );
    };
    await b.pull().finally(() => Deno.renameSync = renameSync);
    assert.deepEqual(landed, Array(4).fill([true, true]));
  },
);

teamTest(
  "a prepared push is invisible until commitPush, can be prepared again, and commits once from its own cache only",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await a.push();
    await a.save("files/x", "x");
    await a.service.preparePush();
    assert.equal(await b.pull(), 0);
    const manifest = await a.service.preparePush();
    assert.equal(await a.service.commitPush(manifest), 1);
    assert.equal(await a.service.commitPush(manifest), 0);
    assert.equal(await b.pull(), 1);
    await assert.rejects(b.service.commitPush(manifest), { code: "bad_input" });
  },
);

teamTest(
  "aborting the signal ends a push, a pull or preparePush with an AbortError",
  async (team) => {
    const relay = team.relay();
    const a = team.machine({ uri: relay.uri });
    await a.save("files/x", "x");
    for (const call of [a.push, a.pull, a.service.preparePush]) {
      const controller = new AbortController();
      relay.onRequest = ({ kind }) => {
        if (kind === "command") controller.abort(new Error("swamp's reason"));
      };
      await assert.rejects(call({ signal: controller.signal }), {
        name: "AbortError",
      });
    }
    relay.onRequest = undefined;
    assert.equal(await a.push(), 1);
  },
);

teamTest(
  "a store in a newer format is refused before anything is written",
  async (team) => {
    await team.machine().runModel(web);
    await team.db.collection("swamp_heads").updateOne({}, {
      $set: { format: 3 },
    });
    const relay = team.relay();
    const b = team.machine({ uri: relay.uri });
    await b.save("files/x", "x");
    const calls = [
      b.push,
      b.pull,
      b.sync,
      () => b.runModel(web),
      () => b.service.controlPlaneStore().put("key", new Uint8Array()),
      () => b.provider().registerNamespace("", "ns", "repo"),
    ];
    for (const call of calls) {
      await assert.rejects(call, { code: "newer_format" });
    }
    const sent = new Set(relay.stats.commands.map(({ name }) => name));
    assert.deepEqual([...sent].sort(), ["aggregate", "find"]);
    assert.deepEqual(b.files(), { "files/x": "x" });
  },
);

teamTest(
  "two prefixes in one database share neither files nor locks",
  async (team) => {
    const [a, b] = [team.machine(), team.machine({ prefix: "other" })];
    await a.runModel(web);
    await a.lock().withLock(async () => {
      assert.deepEqual(await b.sync(), { pulled: 0, pushed: 0 });
    });
  },
);
