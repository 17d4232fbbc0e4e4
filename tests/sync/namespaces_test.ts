import assert from "node:assert/strict";
import { modelDir, modelNamed } from "../support/host.ts";
import { noise, teamTest } from "../support/team.ts";
import { migrate } from "./migrate.ts";

const web = modelNamed("web");
const text = (bytes) => bytes && new TextDecoder().decode(bytes);

for (const name of ["infra", "data", "secrets", "my-bundles", "constructor"]) {
  teamTest(`the namespace "${name}" syncs its own files only`, async (team) => {
    const [a, b] = [0, 1].map(() => team.machine({ namespace: name }));
    const other = team.machine({ namespace: "other" });
    await other.runModel(web);
    await a.save(`${name}/secrets/key`, "local");
    await a.save("other/files/x", "not mine to push");
    assert.equal((await a.runModel(web)).pushed, 14);
    assert.deepEqual(await b.sync(), { pulled: 14, pushed: 0 });
    assert.deepEqual(await other.sync(), { pulled: 0, pushed: 0 });
    assert.deepEqual(team.warnings, []);

    assert.equal(await a.push({ namespace: "other" }), 1);
  });
}

teamTest(
  "a commit or a held lock in one namespace causes no wait or retry in another",
  async (team) => {
    const relay = team.relay();
    const a = team.machine({ namespace: "a", uri: relay.uri });
    const b = team.machine({ namespace: "b" });
    await a.runModel(web);
    await a.save("a/files/x", "x");
    const manifest = await a.service.preparePush({ namespace: "a" });
    await b.runModel(web);
    await b.lock().withLock(async () => {
      relay.reset();
      assert.equal(await a.service.commitPush(manifest), 1);
      assert.equal(await a.pull(), 0);
      const sent = relay.stats.commands.map(({ name }) => name);
      assert.deepEqual(sent, ["findAndModify", "update", "aggregate"]);
      assert.equal((await a.runModel(web)).version, 2);
    });
  },
);

teamTest(
  "a push without a namespace sends the files of all namespaces in one commit",
  async (team) => {
    const all = team.machine();
    for (const path of ["files/x", "a/files/x", "b/files/x"]) {
      await all.save(
        path,
        path,
      );
    }
    assert.equal(await all.push(), 3);
    assert.equal((await team.db.collection("swamp_heads").findOne()).commit, 1);
    const a = team.machine({ namespace: "a" });
    await a.pull();
    assert.deepEqual(a.files(), { "a/files/x": "a/files/x" });
    await a.save("a/files/x", "changed");
    await a.push();
    assert.equal(await all.pull(), 1);
  },
);

teamTest(
  "when several repos register a namespace at once only one succeeds, and invalid names are refused",
  async (team) => {
    const provider = team.machine().provider();
    const claims = await Promise.allSettled(
      [0, 1, 2, 3, 4].map((i) =>
        provider.registerNamespace("", "infra", `${i}`)
      ),
    );
    const outcomes = claims.map((claim) => claim.reason?.code ?? "won");
    assert.deepEqual(outcomes.toSorted(), [
      ...Array(4).fill("namespace_taken"),
      "won",
    ]);
    await provider.registerNamespace("", "infra", `${outcomes.indexOf("won")}`);
    await provider.registerNamespace("", "apps", "x");
    assert.deepEqual(await provider.listNamespaces(""), ["apps", "infra"]);
    for (
      const name of ["", "Upper", "-a", "a/b", "a".repeat(65), { $gt: "" }]
    ) {
      await assert.rejects(provider.registerNamespace("", name, "x"), {
        code: "bad_input",
      });
    }
  },
);

for (const lazy of [false, true]) {
  const cache = lazy ? "lazy cache" : "full cache";
  teamTest(
    `a migration from a ${cache} moves every file without transferring content`,
    async (team) => {
      const writer = team.machine();
      await writer.runModel(web);
      await writer.save(`${modelDir(web)}/small/1/raw`, noise(30_000));
      await writer.save(`${modelDir(web)}/large/1/raw`, noise(2_500_000));
      await writer.push();
      const original = writer.files();
      const count = Object.keys(original).length;

      const relay = team.relay();
      const a = team.machine({ uri: relay.uri });
      await a.pull({ metadataOnly: lazy });
      for (const [from, to] of [["", "infra"], ["infra", ""]]) {
        await migrate(a, from, to);
        assert.equal(await a.pull({ namespace: to, metadataOnly: lazy }), 0);
        relay.reset();
        assert.equal(await a.push({ namespace: to }), 2 * count);
        const { bytesToServer, bytesToClient } = relay.stats;
        assert.ok(bytesToServer < 28_000 && bytesToClient < 28_000);

        await writer.pull();
        const moved = Object.entries(original)
          .map(([path, content]) => [to ? `${to}/${path}` : path, content]);
        assert.deepEqual(writer.files(), Object.fromEntries(moved));
      }
      // The writer's repo has no namespace, so it is warned about the
      // migration.
      assert.equal(team.warnings.length, 1);
      assert.match(team.warnings[0], /moved the store's files into/);
    },
  );
}

teamTest(
  "migrating after a teammate does not bring back an item that the teammate has since deleted",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    const infra = { namespace: "infra" };
    await a.runModel(web);
    await b.sync();
    await migrate(a, "", "infra");
    await a.push(infra);
    await a.delete(`${modelDir(web, "infra")}/result`);
    await a.push(infra);

    await migrate(b, "", "infra");
    await b.pull(infra);
    assert.equal(await b.push(infra), 0);
    assert.deepEqual(b.files(), a.files());
    assert.deepEqual(team.warnings, []);
  },
);

teamTest(
  "another namespace's catalog and content can be read without changing the cache",
  async (team) => {
    const [a, b] = ["a", "b"].map((namespace) => team.machine({ namespace }));
    await a.save("a/data/t/id/n/1/raw", "theirs");
    await a.service.exportCatalog("a", [{ data_name: "n" }]);
    b.write("b/.catalog-export.json", '[{"data_name":"written by swamp"}]');
    await b.service.exportCatalog("b");
    const before = b.files();

    const { service } = b;
    assert.deepEqual(await service.pullForeignCatalogs(["a", "none", "b"]), [
      { namespace: "a", rows: [{ data_name: "n" }] },
      { namespace: "b", rows: [{ data_name: "written by swamp" }] },
    ]);
    assert.equal(
      text(await service.fetchForeignContent("a", "data/t/id/n/1/raw")),
      "theirs",
    );
    assert.equal(
      text(await service.fetchContent("a/data/t/id/n/1/raw")),
      "theirs",
    );
    assert.equal(await service.fetchForeignContent("a", "data/t"), null);
    assert.equal(await service.fetchContent("data/t/id/n/1/raw"), null);
    for (const path of ["/etc/passwd", "../a/x", "x/../y", "a\\b", ""]) {
      await assert.rejects(service.fetchContent(path), { code: "bad_input" });
      await assert.rejects(service.fetchForeignContent("a", path), {
        code: "bad_input",
      });
    }
    assert.deepEqual(b.files(), before);
  },
);

teamTest(
  "after a teammate's migration, a run's pull in the namespace leaves no file at the old paths",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await a.runModel(web);
    await b.sync();
    await migrate(a, "", "infra");
    await a.push({ namespace: "infra" });
    await b.pull({ namespace: "infra", context: { models: [web] } });
    assert.deepEqual(b.files(), a.files());
  },
);

for (const lazy of [false, true]) {
  teamTest(
    `a lost chunk does not stop a ${lazy ? "lazy" : "full"} cache's migration`,
    async (team) => {
      const writer = team.machine();
      const large = `${modelDir(web)}/large/1/raw`;
      await writer.save(large, noise(100_000));
      await writer.runModel(web);
      const a = team.machine();
      await a.pull({ metadataOnly: lazy });
      await team.db.collection("swamp_chunks").deleteMany({});
      await migrate(a, "", "infra");
      assert.equal(await a.push({ namespace: "infra" }), lazy ? 28 : 30);
      assert.equal(await a.push({ namespace: "infra" }), 0);
      // A lazy cache cannot upload the lost content again, so the file stays at
      // its old path, where `check` can repair it.
      assert.equal(team.warnings.length, lazy ? 1 : 0);
      if (lazy) {
        await assert.rejects(a.service.fetchContent(large), {
          code: "damaged_content",
        });
      } else {assert.equal(
          (await a.service.fetchContent(`infra/${large}`)).length,
          100_000,
        );}
    },
  );
}
