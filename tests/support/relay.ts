import type { Buffer } from "node:buffer";
import { setTimeout as sleep } from "node:timers/promises";
import type { Document } from "npm:mongodb@7.10.1";
import {
  decodeBody,
  encodeReply,
  readMessages,
  requestId,
  responseTo,
  writeMessage,
} from "./wire.ts";

/** One request that a client sent. */
export interface RelayRequest {
  /** The command's name, such as `find`. */
  name: string;
  body: Document;
  /**
   * `handshake` opens a connection or logs in, `monitor` is the driver watching
   * the server, and `command` is what the application asked for.
   */
  kind: "handshake" | "monitor" | "command";
  bytes: number;
}

/**
 * `drop` closes the connection before the server sees the request. `lose-reply`
 * lets the server answer, and closes it before the client hears the answer.
 * `{ reply }` answers in the server's place.
 */
export type Verdict = "pass" | "drop" | "lose-reply" | { reply: Document };

type Hooked<T> = T | void | Promise<T | void>;

/**
 * How a relay, a proxy between a client and the server, behaves. Each option
 * can be changed while it runs.
 */
export interface RelayOptions {
  /** Added to every round trip, and once to each new connection. */
  delayMs?: number;
  /** Accepts and reads, but passes nothing on, in either direction. */
  silent?: boolean;
  /**
   * Called for every request, which is held back until the hook resolves. No
   * verdict means `pass`.
   */
  onRequest?: (request: RelayRequest) => Hooked<Verdict>;
  /**
   * Called for every reply, which is held back until the hook resolves. `drop`
   * discards the reply.
   */
  onReply?: (request: RelayRequest, reply: Document) => Hooked<"pass" | "drop">;
}

/** What a relay has seen since its start or its last `reset()`. */
export interface RelayStats {
  bytesToServer: number;
  bytesToClient: number;
  /** Connections accepted. */
  connections: number;
  /** Requests of all kinds, in order of arrival. */
  requests: RelayRequest[];
  /** The requests of kind `command`. */
  commands: RelayRequest[];
  /**
   * The longest chain of handshakes and commands in which each was sent after
   * the reply to the one before. Set `delayMs` to measure it: without a delay, a
   * quick reply can slip in between two requests that were sent together.
   */
  roundTrips: number;
}

/** A running relay. Close it with `close()` or `await using`. */
export interface Relay extends RelayOptions, AsyncDisposable {
  port: number;
  /** The server's URI, turned into a direct connection through the relay. */
  uri: string;
  stats: RelayStats;
  readonly openConnections: number;
  /** Starts a new `stats`. */
  reset(): void;
  /** Closes the connections that are open now. */
  dropConnections(): void;
  /** Stops the relay, and rejects with the first error that a hook threw. */
  close(): Promise<void>;
}

interface InFlight {
  request: RelayRequest;
  loseReply: boolean;
  stats: RelayStats;
  /** The request's position in the chain of sequential round trips. */
  depth: number;
}

/** Starts a relay on loopback to the first host of `serverUri`; no TLS. */
export function startRelay(
  serverUri: string,
  options: RelayOptions = {},
): Relay {
  const url = new URL(serverUri.replace(/,[^/?@]*(?=[/?]|$)/, ""));
  const target = { hostname: url.hostname, port: Number(url.port || 27017) };
  const listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  url.host = `127.0.0.1:${listener.addr.port}`;
  url.pathname ||= "/";
  url.searchParams.delete("replicaSet");
  url.searchParams.set("directConnection", "true");

  const hangUps = new Set<() => void>();
  const errors: unknown[] = [];
  let closed = false;

  const relay: Relay = {
    ...options,
    port: listener.addr.port,
    uri: url.href,
    stats: emptyStats(),
    get openConnections() {
      return hangUps.size;
    },
    reset() {
      relay.stats = emptyStats();
    },
    dropConnections() {
      for (const hangUp of hangUps) hangUp();
    },
    async close() {
      if (!closed) listener.close();
      closed = true;
      await accepting;
      relay.dropConnections();
      if (errors.length) throw errors[0];
    },
    [Symbol.asyncDispose]: () => relay.close(),
  };

  async function travel(trips: number): Promise<void> {
    if (relay.delayMs) await sleep(relay.delayMs * trips);
  }

  async function carryRequests(
    client: Deno.Conn,
    server: Deno.Conn,
    inFlight: Map<number, InFlight>,
  ): Promise<void> {
    let first = true;
    for await (const message of readMessages(client)) {
      const { stats } = relay;
      const request = describe(message, first);
      const depth = request.kind === "monitor" ? 0 : stats.roundTrips + 1;
      stats.bytesToServer += message.length;
      stats.requests.push(request);
      if (request.kind === "command") stats.commands.push(request);
      if (first) await travel(1);
      first = false;

      const verdict = await relay.onRequest?.(request);
      if (verdict === "drop") return;
      if (relay.silent) continue;
      if (typeof verdict === "object") {
        await writeMessage(client, encodeReply(message, verdict.reply));
        continue;
      }
      const loseReply = verdict === "lose-reply";
      inFlight.set(requestId(message), { request, loseReply, stats, depth });
      await travel(0.5);
      if (!await writeMessage(server, message)) return;
    }
  }

  async function carryReplies(
    server: Deno.Conn,
    client: Deno.Conn,
    inFlight: Map<number, InFlight>,
  ): Promise<void> {
    for await (const message of readMessages(server)) {
      // A streaming monitor gets further replies that answer no request.
      const asked = inFlight.get(responseTo(message));
      inFlight.delete(responseTo(message));
      if (asked) {
        const verdict = await relay.onReply?.(
          asked.request,
          decodeBody(message),
        );
        if (verdict === "drop" || asked.loseReply) return;
      }
      if (relay.silent) continue;
      await travel(0.5);
      // Count before writing, so that the stats are up to date once the client
      // has its reply.
      relay.stats.bytesToClient += message.length;
      if (asked) {
        asked.stats.roundTrips = Math.max(asked.stats.roundTrips, asked.depth);
      }
      if (!await writeMessage(client, message)) return;
    }
  }

  async function serve(client: Deno.TcpConn): Promise<void> {
    const sockets = [client];
    const hangUp = () => {
      hangUps.delete(hangUp);
      for (const socket of sockets.splice(0)) socket.close();
    };
    hangUps.add(hangUp);
    relay.stats.connections++;
    try {
      const server = await Deno.connect(target).catch(() => undefined);
      if (!server) return;
      sockets.push(server);
      if (!hangUps.has(hangUp)) return;
      for (const socket of sockets) socket.setNoDelay(true);
      const inFlight = new Map<number, InFlight>();
      await Promise.race([
        carryRequests(client, server, inFlight),
        carryReplies(server, client, inFlight),
      ].map((carrying) => carrying.catch((error) => errors.push(error))));
    } finally {
      hangUp();
    }
  }

  const accepting = (async () => {
    for await (const client of listener) serve(client);
  })();
  return relay;
}

function emptyStats(): RelayStats {
  return {
    bytesToServer: 0,
    bytesToClient: 0,
    connections: 0,
    requests: [],
    commands: [],
    roundTrips: 0,
  };
}

function describe(message: Buffer, opensConnection: boolean): RelayRequest {
  const body = decodeBody(message);
  const [name] = Object.keys(body);
  let kind: RelayRequest["kind"] = "command";
  if (opensConnection || /^(sasl(Start|Continue)|authenticate)$/.test(name)) {
    kind = "handshake";
  } else if (/^(hello|ismaster)$/i.test(name) && !body.lsid) {
    // An application's own hello carries a logical session; a monitor's does not.
    kind = "monitor";
  }
  return { name, body, kind, bytes: message.length };
}
