/**
 * Warns of data that swamp wrote into the repo's `.swamp/` before the repo used
 * this datastore. swamp stops showing that data, without a message.
 */
import { Buffer } from "node:buffer";
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { DatastoreError } from "../base/errors.ts";
import { DATASTORE_TYPE } from "../config/schema.ts";
import { versionDirectoryOf } from "../swamp/layout.ts";
import { readRepoMarker } from "../swamp/repo.ts";
import { isAbsence, isPathFault } from "./disk.ts";

/** Each event is recorded by an empty file in the repo. */
type Event = "imported" | "announced";

/** Keeps the search short in a directory that is not swamp's. */
const MOST_DIRECTORIES = 200;

/** The warning, if the repo has such data. It sends no request to the server. */
export function earlierDataNote(
  repoDir: string,
  cachePath: () => string,
): string | undefined {
  try {
    if (existsSync(recordOf(repoDir, "imported"))) return undefined;
    const local = join(repoDir, ".swamp");
    const sample = findVersion(local);
    if (!sample) return undefined;
    const { datastore = {} } = readRepoMarker(repoDir);
    const isByVariable = !!Deno.env.get("SWAMP_DATASTORE");
    // If the repo does not select this datastore yet, the command is `datastore
    // setup`, which moves the data itself.
    if (!isByVariable && datastore.type !== DATASTORE_TYPE) return undefined;
    const { namespace = "", directories, exclude } = isByVariable
      ? {}
      : datastore as Record<string, string[]> & { namespace?: string };
    const isKeptLocal = exclude?.length ||
      (directories && !directories.includes("data"));
    if (isKeptLocal) return undefined;
    const copy = join(cachePath(), namespace, sample);
    if (hasSameBytes(join(local, sample), copy)) return undefined;
    return `This repo has earlier data in ${local} that was not imported, so ` +
      "swamp does not show it. Import it before you run those models again: " +
      `\`swamp model ${DATASTORE_TYPE}/admin method run import admin ` +
      "--input from=.swamp --input confirm=true`. If you do not want it, " +
      `delete ${join(local, "data")}.`;
  } catch (error) {
    // A hint must not fail a command.
    if (!isPathFault(error) && !(error instanceof DatastoreError)) throw error;
  }
}

/** Like `earlierDataNote`, but only the first time for each repo. */
export function firstEarlierDataNote(
  repoDir: string,
  cachePath: string,
): string | undefined {
  if (existsSync(recordOf(repoDir, "announced"))) return undefined;
  const note = earlierDataNote(repoDir, () => cachePath);
  if (note) record(repoDir, "announced");
  return note;
}

/**
 * Stops the warning for good, if the imported `directory` is the repo's
 * `.swamp/`.
 */
export function noteImported(repoDir: string, directory: string): void {
  const local = join(repoDir, ".swamp");
  if (existsSync(local) && Deno.realPathSync(local) === directory) {
    record(repoDir, "imported");
  }
}

/** The `metadata.yaml` of some version in `root`'s data. */
export function findVersion(root: string): string | undefined {
  const pending = ["data"];
  for (let seen = 0; pending.length && seen < MOST_DIRECTORIES; seen++) {
    const directory = pending.pop()!;
    try {
      for (const entry of Deno.readDirSync(join(root, directory))) {
        const path = `${directory}/${entry.name}`;
        if (entry.isDirectory) pending.push(path);
        else if (entry.name !== "raw" && versionDirectoryOf(path)) return path;
      }
    } catch (error) {
      if (!isAbsence(error) && !isPathFault(error)) throw error;
    }
  }
}

function hasSameBytes(a: string, b: string): boolean {
  try {
    return Buffer.from(Deno.readFileSync(b)).equals(Deno.readFileSync(a));
  } catch (error) {
    if (!isAbsence(error)) throw error;
    return false;
  }
}

function recordOf(repoDir: string, event: Event): string {
  return join(repoDir, ".swamp", "mongodb-datastore", `earlier-data-${event}`);
}

function record(repoDir: string, event: Event): void {
  const path = recordOf(repoDir, event);
  try {
    Deno.mkdirSync(dirname(path), { recursive: true });
    Deno.writeTextFileSync(path, "");
  } catch {
    // If the repo is read-only, the only harm is that the warning is repeated.
  }
}
