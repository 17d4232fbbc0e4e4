/** The command line's flags and help, both made from the operations' schemas. */
import { z } from "npm:zod@4";
import { badInput } from "./operation.ts";
import { type OperationName, OPERATIONS } from "./operations.ts";

const COMMON: Record<string, z.ZodType> = {
  repoDir: z.string().describe("The repo; by default SWAMP_REPO_DIR, or here"),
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

function shapeOf(name: OperationName): Record<string, z.ZodType> {
  return { ...OPERATIONS[name].arguments.shape, ...COMMON };
}

/** No error repeats a value: it may be a URI pasted in the wrong place. */
export function parseFlags(
  name: OperationName,
  words: readonly string[],
): Record<string, unknown> {
  const shape = shapeOf(name);
  const values: Record<string, unknown> = {};
  const rest = [...words];
  if ("action" in shape && /^\w+$/.test(rest[0] ?? "")) {
    values.action = rest.shift();
  }
  while (rest.length) {
    const [, flag, attached] = /^(--[\w-]+)(?:=(.*))?$/s.exec(rest.shift()!) ??
      [];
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
    // An unset shell variable must not turn into 0, or into "everything".
    if (!text?.trim()) throw badInput(`${flag} needs a value.`);
    values[key] = type === "number" ? Number(text) : text;
  }
  return values;
}

/** The help of one operation, or the list of all. */
export function usage(name?: OperationName): string {
  const rows = name
    ? Object.entries(shapeOf(name)).map(([key, schema]) => {
      const isSwitch = typeOf(schema) === "boolean";
      const preset = !isSwitch && schema.safeParse(undefined).data;
      return [
        flagOf(key) + (isSwitch ? "" : " <value>"),
        schema.description + (preset ? ` (default: ${preset})` : ""),
      ];
    })
    : Object.entries(OPERATIONS).map(([key, it]) => [key, it.description]);
  const width = Math.max(...rows.map(([first]) => first.length));
  return [
    `Usage: swamp-mongodb ${name ?? "<operation>"} [flags]`,
    name ? `${OPERATIONS[name].description}.` : "Each operation has --help.",
    "",
    ...rows.map(([first, text]) => `  ${first.padEnd(width)}  ${text}`),
  ].join("\n");
}
