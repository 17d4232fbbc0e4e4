/** One MongoClient for each process and login, opened on first use. */
import {
  type Collection,
  type Document,
  type MongoClientOptions,
  MongoError,
  MongoParseError,
} from "npm:mongodb@7.10.1";
import { messageOf, throwIfAborted } from "../../base/errors.ts";
import { abortable, sleep } from "../../base/pacing.ts";
import { processWide } from "../../base/process.ts";
import { decryptedClientKey, type Target } from "../../config/target.ts";
import { Client } from "./client.ts";
import { repairDriver, SELECTIVE_COMPRESSION } from "./driver_repair.ts";
import {
  explain,
  isAheadOfServer,
  isOverload,
  isPassing,
  lacksMajority,
  notPrimary,
  overloadPauseMs,
} from "./failures.ts";

/** Long enough for an election; the URI can set each of them. */
const DEFAULT_OPTIONS: MongoClientOptions = {
  connectTimeoutMS: 10_000,
  serverSelectionTimeoutMS: 20_000,
  socketTimeoutMS: 30_000,
  // Without it, a set with no majority looks like a server that is silent.
  wtimeoutMS: 10_000,
  // Streaming would open one more connection to each server.
  serverMonitoringMode: "poll",
  maxPoolSize: 8,
};

/** The promises rest on these, so the URI cannot weaken them. */
const FIXED_OPTIONS: MongoClientOptions = {
  w: "majority",
  journal: true,
  readConcernLevel: "majority",
  readPreference: "primary",
  // `request` retries instead, on a standalone server too.
  retryReads: false,
  retryWrites: false,
  ignoreUndefined: true,
};

repairDriver();

/** Logins rotate and `serve` lives for weeks, so an unused client is closed. */
export const IDLE_MS = 120_000;

const { connections, opened } = processWide("connections", () => ({
  connections: new Map<string, Connection>(),
  opened: new Set<Connection>(),
}));

/** A client, and the rule for trying a request again. */
export class Connection {
  readonly client: Client;
  /** Why the newest attempt failed, unless one has succeeded since. */
  lastFailure?: MongoError;
  /** The stores whose format has been seen to be no newer than this release's. */
  readonly storesOfKnownFormat = new Set<string>();
  /** What `status` last found out about the server, and when. */
  checkedServer?: { version: string; at: number };
  /** How many waiters for a lock each keep one of its sockets busy. */
  lockWatches = 0;
  readonly #collections = new Map<string, unknown>();
  #opening?: Promise<unknown>;
  #closing?: Promise<void>;
  #everAnswered = false;
  #underWay = 0;
  #idleTimer?: ReturnType<typeof setTimeout>;

  constructor(target: Target) {
    const defaults = Object.entries(DEFAULT_OPTIONS)
      .filter(([name]) => !target.options.has(name.toLowerCase()));
    const { username, password } = target;
    const clientKey = decryptedClientKey(target);
    try {
      this.client = new Client(target.address, {
        ...Object.fromEntries(defaults),
        // Also on loopback, since a tunnel looks like it.
        ...(!target.options.has("compressors") && SELECTIVE_COMPRESSION),
        ...FIXED_OPTIONS,
        ...clientKey,
        ...(username && { auth: { username, password } }),
      });
    } catch (error) {
      // Only the URI can be at fault, and the message may quote a secret.
      throw explain(new MongoParseError(messageOf(error)), target);
    }
  }

  /** The driver takes a surprising while to make a handle, so they are kept. */
  collection<T extends Document>(
    database: string,
    name: string,
  ): Collection<T> {
    const key = `${database}.${name}`;
    if (!this.#collections.has(key)) {
      this.#collections.set(key, this.client.db(database).collection(name));
    }
    return this.#collections.get(key) as Collection<T>;
  }

  /** Sends an idempotent request until it is answered or time runs out. */
  async request<T>(
    send: () => Promise<T>,
    target: Target,
    signal?: AbortSignal,
  ): Promise<T> {
    clearTimeout(this.#idleTimer);
    this.#underWay++;
    try {
      return await this.#repeat(send, target, signal);
    } finally {
      if (--this.#underWay === 0) {
        this.#idleTimer = setTimeout(() => this.close(), IDLE_MS);
        Deno.unrefTimer(this.#idleTimer);
      }
    }
  }

  /** Never fails. A later request opens the client again. */
  close(): Promise<void> {
    clearTimeout(this.#idleTimer);
    opened.delete(this);
    for (const [key, it] of connections) {
      if (it === this) connections.delete(key);
    }
    this.#opening = undefined;
    return this.#closing = this.client.close().catch(() => {});
  }

  async #repeat<T>(
    send: () => Promise<T>,
    target: Target,
    signal?: AbortSignal,
  ): Promise<T> {
    const { client } = this;
    let giveUpAt: number | undefined;
    for (let failures = 0;; failures++) {
      throwIfAborted(signal);
      const sentAt = performance.now();
      try {
        await abortable(this.#open(), signal);
        this.#refuseSecondary(target);
        const reply = await abortable(send(), signal);
        this.#everAnswered = true;
        this.lastFailure = undefined;
        return reply;
      } catch (error) {
        const wentBack = failures === 0 && isAheadOfServer(error);
        // Later reads must not wait for a write that no majority has.
        if (wentBack || lacksMajority(error)) client.forgetTime();

        giveUpAt ??= (lacksMajority(error) ? sentAt : performance.now()) +
          client.options.serverSelectionTimeoutMS;
        const leftMs = giveUpAt - performance.now();
        if (leftMs < 0 || !(wentBack || isPassing(error, this.#everAnswered))) {
          throw explain(error, target);
        }
        if (error instanceof MongoError) this.lastFailure = error;
        const pauseMs = isOverload(error)
          ? Math.min(overloadPauseMs(error, failures), leftMs)
          : Math.min(5 * 2 ** failures, 500);
        await sleep(pauseMs, signal);
      }
    }
  }

  /** A secondary that knows of no primary may win the election, so it is waited for. */
  #refuseSecondary(target: Target): void {
    if (!this.client.options.directConnection) return;
    const [server] = this.client.servers;
    if (server?.type === "RSSecondary" && server.primary) {
      throw notPrimary(target, server.primary);
    }
  }

  #open(): Promise<unknown> {
    opened.add(this);
    return this.#opening ??= Promise.resolve(this.#closing)
      .then(() => this.client.connect())
      .catch((error) => {
        this.#opening = undefined;
        throw error;
      });
  }
}

/** The process's connection for `target`. */
export function sharedConnection(target: Target): Connection {
  const key = JSON.stringify([
    target.address,
    target.username,
    target.password,
  ]);
  let connection = connections.get(key);
  if (!connection) connections.set(key, connection = new Connection(target));
  return connection;
}

/** Lets a program that is not swamp end without `Deno.exit`. */
export async function closeConnections(): Promise<void> {
  await Promise.all([...opened].map((connection) => connection.close()));
}
