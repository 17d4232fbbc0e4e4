// A team (see support/team.ts), extended with child processes and the checks
// that fault tests need.
import { join } from "node:path";
import { startJanitor } from "../../support/janitor.ts";
import {
  type Mongod,
  type MongodOptions,
  sharedServerUri,
  startMongod,
} from "../../support/mongod.ts";
import { createTeam, type Machine } from "../../support/team.ts";
import { backUp } from "./backup.ts";
import { Child, type ChildOptions } from "./child.ts";
import { contents, type Files } from "./contents.ts";
import { SEED } from "./seed.ts";

export type Rig = Awaited<ReturnType<typeof createRig>>;

/** How a test differs from one on the shared server. */
export interface FaultTestOptions {
  /** Skips the test, and gives this as the reason. */
  skip?: string;
  /** Starts a server for this test alone, which it finds in `rig.server`. */
  ownServer?: MongodOptions;
}

/** A test with a rig of its own. */
export function faultTest(
  name: string,
  body: (rig: Rig) => Promise<void>,
  { skip, ownServer }: FaultTestOptions = {},
): void {
  Deno.test({
    name: skip ? `${name} (${skip})` : name,
    ignore: skip !== undefined,
    // The driver's monitors outlive a test's last request.
    sanitizeOps: false,
    sanitizeResources: false,
    async fn() {
      await using server = ownServer && await startMongod(ownServer);
      await using rig = await createRig(server);
      await body(rig);
    },
  });
}

/** Marks each path, then writes or removes it. */
export async function change(machine: Machine, files: Files): Promise<void> {
  for (const [path, text] of Object.entries(files)) {
    await (text === null ? machine.delete(path) : machine.save(path, text));
  }
}

/** Changes files and pushes them, under the global lock. */
export async function commit(machine: Machine, files: Files): Promise<void> {
  await machine.underGlobalLock(() => change(machine, files));
}

async function createRig(server?: Mongod) {
  const team = await createTeam(server?.uri ?? await sharedServerUri());
  // Killed processes leave their liveness files in TMPDIR, so use a TMPDIR that
  // is removed with the rig.
  const outerTmp = Deno.env.get("TMPDIR");
  const tmp = join(team.dir, "tmp");
  Deno.mkdirSync(tmp);
  Deno.env.set("TMPDIR", tmp);
  const children: Child[] = [];
  let janitor: ReturnType<typeof startJanitor> | undefined;

  const rig = {
    ...team,
    server,

    /** A process that shares its machine's temporary directory with this one. */
    spawn(options?: ChildOptions): Child {
      const child = new Child(team.warnings, options);
      // A frozen child would not notice that its input has closed.
      (janitor ??= startJanitor(tmp)).watch(child.process);
      children.push(child);
      return child;
    },

    /**
     * A process with its own temporary directory, as if on another machine:
     * this process cannot tell whether it is alive.
     */
    spawnElsewhere(options?: ChildOptions): Child {
      const TMPDIR = Deno.makeTempDirSync({ dir: tmp });
      return rig.spawn({ ...options, env: { TMPDIR } });
    },

    /**
     * A machine that has pulled and pushed once, so that its next push looks
     * only at marked paths.
     */
    async syncedMachine(settings?: Record<string, unknown>): Promise<Machine> {
      const machine = team.machine(settings);
      await machine.pull();
      await machine.push();
      return machine;
    },

    /** What a new machine finds in the store. */
    async stored(settings?: Record<string, unknown>) {
      const machine = team.machine(settings);
      await machine.pull();
      const files = contents(machine);
      machine.remove("");
      return files;
    },

    /** The content that lost each conflict, as "path: text". */
    async keptConflicts(): Promise<string[]> {
      const kept = await team.db.collection("swamp_revisions")
        .find({ space: "!conflicts", from: { $gt: 0 } }).toArray();
      const texts = kept.map(({ path, bytes }) => `${path.slice(1)}: ${bytes}`);
      return [...new Set(texts)].sort();
    },

    /**
     * Runs `work`, then restores the store's earlier state. That is much faster
     * than creating a new store.
     */
    async thenRestore<T>(work: () => Promise<T>): Promise<T> {
      const restore = await backUp(team.db);
      try {
        return await work();
      } finally {
        team.warnings.length = 0;
        await restore();
      }
    },

    /**
     * Runs each case on the store's current state, restoring it in between, and
     * reports all cases that fail.
     */
    async each<T>(
      cases: [label: string, value: T][],
      body: (value: T, label: string) => Promise<void>,
    ): Promise<void> {
      const failures: string[] = [];
      for (const [label, value] of cases) {
        await rig.thenRestore(() => body(value, label)).catch((error) => {
          // Print at once, because a long sweep may be interrupted.
          console.log(`Failed ${label}: ${error.message}`);
          failures.push(`${label}: ${error.stack}`);
        });
      }
      console.log(`${cases.length} cases, ${failures.length} failed`);
      if (cases.length === 0) throw new Error("There was no case to run.");
      if (failures.length === 0) return;
      throw new Error(`With SEED=${SEED}:\n\n${failures.join("\n\n")}`);
    },

    async [Symbol.asyncDispose]() {
      await Promise.all(children.map((child) => child.kill()));
      await janitor?.sweep();
      if (outerTmp) Deno.env.set("TMPDIR", outerTmp);
      else Deno.env.delete("TMPDIR");
      await team[Symbol.asyncDispose]();
    },
  };
  return rig;
}
