/** How two contents differ: JSON by its attributes, and text by its lines. */
import { diffArrays } from "npm:diff@9.0.0";
import { MAX_PARSED_BYTES, UTF8 } from "../base/documents.ts";
import { DamagedContentError } from "../base/errors.ts";
import {
  bytesOfBody,
  fetchBodies,
  fetchEachBody,
  type Revision,
  type Store,
  type StoredRevision,
  transferBatches,
} from "../store/mod.ts";

/** Limits that keep a result small, however large the content is. */
const MOST_ATTRIBUTES = 50;
const MOST_LINES = 50;
const LONGEST_VALUE = 500;
const DEEPEST = 100;
/**
 * The most insertions and deletions to look for between two lists. The time grows
 * with its square.
 */
const MOST_EDITS = 2000;
/** The fields to try first as the identifier of a list's elements. */
const LIKELY_KEYS = ["id", "name", "key"];
const MOST_KEYS_TRIED = 12;
const PLAIN_KEY = /^[\w-]+$/;

/** `before` is absent for an added attribute, and `after` for a removed one. */
export interface AttributeChange {
  attribute: string;
  /** Identifies the list element that contains the attribute, such as `name=openssl`. */
  element?: string;
  before?: unknown;
  after?: unknown;
  /** The changed lines, if the attribute is text of several lines. */
  lines?: string[];
}

/** What differs. `note` says why `attributes` is empty or incomplete. */
export interface Differences {
  note?: string;
  attributes: AttributeChange[];
  /** For text: each removed or added line, such as `-2: old` or `+2: new`. */
  lines?: string[];
}

/**
 * A file's content as parsed JSON or as text, or the reason why the file cannot be
 * compared.
 */
export type Reading =
  | { value: unknown; isJson: boolean; problem?: undefined }
  | { problem: string; value?: undefined; isJson?: undefined };

/** A number that JavaScript would round. It is printed in MongoDB's Extended JSON form. */
class ExactNumber {
  constructor(readonly digits: string) {}

  toJSON(): Record<string, string> {
    const { digits } = this;
    const isLong = /^-?\d+$/.test(digits) &&
      BigInt.asIntN(64, BigInt(digits)) === BigInt(digits);
    return { [isLong ? "$numberLong" : "$numberDecimal"]: digits };
  }
}

/** A revision's whole content, in memory. Throws if the content is damaged. */
export async function bytesOf(
  store: Store,
  revision: Revision,
): Promise<Uint8Array> {
  return await bytesOfBody((await fetchBodies(store, [revision]))[0]);
}

/**
 * Yields each of `items` with the bytes of its file, fetched in batches. The bytes
 * are `undefined` if the file is missing, damaged or too large to parse.
 */
export async function* smallContents<T>(
  store: Store,
  items: Iterable<T>,
  fileOf: (item: T) => StoredRevision | undefined,
): AsyncGenerator<[T, Uint8Array | undefined]> {
  const sizeOf = (item: T): number => fileOf(item)?.content?.size ?? 0;
  for (const batch of transferBatches(items, sizeOf)) {
    const wanted = batch.filter((item) =>
      fileOf(item)?.content && sizeOf(item) <= MAX_PARSED_BYTES
    );
    const found = await fetchEachBody(
      store,
      wanted.map((item) => fileOf(item)!.content!),
    );
    const bodies = new Map(wanted.map((item, at) => [item, found[at]]));
    for (const item of batch) {
      const body = bodies.get(item);
      const bytes = !body || body instanceof DamagedContentError
        ? undefined
        : await bytesOfBody(body).catch((error) => {
          if (!(error instanceof DamagedContentError)) throw error;
          return undefined;
        });
      yield [item, bytes];
    }
  }
}

/** Parses `bytes`, which `smallContents` returned for `file`. */
export function readingOf(file?: StoredRevision, bytes?: Uint8Array): Reading {
  if (!file?.content) return { problem: file ? "purged" : "no content" };
  if (file.content.size > MAX_PARSED_BYTES) return { problem: "too large" };
  if (!bytes) return { problem: "damaged" };
  let text: string;
  try {
    text = UTF8.decode(bytes);
  } catch {
    return { problem: "not text" };
  }
  // A reviver makes parsing several times slower, so use one only if a number may
  // be rounded.
  const mayRound = /[\s:,[]-?\d{16}|^-?\d{16}|\d[eE]\+?\d{3}[\s,\]}]/.test(
    text,
  );
  try {
    const value = JSON.parse(text, mayRound ? keepExact : undefined);
    return { value, isJson: true };
  } catch {
    return { value: text, isJson: false };
  }
}

function keepExact(
  _key: string,
  value: unknown,
  context?: { source?: string },
): unknown {
  if (typeof value !== "number" || Number.isSafeInteger(value)) return value;
  const source = context!.source!;
  const isRounded = /^-?\d+$/.test(source) || !Number.isFinite(value);
  return isRounded ? new ExactNumber(source) : value;
}

/**
 * Compares two contents. To compare one attribute's values, give the attribute's
 * `name`.
 */
export function differences(
  before: Reading,
  after: Reading,
  name = "",
): Differences {
  const note = before.problem ?? after.problem;
  if (note) return { note, attributes: [] };
  if (!before.isJson || !after.isJson) {
    const [a, b] = [before, after].map(({ value, isJson }) =>
      isJson ? JSON.stringify(value, null, 2) : value as string
    );
    return { note: "not JSON", attributes: [], lines: changedLines(a, b) };
  }
  const attributes = Iterator.from(
    changes({ attribute: name }, before.value, after.value, 0),
  ).take(MOST_ATTRIBUTES + 1).toArray();
  if (attributes.length === 0) {
    return { note: "only the order or the spacing differs", attributes };
  }
  return attributes.length > MOST_ATTRIBUTES
    ? { note: "more attributes differ", attributes: attributes.slice(0, -1) }
    : { attributes };
}

/** The full name of the field `key` inside the attribute `name`, such as `host.port`. */
export function fieldName(name: string, key: string): string {
  return PLAIN_KEY.test(key)
    ? `${name}${name && "."}${key}`
    : `${name}[${JSON.stringify(key)}]`;
}

/** Whether `value` is a JSON object. */
export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null &&
    Object.getPrototypeOf(value) === Object.prototype;
}

/** A JSON object's own field. Inherited names such as `constructor` count as absent. */
export function fieldOf(value: unknown, key: string): unknown {
  if (isObject(value) && Object.hasOwn(value, key)) return value[key];
}

/** `value` as plain JSON, or the start of its text if the text is long. */
export function shortened(value: unknown): unknown {
  const text = typeof value === "string" ? value : JSON.stringify(value);
  if (text.length <= LONGEST_VALUE) return JSON.parse(JSON.stringify(value));
  // Copy the characters, because V8 keeps the whole text in memory for as long as a
  // slice lives.
  return [...text.slice(0, LONGEST_VALUE).toWellFormed(), "…"].join("");
}

/** The innermost values that differ. */
function* changes(
  place: Pick<AttributeChange, "attribute" | "element">,
  before: unknown,
  after: unknown,
  depth: number,
): Generator<AttributeChange> {
  const { attribute: name } = place;
  if (depth < DEEPEST && isObject(before) && isObject(after)) {
    for (const key of new Set([before, after].flatMap(Object.keys))) {
      const [a, b] = [fieldOf(before, key), fieldOf(after, key)];
      if (isEqual(a, b, depth)) continue;
      const attribute = fieldName(name, key);
      yield* changes({ ...place, attribute }, a, b, depth + 1);
    }
  } else if (depth < DEEPEST && Array.isArray(before) && Array.isArray(after)) {
    const key = keyOf(before, after);
    for (const [from, to] of pairs(before, after, key)) {
      const [a, b] = [before[from], after[to]];
      if (isEqual(a, b, depth)) continue;
      const attribute = `${name}[${to < 0 ? from : to}]`;
      const element = key === undefined
        ? place.element
        : shortened(`${key}=${fieldOf(b ?? a, key)}`) as string;
      const inner = { attribute, ...element && { element } };
      yield* changes(inner, a, b, depth + 1);
    }
  } else if (JSON.stringify(before) !== JSON.stringify(after)) {
    const areLines = typeof before === "string" && typeof after === "string" &&
      [before, after].some((text) => text.trim().includes("\n"));
    yield {
      ...place,
      attribute: shortened(name || "(content)") as string,
      ...before !== undefined && { before: shortened(before) },
      ...after !== undefined && { after: shortened(after) },
      ...areLines && { lines: changedLines(before, after) },
    };
  }
}

/**
 * A fast test that allocates nothing. It may call equal values unequal; `changes`
 * then decides.
 */
function isEqual(a: unknown, b: unknown, depth: number): boolean {
  if (a === b) return true;
  if (depth >= DEEPEST) return false;
  if (Array.isArray(a) && Array.isArray(b)) {
    return a.length === b.length &&
      a.every((it, at) => isEqual(it, b[at], depth + 1));
  }
  if (!isObject(a) || !isObject(b)) return false;
  for (const key in b) if (!Object.hasOwn(a, key)) return false;
  for (const key in a) {
    if (!isEqual(a[key], fieldOf(b, key), depth + 1)) return false;
  }
  return true;
}

/**
 * The field that best identifies the elements of two lists: its values are unique
 * within each list, and it matches the most elements between the lists.
 */
function keyOf(before: unknown[], after: unknown[]): string | undefined {
  const shortest = Math.min(before.length, after.length);
  if (!isObject(before[0]) || Math.max(before.length, after.length) < 2) return;
  const valuesOf = (list: unknown[], key: string): Set<unknown> | undefined => {
    const values = new Set();
    for (const element of list) {
      const value = fieldOf(element, key);
      const isName = typeof value === "string" || typeof value === "number";
      if (!isName || values.has(value)) return undefined;
      values.add(value);
    }
    return values;
  };
  let best: { key?: string; shared: number } = { shared: 0 };
  const keys = new Set([...LIKELY_KEYS, ...Object.keys(before[0])]);
  for (const key of keys.values().take(MOST_KEYS_TRIED)) {
    const [a, b] = [valuesOf(before, key), valuesOf(after, key)];
    let shared = 0;
    for (const value of a && b ? a : []) shared += +b!.has(value);
    if (shared > best.shared) best = { key, shared };
    if (best.shared === shortest) break;
  }
  return best.key;
}

/**
 * Pairs of positions to compare, one in each list. -1 means that the element is not
 * in that list.
 */
function* pairs(
  before: unknown[],
  after: unknown[],
  key?: string,
): Generator<[number, number]> {
  if (key !== undefined) {
    const left = new Map(
      before.entries().map(([at, it]) => [fieldOf(it, key), at]),
    );
    for (const [at, element] of after.entries()) {
      yield [left.get(fieldOf(element, key)) ?? -1, at];
      left.delete(fieldOf(element, key));
    }
    for (const at of left.values()) yield [at, -1];
    return;
  }
  const [a, b] = [before, after].map((it) => it.map((e) => JSON.stringify(e)));
  for (const { from, removed, to, added } of hunks(a, b)) {
    for (let at = 0; at < Math.max(removed, added); at++) {
      yield [at < removed ? from + at : -1, at < added ? to + at : -1];
    }
  }
}

/** `removed` entries at `from` were replaced by `added` entries at `to`. */
interface Hunk {
  from: number;
  removed: number;
  to: number;
  added: number;
}

function hunks(before: string[], after: string[]): Hunk[] {
  const edits = diffArrays(before, after, { maxEditLength: MOST_EDITS });
  if (!edits) {
    // The lists differ too much to align, so compare entries at the same position.
    const longer = before.length > after.length ? before : after;
    return longer.keys().filter((at) => before[at] !== after[at]).map((at) => ({
      from: at,
      removed: +(at < before.length),
      to: at,
      added: +(at < after.length),
    })).take(MOST_EDITS).toArray();
  }
  const found: Hunk[] = [{ from: 0, removed: 0, to: 0, added: 0 }];
  for (const { added, removed, count } of edits) {
    const last = found.at(-1)!;
    if (added) last.added += count;
    else if (removed) last.removed += count;
    else {
      const [from, to] = [last.from + last.removed, last.to + last.added];
      found.push({ from: from + count, removed: 0, to: to + count, added: 0 });
    }
  }
  return found;
}

function changedLines(before: string, after: string): string[] {
  const [a, b] = [before.split("\n"), after.split("\n")];
  function* all(): Generator<string> {
    for (const { from, removed, to, added } of hunks(a, b)) {
      for (let at = from; at < from + removed; at++) {
        yield `-${at + 1}: ${a[at]}`;
      }
      for (let at = to; at < to + added; at++) yield `+${at + 1}: ${b[at]}`;
    }
  }
  return all().take(MOST_LINES + 1).map((line, at) =>
    at < MOST_LINES ? shortened(line) as string : "and more lines"
  ).toArray();
}
