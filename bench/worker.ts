// A simulated swamp process. It loads a datastore bundle, then runs the
// commands that arrive on standard input.
import { randomBytes } from "node:crypto";
import { createInterface } from "node:readline";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import * as zod from "npm:zod@4";
import type { Lock, SyncService } from "../tests/support/datastore_module.ts";
import {
  createHost,
  type HostOptions,
  modelDir,
  modelNamed,
} from "../tests/support/host.ts";
import { planRun } from "../tests/support/run_files.ts";
import { catalogRows, inventory } from "../tests/cost/support.ts";
import { peakBytes } from "./peak.ts";

/** A worker's only argument. */
export interface Setup {
  bundle: string;
  config: Record<string, unknown>;
  repoDir: string;
  cachePath: string;
  swamp?: HostOptions<SyncService>["swamp"];
  namespace?: string;
}

/** What a command cost. */
export interface Cost {
  /** The time of the datastore's work, including connecting and logging in. */
  ms: number;
  /** The time to import the bundle and create the first provider. */
  loadMs: number;
  peakBytes: number;
  /** Model runs completed. */
  runs: number;
  /** Calls of stat, lstat and readDir. Only `countedRun` counts them. */
  diskCalls: number;
}

/** What a worker can be asked, with the arguments of each. */
export type Commands = {
  [Name in keyof typeof commands]: Parameters<typeof commands[Name]>;
};

const { bundle, ...machine }: Setup = JSON.parse(Deno.args[0]);
Object.assign(globalThis, { suppliedZod: zod });

const loadStart = performance.now();
const { datastore } = await import(pathToFileURL(bundle).href);
const host = createHost({
  datastore,
  ...machine,
  catalogRows: () => catalogRows(machine),
});
const loadMs = performance.now() - loadStart;

let held: Lock | undefined;
let hostMs = 0;
let runs = 0;
let diskCalls = 0;

const commands = {
  /** A command that touches no data. */
  open() {
    host.syncService();
  },
  async run(model: string) {
    const result = await host.runModel(modelNamed(model));
    hostMs += result.hostMs;
    runs++;
  },
  async runFor(model: string, ms: number) {
    const end = performance.now() + ms;
    while (performance.now() < end) await commands.run(model);
  },
  async runTimes(model: string, count: number) {
    while (runs < count) await commands.run(model);
  },
  /** A run that counts its calls of stat, lstat and readDir. */
  async countedRun(model: string) {
    for (const name of ["lstat", "stat", "readDir"] as const) {
      for (const key of [name, `${name}Sync`] as const) {
        const call = Deno[key];
        Object.assign(Deno, {
          [key]: (path: string) => (diskCalls++, call(path)),
        });
      }
    }
    await commands.run(model);
  },
  /** A run that writes one result, the same each time. */
  async poll(name: string, bytes: number) {
    const model = modelNamed(name);
    await host.underModelLock(model, async (sync) => {
      const { steps } = planRun(machine, model, JSON.parse(inventory(bytes)));
      const { mark, files } = steps.find((it) => it.mark.endsWith("/result"))!;
      await sync.markDirty({ relPath: mark });
      for (const { relPath, content } of files) host.write(relPath, content);
    });
  },
  async sync() {
    await host.sync();
  },
  async pushAll() {
    await host.underGlobalLock((sync) => sync.markDirty());
  },
  /** Pushes one new file, with no pull before it. */
  async pushOutput() {
    const sync = host.syncService();
    const relPath = `outputs/command/shell/execute/${crypto.randomUUID()}.yaml`;
    await sync.markDirty({ relPath });
    host.write(relPath, "status: succeeded\n");
    const lock = host.lock();
    await lock.acquire();
    const pushed = await sync.pushChanged();
    await lock.release();
    if (pushed === 0) throw new Error(`${relPath} was not pushed`);
  },
  /**
   * Pushes `count` files and then their deletion. One further file in each
   * directory is kept.
   */
  async addAndDelete(count: number) {
    const directories = Array.from({ length: 250 }, (_, i) => `files/${i}`);
    for (const directory of directories) {
      host.write(`${directory}/kept`, "kept");
    }
    for (let i = 0; i < count; i++) {
      host.write(`${directories[i % directories.length]}/old/${i}`, `${i}`);
    }
    await commands.pushAll();
    await host.underGlobalLock(async (sync) => {
      for (const relPath of directories.map((it) => `${it}/old`)) {
        await sync.markDirty({ relPath });
        Deno.removeSync(join(host.cachePath, relPath), { recursive: true });
      }
    });
  },
  async pull() {
    await host.syncService().pullChanged();
  },
  /** Adds to the streaming log of the model's first run. */
  async append(name: string, bytes: number) {
    const model = modelNamed(name);
    await host.underModelLock(model, async (sync) => {
      const relPath = `${modelDir(model)}/log`;
      await sync.markDirty({ relPath });
      const raw = join(host.cachePath, relPath, "1", "raw");
      await Deno.writeFile(raw, randomBytes(bytes), { append: true });
      const { size } = await Deno.stat(raw);
      const metadata = `${relPath}/1/metadata.yaml`;
      const text = await Deno.readTextFile(join(host.cachePath, metadata));
      host.write(metadata, text.replace(/^size: .*/m, `size: ${size}`));
    });
  },
  async mark(count: number) {
    const sync = host.syncService();
    const { modelType, modelId } = modelNamed("marked");
    for (let i = 0; i < count; i++) {
      const relPath = `outputs/${modelType}/execute/${modelId}-${i}.yaml`;
      await sync.markDirty({ relPath });
    }
  },
  async acquire(model: string) {
    held ??= host.lock(modelNamed(model));
    await held.acquire();
  },
  async release() {
    await held?.release();
  },
};

for await (const line of createInterface({ input: process.stdin })) {
  const [name, ...args]: [keyof Commands, ...unknown[]] = JSON.parse(line);
  hostMs = runs = diskCalls = 0;
  const start = performance.now();
  await Reflect.apply(commands[name], commands, args);
  const ms = performance.now() - start - hostMs;
  const cost: Cost = { ms, loadMs, peakBytes: peakBytes(), runs, diskCalls };
  console.log(`cost ${JSON.stringify(cost)}`);
}
// Exit without closing any connection, as swamp does.
Deno.exit(0);
