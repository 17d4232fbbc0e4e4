/**
 * Faults that no option of the driver reaches, so this wraps private
 * methods of the pinned version.
 */
import type { EventEmitter } from "node:events";
import type { Socket } from "node:net";
import type { Document, MongoClientOptions } from "npm:mongodb@7.10.1";
import driver from "npm:mongodb@7.10.1/lib/cmap/connection.js";

/** 128 kbit/s. Two uploads at a time share a link. */
const SLOWEST_BYTES_PER_MS = 16;
/** A smaller request fits into a few packets as it is. */
const LARGE_REQUEST_BYTES = 4096;

/**
 * The client options that compress a message only where that pays. A URI cannot
 * set `zstdLibrary`, so that one tells these from a user's own `compressors`.
 */
export const SELECTIVE_COMPRESSION: MongoClientOptions = {
  compressors: ["zstd", "zlib"],
  zstdLibrary: "builtin",
};

interface WriteOptions {
  agreedCompressor?: string;
  zstdLibrary?: string;
}

interface Message {
  /** A handshake has none. */
  command?: Document;
  toBin(): Uint8Array[];
}

interface DriverConnection extends EventEmitter {
  socket: Socket;
  socketTimeoutMS: number;
  /** Why it closed. */
  error: Error | null;
  prepareCommand(database: string, command: Document, options: object): Message;
  writeCommand(message: Message, options: WriteOptions): Promise<void>;
}

/** Applies to every connection of the driver, the monitors' too. Call it once. */
export function repairDriver(
  prototype: DriverConnection = driver.Connection.prototype,
): void {
  for (const method of ["prepareCommand", "writeCommand"] as const) {
    if (typeof prototype[method] === "function") continue;
    throw new Error(
      `This MongoDB driver has no Connection.${method}. Adapt ` +
        "store/connection/driver_repair.ts to it, or go back to the pinned version.",
    );
  }
  const { prepareCommand, writeCommand } = prototype;

  prototype.prepareCommand = function (database, command, options): Message {
    // On a direct connection the driver lets a secondary answer, with old
    // data, although the read preference is "primary".
    const strict = { ...options, directConnection: false };
    // It writes a session's time into the read concern, which all requests share.
    const own = command.readConcern
      ? { ...command, readConcern: { ...command.readConcern } }
      : command;
    return prepareCommand.call(this, database, own, strict);
  };

  // The driver waits for ever to finish a write whose socket has closed without
  // an error: when the server has just hung up, or after `socketTimeoutMS`.
  prototype.writeCommand = function (message, options): Promise<void> {
    return new Promise((resolve, reject) => {
      const parts = message.toBin();
      // The driver asks once. This function outlives the request by far, and
      // must not hold on to its megabytes.
      message.toBin = (): Uint8Array[] => parts.splice(0);
      const bytes = parts.reduce((sum, { length }) => sum + length, 0);
      allowForUpload(this, bytes);
      if (options.zstdLibrary && !repaysCompression(message, bytes)) {
        options = { ...options, agreedCompressor: "none" };
      }

      const closed = (): void => reject(this.error);
      this.once("close", closed);
      writeCommand.call(this, message, options).then(resolve, reject)
        .finally(() => this.off("close", closed));
    });
  };
}

/**
 * Chunks are stored compressed. The server compresses a reply only if the
 * request was compressed, so a read that may bring much counts as large.
 */
function repaysCompression({ command = {} }: Message, bytes: number): boolean {
  const read = command.find ?? command.aggregate ?? command.collection;
  if (String(read ?? command.insert).endsWith("_chunks")) return false;
  return bytes >= LARGE_REQUEST_BYTES || "getMore" in command ||
    String(read).endsWith("_revisions");
}

/**
 * A socket times out although its upload is under way, and buffers and tunnels
 * hide how far that has come. So a message gets more time for its size. If the
 * server dies meanwhile, the driver's monitor still ends the request.
 */
function allowForUpload(
  { socket, socketTimeoutMS }: DriverConnection,
  bytes: number,
): void {
  if (!socketTimeoutMS) return;
  socket.setTimeout(socketTimeoutMS + Math.floor(bytes / SLOWEST_BYTES_PER_MS));
}
