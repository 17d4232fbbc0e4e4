/**
 * Batching, read-ahead and abortable waits, which keep long work bounded in
 * memory and responsive.
 */
import { setImmediate } from "node:timers";
import { abortError, throwIfAborted } from "./errors.ts";
import { processWide } from "./process.ts";

const LONGEST_TURN_MS = 20;
const turn = processWide("turn", () => ({ started: performance.now() }));

/**
 * Splits `items` into batches of at most `count` items and `bytes` bytes. A
 * larger item gets a batch of its own.
 */
export function* batches<T>(
  items: Iterable<T>,
  count: number,
  bytes: number = Infinity,
  sizeOf: (item: T) => number = () => 0,
): Generator<T[]> {
  let batch: T[] = [];
  let size = 0;
  for (const item of items) {
    const itemSize = sizeOf(item);
    if (batch.length >= count || (batch.length && size + itemSize > bytes)) {
      yield batch;
      batch = [];
      size = 0;
    }
    batch.push(item);
    size += itemSize;
  }
  if (batch.length) yield batch;
}

/** Yields `load(item)` in order, with the next load already under way. */
export async function* readAhead<T, R>(
  items: Iterable<T>,
  load: (item: T) => Promise<R>,
): AsyncGenerator<R> {
  let previous: Promise<R> | undefined;
  for (const item of items) {
    const next = load(item);
    // Prevents an unhandled rejection if the caller stops before this load is
    // awaited.
    next.catch(() => {});
    if (previous) yield await previous;
    previous = next;
  }
  if (previous) yield await previous;
}

/**
 * Yields to the event loop if it has not run for a while. Call this during long
 * synchronous work, so that lock heartbeats and abort signals are handled.
 */
export async function breathe(signal?: AbortSignal): Promise<void> {
  if (performance.now() - turn.started < LONGEST_TURN_MS) return;
  await new Promise((resolve) => setImmediate(resolve));
  turn.started = performance.now();
  throwIfAborted(signal);
}

/** Waits, unless aborted first. */
export function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  let timer: ReturnType<typeof setTimeout>;
  const elapsed = new Promise<void>((resolve) => {
    timer = setTimeout(resolve, ms);
  });
  return abortable(elapsed, signal).finally(() => clearTimeout(timer));
}

/** Settles with `work`, or rejects as soon as `signal` fires. */
export function abortable<T>(
  work: Promise<T>,
  signal?: AbortSignal,
): Promise<T> {
  if (!signal) return work;
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(abortError());
    if (signal.aborted) abort();
    else signal.addEventListener("abort", abort, { once: true });
    work.then(resolve, reject)
      .finally(() => signal.removeEventListener("abort", abort));
  });
}

/**
 * An iterable of known length that can be iterated more than once, such as an
 * array.
 */
export interface Sequence<T> extends Iterable<T> {
  readonly length: number;
}

/** The items of `first`, then those of `second`. */
export function joined<T>(
  first: Sequence<T>,
  second: Sequence<T>,
): Sequence<T> {
  if (second.length === 0) return first;
  return {
    length: first.length + second.length,
    *[Symbol.iterator](): Generator<T> {
      yield* first;
      yield* second;
    },
  };
}

/**
 * A lazy `map`: `convert` runs again on each iteration, and no results are
 * stored.
 */
export function mapped<T, R>(
  items: Sequence<T>,
  convert: (item: T, position: number) => R,
): Sequence<R> {
  return {
    length: items.length,
    [Symbol.iterator]: () => Iterator.from(items).map(convert),
  };
}
