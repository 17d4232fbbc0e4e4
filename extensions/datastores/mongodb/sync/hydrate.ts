/** Fetches one file on demand, with the rest of its version. */
import type { Marks } from "../cache/marks.ts";
import { sameContent } from "../hashing.ts";
import { isRaw, unitOf } from "../layout.ts";
import { isCovered, isWithin } from "../paths.ts";
import { SourceChanged } from "../store/staging.ts";
import { storeBusy } from "../errors.ts";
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

  const scope = unitOf(path);
  const options = {
    isReported: (file: string): boolean => file !== path,
    retriesDamaged: (file: string): boolean => scope.includes(file),
  };
  const damagedBefore = downloads.damaged.size;
  const { head, theirs } = await catchUp(session, { scope, withBytes: true });
  await rereadDamaged(session, theirs, head, options);
  const remote = theirs.has(path) ? theirs.get(path) : index.get(path);
  if (!remote) return isThere();

  const marks = await session.marks.read(session, session);
  const observation = new Observation(session);
  await observation.add(scope);
  observation.learn(theirs);
  if (isCutShort(observation, path, marks)) {
    const file = observation.files.get(path)!;
    file.base = file.local;
  }
  await applyIncoming(session, observation, { theirs, marks }, options);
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
  const { local, known, stamp } = files.get(path)!;
  if (stamp === undefined || !known || local!.size >= known.size) return false;
  if (known.state === "deleted" || marks.paths.has(path)) return false;
  const metadata = files.get(unitOf(path)[0])!;
  if (metadata.path === path || metadata.stamp === undefined) {
    return !marks.bulk && !isCovered(path, marks.paths);
  }
  return !isChangedLocally(metadata) ||
    sameContent(metadata.local, metadata.remote);
}
