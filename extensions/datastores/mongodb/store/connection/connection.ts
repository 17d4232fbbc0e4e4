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

/**
 * The time-outs are long enough to outlast an election. The URI can override
 * each option.
 */
const DEFAULT_OPTIONS: MongoClientOptions = {
  connectTimeoutMS: 10_000,
  serverSelectionTimeoutMS: 20_000,
  socketTimeoutMS: 30_000,
  // Without this, a replica set that lacks a majority would look like a server
  // that does not answer.
  wtimeoutMS: 10_000,
  // Streaming would open one more connection to each server.
  serverMonitoringMode: "poll",
  maxPoolSize: 8,
};

/**
 * Durability and consistency depend on these options, so the URI cannot
 * override them.
 */
const FIXED_OPTIONS: MongoClientOptions = {
  w: "majority",
  journal: true,
  readConcernLevel: "majority",
  readPreference: "primary",
  // `Connection.request` does the retrying instead, which also works on a
  // standalone server.
  retryReads: false,
  retryWrites: false,
  ignoreUndefined: true,
};

repairDriver();

/**
 * A client is closed after this long without a request. `swamp serve` runs for
 * weeks, and would otherwise keep a client for every rotated password.
 */
export const IDLE_MS = 120_000;

const { connections, opened } = processWide("connections", () => ({
  connections: new Map<string, Connection>(),
  opened: new Set<Connection>(),
}));

/** A MongoDB client, with the retry loop that every request goes through. */
export class Connection {
  readonly client: Client;
  /** Why the newest attempt failed, unless one has succeeded since. */
  lastFailure?: MongoError;
  /** The keys of the stores whose format this process has checked. */
  readonly storesOfKnownFormat = new Set<string>();
  /** The server's version as the health check last read it, and when. */
  checkedServer?: { version: string; at: number };
  /** The number of running lock watches. Each occupies one socket. */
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
        // Compress on loopback addresses too, since one may be a tunnel to a
        // distant server.
        ...(!target.options.has("compressors") && SELECTIVE_COMPRESSION),
        ...FIXED_OPTIONS,
        ...clientKey,
        ...(username && { auth: { username, password } }),
      });
    } catch (error) {
      // Only a bad URI makes the constructor throw. The message may quote a
      // secret, which `explain` removes.
      throw explain(new MongoParseError(messageOf(error)), target);
    }
  }

  /**
   * Caches the collection handles, because the driver is slow to create them.
   */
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

  /**
   * Throws if a direct connection leads to a secondary that knows another
   * primary. A secondary that knows no primary may yet win the election, so
   * requests keep trying.
   */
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
