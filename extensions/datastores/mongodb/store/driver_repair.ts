/**
 * The driver waits for ever to finish a write whose socket has closed without
 * an error: when the server has just hung up, or after `socketTimeoutMS`. No
 * option reaches that wait, so this wraps a private method of the pinned version.
 */
import type { EventEmitter } from "node:events";
import driver from "npm:mongodb@7.10.1/lib/cmap/connection.js";

interface DriverConnection extends EventEmitter {
  /** Why it closed. */
  error: Error | null;
  writeCommand(...args: unknown[]): Promise<void>;
}

const prototype: DriverConnection = driver.Connection.prototype;
const { writeCommand } = prototype;

/** Makes a write fail when its connection closes, the monitors' writes too. */
export function endWritesOnClose(): void {
  prototype.writeCommand = function (...args: unknown[]): Promise<void> {
    return new Promise((resolve, reject) => {
      const closed = (): void => reject(this.error);
      this.once("close", closed);
      writeCommand.apply(this, args).then(resolve, reject)
        .finally(() => this.off("close", closed));
    });
  };
}
