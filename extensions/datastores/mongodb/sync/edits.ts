/**
 * Tells swamp's edits from changes that must not be pushed. The cache's files
 * are never flushed to disk, so a power failure can leave one empty, cut short,
 * or as it was before a sync. And after the index is lost or rolled back, a
 * pulled file looks new. Pushing any of these would undo a teammate's work.
 */
import { CHUNK_BYTES, sameContent, sha256 } from "../base/hashing.ts";
import { isCovered } from "../base/paths.ts";
import { LocalFile } from "../cache/local_file.ts";
import type { Marks } from "../cache/marks.ts";
import { BULK } from "../cache/sidecar.ts";
import {
  fetchEachBody,
  purgedAmong,
  replacedRevisions,
  type Revision,
  transferBatches,
} from "../store/mod.ts";
import { floorIn, statedChecksum, statedSize } from "../swamp/item.ts";
import {
  filesOfVersion,
  isConfig,
  isDefinition,
  isDerived,
  isLatestFile,
  isResult,
  isVersionFloor,
  itemOf,
  versionDirectoryOf,
  withItsVersion,
} from "../swamp/layout.ts";
import type { Observed } from "./observe.ts";
import type { LocalState } from "./reconcile.ts";
import type { Session } from "./request.ts";

/**
 * Why a change to a version or a lone file looks like damage.
 * - broken: swamp never writes such a file, or it is the very file (same inode
 *   and times) that a sync replaced.
 * - unsummed: a `raw` fails its checksum, as after an edit by hand.
 * - former: it has content that a sync replaced.
 * - half: a new version lacks its `raw`.
 * - short: it is smaller than the synced file, or ends in a zero byte.
 */
export type Flaw = "broken" | "unsummed" | "former" | "half" | "short";

/** What changes how a local change is judged. */
export interface Doubts {
  /** A file that looks new may be a copy of a revision from after this commit. */
  forgotAfter?: number;
  /**
   * The push is for `rescan`, which also pushes files that look like older
   * copies.
   */
  isRescan?: boolean;
}

interface Evidence extends Doubts {
  files: ReadonlyMap<string, Observed>;
  flaws: ReadonlyMap<string, Flaw>;
  remoteChanges: ReadonlyMap<string, Revision | null>;
}

const NEWLINE = 0x0a;

type Verdicts = Map<string, LocalState>;

function isWritten({ base, local, fingerprint }: Observed): boolean {
  return fingerprint !== undefined && !sameContent(base, local);
}

/** The file's bytes; empty if the file is larger than one chunk. */
function bytesOf({ disk }: Session, { path, local }: Observed): Uint8Array {
  const kept = local instanceof LocalFile && local.bytes;
  if (kept) return kept;
  return local!.size > CHUNK_BYTES
    ? new Uint8Array()
    : disk.readIfPresent(path);
}

/**
 * Finds the flaw, if any, of one version's files or of a lone file. It sends no
 * request.
 */
export function flawOf(session: Session, unit: Observed[]): Flaw | undefined {
  const { backlog, namespace } = session;
  const written = unit.filter(isWritten);
  if (written.length === 0) return undefined;
  const endsInZero = (it: Observed): boolean =>
    bytesOf(session, it).at(-1) === 0;
  const isUnwrittenText = (it: Observed): boolean =>
    /(\.yaml|\.json|\/latest|\.\.version-floor)$/.test(it.path) &&
    (isResult(it.path, namespace) || isDefinition(it.path, namespace)) &&
    (it.local!.size === 0 || endsInZero(it));
  if (written.some(isUnwrittenText)) return "broken";

  const [metadata, raw] = unit;
  const text = raw && metadata.fingerprint && bytesOf(session, metadata);
  const size = text ? statedSize(text) : undefined;
  if (text && size !== undefined && raw.fingerprint) {
    // A large file's hash is made from its chunks, so it cannot be compared
    // with swamp's checksum. Suspect the file if it has changed while its
    // metadata has not.
    const checksum = statedChecksum(text);
    const isOther = size > CHUNK_BYTES
      ? raw.base && !isWritten(metadata)
      : checksum !== raw.local!.hash;
    if (raw.local!.size < size) return "broken";
    if (raw.local!.size === size && checksum && isOther) {
      return endsInZero(raw) ? "broken" : "unsummed";
    }
  }

  const earlier = written.map(({ path, local }) =>
    backlog.formerFingerprints(path, local!.hash)
  );
  if (written.every((it, at) => earlier[at].includes(it.fingerprint))) {
    return "broken";
  }
  if (earlier.every(({ length }) => length)) return "former";
  if (size !== undefined && !raw.fingerprint && !raw.base) return "half";
  // A shorter `latest` is normal: its number can fall from 10 to 1.
  const isShort = (it: Observed): boolean =>
    !isLatestFile(it.path) && it.base?.state === "present" &&
    (it.local!.size < it.base.size ||
      (it.local!.size === it.base.size && endsInZero(it)));
  if (written.every(isShort)) return "short";
}

/** Returns a state for each changed file that is not an ordinary edit. */
export async function judgeChanges(
  session: Session,
  evidence: Evidence,
): Promise<Verdicts> {
  const { problems, replaceable } = session;
  const { files } = evidence;
  const verdicts: Verdicts = new Map();
  const changed = [...files.values()].filter((it) =>
    isWritten(it) && !sameContent(it.local, it.remote)
  );
  for (const { path, base, remote } of files.values()) {
    const wasFetched = !base && remote && replaceable.get(path) === remote.id;
    if (!wasFetched && !problems.isDamaged(remote)) continue;
    for (const it of withItsVersion(path)) {
      if (files.get(it)!.state === "current") verdicts.set(it, "overriding");
    }
  }
  if (changed.length === 0) return verdicts;

  // Read the marks after the files. swamp marks before it writes, so every
  // write that was seen then has its mark here.
  let read: Marks | undefined;
  const marks = (): Marks => read ??= session.marks.read(session);
  return new Map([
    ...verdicts,
    ...await compareFloors(session, changed),
    ...await findDamage(session, changed, evidence, marks),
    ...await findStaleCopies(session, changed, evidence, marks),
  ]);
}

function isMarkedItself(marks: ReadonlySet<string>, path: string): boolean {
  return marks.has(path) || marks.has(versionDirectoryOf(path) ?? path);
}

/**
 * Whether a mark shows that swamp itself wrote earlier content back to `path`.
 * For a result only a running process's mark counts: a run's marks remain after
 * its push, and swamp never reverts a result. It moves `latest` back only when
 * it has deleted the version that `latest` named.
 */
function isVouchedFor(
  { disk, namespace }: Session,
  { live, paths }: Marks,
  { path, base }: Observed,
): boolean {
  const goesBack = isLatestFile(path)
    ? !disk.isDirectory(`${itemOf(path)}/${base?.version}`)
    : !isResult(path, namespace);
  return isMarkedItself(goesBack ? paths : live, path);
}

/**
 * The content of those `revisions` that fit one chunk and are not damaged, by
 * path.
 */
async function storedBytes(
  { store }: Session,
  revisions: readonly Revision[],
): Promise<Map<string, Uint8Array>> {
  const found = new Map<string, Uint8Array>();
  const small = revisions.filter(({ size }) => size <= CHUNK_BYTES);
  for (const batch of transferBatches(small, ({ size }) => size)) {
    for (const [at, body] of (await fetchEachBody(store, batch)).entries()) {
      if (body instanceof Uint8Array) found.set(batch[at].path, body);
    }
  }
  return found;
}

/** A version floor must never fall, so the higher one wins, whoever wrote last. */
async function compareFloors(
  session: Session,
  changed: readonly Observed[],
): Promise<Verdicts> {
  const floors = changed.filter((it) => isVersionFloor(it.path) && it.remote);
  const theirs = await storedBytes(session, floors.map((it) => it.remote!));
  return new Map(floors.map((it) => [
    it.path,
    floorIn(bytesOf(session, it)) > floorIn(theirs.get(it.path))
      ? "overriding"
      : "stale",
  ]));
}

/**
 * Finds the damaged files: those with a flaw and with no mark that shows swamp
 * made the change.
 */
async function findDamage(
  session: Session,
  changed: readonly Observed[],
  { files, flaws, isRescan }: Evidence,
  marks: () => Marks,
): Promise<Verdicts> {
  const flawAt = (path: string): Flaw | undefined =>
    flaws.get(withItsVersion(path)[0]);
  // After a deletion, `latest` comes back to a number that it has held before.
  const namesNewVersion = ({ path, local }: Observed): boolean => {
    const metadata = files.get(
      `${itemOf(path)}/${local!.version}/metadata.yaml`,
    );
    return !!metadata && isWritten(metadata) && !flawAt(metadata.path);
  };
  const isExplained = (file: Observed): boolean => {
    const { path } = file;
    const flaw = flawAt(path);
    if (!flaw || (flaw === "former" && namesNewVersion(file))) return true;
    const { paths, bulk, live } = marks();
    if (isMarkedItself(live, path)) return true;
    if (flaw === "broken") return false;
    if (flaw === "unsummed") return !!isRescan;
    if (flaw === "half") return live.has(BULK) || isCovered(path, live);
    if (isRescan || isVouchedFor(session, marks(), file)) return true;
    // swamp rewrites a definition with a bulk mark or with none, so marks prove
    // little. But it always ends the file with a newline.
    if (isDefinition(path, session.namespace)) {
      if (flaw === "short" && bytesOf(session, file).at(-1) !== NEWLINE) {
        return false;
      }
      return bulk || isCovered(path, paths) ||
        !isConfig(path, session.namespace);
    }
    return isResult(path, session.namespace)
      ? flaw === "former" && isCovered(path, live)
      : isCovered(path, paths);
  };
  const doubtful = changed.filter((it) => !isExplained(it));
  const short = doubtful.filter(({ path }) => flawAt(path) === "short");
  const whole = await storedBytes(session, short.map(({ base }) => base!));
  const isCutShort = (file: Observed): boolean => {
    const bytes = bytesOf(session, file);
    const end = bytes.findLastIndex(Boolean) + 1;
    const start = whole.get(file.path)?.subarray(0, end);
    return start
      ? sha256(start) === sha256(bytes.subarray(0, end))
      : file.local!.size === 0;
  };
  return new Map(
    doubtful.filter((it) => flawAt(it.path) !== "short" || isCutShort(it))
      .map(({ path }) => [path, "damaged"]),
  );
}

/**
 * Finds the files that are copies of a past revision which the index has not
 * seen. A purged revision has no hash left to compare with, so a file at its
 * path is suspected of holding the purged content.
 */
async function findStaleCopies(
  session: Session,
  changed: readonly Observed[],
  { files, remoteChanges, forgotAfter }: Evidence,
  marks: () => Marks,
): Promise<Verdicts> {
  const { store, namespace } = session;
  // A conflict keeps a version whole, so its unchanged file is in doubt too.
  const atStake = new Set(changed.flatMap(({ path }) => withItsVersion(path)));
  const doubtful = [...atStake].map((path) => files.get(path)!).filter((it) =>
    it.fingerprint !== undefined && !sameContent(it.local, it.remote)
  ).filter(({ path, base }) =>
    (base?.commit ?? 0) <= (forgotAfter ?? -1) ||
    (remoteChanges.has(path) && !isLatestFile(path) &&
      !isDerived(path, namespace))
  ).map(({ path }) => path);
  const verdicts: Verdicts = new Map();
  const withStoredBase = new Set(doubtful.filter((path) => {
    const { base, remote } = files.get(path)!;
    return sameContent(base, remote);
  }));
  for (const past of await replacedRevisions(store, doubtful)) {
    const file = files.get(past.path)!;
    const { path, base, local } = file;
    if (past.content !== "purged" && sameContent(base, past.content)) {
      withStoredBase.add(path);
    }
    if (past.commit <= Math.max(base?.commit ?? 0, forgotAfter ?? 0)) continue;
    if (past.content === "purged") {
      const isNew = verdicts.has(path) || isMarkedItself(marks().paths, path);
      if (!isNew) verdicts.set(path, "purged");
    } else if (sameContent(local, past.content)) {
      if (!isVouchedFor(session, marks(), file)) verdicts.set(path, "stale");
    }
  }
  // If the synced content was purged, an edit of it most likely still holds the
  // secret. So does a file that the index has forgotten, unless swamp has just
  // written the file. The purged revision may have expired, or be at an old path.
  const mayBeWritten = (path: string): boolean => {
    const [item, version] = [itemOf(path), versionDirectoryOf(path)];
    const newest = `${item}/${files.get(`${item}/latest`)?.local?.version}`;
    // An item's mark says nothing about its older versions.
    return version && version !== newest
      ? isMarkedItself(marks().paths, path)
      : isCovered(path, marks().paths) ||
        (marks().bulk && !isResult(path, namespace));
  };
  const suspects = doubtful.filter((path) =>
    remoteChanges.has(path) && !verdicts.has(path) &&
    (files.get(path)!.base ? !withStoredBase.has(path) : !mayBeWritten(path))
  );
  for (const path of await purgedAmong(store, suspects)) {
    verdicts.set(path, "purged");
  }

  const changedPaths = new Set(changed.map(({ path }) => path));
  const isNewWork = (path: string): boolean =>
    changedPaths.has(path) && !verdicts.has(path);
  return new Map(
    verdicts.entries().flatMap(([path, state]): [string, LocalState][] => {
      const { base, local } = files.get(path)!;
      const related = local!.version
        ? filesOfVersion(`${itemOf(path)}/${local!.version}`)
        : withItsVersion(path);
      if (state === "purged" && base && !local!.version) return [[path, state]];
      if (related.some(isNewWork)) return [];
      // If a directory above is marked, swamp may have written the same content
      // again. So keep the file, as a conflict.
      const mayBeNew = state === "stale" && !isResult(path, namespace) &&
        (marks().bulk || isCovered(path, marks().paths));
      return [[path, mayBeNew ? "rival" : state]];
    }),
  );
}
