/** What an admin operation is, and the arguments that several share. */
import { z } from "npm:zod@4";
import { DatastoreError, quote } from "../base/errors.ts";
import { checkedPath } from "../base/paths.ts";
import {
  checkHeadNotLost,
  type Head,
  historyMsOf,
  type Store,
  storePrefixes,
} from "../store/mod.ts";
import type { Site } from "./site.ts";

/** What every result has. Results are plain JSON. */
export interface Report {
  /** The outcome in a sentence or two. */
  summary: string;
  /** False if the operation found or left a problem, or found nothing to act on. */
  ok: boolean;
}

/** One operation. Both the swamp model and the command line are built from these. */
export interface Operation<A = unknown, R extends Report = Report> {
  description: string;
  /** The flags of a typical call, for the help. */
  example: string;
  /** Whether the call can run before the store exists. Other calls then fail. */
  needsNoStore?(args: A): boolean;
  arguments: z.ZodType<A> & { shape: Record<string, z.ZodType> };
  run(store: Store, args: A, site: Site): Promise<R>;
}

/** A number of files, and the size of their content. */
export interface Tally {
  files: number;
  bytes: number;
}

/**
 * The argument that a destructive operation needs. Without it, the operation only
 * previews.
 */
export const confirm: z.ZodDefault<z.ZodBoolean> = z.boolean().default(false)
  .describe("Do it; without this, only show what would be done");

/**
 * The argument that limits a result's lists, so that the result is small enough to
 * read and store.
 */
export const maxFiles: z.ZodDefault<z.ZodNumber> = z.number().int().min(0)
  .default(100).describe("The most files to list; counts are always complete");

/**
 * Validates a path that a user typed, and drops the trailing slash that shell
 * completion adds.
 */
export function typedPath(path: string): string {
  return checkedPath(path.replace(/(?<=[^/])\/$/, ""));
}

/** The error for invalid arguments. The command line exits with 2 for it. */
export function badInput(message: string): DatastoreError {
  return new DatastoreError("bad_input", message);
}

/** The error for a store that nothing was ever pushed to. It suggests similar prefixes. */
export async function missingStore(store: Store): Promise<DatastoreError> {
  await checkHeadNotLost(store);
  const { config: { prefix }, target: { database, hosts } } = store;
  const nearest = new Nearest(prefix);
  for (const other of await storePrefixes(store)) nearest.offer(other);
  return badInput(
    `Nothing was ever pushed to the prefix ${quote(prefix)} of the database ` +
      `${
        quote(database)
      } at ${hosts}.${nearest} Check database and prefix in ` +
      "the config.",
  );
}

/**
 * Collects the three names most similar to a name that matched nothing, to suggest
 * in the error.
 */
export class Nearest {
  #best: { name: string; distance: number }[] = [];

  constructor(private readonly wanted: string) {}

  offer(name: string): void {
    if (this.#best.some((it) => it.name === name)) return;
    // The distance is the share of the longer name that is outside the common
    // prefix and suffix.
    const [a, b] = [name.toLowerCase(), this.wanted.toLowerCase()];
    const shorter = Math.min(a.length, b.length);
    let [start, end] = [0, 0];
    while (start < shorter && a[start] === b[start]) start++;
    while (start + end < shorter && a.at(-end - 1) === b.at(-end - 1)) end++;
    const distance = 1 - (start + end) / Math.max(a.length, b.length);
    this.#best = [...this.#best, { name, distance }]
      .sort((x, y) => x.distance - y.distance).slice(0, 3);
  }

  /** A sentence to append to the error; "" if there is nothing to suggest. */
  toString(): string {
    const names = this.#best.map(({ name }) => quote(name));
    return names.length ? ` Nearest: ${names.join(", ")}.` : "";
  }
}

/** "1 file", "2 files". */
export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

/** How a preview's summary ends. */
export const NOT_CONFIRMED = "Nothing was changed; add confirm to do it.";

export const DAY_MS = 86_400_000;
const UNIT_MS = { s: 1000, m: 60_000, h: 3_600_000, d: DAY_MS };
const AGE = /^(\d{1,5})([smhd])$/;
const INSTANT =
  /^(\d{4}-\d\d-\d\d)(T\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d))?$/;

/** An age such as `90m` or `3d`, in milliseconds. */
export function parseAge(text: string): number {
  const [, count, unit] = AGE.exec(text) ?? [];
  if (unit) return +count * UNIT_MS[unit as keyof typeof UNIT_MS];
  throw badInput(
    `${quote(text)} is not an age. Give one such as 90m, 2h or 3d.`,
  );
}

/**
 * Parses a timestamp, a day or an age. An age counts back from `now`, the server's
 * time.
 */
export function parseTime(text: string, now: Date): Date {
  if (AGE.test(text)) return new Date(+now - parseAge(text));
  const day = INSTANT.exec(text)?.[1];
  // Check that the day exists: `Date` would turn 30 February into a day in March.
  const exists = day && new Date(day).toJSON()?.startsWith(day);
  if (exists && !Number.isNaN(Date.parse(text))) return new Date(text);
  throw badInput(
    `${quote(text)} is not a time. Give one with its zone, such as ` +
      "2026-03-01T14:30:00Z, a day (UTC), or an age such as 90m, 2h or 3d.",
  );
}

/**
 * A sentence for the summary if the store's history window differs from this
 * config's; otherwise "".
 */
export function windowNote(
  store: Store,
  head: Pick<Head, "historyMs">,
): string {
  const asked = historyMsOf(store);
  if (head.historyMs === asked) return "";
  const remedy = head.historyMs > asked
    ? "the longest that any committer asked for holds, until gc is given historyDays"
    : "the next commit with this config lengthens it";
  return ` The store keeps ${head.historyMs / DAY_MS} days of history and ` +
    `this config asks for ${store.config.historyDays}: ${remedy}.`;
}

/** A sentence for a summary, about items whose newest version could not be brought in. */
export function purgedItemsNote(items: readonly string[]): string {
  if (items.length === 0) return "";
  return ` The newest version of ${
    counted(items.length, "item")
  } was purged, ` +
    "so another version, or none, is current: " +
    `${items.slice(0, 5).map(quote).join(", ")}${
      items.length > 5 ? " and others" : ""
    }.`;
}
