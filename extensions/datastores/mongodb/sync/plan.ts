/** Works out everything that a push will do, and does none of it. */
import type { Cache } from "../cache/cache.ts";
import { LocalFile } from "../cache/local_file.ts";
import { globalLockKey, groupOf, isDerived } from "../layout.ts";
import type { Lease } from "../lock/leases.ts";
import { checkedPath, firstNameOf, isWithin } from "../paths.ts";
import { type Head } from "../store/head.ts";
import { SourceChanged, type Upload, type Write } from "../store/staging.ts";
import { catchUp } from "./catch_up.ts";
import type { Compared } from "./comparison.ts";
import { type Action, bearingOn, decide } from "./decide.ts";
import { correctPointers, pointersOf } from "./pointers.ts";
import {
  inheritFromFetches,
  inheritFromHistory,
  inheritFromMoves,
} from "./inherit.ts";
import {
  findLocalChanges,
  type LocalChanges,
  type PushOptions,
} from "./local_changes.ts";
import { recoverFromCrash } from "./recovery.ts";
import type { SyncRequest } from "./request.ts";

/** A push, decided as of `head`. */
export interface Plan extends Omit<LocalChanges, "comparison" | "moves"> {
  /** The index that it was compared with, which a wipe may replace. */
  indexId?: string;
  head: Head | null;
  /** When `head` had been read, on this process's monotonic clock. */
  readAt: number;
  /** The locks that were looked up with `head`. */
  leases: Lease[];
  scope: string[];
  files: Record<Action, Compared[]>;
  /** The sends whose `latest` has yet to be corrected on disk. */
  pointers: Compared[];
  /** Whether the plan deals with every change that the store has in scope. */
  catchesUp: boolean;
}

/** Whether `lease` is the lock of a model that the command is about. */
export function isOfRun({ models }: SyncRequest, { model }: Lease): boolean {
  return models?.some(({ data }) => data === model?.data) ?? false;
}

/** The locks among `leases` that a push of `paths` relies on. */
export function reliedOn(
  request: SyncRequest,
  leases: readonly Lease[],
  paths: readonly string[] = [],
): Lease[] {
  const { namespace, models } = request;
  return leases.filter((lease) => {
    const { key, model } = lease;
    if (key === globalLockKey(namespace)) return true;
    if (!models) return isWithin(key, namespace);
    return isOfRun(request, lease) || paths.some((path) => model?.owns(path));
  });
}

/** Reads the cache, then the store, and decides each changed path. */
export async function planPush(
  request: SyncRequest,
  cache: Cache,
  options: PushOptions,
): Promise<Plan> {
  const { store, namespace } = request;
  const { index } = cache;
  await recoverFromCrash(store, cache);
  const held = request.leases();
  const { comparison, moves, marks, walked } = await findLocalChanges(
    request,
    cache,
    reliedOn(request, held),
    options,
  );
  const changed = comparison.changedLocally().concat([...moves.values()]);
  changed.forEach(checkedPath);

  const origins = namespace ? Array.from(moves.keys(), firstNameOf) : [];
  const scope = [...new Set([namespace, ...origins])];
  const leases = reliedOn(request, held, changed);
  const lockKeys = leases.map(({ key }) => key);
  const { head, theirs, disputed, rebased } = await catchUp(request, cache, {
    scope,
    lockKeys,
  });
  if (rebased) return await planPush(request, cache, options);
  const readAt = performance.now();

  // The rest of the store's changes are left for a pull.
  const ours = changed.concat(disputed);
  const related = bearingOn(ours, theirs.keys());
  const changedItems = related.length ? pointersOf(changed) : new Set<string>();
  const contested = pointersOf(related).intersection(changedItems);
  await comparison.add([...ours, ...related, ...contested]);
  const { files } = comparison;
  const groups = new Set(ours.concat(related).map(groupOf));
  for (const path of theirs.keys()) {
    if (!groups.has(groupOf(path))) files.delete(path);
  }
  comparison.learn(theirs);

  inheritFromMoves(files, moves);
  inheritFromFetches(files, request.fetched);
  const after = index.note("forgotAfter");
  if (after !== undefined && head && head.commit > after) {
    await inheritFromHistory(store, files, marks, { after, asOf: head.commit });
  }
  const actions = decide(files, namespace);
  const inScope = [...contested].filter((path) => isWithin(path, namespace));
  const pointers = correctPointers(cache, new Set(inScope), files, actions);
  const byAction = Object.groupBy(files.values(), (f) => actions.get(f.path)!);
  return {
    indexId: index.note("id"),
    head,
    readAt,
    leases,
    scope,
    marks,
    walked,
    pointers,
    files: { agree: [], send: [], take: [], yield: [], ...byAction },
    catchesUp: [...theirs.keys()].every((path) => files.has(path)),
  };
}

/** The plan's sends, in their order, and then the losing sides to keep. */
export async function writesOf(
  { namespace }: SyncRequest,
  { disk }: Cache,
  { files }: Plan,
): Promise<Write[]> {
  const writes: Write[] = files.send.map(({ path, local, remote, origin }) => ({
    path,
    content: origin ?? local as Upload | null,
    // A derived file may get a revision at any time, and is overwritten still.
    isNew: !remote && !isDerived(path, namespace),
  }));
  for (const { path, local, stamp } of files.yield) {
    if (!local || stamp === undefined) continue;
    const content = local instanceof LocalFile
      ? local
      : await LocalFile.read(disk, path, local.size);
    if (!content) throw new SourceChanged(path);
    writes.push({ path, content, conflict: true });
  }
  return writes;
}
