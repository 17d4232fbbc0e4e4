import { Buffer } from "node:buffer";
import { inflateSync, zstdDecompressSync } from "node:zlib";
import { BSON, type Document } from "npm:mongodb@7.10.1";

const HEADER_BYTES = 16;
const MAX_MESSAGE_BYTES = 64 * 1024 * 1024;
const OP_REPLY = 1;
const OP_QUERY = 2004;
const OP_COMPRESSED = 2012;
const OP_MSG = 2013;
const CHECKSUM_PRESENT = 1;
/** Decompression functions, by the compressor's id in the wire protocol. */
const UNPACKERS = { 2: inflateSync, 3: zstdDecompressSync };

/** Splits a connection's bytes into whole messages of MongoDB's protocol. */
export async function* readMessages(conn: Deno.Conn): AsyncGenerator<Buffer> {
  const length = Buffer.alloc(4);
  while (await fill(conn, length)) {
    const size = length.readInt32LE();
    if (size < HEADER_BYTES || size > MAX_MESSAGE_BYTES) return;
    const message = Buffer.alloc(size);
    length.copy(message);
    if (!await fill(conn, message.subarray(4))) return;
    yield message;
  }
}

/** Writes all of a message; false when the connection ends first. */
export async function writeMessage(
  conn: Deno.Conn,
  message: Buffer,
): Promise<boolean> {
  for (let at = 0; at < message.length;) {
    const count = await conn.write(message.subarray(at)).catch(() => null);
    if (count === null) return false;
    at += count;
  }
  return true;
}

/** A reply to `request`, as a server would send it. */
export function encodeReply(request: Buffer, body: Document): Buffer {
  // After the header come the flags and the section's kind, all zero.
  const start = Buffer.alloc(HEADER_BYTES + 5);
  const message = Buffer.concat([start, BSON.serialize(body)]);
  message.writeInt32LE(message.length);
  message.writeInt32LE(requestId(request), 8);
  message.writeInt32LE(OP_MSG, 12);
  return message;
}

/** The id that a reply to this message will carry. */
export function requestId(message: Buffer): number {
  return message.readInt32LE(4);
}

/** The id of the request that this message answers. */
export function responseTo(message: Buffer): number {
  return message.readInt32LE(8);
}

/** A message's document, with its document sequences as array fields. */
export function decodeBody(message: Buffer): Document {
  return decode(message.readInt32LE(12), message.subarray(HEADER_BYTES));
}

function decode(opCode: number, payload: Buffer): Document {
  switch (opCode) {
    case OP_MSG:
      return decodeSections(payload);
    case OP_QUERY:
      // Flags, the collection's name, then two counts.
      return documentAt(payload, payload.indexOf(0, 4) + 9);
    case OP_REPLY:
      return documentAt(payload, 20);
    case OP_COMPRESSED: {
      const unpack = UNPACKERS[payload[8] as keyof typeof UNPACKERS];
      if (!unpack) throw new Error("Only zlib and zstd can be decoded.");
      return decode(payload.readInt32LE(), unpack(payload.subarray(9)));
    }
    default:
      throw new Error(`Unknown wire operation ${opCode}.`);
  }
}

function decodeSections(payload: Buffer): Document {
  const end = payload.length -
    (payload.readInt32LE() & CHECKSUM_PRESENT ? 4 : 0);
  let body: Document = {};
  const sequences: Record<string, Document[]> = {};
  for (let at = 4; at < end;) {
    const isBody = payload[at++] === 0;
    const next = at + payload.readInt32LE(at);
    if (isBody) body = documentAt(payload, at);
    else {
      const nameEnd = payload.indexOf(0, at + 4);
      const documents: Document[] = [];
      for (let i = nameEnd + 1; i < next; i += payload.readInt32LE(i)) {
        documents.push(documentAt(payload, i));
      }
      sequences[payload.toString("utf8", at + 4, nameEnd)] = documents;
    }
    at = next;
  }
  return { ...body, ...sequences };
}

function documentAt(bytes: Buffer, at: number): Document {
  return BSON.deserialize(bytes.subarray(at, at + bytes.readInt32LE(at)));
}

/**
 * Fills `target` from the connection. Returns false if the connection closes or
 * fails first.
 */
async function fill(conn: Deno.Conn, target: Uint8Array): Promise<boolean> {
  for (let at = 0; at < target.length;) {
    const count = await conn.read(target.subarray(at)).catch(() => null);
    if (count === null) return false;
    at += count;
  }
  return true;
}
