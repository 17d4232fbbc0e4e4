/** Lists that can be read many times without being in memory as a whole. */

/** An array is one. */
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

/** Converts the items anew at each reading. */
export function mapped<T, R>(
  items: Sequence<T>,
  convert: (item: T, position: number) => R,
): Sequence<R> {
  return {
    length: items.length,
    [Symbol.iterator]: () => Iterator.from(items).map(convert),
  };
}
