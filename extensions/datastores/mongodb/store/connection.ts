/** One MongoClient for each process and login, opened on first use. */
import {
  type Collection,
  type Document,
  MongoClient,
  type MongoClientOptions,
  MongoParseError,
} from "npm:mongodb@7.10.1";
import type { Target } from "../config/target.ts";
import { messageOf, throwIfAborted } from "../errors.ts";
import { abortable, sleep } from "../pacing.ts";
import { endWritesOnClose } from "./driver_repair.ts";
import { explain, isPassing } from "./failures.ts";

/** Long enough for an election; the URI can set each of them. */
const DEFAULT_OPTIONS: MongoClientOptions = {
  connectTimeoutMS: 10_000,
  serverSelectionTimeoutMS: 20_000,
  socketTimeoutMS: 30_000,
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

endWritesOnClose();

/** Logins rotate and `serve` lives for weeks, so an unused client is closed. */
export const IDLE_MS = 120_000;

const connections = new Map<string, Connection>();
const opened = new Set<Connection>();

/** A client, and the rule for trying a request again. */
export class Connection {
  readonly client: MongoClient;
  readonly #collections = new Map<string, unknown>();
  #opening?: Promise<unknown>;
  #closing?: Promise<void>;
  #everAnswered = false;
  #underWay = 0;
  #idleTimer?: ReturnType<typeof setTimeout>;

  constructor(target: Target, overrides?: MongoClientOptions) {
    const defaults = Object.entries(DEFAULT_OPTIONS)
      .filter(([name]) => !target.options.has(name.toLowerCase()));
    const { username, password } = target;
    try {
      this.client = new MongoClient(target.address, {
        ...Object.fromEntries(defaults),
        ...FIXED_OPTIONS,
        ...overrides,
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
    let giveUpAt: number | undefined;
    for (let pauseMs = 5;; pauseMs = Math.min(2 * pauseMs, 500)) {
      throwIfAborted(signal);
      try {
        await abortable(this.#open(), signal);
        const reply = await abortable(send(), signal);
        this.#everAnswered = true;
        return reply;
      } catch (error) {
        giveUpAt ??= performance.now() +
          this.client.options.serverSelectionTimeoutMS;
        if (
          !isPassing(error, this.#everAnswered) || performance.now() > giveUpAt
        ) throw explain(error, target);
      }
      await sleep(pauseMs, signal);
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
