/**
 * Notices that one of swamp's top directories was removed, even if a later
 * write has made it again: then it is another directory of the same name.
 */
import { SWAMP_DIRECTORIES } from "../layout.ts";
import { joinPath } from "../paths.ts";
import type { Cache } from "./cache.ts";

/** The namespaces that an operation on `namespace` covers; "" is the top. */
export function basesOf({ index }: Cache, namespace: string): string[] {
  if (namespace) return [namespace];
  const others = index.directoryNames("")
    .filter((name) => !SWAMP_DIRECTORIES.has(name));
  return ["", ...others];
}

/** The top directories that have synced files, but are not the ones that did. */
export function findWiped(cache: Cache, namespace: string): string[] {
  const recorded = new Map(cache.index.note("tops"));
  return knownTops(cache, namespace).filter((top) => {
    const identity = identityOf(cache, top);
    return !identity || identity !== (recorded.get(top) ?? identity);
  });
}

/** Records the top directories. A wiped one counts only once it is `restored`. */
export function recordTops(
  cache: Cache,
  namespace: string,
  { restored }: { restored: boolean },
): void {
  const { index } = cache;
  const tops = new Map(
    index.note("tops")?.filter(([top]) => index.hasDirectory(top)),
  );
  for (const top of knownTops(cache, namespace)) {
    const identity = (restored || !tops.has(top)) && identityOf(cache, top);
    if (identity) tops.set(top, identity);
  }
  index.setNote("tops", [...tops]);
}

function knownTops(cache: Cache, namespace: string): string[] {
  return basesOf(cache, namespace).flatMap((base) =>
    cache.index.directoryNames(base)
      .filter((name) => SWAMP_DIRECTORIES.has(name))
      .map((name) => joinPath(base, name))
  );
}

/** An inode's number alone is used again at once. */
function identityOf({ disk }: Cache, path: string): string | undefined {
  const { info } = disk.look(path);
  if (info?.isDirectory) return `${info.ino}:${info.birthtime?.getTime()}`;
}
