/**
 * Converts JSON content to BSON without changing any value, and BSON back to
 * JSON.
 */
import { Buffer } from "node:buffer";
import { BSON, Decimal128, Long } from "npm:mongodb@7.10.1";
import { MIB } from "./limits.ts";

/** Larger files are stored and synced, but not parsed. */
export const MAX_PARSED_BYTES = 4 * MIB;
const MAX_BSON_BYTES = 8 * MIB;
/**
 * Atlas Free and Flex allow documents nested 50 deep, and a request wraps the
 * content in a few more levels.
 */
const MAX_DEPTH = 40;
/**
 * Matches the numbers that a double may not hold exactly: those with many
 * digits or a large exponent.
 */
const LONG_NUMBER =
  /(?<![^\s:,[])-?(?:[\d.]{16,}(?:[eE][+-]?\d+)?|[\d.]+[eE][+-]?\d{3,})/g;
const INTEGER = /^-?\d+$/;

/** Refuses bytes that are not UTF-8. */
export const UTF8: TextDecoder = new TextDecoder("utf-8", { fatal: true });

/** Content that MongoDB cannot hold as it is. */
export class Unrepresentable extends Error {}

/**
 * Parses a `raw` file into `attributes` for the data view, or says why it
 * cannot. Returns neither field if the content is not JSON.
 */
export function attributeFields(
  bytes: Uint8Array | undefined,
): { attributes?: unknown; attributesError?: string } {
  if (!bytes) return { attributesError: tooLarge("the content") };
  try {
    const text = UTF8.decode(bytes);
    // A quick check, so that plain text such as a log does not cost a parse
    // exception.
    if (!mayBeJson(text.trim())) return {};
    // A reviver makes parsing several times slower, so use one only if a number
    // needs it.
    const exact = text.match(LONG_NUMBER)?.every(fitsDouble) ?? true;
    const attributes = toBson(JSON.parse(text, exact ? undefined : keepExact));
    // BSON can be much larger than JSON: an array of small numbers grows
    // sevenfold.
    if (
      bytes.length > MAX_BSON_BYTES / 16 &&
      bsonSize({ attributes }) > MAX_BSON_BYTES
    ) throw new Unrepresentable("it is too large as BSON");
    return { attributes };
  } catch (error) {
    if (error instanceof RangeError) {
      return {
        attributesError:
          `the content is nested too deep: over ${MAX_DEPTH} levels`,
      };
    }
    if (!(error instanceof Unrepresentable)) return {};
    return { attributesError: `the content is no document: ${error.message}` };
  }
}

function mayBeJson(text: string): boolean {
  return ["{}", "[]", '""'].includes(text[0] + text.at(-1)) ||
    /^(-?\d[\d.eE+-]*|true|false|null)$/.test(text);
}

/** The message for something that is too large to parse. */
export function tooLarge(what: string): string {
  return `${what} is too large: over ${MAX_PARSED_BYTES / MIB} MiB`;
}

function fitsDouble(source: string): boolean {
  const value = Number(source);
  if (INTEGER.test(source)) return Number.isSafeInteger(value);
  const underflows = value === 0 && /^[^eE]*[1-9]/.test(source);
  return Number.isFinite(value) && !underflows;
}

function keepExact(
  _key: string,
  value: unknown,
  context?: { source?: string },
): unknown {
  if (typeof value !== "number") return value;
  const source = context!.source!;
  if (fitsDouble(source)) return value;
  if (
    INTEGER.test(source) && BigInt.asIntN(64, BigInt(source)) === BigInt(source)
  ) {
    return Long.fromString(source);
  }
  try {
    return Decimal128.fromString(source);
  } catch {
    throw new Unrepresentable("a number has too many digits");
  }
}

/**
 * Prepares parsed JSON for the driver. Changes `value` in place, because
 * copying a large value takes much memory.
 */
function toBson(value: unknown, depth = 0): unknown {
  if (typeof value === "string") return checkedText(value);
  if (typeof value === "number") return toBsonNumber(value);
  if (typeof value !== "object" || value === null) return value;
  const prototype = Object.getPrototypeOf(value);
  if (prototype === Long.prototype || prototype === Decimal128.prototype) {
    return value;
  }
  if (depth >= MAX_DEPTH) throw new RangeError();
  if (Array.isArray(value)) {
    for (let at = 0; at < value.length; at++) {
      value[at] = toBson(value[at], depth + 1);
    }
    return value;
  }
  const object = value as Record<string, unknown>;
  for (const key in object) {
    object[checkedKey(key)] = toBson(object[key], depth + 1);
  }
  // The driver would mistake an object with this key for one of its own types.
  // A Map avoids that.
  return "_bsontype" in object ? new Map(Object.entries(object)) : object;
}

/**
 * The size of `value` as BSON. The driver's own function needs several times
 * the value's memory.
 */
function bsonSize(value: unknown): number {
  if (typeof value === "string") return 5 + Buffer.byteLength(value);
  if (typeof value === "number") return Object.is(value, value | 0) ? 4 : 8;
  if (typeof value === "boolean") return 1;
  if (value === null) return 0;
  if (value instanceof Long) return 8;
  if (value instanceof Decimal128) return 16;
  let size = 5;
  if (Array.isArray(value)) {
    for (let at = 0, digits = 1; at < value.length; at++) {
      if (at === 10 ** digits) digits++;
      size += 2 + digits + bsonSize(value[at]);
    }
    return size;
  }
  const object = value instanceof Map ? Object.fromEntries(value) : value;
  for (const key in object) {
    size += 2 + Buffer.byteLength(key) + bsonSize(object[key]);
  }
  return size;
}

/**
 * Wraps an integer of more than 32 bits as a Long. The driver would store it as
 * a double.
 */
export function toBsonNumber(value: number): number | Long {
  const isWide = Number.isSafeInteger(value) && value !== (value | 0);
  return isWide ? Long.fromNumber(value) : value;
}

/** Returns `text`, or throws if UTF-8 cannot encode it. */
export function checkedText(text: string): string {
  if (text.isWellFormed()) return text;
  throw new Unrepresentable("a string has half of a surrogate pair");
}

/** Returns `key`, or throws if BSON does not allow it as a key. */
export function checkedKey(key: string): string {
  if (!key.includes("\0")) return checkedText(key);
  throw new Unrepresentable("a key has a NUL character");
}

const TYPES = BSON.BSONType;
const FIXED_LENGTHS: Record<number, number> = {
  [TYPES.null]: 0,
  [TYPES.bool]: 1,
  [TYPES.int]: 4,
  [TYPES.long]: 8,
  [TYPES.double]: 8,
  [TYPES.date]: 8,
  [TYPES.decimal]: 16,
};

/**
 * Converts raw BSON to relaxed Extended JSON, which wraps only the numbers that
 * JSON would round. The driver's deserializer is not used, because it alters
 * objects that have `$ref` and `$id`.
 */
export class JsonWriter {
  /** Reused for each field, since V8 is slow to free large buffers. */
  #bytes = Buffer.allocUnsafe(0);
  #length = 0;
  #text = "";

  /** Each field of a document, as JSON in UTF-8. */
  fieldsOf(bson: Buffer): Map<string, Buffer> {
    const fields = new Map<string, Buffer>();
    forEachElement(bson, 0, (type, name, at) => {
      this.#value(bson, type, at);
      this.#flush();
      fields.set(name, Buffer.from(this.#bytes.subarray(0, this.#length)));
      this.#length = 0;
    });
    return fields;
  }

  #value(bson: Buffer, type: number, at: number): void {
    const isArray = type === TYPES.array;
    if (!isArray && type !== TYPES.object) {
      return this.#write(scalarOf(bson, type, at));
    }
    this.#write(isArray ? "[" : "{");
    let comma = "";
    forEachElement(bson, at, (type, name, at) => {
      this.#write(isArray ? comma : `${comma}${JSON.stringify(name)}:`);
      this.#value(bson, type, at);
      comma = ",";
    });
    this.#write(isArray ? "]" : "}");
  }

  #write(text: string): void {
    this.#text += text;
    // A string built by many appends takes many times its length in memory, so
    // move it to a buffer often.
    if (this.#text.length > 16_384) this.#flush();
  }

  #flush(): void {
    const needed = this.#length + Buffer.byteLength(this.#text);
    if (needed > this.#bytes.length) {
      this.#bytes = Buffer.concat([this.#bytes], 2 * needed);
    }
    this.#length += this.#bytes.write(this.#text, this.#length);
    this.#text = "";
  }
}

/**
 * Visits a BSON document's elements. The BSON library's parser lists all
 * elements first, which doubles a query's memory.
 */
function forEachElement(
  bson: Buffer,
  start: number,
  take: (type: number, name: string, at: number) => void,
): void {
  for (let next = start + 4; bson[next];) {
    const type = bson[next];
    let at = next + 1;
    while (bson[at++]);
    take(type, bson.toString("utf8", next + 1, at - 1), at);
    const length = type === TYPES.object || type === TYPES.array
      ? bson.readInt32LE(at)
      : type === TYPES.string
      ? 4 + bson.readInt32LE(at)
      : FIXED_LENGTHS[type] ??
        [...BSON.onDemand.parseToElements(bson, start)].find((it) =>
          it[3] === at
        )![4];
    next = at + length;
  }
}

function scalarOf(bson: Buffer, type: number, at: number): string {
  switch (type) {
    case TYPES.string:
      return JSON.stringify(
        bson.toString("utf8", at + 4, at + 3 + bson.readInt32LE(at)),
      );
    case TYPES.bool:
      return bson[at] ? "true" : "false";
    case TYPES.int:
      return String(bson.readInt32LE(at));
    case TYPES.double:
      return JSON.stringify(bson.readDoubleLE(at));
    case TYPES.long: {
      const long = bson.readBigInt64LE(at);
      const isSafe = Number.isSafeInteger(Number(long));
      return isSafe ? String(long) : `{"$numberLong":"${long}"}`;
    }
    case TYPES.decimal:
      return JSON.stringify(
        new BSON.Decimal128(bson.subarray(at, at + FIXED_LENGTHS[type])),
      );
    case TYPES.date:
      return JSON.stringify({
        $date: new Date(Number(bson.readBigInt64LE(at))),
      });
    default:
      // Null is the only other type that occurs in the views.
      return "null";
  }
}
