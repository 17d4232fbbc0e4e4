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
  /** Makes the line a ratio: `figure` divided by this one. */
  against?: string;
  unit: Unit;
  target?: Target;
}

/** One measurement, and the lines that report it. */
export interface Row {
  lines(options: Options): Line[];
  measure(rig: Rig, options: Options): Promise<Figures>;
  /** For work too large for the peer, where no target needs its figure. */
  withoutPeer?: boolean;
  withoutFloor?: boolean;
  /** A variable without which the row is not run. */
  needs?: string;
}

/** The measurements that wait for their turn. */
const waiting: (() => void)[] = [];

function nextTurn(): Promise<void> {
  return new Promise((resolve) => waiting.push(resolve));
}

/**
 * Runs one measurement at a time, and changes over at each sample. The machine's
 * speed drifts, and this way it drifts for all of them alike.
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

/** Takes `count` samples, each in a turn of its own, and gives each figure's median. */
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

/** A whole number with its thousands apart. */
export function grouped(count: number): string {
  return Math.round(count).toLocaleString("en-US");
}
