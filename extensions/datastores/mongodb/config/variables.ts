/**
 * Variables from the environment, else from the repo's `.env`. The usual
 * parsers cut `pass#word` at the `#` without a word, so this one is our own.
 */
import { join } from "node:path";
import { DatastoreError } from "../base/errors.ts";
import { readTextFile } from "./text_file.ts";

const ASSIGNMENT =
  /^[^\S\n]*(?:export[^\S\n]+)?([\w.-]+)[^\S\n]*=(?:[^\S\n]*(?:"((?:\\[^]|[^"\\])*)"|'([^']*)')[^\S\n]*(?:#.*)?$|(.*))/gm;

/** The value of `name`, or `undefined` if it is unset or empty. */
export function readVariable(
  name: string,
  repoDir: string,
): string | undefined {
  return Deno.env.get(name) || readFromFile(name, join(repoDir, ".env"));
}

function readFromFile(name: string, path: string): string | undefined {
  const match = [...(readTextFile(path) ?? "").matchAll(ASSIGNMENT)]
    .findLast(([, key]) => key === name);
  if (!match) return undefined;
  const [, , doubleQuoted, singleQuoted, bare] = match;
  const refuse = (problem: string): DatastoreError =>
    new DatastoreError("bad_config", `${name} in ${path} ${problem}.`);

  if (bare && /^\s*["'“”‘’]/.test(bare)) {
    throw refuse(
      "starts with a quote that is curly or not closed. Put the whole " +
        "value between two straight quotes",
    );
  }
  const value = doubleQuoted?.replace(/\\(["\\$])/g, "$1") ?? singleQuoted ??
    bare.replace(/\s+#.*/, "").trim();
  if (value.includes("\ufffd")) {
    throw refuse("is not valid UTF-8. Save the file as UTF-8");
  }
  return value || undefined;
}
