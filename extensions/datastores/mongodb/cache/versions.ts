/** Finding what changed in a long history without listing the old versions. */
import { isLatestFile, namedVersion } from "../swamp/layout.ts";
import type { Cache } from "./cache.ts";

/** A shorter history is simply listed. */
export const LONG_HISTORY = 64;

/**
 * The versions of `item` that the index does not know, and the newest that it
 * does. `undefined` unless the count of its subdirectories proves that no
 * other version came or went; Linux keeps that count in the link count.
 */
export function probeVersions(
  { disk, index }: Cache,
  item: string,
): { added: number[]; newestKnown: number } | undefined {
  const latest = `${item}/latest`;
  if (Deno.build.os !== "linux" || !isLatestFile(latest)) return;
  const subdirectories = (disk.look(item).info?.nlink ?? 0) - 2;
  if (subdirectories < LONG_HISTORY) return;
  const { info } = disk.look(latest);
  if (!info?.isFile || info.size > 32) return;
  const named = namedVersion(latest, disk.readIfPresent(latest));
  if (!named) return;

  const isOnDisk = (n: number): boolean => disk.isDirectory(`${item}/${n}`);
  let newest = named;
  while (isOnDisk(newest + 1)) newest++;
  // APFS counts files too, also in a Linux container. A version has only files.
  if (disk.look(`${item}/${newest}`).info?.nlink !== 2) return;
  const added: number[] = [];
  for (; isOnDisk(newest); newest--) {
    if (!index.hasDirectory(`${item}/${newest}`)) added.push(newest);
    else if (index.countDirectories(item) + added.length !== subdirectories) {
      return;
    } else return { added, newestKnown: newest };
  }
}

/**
 * The synced versions that `latest` may have named since the last push, and
 * that may thus have been appended to. A deletion moves it down, and its mark
 * is the only trace once the number has been used again.
 */
export function appendable(
  { disk, index }: Cache,
  item: string,
  newestKnown: number,
  marked: ReadonlySet<string>,
): number[] {
  const named = index.get(`${item}/latest`)?.version ?? newestKnown;
  const stayedBelowLatest = (version: number): boolean =>
    version <= named && !marked.has(`${item}/${version}`) &&
    disk.isDirectory(`${item}/${version}`);
  if (stayedBelowLatest(newestKnown)) return [newestKnown];
  const known = index.directoryNames(item).map(Number).filter(Boolean)
    .sort((a, b) => a - b);
  return known.slice(Math.max(0, known.findLastIndex(stayedBelowLatest)));
}
