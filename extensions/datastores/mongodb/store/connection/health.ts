/**
 * The health check behind `swamp datastore status`, and behind the admin
 * operations that monitor a store.
 */
import {
  Long,
  MongoServerError,
  MongoServerSelectionError,
} from "npm:mongodb@7.10.1";
import {
  DatastoreError,
  type ErrorCode,
  messageOf,
} from "../../base/errors.ts";
import { sleep } from "../../base/pacing.ts";
import { type Config, DATASTORE_TYPE } from "../../config/schema.ts";
import { resolveTarget } from "../../config/target.ts";
import type { Health } from "../../swamp/contract.ts";
import {
  codeOf,
  explain,
  isRefusal,
  isTimeLimit,
  isWriteBlock,
  noMajority,
  noneIfMissing,
  notPrimary,
} from "./failures.ts";
import { checkedHead, headStages, newId, readCurrentHead } from "../head.ts";
import { checkCollections, missingViewsNote } from "../committing/setup.ts";
import { mongo, Store } from "../store.ts";

const DEADLINE_MS = 4500;
/**
 * A generous count of the round trips needed to connect, log in and run all
 * checks.
 */
const ROUND_TRIPS = 20;
const LONGEST_DEADLINE_MS = 30_000;
const MAJORITY_WAIT_MS = 2500;
const OLDEST_SERVER = 5;
/**
 * How long the server's version and features are cached. `swamp serve` may
 * check the health every second.
 */
const RECHECK_SERVER_MS = 60_000;
/**
 * How long to wait before reporting refused connections, in case the server is
 * restarting.
 */
const REFUSED_MS = 1500;
/** The time limit for the `read` of `whileAnswering`. */
const READING_MS = 10_000;
const IMMUTABLE_FIELD = 66;
const MATCHES_NOTHING = { _id: { $in: [] } };

/** Checks that the store can be used. Never throws, and changes nothing. */
export async function verify(config: Config, repoDir: string): Promise<Health> {
  const started = performance.now();
  const details: Record<string, string> = {};
  const ended = new AbortController();
  let message: string;
  try {
    const target = resolveTarget(config, repoDir);
    details.database = target.database;
    details.prefix = config.prefix;
    const store = new Store(config, target, ended.signal);
    message = await Promise.race([examine(store, details), deadline(store)]);
  } catch (error) {
    details.problem = error instanceof DatastoreError ? error.code : "internal";
    message = messageOf(error);
  }
  ended.abort();
  return {
    healthy: !details.problem,
    message,
    latencyMs: Math.round(performance.now() - started),
    datastoreType: DATASTORE_TYPE,
    details,
  };
}

/**
 * Rejects when the health check has taken too long. A server with slow round
 * trips gets more time.
 */
async function deadline(store: Store): Promise<never> {
  const { connection, target, signal } = mongo(store);
  const { client } = connection;
  await sleep(DEADLINE_MS, signal);
  const allowedMs = Math.min(
    Math.round(DEADLINE_MS + ROUND_TRIPS * client.roundTripMs),
    LONGEST_DEADLINE_MS,
  );
  await sleep(allowedMs - DEADLINE_MS, signal);

  // The driver is still looking for a primary, and may know why it finds none.
  const { description, servers } = client;
  const failed = servers.find(({ error }) => error)?.error;
  if (!servers.some(({ isWritable }) => isWritable)) {
    if (servers.some(({ type }) => type === "RSSecondary")) {
      throw client.options.directConnection
        ? notPrimary(target)
        : noMajority(target, "has no primary");
    }
    if (failed) {
      const account = new MongoServerSelectionError(
        failed.message,
        description!,
      );
      throw explain(account, target);
    }
  }
  if (connection.lastFailure) throw explain(connection.lastFailure, target);
  throw new DatastoreError(
    "unreachable",
    `MongoDB at ${target.hosts} is unreachable: no answer within ` +
      `${allowedMs} ms. Check the server's load, the host name, the network ` +
      "and any IP access list.",
  );
}

/**
 * Runs the checks one after another. Parallel requests would open a second
 * connection, which costs more round trips than it saves.
 */
async function examine(
  store: Store,
  details: Record<string, string>,
): Promise<string> {
  const { client } = mongo(store).connection;
  const { hosts } = store.target;
  let server = mongo(store).connection.checkedServer;
  const isKnown = !!server && performance.now() - server.at < RECHECK_SERVER_MS;
  if (!isKnown) {
    server = { version: await versionOf(store), at: performance.now() };
  }
  details.serverVersion = server!.version;

  const found = await store.request(() =>
    readCurrentHead(store, { maxTimeMS: MAJORITY_WAIT_MS }).catch((error) => {
      throw isTimeLimit(error) ? noMajority(store.target) : error;
    })
  );
  const setName = client.servers.find(({ setName }) => setName)?.setName;
  details.topology = [client.kind, setName].filter(Boolean).join(" ");
  const head = found && checkedHead(found);
  details.commits = String(head?.commit ?? 0);

  const missingViews = await checkCollections(store);
  const writable = await mayWrite(store);
  if (!isKnown) await tryStages(store, writable);
  mongo(store).connection.checkedServer = server;

  const notes = [];
  if (!writable) {
    details.access = "read-only";
    notes.push(
      "This login is read-only: it can pull, but not push or take a lock. " +
        "Grant it the readWrite role to run models.",
    );
  }
  if (head?.views && missingViews.length) {
    details.missingViews = missingViews.join(", ");
    notes.push(missingViewsNote(missingViews));
  }
  const verdict = `MongoDB ${server!.version} at ${hosts} is healthy`;
  return notes.length ? `${verdict}. ${notes.join(" ")}` : verdict;
}

async function versionOf(store: Store): Promise<string> {
  const { version } = await store.request(() =>
    mongo(store).db.command({ buildInfo: 1 })
  );
  if (!(parseInt(version) < OLDEST_SERVER)) return String(version);
  throw new DatastoreError(
    "server_error",
    `MongoDB ${version} is too old. Use ${OLDEST_SERVER}.0 or later.`,
  );
}

/**
 * Whether this login may write. The fallback is an update that matches no
 * document, which a read-only login and a full store still refuse.
 */
async function mayWrite(store: Store): Promise<boolean> {
  try {
    await store.request(async () => {
      if (await rehearseWrite(store)) return;
      await mongo(store).heads.updateOne(MATCHES_NOTHING, {
        $set: { format: 0 },
      });
    });
    return true;
  } catch (error) {
    if ((error as DatastoreError).code === "not_authorized") return false;
    throw error;
  }
}

/**
 * Tests whether the server blocks writes, which shows only when a write would
 * change a document. So this inserts a document in a transaction, and aborts
 * the transaction with a second statement that must fail. Returns false if the
 * test was inconclusive, as on a server without transactions.
 */
async function rehearseWrite(store: Store): Promise<boolean> {
  const { client } = mongo(store).connection;
  // A standalone server has neither transactions nor a way to block writes.
  if (client.kind === "standalone") return false;
  const q = { _id: newId() };
  try {
    // The driver's own transactions would spend one more request on the abort.
    const { writeErrors } = await client.withSession(
      { causalConsistency: false },
      (session) =>
        mongo(store).db.command({
          update: mongo(store).heads.collectionName,
          updates: [
            { q, u: { $set: { format: 0 } }, upsert: true },
            { q, u: { $set: { _id: "" } } },
          ],
          txnNumber: Long.fromNumber(++session.serverSession.txnNumber),
          startTransaction: true,
          autocommit: false,
        }, { session }),
    );
    throw new MongoServerError(writeErrors?.[0] ?? {});
  } catch (error) {
    if (isWriteBlock(error) || !isRefusal(error)) throw error;
    return codeOf(error) === IMMUTABLE_FIELD;
  }
}

/**
 * Tries the pipeline stages that we need. Some MongoDB-compatible servers
 * report a recent version but lack them.
 */
async function tryStages(store: Store, writable: boolean): Promise<void> {
  const into = mongo(store).revisions.collectionName;
  const nothing = { $match: MATCHES_NOTHING };
  const merge = { $merge: { into, whenNotMatched: "discard" } };
  await store.request(() =>
    mongo(store).heads.aggregate([
      nothing,
      ...headStages(store, {}),
      { $unionWith: { coll: into, pipeline: [nothing] } },
      ...writable ? [merge] : [],
    ]).toArray().catch(noneIfMissing)
  );
}

/**
 * Runs the health check and then `read`, which receives any problem that the
 * check found. Throws the problem instead if the check could not read the head.
 * Unlike other requests, these fail quickly during an outage.
 */
export async function whileAnswering(
  { config, target, signal }: Store,
  repoDir: string,
  read: (store: Store, problem?: DatastoreError) => Promise<void>,
): Promise<void> {
  const ended = new AbortController();
  const store = new Store(
    config,
    target,
    AbortSignal.any([ended.signal, signal ?? ended.signal]),
  );
  try {
    const { healthy, message, details } = await Promise.race([
      verify(config, repoDir),
      refusal(store),
    ]);
    const problem = healthy
      ? undefined
      : new DatastoreError(details!.problem as ErrorCode, message);
    // `commits` is set only if the health check got as far as reading the head.
    if (problem && !details!.commits) throw problem;
    const late = sleep(READING_MS, store.signal).then(() => {
      throw new DatastoreError(
        "unreachable",
        `MongoDB at ${target.hosts} stopped answering. Check the server's ` +
          "load and the network.",
      );
    });
    await Promise.race([read(store, problem), late]);
  } finally {
    ended.abort();
  }
}

/** Rejects once every server has refused the connection. */
async function refusal(store: Store): Promise<never> {
  const { connection, target, signal } = mongo(store);
  for (;;) {
    await sleep(REFUSED_MS, signal);
    const { servers, description } = connection.client;
    const reasons = servers.map(({ error }) => error?.message ?? "");
    if (reasons.length && reasons.every((it) => it.includes("ECONNREFUSED"))) {
      const error = new MongoServerSelectionError(reasons[0], description!);
      throw explain(error, target);
    }
  }
}
