// Checks the driver's private methods and fields that
// store/connection/driver_repair.ts relies on.
import assert from "node:assert/strict";
import driver from "npm:mongodb@7.10.1/lib/cmap/connection.js";
import { repairDriver } from "../../extensions/datastores/mongodb/store/connection/driver_repair.ts";
import { teamTest } from "../support/team.ts";

const METHODS = ["prepareCommand", "writeCommand"];

Deno.test("repairDriver throws, naming the method, if the driver lacks one that it wraps", () => {
  for (const lacking of METHODS) {
    const prototype = Object.fromEntries(
      METHODS.filter((it) => it !== lacking).map((it) => [it, () => {}]),
    );
    assert.throws(
      () => repairDriver(prototype),
      new RegExp(`no Connection.${lacking}`),
    );
  }
});

teamTest(
  "the driver calls the wrapped methods, and passes the fields that the wrappers use",
  async (team) => {
    const { prototype } = driver.Connection;
    const calls = new Map();
    {
      using restore = new DisposableStack();
      for (const method of METHODS) {
        const repaired = prototype[method];
        restore.defer(() => prototype[method] = repaired);
        prototype[method] = function (...args) {
          const command = args[0].command ?? args[1];
          if (command.aggregate) calls.set(method, [this, ...args]);
          return repaired.apply(this, args);
        };
      }
      await team.machine().pull();
    }
    assert.deepEqual([...calls.keys()], METHODS);
    const [, , , prepareOptions] = calls.get("prepareCommand");
    assert.ok("directConnection" in prepareOptions);
    const [connection, message, options] = calls.get("writeCommand");
    assert.equal(typeof connection.socket.setTimeout, "function");
    assert.equal(connection.socketTimeoutMS, 30_000);
    assert.equal(connection.error, null);
    assert.equal(message.command.aggregate, "swamp_heads");
    assert.partialDeepStrictEqual(options, {
      agreedCompressor: "zstd",
      zstdLibrary: "builtin",
    });
  },
);
