/** swamp's own files in a repo: what `.swamp.yaml` says about the datastore, and the catalog. */
import { existsSync, rmSync } from "node:fs";
import { join } from "node:path";
import { DatabaseSync } from "node:sqlite";
import { DatastoreError } from "../base/errors.ts";
import { DATASTORE_TYPE } from "../config/schema.ts";
import { EXPRESSION, readTextFile, readVariable } from "../config/variables.ts";
import { CATALOG_IN_REPO } from "./layout.ts";
import { parseYaml } from "./yaml.ts";

/** The parts of `.swamp.yaml` (swamp's "repo marker") that we have to read ourselves. */
export interface RepoMarker {
  repoId?: string;
  datastore?: {
    type?: string;
    config?: unknown;
    namespace?: string;
    hydrationStrategy?: string;
  };
}

/** Reads and validates `.swamp.yaml`. Outside a repo, returns an empty object. */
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
 * Fills in `${{ ... }}` in the datastore's config. swamp normally does that, but
 * the admin operations read the file themselves. Variables work here; vaults do
 * not.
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

/** The directory in which swamp keeps its caches and other files of the user's. */
export function swampHome(): string {
  const home = Deno.env.get("HOME") ?? Deno.env.get("USERPROFILE") ?? "";
  return Deno.env.get("SWAMP_HOME") || join(home, ".swamp");
}

/** The cache directory that swamp gives a repo by default. */
export function defaultCachePath(repoDir: string): string {
  const { repoId = "unknown" } = readRepoMarker(repoDir);
  return join(swampHome(), "repos", String(repoId));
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

/**
 * Removes the rows of these version directories from the repo's catalog. swamp's
 * own rebuild only adds rows, so it would go on showing a version that has left
 * the disk as the latest. Returns false if the catalog cannot be changed.
 */
export function removeCatalogRows(
  repoDir: string,
  versions: readonly string[],
): boolean {
  const file = join(repoDir, CATALOG_IN_REPO);
  if (versions.length === 0 || !existsSync(file)) return true;
  const keys = versions.map((it) => it.split("/").slice(-3).join("/"));
  let catalog: DatabaseSync | undefined;
  try {
    catalog = new DatabaseSync(file);
    catalog.exec("PRAGMA busy_timeout = 5000");
    catalog.prepare(
      `DELETE FROM catalog WHERE model_id || '/' || data_name || '/' || version
        IN (SELECT value FROM json_each(?))`,
    ).run(JSON.stringify(keys));
    return true;
  } catch {
    // It is busy or read-only, or a later swamp has changed its schema.
    return false;
  } finally {
    catalog?.close();
  }
}
