/**
 * `namespace migrate` renames swamp's top directories. This file repeats that
 * rename in the store, and in a teammate's cache once the store has it.
 * cache/moves.ts repeats it in the index.
 */
import { DamagedContentError, quote } from "../base/errors.ts";
import { sameContent } from "../base/hashing.ts";
import { warn } from "../base/notices.ts";
import { isWithin } from "../base/paths.ts";
import { LocalFile } from "../cache/local_file.ts";
import { basesOf, knownTops } from "../cache/missing.ts";
import {
  isWitness,
  type Move,
  movedPath,
  movesBetween,
  rekey,
  WITNESSES,
} from "../cache/moves.ts";
import { walk } from "../cache/scan.ts";
import {
  bytesOfBody,
  fetchBodies,
  type Migration,
  migrationsAfter,
  readFiles,
  replacedRevisions,
  type Revision,
  Snapshot,
  uploadOf,
  type Write,
} from "../store/mod.ts";
import { floorIn } from "../swamp/item.ts";
import {
  isDerived,
  isLatestFile,
  isResult,
  isVersionFloor,
  locate,
  withItsVersion,
} from "../swamp/layout.ts";
import { Observation } from "./observe.ts";
import { type Session, writerOf } from "./request.ts";

type Files = Map<string, Revision | null>;

/** A stored file that has yet to move, and what the store has at its new path. */
export interface Moving {
  source: Revision;
  target: string;
  occupant?: Revision;
}

/**
 * Widens `scope` by the old places of its files, where the store has them until
 * `moves` are pushed.
 */
export function scopeWithSources(
  moves: readonly Move[],
  scope: readonly string[],
): string[] {
  const sources = scope.flatMap((path) =>
    moves.flatMap(([from, to]) => {
      if (isWithin(to, path)) return [from];
      return isWithin(path, to) ? [from + path.slice(to.length)] : [];
    })
  );
  const all = [...new Set([...scope, ...sources])];
  return all.filter((path) =>
    !all.some((above) => above !== path && isWithin(path, above))
  );
}

/**
 * Changes `files` to what the store will hold after `moves`, and returns the
 * files that move.
 */
export function viewAfter(moves: readonly Move[], files: Files): Moving[] {
  const moving: Moving[] = [];
  for (const [path, source] of files) {
    const target = movedPath(moves, path);
    if (!source || target === path) continue;
    moving.push({ source, target, occupant: files.get(target) ?? undefined });
  }
  for (const it of moving) {
    files.delete(it.source.path);
    if (arrives(it)) files.set(it.target, { ...it.source, path: it.target });
  }
  return moving;
}

/**
 * Whether the file may take its new path. An existing file there stays, unless
 * it is a `latest` with a lower number.
 */
function arrives({ source, occupant }: Moving): boolean {
  return !occupant || source.version! > occupant.version!;
}

/**
 * The writes that move the store's files. The server copies the content, except
 * to the paths that this push has `uploaded` anyway. For `uncopyable` paths,
 * the cache's copy is uploaded.
 */
export async function writesOfMigration(
  session: Session,
  moving: readonly Moving[],
  uploaded: ReadonlySet<string>,
  uncopyable: ReadonlySet<string>,
): Promise<Write[]> {
  const { disk, problems } = session;
  const writes: Write[] = [];
  const origins = new Map<Write, string>();
  // A version is kept whole, even if only one of its files differs.
  const differing = new Set(
    moving.filter(({ source, occupant }) =>
      occupant && !sameContent(source, occupant)
    )
      .flatMap(({ target }) => withItsVersion(target)),
  );
  for (const it of moving) {
    const { source, target: path, occupant } = it;
    const moves = arrives(it) || await isHigherFloor(session, it);
    const isKept = differing.has(path) &&
      !isDerived(path) && !isLatestFile(path) && !isVersionFloor(path);
    let content: Write["content"] | undefined = null;
    if (moves && !uploaded.has(path)) {
      const isCopyable = !source.damage && !uncopyable.has(path);
      content = isCopyable
        ? source
        : await LocalFile.read(disk, path, source.size);
    } else if (isKept) {
      const bytes = await bytesOf(session, source);
      content = bytes && await uploadOf(path, bytes);
    }
    if (content === undefined || (content && !sameContent(content, source))) {
      // Leave the file at its old path, where `check --repair` can fix it.
      const error = new DamagedContentError(source.path, "it cannot be copied");
      problems.report(source.path, error, source.id);
      continue;
    }
    if (content) {
      const write = { path, content, isNew: !occupant, conflict: !moves };
      writes.push(write);
      if (content !== source) origins.set(write, source.path);
    }
    if (!uploaded.has(source.path)) {
      writes.push({ path: source.path, content: null });
    }
  }
  if (origins.size) await keepPushers(session, origins);
  return writes;
}

/**
 * Credits each write to whoever pushed the version at its old path. Unlike a copy on
 * the server, an upload would be credited to this user.
 */
async function keepPushers(
  { store }: Session,
  origins: ReadonlyMap<Write, string>,
): Promise<void> {
  const metadataOf = (path: string): string => withItsVersion(path)[0];
  const snapshot = await Snapshot.read(store);
  const histories = await snapshot.historiesOf(
    new Set(origins.values().map(metadataOf)),
  );
  const pushers = new Map(
    histories.map((it) => [it[0].path, it.at(-1)!.pushedBy]),
  );
  for (const [write, path] of origins) {
    write.pushedBy = pushers.get(metadataOf(path)) ?? null;
  }
}

/** Returns `undefined` if the content is damaged. */
async function bytesOf(
  { store }: Session,
  revision: Revision,
): Promise<Uint8Array | undefined> {
  try {
    return await bytesOfBody((await fetchBodies(store, [revision]))[0]);
  } catch (error) {
    if (!(error instanceof DamagedContentError)) throw error;
  }
}

async function isHigherFloor(
  session: Session,
  { source, occupant }: Moving,
): Promise<boolean> {
  return isVersionFloor(source.path) &&
    floorIn(await bytesOf(session, source)) >
      floorIn(await bytesOf(session, occupant!));
}

/** The migrations to name in the commit's record. */
export function migrationsOf(moving: readonly Moving[]): Migration[] {
  const targets = new Map(moving.map(({ source, target }) => [
    locate(source.path).namespace,
    locate(target).namespace,
  ]));
  return [...targets].map(([from, to]) => ({ from, to }));
}

/**
 * If `remoteChanges` show that a teammate has migrated the store, this moves the
 * cache's files likewise, unpushed ones too. Returns whether it did.
 */
export async function followStore(
  session: Session,
  scope: readonly string[],
  remoteChanges: Files,
): Promise<boolean> {
  const { index } = session;
  if (remoteChanges.values().every(Boolean)) return false;
  for (const from of basesOf(session, "")) {
    const tops = knownTops(session, from);
    if (!tops.every((top) => scope.some((it) => isWithin(top, it)))) continue;
    // A replaced file counts too: a late machine may have used its path again.
    const gone = [...remoteChanges.keys()].filter((path) =>
      tops.some((top) => isWithin(path, top)) && index.get(path)
    );
    const most = 2 * gone.length;
    const known = tops.reduce(
      (sum, top) => sum + index.countWithin(top, most),
      0,
    );
    if (known >= most || areRestored(session, gone, remoteChanges)) continue;
    const to = await destinationOf(session, from, gone, remoteChanges);
    if (to === undefined) continue;
    const isLeaving = (path: string): boolean =>
      remoteChanges.has(path) || !index.get(path);
    if (!await moveFiles(session, movesBetween(from, to), isLeaving)) continue;
    if (to !== session.namespace) {
      const [way, side] = to ? ["into", "outside"] : ["out of", "inside"];
      warn(
        `A teammate has moved the store's files ${way} the namespace ${
          quote(to || from)
        }. ` +
          "If they are this repo's, get the new .swamp.yaml before you run anything " +
          `else. Until then, runs do not see that data, and write ${side} the namespace.`,
      );
    }
    return true;
  }
  return false;
}

/** Whether most of the files that were `gone` are back at their paths, as after a restore. */
function areRestored(
  { index }: Session,
  gone: readonly string[],
  remoteChanges: Files,
): boolean {
  const witnesses = gone.filter(isWitness);
  const back = witnesses.filter((it) =>
    sameContent(index.get(it)!, remoteChanges.get(it)!)
  );
  return 2 * back.length > witnesses.length;
}

/** The namespace in which the files that are `gone` from `from` have turned up. */
async function destinationOf(
  { store, index, namespace }: Session,
  from: string,
  gone: readonly string[],
  remoteChanges: Files,
): Promise<string | undefined> {
  const known = gone.flatMap((it) => index.get(it) ?? [])
    .sort((a, b) => b.commit - a.commit);
  const witnesses = known.filter(({ path }) =>
    isWitness(path) && !remoteChanges.get(path)
  )
    .slice(0, WITNESSES);
  // A repo follows its files into its own namespace, or out of it.
  const mayFollow = (to: string): boolean =>
    to !== from && ["", from, to].includes(namespace);
  const arrivals = remoteChanges.keys().map((it) => locate(it).namespace);
  const candidates = [...new Set([namespace, "", ...arrivals])].filter(
    mayFollow,
  );
  for (const to of witnesses.length ? candidates : []) {
    const moves = movesBetween(from, to);
    const targets = witnesses.map(({ path }) => movedPath(moves, path));
    const found = await readFiles(store, targets);
    const copies = witnesses.flatMap((it, at) => {
      const copy = found.get(targets[at]);
      return copy && copy.commit > it.commit && sameContent(it, copy)
        ? [{ path: it.path, commit: copy.commit }]
        : [];
    });
    // An import or a restore makes copies too. Only a migration writes the copy
    // in the commit that deletes the file, which shows until the history expires.
    const past = await replacedRevisions(store, copies.map(({ path }) => path));
    const hasMoved = ({ path, commit }: typeof copies[number]): boolean => {
      const ends = past.filter((it) => it.path === path).map((it) => it.until);
      if (ends.length) return ends.includes(commit);
      // After that, go by results: two namespaces may well have equal config files.
      return isResult(path, from) ||
        !witnesses.some((it) => isResult(it.path, from));
    };
    if (copies.some(hasMoved)) return to;
  }
  // The moved files may all have been deleted or moved on since, so follow the
  // commits that record a migration.
  const recorded = known.length
    ? await migrationsAfter(store, known[0].commit)
    : [];
  const last = recorded.findLastIndex((it) => [it.from, it.to].includes(from));
  const to = recorded.slice(last)
    .reduce((at, it) => it.from === at ? it.to : at, from);
  return mayFollow(to) ? to : undefined;
}

/**
 * The synced files that stand where unpushed work has to go, and have none
 * themselves. A pull of some directories may have fetched them already.
 */
async function copiesInTheWay(
  session: Session,
  moves: readonly Move[],
  paths: readonly string[],
): Promise<string[]> {
  const targetOf = (path: string): string => movedPath(moves, path);
  const blocked = paths.filter((it) => session.index.get(targetOf(it)));
  const observation = new Observation(session);
  await observation.add([...blocked, ...blocked.map(targetOf)]);
  const changed = new Set(observation.changedLocally().flatMap(withItsVersion));
  return blocked.filter((it) => changed.has(it) && !changed.has(targetOf(it)))
    .map(targetOf).flatMap(withItsVersion);
}

/**
 * Moves files on disk and in the index, but never over unpushed work. Returns
 * whether any moved.
 */
async function moveFiles(
  session: Session,
  moves: readonly Move[],
  isLeaving: (path: string) => boolean,
): Promise<boolean> {
  const { disk, index, filter } = session;
  const writer = writerOf(session);
  const paths = new Set(moves.flatMap(([top]) => [
    ...index.pathsWithin(top),
    ...walk(disk, top, filter).flatMap((run) => run),
  ]));
  const leaving = [...paths].filter(isLeaving);
  const copies = await copiesInTheWay(session, moves, leaving);
  for (const path of copies) {
    writer.remove(path);
    index.remove(path);
  }
  const moved = leaving.filter((path) => {
    const target = movedPath(moves, path);
    if (disk.look(path).kind !== "file") return true;
    if (disk.look(target).kind !== "missing") return false;
    if (!writer.makeRoom(target)) return false;
    writer.place(disk.absolute(path), target);
    return true;
  });
  writer.prune([...copies, ...moved]);
  index.transaction(() => {
    if (moved.length) rekey(session, moved, moves);
    index.count("unreported", moved.length);
  });
  return moved.length > 0;
}
