/** A result as text for a person: its figures, its tables, then its summary. */
import { printable } from "../base/errors.ts";
import type { Report } from "./operation.ts";

type Row = Record<string, unknown>;

const UNITS = ["B", "KiB", "MiB", "GiB", "TiB"];

/** Works from the result's shape, so an operation needs no code for it. */
export function render(result: Report): string {
  const { summary, ok: _, ...fields } = result;
  const figures = cellsOf(fields).map(([name, text]) => [`${name}:`, text]);
  const lists = Object.entries(fields).flatMap(([name, value]) =>
    Array.isArray(value) && value.length
      ? [[`${words(name)}:`, ...indent(linesOf(name, value))]]
      : []
  );
  return [aligned(figures), ...lists, [printable(summary)]]
    .filter((lines) => lines.length)
    .map((lines) => lines.join("\n")).join("\n\n");
}

function linesOf(name: string, items: unknown[]): string[] {
  // A view's documents are too wide and too varied for columns.
  if (name === "documents") {
    return items.map((item) => printable(JSON.stringify(item)));
  }
  if (!items.every(isRow)) return items.map((item) => printable(String(item)));
  const rows = items.map((row) => new Map(cellsOf(row)));
  const columns = [...new Set(rows.flatMap((row) => [...row.keys()]))];
  const [header, ...lines] = aligned([
    columns.map((column) => column.toUpperCase()),
    ...rows.map((row) => columns.map((column) => row.get(column) ?? "")),
  ]);
  return [
    header,
    ...lines.flatMap((line, at) => [line, ...indent(linesBelow(items[at]))]),
  ];
}

/** The lists inside one row of a table. */
function linesBelow(row: Row): string[] {
  const { items, attributes } = row;
  // A commit's `items` say in a line what its `files` say in fourteen.
  if (Array.isArray(items)) return items.map(printable);
  if (Array.isArray(attributes)) {
    const shown = (value: unknown): string => JSON.stringify(value) ?? "(none)";
    return attributes.map(({ attribute, before, after }) =>
      printable(`${attribute}: ${shown(before)} -> ${shown(after)}`)
    );
  }
  return Object.values(row).filter(Array.isArray).flatMap((inner) =>
    aligned(inner.map((it) => cellsOf(it).map(([, text]) => text)))
  );
}

/** One row without a table around it, for rows that come one at a time. */
export function renderRow(row: object): string {
  const line = cellsOf(row as Row).map(([name, text]) => `${name}: ${text}`);
  return [line.join("  "), ...indent(linesBelow(row as Row))].join("\n");
}

function isRow(value: unknown): value is Row {
  return typeof value === "object" && value !== null;
}

/** Everything but lists, with the fields of an inner object flattened. */
function cellsOf(row: Row, prefix = ""): [name: string, text: string][] {
  return Object.entries(row).flatMap(([key, value]): [string, string][] => {
    const name = prefix + words(key);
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
      widths[at] = Math.max(widths[at] ?? 0, cell.length)
    );
  }
  return rows.map((row) =>
    row.map((cell, at) => cell.padEnd(widths[at])).join("  ").trimEnd()
  );
}

function indent(lines: string[]): string[] {
  return lines.map((line) => `  ${line}`);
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
