/** The check behind `swamp datastore status`. */
import { type Config, DATASTORE_TYPE } from "./config/schema.ts";
import { resolveTarget } from "./config/target.ts";
import type { Health } from "./contract.ts";
import { DatastoreError, messageOf } from "./errors.ts";
import { Connection } from "./store/connection.ts";
import { readHead } from "./store/head.ts";
import { Store } from "./store/store.ts";

const DEADLINE_MS = 4500;
/** Short enough that the driver's own account of a failure arrives in time. */
const IMPATIENT = { serverSelectionTimeoutMS: 3500, connectTimeoutMS: 3500 };
const OLDEST_SERVER = 5;

/** Answers within five seconds, and never throws. Writes nothing. */
export async function verify(config: Config, repoDir: string): Promise<Health> {
  const started = performance.now();
  const details: Record<string, string> = {};
  let connection: Connection | undefined;
  let healthy = false;
  let message: string;
  try {
    const target = resolveTarget(config, repoDir);
    Object.assign(details, {
      database: target.database,
      prefix: config.prefix,
    });
    // A connection of its own tests the login and the handshake afresh.
    connection = new Connection(target, IMPATIENT);
    const deadline = AbortSignal.timeout(DEADLINE_MS);
    await examine(new Store(config, target, deadline, connection), details);
    healthy = true;
    message = `MongoDB ${details.serverVersion} at ${target.hosts} is healthy`;
  } catch (error) {
    const timedOut = error instanceof DOMException;
    details.problem = error instanceof DatastoreError
      ? error.code
      : "unreachable";
    message = timedOut
      ? `MongoDB is unreachable: no answer within ${DEADLINE_MS} ms. Check ` +
        "the server's load, the host name and the network."
      : messageOf(error);
  }
  connection?.close();
  const latencyMs = Math.round(performance.now() - started);
  return {
    healthy,
    message,
    latencyMs,
    datastoreType: DATASTORE_TYPE,
    details,
  };
}

async function examine(
  store: Store,
  details: Record<string, string>,
): Promise<void> {
  const hello = await store.request(() => store.db.command({ hello: 1 }));
  details.topology = hello.msg === "isdbgrid"
    ? "sharded cluster"
    : hello.setName
    ? `replica set ${hello.setName}`
    : "standalone";
  const build = await store.request(() => store.db.command({ buildInfo: 1 }));
  details.serverVersion = String(build.version);
  if (parseInt(build.version) < OLDEST_SERVER) {
    throw new DatastoreError(
      "server_error",
      `MongoDB ${build.version} is too old. Use ${OLDEST_SERVER}.0 or later.`,
    );
  }
  const head = await readHead(store, { spaces: [] });
  details.commits = String(head?.commit ?? 0);
}
