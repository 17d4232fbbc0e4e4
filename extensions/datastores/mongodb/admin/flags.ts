/** The command line's flags and help, both made from the operations' schemas. */
import { z } from "npm:zod@4";
import { quote } from "../base/errors.ts";
import { badInput, type Operation } from "./operation.ts";
import { OPERATIONS } from "./operations.ts";
import { wrapped } from "./render.ts";
import { purgeByValue, search } from "./search.ts";

/**
 * The model's operations, plus those that take a secret and so exist only on the
 * command line.
 */
export const COMMANDS: Readonly<Record<string, Operation>> = {
  ...OPERATIONS,
  purge: purgeByValue,
  search,
};

/**
 * The placeholder that the help shows for each flag's value. Flags not listed take
 * a number.
 */
const TAKES: Record<string, string> = {
  action: "action",
  against: "commit or time",
  attribute: "name",
  fields: "names",
  filter: "json",
  from: "dir",
  historyDays: "days",
  id: "id",
  includePurged: "path",
  item: "name",
  maxIdle: "age",
  model: "name",
  namespace: "name",
  output: "file",
  path: "path",
  repoDir: "dir",
  since: "time",
  sort: "json",
  sourceDatabase: "name",
  sourceNamespace: "name",
  sourceTenant: "id",
  sourceUriEnv: "variable",
  time: "time",
  to: "dir",
  until: "time",
  valueEnv: "variable",
  view: "view",
  workflow: "name",
};
const TIMES =
  "A time is 2026-03-01T14:30:00Z, a day (UTC), or an age such as 90m, 2h or 3d.";

const COMMON: Record<string, z.ZodType> = {
  repoDir: z.string().describe(
    "The repo; by default SWAMP_REPO_DIR, or the one around here",
  ),
  json: z.boolean().describe("Print the result as JSON"),
  help: z.boolean().describe("Show this"),
};

function flagOf(name: string): string {
  return `--${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
}

function typeOf(schema: z.ZodType): string {
  return schema instanceof z.ZodOptional || schema instanceof z.ZodDefault
    ? typeOf(schema.unwrap() as z.ZodType)
    : schema.def.type;
}

/** Returns `name` if it is an operation's name, and throws otherwise. */
export function checkedName(name: string): string {
  if (Object.hasOwn(COMMANDS, name)) return name;
  const shown = /^[\w-]+$/.test(name) ? quote(name) : "That";
  throw badInput(
    `${shown} is not an operation. Use one of ${
      Object.keys(COMMANDS).join(", ")
    }.`,
  );
}

function shapeOf(name: string): Record<string, z.ZodType> {
  return { ...COMMANDS[name].arguments.shape, ...COMMON };
}

/** Errors never quote a flag's value, which could be a URI with a password in it. */
export function parseFlags(
  name: string,
  words: readonly string[],
): Record<string, unknown> {
  const shape = shapeOf(name);
  const values: Record<string, unknown> = {};
  const rest = [...words];
  if ("action" in shape && /^\w+$/.test(rest[0] ?? "")) {
    values.action = rest.shift();
  }
  while (rest.length) {
    const word = rest.shift()!.replace(/^-h$/, "--help");
    const [, flag, attached] = /^(--[\w-]+)(?:=(.*))?$/s.exec(word) ?? [];
    const key = Object.keys(shape).find((it) => flagOf(it) === flag);
    if (!key) {
      throw badInput(
        `${name} does not take ${
          flag ?? "a value without a flag"
        }. Its flags ` +
          `are ${Object.keys(shape).map(flagOf).join(", ")}.`,
      );
    }
    if (key in values) throw badInput(`${flag} is given twice. Give it once.`);
    const type = typeOf(shape[key]);
    if (type === "boolean") {
      if (![undefined, "true", "false"].includes(attached)) {
        throw badInput(`${flag} takes no value but true or false.`);
      }
      values[key] = attached !== "false";
      continue;
    }
    const text = attached ?? (rest[0]?.startsWith("--") ? "" : rest.shift());
    // Refuse an empty value: an unset shell variable must not come to mean 0 or
    // "everything".
    if (!text?.trim()) throw badInput(`${flag} needs a value.`);
    if (type === "number" && Number.isNaN(Number(text))) {
      throw badInput(
        `${flag} takes a number with no unit, not ${quote(text)}.`,
      );
    }
    values[key] = type === "number" ? Number(text) : text;
  }
  return values;
}

/** The help of one operation, or the list of all. */
export function usage(name?: string, width: number = Infinity): string {
  const rows = name
    ? Object.entries(shapeOf(name)).map(([key, schema]) => {
      const isSwitch = typeOf(schema) === "boolean";
      const preset = !isSwitch && schema.safeParse(undefined).data;
      return [
        flagOf(key) + (isSwitch ? "" : ` <${TAKES[key] ?? "n"}>`),
        schema.description + (preset ? ` (default: ${preset})` : ""),
      ];
    })
    : Object.entries(COMMANDS).map(([key, it]) => [key, it.description]);
  const widest = Math.max(...rows.map(([first]) => first.length));
  const takesTime = rows.some(([flag]) => flag.endsWith("time>"));
  const ending = name ? [...takesTime ? [TIMES, ""] : [], "Example:"] : [
    "`help <operation>` has its flags and an example. `--version` prints the version.",
  ];
  return [
    `Usage: swamp-mongodb ${name ?? "<operation>"} [flags]`,
    ...name ? wrapped(`${COMMANDS[name].description}.`, width) : [],
    "",
    ...rows.flatMap(([first, text]) =>
      wrapped(`  ${first.padEnd(widest)}  ${text}`, width, widest + 4)
    ),
    "",
    ...ending.flatMap((line) => wrapped(line, width)),
    ...name ? [`  swamp-mongodb ${name} ${COMMANDS[name].example}`] : [],
  ].join("\n");
}
