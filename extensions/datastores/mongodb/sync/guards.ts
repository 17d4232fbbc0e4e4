/**
 * A model's files are committed only under its lock. This file works out which
 * locks a push has, and which changes must wait.
 */
import { isCovered, isWithin } from "../base/paths.ts";
import type { Marks } from "../cache/marks.ts";
import { BULK } from "../cache/sidecar.ts";
import { holdersOf } from "../lock/borrowing.ts";
import type { Lease } from "../lock/leases.ts";
import type { HeldLock } from "../store/mod.ts";
import {
  filesOfVersion,
  globalLockKey,
  isConfig,
  isGlobalLockKey,
  itemOf,
  lockKeyOf,
  namedVersion,
  runsOfReport,
  versionDirectoryOf,
} from "../swamp/layout.ts";
import {
  isOfModels,
  isOfRun,
  type Session,
  type SyncRequest,
} from "./request.ts";

/** How the locks that other commands hold affect a push. */
export interface Guards {
  /**
   * The locks of a parent swamp, one of whose steps started this swamp. The
   * push may commit under them.
   */
  lent: HeldLock[];
  /**
   * The holders of the locks that keep changes waiting. Processes that use this
   * same cache are left out.
   */
  strangers: string[];
  /** Whether the changes to `path` have to wait for a later push. */
  isHeld(path: string): boolean;
}

/** What changes the locks that a push has to respect. */
export interface GuardOptions {
  /** The locks that an earlier attempt could not take. */
  busy?: ReadonlySet<string>;
  /** The push changes no live file, so other machines' locks do not hold it up. */
  savesConflictsOnly?: boolean;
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
 * Asks the store who holds the locks of the `changed` paths, apart from this
 * process's own locks. It sends no request if there are no others.
 */
export async function findGuards(
  session: Session,
  changed: Iterable<string>,
  { own, live, writing, neighbours }: Marks,
  { busy = new Set(), savesConflictsOnly }: GuardOptions,
): Promise<Guards> {
  const { store, index, namespace, models = [] } = session;
  const relied = reliedOn(session);
  const parallel = session.leases().filter((it) => !relied.includes(it));
  const keys = lockKeysOf(session, changed, session.leases());
  const holders = await holdersOf(store, keys);

  // A parent swamp lists in this variable the locks that its child may work
  // under.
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
    ...[...holders].filter(([, { nonce }]) =>
      !savesConflictsOnly || neighbours.has(nonce)
    ).map(([key]) => key),
    ...parallel.map((it) => it.key),
  ]);
  // Under a parent's lock, push only this process's own writes. The parent may
  // still roll back a version that `latest` does not name yet.
  const isOwnWrite = (path: string): boolean => {
    const [item, version] = [itemOf(path), versionDirectoryOf(path)];
    const isMarkedIn = (at: string): boolean =>
      own.values().some((it) => isWithin(it, at));
    if (!version) return isCovered(path, own) || isMarkedIn(item);
    if (index.get(path)?.state === "deleted" && isCovered(path, own)) {
      return true;
    }
    const named = latestOnDisk(session, item);
    return isMarkedIn(version) ||
      (isCovered(path, own) && `${item}/${named}` === version);
  };
  // Leave another process's config change to that process's own push, which
  // must fail if the change loses a conflict.
  const covers = (marks: Set<string>, path: string): boolean =>
    marks.has(BULK) || isCovered(path, marks);
  const foreign = live.difference(own);
  // A push that names no model is asked to send all that its process has marked.
  const isUnfinished = unfinishedUnder(
    session,
    session.models ? writing : foreign,
  );
  return {
    lent,
    strangers: [...holders.values()].filter((it) => !neighbours.has(it.nonce))
      .map(({ holder }) => holder),
    isHeld(path): boolean {
      if (isUnfinished(path)) return true;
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

/**
 * Returns a test for the files of a version that another command is still writing,
 * and for its item's `latest`. swamp writes some versions under no lock, so free
 * locks prove nothing. It moves `latest` last, so such a version is above `latest`,
 * in an item that one of the running processes has `marked`.
 */
export function unfinishedUnder(
  session: Session,
  marked: ReadonlySet<string>,
): (path: string) => boolean {
  const { disk, index } = session;
  const relied = reliedOn(session);
  const unfinishedIn = (item: string): string[] => {
    const isOwn = isOfModels(session, item) ||
      relied.some(({ model }) => model?.owns(item));
    if (isOwn) return [];
    const newest = latestOnDisk(session, item) ?? 0;
    const above = [...disk.list(item).keys()].filter((name) => +name > newest)
      .map((name) => `${item}/${name}`).filter((it) => !index.hasDirectory(it));
    if (!runsOfReport(item)) return above;
    // A sync itself moves finished reports above `latest`. It moves them together,
    // so all must wait for one that lacks a file.
    const isMissing = (path: string): boolean =>
      disk.look(path).kind !== "file";
    return above.flatMap(filesOfVersion).some(isMissing) ? [item] : [];
  };
  const byItem = new Map<string, string[]>();
  return (path) => {
    const item = itemOf(path);
    if (item === path || !marked.has(item)) return false;
    if (!byItem.has(item)) byItem.set(item, unfinishedIn(item));
    const version = versionDirectoryOf(path);
    return byItem.get(item)!.some((it) => !version || isWithin(version, it));
  };
}

function latestOnDisk({ disk }: Session, item: string): number | undefined {
  return namedVersion(`${item}/latest`, disk.readIfPresent(`${item}/latest`));
}
