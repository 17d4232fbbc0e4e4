/** Finds and overwrites a text, in every form that JSON or YAML may give it. */
import { Buffer } from "node:buffer";
import { readVariable } from "../config/variables.ts";
import { type Body, piecesOf } from "../store/mod.ts";
import type { ContentFormat } from "../swamp/item.ts";
import { badInput } from "./operation.ts";

const LONGEST_BYTES = 16 * 1024;
/**
 * Each such character adds a choice to the pattern. With about 4000, V8 refuses the
 * pattern, in an error that quotes it.
 */
const MOST_SPECIAL_CHARACTERS = 2000;
/**
 * The backslashes that start an escape. Each level of nesting, such as JSON in
 * JSON, doubles them.
 */
const BACKSLASHES = "\\\\{1,15}";
const LONGEST_ESCAPE = 2 * (15 + 5);
/**
 * How much extra white space may be at a gap in the value: YAML folds and indents
 * long text.
 */
const MOST_SPACES = 200;
const SPACE = `(?:[ \\t\\r\\n]|${BACKSLASHES}(?:[nrt \\r\\n]|u000[9aAdD]))`;
const BLANKS = `(?:[ \\t\\r]|${BACKSLASHES}[rt])*`;
/** A prefix that ended within an escape would be a second way to match the line. */
const OUTSIDE_ESCAPE = '(?!(?<=\\\\)["/\\\\])';
/**
 * A log puts a time or a label before each line of the value. Its line breaks are
 * plain, escaped, or doubled as in folded YAML. No text matches two of these, or also
 * matches `SPACE`: a choice at each line would take exponential time.
 */
const PREFIXED_LINE = [
  ["\\n", "[^\\n]"],
  [`${BACKSLASHES}n`, '(?!\\\\+n|(?<!\\\\)")[^]'],
  ["\\n\\n", "(?!\\n\\n)[^]"],
].map(([lineBreak, inPrefix]) =>
  `${lineBreak}${BLANKS}(?!${SPACE})(?:${inPrefix}){1,${MOST_SPACES}}?`
).join("|");
/**
 * Only values up to this length are also matched with escaped letters and digits,
 * which are very rare.
 */
const LONGEST_FULLY_ESCAPED = 256;
const NAMED_ESCAPES: Record<string, string> = {
  '"': '"',
  "/": "/",
  "\0": "0",
  "\x07": "a",
  "\b": "b",
  "\v": "v",
  "\f": "f",
  "\x1b": "e",
  "\x85": "N",
  "\xa0": "_",
  "\u2028": "L",
  "\u2029": "P",
};

/** The offset of a match's first byte, and the offset just past its last byte. */
export type ByteRange = [start: number, end: number];

/** A secret text. No public field, message or error reveals the text. */
export class Secret {
  readonly #value: string;
  /** Matches the value's UTF-8 bytes, in content that is decoded as Latin-1. */
  readonly #pattern: RegExp;
  /** Match what comes before the value's middle character, and what comes after. */
  readonly #halves: RegExp[];
  readonly #longestMatch: number;

  constructor(value: string, shortest = 1) {
    this.#value = value.trim();
    if (this.#value.length < shortest) {
      throw badInput(
        `The value must have at least ${shortest} characters, since a shorter ` +
          "one matches too much. Delete the data, and purge its path.",
      );
    }
    const parts = this.#value.match(/[ \t\r\n]+|\\+|./gsu)!;
    const special = parts.filter((part) => !/[A-Za-z0-9]/.test(part));
    if (
      Buffer.byteLength(this.#value) > LONGEST_BYTES ||
      special.length > MOST_SPECIAL_CHARACTERS
    ) {
      throw badInput(
        `The value has over ${LONGEST_BYTES} bytes, or over ` +
          `${MOST_SPECIAL_CHARACTERS} characters other than A to Z and digits. ` +
          "Give a part of it.",
      );
    }
    const isShort = this.#value.length <= LONGEST_FULLY_ESCAPED;
    const forms = parts.map((part) => formsOf(part, isShort));
    this.#pattern = new RegExp(forms.join(""), "g");
    const middle = forms.length >> 1;
    this.#halves = [forms.slice(0, middle), forms.slice(middle + 1)].map((
      half,
    ) => new RegExp(half.join("")));
    const gaps = parts.filter((part) => !part.trim()).length;
    this.#longestMatch = LONGEST_ESCAPE *
      (this.#value.length + gaps * MOST_SPACES);
  }

  /**
   * Reads the secret from the named variable, or from standard input if no variable
   * is named.
   */
  static async read(
    variable: string | undefined,
    repoDir: string,
    shortest?: number,
  ): Promise<Secret> {
    const value = variable !== undefined
      ? readVariable(variable, repoDir)
      : Deno.stdin.isTerminal()
      ? undefined
      : await new Response(Deno.stdin.readable).text();
    if (value?.trim()) return new Secret(value, shortest);
    // Do not quote the variable's name: the user may have given the secret itself
    // by mistake.
    throw badInput(
      variable === undefined
        ? "Give the text on standard input, or name a variable that holds it " +
          "with --value-env."
        : "The variable that --value-env names is empty or not set. Export " +
          "it, and give its name without a $.",
    );
  }

  /** Whether overwriting the value could remove punctuation that `format` needs. */
  hasSyntaxOf(format: ContentFormat): boolean {
    const syntax = format === "json" ? /["\\]/ : /["'\\[\]{}]|:(\s|$)/;
    return syntax.test(this.#value);
  }

  /**
   * Whether the value is all digits. Its replacement is then digits too, and valid
   * in a JSON number.
   */
  get isDigits(): boolean {
    return /^\d+$/.test(this.#value);
  }

  /**
   * Yields each match in `body`, in order, including matches that span two pieces
   * of a stream.
   */
  async *rangesIn(body: Body): AsyncGenerator<ByteRange> {
    let [text, offset] = ["", 0];
    for await (const piece of piecesOf(body)) {
      text += latin1(piece);
      // A match that starts after `done` may continue in the next piece, so it has
      // to wait.
      let done = text.length - this.#longestMatch;
      if (done <= 0) continue;
      for (const [start, end] of this.#rangesOf(text)) {
        if (start >= done) break;
        yield [offset + start, offset + end];
        done = Math.max(done, end);
      }
      [text, offset] = [text.slice(done), offset + done];
    }
    for (const [start, end] of this.#rangesOf(text)) {
      yield [offset + start, offset + end];
    }
  }

  async isIn(body: Body): Promise<boolean> {
    for await (const _ of this.rangesIn(body)) return true;
    return false;
  }

  /**
   * Whether the value's first half is near the end of `bytes`, and whether its second
   * half is near the start. A cut through the value leaves one of the halves whole.
   */
  halvesAtEdges(bytes: Uint8Array): { atEnd: boolean; atStart: boolean } {
    const [first, second] = this.#halves;
    return {
      atEnd: first.test(latin1(bytes.subarray(-this.#longestMatch))),
      atStart: second.test(latin1(bytes.subarray(0, this.#longestMatch))),
    };
  }

  /**
   * The replacement for a match. It has the same length, so sizes and offsets stay
   * valid.
   */
  coverFor([start, end]: ByteRange): Uint8Array {
    // Replace digits with digits, so a JSON number stays a number. Keep a leading
    // zero and follow it with 8s or 9s, so YAML still reads a string and not an
    // octal number.
    const [, zero, first] = /^(0?)(\d)/.exec(this.#value) ?? [];
    const text = this.isDigits
      ? zero.padEnd(end - start, first === "9" ? "8" : "9")
      : "REDACTED".padEnd(end - start, "_").slice(0, end - start);
    return Buffer.from(text);
  }

  /** `text` with each match replaced by a placeholder, so that it is safe to print. */
  masked(text: string): string {
    const bytes = latin1(Buffer.from(text)).replace(
      this.#pattern,
      "[the value]",
    );
    return Buffer.from(bytes, "latin1").toString();
  }

  #rangesOf(text: string): IteratorObject<ByteRange> {
    return text.matchAll(this.#pattern)
      .map(({ index, 0: match }) => [index, index + match.length]);
  }
}

function latin1({ buffer, byteOffset, length }: Uint8Array): string {
  return Buffer.from(buffer, byteOffset, length).toString("latin1");
}

/**
 * A pattern for every form of `part`: one character, a run of white space, or a run
 * of backslashes.
 */
function formsOf(part: string, mayEscapeLetters: boolean): string {
  if (/^[ \t\r\n]/.test(part)) {
    const gap = `${SPACE}{1,${part.length + MOST_SPACES}}`;
    const lines = part.split("\n").length - 1;
    return lines
      ? `(?:${gap}|${BLANKS}(?:${PREFIXED_LINE}){${lines}}${OUTSIDE_ESCAPE})`
      : gap;
  }
  if (part[0] === "\\") {
    // Take the longest form that leaves an escape after it a backslash. Trying the
    // shorter ones too would take exponential time.
    const [longest, ...shorter] = [8, 4, 2, 1].map((n) => n * part.length);
    return `(?:\\\\{${longest}}|${
      shorter.map((n) => `\\\\{${n}}(?!\\\\{${n + 1}})`).join("|")
    })`;
  }
  if (/^[A-Za-z0-9]$/.test(part) && !mayEscapeLetters) return part;

  const hex = (code: number, digits: number): string =>
    code.toString(16).padStart(digits, "0")
      .replace(/[a-f]/g, (letter) => `[${letter}${letter.toUpperCase()}]`);
  const code = part.codePointAt(0)!;
  const escapes = [
    part.split("").map((unit) => `u${hex(unit.charCodeAt(0), 4)}`)
      .join(BACKSLASHES),
    code < 0x100 && `x${hex(code, 2)}`,
    code > 0xffff && `U${hex(code, 8)}`,
    NAMED_ESCAPES[part],
  ].filter(Boolean);
  const bytes = [...Buffer.from(part)]
    .map((byte) => `\\x${byte.toString(16).padStart(2, "0")}`).join("");
  // Each level of YAML's single quotes doubles a quote.
  const doubled = part === "'" ? "'{8}|'{4}|''|" : "";
  return `(?:${doubled}${bytes}|${BACKSLASHES}(?:${escapes.join("|")}))`;
}
