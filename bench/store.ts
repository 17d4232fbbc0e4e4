import { join } from "node:path";
import { MongoClient } from "npm:mongodb@7.10.1";
import { DATASTORE_TYPE } from "../extensions/datastores/mongodb/config/schema.ts";
import type { Janitor } from "../tests/support/janitor.ts";
import type { Mongod } from "../tests/support/mongod.ts";
import { type RelayStats, startRelay } from "../tests/support/relay.ts";
import { type LinkShape, startLink } from "./link.ts";
import type { Role } from "./options.ts";
import { assertSameFiles } from "./same_files.ts";
import type { Cost, Setup } from "./worker.ts";
import {
  type Command,
  startWorker,
  type WorkerProcess,
} from "./worker_process.ts";

const PASSWORD_ENV = "BENCH_MONGO_PASSWORD";

/**
 * One bundled datastore module, and the server and directory to measure it
 * with.
 */
export interface Rig {
  role: Role;
  server: Mongod;
  bundle: string;
  config: Record<string, unknown>;
  dir: string;
  janitor: Janitor;
}

/** A repo and its cache. */
export interface Machine {
  cachePath: string;
  namespace?: string;
  /** Runs one command in a new process. */
  run(...command: Command): Promise<Cost>;
  /** Like `run`, through a relay that counts requests and bytes. */
  runRelayed(delayMs: number, ...command: Command): Promise<Cost & RelayStats>;
  /** Like `run`, over a simulated slow link. */
  runLinked(
    shape: LinkShape,
    ...command: Command
  ): Promise<Cost & { bytes: number }>;
  /** Starts a process that stays alive across commands. */
  start(): WorkerProcess;
}

/** A machine's namespace, and config keys that override the rig's. */
interface Settings {
  namespace?: string;
  config?: Record<string, unknown>;
}

/** An empty database and the machines that share it; disposal removes both. */
export interface Store extends AsyncDisposable {
  /**
   * The machine makes the calls of August's swamp, unless `swamp` says
   * otherwise.
   */
  newMachine(swamp?: Setup["swamp"], settings?: Settings): Machine;
  /**
   * The store's size in bytes: its documents uncompressed, its collections on
   * disk, and its indexes on disk.
   */
  space(): Promise<{ documents: number; files: number; indexes: number }>;
  /** A config that reaches the store without any environment variable. */
  config: { uri: string; database: string };
  /** Runs our admin command line. Gives its `--json` output and its peak memory. */
  admin(...args: string[]): Promise<{ output: string; peakBytes: number }>;
  /** The documents that the server reads for `work`. */
  documentsRead(work: () => Promise<unknown>): Promise<number>;
  /**
   * Times a new machine's pull, and checks that it got the same files as
   * `source` has, `files` in number.
   */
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

  function newMachine(
    swamp?: Setup["swamp"],
    { namespace, config: own }: Settings = {},
  ): Machine {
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
          ...own,
        }).filter(([, value]) => value !== null),
      );
      const setup = { bundle, config, repoDir, cachePath, swamp, namespace };
      return startWorker(setup, { [PASSWORD_ENV]: password }, janitor);
    }

    async function runOnce(uri: string, command: Command): Promise<Cost> {
      await using worker = start(uri);
      return await worker.send(...command);
    }

    return {
      cachePath,
      namespace,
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
      // Subtract free space, which the server's files keep from earlier
      // checkpoints for reuse.
      const stats = await client.db(database)
        .command({ dbStats: 1, freeStorage: 1 });
      return {
        documents: stats.dataSize,
        files: stats.storageSize - stats.freeStorageSize,
        indexes: stats.indexSize - stats.indexFreeStorageSize,
      };
    },
    async admin(...args) {
      const here = import.meta.dirname!;
      const cli = join(
        here,
        "../extensions/datastores/mongodb/admin/cli.ts",
      );
      const config = JSON.stringify({ uri: server.uri, database });
      Deno.writeTextFileSync(join(dir, ".swamp.yaml"), "repoId: bench\n");
      const { success, stdout, stderr } = await new Deno.Command(
        Deno.execPath(),
        {
          args: [
            "run",
            "-Aq",
            "--preload",
            join(here, "print_peak.ts"),
            cli,
            ...args,
            "--json",
          ],
          cwd: dir,
          env: {
            SWAMP_DATASTORE: `${DATASTORE_TYPE}:${config}`,
            SWAMP_HOME: dir,
          },
        },
      ).output();
      const [output, log] = [stdout, stderr].map((it) =>
        new TextDecoder().decode(it)
      );
      if (!success) throw new Error(`${args[0]} failed: ${output}${log}`);
      return { output, peakBytes: Number(/^peak (\d+)$/m.exec(log)![1]) };
    },
    async documentsRead(work) {
      await using client = new MongoClient(server.uri);
      const db = client.db(database);
      const profile = await db.createCollection("system.profile", {
        capped: true,
        size: 100e6,
      });
      await db.command({ profile: 2 });
      await work();
      await db.command({ profile: 0 });
      const [{ read }] = await profile.aggregate([
        { $group: { _id: 0, read: { $sum: "$docsExamined" } } },
      ]).toArray();
      await profile.drop();
      return read;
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
      // Flush now, or the server would write this store's checkpoint during the
      // next measurement.
      await client.db("admin").command({ fsync: 1 });
      await Deno.remove(dir, { recursive: true }).catch(() => {});
    },
  };
}
