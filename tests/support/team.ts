// Several machines on one fresh store, for tests that run in one process.
import { readdirSync } from "node:fs";
import { join, relative } from "node:path";
import { MongoClient } from "npm:mongodb@7.10.1";
import { STATE_DIRECTORY } from "../../extensions/datastores/mongodb/cache/disk.ts";
import { datastore } from "../../extensions/datastores/mongodb/mod.ts";
import { closeConnections } from "../../extensions/datastores/mongodb/store/connection/connection.ts";
import { createHost } from "./host.ts";
import { sharedServerUri } from "./mongod.ts";
import { type RelayOptions, startRelay } from "./relay.ts";

export type Team = Awaited<ReturnType<typeof createTeam>>;
export type Machine = ReturnType<Team["machine"]>;

/** A test with a new database on the shared server, removed afterwards. */
export function teamTest(name: string, body: (team: Team) => Promise<void>) {
  Deno.test({
    name,
    // The driver's monitors outlive a test's last request.
    sanitizeOps: false,
    sanitizeResources: false,
    async fn() {
      await using team = await createTeam(await sharedServerUri());
      await body(team);
    },
  });
}

/**
 * Creates a team on a new database. Until it is disposed of, the datastore's
 * warnings go to `warnings`.
 */
export async function createTeam(uri: string) {
  const dir = Deno.makeTempDirSync({ prefix: "team-" });
  const database = `t${crypto.randomUUID().replaceAll("-", "")}`;
  const config = { uri, database };
  const client = await MongoClient.connect(uri, { w: "majority" });
  const relays: ReturnType<typeof startRelay>[] = [];
  const warnings: string[] = [];
  const { warn } = console;
  console.warn = (message) => void warnings.push(String(message));
  let machines = 0;

  return {
    dir,
    config,
    warnings,
    /** The database, through the bare driver. */
    db: client.db(database),

    /**
     * Adds a machine. `namespace` and `swamp` configure the simulated swamp;
     * all other keys go into the datastore's config.
     */
    machine(settings: { namespace?: string; [key: string]: unknown } = {}) {
      const { namespace, swamp, ...overrides } = settings;
      const home = join(dir, `machine-${++machines}`);
      return createMachine(home, { ...config, ...overrides }, namespace, swamp);
    },

    /**
     * Starts a proxy to the server. Give its `uri` to a machine, to watch or
     * disturb that machine's requests.
     */
    relay(options?: RelayOptions) {
      relays.push(startRelay(uri, options));
      return relays.at(-1)!;
    },

    async [Symbol.asyncDispose]() {
      console.warn = warn;
      await Promise.all([closeConnections(), ...relays.map((r) => r.close())]);
      await client.db(database).dropDatabase();
      await client.close();
      Deno.removeSync(dir, { recursive: true });
    },
  };
}

function createMachine(
  home: string,
  config: Record<string, unknown>,
  namespace?: string,
  swamp?,
) {
  const [repoDir, cachePath] = [join(home, "repo"), join(home, "cache")];
  const host = createHost({
    datastore,
    config,
    repoDir,
    cachePath,
    namespace,
    swamp,
  });
  const service = host.syncService();
  const at = (relPath: string) => join(cachePath, relPath);
  const remove = (relPath: string) =>
    Deno.removeSync(at(relPath), { recursive: true });

  return {
    ...host,
    config,
    service,
    provider: () => datastore.createProvider(config),
    at,
    /** Removes a file or a tree, with no mark. */
    remove,
    read: (relPath: string) => Deno.readTextFileSync(at(relPath)),
    files: () => filesIn(cachePath),

    /** Marks, then writes. */
    async save(relPath: string, content: string | Uint8Array) {
      await service.markDirty({ relPath });
      host.write(relPath, content);
    },
    /** Marks, then removes. */
    async delete(relPath: string) {
      await service.markDirty({ relPath });
      remove(relPath);
    },
    push: (options = {}) => service.pushChanged({ namespace, ...options }),
    pull: (options = {}) => service.pullChanged({ namespace, ...options }),
  };
}

/**
 * The text of every file in a cache, by path, except the datastore's own state
 * and swamp's catalog export.
 */
export function filesIn(cachePath: string): Record<string, string> {
  const entries = readdirSync(cachePath, {
    recursive: true,
    withFileTypes: true,
  });
  const paths = entries.filter((entry) => entry.isFile())
    .map((entry) => relative(cachePath, join(entry.parentPath, entry.name)))
    .filter((path) => !path.startsWith(STATE_DIRECTORY))
    .filter((path) => !path.endsWith("/.catalog-export.json")).sort();
  return Object.fromEntries(
    paths.map((path) => [path, Deno.readTextFileSync(join(cachePath, path))]),
  );
}

/** Bytes that do not compress. */
export function noise(size: number): Uint8Array {
  const bytes = new Uint8Array(size);
  for (let at = 0; at < size; at += 65_536) {
    crypto.getRandomValues(bytes.subarray(at, at + 65_536));
  }
  return bytes;
}
