import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Janitor } from "./janitor.ts";
import { mongodBinary } from "./mongod_binary.ts";

const START_TIMEOUT_MS = 90_000;
const EXIT_PORT_IN_USE = 48;

/** One mongod process and its data directory. */
export class Member {
  /** The loopback port; the same after a restart. */
  port = 0;
  #child?: Deno.ChildProcess;

  constructor(
    private readonly dir: string,
    private readonly args: string[],
    private readonly janitor: Janitor,
    /** The path of a mongos, to run in place of mongod. */
    private readonly router?: string,
  ) {}

  /** The process id, or undefined while the member is down. */
  get pid(): number | undefined {
    return this.#child?.pid;
  }

  /** The first start, on `port` or else on a free one. */
  async start(port?: number): Promise<void> {
    await Deno.mkdir(this.dir);
    for (let attempt = 1;; attempt++) {
      // Below the ephemeral range, so that no client takes it during a restart.
      this.port = port ?? 20_000 + Math.floor(Math.random() * 12_000);
      const failure = await this.#launch();
      if (!failure) return;
      if (port || attempt === 5 || failure.cause !== EXIT_PORT_IN_USE) {
        throw failure;
      }
    }
  }

  /** kill -9; resolves once the process is gone. */
  async kill(): Promise<void> {
    const child = this.#child;
    if (!child) return;
    child.ref();
    try {
      child.kill("SIGKILL");
    } catch {
      // The process has just exited.
    }
    await child.status;
  }

  /** Kills the member if it runs, and starts it on the same data and port. */
  async restart(): Promise<void> {
    await this.kill();
    const failure = await this.#launch();
    if (failure) throw failure;
  }

  /**
   * Starts the process. Returns nothing once the server listens, or else an
   * error whose cause is the exit code.
   */
  async #launch(): Promise<Error | undefined> {
    const log = join(this.dir, "mongod.log");
    await Deno.writeTextFile(log, "");
    const program = this.router ?? await mongodBinary();
    const child = this.#child = new Deno.Command(program, {
      args: [
        `--port=${this.port}`,
        ...(this.router ? [] : [`--dbpath=${this.dir}`]),
        `--logpath=${log}`,
        "--logappend",
        ...this.args,
      ],
      stdin: "null",
      stdout: "null",
      // Bad flags and missing libraries are reported before the log is opened.
      stderr: "inherit",
    }).spawn();
    child.unref();
    this.janitor.watch(child);
    child.status.then(() => this.#child = undefined);

    // Watch the log rather than probe the port, where another server might
    // answer.
    const deadline = performance.now() + START_TIMEOUT_MS;
    while (this.#child && performance.now() < deadline) {
      const text = await Deno.readTextFile(log);
      if (text.includes("Waiting for connections")) return;
      await sleep(25);
    }
    await this.kill();
    const { code } = await child.status;
    const lines = (await Deno.readTextFile(log)).split("\n");
    const errors = lines.filter((line) => /"s":"[EF]"/.test(line)).join("\n");
    return new Error(
      `mongod did not start on port ${this.port} (exit code ${code}).\n${errors}`,
      { cause: code },
    );
  }
}
