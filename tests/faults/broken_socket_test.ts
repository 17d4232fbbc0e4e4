// Sockets that fail during a write, which the driver does not handle.
import assert from "node:assert/strict";
import { Socket } from "node:net";
import { faultTest } from "./support/rig.ts";

const CODES = ["EPIPE", "ECONNRESET", "ETIMEDOUT", "ERR_STREAM_DESTROYED"];
/** The case in which the server has just closed the connection. */
const CLOSED = "closed without an error";

/** Breaks the socket that is about to send `command`, once. */
function breakSocketAt(command: string, code: string) {
  const { write } = Socket.prototype;
  const trap = {
    struck: false,
    [Symbol.dispose]: () => void (Socket.prototype.write = write),
  };
  Socket.prototype.write = function (bytes, ...rest) {
    const start = new TextDecoder().decode(bytes.subarray(0, 64));
    if (trap.struck || !start.includes(`\x02${command}\0`)) {
      return write.call(this, bytes, ...rest);
    }
    trap.struck = true;
    const error = Object.assign(new Error(`write ${code}`), { code });
    this.destroy(code === CLOSED ? undefined : error);
    return false;
  };
  return trap;
}

faultTest(
  "a request is sent again if its socket breaks during the write",
  async (rig) => {
    const machine = await rig.syncedMachine();
    for (const command of ["aggregate", "insert", "findAndModify", "update"]) {
      for (const code of [...CODES, CLOSED]) {
        await machine.save("files/x", `${command} ${code}`);
        using trap = breakSocketAt(command, code);
        assert.equal(await machine.push(), 1);
        assert.ok(trap.struck, command);
        assert.deepEqual(await rig.stored(), machine.files());
      }
    }
  },
);
