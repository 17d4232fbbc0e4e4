// Control records and storage chunks, which swamp reads and writes directly,
// without the cache.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { noise, teamTest } from "../support/team.ts";

const bytes = (text) => new TextEncoder().encode(text);
const hashOf = (data) => createHash("sha256").update(data).digest("hex");

teamTest(
  "control records can be put, replaced, listed and deleted",
  async (team) => {
    const store = team.machine().service.controlPlaneStore();
    const other = team.machine().provider().datastoreControlPlaneStore();
    assert.equal(await other.get("a/b"), null);
    await store.put("a/b", bytes("one"));
    await store.put("a/b", bytes("two"));
    await store.put("empty", bytes(""));
    assert.deepEqual(await other.get("a/b"), bytes("two"));
    assert.deepEqual(await other.get("empty"), bytes(""));
    await store.delete("a/b");
    await store.delete("a/b");
    assert.deepEqual(await other.list(""), ["empty"]);
  },
);

teamTest(
  "a sync service's control records belong to the namespace of its first pull",
  async (team) => {
    const a = team.machine({ namespace: "ns" });
    const store = a.service.controlPlaneStore();
    const root = a.provider().datastoreControlPlaneStore();
    await store.put("key", bytes("root"));
    await a.pull();
    await a.push({ namespace: undefined });
    assert.equal(await store.get("key"), null);
    assert.equal(await store.putIfAbsent("key", bytes("namespaced")), true);
    await root.put("ns/other", bytes("root"));
    assert.deepEqual(await store.list(""), ["key"]);
    assert.deepEqual(await root.get("key"), bytes("root"));
  },
);

teamTest(
  "exactly one of 50 concurrent putIfAbsent calls wins, even when replies are lost",
  async (team) => {
    let lost = 0;
    const relay = team.relay({
      onRequest: ({ name }) =>
        name === "findAndModify" && lost++ < 12 ? "lose-reply" : "pass",
    });
    const store = team.machine({ uri: relay.uri }).service.controlPlaneStore();
    const wins = await Promise.all(
      Array.from(
        { length: 50 },
        (_, i) => store.putIfAbsent("k", bytes(`${i}`)),
      ),
    );
    // Each lost reply closed its connection, so this shows that replies were
    // lost.
    assert.ok(relay.stats.connections > 12);
    assert.equal(wins.filter(Boolean).length, 1);
    assert.deepEqual(await store.get("k"), bytes(`${wins.indexOf(true)}`));
  },
);

teamTest(
  "list treats its prefix as plain text, and uses an index",
  async (team) => {
    const store = team.machine().service.controlPlaneStore();
    const keys = [
      "$a",
      "a.*/x",
      "a.b",
      "ab",
      "a\u{10ffff}",
      "a\u{10ffff}z",
      "b",
    ];
    for (const key of keys) await store.put(key, bytes(""));
    for (const prefix of ["a", "a.", "a.*", "$", ".", "a\u{10ffff}", ""]) {
      const expected = keys.filter((key) => key.startsWith(prefix));
      assert.deepEqual(await store.list(prefix), expected, prefix);
    }
    await team.db.command({ profile: 2 });
    await store.list("a.");
    const query = await team.db.collection("system.profile")
      .findOne({ "command.find": "swamp_control" });
    assert.equal(query.planSummary, "IXSCAN { _id: 1 }");
    assert.ok(query.keysExamined <= 3);
    await assert.rejects(store.get({ $gt: "" }), { code: "bad_input" });
  },
);

teamTest(
  "the datastore-wide control store connects only when used, and a get takes one request",
  async (team) => {
    const relay = team.relay();
    const provider = team.machine({ uri: relay.uri }).provider();
    const store = provider.datastoreControlPlaneStore();
    assert.equal(provider.datastoreWideLease, true);
    await assert.rejects(store.get("k", { signal: AbortSignal.abort() }), {
      name: "AbortError",
    });
    assert.equal(relay.stats.connections, 0);
    assert.equal(await store.get("datastore-format"), null);
    assert.equal(relay.stats.commands.length, 1);
  },
);

teamTest("storage keeps chunks by namespace and hash", async (team) => {
  const storage = team.machine().provider().storage();
  const chunk = noise(storage.capabilities().maxChunkBytes);
  const [hash, absent] = [hashOf(chunk), hashOf("absent")];
  await storage.put("_default", hash, chunk);
  assert.deepEqual(await storage.get("_default", hash), chunk);
  assert.equal(await storage.get("ns", hash), null);
  assert.deepEqual(
    await storage.has("_default", [hash, absent]),
    new Set([hash]),
  );

  await team.db.collection("swamp_storage").updateOne({}, {
    $set: { lastModified: new Date(0) },
  });
  assert.deepEqual(
    await storage.touch("_default", [hash, absent]),
    new Set([absent]),
  );
  const [listed, ...rest] = await Array.fromAsync(storage.list("_default"));
  assert.deepEqual([listed.sha256, +listed.lastModified > 0, rest], [
    hash,
    true,
    [],
  ]);

  await assert.rejects(storage.delete("_default", hash, AbortSignal.abort()), {
    name: "AbortError",
  });
  await assert.rejects(storage.get("_default", "../x"), { code: "bad_input" });
  await storage.delete("_default", hash);
  assert.deepEqual(await storage.has("_default", [hash]), new Set());
});

teamTest(
  "storage lists all chunks when they fill more than one page",
  async (team) => {
    const hashes = Array.from({ length: 5001 }, (_, i) => hashOf(`${i}`))
      .sort();
    await team.db.collection("swamp_storage").insertMany(
      hashes.map((hash) => ({ _id: `ns/${hash}`, lastModified: new Date() })),
    );
    const listed = await Array.fromAsync(
      team.machine().provider().storage().list("ns"),
    );
    assert.deepEqual(listed.map(({ sha256 }) => sha256), hashes);
  },
);

const repeats = {
  "a put, then a rival's put": ["old", "put", "put", "rival"],
  "a put, then a rival's delete": ["old", "put", "delete", null],
  "a first put, then a rival's put": [null, "put", "put", "rival"],
  "a first put, then a rival's delete": [null, "put", "delete", null],
  "a putIfAbsent, then a rival's delete": [null, "putIfAbsent", "delete", null],
  "a delete, then a rival's put": ["old", "delete", "put", "rival"],
  "a delete, then a rival's putIfAbsent": [
    "old",
    "delete",
    "putIfAbsent",
    "rival",
  ],
};
teamTest(
  "retrying a control write whose reply was lost does not undo another machine's later write",
  async (team) => {
    const { setName } = await team.db.command({ hello: 1 });
    const relay = team.relay();
    const ours = team.machine({ uri: relay.uri }).service.controlPlaneStore();
    const rival = team.machine().service.controlPlaneStore();
    for (const [key, [old, mine, theirs, left]] of Object.entries(repeats)) {
      if (old) await rival.put(key, bytes(old));
      relay.onReply = async ({ name }) => {
        if (name !== "findAndModify") return;
        relay.onReply = undefined;
        await rival[theirs](key, bytes("rival"));
        return "drop";
      };
      const writing = ours[mine](key, bytes("ours"));
      // A standalone server cannot distinguish a deleted first write from one
      // that never arrived.
      if (!setName && !old && !left) {
        await assert.rejects(writing, {
          code: "unreachable",
          message: /again/,
        });
      } else await writing;
      assert.deepEqual(await rival.get(key), left && bytes(left), key);
    }
  },
);

teamTest(
  "a control write that never reached the server is sent again",
  async (team) => {
    let count = 0;
    const relay = team.relay();
    const store = team.machine({ uri: relay.uri }).service.controlPlaneStore();
    await store.put("k", bytes("old"));
    relay.onRequest = ({ name }) =>
      name === "findAndModify" && count++ % 2 === 0 ? "drop" : "pass";
    await store.put("k", bytes("new"));
    assert.deepEqual(await store.get("k"), bytes("new"));
    await store.delete("k");
    assert.deepEqual([await store.get("k"), count], [null, 4]);
  },
);
