import { join, resolve } from "node:path";
import { parseArgs } from "node:util";

const MIB = 1024 * 1024;

const FULL = {
  /**
   * How many samples make a median: `samples` for short commands, `longSamples`
   * for long ones.
   */
  samples: 9,
  longSamples: 3,
  earlierRuns: { few: 10, many: 2_000 },
  storeFiles: { few: 1_000, many: 100_000 },
  firstFiles: { few: 20_000, many: 200_000 },
  largeBytes: 512 * MIB,
  hugeBytes: 2_048 * MIB,
  streamBytes: 100_000_000,
  spaceRuns: 150,
  namespaceVersions: { few: 40, many: 8_400 },
  workflowRuns: 3_000,
  job: { models: 100, few: 10, many: 100 },
  expiredFiles: { few: 5_000, many: 15_000 },
  teamMs: 10_000,
  marks: { few: 10_000, many: 100_000 },
};

/** How much data each row works on. */
export type Scale = typeof FULL;

const QUICK: Scale = {
  samples: 3,
  longSamples: 1,
  earlierRuns: { few: 10, many: 200 },
  storeFiles: { few: 500, many: 5_000 },
  firstFiles: { few: 1_000, many: 10_000 },
  largeBytes: 32 * MIB,
  hugeBytes: 128 * MIB,
  streamBytes: 20_000_000,
  spaceRuns: 30,
  namespaceVersions: { few: 40, many: 840 },
  workflowRuns: 300,
  job: { models: 5, few: 2, many: 20 },
  expiredFiles: { few: 1_000, many: 3_000 },
  teamMs: 3_000,
  marks: { few: 500, many: 5_000 },
};

/**
 * The table's columns: this datastore, another one to compare with, and the
 * baseline in floor.ts.
 */
export type Role = "ours" | "peer" | "floor";

/** A datastore module to measure. */
export interface Subject {
  role: Role;
  path: string;
  /**
   * Config keys that override the server's address and login. `null` removes a
   * key.
   */
  config: Record<string, unknown>;
}

/** What the command line asked for. */
export interface Options {
  subjects: Subject[];
  rows: string[];
  scale: Scale;
  quick: boolean;
  delayMs: number;
}

/** The help text. */
export function usage(rows: string[]): string {
  return `deno task bench [flags]

  --module <mod.ts>     measure this module in place of ours
  --config <json>       its config, laid over { uri, username, passwordEnv,
                        database }; null removes a key
  --peer <mod.ts>       a module to compare with
  --peer-config <json>  its config, likewise
  --only <row,...>      ${rows.join(", ")}
  --skip <name,...>     rows, or the columns ours, peer and floor
  --quick               small sizes and few samples
  --samples <n>         samples behind every median
  --delay <ms>          the relay's round-trip delay (default 50)`;
}

/** Parses the command line. Returns undefined for `--help`. */
export function parseOptions(
  args: string[],
  rows: string[],
): Options | undefined {
  const { values } = parseArgs({
    args: args.filter((arg) => arg !== "--"),
    options: {
      "module": { type: "string" },
      "config": { type: "string", default: "{}" },
      "peer": { type: "string" },
      "peer-config": { type: "string", default: "{}" },
      "only": { type: "string" },
      "skip": { type: "string" },
      "quick": { type: "boolean", default: false },
      "samples": { type: "string" },
      "delay": { type: "string", default: "50" },
      "help": { type: "boolean" },
    },
  });
  if (values.help) return undefined;

  const only = names("--only", values.only, rows) ?? rows;
  const skip =
    names("--skip", values.skip, [...rows, "ours", "peer", "floor"]) ?? [];
  const here = import.meta.dirname!;
  const ours = join(here, "../extensions/datastores/mongodb/mod.ts");
  const modules: [Role, string | undefined, string][] = [
    ["ours", values.module ?? ours, values.config],
    ["peer", values.peer, values["peer-config"]],
    ["floor", join(here, "floor.ts"), "{}"],
  ];
  const samples = values.samples && count("--samples", values.samples);
  return {
    subjects: modules.flatMap(([role, path, config]) =>
      path && !skip.includes(role)
        ? [{ role, path: resolve(path), config: JSON.parse(config) }]
        : []
    ),
    rows: only.filter((row) => !skip.includes(row)),
    scale: {
      ...(values.quick ? QUICK : FULL),
      ...(samples ? { samples, longSamples: samples } : {}),
    },
    quick: values.quick,
    delayMs: count("--delay", values.delay),
  };
}

function names(flag: string, list: string | undefined, known: string[]) {
  const given = list?.split(",");
  const unknown = given?.find((name) => !known.includes(name));
  if (unknown === undefined) return given;
  throw new Error(`${flag} takes ${known.join(", ")}; not "${unknown}".`);
}

function count(flag: string, text: string): number {
  if (/^[1-9]\d*$/.test(text)) return Number(text);
  throw new Error(`${flag} takes a whole number above 0; not "${text}".`);
}
