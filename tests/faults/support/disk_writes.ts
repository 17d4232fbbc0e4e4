// Lets a child list its changes to the disk, or die just before one of them.
import { DatabaseSync } from "node:sqlite";

const FILE_CALLS = ["renameSync", "removeSync", "mkdirSync", "writeFileSync"];

type Methods = Record<string, (...args: unknown[]) => unknown>;

let seen: string[] | undefined;
let fatal: number | undefined;

/**
 * Starts a new list of disk writes, and returns the previous one. The process
 * kills itself just before write number `killAt`.
 */
export function watchDiskWrites(killAt?: number): string[] {
  if (!seen) {
    for (const name of FILE_CALLS) intercept(Deno, name, () => name);
    intercept(
      DatabaseSync.prototype,
      "exec",
      (sql) => sql === "BEGIN" || sql === "COMMIT" ? sql : undefined,
    );
  }
  const last = seen ?? [];
  [seen, fatal] = [[], killAt];
  return last;
}

function intercept(
  owner: object,
  name: string,
  describe: (first: unknown) => string | undefined,
): void {
  const original = (owner as Methods)[name];
  (owner as Methods)[name] = function (...args) {
    const write = describe(args[0]);
    if (write && seen!.push(write) - 1 === fatal) {
      Deno.kill(Deno.pid, "SIGKILL");
    }
    return original.apply(this, args);
  };
}
