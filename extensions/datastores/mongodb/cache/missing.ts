/** Finds synced files that have left the disk, by directory and not by file. */
import { locate, UNMARKED_DIRECTORIES } from "../layout.ts";
import { breathe } from "../pacing.ts";
import { firstNameOf, isWithin, joinPath } from "../paths.ts";
import type { Cache } from "./cache.ts";
import { stampOf } from "./disk.ts";
import { probeVersions } from "./versions.ts";

/**
 * A directory whose stamp is unchanged has lost no entry. Single versions are
 * not looked into, so the cost follows the number of items.
 */
export async function findMissing(
  cache: Cache,
  root: string,
  { namespace, signal }: { namespace?: string; signal?: AbortSignal },
): Promise<string[]> {
  const { disk, index } = cache;
  const missing: string[][] = [];
  const stamps = new Map<string, string>();
  const gone: string[] = [];

  const compareEntries = (directory: string): boolean => {
    if (probeVersions(cache, directory)) return true;
    const entries = disk.list(directory);
    const lost = [
      ...index.fileNames(directory).filter((n) => entries.get(n) !== "file"),
      ...index.directoryNames(directory)
        .filter((name) => entries.get(name) !== "directory"),
    ].map((name) => joinPath(directory, name));
    for (const path of lost) missing.push(index.pathsWithin(path));
    return lost.length === 0;
  };

  if (root === "") compareEntries("");
  for (const { path, stamp } of index.watchedWithin(root)) {
    await breathe(signal);
    if (gone.length && isWithin(path, gone.at(-1)!)) continue;
    const { info } = disk.look(path);
    if (!info?.isDirectory) {
      gone.push(path);
      if (path === root) missing.push(index.pathsWithin(path));
      continue;
    }
    disk.enter("", path);
    if (stampOf(info) === stamp || !compareEntries(path)) continue;
    // In these trees the stamp also vouches for content, which a push checks.
    const top = firstNameOf(locate(path, namespace).rest);
    const trusted = disk.trustedStamp(info);
    if (trusted && !UNMARKED_DIRECTORIES.includes(top)) {
      stamps.set(path, trusted);
    }
  }
  if (stamps.size) {
    index.transaction(() =>
      stamps.forEach((stamp, path) => index.stampDirectory(path, stamp))
    );
  }
  return missing.flat();
}
