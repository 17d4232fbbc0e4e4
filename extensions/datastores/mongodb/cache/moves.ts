/** Recognises what `namespace migrate` did, which comes with only a bulk mark. */
import { sameContent } from "../base/hashing.ts";
import { joinPath, parentOf } from "../base/paths.ts";
import {
  isCatalog,
  isDerived,
  isLatestFile,
  isNamespaceName,
  isRaw,
  itemOf,
  SWAMP_DIRECTORIES,
  withItsVersion,
} from "../swamp/layout.ts";
import type { Cache } from "./cache.ts";
import { fingerprintOf, isPathFault } from "./disk.ts";
import type { Known } from "./index.ts";
import { LocalFile } from "./local_file.ts";
import { basesOf, knownTops } from "./missing.ts";

/**
 * Records each file that has moved into or out of one of the repo's
 * namespaces. A move is proved:
 * the old path's top directory is empty, and the new path is new to the index
 * and has the old path's content.
 */
export async function recordMoves(
  cache: Cache,
  isNamespace: (name: string) => boolean,
): Promise<void> {
  const { disk, index, backlog } = cache;
  const recorded = backlog.moves();
  for (
    const from of basesOf(cache, "").filter((it) => !it || isNamespace(it))
  ) {
    const left = knownTops(cache, from)
      .filter((top) => disk.list(top).keys().every(isCatalog))
      .flatMap((top) => index.pathsWithin(top))
      .filter((path) => !recorded.has(path));
    if (left.length === 0) continue;
    for (
      const to of from ? [""] : namespacesOnDisk(cache).filter(isNamespace)
    ) {
      const targetOf = (path: string): string =>
        joinPath(to, from ? path.slice(from.length + 1) : path);
      const moved = await provedMoves(cache, left, targetOf);
      index.transaction(() => {
        for (const path of moved) {
          index.setState(path, "deleted");
          backlog.addMove(path, targetOf(path));
        }
      });
    }
  }
}

function namespacesOnDisk({ disk }: Cache): string[] {
  return [...disk.list("").keys()]
    .filter((name) => isNamespaceName(name) && !SWAMP_DIRECTORIES.has(name));
}

/**
 * Two unrelated repos can have a result, a `latest` or an evaluated definition in
 * common, but not a version's metadata, nor most of their files. So the proof rests
 * on those, and the other files follow.
 */
async function provedMoves(
  cache: Cache,
  paths: readonly string[],
  targetOf: (path: string) => string,
): Promise<string[]> {
  const { disk, index } = cache;
  const candidates = paths.filter((path) => !index.get(targetOf(path)));
  const hasArrived = (path: string): boolean =>
    disk.look(targetOf(path)).kind === "file";
  const follows = (path: string): boolean =>
    isLatestFile(path) || isDerived(path) ||
    (isRaw(path) &&
      (!hasArrived(path) || !!index.get(`${parentOf(path)}/metadata.yaml`)));
  const witnesses = candidates.filter((path) => !follows(path));
  const proved = new Set<string>();
  for (const path of witnesses) {
    if (await hasContentOf(cache, targetOf(path), index.get(path)!)) {
      proved.add(path);
    }
  }
  const kept = witnesses.filter((it) => index.get(it)!.state !== "deleted");
  if (2 * proved.size <= kept.length) return [];

  const items = new Set(proved.values().map(itemOf));
  return candidates.filter((path) => {
    if (withItsVersion(path).some((it) => proved.has(it))) return true;
    if (isLatestFile(path)) {
      return items.has(itemOf(path)) && hasArrived(path);
    }
    if (isDerived(path)) return hasArrived(path);
    // A lazy cache moves the directory of content that it never fetched.
    return isRaw(path) && disk.isDirectory(parentOf(targetOf(path))) &&
      !withItsVersion(path).some(hasArrived);
  });
}

async function hasContentOf(
  { disk }: Cache,
  path: string,
  known: Known,
): Promise<boolean> {
  const { kind, info } = disk.look(path);
  if (kind !== "file" || info!.size !== known.size) return false;
  if (fingerprintOf(info) === known.fingerprint) return true;
  try {
    return sameContent(
      await LocalFile.read(disk, path, known.size) ?? null,
      known,
    );
  } catch (error) {
    if (isPathFault(error)) return false;
    throw error;
  }
}
