/** JSON content as BSON that means the same, or the reason why not. */
import { BSON, Decimal128, Long } from "npm:mongodb@7.10.1";
import { MIB } from "./limits.ts";

/** Larger files are stored and synced, but not parsed. */
export const MAX_PARSED_BYTES = 4 * MIB;
const MAX_BSON_BYTES = 8 * MIB;
/** Atlas Free and Flex allow 50 levels, and a request adds some of its own. */
const MAX_DEPTH = 40;
/** Only such a number can be one that a double does not hold. */
const LONG_NUMBER =
  /(?<![^\s:,[])-?(?:[\d.]{16,}(?:[eE][+-]?\d+)?|[\d.]+[eE][+-]?\d{3,})/g;
const INTEGER = /^-?\d+$/;

/** Refuses bytes that are not UTF-8. */
export const UTF8: TextDecoder = new TextDecoder("utf-8", { fatal: true });

/** Content that MongoDB cannot hold as it is. */
export class Unrepresentable extends Error {}

/** The fields that a `raw` contributes; none if it is not JSON at all. */
export function attributeFields(
  bytes: Uint8Array | undefined,
): { attributes?: unknown; attributesError?: string } {
  if (!bytes) return { attributesError: tooLarge("the content") };
  try {
    const text = UTF8.decode(bytes);
    // Spares a log file the cost of an exception.
    if (!mayBeJson(text.trim())) return {};
    // A reviver makes parsing several times slower.
    const exact = text.match(LONG_NUMBER)?.every(fitsDouble) ?? true;
    const attributes = toBson(JSON.parse(text, exact ? undefined : keepExact));
    // An array of small numbers grows sevenfold.
    if (
      bytes.length > MAX_BSON_BYTES / 16 &&
      BSON.calculateObjectSize({ attributes }) > MAX_BSON_BYTES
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

/** Says that `what` was not parsed. */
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

/** Objects become Maps, whose keys the driver never reads as instructions. */
function toBson(value: unknown, depth = 0): unknown {
  if (typeof value === "string") return checkedText(value);
  if (typeof value !== "object" || value === null) return value;
  const prototype = Object.getPrototypeOf(value);
  if (prototype === Long.prototype || prototype === Decimal128.prototype) {
    return value;
  }
  if (depth >= MAX_DEPTH) throw new RangeError();
  if (Array.isArray(value)) return value.map((it) => toBson(it, depth + 1));
  return new Map(
    Object.entries(value).map(([key, it]) => [
      checkedKey(key),
      toBson(it, depth + 1),
    ]),
  );
}

/** Returns `text`, unless UTF-8 cannot hold it. */
export function checkedText(text: string): string {
  if (text.isWellFormed()) return text;
  throw new Unrepresentable("a string has half of a surrogate pair");
}

/** Returns `key`, unless BSON cannot hold it. */
export function checkedKey(key: string): string {
  if (!key.includes("\0")) return checkedText(key);
  throw new Unrepresentable("a key has a NUL character");
}
