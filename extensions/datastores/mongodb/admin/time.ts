/** Times as a person gives them, and the history window as a person reads it. */
import { quote } from "../errors.ts";
import type { Head } from "../store/head.ts";
import type { Store } from "../store/store.ts";
import { historyMsOf } from "../store/setup.ts";
import { badInput } from "./operation.ts";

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
