/**
 * Is this changed file an edit? Nobody flushes a cache's files, so a power failure
 * can leave one empty, cut short, or as it was before a sync. And an index that was
 * lost or went back takes a pulled file for a new one. Pushing any of these would
 * undo a teammate's work.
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
 * What is odd about the change to a version or a lone file.
 * - broken: swamp writes no such file, or it is the very file that a sync replaced.
 * - unsummed: a `raw` fails its checksum, as after an edit by hand.
 * - former: it has content that a sync replaced.
 * - half: a new version lacks its content.
 * - short: it is smaller than the synced file, or ends in a zero byte.
 */
export type Flaw = "broken" | "unsummed" | "former" | "half" | "short";

/** How far the index is to be trusted. */
export interface Doubts {
  /** Files on disk may be copies of revisions after this commit, unknown to the index. */
  forgotAfter?: number;
  /** A person has asked for the cache's files to be pushed, older copies too. */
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

/** A small file's bytes; none for a large one. */
function bytesOf({ disk }: Session, { path, local }: Observed): Uint8Array {
  const kept = local instanceof LocalFile && local.bytes;
  if (kept) return kept;
  return local!.size > CHUNK_BYTES
    ? new Uint8Array()
    : disk.readIfPresent(path);
}

/** Looks at the files of one version, or at a lone file. It sends no request. */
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
    // A large file's hash is not its checksum, so only its base can vouch for it.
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
  // A `latest` may well go from 10 to 1.
  const isShort = (it: Observed): boolean =>
    !isLatestFile(it.path) && it.base?.state === "present" &&
    (it.local!.size < it.base.size ||
      (it.local!.size === it.base.size && endsInZero(it)));
  if (written.every(isShort)) return "short";
}

/** Gives a state to each changed file that is not simply swamp's edit. */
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

  // Read after the files were, so that a write which has been seen has its mark here.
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

/** A run's marks outlive its push, and swamp never takes a result back to earlier content. */
function isVouchedFor(
  { live, paths }: Marks,
  path: string,
  namespace: string,
): boolean {
  const goesBack = !isResult(path, namespace) || isLatestFile(path);
  return isMarkedItself(goesBack ? paths : live, path);
}

/** The stored bytes of those `revisions` that are small and whole. */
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

/** The higher floor stays, whoever wrote last. */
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

/** A flaw is damage, unless a mark shows that swamp made the change. */
async function findDamage(
  session: Session,
  changed: readonly Observed[],
  { flaws, isRescan }: Evidence,
  marks: () => Marks,
): Promise<Verdicts> {
  const flawAt = (path: string): Flaw | undefined =>
    flaws.get(withItsVersion(path)[0]);
  const isExplained = (file: Observed): boolean => {
    const { path } = file;
    const flaw = flawAt(path);
    if (!flaw) return true;
    const { paths, bulk, live } = marks();
    if (isMarkedItself(live, path)) return true;
    if (flaw === "broken") return false;
    if (flaw === "unsummed") return !!isRescan;
    if (flaw === "half") return live.has(BULK) || isCovered(path, live);
    if (isRescan || isVouchedFor(marks(), path, session.namespace)) return true;
    // swamp rewrites definitions with a bulk mark, or with none. Each ends its last line.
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
 * A file that equals a revision which the index has not seen is a stale copy. A
 * purged revision has no hash to compare with, so there the file may be the secret.
 */
async function findStaleCopies(
  { store, namespace }: Session,
  changed: readonly Observed[],
  { files, remoteChanges, forgotAfter }: Evidence,
  marks: () => Marks,
): Promise<Verdicts> {
  const doubtful = changed.filter(({ path, base }) =>
    (base?.commit ?? 0) <= (forgotAfter ?? -1) ||
    (remoteChanges.has(path) && !isLatestFile(path) &&
      !isDerived(path, namespace))
  ).map(({ path }) => path);
  const verdicts: Verdicts = new Map();
  for (const past of await replacedRevisions(store, doubtful)) {
    const { path, base, local } = files.get(past.path)!;
    if (past.commit <= Math.max(base?.commit ?? 0, forgotAfter ?? 0)) continue;
    if (past.content === "purged") {
      const isNew = verdicts.has(path) || isMarkedItself(marks().paths, path);
      if (!isNew) verdicts.set(path, "purged");
    } else if (sameContent(local, past.content)) {
      if (!isVouchedFor(marks(), path, namespace)) verdicts.set(path, "stale");
    }
  }
  // An edit of purged content most likely still holds the secret.
  const edits = doubtful.filter((path) =>
    files.get(path)!.base && remoteChanges.has(path) && !verdicts.has(path)
  );
  for (const path of await purgedAmong(store, edits)) {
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
      // Any other file under a wider mark may have been written anew, so it is kept.
      const mayBeNew = state === "stale" && !isResult(path, namespace) &&
        (marks().bulk || isCovered(path, marks().paths));
      return [[path, mayBeNew ? "rival" : state]];
    }),
  );
}
