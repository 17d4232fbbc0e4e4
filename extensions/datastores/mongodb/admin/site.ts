/** Finds a repo's store and cache the way swamp does. */
import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { DatastoreError } from "../base/errors.ts";
import { cachePathFor } from "../cache/location.ts";
import { type Config, DATASTORE_TYPE, parseConfig } from "../config/schema.ts";
import type { ModelRef } from "../swamp/contract.ts";
import { checkedNamespace } from "../swamp/layout.ts";
import {
  defaultCachePath,
  readRepoMarker,
  resolveExpressions,
} from "../swamp/repo.ts";

/** The settings in `.swamp.yaml` that say which files go to the datastore. */
export interface Sharing {
  directories?: string[];
  exclude?: string[];
}

/** The surroundings of an admin operation: the repo, its config and its cache. */
export interface Site {
  config: Config;
  repoDir: string;
  cachePath: string;
  /** The repo's namespace; "" if it has none. */
  namespace: string;
  sharing?: Sharing;
  /**
   * The admin model, if the operation runs as one of its methods. swamp then holds
   * that model's lock.
   */
  self?: ModelRef;
  /** Prints one row at once, for `log --follow`. Only the command line provides this. */
  printRow?(row: object): void;
  signal?: AbortSignal;
}

/**
 * Reads a repo's settings. SWAMP_DATASTORE replaces the repo's whole `datastore`
 * setting, including the namespace.
 */
export function siteOf(directory: string): Site {
  const repoDir = resolve(directory);
  const marker = readRepoMarker(repoDir);
  const variable = Deno.env.get("SWAMP_DATASTORE");
  const setting = variable ? settingIn(variable) : marker.datastore;
  if (setting?.type !== DATASTORE_TYPE) {
    const source = variable ? "SWAMP_DATASTORE" : join(repoDir, ".swamp.yaml");
    throw new DatastoreError(
      "bad_config",
      `${source} does not select ${DATASTORE_TYPE}. Run this in a repo that ` +
        `uses it, or set SWAMP_DATASTORE='${DATASTORE_TYPE}:{"uri":"..."}'.`,
    );
  }
  const config = parseConfig(resolveExpressions(setting.config, repoDir));
  return {
    config,
    repoDir,
    cachePath: cachePathFor(config, repoDir) ?? defaultCachePath(repoDir),
    namespace: setting.namespace ? checkedNamespace(setting.namespace) : "",
    sharing: sharingIn(setting),
  };
}

function sharingIn(setting: object): Sharing {
  const { directories, exclude } = setting as Record<string, unknown>;
  const listOf = (value: unknown): string[] | undefined =>
    Array.isArray(value) ? value.map(String) : undefined;
  return { directories: listOf(directories), exclude: listOf(exclude) };
}

/** The cache's path. Throws if this machine has no cache for the repo. */
export function existingCache({ cachePath }: Site): string {
  if (existsSync(cachePath)) return cachePath;
  throw new DatastoreError(
    "bad_config",
    `There is no cache at ${cachePath}. Run this in a repo that swamp has ` +
      "used on this machine, with the same SWAMP_HOME.",
  );
}

function settingIn(
  variable: string,
): { type: string; config: unknown; namespace?: string } | undefined {
  const start = `${DATASTORE_TYPE}:`;
  if (!variable.startsWith(start)) return undefined;
  try {
    const config = JSON.parse(variable.slice(start.length));
    return { type: DATASTORE_TYPE, config };
  } catch {
    // The parser's message would quote the text, which may hold a password.
    throw new DatastoreError(
      "bad_config",
      `What follows "${start}" in SWAMP_DATASTORE is not JSON. Correct it.`,
    );
  }
}
