/**
 * Warnings and progress. They go to stderr, because swamp prints its JSON on
 * stdout.
 */
import { printable } from "./errors.ts";

const QUIET_START_MS = 1000;
const REDRAW_MS = 200;
const CLEAR_LINE = "\r\x1b[K";

/** Reports something that needs attention but does not stop the command. */
export function warn(message: string): void {
  console.warn(`mongodb-datastore: ${printable(message)}`);
}

/**
 * A progress counter on the terminal. It appears only once the work has taken a
 * second.
 */
export class Progress {
  #done = 0;
  #drawn = false;
  #nextDraw = performance.now() + QUIET_START_MS;

  constructor(readonly label: string, readonly total?: number) {}

  advance(amount: number): void {
    this.#done += amount;
    if (performance.now() < this.#nextDraw) return;
    this.#nextDraw = performance.now() + REDRAW_MS;
    if (!Deno.stderr.isTerminal()) return;
    const share = this.total
      ? `${Math.floor(100 * this.#done / this.total)}%`
      : this.#done;
    this.#drawn = true;
    write(`${CLEAR_LINE}${this.label}: ${share}`);
  }

  /** Runs `work`, and clears the line however it ends. */
  async during<T>(work: (progress: Progress) => Promise<T>): Promise<T> {
    try {
      return await work(this);
    } finally {
      if (this.#drawn) write(CLEAR_LINE);
    }
  }
}

function write(text: string): void {
  Deno.stderr.writeSync(new TextEncoder().encode(text));
}
