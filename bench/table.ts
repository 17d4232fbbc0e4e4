import type { Role } from "./options.ts";
import {
  type Figures,
  grouped,
  type Line,
  type Target,
  type Unit,
} from "./row.ts";

/** A row's figures for each module that ran it, or why it failed. */
export type Results = Partial<Record<Role, Figures | Error>>;

/** The head of the Markdown table. */
export function tableHead(roles: Role[]): string {
  const titles = ["work", ...roles, "against the peer", "target", "met"];
  return `${cells(titles)}\n${cells(titles.map(() => "---"))}`;
}

/** One line of the Markdown table. */
export function tableLine(line: Line, roles: Role[], results: Results): string {
  const ours = valueOf(line, results.ours);
  const peer = valueOf(line, results.peer);
  const lead = ours === undefined || peer === undefined || line.against
    ? undefined
    : line.unit === "rate"
    ? ours / peer
    : peer / ours;
  return cells([
    line.work,
    ...roles.map((role) => figureCell(line, results[role])),
    lead === undefined
      ? ""
      : lead >= 1
      ? `${times(lead)} better`
      : `${times(1 / lead)} worse`,
    line.target ? describe(line.target, line) : "",
    line.target ? verdict(line.target, ours, lead) : "",
  ]);
}

function valueOf(line: Line, figures?: Figures | Error): number | undefined {
  if (!figures || figures instanceof Error) return undefined;
  if (!(line.figure in figures)) return undefined;
  return figures[line.figure] / (line.against ? figures[line.against] : 1);
}

function figureCell(line: Line, figures?: Figures | Error): string {
  if (!figures) return "not run";
  if (figures instanceof Error) return "failed";
  if (!(line.figure in figures)) return "not run";
  const main = format(figures[line.figure], line.unit);
  if (!line.against) return main;
  const base = format(figures[line.against], line.unit);
  return `${times(valueOf(line, figures)!)} (${main} / ${base})`;
}

function describe(target: Target, { against, unit }: Line): string {
  if ("timesPeer" in target) return `${times(target.timesPeer)} better`;
  const bound = (value: number) => against ? times(value) : format(value, unit);
  return "under" in target
    ? `under ${bound(target.under)}`
    : `${bound(target.atMost)} at most`;
}

function verdict(target: Target, ours?: number, lead?: number): string {
  if (ours === undefined) return "";
  let met;
  if ("under" in target) met = ours < target.under;
  else if ("atMost" in target) met = ours <= target.atMost;
  else if (lead === undefined) return "needs the peer";
  else met = lead >= target.timesPeer;
  return met ? "yes" : "**no**";
}

function format(value: number, unit: Unit): string {
  switch (unit) {
    case "time":
      return value < 1e3 ? `${short(value)} ms` : `${short(value / 1e3)} s`;
    case "bytes":
      return value < 1e6
        ? `${short(value / 1e3)} KB`
        : `${short(value / 1e6)} MB`;
    case "rate":
      return `${short(value)} runs/s`;
    case "count":
      return short(value);
  }
}

function times(ratio: number): string {
  return `${short(ratio)}×`;
}

function short(value: number): string {
  return value < 100 ? String(Number(value.toPrecision(3))) : grouped(value);
}

function cells(texts: string[]): string {
  return `| ${texts.join(" | ")} |`;
}
