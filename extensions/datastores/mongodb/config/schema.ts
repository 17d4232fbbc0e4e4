/** The config object of `.swamp.yaml` and SWAMP_DATASTORE. */
import { z } from "npm:zod@4";
import { DatastoreError, messageOf } from "../base/errors.ts";
import { parseUri } from "./uri.ts";
import { readVariable, unfilledExpression } from "./variables.ts";

export const DATASTORE_TYPE = "@peat/mongodb-datastore";

/** A checked config, with its defaults filled in. */
export interface Config {
  uri?: string;
  uriEnv?: string;
  username?: string;
  password?: string;
  passwordEnv: string;
  database?: string;
  prefix: string;
  historyDays: number;
  queryable: boolean;
  hydrationStrategy?: "full" | "lazy";
  depth?: number;
}

/** What MongoDB allows in a database's name on every platform. */
export const DATABASE_NAME = /^[^\s/\\."$*<>:|?@\0]{1,63}$/;

/**
 * The zod error for a bad value. If the value is an unfilled `${{ }}`
 * expression, the message says that instead.
 */
function expected(what: string): { error(issue: { input?: unknown }): string } {
  return {
    error: ({ input }) => unfilledExpression(input) ?? `expected ${what}`,
  };
}

function text(what: string, form: RegExp): z.ZodString {
  return z.string(expected(what)).regex(form, expected(what));
}

const variableName = text(
  "the name of an environment variable, not its value",
  /^[A-Za-z_]\w*$/,
);
const DAYS = expected("a number of days from 0 to 36500");
const MOST_DEPTH = 1_000_000;
const DEPTH = expected(
  "a whole number of versions up to 1000000, or 0 for all",
);

const keys = {
  uri: z.string("expected a mongodb:// or mongodb+srv:// URI")
    .superRefine((uri, context) => {
      try {
        parseUri(uri);
      } catch (error) {
        const message = unfilledExpression(uri) ?? messageOf(error);
        context.addIssue({ code: "custom", message });
      }
    }).optional().describe("The mongodb:// or mongodb+srv:// URI"),
  uriEnv: variableName.optional().describe("The variable that holds the URI"),
  username: text("a user's name", /./).optional()
    .describe("The MongoDB user, when the URI names none"),
  password: text("a password, as text that is not empty", /./s).optional()
    .meta({ sensitive: true })
    .describe("The user's password, for swamp to fill in from a vault"),
  passwordEnv: variableName.default("MONGO_PASSWORD")
    .describe("The variable that holds the user's password"),
  database: text(
    'a database name of up to 63 characters, without spaces or /\\."$*<>:|?@',
    DATABASE_NAME,
  ).optional().describe('The database; by default the URI\'s, else "swamp"'),
  // A prefix may not end in "_workflow": the runs view of "a_workflow" and the
  // workflow runs view of "a" would both be "a_workflow_runs".
  prefix: text(
    'up to 48 letters, digits, "_" and "-", not ending in "_workflow"',
    /^(?!.*_workflow$)[A-Za-z0-9][\w-]{0,47}$/,
  ).default("swamp").describe("The start of this store's collection names"),
  historyDays: z.number(DAYS).min(0, DAYS).max(36_500, DAYS).default(7)
    .describe("How long replaced and deleted content can be restored"),
  queryable: z.boolean(expected("true or false")).default(true)
    .describe("Whether pushed data appears in the query views"),
  hydrationStrategy: z.enum(["full", "lazy"], expected('"full" or "lazy"'))
    .optional().describe("Whether content is fetched only when it is read"),
  depth: z.int(DEPTH).min(0, DEPTH).max(MOST_DEPTH, DEPTH).optional()
    .describe("How many versions of each item the cache holds; 0 for all"),
};

/** The schema that swamp checks a user's config against. */
export const configSchema: z.ZodType<Config> = z.strictObject(keys, {
  error: (issue) =>
    issue.code === "unrecognized_keys"
      ? `unknown key ${issue.keys.join(", ")}; expected one of ` +
        Object.keys(keys).join(", ")
      : "expected an object",
}).refine(
  (config) => (config.uri === undefined) !== (config.uriEnv === undefined),
  { path: ["uri"], error: "expected exactly one of uri and uriEnv" },
);

/** Checks the raw config that swamp hands over. */
export function parseConfig(raw: unknown): Config {
  const result = configSchema.safeParse(raw);
  if (result.success) return result.data;
  const problems = result.error.issues.map((issue) =>
    [...issue.path.map(String), issue.message].join(": ")
  );
  throw new DatastoreError(
    "bad_config",
    `The config of ${DATASTORE_TYPE} is invalid. ${problems.join(". ")}.`,
  );
}

/** How many versions of each item this machine's cache holds; `undefined` for all. */
export function depthOf(
  { depth }: Config,
  repoDir: string,
): number | undefined {
  const text = readVariable("MONGO_DEPTH", repoDir)?.trim();
  if (text === undefined) return depth || undefined;
  if (/^\d+$/.test(text) && +text <= MOST_DEPTH) return +text || undefined;
  throw new DatastoreError(
    "bad_config",
    `The variable MONGO_DEPTH is invalid: ${DEPTH.error({ input: text })}.`,
  );
}
