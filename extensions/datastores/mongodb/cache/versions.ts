/** Finding a long history's new versions without listing the old ones. */
import { isLatestPointer, namedVersion } from "../layout.ts";
import type { Cache } from "./cache.ts";

/** A shorter history is simply listed. */
const LONG_HISTORY = 64;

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
  if (Deno.build.os !== "linux" || !isLatestPointer(latest)) return;
  const subdirectories = (disk.look(item).info?.nlink ?? 0) - 2;
  if (subdirectories < LONG_HISTORY) return;
  const { info } = disk.look(latest);
  if (!info?.isFile || info.size > 32) return;
  const named = namedVersion(latest, disk.readIfPresent(latest));
  if (!named) return;

  const isOnDisk = (n: number): boolean => disk.isDirectory(`${item}/${n}`);
  let newest = named;
  while (isOnDisk(newest + 1)) newest++;
  const added: number[] = [];
  for (; isOnDisk(newest); newest--) {
    if (!index.hasDirectory(`${item}/${newest}`)) added.push(newest);
    else if (index.countDirectories(item) + added.length !== subdirectories) {
      return;
    } else return { added, newestKnown: newest };
  }
}
