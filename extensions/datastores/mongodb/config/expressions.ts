/**
 * swamp fills in `${{ ... }}` before a datastore sees its config. The admin
 * operations read `.swamp.yaml` themselves, so they have to do the same.
 */
import { DatastoreError } from "../errors.ts";
import { DATASTORE_TYPE } from "./schema.ts";
import { readVariable } from "./variables.ts";

const EXPRESSION = /\$\{\{\s*(.*?)\s*\}\}/gs;

/** A config with each `${{ env.NAME }}` replaced. Only swamp can open a vault. */
export function resolveExpressions(config: unknown, repoDir: string): unknown {
  if (typeof config !== "object" || !config || Array.isArray(config)) {
    return config;
  }
  const resolved = Object.entries(config).map(([key, value]) => [
    key,
    typeof value === "string" ? resolve(key, value) : value,
  ]);
  return Object.fromEntries(resolved);

  function resolve(key: string, text: string): string {
    return text.replace(EXPRESSION, (_, expression: string) => {
      const name = /^env\.([A-Za-z_]\w*)$/.exec(expression)?.[1];
      return name ? fromVariable(key, name) : inPlaceOfVault(key, expression);
    });
  }

  function fromVariable(key: string, name: string): string {
    const value = readVariable(name, repoDir);
    if (value) return value;
    throw refusal(key, `the variable ${name}, which is not set. Export it`);
  }

  function inPlaceOfVault(key: string, expression: string): string {
    if (!expression.startsWith("vault.")) {
      throw refusal(key, "an expression other than env.NAME. Correct it");
    }
    const vault = "a vault, which only swamp can open.";
    if (key !== "password") {
      throw refusal(
        key,
        `${vault} For this operation, give the whole config with its values ` +
          `in SWAMP_DATASTORE='${DATASTORE_TYPE}:{...}'`,
      );
    }
    const { passwordEnv = "MONGO_PASSWORD" } = config as Record<string, string>;
    const password = readVariable(passwordEnv, repoDir);
    if (password) return password;
    throw refusal(
      key,
      `${vault} For this operation, put the password into the variable ` +
        "that passwordEnv names, which is MONGO_PASSWORD by default",
    );
  }
}

function refusal(key: string, source: string): DatastoreError {
  return new DatastoreError(
    "bad_config",
    `The datastore's config takes ${key} from ${source}.`,
  );
}
