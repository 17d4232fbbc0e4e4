/** Fetches content that a cache lacks: when swamp asks for it, or before an expression needs it. */
import { quote, storeBusy } from "../base/errors.ts";
import { sameContent } from "../base/hashing.ts";
import { MIB } from "../base/limits.ts";
import { warn } from "../base/notices.ts";
import { isCovered, isWithin } from "../base/paths.ts";
import type { Marks } from "../cache/marks.ts";
import { SourceChanged } from "../store/staging.ts";
import { holdsJson } from "../swamp/item.ts";
import { filesOfVersion, isRaw, withItsVersion } from "../swamp/layout.ts";
import { applyIncoming, rereadDamaged } from "./bring_in.ts";
import { catchUp } from "./catch_up.ts";
import { isChangedLocally, Observation } from "./observe.ts";
import { inSession, type Session, type SyncRequest } from "./request.ts";

const MOST_PASSES = 10;

/** True once the file is on disk. Throws if the store's copy cannot get there. */
export async function hydrate(
  request: SyncRequest,
  path: string,
): Promise<boolean> {
  for (let pass = 0; pass < MOST_PASSES; pass++) {
    try {
      return await inSession(request, (session) => hydrateIn(session, path));
    } catch (error) {
      if (!(error instanceof SourceChanged)) throw error;
    }
  }
  throw storeBusy("download");
}

async function hydrateIn(session: Session, path: string): Promise<boolean> {
  const { disk, index, downloads, problems, filter, namespace } = session;
  const isThere = (): boolean => disk.look(path).kind === "file";
  if (!filter.hasFile(path)) return false;
  // swamp asks for a `raw` that is there if it is shorter than its metadata says.
  if (isThere() && !isRaw(path, namespace)) return true;

  const scope = withItsVersion(path);
  const options = {
    isReported: (file: string): boolean => file !== path,
    retriesDamaged: (file: string): boolean => scope.includes(file),
  };
  const damagedBefore = downloads.damaged.size;
  const { head, remoteChanges } = await catchUp(session, {
    scope,
    withBytes: true,
  });
  await rereadDamaged(session, remoteChanges, head, options);
  const remote = remoteChanges.has(path)
    ? remoteChanges.get(path)
    : index.get(path);
  if (!remote) return isThere();

  const marks = await session.marks.read(session, session);
  const observation = new Observation(session, { mendsShortContent: true });
  await observation.add(scope);
  observation.learn(remoteChanges);
  if (isCutShort(observation, path, marks)) {
    const file = observation.files.get(path)!;
    file.base = file.local;
  }
  await applyIncoming(session, observation, { remoteChanges, marks }, options);
  // The content may only have been collected, which a new reading will show.
  if (downloads.damaged.size > damagedBefore) throw new SourceChanged(path);
  for (const [at, error] of problems.found) if (isWithin(path, at)) throw error;
  return isThere();
}

/**
 * swamp only ever appends to a version's content. A shorter file beside unchanged
 * metadata is therefore no edit, but what a power failure or a full disk left.
 */
function isCutShort(
  { files }: Observation,
  path: string,
  marks: Marks,
): boolean {
  const { local, known, fingerprint } = files.get(path)!;
  if (fingerprint === undefined || !known || local!.size >= known.size) {
    return false;
  }
  if (known.state === "deleted" || marks.paths.has(path)) return false;
  const metadata = files.get(withItsVersion(path)[0])!;
  if (metadata.path === path || metadata.fingerprint === undefined) {
    return !marks.bulk && !isCovered(path, marks.paths);
  }
  return !isChangedLocally(metadata) ||
    sameContent(metadata.local, metadata.remote);
}

/** docs/namespaces.md states this size. */
const MOST_BYTES = MIB;

/**
 * An expression such as `data.latest(...)` reads the cache as it is, and cannot
 * fetch. So a run in a lazy cache first has `fetch` bring the newest JSON content
 * of each item that has changed since the last run.
 */
export async function fetchNewestJson(
  session: Session,
  fetch: (paths: string[]) => Promise<void>,
): Promise<void> {
  const { disk, index, backlog, namespace } = session;
  const items = backlog.uncheckedItems().filter((it) =>
    isWithin(it, namespace)
  );
  if (items.length === 0) return;
  const lacking = items.flatMap((item) => {
    const version = index.get(`${item}/latest`)?.version;
    const [metadata, raw] = filesOfVersion(`${item}/${version}`);
    const known = index.get(raw);
    if (known?.state !== "absent") return [];
    return holdsJson(disk.readIfPresent(metadata)) ? known : [];
  });
  const large = lacking.filter(({ size }) => size > MOST_BYTES);
  await fetch(lacking.filter((it) => !large.includes(it)).map((it) => it.path));
  index.transaction(() => items.forEach((it) => backlog.endUncheckedItem(it)));
  for (const { path } of large) {
    warn(
      `This lazy cache does not fetch ${quote(path)} unasked, because it is ` +
        "over 1 MiB. An expression or a query on its attributes finds it " +
        "empty until `swamp data get` or `swamp datastore sync` has fetched it.",
    );
  }
}
