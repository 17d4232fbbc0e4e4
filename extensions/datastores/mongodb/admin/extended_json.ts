/** Extended JSON in and out, without the rounding of the driver's own. */
import { BSON, DBRef, Decimal128, Long } from "npm:mongodb@7.10.1";
import type { Document } from "npm:mongodb@7.10.1";
import { messageOf } from "../errors.ts";
import { badInput } from "./operation.ts";

const RUNS_JAVASCRIPT = new Set([
  "$where",
  "$function",
  "$accumulator",
  "$code",
]);
const TYPE_WRAPPER =
  /^\$(date|number(Int|Long|Double|Decimal)|oid|binary|uuid|regularExpression)$/;

/** Parses the argument called `name`, given as text or as an object. */
export function parseDocument(
  name: string,
  given: string | Document,
): Document {
  let parsed: unknown;
  try {
    const text = typeof given === "string" ? given : JSON.stringify(given);
    parsed = JSON.parse(text, revive);
  } catch (error) {
    throw badInput(
      `Cannot use this ${name}: ${
        messageOf(error)
      }. Give Extended JSON, such ` +
        'as {"createdAt": {"$gte": {"$date": "2026-03-01T00:00:00Z"}}}.',
    );
  }
  if (parsed && Object.getPrototypeOf(parsed) === Object.prototype) {
    return parsed as Document;
  }
  throw badInput(`The ${name} must be a JSON object, in braces.`);
}

function revive(
  key: string,
  value: unknown,
  context?: { source?: string },
): unknown {
  if (RUNS_JAVASCRIPT.has(key)) {
    throw new Error(`${key} would run JavaScript on the server`);
  }
  if (typeof value === "number" && !Number.isSafeInteger(value)) {
    const source = context!.source!;
    if (!/^-?\d+$/.test(source)) return value;
    return BigInt.asIntN(64, BigInt(source)) === BigInt(source)
      ? Long.fromString(source)
      : Decimal128.fromString(source);
  }
  if (typeof value !== "object" || value === null) return value;
  const [only, ...others] = Object.keys(value);
  if (others.length || !TYPE_WRAPPER.test(only)) return value;
  // The inner wrapper of a canonical date has been converted already.
  const { $date } = value as Document;
  const typed = $date instanceof Long
    ? new Date($date.toNumber())
    : BSON.EJSON.deserialize(value, { relaxed: false });
  if (typed instanceof Date && Number.isNaN(+typed)) {
    throw new Error("a $date is not a date");
  }
  return typed;
}

/** Relaxed Extended JSON, in which a number that JSON would round is wrapped. */
export function toPlainJson(value: unknown): unknown {
  if (typeof value !== "object" || value === null) return value;
  if (Array.isArray(value)) return value.map(toPlainJson);
  if (value instanceof Date) return { $date: value.toJSON() };
  if (value instanceof Long) return { $numberLong: value.toString() };
  if (value instanceof Decimal128) return { $numberDecimal: value.toString() };
  // The driver makes one of any object that has `$ref` and `$id`.
  const fields = value instanceof DBRef ? value.toJSON() : value;
  return Object.fromEntries(
    Object.entries(fields).map(([key, it]) => [key, toPlainJson(it)]),
  );
}
