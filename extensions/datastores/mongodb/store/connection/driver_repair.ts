/**
 * Works around driver faults that no option can fix, by wrapping private
 * methods of the pinned driver version.
 */
import type { EventEmitter } from "node:events";
import type { Socket } from "node:net";
import type { Document, MongoClientOptions } from "npm:mongodb@7.10.1";
import driver from "npm:mongodb@7.10.1/lib/cmap/connection.js";

/**
 * The slowest upload that must not time out: 128 kbit/s. Two uploads may share
 * the link.
 */
const SLOWEST_BYTES_PER_MS = 16;
/**
 * Smaller requests are not compressed, since they already fit into a few
 * packets.
 */
const LARGE_REQUEST_BYTES = 4096;

/**
 * Client options that turn on compression for only the messages that benefit. A
 * URI cannot set `zstdLibrary`, so that option shows that the compressors are
 * ours and not the user's.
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
  /** Absent in a handshake. */
  command?: Document;
  toBin(): Uint8Array[];
}

interface DriverConnection extends EventEmitter {
  socket: Socket;
  socketTimeoutMS: number;
  /** Why the connection closed. */
  error: Error | null;
  prepareCommand(database: string, command: Document, options: object): Message;
  writeCommand(message: Message, options: WriteOptions): Promise<void>;
}

/**
 * Patches every connection of the driver, including its monitoring connections.
 * Call it once.
 */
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
    // The driver writes a session's time into the read concern object, which
    // all requests share. Give each request a copy.
    const own = command.readConcern
      ? { ...command, readConcern: { ...command.readConcern } }
      : command;
    return prepareCommand.call(this, database, own, strict);
  };

  // The driver waits for ever on a write whose socket closes without an error,
  // as when the server hangs up or `socketTimeoutMS` passes. So reject the
  // write when the connection closes.
  prototype.writeCommand = function (message, options): Promise<void> {
    return new Promise((resolve, reject) => {
      const parts = message.toBin();
      // The driver calls `toBin` once, and keeps the message long after the
      // request. Hand the bytes over, so that the message does not retain them.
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
 * Whether to compress a message. Chunks are already compressed. The server
 * compresses a reply only if the request was compressed, so small requests that
 * may have large replies are compressed too.
 */
function repaysCompression({ command = {} }: Message, bytes: number): boolean {
  const read = command.find ?? command.aggregate ?? command.collection;
  if (String(read ?? command.insert).endsWith("_chunks")) return false;
  return bytes >= LARGE_REQUEST_BYTES || "getMore" in command ||
    String(read).endsWith("_revisions");
}

/**
 * Extends the socket's time-out in proportion to the message's size. The
 * time-out also runs during an upload, whose progress is hidden by buffers and
 * tunnels. If the server dies meanwhile, the driver's monitor still ends the
 * request.
 */
function allowForUpload(
  { socket, socketTimeoutMS }: DriverConnection,
  bytes: number,
): void {
  if (!socketTimeoutMS) return;
  socket.setTimeout(socketTimeoutMS + Math.floor(bytes / SLOWEST_BYTES_PER_MS));
}
