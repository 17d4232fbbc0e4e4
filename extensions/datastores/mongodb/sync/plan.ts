/** Works out everything that a push will do, and does none of it. */
import type { Cache } from "../cache/cache.ts";
import { LocalFile } from "../cache/local_file.ts";
import { globalLockKey, groupOf, isDerived } from "../layout.ts";
import type { Lease } from "../lock/leases.ts";
import { checkedPath, firstNameOf, isWithin } from "../paths.ts";
import { joined, mapped, type Sequence } from "../sequence.ts";
import type { Head } from "../store/head.ts";
import { replacedRevisions } from "../store/history.ts";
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
import type { NewFiles } from "./new_files.ts";
import { recoverFromCrash } from "./recovery.ts";
import type { SyncRequest } from "./request.ts";

/** A push, decided as of `head`. */
export interface Plan
  extends Omit<LocalChanges, "comparison" | "newFiles" | "moves"> {
  /** The index that it was compared with, which a wipe may replace. */
  indexId?: string;
  head: Head | null;
  /** When `head` had been read, on this process's monotonic clock. */
  readAt: number;
  /** The locks that were looked up with `head`. */
  leases: Lease[];
  scope: string[];
  files: Record<Exclude<Action, "send">, Compared[]> & {
    send: Sequence<Compared>;
  };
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
  paths: Iterable<string> = [],
): Lease[] {
  const { namespace, models } = request;
  return leases.filter((lease) => {
    const { key, model } = lease;
    if (key === globalLockKey(namespace)) return true;
    if (!models) return isWithin(key, namespace);
    return isOfRun(request, lease) ||
      Iterator.from(paths).some((path) => model?.owns(path));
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
  const { comparison, newFiles, moves, marks, walked } = await findLocalChanges(
    request,
    cache,
    reliedOn(request, held),
    options,
  );
  const changed = comparison.changedLocally().concat([...moves.values()]);
  changed.forEach(checkedPath);

  const origins = namespace ? Array.from(moves.keys(), firstNameOf) : [];
  const scope = [...new Set([namespace, ...origins])];
  const leases = reliedOn(request, held, joined(changed, pathsOf(newFiles)));
  const lockKeys = leases.map(({ key }) => key);
  const { head, theirs, disputed, rebased } = await catchUp(request, cache, {
    scope,
    lockKeys,
  });
  if (rebased) return await planPush(request, cache, options);
  const readAt = performance.now();

  const after = index.note("forgotAfter");
  const forgotten = after !== undefined && head && head.commit > after
    ? { after, asOf: head.commit }
    : undefined;
  // A new file that nothing else bears on is simply sent.
  const past = forgotten
    ? await replacedRevisions(store, pathsOf(newFiles), forgotten.asOf)
    : [];
  const others = [...changed, ...theirs.keys(), ...pathsOf(past)];
  for (const file of extractBearing(newFiles, others)) {
    comparison.files.set(file.path, file);
    changed.push(file.path);
  }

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
  if (forgotten) await inheritFromHistory(store, files, marks, forgotten);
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
    files: {
      agree: [],
      take: [],
      yield: [],
      ...byAction,
      send: joined(byAction.send ?? [], newFiles),
    },
    catchesUp: [...theirs.keys()].every((path) => files.has(path)),
  };
}

/** The paths of `files`. */
export function pathsOf(files: Sequence<{ path: string }>): Sequence<string> {
  return mapped(files, ({ path }) => path);
}

/** Takes out the new files of each item that one of `others` has a bearing on. */
function extractBearing(newFiles: NewFiles, others: string[]): Compared[] {
  if (others.length === 0) return [];
  const groups = new Set(bearingOn(others, pathsOf(newFiles)).map(groupOf));
  return groups.size ? newFiles.extract((it) => groups.has(groupOf(it))) : [];
}

/** The plan's sends, in their order, and then the losing sides to keep. */
export async function writesOf(
  { namespace }: SyncRequest,
  { disk }: Cache,
  { files }: Plan,
): Promise<Sequence<Write>> {
  const sends = mapped(
    files.send,
    ({ path, local, remote, origin }): Write => ({
      path,
      content: origin ?? local as Upload | null,
      // A derived file may get a revision at any time, and is overwritten still.
      isNew: !remote && !isDerived(path, namespace),
    }),
  );
  const losers: Write[] = [];
  for (const { path, local, stamp } of files.yield) {
    if (!local || stamp === undefined) continue;
    const content = local instanceof LocalFile
      ? local
      : await LocalFile.read(disk, path, local.size);
    if (!content) throw new SourceChanged(path);
    losers.push({ path, content, conflict: true });
  }
  return joined(sends, losers);
}
