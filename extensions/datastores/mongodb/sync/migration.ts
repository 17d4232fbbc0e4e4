/** What a pull or push does about files that `namespace migrate` has moved. */
import { DamagedContentError } from "../base/errors.ts";
import { sameContent } from "../base/hashing.ts";
import { firstNameOf } from "../base/paths.ts";
import { catchUp } from "./catch_up.ts";
import type { Observation } from "./observe.ts";
import type { Session } from "./request.ts";

/** The top directories that hold the old paths of `moves`. */
export function sourcesOf(moves: ReadonlyMap<string, string>): string[] {
  return [...new Set(moves.keys().map(firstNameOf))];
}

/**
 * A teammate may have made the same move in the store already. The moved file is
 * then no new work: it is the synced file under its new path, and follows the store.
 */
export async function adoptFinishedMoves(session: Session): Promise<void> {
  const { index, backlog } = session;
  const moves = backlog.moves();
  if (moves.size === 0) return;
  const { remoteChanges } = await catchUp(session, { scope: sourcesOf(moves) });
  index.transaction(() => {
    for (const [source, target] of moves) {
      const known = index.get(source);
      if (!known || remoteChanges.get(source) !== null) continue;
      if (!index.get(target)) {
        // The next reading replaces this, unless the store lacks the file.
        const remote = index.disputeOf(target) ?? null;
        index.put({ ...known, path: target }, null);
        index.dispute(target, remote);
      }
      index.remove(source);
      backlog.endMove(source);
    }
  });
}

/**
 * Lets the server copy each moved file's content. For the paths in `uncopyable`
 * that has failed, so the cache's bytes are uploaded instead.
 */
export function findOrigins(
  { problems }: Session,
  { files, moves }: Observation,
  uncopyable: ReadonlySet<string>,
): void {
  for (const [source, target] of moves) {
    const [{ remote }, moved] = [files.get(source)!, files.get(target)!];
    if (!remote || moved.known || moved.remote) continue;
    const isFetched = moved.fingerprint !== undefined;
    if (!uncopyable.has(target) && !remote.damage) {
      if (!isFetched) moved.local = remote;
      if (sameContent(moved.local, remote)) moved.origin = remote;
    } else if (!isFetched) {
      moved.hasProblem = true;
      const error = new DamagedContentError(source, "it cannot be copied");
      problems.report(source, error, remote.id);
    }
  }
}
