import type { Options } from "./options.ts";
import type { Rig } from "./store.ts";

/** What a row measured for one module, by name. */
export type Figures = Record<string, number>;

/** How a figure is printed. `time` is in milliseconds. */
export type Unit = "time" | "bytes" | "count" | "rate";

/** A bound on our figure, or how many times better than the peer's it must be. */
export type Target = { atMost: number } | { under: number } | {
  timesPeer: number;
};

/** One line of the table. */
export interface Line {
  work: string;
  figure: string;
  /** Makes the line a ratio: `figure` divided by the figure named here. */
  against?: string;
  unit: Unit;
  target?: Target;
}

/** One measurement, and the lines that report it. */
export interface Row {
  lines(options: Options): Line[];
  measure(rig: Rig, options: Options): Promise<Figures>;
  /**
   * Skips the peer. For work that is too large for it, and whose targets do not
   * need its figure.
   */
  withoutPeer?: boolean;
  withoutFloor?: boolean;
  /** An environment variable that must be set, or the row is skipped. */
  needs?: string;
}

/** The measurements that wait for their turn. */
const waiting: (() => void)[] = [];

function nextTurn(): Promise<void> {
  return new Promise((resolve) => waiting.push(resolve));
}

/**
 * Runs one measurement at a time, and switches to the next after each sample.
 * The machine's speed drifts, and interleaving makes the drift affect all
 * measurements alike.
 */
export async function inTurns(measurements: (() => Promise<void>)[]) {
  await Promise.all(measurements.map(async (measure, i) => {
    if (i > 0) await nextTurn();
    try {
      await measure();
    } finally {
      waiting.shift()?.();
    }
  }));
}

/**
 * Takes `count` samples, letting other measurements run in between, and returns
 * each figure's median.
 */
export async function medians(
  count: number,
  sample: (index: number) => Promise<Figures>,
): Promise<Figures> {
  const samples: Figures[] = [];
  for (let i = 0; i < count; i++) {
    const turn = nextTurn();
    waiting.shift()!();
    await turn;
    samples.push(await sample(i));
  }
  return Object.fromEntries(
    Object.keys(samples[0]).map((name) => {
      const sorted = samples.map((s) => s[name]).sort((a, b) => a - b);
      return [name, (sorted[(count - 1) >> 1] + sorted[count >> 1]) / 2];
    }),
  );
}

/** Rounds a number and adds thousands separators. */
export function grouped(count: number): string {
  return Math.round(count).toLocaleString("en-US");
}
