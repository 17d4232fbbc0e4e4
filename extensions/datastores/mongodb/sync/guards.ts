/** A model's files are committed only under its lock. This says which lock a push has for them. */
import { isCovered, isWithin } from "../base/paths.ts";
import type { Marks } from "../cache/marks.ts";
import { BULK } from "../cache/sidecar.ts";
import { holdersOf } from "../lock/borrowing.ts";
import type { Lease } from "../lock/leases.ts";
import type { HeldLock } from "../store/mod.ts";
import {
  globalLockKey,
  isConfig,
  isGlobalLockKey,
  itemOf,
  lockKeyOf,
  namedVersion,
  versionDirectoryOf,
} from "../swamp/layout.ts";
import { isOfRun, type Session, type SyncRequest } from "./request.ts";

/** What other commands' locks mean for a push. */
export interface Guards {
  /** The locks of the swamp that started this one, which the commit relies on. */
  lent: HeldLock[];
  /** Who holds the locks that keep changes waiting, unless they use this cache. */
  strangers: string[];
  /** Whether the changes to `path` have to wait for a later push. */
  isHeld(path: string): boolean;
}

/** The locks of this process that belong to the command which is pushing. */
export function reliedOn(request: SyncRequest): Lease[] {
  const { namespace, models } = request;
  return request.leases().filter((lease) => {
    const { key, model, isScoped } = lease;
    // Any other lock, such as a run's claim or a token's, guards no file.
    if (!model) {
      return key === globalLockKey(namespace) ||
        (!models && !namespace && isGlobalLockKey(key));
    }
    return models
      ? isOfRun(request, lease)
      : !isScoped && isWithin(key, namespace);
  });
}

/** The keys of the locks that guard `paths`, besides those in `except`. */
export function lockKeysOf(
  { namespace }: SyncRequest,
  paths: Iterable<string>,
  except: readonly { key: string }[],
): Set<string> {
  const keys = new Set(
    Iterator.from(paths).flatMap((path) => {
      const key = lockKeyOf(path, namespace);
      return key ? [key] : [];
    }),
  );
  for (const { key } of except) keys.delete(key);
  return keys;
}

/**
 * Looks up the locks of `changed` that the push does not hold. It sends no request
 * if there are none. `busy` are those that an earlier attempt failed to take.
 */
export async function findGuards(
  session: Session,
  changed: Iterable<string>,
  { own, live, neighbours }: Marks,
  busy: ReadonlySet<string>,
): Promise<Guards> {
  const { store, disk, namespace, models = [] } = session;
  const relied = reliedOn(session);
  const parallel = session.leases().filter((it) => !relied.includes(it));
  const keys = lockKeysOf(session, changed, session.leases());
  const holders = await holdersOf(store, keys);

  // swamp tells a swamp that a step starts which locks it may work under.
  const tokens = (Deno.env.get("SWAMP_LOCK_HOLDER_TOKENS") ?? "").split(
    /[,:+]/,
  );
  const lent = models.flatMap(({ lockKey: key }) => {
    const nonce = holders.get(key)?.nonce;
    const isLent = nonce && (neighbours.has(nonce) || tokens.includes(nonce));
    return isLent && holders.delete(key) ? [{ key, nonce }] : [];
  });
  const held = new Set([
    ...busy,
    ...holders.keys(),
    ...parallel.map((it) => it.key),
  ]);
  // A version that the lender has yet to promote may still be rolled back.
  const isOwnWrite = (path: string): boolean => {
    const [item, version] = [itemOf(path), versionDirectoryOf(path)];
    const isMarkedIn = (at: string): boolean =>
      own.values().some((it) => isWithin(it, at));
    if (!version) return isCovered(path, own) || isMarkedIn(item);
    const named = namedVersion(
      `${item}/latest`,
      disk.readIfPresent(`${item}/latest`),
    );
    return isMarkedIn(version) ||
      (isCovered(path, own) && `${item}/${named}` === version);
  };
  // The process that edits config must learn from its own push how that ended.
  const covers = (marks: Set<string>, path: string): boolean =>
    marks.has(BULK) || isCovered(path, marks);
  const foreign = live.difference(own);
  return {
    lent,
    strangers: [...holders.values()].filter((it) => !neighbours.has(it.nonce))
      .map(({ holder }) => holder),
    isHeld(path): boolean {
      if (foreign.size && isConfig(path, namespace)) {
        return covers(foreign, path) && !covers(own, path);
      }
      const key = (held.size || lent.length) && lockKeyOf(path, namespace);
      return !!key &&
        (held.has(key) ||
          (lent.some((it) => it.key === key) && !isOwnWrite(path)));
    },
  };
}
