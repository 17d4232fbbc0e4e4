/** Fetches content that a cache lacks: when swamp asks for it, or before an expression needs it. */
import { quote } from "../base/errors.ts";
import { MIB } from "../base/limits.ts";
import { warn } from "../base/notices.ts";
import { isWithin } from "../base/paths.ts";
import { newestOnDisk } from "../cache/scan.ts";
import { PLAN_AGAIN } from "../store/mod.ts";
import { holdsJson } from "../swamp/item.ts";
import { filesOfVersion, isRaw, withItsVersion } from "../swamp/layout.ts";
import { applyIncoming, rereadDamaged } from "./bring_in.ts";
import { catchUp } from "./catch_up.ts";
import { Observation } from "./observe.ts";
import {
  inSession,
  type Session,
  type SyncRequest,
  untilDone,
} from "./request.ts";

/**
 * Fetches one file. Returns true once it is on disk, and false if the store
 * lacks it. Throws if it cannot be downloaded or written.
 */
export function hydrate(request: SyncRequest, path: string): Promise<boolean> {
  return untilDone(
    "download",
    () => inSession(request, (it) => hydrateIn(it, path)),
  );
}

async function hydrateIn(
  session: Session,
  path: string,
): Promise<boolean | typeof PLAN_AGAIN> {
  const { disk, index, downloads, problems, filter, namespace } = session;
  const isThere = (): boolean => disk.look(path).kind === "file";
  if (!filter.hasFile(path)) return false;
  // Only a `raw` is checked if it exists already: swamp asks for one that is
  // shorter than its metadata says.
  if (isThere() && !isRaw(path, namespace)) return true;

  const marks = session.marks.read(session);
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

  const observation = new Observation(session);
  await observation.add(scope);
  await observation.learn(remoteChanges);
  await applyIncoming(session, observation, { remoteChanges, marks }, options);
  // The download failed. Its revision may just have been replaced and
  // collected, so read the store again.
  if (downloads.damaged.size > damagedBefore) return PLAN_AGAIN;
  for (const [at, error] of problems.found) if (isWithin(path, at)) throw error;
  return isThere();
}

/**
 * The largest JSON content that a lazy cache fetches unasked.
 * docs/namespaces.md states this size.
 */
const MOST_BYTES = MIB;

/**
 * Calls `fetch` for each changed item's newest JSON content that the cache
 * lacks, up to 1 MiB, and warns of larger ones. A lazy cache needs that before
 * a run, because an expression such as `data.latest(...)` reads the disk and
 * never asks for a download.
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
    const [metadata, raw] = filesOfVersion(newestOnDisk(disk, item));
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
