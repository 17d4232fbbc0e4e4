// Set PEER_DATASTORE to the path of @keeb/mongodb-datastore's mod.ts.
import assert from "node:assert/strict";
import { join, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { createHost, modelDir, modelNamed } from "../support/host.ts";
import { startMongod } from "../support/mongod.ts";
import { createTeam, filesIn, noise } from "../support/team.ts";
import { admin, fingerprint, hashOf, MIB } from "./support.ts";

const PEER = Deno.env.get("PEER_DATASTORE");

Deno.test({
  name: "a store that @keeb/mongodb-datastore wrote is imported whole",
  ignore: !PEER,
  sanitizeOps: false,
  sanitizeResources: false,
  async fn() {
    await using server = await startMongod({ members: 1, auth: true });
    await using team = await createTeam(server.uri);
    const { datastore } = await import(pathToFileURL(resolve(PEER!)).href);
    Deno.env.set("PEER_PASSWORD", server.root.password);
    const old = createHost({
      datastore,
      config: {
        uri: server.uri.replace(/\/\/.*@/, "//"),
        username: server.root.username,
        passwordEnv: "PEER_PASSWORD",
        database: team.config.database,
        namespace: "old",
      },
      repoDir: join(team.dir, "old-repo"),
      cachePath: join(team.dir, "old-cache"),
    });
    const [web, db] = [modelNamed("web"), modelNamed("db")];
    for (const model of [web, web, db]) await old.runModel(model);
    const large = {
      "files/chunked": noise(17 * MIB + 3),
      "files/inline": noise(3 * MIB),
    };
    await old.underGlobalLock(async (sync) => {
      for (const [relPath, bytes] of Object.entries(large)) {
        await sync.markDirty({ relPath });
        old.write(relPath, bytes);
      }
      const relPath = `${modelDir(db)}/log`;
      await sync.markDirty({ relPath });
      Deno.removeSync(join(old.cachePath, relPath), { recursive: true });
    });
    const count = (name, filter) =>
      team.db.collection(`t_default_r_old_${name}`).countDocuments(filter);
    assert.equal(await count("blobs", { chunkCount: 3 }), 1);
    assert.equal(await count("paths", { deletedAt: { $ne: null } }), 3);
    const source = await fingerprint(team.db);

    const a = team.machine();
    const done = await admin(a, "import", {
      sourceNamespace: "old",
      confirm: true,
    });
    assert.deepEqual([done.ok, done.problems], [true, []]);
    assert.partialDeepStrictEqual(await fingerprint(team.db), source);
    await a.pull();
    for (const [path, bytes] of Object.entries(large)) {
      assert.equal(hashOf(Deno.readFileSync(a.at(path))), hashOf(bytes));
      a.remove(path);
    }
    const expected = Object.entries(filesIn(old.cachePath))
      .filter(([path]) => !path.startsWith(".datastore-") && !(path in large));
    assert.deepEqual(a.files(), Object.fromEntries(expected));
    assert.equal((await a.runModel(web)).version, 3);
  },
});
