/** Works out everything that a push will do: observes both sides, and reconciles. */
import { joined, mapped, type Sequence } from "../base/pacing.ts";
import { isWithin } from "../base/paths.ts";
import type { Marks } from "../cache/marks.ts";
import type { Lease } from "../lock/leases.ts";
import type { Revision } from "../store/format.ts";
import type { Head, HeadReading } from "../store/head.ts";
import { replacedRevisions } from "../store/log.ts";
import { bearingOn } from "../swamp/item.ts";
import {
  globalLockKey,
  isGlobalLockKey,
  itemOf,
  latestFilesOf,
} from "../swamp/layout.ts";
import { catchUp, currentAsOf } from "./catch_up.ts";
import type { LocalChanges } from "./local_changes.ts";
import { findOrigins, sourcesOf } from "./migration.ts";
import type { NewFiles } from "./new_files.ts";
import type { Decided, Observed } from "./observe.ts";
import { isOfRun, type Session, type SyncRequest } from "./request.ts";
import { findStaleCopies } from "./stale_copies.ts";

/** A push, decided as of `head`. */
export interface Plan {
  head: Head | null;
  /** When `head` had been read, on this process's monotonic clock. */
  readAt: number;
  /** The locks that were looked up with `head`. */
  leases: Lease[];
  scope: string[];
  marks: Marks;
  /** The files that were decided one by one. */
  decided: Decided;
  /** `decided.upload`, and the new files that nothing else bears on. */
  uploads: Sequence<Observed>;
  /** Whether the plan deals with every change that the store has in scope. */
  catchesUp: boolean;
  /** The store's changes that the cache has not synced, whether decided or not. */
  remoteChanges: ReadonlyMap<string, Revision | null>;
}

/** What a plan may take into account. */
export interface PlanOptions {
  marks: Marks;
  /** Moved files whose content the server has failed to copy. */
  uncopyable?: ReadonlySet<string>;
  /** Takes any file for a possible stale copy, as after the loss of the index. */
  doubtsAll?: boolean;
}

/** The locks among `leases` that a push of `paths` relies on. */
export function reliedOn(
  request: SyncRequest,
  leases: readonly Lease[],
  paths: Iterable<string> = [],
): Lease[] {
  const { namespace, models } = request;
  return leases.filter((lease) => {
    const { key, model } = lease;
    // Any other lock, such as a run's claim or a token's, guards no file.
    if (!model) {
      return key === globalLockKey(namespace) ||
        (!models && !namespace && isGlobalLockKey(key));
    }
    if (!models) return isWithin(key, namespace);
    return isOfRun(request, lease) ||
      Iterator.from(paths).some((path) => model.owns(path));
  });
}

/** Observes the cache with `look`, then the store, and decides each changed path. */
export async function planPush(
  session: Session,
  look: () => Promise<LocalChanges>,
  options: PlanOptions,
): Promise<Plan> {
  const { store, index, namespace } = session;
  const { marks } = options;
  const held = session.leases();
  const { observation, newFiles } = await look();
  const { files, moves } = observation;
  const changed = observation.changedLocally();

  const sources = namespace ? sourcesOf(moves) : [];
  const scope = [...new Set([namespace, ...sources])];
  const leases = reliedOn(session, held, joined(changed, pathsOf(newFiles)));
  const reading = takeReading(leases);
  const { head, remoteChanges, disputed, rebased } =
    (reading && changed.length && currentAsOf(session, reading, scope)) ||
    await catchUp(session, { scope, lockKeys: leases.map(({ key }) => key) });
  if (rebased) return await planPush(session, look, options);
  const readAt = performance.now();

  const after = options.doubtsAll ? 0 : index.value("forgotAfter");
  const forgotten = after !== undefined && head && head.commit > after
    ? { after, asOf: head.commit }
    : undefined;
  // A new file that nothing else bears on is simply uploaded.
  const past = forgotten
    ? await replacedRevisions(store, pathsOf(newFiles), forgotten.asOf)
    : [];
  const overlooked = files.values().filter((it) => it.wasOverlooked);
  const others = [
    ...changed,
    ...remoteChanges.keys(),
    ...pathsOf([...past, ...overlooked]),
  ];
  for (const file of extractBearing(newFiles, others)) {
    files.set(file.path, file);
    changed.push(file.path);
  }

  // The rest of the store's changes are left for a pull.
  const ours = changed.concat(disputed);
  const related = bearingOn(ours, remoteChanges.keys());
  await observation.add([...ours, ...related]);
  await observation.addLatest(latestFilesOf(ours));
  const items = new Set(ours.concat(related).map(itemOf));
  for (const path of remoteChanges.keys()) {
    if (!items.has(itemOf(path))) files.delete(path);
  }
  observation.learn(remoteChanges);
  findOrigins(session, observation, options.uncopyable ?? new Set());
  if (forgotten) await findStaleCopies(store, files, marks, forgotten);

  const decided = observation.decide();
  return {
    head,
    readAt,
    leases,
    scope,
    marks,
    decided,
    uploads: joined(decided.upload, newFiles),
    catchesUp: decided.problem.length === 0 &&
      remoteChanges.keys().every((path) => files.has(path)),
    remoteChanges,
  };
}

/** A reading names one lock's holder. It serves once, so a second plan reads afresh. */
function takeReading(leases: readonly Lease[]): HeadReading | undefined {
  if (leases.length !== 1) return;
  const [{ reading }] = leases;
  leases[0].reading = undefined;
  return reading;
}

/** The paths of `files`. */
export function pathsOf(files: Sequence<{ path: string }>): Sequence<string> {
  return mapped(files, ({ path }) => path);
}

/** Takes out the new files of each item that one of `others` has a bearing on. */
function extractBearing(newFiles: NewFiles, others: string[]): Observed[] {
  if (others.length === 0) return [];
  const items = new Set(bearingOn(others, pathsOf(newFiles)).map(itemOf));
  return items.size ? newFiles.extract((it) => items.has(itemOf(it))) : [];
}
