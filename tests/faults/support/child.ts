// A child process that makes swamp's calls, and that a test can kill, suspend
// or restrict.
import { fileURLToPath } from "node:url";
import type { Place, Remote } from "./child_main.ts";

export type { Remote };

const MAIN = fileURLToPath(new URL("child_main.ts", import.meta.url));

/** How a child differs from this process. */
export interface ChildOptions {
  clockOffsetMs?: number;
  env?: Record<string, string>;
  /** A command that sets something up, and then executes its arguments. */
  wrapper?: string[];
}

/**
 * A function to run in the child. It is sent as source text, so it can use only
 * its arguments and globals.
 */
export type Call<A extends unknown[], R> = (m: Remote, ...args: A) => R;

/** The process ended before it answered. */
export class ChildDied extends Error {}

/**
 * One swamp process. It exits when the test process does, because its standard
 * input closes.
 */
export class Child {
  readonly process: Deno.ChildProcess;
  alive = true;
  readonly #input: WritableStreamDefaultWriter<Uint8Array>;
  readonly #calls: PromiseWithResolvers<unknown>[] = [];
  readonly #ended: Promise<void>;

  constructor(
    private readonly warnings: string[],
    { clockOffsetMs = 0, env, wrapper = [] }: ChildOptions = {},
  ) {
    const deno = [Deno.execPath(), "run", "-A", "--no-check", MAIN];
    const [command, ...args] = [...wrapper, ...deno, String(clockOffsetMs)];
    this.process = new Deno.Command(command, {
      args,
      env,
      stdin: "piped",
      stdout: "piped",
    }).spawn();
    this.#input = this.process.stdin.getWriter();
    this.#ended = this.#listen();
  }

  /** Runs `call` in the child, on the given machine's repo and cache. */
  run<A extends unknown[], R>(
    { config, repoDir, cachePath }: Place,
    call: Call<A, R>,
    ...args: A
  ): Promise<Awaited<R>> {
    if (!this.alive) return Promise.reject(new ChildDied());
    const reply = Promise.withResolvers<unknown>();
    const id = this.#calls.push(reply) - 1;
    const place = { config, repoDir, cachePath };
    const line = JSON.stringify({ id, place, source: String(call), args });
    // Ignore a closed pipe here: the call is rejected when the child's exit is
    // noticed.
    this.#input.write(new TextEncoder().encode(`${line}\n`)).catch(() => {});
    return reply.promise as Promise<Awaited<R>>;
  }

  /** Resolves once the process has exited and all its output has been read. */
  async kill(signal: Deno.Signal = "SIGKILL"): Promise<void> {
    try {
      this.process.kill(signal);
    } catch {
      // The process has already ended.
    }
    await this.#ended;
  }

  /** Keeps the process stopped while `meanwhile` runs. */
  async frozen(meanwhile: () => Promise<void>): Promise<void> {
    this.process.kill("SIGSTOP");
    try {
      await meanwhile();
    } finally {
      this.process.kill("SIGCONT");
    }
  }

  async #listen(): Promise<void> {
    let rest = "";
    const output = this.process.stdout.pipeThrough(new TextDecoderStream());
    for await (const text of output) {
      const lines = (rest + text).split("\n");
      rest = lines.pop()!;
      for (const line of lines) {
        const { id, value, error, warning } = JSON.parse(line);
        if (warning) this.warnings.push(warning);
        else if (error) this.#calls[id].reject(Object.assign(Error(), error));
        else this.#calls[id].resolve(value);
      }
    }
    const { code, signal } = await this.process.status;
    this.alive = false;
    const death = new ChildDied(`The child ended with ${signal ?? code}.`);
    for (const { reject } of this.#calls) reject(death);
  }
}
