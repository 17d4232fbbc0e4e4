// One repo can point at several stores. No file passes from one store to
// another unless a person asks for it.
import assert from "node:assert/strict";
import { perform } from "../../extensions/datastores/mongodb/admin/operations.ts";
import { siteOf } from "../../extensions/datastores/mongodb/admin/site.ts";
import { datastore } from "../../extensions/datastores/mongodb/mod.ts";
import { commit } from "../admin/support.ts";
import { createHost, modelNamed } from "../support/host.ts";
import { filesIn, teamTest } from "../support/team.ts";

const [web, db] = [modelNamed("web"), modelNamed("db")];

/**
 * A test on one machine, where each worktree gets the cache that swamp would
 * choose.
 */
function repoTest(name, body) {
  teamTest(name, async (team) => {
    const home = `${team.dir}/home`;
    const worktree = (name, overrides = {}) => {
      const [repoDir, config] = [`${team.dir}/${name}`, {
        ...team.config,
        ...overrides,
      }];
      Deno.mkdirSync(repoDir, { recursive: true });
      const marker = {
        repoId: "id",
        datastore: { type: datastore.type, config },
      };
      Deno.writeTextFileSync(`${repoDir}/.swamp.yaml`, JSON.stringify(marker));
      const cachePath = () =>
        datastore.createProvider(config).resolveCachePath(repoDir) ??
          `${home}/repos/id`;
      return {
        cachePath,
        swamp: () =>
          createHost({ datastore, config, repoDir, cachePath: cachePath() }),
        admin: (name, args) => perform(name, siteOf(repoDir), args),
      };
    };
    Deno.env.set("SWAMP_HOME", home);
    await body(team, worktree).finally(() => Deno.env.delete("SWAMP_HOME"));
  });
}

async function stored(team, settings = {}) {
  const reader = team.machine(settings);
  await reader.pull();
  return reader.files();
}

async function leaveUnpushed(swamp, relPath) {
  await swamp.syncService().markDirty({ relPath });
  swamp.write(relPath, "unpushed");
}

repoTest(
  "two worktrees of one repo that use different stores do not mix their files",
  async (team, worktree) => {
    const [prod, staging] = [
      worktree("prod"),
      worktree("staging", { prefix: "staging" }),
    ];
    await leaveUnpushed(prod.swamp(), "files/prod");
    for (const version of [1, 2]) {
      assert.equal((await staging.swamp().runModel(db)).version, version);
      assert.equal((await prod.swamp().runModel(web)).version, version);
    }
    assert.match(
      (await staging.admin("rescan")).summary,
      /^Pushed 0 files\. .*from/,
    );
    for (
      const [tree, prefix, count] of [[prod, "swamp", 24], [
        staging,
        "staging",
        23,
      ]]
    ) {
      const files = await stored(team, { prefix });
      assert.deepEqual(files, filesIn(tree.cachePath()));
      assert.equal(Object.keys(files).length, count);
    }
    assert.deepEqual(team.warnings, []);
  },
);

repoTest(
  "the same server written another way keeps its cache, and another server, database or prefix gets a new one",
  async (team, worktree) => {
    const first = worktree("repo");
    await first.swamp().runModel(web);
    const { host, port } = new URL(team.config.uri);
    for (
      const uri of [
        `mongodb://LOCALHOST:${port}/?appName=x`,
        `mongodb://ann:pw@other.invalid,${host}/`,
      ]
    ) {
      assert.equal(worktree("repo", { uri }).cachePath(), first.cachePath());
    }
    const others = [
      { uri: "mongodb://other.invalid/" },
      { database: "other" },
      { prefix: "other" },
    ];
    const paths = others.map((it) => worktree("repo", it).cachePath());
    assert.equal(new Set([first.cachePath(), ...paths]).size, 4);
  },
);

repoTest(
  "after the prefix changes, rescan fills the new store from the old prefix's cache",
  async (team, worktree) => {
    await worktree("repo").swamp().runModel(web);
    const renewed = worktree("repo", { prefix: "new" });
    assert.deepEqual(await renewed.swamp().sync(), { pulled: 0, pushed: 0 });
    assert.equal((await renewed.admin("rescan")).pushed, 14);
    assert.deepEqual(await stored(team, { prefix: "new" }), await stored(team));
    assert.equal((await renewed.swamp().runModel(web)).version, 2);
  },
);

repoTest(
  "`rescan --from` copies another store's cache into a store that already has data",
  async (team, worktree) => {
    const [prod, staging] = [
      worktree("prod"),
      worktree("staging", { prefix: "staging" }),
    ];
    await prod.swamp().runModel(web);
    await staging.swamp().runModel(db);
    await assert.rejects(staging.admin("rescan", { from: team.dir }), {
      code: "bad_input",
      message: /Give one of/,
    });
    assert.equal(
      (await staging.admin("rescan", { from: prod.cachePath() })).pushed,
      14,
    );
    assert.equal(Object.keys(await stored(team)).length, 14);
  },
);

repoTest(
  "rescan pushes the cache that another datastore left",
  async (team, worktree) => {
    const repo = worktree("repo");
    const count = repo.swamp().layDownRuns(web, 2);
    repo.swamp().write(".datastore-index.json", "{}");
    assert.equal((await repo.admin("rescan")).pushed, count);
    assert.equal(Object.keys(await stored(team)).length, count);
  },
);

repoTest(
  "after a store's address changes, a warning gives the rescan command that pushes the old cache's unpushed files",
  async (team, worktree) => {
    const old = worktree("repo");
    await old.swamp().runModel(web);
    await leaveUnpushed(old.swamp(), "files/late");
    const moved = worktree("repo", { uri: team.relay().uri });
    assert.deepEqual(await moved.swamp().sync(), { pulled: 14, pushed: 0 });
    const [, from] = /`rescan --from (.*)`/.exec(team.warnings.join());
    assert.equal((await moved.admin("rescan", { from })).pushed, 1);
    assert.deepEqual(await moved.swamp().sync(), { pulled: 1, pushed: 0 });
    assert.equal(team.warnings.length, 1);
  },
);

teamTest(
  "a sync refuses a cache that belongs to another store",
  async (team) => {
    const a = team.machine();
    await a.runModel(web);
    const config = { ...a.config, prefix: "other" };
    const other = createHost({ datastore, ...a, config });
    await assert.rejects(other.sync(), {
      code: "bad_config",
      message: /another store/,
    });
    assert.deepEqual(await stored(team, { prefix: "other" }), {});
    assert.deepEqual(await a.sync(), { pulled: 0, pushed: 0 });
  },
);

const SIGNS_OF_A_NAMESPACE = {
  "an earlier push": (a) => a.push({ namespace: "audit" }),
  "the repo's setting": (a) =>
    a.write("../repo/.swamp.yaml", "datastore: {namespace: audit}"),
  "swamp's manifest": (a) => a.write("audit/.namespace.json", "{}"),
};

for (const [what, sign] of Object.entries(SIGNS_OF_A_NAMESPACE)) {
  teamTest(
    `a namespace's secrets/ is neither pushed nor overwritten when the namespace is known from ${what}`,
    async (team) => {
      const a = team.machine();
      a.write("audit/secrets/vault/.key", "key");
      a.write("audit/files/x", "x");
      await sign(a);
      await commit(a, { "data/secrets/id/name/1/raw": "of a model type" });
      assert.deepEqual(Object.keys(await stored(team)), [
        "audit/files/x",
        "data/secrets/id/name/1/raw",
      ]);

      await commit(team.machine(), { "audit/secrets/vault/.key": "another" });
      await a.pull();
      assert.equal(a.read("audit/secrets/vault/.key"), "key");
    },
  );
}

repoTest(
  "admin operations expand environment variables in the config, and reject unset ones and vault expressions",
  async (team, worktree) => {
    await worktree("repo").swamp().runModel(web);
    const siteWith = (config) => {
      const marker = {
        repoId: "id",
        datastore: { type: datastore.type, config },
      };
      Deno.writeTextFileSync(
        `${team.dir}/repo/.swamp.yaml`,
        JSON.stringify(marker),
      );
      return siteOf(`${team.dir}/repo`);
    };
    const { uri, database } = team.config;
    const config = { uri: "${{ env.STORE_URI }}", database: "t${{env.REST}}" };
    assert.throws(
      () => siteWith(config),
      /takes uri from the variable STORE_URI, which is not set/,
    );
    Deno.writeTextFileSync(
      `${team.dir}/repo/.env`,
      `STORE_URI=${uri}\nREST=${database.slice(1)}\nPW=$&`,
    );
    assert.equal(
      (await perform("rescan", siteWith(config))).summary,
      "Pushed 0 files.",
    );

    const vault = "${{ vault.get(infra, mongo) }}";
    assert.throws(
      () => siteWith({ uri: vault }),
      /takes uri from a vault.*SWAMP_DATASTORE/,
    );
    const login = { uri, username: "ann", password: vault };
    assert.throws(
      () => siteWith(login),
      /takes password from a vault.*MONGO_PASSWORD/,
    );
    assert.equal(
      siteWith({ ...login, passwordEnv: "PW" }).config.password,
      "$&",
    );
  },
);

teamTest(
  "markDirty fails, naming the variable, if the variable that should hold the URI is not set",
  async (team) => {
    const a = team.machine();
    await a.runModel(web);
    const other = createHost({
      datastore,
      ...a,
      config: { uriEnv: "NOT_SET" },
    });
    await assert.rejects(
      other.syncService().markDirty(),
      /NOT_SET should hold/,
    );
  },
);
