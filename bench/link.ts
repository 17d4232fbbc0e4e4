// Simulates a slow, distant network link. Unlike the tests' relay, it forwards
// bytes as they arrive, not whole messages.
import { Buffer } from "node:buffer";
import { setTimeout as sleep } from "node:timers/promises";
import { writeMessage } from "../tests/support/wire.ts";

/** All connections share the bandwidth of each direction. */
export interface LinkShape {
  bitsPerSecond: number;
  /** Added to every round trip, and once to each new connection. */
  delayMs: number;
}

/**
 * Starts the link. `uri` reaches the server through it, and `bytes` counts the
 * traffic in both directions.
 */
export function startLink(
  serverUri: string,
  { bitsPerSecond, delayMs }: LinkShape,
) {
  const url = new URL(serverUri);
  const server = { hostname: url.hostname, port: Number(url.port) };
  const listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  url.host = `127.0.0.1:${listener.addr.port}`;
  url.pathname ||= "/";
  url.searchParams.delete("replicaSet");
  url.searchParams.set("directConnection", "true");
  const busyUntil = { up: 0, down: 0 };
  const link = {
    uri: url.href,
    bytes: 0,
    [Symbol.dispose]: () => listener.close(),
  };

  async function carry(from: Deno.Conn, to: Deno.Conn, way: "up" | "down") {
    const buffer = new Uint8Array(64 * 1024);
    let delivered: Promise<unknown> = Promise.resolve();
    for (let count; (count = await from.read(buffer).catch(() => null));) {
      const piece = Buffer.from(buffer.subarray(0, count));
      link.bytes += count;
      busyUntil[way] = Math.max(busyUntil[way], performance.now()) +
        8000 * count / bitsPerSecond;
      const arrival = busyUntil[way] + delayMs / 2;
      delivered = delivered.then(async () => {
        const leftMs = arrival - performance.now();
        if (leftMs > 0) await sleep(leftMs);
        await writeMessage(to, piece);
      });
    }
    await delivered;
  }

  async function serve(accepted: Deno.TcpConn) {
    using near = accepted;
    using far = await Deno.connect(server);
    for (const end of [near, far]) end.setNoDelay(true);
    await sleep(delayMs);
    await Promise.race([carry(near, far, "up"), carry(far, near, "down")]);
  }

  (async () => {
    for await (const near of listener) serve(near);
  })();
  return link;
}
