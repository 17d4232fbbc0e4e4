/** What an admin operation is, and the arguments that several share. */
import { z } from "npm:zod@4";
import { DatastoreError, quote } from "../base/errors.ts";
import { checkedPath } from "../base/paths.ts";
import type { Head } from "../store/head.ts";
import { historyMsOf } from "../store/setup.ts";
import type { Store } from "../store/store.ts";
import type { Site } from "./site.ts";

/** What every result has. Results are plain JSON. */
export interface Report {
  /** The outcome in a sentence or two. */
  summary: string;
  /** False if the operation ran, and found or left something wrong. */
  ok: boolean;
}

/** One operation, for the model and the command line alike. */
export interface Operation<A = unknown, R extends Report = Report> {
  description: string;
  arguments: z.ZodType<A> & { shape: Record<string, z.ZodType> };
  run(store: Store, args: A, site: Site): Promise<R>;
}

/** A number of files, and the size of their content. */
export interface Tally {
  files: number;
  bytes: number;
}

/** The argument without which a destructive operation only looks. */
export const confirm: z.ZodDefault<z.ZodBoolean> = z.boolean().default(false)
  .describe("Do it; without this, only show what would be done");

/** The argument that keeps a result small enough to read and to store. */
export const maxFiles: z.ZodDefault<z.ZodNumber> = z.number().int().min(0)
  .default(100).describe("The most files to list; counts are always complete");

/** A path as a person types it: a shell completes a directory with a slash. */
export function typedPath(path: string): string {
  return checkedPath(path.replace(/(?<=[^/])\/$/, ""));
}

/** A refusal of what was asked for. */
export function badInput(message: string): DatastoreError {
  return new DatastoreError("bad_input", message);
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

/** An age counts back from `now`, the server's clock. */
export function parseTime(text: string, now: Date): Date {
  const age = AGE.exec(text);
  if (age) {
    return new Date(+now - +age[1] * UNIT_MS[age[2] as keyof typeof UNIT_MS]);
  }
  const day = INSTANT.exec(text)?.[1];
  // Date would take 30 February for a day in March.
  const exists = day && new Date(day).toJSON()?.startsWith(day);
  if (exists && !Number.isNaN(Date.parse(text))) return new Date(text);
  throw badInput(
    `${quote(text)} is not a time. Give one with its zone, such as ` +
      "2026-03-01T14:30:00Z, a day (UTC), or an age such as 90m, 2h or 3d.",
  );
}

/** A sentence, if the store's window is not the one that this config asks for. */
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
