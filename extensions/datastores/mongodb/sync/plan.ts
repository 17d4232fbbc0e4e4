/** Works out everything that a push will do: observes both sides, and reconciles. */
import { joined, mapped, type Sequence } from "../base/pacing.ts";
import { isWithin } from "../base/paths.ts";
import type { Marks } from "../cache/marks.ts";
import type { Lease } from "../lock/leases.ts";
import {
  type Head,
  type HeadReading,
  replacedRevisions,
  type Revision,
} from "../store/mod.ts";
import { bearingOn } from "../swamp/item.ts";
import { itemOf, latestFilesOf, withItsVersion } from "../swamp/layout.ts";
import { catchUp, currentAsOf } from "./catch_up.ts";
import type { Doubts } from "./edits.ts";
import {
  findGuards,
  type GuardOptions,
  type Guards,
  reliedOn,
} from "./guards.ts";
import type { LocalChanges } from "./local_changes.ts";
import { type Moving, scopeWithSources } from "./migration.ts";
import { type Decided, isChangedLocally, type Observed } from "./observe.ts";
import type { Session } from "./request.ts";
import { adoptUnseen } from "./shallow.ts";

/** What a push will do, given the store's state at `head`. */
export interface Plan {
  head: Head | null;
  /** When `head` had been read, on this process's monotonic clock. */
  readAt: number;
  /** The locks that were looked up with `head`. */
  leases: Lease[];
  guards: Guards;
  /**
   * The changed files that wait because another command holds their model's
   * lock.
   */
  waiting: Observed[];
  /** The index's count of swamp's deletions when planning began. */
  deletionsSeen: number;
  scope: string[];
  marks: Marks;
  /** The outcome of each file that was reconciled. */
  decided: Decided;
  /** `decided.upload`, and the new files that needed no reconciling. */
  uploads: Sequence<Observed>;
  /**
   * The files that a migration has moved in the cache, and that this push moves
   * in the store.
   */
  moving: Moving[];
  /** Whether the plan deals with every change that the store has in scope. */
  catchesUp: boolean;
  /** The store's changes that the cache has not synced, whether decided or not. */
  remoteChanges: ReadonlyMap<string, Revision | null>;
}

/** What a plan may take into account. */
export interface PlanOptions extends Doubts, GuardOptions {
  marks: Marks;
}

/** Observes the cache with `look`, then the store, and decides each changed path. */
export async function planPush(
  session: Session,
  look: () => Promise<LocalChanges>,
  options: PlanOptions,
): Promise<Plan> {
  const { store, index, namespace } = session;
  const { marks, isRescan } = options;
  const leases = reliedOn(session);
  const deletionsSeen = index.value("deletionsSeen") ?? 0;
  const { observation, newFiles } = await look();
  const { files } = observation;
  const changed = observation.changedLocally();
  const all = joined(changed, pathsOf(newFiles));

  // A push commits the whole of a pending migration, whether it is for the old
  // namespace or the new.
  const moves = index.value("moves") ?? [];
  const migrates = moves.flat().some((top) => isWithin(top, namespace));
  const targets = migrates ? moves.map(([, to]) => to) : [];
  const scope = scopeWithSources(moves, [namespace, ...targets]);
  const reading = takeReading(leases);
  const { head, remoteChanges, disputed, moving, isVoid } =
    (reading && changed.length && !migrates &&
      currentAsOf(session, reading, scope)) ||
    await catchUp(session, { scope, lockKeys: leases.map(({ key }) => key) });
  if (isVoid || await adoptUnseen(session, all, remoteChanges)) {
    return await planPush(session, look, options);
  }
  const readAt = performance.now();

  const doubted = options.forgotAfter ?? index.value("forgotAfter");
  const forgotAfter = head && head.commit > doubted! ? doubted : undefined;
  const past = forgotAfter === undefined
    ? []
    : await replacedRevisions(store, pathsOf(newFiles));
  const missing = files.values().filter(({ state }) => state === "missing");
  const guards = await findGuards(session, all, marks, options);

  // A new file needs reconciling only if something else has changed in its item
  // or at a clashing path. The rest are simply uploaded.
  const others = [
    ...changed,
    ...remoteChanges.keys(),
    ...pathsOf([...past, ...missing]),
    ...Iterator.from(pathsOf(newFiles)).filter(guards.isHeld),
  ];
  const bearing = new Set(
    bearingOn(others, others.length ? pathsOf(newFiles) : []).map(itemOf),
  );
  for (
    const file of bearing.size
      ? newFiles.extract((it) => bearing.has(itemOf(it)))
      : []
  ) {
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
    if (items.has(itemOf(path))) continue;
    for (const it of withItsVersion(path)) files.delete(it);
  }
  await observation.learn(remoteChanges, { forgotAfter, isRescan });
  const held = [...files.values().filter(({ path }) => guards.isHeld(path))];
  for (const { path } of held) observation.setState(path, "held");

  const decided = observation.decide();
  return {
    head,
    readAt,
    leases,
    guards,
    waiting: held.filter(isChangedLocally),
    deletionsSeen,
    scope,
    marks,
    decided,
    uploads: joined(decided.upload, newFiles),
    moving,
    catchesUp: decided.wait.length + moving.length === 0 &&
      remoteChanges.keys().every((path) => files.has(path)),
    remoteChanges,
  };
}

/**
 * Returns the head that was read along with the push's only lock, which saves a
 * request. It is returned once, so a second plan reads the store again.
 */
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
