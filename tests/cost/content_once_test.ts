// A result whose content the store already has is not parsed, uploaded or
// stored again. "Attributes" are a JSON result's parsed form, which the views
// show.
import assert from "node:assert/strict";
import { admin, withValue } from "../admin/support.ts";
import { type Team, teamTest } from "../support/team.ts";
import { metadata, MODEL, rows, saveVersion } from "../views/items.ts";
import { holds, inventory, storedBytes } from "./support.ts";

const NOW = { historyDays: 0, confirm: true };

async function seeds(team: Team) {
  return (await rows(team, "data")).map((it) =>
    it.attributes?.seed ?? it.attributesError
  );
}

for (const bytes of [10e3, 50e3, 925e3]) {
  teamTest(
    `an unchanged result of ${bytes} bytes shares the stored attributes of the earlier version`,
    async (team) => {
      const relay = team.relay();
      const uri = `${relay.uri}&compressors=none`;
      const [first, second] = [team.machine(), team.machine({ uri })];
      const raw = inventory(bytes);
      await saveVersion(first, "hosts", 1, raw);
      await first.push();
      await second.pull();

      const costOf = async (version: number, content: string) => {
        const before = await storedBytes(team);
        relay.reset();
        await saveVersion(second, "hosts", version, content);
        await second.push();
        const { commands, bytesToServer: sent } = relay.stats;
        const stored = await storedBytes(team) - before;
        return { stored, sent, requests: commands.length };
      };
      const tiny = await costOf(2, "1");
      const { stored, sent, requests } = await costOf(3, raw);
      assert.ok(stored < 2000, `${stored} bytes stored`);
      assert.equal(requests, tiny.requests + 1);
      // A small result is sent without first asking whether the store has it.
      if (bytes > 32_768) {
        assert.ok(sent < tiny.sent + 1500, `${sent} bytes sent`);
      }
      assert.deepEqual(
        (await rows(team, "data")).map((it) => it.attributes),
        [JSON.parse(raw), 1, JSON.parse(raw)],
      );
    },
  );
}

for (const bytes of [10e3, 50e3]) {
  teamTest(
    `gc removes shared attributes of ${bytes} bytes only with the last revision that uses them`,
    async (team) => {
      const a = team.machine();
      for (const version of [1, 2]) {
        await saveVersion(a, "hosts", version, inventory(bytes, "shared"));
      }
      await saveVersion(a, "hosts", 3, inventory(bytes, "other"));
      await a.push();
      await a.delete(`${MODEL}/hosts/1`);
      await a.push();
      await admin(a, "gc", NOW);
      assert.deepEqual(await seeds(team), ["shared", "other"]);

      await a.delete(`${MODEL}/hosts/2`);
      await a.push();
      assert.ok(await holds(team, "shared"));
      await admin(a, "gc", NOW);
      assert.deepEqual(await seeds(team), ["other"]);
      assert.ok(!await holds(team, "shared"));
    },
  );

  teamTest(
    `restore brings back attributes of ${bytes} bytes, and purge removes them`,
    async (team) => {
      const a = team.machine();
      await saveVersion(a, "hosts", 1, inventory(bytes, "leaked-by-path"));
      await saveVersion(a, "hosts", 2, inventory(bytes, "leaked-by-value"));
      await saveVersion(a, "hosts", 3, inventory(bytes, "clean"));
      await a.push();
      const all = await seeds(team);
      const deleteLeaks = async () => {
        for (const version of [1, 2]) {
          await a.delete(`${MODEL}/hosts/${version}`);
        }
        await a.push();
      };
      await deleteLeaks();
      const { documents } = await admin(a, "query", {
        commit: 1,
        sort: { version: 1 },
      });
      assert.deepEqual(documents.map((it) => it.attributes.seed), all);
      await admin(a, "restore", { commit: 1, path: MODEL, confirm: true });
      assert.deepEqual(await seeds(team), all);

      await a.pull();
      await deleteLeaks();
      await admin(a, "purge", { path: `${MODEL}/hosts/1`, confirm: true });
      assert.ok(!await holds(team, "leaked-by-path"));
      assert.ok(await holds(team, "leaked-by-value"));
      await withValue(a, "purge", "leaked-by-value", { confirm: true });
      assert.ok(!await holds(team, "leaked-by-value"));
      assert.deepEqual(await seeds(team), ["clean"]);
    },
  );

  teamTest(
    `the view reports a lost chunk of a ${bytes}-byte result, and shows the attributes again after a repair`,
    async (team) => {
      const a = team.machine();
      await saveVersion(a, "hosts", 1, inventory(bytes, "kept"));
      await a.push();
      await team.db.collection("swamp_chunks").deleteMany({});
      assert.match((await seeds(team))[0], /not found.*reindex/);
      assert.equal((await admin(a, "check")).ok, false);
      assert.equal((await admin(a, "check", { repair: true })).ok, true);
      assert.deepEqual(await seeds(team), ["kept"]);
    },
  );
}

teamTest(
  "content that was first stored unparsed gets attributes when it is pushed as a result, or by reindex",
  async (team) => {
    const [a, plain] = [team.machine(), team.machine({ queryable: false })];
    await a.save("files/copy", inventory(50e3, "as a file"));
    await a.push();
    await saveVersion(a, "a", 1, inventory(50e3, "as a file"));
    await a.push();
    await saveVersion(plain, "b", 1, inventory(50e3, "without views"));
    await plain.push();
    assert.deepEqual(await seeds(team), ["as a file"]);
    await admin(a, "reindex");
    assert.deepEqual(await seeds(team), ["as a file", "without views"]);
    assert.equal((await admin(a, "reindex")).updated, 0);
  },
);

teamTest(
  "a repeated large log takes only one more request than a small one, and the small one gets no chunk",
  async (team) => {
    const relay = team.relay();
    const a = team.machine({ uri: relay.uri });
    const save = async (version: number, bytes: number) => {
      relay.reset();
      await saveVersion(
        a,
        "log",
        version,
        `x${inventory(bytes)}`,
        metadata("text/plain"),
      );
      await a.push();
      return relay.stats.commands.length;
    };
    await save(1, 50e3);
    assert.equal(await save(2, 50e3), await save(3, 10e3) + 1);
    assert.equal(await team.db.collection("swamp_chunks").countDocuments(), 1);
  },
);

teamTest(
  "a pull downloads a result's bytes but not its parsed attributes",
  async (team) => {
    const relay = team.relay();
    const a = team.machine();
    await saveVersion(a, "hosts", 1, inventory(900e3));
    await a.push();
    await team.machine({ uri: `${relay.uri}&compressors=none` }).pull();
    const { bytes } = await team.db.collection("swamp_chunks").findOne();
    const { bytesToClient } = relay.stats;
    assert.ok(bytesToClient < bytes.length() + 30e3, `${bytesToClient} bytes`);
  },
);
