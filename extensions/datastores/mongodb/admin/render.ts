/** A result as text for a person: its summary, its figures, then its tables. */
import { printable } from "../base/errors.ts";
import type { Report } from "./operation.ts";

type ResultRow = Record<string, unknown>;
type Cell = [name: string, text: string];

const UNITS = ["B", "KiB", "MiB", "GiB", "TiB"];
const INDENT = "  ";
const GAP = "  ";
const LONGEST_CELL = 300;
const NARROWEST = 20;
/** Characters that take two columns of a terminal. */
const WIDE =
  /[\p{Emoji_Presentation}\u1100-\u115f\u2e80-\ua4cf\uac00-\ud7a3\uf900-\ufaff\ufe30-\ufe6f\uff00-\uff60\u{20000}-\u{3fffd}]/gu;

/**
 * The output's width: `COLUMNS`, or else the terminal's width. Output to a pipe has
 * no limit.
 */
export function outputWidth(): number {
  const columns = Number(Deno.env.get("COLUMNS"));
  if (columns > 0) return Math.max(columns, NARROWEST);
  if (!Deno.stdout.isTerminal()) return Infinity;
  try {
    return Math.max(Deno.consoleSize().columns || 80, NARROWEST);
  } catch {
    return 80;
  }
}

/**
 * The layout follows from the result's shape, so no operation needs rendering code
 * of its own.
 */
export function render(result: Report, width: number = Infinity): string {
  const { summary, ok: _, fields, ...rest } = result as Report & ResultRow;
  const figures = cellsOf(rest).map(([name, text]) => [`${name}:`, text]);
  const lists = Object.entries(rest).flatMap(([name, value]) => {
    if (!Array.isArray(value) || value.length === 0) return [];
    const room = width - INDENT.length;
    const lines = name === "documents"
      ? table(
        value.map((it) => documentCells(it, fields as string[])),
        [],
        room,
      )
      : value.every(isRow)
      ? table(value.map(namesFirst), value.map(linesBelow), room)
      : value.map((item) => printable(String(item)));
    return [[`${words(name)}:`, ...indent(lines)]];
  });
  return [[printable(summary)], aligned(figures), ...lists]
    .filter((lines) => lines.length)
    .map((lines) => lines.flatMap((it) => wrapped(it, width)).join("\n"))
    .join("\n\n");
}

/** Renders one row on its own, for `log --follow`. */
export function renderRow(row: object, width: number = Infinity): string {
  const line = namesFirst(row as ResultRow).map(labelled).join(GAP);
  return [line, ...indent(linesBelow(row as ResultRow))]
    .flatMap((it) => wrapped(it, width)).join("\n");
}

/**
 * Wraps a line to `width`, at spaces where possible. `hanging` is the indent of the
 * later lines.
 */
export function wrapped(
  line: string,
  width: number,
  hanging?: number,
): string[] {
  if (widthOf(line) <= width) return [line];
  const depth = line.length - line.trimStart().length;
  const margin = " ".repeat(
    Math.min(hanging ?? (depth && depth + 2), width >> 1),
  );
  const lines = [""];
  for (const word of line.match(/ *[^ ]+/g) ?? []) {
    const fitsAlone = margin.length + widthOf(word.trimStart()) <= width;
    for (const part of fitsAlone ? [word] : word) {
      const last = lines.at(-1)!;
      if (widthOf(last + part) <= width) lines[lines.length - 1] += part;
      else lines.push(margin + part.trimStart());
    }
  }
  return lines.map((it) => it.trimEnd()).filter(Boolean);
}

/**
 * Lays out a table. A column that does not fit goes below each row, uncut, so that
 * it can be copied.
 */
function table(cells: Cell[][], below: string[][], width: number): string[] {
  const rows = cells.map((row) => new Map(row));
  const hasValue = (text?: string): boolean => !!text && text !== "-";
  const names = [...new Set(cells.flat().map(([name]) => name))]
    .filter((name) => rows.some((row) => hasValue(row.get(name))));
  if (names.length === 0) return rows.map(() => "-");
  let used = -GAP.length;
  const columns = names.filter((name, at) => {
    const widest = rows.reduce(
      (most, row) => Math.max(most, widthOf(row.get(name) ?? "")),
      name.length,
    );
    if (at > 0 && used + GAP.length + widest > width) return false;
    used += GAP.length + widest;
    return true;
  });
  const [header, ...lines] = aligned([
    columns.map((name) => name.toUpperCase()),
    ...rows.map((row) => columns.map((name) => row.get(name) ?? "-")),
  ]);
  return [
    header,
    ...lines.flatMap((line, at) => {
      const rest = cells[at]
        .filter(([name, text]) => !columns.includes(name) && hasValue(text));
      return [line, ...indent([...rest.map(labelled), ...below[at] ?? []])];
    }),
  ];
}

function labelled([name, text]: Cell): string {
  return `${name}: ${text}`;
}

/** A row's cells, with names first and ids and paths last: readers scan for names. */
function namesFirst(row: ResultRow): Cell[] {
  const rank = ([name]: Cell): number =>
    /^(model|workflow) name$/.test(name)
      ? 0
      : /(^| )(id|path|type)$/.test(name) && !("reason" in row) &&
          !("to" in row)
      ? 2
      : 1;
  // In a row of `history`, `before` and `after` can be any JSON value, so they go
  // below the row.
  const { before: _, after: __, ...rest } = row;
  return cellsOf("version" in row ? rest : row).sort((a, b) =>
    rank(a) - rank(b)
  );
}

/** The detail lines to print below one row of a table. */
function linesBelow(row: ResultRow): string[] {
  const { items, attributes, lines } = row;
  // For a commit, show `items`, which summarises the much longer `files`.
  if (Array.isArray(items)) return items.map(printable);
  if (Array.isArray(lines)) return lines.map(printable);
  if (!Array.isArray(attributes)) return [];
  const shown = (value: unknown): string => JSON.stringify(value) ?? "(none)";
  const step = ({ before, after }: ResultRow): string =>
    `${shown(before)} -> ${shown(after)}`;
  if (!attributes.length && "version" in row && row.change !== "unknown") {
    return [printable(step(row))];
  }
  return attributes.flatMap((it) => {
    const name = it.attribute + (it.element ? ` (${it.element})` : "");
    return it.lines
      ? [`${name}:`, ...indent(it.lines)]
      : `${name}: ${step(it)}`;
  }).map(printable);
}

/**
 * The JSON text of a field that `query` left unparsed for its size; `undefined` for
 * any other field.
 */
export function unparsed(
  document: object,
  field: string,
): Uint8Array | undefined {
  const { get } = Object.getOwnPropertyDescriptor(document, field) ?? {};
  return (get as { json?: Uint8Array } | undefined)?.json;
}

/**
 * The cells for `fields` of a query's document. A dotted name that crosses a list
 * gives a list.
 */
function documentCells(
  document: ResultRow,
  fields = Object.keys(document),
): Cell[] {
  const pick = (value: unknown, [key, ...rest]: string[]): unknown => {
    if (key === undefined) return value;
    if (Array.isArray(value)) {
      return value.map((it) => pick(it, [key, ...rest]));
    }
    if (isRow(value) && Object.hasOwn(value, key)) {
      return pick(value[key], rest);
    }
  };
  return fields.map((field) => {
    const start = unparsed(document, field)?.subarray(0, 4 * LONGEST_CELL + 4);
    let value = start
      ? new TextDecoder().decode(start)
      : pick(document, field.split(".")) ?? "";
    if (isRow(value)) value = value.$date ?? value.$numberLong ?? value;
    const text = typeof value === "string" ? value : JSON.stringify(value);
    // Copy the characters, because V8 keeps the whole text in memory for as long as
    // a slice lives.
    const short = text.length > LONGEST_CELL
      ? [...text.slice(0, LONGEST_CELL).toWellFormed(), "…"].join("")
      : text;
    return [
      printable(field.includes(".") ? field : words(field)),
      printable(short) || "-",
    ];
  });
}

function isRow(value: unknown): value is ResultRow {
  return typeof value === "object" && value !== null;
}

/**
 * A cell for each field that is not a list. The fields of a nested object get cells
 * of their own.
 */
function cellsOf(row: ResultRow, prefix = ""): Cell[] {
  return Object.entries(row).flatMap(([key, value]): Cell[] => {
    // People who use swamp know files and versions; "revision" is the store's word.
    const name = prefix + (key === "revisions" ? "past files" : words(key));
    if (Array.isArray(value)) return [];
    if (isRow(value)) return cellsOf(value, `${name} `);
    if (typeof value === "number" && name.endsWith("bytes")) {
      return [[name, size(value)]];
    }
    if (typeof value === "boolean") return [[name, value ? "yes" : "no"]];
    return [[name, printable(String(value ?? "")) || "-"]];
  });
}

function aligned(rows: string[][]): string[] {
  const widths: number[] = [];
  for (const row of rows) {
    row.forEach((cell, at) =>
      widths[at] = Math.max(widths[at] ?? 0, widthOf(cell))
    );
  }
  return rows.map((row) =>
    row.map((cell, at) => cell + " ".repeat(widths[at] - widthOf(cell))).join(
      GAP,
    ).trimEnd()
  );
}

function widthOf(text: string): number {
  return text.replace(WIDE, "  ").length;
}

function indent(lines: string[]): string[] {
  return lines.map((line) => INDENT + line);
}

function words(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => ` ${letter.toLowerCase()}`);
}

function size(bytes: number): string {
  const power = Math.min(
    Math.floor(Math.log2(bytes || 1) / 10),
    UNITS.length - 1,
  );
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${UNITS[power]}`;
}
