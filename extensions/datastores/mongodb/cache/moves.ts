/**
 * `namespace migrate` renames swamp's top directories. This file renames the
 * index's paths to match.
 */
import { CHUNK_BYTES, sha256 } from "../base/hashing.ts";
import { isWithin, joinPath } from "../base/paths.ts";
import {
  isCatalog,
  isDerived,
  isLatestFile,
  isNamespaceName,
  isRaw,
  SWAMP_DIRECTORIES,
} from "../swamp/layout.ts";
import type { Cache } from "./cache.ts";
import { basesOf, knownTops } from "./missing.ts";

/** How many files are compared to tell whether a directory has moved. */
export const WITNESSES = 50;

/** One of swamp's top directories, at its old and its new place. */
export type Move = [from: string, to: string];

/** The moves of all of swamp's directories from one namespace to another. */
export function movesBetween(from: string, to: string): Move[] {
  return [...SWAMP_DIRECTORIES]
    .map((name) => [joinPath(from, name), joinPath(to, name)]);
}

/** Where `path` is after `moves`. */
export function movedPath(moves: readonly Move[], path: string): string {
  const move = moves.find(([from]) => isWithin(path, from));
  return move ? move[1] + path.slice(move[0].length) : path;
}

/**
 * Whether finding this file at another place is evidence of a move. A result's
 * content, a `latest` or an evaluated definition is not, since unrelated repos
 * can have equal ones.
 */
export function isWitness(path: string): boolean {
  return !isLatestFile(path) && !isDerived(path) && !isRaw(path);
}

/**
 * If the synced files have moved into, out of or between the repo's namespaces,
 * renames them in the index, and notes that the next push must move them in the
 * store. Returns the moves.
 */
export function followMoves(
  cache: Cache,
  isNamespace: (name: string) => boolean,
): Move[] {
  const { disk, index } = cache;
  const namespaces = [...disk.list("").keys()].filter((name) =>
    isNamespaceName(name) && !SWAMP_DIRECTORIES.has(name) && isNamespace(name)
  );
  for (const from of basesOf(cache, "")) {
    if (from && !isNamespace(from)) continue;
    const stayed = knownTops(cache, from)
      .filter((top) => !disk.list(top).keys().every(isCatalog));
    for (const to of ["", ...namespaces].filter((it) => it !== from)) {
      const moves = movesBetween(from, to)
        .filter(([top]) => !stayed.includes(top));
      const paths = moves.flatMap(([top]) => index.pathsWithin(top));
      if (!haveArrived(cache, paths, moves)) continue;
      // Two checkouts' namespaces often have a few equal files.
      if (from && to && !areMostThere(cache, paths, moves)) continue;
      rekey(cache, paths, moves);
      // Join these moves with any unpushed earlier ones, since the store still
      // has the files at their first place.
      const earlier = index.value("moves") ?? [];
      const pending = [
        ...earlier.map(([a, b]): Move => [a, movedPath(moves, b)]),
        ...moves.filter(([top]) => !earlier.some(([, b]) => b === top)),
      ].filter(([source, target]) => source !== target);
      index.setValue("moves", pending.length ? pending : undefined);
      return moves;
    }
  }
  return [];
}

/**
 * Whether at least half of a sample of the new files at the target equal the
 * files that left the source.
 */
function haveArrived(
  { disk, index }: Cache,
  paths: readonly string[],
  moves: readonly Move[],
): boolean {
  const witnesses = paths.some(isWitness) ? paths.filter(isWitness) : paths;
  const alike = witnesses.values().flatMap((path) => {
    const target = movedPath(moves, path);
    const { info } = disk.look(target);
    if (index.get(target) || !info?.isFile || info.size > CHUNK_BYTES) {
      return [];
    }
    return [sha256(disk.readIfPresent(target)) === index.get(path)!.hash];
  }).take(WITNESSES).toArray();
  return alike.length > 0 && 2 * alike.filter(Boolean).length >= alike.length;
}

/** Whether most of the witnesses that left have a new file at the target. */
function areMostThere(
  { disk, index }: Cache,
  paths: readonly string[],
  moves: readonly Move[],
): boolean {
  const targets = paths
    .filter((it) => isWitness(it) && index.get(it)!.state === "present")
    .map((it) => movedPath(moves, it));
  const there = targets.filter((it) =>
    !index.get(it) && disk.look(it).kind === "file"
  );
  return 2 * there.length > targets.length;
}

/**
 * Renames `paths` in the index, and the marks and other pending work that refer
 * to them.
 */
export function rekey(
  { index, backlog }: Cache,
  paths: Iterable<string>,
  moves: readonly Move[],
): void {
  for (const source of paths) {
    const [known, path] = [index.get(source), movedPath(moves, source)];
    if (known && !index.get(path)) {
      index.put({ ...known, path }, known.fingerprint);
      index.setState(path, known.state);
    }
    index.remove(source);
  }
  for (const path of backlog.marks().keys()) {
    backlog.mark(movedPath(moves, path));
  }
  for (const [from, to] of moves) backlog.moveFormer(from, to);
  for (const item of backlog.uncheckedItems()) {
    backlog.endUncheckedItem(item);
    backlog.addUncheckedItem(movedPath(moves, item));
  }
  const wholes = index.value("wholeDeletions");
  index.setValue(
    "wholeDeletions",
    wholes?.map(([path, prefix]) => [movedPath(moves, path), prefix]),
  );
  index.startOver();
}
