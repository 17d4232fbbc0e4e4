/** `search --local`: finds a text in this machine's files, many of which never sync. */
import { existsSync } from "node:fs";
import { join, sep } from "node:path";
import { isAbsence } from "../cache/disk.ts";
import { swampHome } from "../swamp/repo.ts";
import type { Secret } from "./secret.ts";
import type { Site } from "./site.ts";

/** A file that has the text, or a file or directory that could not be searched. */
export interface LocalPlace {
  kind: "file" | "unreadable";
  path: string;
}

/** The result of `searchLocalFiles`. */
export interface LocalSearch {
  directories: string[];
  searched: number;
  places: LocalPlace[];
}

/** Reads every file of the repo and of swamp's home. Links below those are not followed. */
export async function searchLocalFiles(
  { repoDir, cachePath, signal }: Site,
  secret: Secret,
): Promise<LocalSearch> {
  const all = [repoDir, join(repoDir, ".swamp"), swampHome(), cachePath]
    .filter((it) => existsSync(it)).map((it) => Deno.realPathSync(it));
  const directories = [...new Set(all)]
    .filter((it) => !all.some((outer) => it.startsWith(outer + sep)));
  const found: LocalSearch = { directories, searched: 0, places: [] };

  async function search(path: string, isDirectory: boolean): Promise<void> {
    signal?.throwIfAborted();
    try {
      if (isDirectory) {
        for (const entry of [...Deno.readDirSync(path)]) {
          if (!entry.isFile && !entry.isDirectory) continue;
          await search(join(path, entry.name), entry.isDirectory);
        }
        return;
      }
      const hasText = await secret.isIn(Deno.openSync(path).readable);
      if (hasText) found.places.push({ kind: "file", path });
      found.searched++;
    } catch (error) {
      signal?.throwIfAborted();
      if (!isAbsence(error)) found.places.push({ kind: "unreadable", path });
    }
  }
  for (const directory of directories) await search(directory, true);
  found.places.sort((a, b) => a.path < b.path ? -1 : 1);
  return found;
}
