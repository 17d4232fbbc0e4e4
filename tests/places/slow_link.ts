// A link to a server on loopback whose connections share a narrow bandwidth.
import { setTimeout as sleep } from "node:timers/promises";
import { writeMessage } from "../support/wire.ts";

/** Gives a direct URI through the link. Close it with `using`. */
export function startSlowLink(serverUri: string, bitsPerSecond: number) {
  const url = new URL(serverUri);
  const server = { hostname: url.hostname, port: Number(url.port) };
  const listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const sockets = new Set<Deno.Conn>();
  const busyUntil = { up: 0, down: 0 };

  async function carry(from: Deno.Conn, to: Deno.Conn, way: "up" | "down") {
    const piece = new Uint8Array(8192);
    for (let count; (count = await from.read(piece));) {
      busyUntil[way] = Math.max(busyUntil[way], performance.now()) +
        8000 * count / bitsPerSecond;
      await sleep(busyUntil[way] - performance.now());
      if (!await writeMessage(to, piece.subarray(0, count))) return;
    }
  }

  function hangUp(...ends: Deno.Conn[]): void {
    for (const end of ends) if (sockets.delete(end)) end.close();
  }

  (async () => {
    for await (const near of listener) {
      const far = await Deno.connect(server);
      sockets.add(near).add(far);
      Promise.race([carry(near, far, "up"), carry(far, near, "down")])
        .catch(() => {}).finally(() => hangUp(near, far));
    }
  })();

  return {
    uri: `mongodb://127.0.0.1:${listener.addr.port}/?directConnection=true`,
    [Symbol.dispose]() {
      listener.close();
      hangUp(...sockets);
    },
  };
}
