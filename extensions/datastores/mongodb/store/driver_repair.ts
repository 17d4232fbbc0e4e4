/**
 * Faults that no option of the driver reaches, so this wraps private
 * methods of the pinned version.
 */
import type { EventEmitter } from "node:events";
import type { Socket } from "node:net";
import type { Document } from "npm:mongodb@7.10.1";
import driver from "npm:mongodb@7.10.1/lib/cmap/connection.js";

/** 128 kbit/s. Two uploads at a time share a link. */
const SLOWEST_BYTES_PER_MS = 16;

interface Message {
  toBin(): Uint8Array[];
}

interface DriverConnection extends EventEmitter {
  socket: Socket;
  socketTimeoutMS: number;
  /** Why it closed. */
  error: Error | null;
  prepareCommand(database: string, command: Document, options: object): Message;
  writeCommand(message: Message, options: object): Promise<void>;
}

const prototype: DriverConnection = driver.Connection.prototype;
const { prepareCommand, writeCommand } = prototype;

/** Applies to every connection of the driver, the monitors' too. */
export function repairDriver(): void {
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
    allowForUpload(this, message);
    return new Promise((resolve, reject) => {
      const closed = (): void => reject(this.error);
      this.once("close", closed);
      writeCommand.call(this, message, options).then(resolve, reject)
        .finally(() => this.off("close", closed));
    });
  };
}

/**
 * A socket times out although its upload is under way, and buffers and tunnels
 * hide how far that has come. So a message gets more time for its size. If the
 * server dies meanwhile, the driver's monitor still ends the request.
 */
function allowForUpload(
  { socket, socketTimeoutMS }: DriverConnection,
  message: Message,
): void {
  if (!socketTimeoutMS) return;
  const { toBin } = message;
  message.toBin = (): Uint8Array[] => {
    const parts = toBin.call(message);
    const bytes = parts.reduce((sum, { length }) => sum + length, 0);
    socket.setTimeout(
      socketTimeoutMS + Math.floor(bytes / SLOWEST_BYTES_PER_MS),
    );
    return parts;
  };
}
