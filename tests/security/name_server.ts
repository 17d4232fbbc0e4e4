// A DNS server on loopback, used only by this process.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { createSocket } from "node:dgram";
import dns from "node:dns";
import { once } from "node:events";

const HEADER_BYTES = 12;
const [TXT, SRV] = [16, 33];
const [FOUND, NO_SUCH_NAME] = [0x8580, 0x8583];

/**
 * Resolves the SRV record of `name` to a port of 127.0.0.1, with `options` as
 * its TXT record.
 */
export async function serveName(name: string, port: number, options: string) {
  const records = new Map([
    [
      question(`_mongodb._tcp.${name}`, SRV).toString("hex"),
      Buffer.concat([words(0, 0, port), labels("127.0.0.1")]),
    ],
    [question(name, TXT).toString("hex"), counted(options)],
  ]);
  const socket = createSocket("udp4", (query, from) => {
    const asked = query.subarray(
      HEADER_BYTES,
      query.indexOf(0, HEADER_BYTES) + 5,
    );
    const data = records.get(asked.toString("hex"));
    const reply = Buffer.concat([
      query.subarray(0, 2),
      words(data ? FOUND : NO_SUCH_NAME, 1, data ? 1 : 0, 0, 0),
      asked,
      // The answer repeats the question, then has a time to live of 0.
      ...data ? [asked, words(0, 0, data.length), data] : [],
    ]);
    socket.send(reply, from.port, from.address);
  });
  await once(socket.bind(0, "127.0.0.1"), "listening");

  const [before, own] = [
    dns.getServers(),
    `127.0.0.1:${socket.address().port}`,
  ];
  dns.setServers([own]);
  assert.deepEqual(dns.promises.getServers(), [own]);
  return {
    [Symbol.dispose]() {
      dns.setServers(before);
      socket.close();
    },
  };
}

function question(name: string, type: number): Buffer {
  return Buffer.concat([labels(name), words(type, 1)]);
}

function labels(name: string): Buffer {
  return Buffer.concat([...name.split("."), ""].map(counted));
}

function counted(text: string): Buffer {
  return Buffer.from([text.length, ...Buffer.from(text)]);
}

function words(...values: number[]): Buffer {
  return Buffer.from(values.flatMap((value) => [value >> 8, value & 255]));
}
