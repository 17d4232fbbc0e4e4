// Files as values that are cheap to compare, and readable when they differ.
import { createHash } from "node:crypto";
import { filesIn } from "../../support/team.ts";

/** Text by path; `null` is a deletion. */
export type Files = Record<string, string | null>;

/** Text of `mebibytes` in which no two chunks are alike. */
export function largeText(label: string, mebibytes: number): string {
  return Array.from(
    { length: Math.round(mebibytes * 1024) },
    (_, line) => `${label} ${line}`.padEnd(1023, ".") + "\n",
  ).join("");
}

/**
 * The files that remain after applying `changes` in order. Long texts are
 * replaced by digests.
 */
export function stateAfter(...changes: Files[]): Record<string, string> {
  const files: Files = Object.assign({}, ...changes);
  return Object.fromEntries(
    Object.entries(files).flatMap(([path, text]) =>
      text === null ? [] : [[path, text.length > 80 ? digest(text) : text]]
    ),
  );
}

/** A machine's files, in the form of `stateAfter`. */
export function contents(machine: { cachePath: string }) {
  return stateAfter(filesIn(machine.cachePath));
}

function digest(text: string): string {
  const hash = createHash("sha256").update(text).digest("hex").slice(0, 16);
  return `${text.slice(0, 12)}… ${text.length} ${hash}`;
}
