import { existsSync } from "node:fs";
import { join } from "node:path";

/** Where runs write. The rest of a cache is the datastore's own state. */
const RUN_DIRS = ["data", "definitions-evaluated", "outputs"];

/** The cache-relative path of every file that runs have written. */
export function* swampFiles(cachePath: string): Generator<string> {
  for (const dir of RUN_DIRS) {
    if (existsSync(join(cachePath, dir))) yield* filesUnder(cachePath, dir);
  }
}

function* filesUnder(cachePath: string, dir: string): Generator<string> {
  for (const entry of Deno.readDirSync(join(cachePath, dir))) {
    const relPath = `${dir}/${entry.name}`;
    if (entry.isDirectory) yield* filesUnder(cachePath, relPath);
    else yield relPath;
  }
}
