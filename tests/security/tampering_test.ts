import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { zstdCompressSync } from "node:zlib";
import { DatastoreError } from "../../extensions/datastores/mongodb/base/errors.ts";
import { MIB } from "../../extensions/datastores/mongodb/base/limits.ts";
import { STATE_DIRECTORY } from "../../extensions/datastores/mongodb/cache/disk.ts";
import { filesIn, noise, type Team, teamTest } from "../support/team.ts";

/**
 * Fills the store with one good file and one victim. Returns a function that
 * tampers with the store.
 */
async function seeded(team: Team, victim: string | Uint8Array = "victim") {
  const writer = team.machine({ queryable: false });
  await writer.save("files/good", "good");
  await writer.save("files/victim", victim);
  await writer.push();

  /**
   * Runs `check` while one document of `collection` has `fields` set, then
   * restores the document.
   */
  return async function tampered(
    collection: string,
    fields: object,
    check: () => Promise<void>,
  ): Promise<void> {
    const documents = team.db.collection(`swamp_${collection}`);
    const filter = collection === "revisions" ? { path: "files/victim" } : {};
    const original = (await documents.findOne(filter))!;
    const { _id } = original;
    await documents.updateOne({ _id }, { $set: fields });
    await check().catch((cause) => {
      throw new Error(`With ${Deno.inspect(fields)}`, { cause });
    });
    await documents.replaceOne({ _id }, original);
  };
}

teamTest(
  "a pull ignores a stored path that points outside the synced directories",
  async (team) => {
    const tampered = await seeded(team);
    const paths = [
      "../escaped",
      "files/../../escaped",
      `${team.dir}/escaped`,
      "C:/escaped",
      "..\\escaped",
      "files/./escaped",
      "files//escaped",
      "files/escaped\0",
      "",
      `files/${"long/".repeat(300)}escaped`,
      "secrets/escaped",
      "SECRETS/escaped",
      "\u017fecrets/escaped",
      "ns/secrets/escaped",
      "bundles/escaped",
      "ns/vault-bundles/escaped",
      `${STATE_DIRECTORY}/escaped`,
      `${STATE_DIRECTORY}/index.db`,
      "data/_catalog.db",
      "data/t/id/.lock",
      7,
      null,
      ["files/escaped"],
      { escaped: 1 },
    ];
    for (const path of paths) {
      await tampered("revisions", { path }, async () => {
        const b = team.machine();
        assert.equal(await b.pull(), 1);
        assert.deepEqual(b.files(), { "files/good": "good" });
        assert.match(
          team.warnings.splice(0).join(),
          /Ignored the store's path/,
        );
      });
    }
    const names = readdirSync(team.dir, { recursive: true, encoding: "utf8" });
    assert.deepEqual(names.filter((name) => name.includes("escaped")), []);
  },
);

teamTest(
  "the secrets of a namespace called data are not synced",
  async (team) => {
    const tampered = await seeded(team);
    await tampered("revisions", { path: "data/secrets/key" }, async () => {
      const b = team.machine({ namespace: "data" });
      await b.pull();
      assert.equal(await b.service.hydrateFile("data/secrets/key"), false);
      assert.deepEqual(b.files(), {});
    });
  },
);

teamTest(
  "a pull ignores a stored name that is too long for the disk, and gets the other files",
  async (team) => {
    const tampered = await seeded(team);
    await tampered(
      "revisions",
      { path: `files/${"n".repeat(300)}` },
      async () => {
        const b = team.machine();
        await b.pull();
        assert.deepEqual(b.files(), { "files/good": "good" });
        assert.match(team.warnings.join(), /Ignored the store's path/);
      },
    );
  },
);

teamTest("a stored deletion cannot remove a local secret", async (team) => {
  const tampered = await seeded(team);
  for (const path of ["secrets/key", "secrets", "../outside"]) {
    // A new cache each time: one that has pulled would not read the revision again.
    const b = team.machine();
    b.write("secrets/key", "secret");
    b.write("../outside", "outside");
    await tampered("revisions", { path, deleted: true }, async () => {
      await b.pull();
      assert.match(team.warnings.splice(0).join(), /Ignored the store's path/);
      assert.equal(
        b.read("secrets/key") + b.read("../outside"),
        "secretoutside",
      );
    });
  }
});

teamTest(
  "a pull writes and removes nothing through a symbolic link",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await a.save("files/dir/old", "old");
    await a.save("files/leaf", "leaf");
    await a.push();
    await b.pull();
    const outside = `${team.dir}/outside`;
    Deno.renameSync(b.at("files"), outside);
    Deno.mkdirSync(b.at("files"));
    for (const name of ["dir", "leaf"]) {
      Deno.symlinkSync(`${outside}/${name}`, b.at(`files/${name}`));
    }

    await a.delete("files/dir/old");
    await a.save("files/leaf", "changed");
    await a.push();
    await b.pull();
    await a.save("files/dir/new", "new");
    await a.push();
    const refusal = { code: "cache_failure", message: /symbolic link/ };
    await b.pull();
    assert.match(team.warnings.join(), refusal.message);
    await assert.rejects(b.service.hydrateFile("files/dir/new"), refusal);
    assert.deepEqual(filesIn(outside), { "dir/old": "old", leaf: "leaf" });
  },
);

async function assertDamaged(team: Team, reason = /./): Promise<void> {
  const b = team.machine();
  const message = new RegExp(`"files/victim" is damaged: .*${reason.source}`);
  const damaged = { code: "damaged_content", message };
  assert.equal(await b.pull(), 1);
  assert.match(team.warnings.splice(0).join(), message);
  await assert.rejects(b.service.hydrateFile("files/victim"), damaged);
  await assert.rejects(b.service.fetchContent("files/victim"), damaged);
  assert.equal(b.files()["files/victim"], undefined);
}

teamTest("the error for a malformed revision names its file", async (team) => {
  const tampered = await seeded(team);
  const changes = [
    { hash: { $ne: null } },
    { hash: "0".repeat(64) },
    { size: "6" },
    { size: -1 },
    { size: 5 },
    { size: 1.5 },
    { size: 2 ** 35 },
    { size: 2 ** 60 },
    { bytes: "victim" },
    { bytes: null },
    { bytes: { buffer: [1] } },
    { bytes: new TextEncoder().encode("VICTIM") },
    { bytes: new Uint8Array(8 * MIB) },
    { from: 0.5 },
  ];
  for (const fields of changes) {
    await tampered("revisions", fields, () => assertDamaged(team));
  }
});

teamTest(
  "the error for a damaged chunk or list of chunks names its file",
  async (team) => {
    const tampered = await seeded(team, noise(50_000));
    for (
      const chunks of [null, "text", [], [{ $ne: null }], ["0".repeat(64)]]
    ) {
      await tampered(
        "revisions",
        { chunks },
        () => assertDamaged(team, /list/),
      );
    }
    const changes = [
      { bytes: "text" },
      { bytes: null },
      { bytes: noise(50_000) },
      { bytes: noise(10) },
      { codec: "zstd" },
    ];
    for (const fields of changes) {
      await tampered("chunks", fields, () => assertDamaged(team, /a chunk/));
    }
  },
);

teamTest("decompressing a chunk stops at its stated size", async (team) => {
  const tampered = await seeded(team, noise(50_000));
  const bytes = zstdCompressSync(new Uint8Array(64 * MIB));
  // If the chunk were decompressed in full, the error would be about its hash
  // instead.
  await tampered("chunks", { bytes, codec: "zstd" }, async () => {
    await assertDamaged(team, /does not unpack to its stated size/);
  });
});

teamTest("a malformed head is reported as a damaged store", async (team) => {
  const tampered = await seeded(team);
  const b = team.machine();
  await b.pull();
  await b.save("files/mine", "mine");
  const changes = [
    { format: "1" },
    { store: { $ne: null } },
    { fence: null },
    { commit: "1" },
    { commit: -1 },
    { epoch: 1.5 },
    { horizon: null },
    { historyMs: "week" },
    { collectedAt: 0 },
    { spaces: null },
    { spaces: "text" },
    { spaces: [1] },
    { "spaces._root": 1 },
    { "spaces._root.push": { $ne: null } },
    { "spaces._root.commit": "1" },
    { "spaces.NOT A NAME": {} },
  ];
  for (const fields of changes) {
    await tampered("heads", fields, async () => {
      for (const call of [b.pull, b.push, team.machine().pull]) {
        await assert.rejects(call(), (error: DatastoreError) => {
          assert.equal(error.code, "damaged_store", error.message);
          return true;
        });
      }
    });
  }
  assert.equal(await b.push(), 1);
});

teamTest(
  "a malformed lock document causes only damaged_store or lock_timeout errors",
  async (team) => {
    const tampered = await seeded(team);
    const provider = team.machine().provider();
    const lock = () => provider.createLock("", { maxWaitMs: 200 });
    await lock().withLock(() => Promise.resolve());
    const holder = {
      nonce: crypto.randomUUID(),
      holder: "ann@elsewhere",
      hostname: "elsewhere",
      pid: 1,
      ttlMs: 600_000,
      since: new Date(),
      renewedAt: new Date(),
    };
    const changes = [
      { holder: "text" },
      { holder: {} },
      { holder: { ...holder, ttlMs: "long" } },
      { holder: { ...holder, since: "now", renewedAt: "now" } },
      { holder: { ...holder, nonce: { $ne: null } } },
      { waiters: "text" },
      { waiters: [null, 1, {}] },
      { unfenced: { $ne: null } },
    ];
    const explained = (error: unknown) => {
      if (!(error instanceof DatastoreError)) throw error;
      assert.match(error.code, /^(damaged_store|lock_timeout)$/, error.message);
    };
    for (const fields of changes) {
      await tampered("locks", fields, async () => {
        await lock().inspect().catch(explained);
        await lock().withLock(() => Promise.resolve()).catch(explained);
      });
    }
  },
);

teamTest(
  "paths, keys and nonces are never interpreted as MongoDB operators or patterns",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    for (const path of ["files/x", "$path/x", ".*/x"]) await a.save(path, path);
    await a.push();
    assert.equal(await b.pull({ subdirs: [".*"] }), 1);
    assert.equal(await b.pull({ subdirs: ["$path"] }), 1);
    assert.equal(await b.service.fetchContent("files/.*"), null);

    const control = b.service.controlPlaneStore();
    for (const key of ["a", ".*", "$key"]) {
      await control.put(key, Uint8Array.of(1));
    }
    assert.deepEqual(await control.list("."), [".*"]);
    await assert.rejects(control.get({ $ne: "" } as never), {
      code: "bad_input",
    });

    const lock = a.provider().createLock("", { lockKey: "$holder" });
    await lock.withLock(async () => {
      for (const nonce of ["$holder.nonce", { $ne: "" } as never]) {
        assert.equal(await lock.forceRelease(nonce), false);
      }
      assert.equal((await lock.inspect())?.pid, Deno.pid);
    });
  },
);
