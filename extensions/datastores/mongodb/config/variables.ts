/**
 * Reads variables from the environment, or else from the repo's `.env`. We
 * parse `.env` ourselves, because the usual parsers silently cut `pass#word` at
 * the `#`.
 */
import { join } from "node:path";
import { DatastoreError, messageOf } from "../base/errors.ts";

const ASSIGNMENT =
  /^[^\S\n]*(?:export[^\S\n]+)?([\w.-]+)[^\S\n]*=(?:[^\S\n]*(?:"((?:\\[^]|[^"\\])*)"|'([^']*)')[^\S\n]*(?:#.*)?$|(.*))/gm;

/** swamp's `${{ ... }}`, with the text between the braces. */
export const EXPRESSION = /\$\{\{\s*(.*?)\s*\}\}/gs;
/**
 * The expressions that an error may quote. Any other text in the braces could
 * be part of a password.
 */
const SAFE_TO_PRINT = /^(env\.\w+|vault\.get\([\w\-./'", ]+\))$/;

/** What to tell the user, if `value` has an expression that nobody filled in. */
export function unfilledExpression(value: unknown): string | undefined {
  if (typeof value !== "string") return undefined;
  const [match] = value.matchAll(EXPRESSION);
  if (!match) return undefined;
  const shown = SAFE_TO_PRINT.test(match[1]) ? match[1] : "...";
  return `swamp did not fill in the expression \${{ ${shown} }}. Update ` +
    "swamp, or write the value itself; passwordEnv and uriEnv can name " +
    "variables that hold the secrets";
}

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

/**
 * The text of a file that a person wrote, in whichever encoding their editor
 * chose, with "\n" line ends. `undefined` if there is no file.
 */
export function readTextFile(path: string): string | undefined {
  let bytes: Uint8Array;
  try {
    bytes = Deno.readFileSync(path);
  } catch (error) {
    if (error instanceof Deno.errors.NotFound) return undefined;
    // Python's virtual environments are often called `.env`.
    if (error instanceof Deno.errors.IsADirectory) return undefined;
    throw new DatastoreError(
      "bad_config",
      `Cannot read ${path} (${messageOf(error)}). Check its permissions.`,
    );
  }
  return new TextDecoder(encodingOf(bytes)).decode(bytes)
    .replace(/\r\n?/g, "\n");
}

/**
 * Detects UTF-16 by its byte-order mark, or by the zero byte in a leading ASCII
 * character.
 */
function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || second === 0) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || first === 0) return "utf-16be";
  return "utf-8";
}
