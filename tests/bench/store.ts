import { join } from "node:path";
import { MongoClient } from "npm:mongodb@7.10.1";
import type { Janitor } from "../support/janitor.ts";
import type { Mongod } from "../support/mongod.ts";
import { type RelayStats, startRelay } from "../support/relay.ts";
import { type LinkShape, startLink } from "./link.ts";
import { assertSameFiles } from "./same_files.ts";
import type { Cost, Setup } from "./worker.ts";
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
  /** The same across a long link. */
  runLinked(
    shape: LinkShape,
    ...command: Command
  ): Promise<Cost & { bytes: number }>;
  /** Starts a process that outlives its commands. */
  start(): WorkerProcess;
}

/** An empty database and the machines that share it; disposal removes both. */
export interface Store extends AsyncDisposable {
  /** Its runs make August's calls, unless `swamp` says otherwise. */
  newMachine(swamp?: Setup["swamp"]): Machine;
  /** The bytes of its documents, of their files, and of its indexes' files. */
  space(): Promise<{ documents: number; files: number; indexes: number }>;
  /** A config that reaches it with no variable. */
  config: { uri: string; database: string };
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

  function newMachine(swamp?: Setup["swamp"]): Machine {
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
      const setup = { bundle, config, repoDir, cachePath, swamp };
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
      async runLinked(shape, ...command) {
        using link = startLink(address.href, shape);
        return { ...await runOnce(link.uri, command), bytes: link.bytes };
      },
    };
  }

  return {
    newMachine,
    config: { uri: server.uri, database },
    async space() {
      await using client = new MongoClient(server.uri);
      await client.db("admin").command({ fsync: 1 });
      // A file keeps the room of its earlier checkpoints, for later use.
      const stats = await client.db(database)
        .command({ dbStats: 1, freeStorage: 1 });
      return {
        documents: stats.dataSize,
        files: stats.storageSize - stats.freeStorageSize,
        indexes: stats.indexSize - stats.indexFreeStorageSize,
      };
    },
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
