import { join } from "node:path";
import type { Janitor } from "../tests/support/janitor.ts";
import type { Commands, Cost, Setup } from "./worker.ts";

/** swamp cuts a sync call off after this long. */
const COMMAND_TIMEOUT_MS = 5 * 60_000;

/** A command's name, then its arguments. */
export type Command = {
  [Name in keyof Commands]: [Name, ...Commands[Name]];
}[keyof Commands];

/** A swamp process that takes one command at a time. */
export interface WorkerProcess extends AsyncDisposable {
  send(...command: Command): Promise<Cost>;
}

/** Starts worker.ts. */
export function startWorker(
  setup: Setup,
  env: Record<string, string>,
  janitor: Janitor,
): WorkerProcess {
  const script = join(import.meta.dirname!, "worker.ts");
  const child = new Deno.Command(Deno.execPath(), {
    args: ["run", "-A", "--quiet", script, JSON.stringify(setup)],
    env,
    stdin: "piped",
    stdout: "piped",
  }).spawn();
  janitor.watch(child);
  const input = child.stdin.getWriter();
  const costs = readCosts(child.stdout);
  let busy = false;

  function kill(): void {
    try {
      child.kill("SIGKILL");
    } catch {
      // The process has already exited.
    }
  }

  return {
    async send(...command) {
      let timedOut = false;
      const timer = setTimeout(() => {
        timedOut = true;
        kill();
      }, COMMAND_TIMEOUT_MS);
      busy = true;
      const line = new TextEncoder().encode(`${JSON.stringify(command)}\n`);
      await input.write(line).catch(() => {});
      const { value } = await costs.next();
      busy = false;
      clearTimeout(timer);
      if (value) return value;
      const { code, signal } = await child.status;
      throw new Error(
        timedOut
          ? `${command[0]} took over ${COMMAND_TIMEOUT_MS / 1000} s`
          : `${command[0]} ended with ${signal ?? `exit code ${code}`}`,
      );
    },
    async [Symbol.asyncDispose]() {
      if (busy) kill();
      await input.close().catch(() => {});
      await child.status;
      await costs.return();
    },
  };
}

/**
 * Yields the worker's cost lines. Anything else that the datastore prints goes
 * to standard error.
 */
async function* readCosts(
  output: ReadableStream<Uint8Array<ArrayBuffer>>,
): AsyncGenerator<Cost, void> {
  let rest = "";
  for await (const text of output.pipeThrough(new TextDecoderStream())) {
    const lines = (rest + text).split("\n");
    rest = lines.pop()!;
    for (const line of lines) {
      if (line.startsWith("cost ")) yield JSON.parse(line.slice(5));
      else console.error(line);
    }
  }
}
