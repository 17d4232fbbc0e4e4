// A throw-away sharded cluster on loopback: two shards and two routers.
import { existsSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { MongoClient } from "npm:mongodb@7.10.1";
import { startJanitor } from "../support/janitor.ts";
import { type Mongod, startMongod } from "../support/mongod.ts";
import { mongodBinary } from "../support/mongod_binary.ts";
import { Member } from "../support/mongod_member.ts";

export const SHARDS = ["east", "west"];

/** The mongos beside the tests' mongod, if there is one. */
export async function mongosBinary(): Promise<string | undefined> {
  const mongod = await mongodBinary();
  const name = basename(mongod).endsWith(".exe") ? "mongos.exe" : "mongos";
  const path = join(dirname(mongod), name);
  return existsSync(path) ? path : undefined;
}

/** Stop it with `await using`. */
export async function startCluster(mongos: string) {
  await using started = new AsyncDisposableStack();
  const sets: Record<string, Mongod> = {};
  async function startSet(setName: string, role: string): Promise<string> {
    const args = [role, "--setParameter=enableTestCommands=1"];
    sets[setName] = started.use(
      await startMongod({ members: 1, setName, args }),
    );
    return `${setName}/127.0.0.1:${sets[setName].ports[0]}`;
  }
  const config = await startSet("config_servers", "--configsvr");

  const dir = await Deno.makeTempDir({ prefix: "mongos-" });
  const janitor = startJanitor(dir);
  const flags = [`--configdb=${config}`, "--bind_ip=127.0.0.1"];
  if (Deno.build.os !== "windows") flags.push("--nounixsocket");
  const routers = ["first", "second"]
    .map((name) => new Member(join(dir, name), flags, janitor, mongos));
  started.defer(() =>
    Promise.all(routers.map((it) => it.kill())).then(janitor.sweep)
  );
  await Promise.all(routers.map((it) => it.start()));

  // A large localThresholdMS makes the driver use both routers, even on a busy
  // machine.
  const hosts = routers.map(({ port }) => `127.0.0.1:${port}`);
  const bothRouters = `mongodb://${hosts}/?localThresholdMS=1000`;
  const uri = `mongodb://${hosts[0]}/`;
  const client = await MongoClient.connect(uri);
  started.defer(() => client.close());
  const admin = client.db("admin");
  for (const name of SHARDS) {
    await admin.command({ addShard: await startSet(name, "--shardsvr") });
  }
  const running = started.move();
  return {
    uri,
    bothRouters,
    admin,
    sets,
    [Symbol.asyncDispose]: () => running.disposeAsync(),
  };
}
