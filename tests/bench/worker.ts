// One swamp process: loads a bundle, then runs each command on standard input.
import { randomBytes } from "node:crypto";
import process from "node:process";
import { createInterface } from "node:readline";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import * as zod from "npm:zod@4";
import type { Lock, SyncService } from "../support/datastore_module.ts";
import {
  createHost,
  type HostOptions,
  modelDir,
  modelNamed,
} from "../support/host.ts";

/** A worker's only argument. */
export interface Setup {
  bundle: string;
  config: Record<string, unknown>;
  repoDir: string;
  cachePath: string;
  swamp?: HostOptions<SyncService>["swamp"];
}

/** What a command cost. */
export interface Cost {
  /** The datastore's work, connecting and logging in included. */
  ms: number;
  /** Importing the bundle and making the first provider. */
  loadMs: number;
  peakBytes: number;
  /** Model runs completed. */
  runs: number;
}

/** What a worker can be asked, with the arguments of each. */
export type Commands = {
  [Name in keyof typeof commands]: Parameters<typeof commands[Name]>;
};

const { bundle, ...machine }: Setup = JSON.parse(Deno.args[0]);
Object.assign(globalThis, { suppliedZod: zod });

const loadStart = performance.now();
const { datastore } = await import(pathToFileURL(bundle).href);
const host = createHost({ datastore, ...machine });
const loadMs = performance.now() - loadStart;

let held: Lock | undefined;
let hostMs = 0;
let runs = 0;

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

function peakBytes(): number {
  // On Linux getrusage would count the memory of the parent before the exec.
  const kib = Deno.build.os === "linux"
    ? Number(
      /VmHWM:\s*(\d+)/.exec(Deno.readTextFileSync("/proc/self/status"))![1],
    )
    : process.resourceUsage().maxRSS;
  return kib * 1024;
}

for await (const line of createInterface({ input: process.stdin })) {
  const [name, ...args]: [keyof Commands, ...unknown[]] = JSON.parse(line);
  hostMs = runs = 0;
  const start = performance.now();
  await Reflect.apply(commands[name], commands, args);
  const ms = performance.now() - start - hostMs;
  const cost: Cost = { ms, loadMs, peakBytes: peakBytes(), runs };
  console.log(`cost ${JSON.stringify(cost)}`);
}
// Like swamp, which closes nothing.
Deno.exit(0);
