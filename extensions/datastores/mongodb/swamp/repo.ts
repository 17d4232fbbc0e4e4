/** What a repo's `.swamp.yaml` says about its datastore, read as swamp reads it. */
import { rmSync } from "node:fs";
import { join } from "node:path";
import { DatastoreError } from "../base/errors.ts";
import { DATASTORE_TYPE } from "../config/schema.ts";
import { EXPRESSION, readTextFile, readVariable } from "../config/variables.ts";
import { CATALOG_IN_REPO } from "./layout.ts";
import { parseYaml } from "./yaml.ts";

/** The parts of `.swamp.yaml` that swamp does not hand to a datastore. */
export interface RepoMarker {
  repoId?: string;
  datastore?: {
    type?: string;
    config?: unknown;
    namespace?: string;
    hydrationStrategy?: string;
  };
}

/** The marker, or an empty one outside a repo. */
export function readRepoMarker(repoDir: string): RepoMarker {
  const path = join(repoDir, ".swamp.yaml");
  const refuse = (problem: string): DatastoreError =>
    new DatastoreError("bad_config", `${path} ${problem}.`);
  const text = readTextFile(path);
  let marker: RepoMarker;
  try {
    marker = parseYaml(text ?? "") ?? {};
  } catch (error) {
    // The parser's message would quote the file, which may hold a password.
    const { mark } = error as { mark?: { line: number } };
    throw refuse(
      `is not valid YAML${mark ? ` at line ${mark.line + 1}` : ""}. Look for ` +
        "tabs and no-break spaces there, or restore the file from git",
    );
  }
  if (JSON.stringify(marker.datastore ?? "").includes("\ufffd")) {
    throw refuse("is not valid UTF-8. Save the file as UTF-8");
  }
  if (!/^(full|lazy)$/.test(marker.datastore?.hydrationStrategy ?? "full")) {
    throw refuse('has a hydrationStrategy that is not "full" or "lazy"');
  }
  return marker;
}

/**
 * swamp fills in `${{ ... }}` before a datastore sees its config, but the admin
 * operations read the file themselves. They can read a variable, and not a vault.
 */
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

/** The cache that swamp gives a repo unless it is told otherwise. */
export function defaultCachePath(repoDir: string): string {
  const home = Deno.env.get("HOME") ?? Deno.env.get("USERPROFILE") ?? "";
  const swampHome = Deno.env.get("SWAMP_HOME") || join(home, ".swamp");
  const { repoId = "unknown" } = readRepoMarker(repoDir);
  return join(swampHome, "repos", String(repoId));
}

/**
 * Makes swamp rebuild the catalog that `swamp data query` reads, which would otherwise
 * keep listing deleted versions. Removing the file works for any schema of the catalog.
 */
export function removeCatalog(repoDir: string): void {
  for (const suffix of ["", "-wal", "-shm"]) {
    rmSync(join(repoDir, CATALOG_IN_REPO + suffix), { force: true });
  }
}
