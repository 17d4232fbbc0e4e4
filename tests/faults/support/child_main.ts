// A swamp process that runs the functions which `child.ts` sends it.
import { createInterface } from "node:readline";
import { writeAll } from "../../../extensions/datastores/mongodb/cache/drafts.ts";
import { datastore } from "../../../extensions/datastores/mongodb/mod.ts";
import type { LockOptions } from "../../../extensions/datastores/mongodb/swamp/contract.ts";
import { createHost } from "../../support/host.ts";
import { contents } from "./contents.ts";
import { watchDiskWrites } from "./disk_writes.ts";
import process from "node:process";

/** Which machine a call is about. */
export interface Place {
  config: Record<string, unknown>;
  repoDir: string;
  cachePath: string;
}

/** What a function that runs in the child is given. */
export type Remote = ReturnType<typeof createRemote>;

function createRemote(place: Place) {
  const host = createHost({ datastore, ...place });
  const service = host.syncService();
  const provider = datastore.createProvider(place.config);
  const datastorePath = provider.resolveDatastorePath(place.repoDir);
  const held: { release(): Promise<void> }[] = [];
  const at = (relPath: string) => `${place.cachePath}/${relPath}`;
  return {
    ...host,
    service,
    at,
    watchDiskWrites,
    contents: () => contents(place),

    /** Marks each path, then writes it, or removes it for `null`. */
    async change(files: Record<string, string | null>) {
      for (const [relPath, text] of Object.entries(files)) {
        await service.markDirty({ relPath });
        if (text !== null) host.write(relPath, text);
        else Deno.removeSync(at(relPath), { recursive: true });
      }
    },
    /** Acquires a lock, which stays held between calls. */
    async acquire(options?: LockOptions) {
      const lock = provider.createLock(datastorePath, options);
      await lock.acquire();
      held.push(lock);
    },
    /** Releases the lock that was acquired last. */
    release: () => held.pop()!.release(),
  };
}

/**
 * Writes synchronously, so that the parent gets every message sent before a
 * kill -9.
 */
function say(message: unknown): void {
  const line = new TextEncoder().encode(`${JSON.stringify(message)}\n`);
  writeAll(Deno.stdout as unknown as Deno.FsFile, line);
}

function shiftClock(offsetMs: number): void {
  const { now } = Date;
  const shifted = () => now() + offsetMs;
  globalThis.Date = new Proxy(Date, {
    construct: (target, args) =>
      Reflect.construct(target, args.length ? args : [shifted()]),
    get: (target, key) => key === "now" ? shifted : Reflect.get(target, key),
  });
}

const remotes = new Map<string, Remote>();

async function answer(line: string): Promise<void> {
  const { id, place, source, args } = JSON.parse(line);
  try {
    const remote = remotes.get(place.cachePath) ?? createRemote(place);
    remotes.set(place.cachePath, remote);
    say({
      id,
      value: await new Function(`return ${source}`)()(remote, ...args),
    });
  } catch (error) {
    const { name, code, message, stack } = error as Error & { code?: string };
    say({ id, error: { name, code, message, stack } });
  }
}

if (Number(Deno.args[0])) shiftClock(Number(Deno.args[0]));
console.warn = (warning) => say({ warning });
createInterface({ input: process.stdin })
  .on("line", answer)
  .on("close", () => Deno.exit());
