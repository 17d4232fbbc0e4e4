import { join } from "node:path";
import { MongoClient } from "npm:mongodb@7.10.1";
import type { Janitor } from "../support/janitor.ts";
import type { Mongod } from "../support/mongod.ts";
import { type RelayStats, startRelay } from "../support/relay.ts";
import { assertSameFiles } from "./same_files.ts";
import type { Cost } from "./worker.ts";
import {
  type Command,
  startWorker,
  type WorkerProcess,
} from "./worker_process.ts";

const PASSWORD_ENV = "BENCH_MONGO_PASSWORD";

/** One bundled module, and where it is measured. */
export interface Rig {
  server: Mongod;
  bundle: string;
  config: Record<string, unknown>;
  dir: string;
  janitor: Janitor;
}

/** A repo and its cache. */
export interface Machine {
  cachePath: string;
  /** Runs one command in a new process. */
  run(...command: Command): Promise<Cost>;
  /** The same through a relay, which counts. */
  runRelayed(delayMs: number, ...command: Command): Promise<Cost & RelayStats>;
  /** Starts a process that outlives its commands. */
  start(): WorkerProcess;
}

/** An empty database and the machines that share it; disposal removes both. */
export interface Store extends AsyncDisposable {
  newMachine(): Machine;
  /** Times a new machine's pull, and checks that it got the `files` of `source`. */
  pullAndVerify(source: Machine, files: number): Promise<Cost>;
}

/** Makes a store that no other measurement has touched. */
export function openStore(rig: Rig): Store {
  const { server, bundle, janitor } = rig;
  const { username, password } = server.root!;
  const database = `bench_${crypto.randomUUID().slice(0, 8)}`;
  const dir = join(rig.dir, database);
  const address = new URL(server.uri);
  address.username = address.password = "";
  let machines = 0;

  function newMachine(): Machine {
    const home = join(dir, String(machines++));
    const repoDir = join(home, "repo");
    const cachePath = join(home, "cache");

    function start(uri: string): WorkerProcess {
      const config = Object.fromEntries(
        Object.entries<unknown>({
          uri,
          username,
          passwordEnv: PASSWORD_ENV,
          database,
          ...rig.config,
        }).filter(([, value]) => value !== null),
      );
      const setup = { bundle, config, repoDir, cachePath };
      return startWorker(setup, { [PASSWORD_ENV]: password }, janitor);
    }

    async function runOnce(uri: string, command: Command): Promise<Cost> {
      await using worker = start(uri);
      return await worker.send(...command);
    }

    return {
      cachePath,
      start: () => start(address.href),
      run: (...command) => runOnce(address.href, command),
      async runRelayed(delayMs, ...command) {
        await using relay = startRelay(address.href, { delayMs });
        return { ...await runOnce(relay.uri, command), ...relay.stats };
      },
    };
  }

  return {
    newMachine,
    async pullAndVerify(source, files) {
      const reader = newMachine();
      const cost = await reader.run("pull");
      assertSameFiles(source.cachePath, reader.cachePath, files);
      return cost;
    },
    async [Symbol.asyncDispose]() {
      await using client = new MongoClient(server.uri);
      await client.db(database).dropDatabase();
      // Otherwise this store's checkpoint would land in the next measurement.
      await client.db("admin").command({ fsync: 1 });
      await Deno.remove(dir, { recursive: true }).catch(() => {});
    },
  };
}
