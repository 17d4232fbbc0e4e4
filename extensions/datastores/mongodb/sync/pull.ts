/** Bringing the cache up to the store, around any unpushed work. */
import { storeBusy } from "../base/errors.ts";
import { Progress } from "../base/notices.ts";
import { isCovered, isWithin, joinPath } from "../base/paths.ts";
import type { Marks } from "../cache/marks.ts";
import {
  findMissing,
  knownTops,
  type Watch,
  watchOfModels,
} from "../cache/missing.ts";
import { newestIn } from "../store/changes.ts";
import type { Revision } from "../store/format.ts";
import { readHead } from "../store/head.ts";
import { SourceChanged } from "../store/staging.ts";
import { globalLockKey, itemOf } from "../swamp/layout.ts";
import type { ApplyOptions } from "./apply.ts";
import { bringIn, rereadDamaged } from "./bring_in.ts";
import { advanceCursor, catchUp } from "./catch_up.ts";
import { applyLocally, PreparedPush } from "./commit_plan.ts";
import { fetchNewestJson } from "./hydrate.ts";
import { adoptFinishedMoves } from "./migration.ts";
import { NewFiles } from "./new_files.ts";
import { Observation } from "./observe.ts";
import { planPush } from "./plan.ts";
import { planMarked } from "./push.ts";
import { UNKNOWN_BASE } from "./reconcile.ts";
import {
  inSession,
  isLazy,
  isOfModels,
  isOfRun,
  type Session,
  type SyncRequest,
} from "./request.ts";

const MOST_PASSES = 10;

/** How much of the store a pull is about. */
export interface PullOptions {
  /** Directories relative to the cache; by default the whole namespace. */
  directories?: string[];
  metadataOnly?: boolean;
}

/** Returns how many files changed on disk since a pull last said so. */
export async function pull(
  request: SyncRequest,
  options: PullOptions,
): Promise<number> {
  const pull = new Pull(options);
  request.marks.beforePull();
  for (let pass = 0; pass < MOST_PASSES; pass++) {
    try {
      const count = await inSession(request, (session) => pull.run(session));
      if (count !== undefined) return count;
      await pull.settleConflicts(request);
    } catch (error) {
      if (!(error instanceof SourceChanged)) throw error;
    }
  }
  throw storeBusy("pull");
}

class Pull {
  #changed = 0;
  /** The observed paths of each locked item that is in conflict. */
  #contested: string[] = [];
  #hasSettled = false;

  constructor(private readonly options: PullOptions) {}

  /** One pass. `undefined` if another is needed. */
  async run(session: Session): Promise<number | undefined> {
    const { index, models, namespace, downloads } = session;
    const { directories, metadataOnly } = this.options;
    const scope = directories ?? [namespace];
    const damagedBefore = downloads.damaged.size;
    const how = this.#applyOptions(session);
    const lazy = !!how.wantsRaw;

    let marks = await session.marks.read(session, session);
    await dropStaleCopies(session, marks);
    await adoptFinishedMoves(session);
    const bring = async (
      remoteChanges: ReadonlyMap<string, Revision | null>,
      missing: readonly string[],
      more?: Partial<ApplyOptions>,
    ): Promise<void> => {
      const brought = await bringIn(
        session,
        { remoteChanges, missing, marks },
        {
          ...how,
          ...more,
        },
      );
      this.#changed += brought.changed;
      this.#noteConflicts(session, brought);
    };
    if (namespace && !directories) await bring(await leftRoot(session), []);

    const interest = { scope, withBytes: !lazy, inPages: true };
    const { head, remoteChanges, pages, rebased } = await catchUp(
      session,
      interest,
    );
    if (rebased) return undefined;
    const search = { ...session, intoVersions: true };
    let gone = await findMissing(session, this.#watch(session), search);
    if (gone.length) {
      // swamp may have deleted some of them while the store was being read.
      marks = await session.marks.read(session, session);
      const undecided = await session.marks.goneUnderLocks(session, session);
      gone = gone.filter((path) => !isCovered(path, undecided));
    }
    const missing = [
      ...noteAbsent(session, gone),
      ...absentIn(session, scope, lazy),
    ];
    await rereadDamaged(session, remoteChanges, head, how);
    await bring(remoteChanges, missing);
    await new Progress("Pulling files").during(async (progress) => {
      for await (const page of pages ?? []) {
        await bring(page, [], { inOneGo: true });
        progress.advance(page.size);
      }
    });
    for (const directory of scope) {
      const newest = head && newestIn(head, [directory]);
      advanceCursor(index, directory, newest?.commit);
    }
    if (lazy && models && !metadataOnly) {
      const all = { wantsRaw: undefined };
      await fetchNewestJson(session, (paths) => bring(new Map(), paths, all));
    }
    if (this.#contested.length || downloads.damaged.size > damagedBefore) {
      return;
    }

    if (!directories) {
      if (metadataOnly) index.setValue("lazy", true);
      else if (!models) index.setValue("lazy", undefined);
      openWindows(session);
    }
    if (!this.#coversData(session)) return this.#changed;
    const count = index.value("unreported") ?? 0;
    index.setValue("unreported", undefined);
    return count;
  }

  /**
   * Under a model's lock, swamp expects the store's version on disk. So the
   * cache's side is kept in the store now, rather than by the push to come.
   */
  async settleConflicts(request: SyncRequest): Promise<void> {
    const paths = this.#contested.splice(0);
    if (paths.length === 0) return;
    this.#hasSettled = true;
    const prepared = await PreparedPush.prepare(request, async (session) => {
      const marks = await session.marks.read(session, session);
      const plan = await planPush(session, async () => {
        const observation = new Observation(session);
        await observation.add(paths);
        return { observation, newFiles: new NewFiles(session.disk) };
      }, { marks });
      // It changes no file in the store, so it needs no lock.
      return { ...plan, uploads: [], catchesUp: false, needsLocks: false };
    });
    await prepared.commit();
  }

  #noteConflicts(
    session: Session,
    { conflicts, observed }: { conflicts: string[]; observed: string[] },
  ): void {
    if (this.#hasSettled || conflicts.length === 0) return;
    const held = session.leases().filter((it) =>
      !it.lost && isOfRun(session, it)
    );
    const items = new Set(
      conflicts.filter((path) => held.some(({ model }) => model!.owns(path)))
        .map(itemOf),
    );
    this.#contested.push(...observed.filter((it) => items.has(itemOf(it))));
  }

  #applyOptions(session: Session): ApplyOptions {
    const { models } = session;
    const { directories, metadataOnly } = this.options;
    // Only a pull of everything, as in `datastore sync`, fills a lazy cache.
    const isPartial = !!(models ?? directories);
    const isOwn = (path: string): boolean => isOfModels(session, path);
    const reports = this.#coversData(session);
    return {
      wantsRaw: metadataOnly || (isPartial && isLazy(session))
        ? isOwn
        : undefined,
      retriesDamaged: (path) => !isPartial || isOwn(path),
      isReported: () => reports,
    };
  }

  /** swamp rebuilds its catalog only after a pull of data that counts a change. */
  #coversData({ namespace }: Session): boolean {
    return this.options.directories?.includes(joinPath(namespace, "data")) ??
      true;
  }

  /** Where this pull looks for files that somebody has removed. */
  #watch(session: Session): Watch {
    const { disk, models, namespace } = session;
    const { directories } = this.options;
    if (directories || !models) {
      return { directories: directories ?? [namespace], outputs: [] };
    }
    const watch = watchOfModels(session, models, namespace);
    const wiped = knownTops(session, namespace).filter((it) =>
      !disk.isDirectory(it)
    );
    return { ...watch, directories: [...watch.directories, ...wiped] };
  }
}

/** A file can be told for a stale copy only before new files are put beside it. */
async function dropStaleCopies(session: Session, marks: Marks): Promise<void> {
  if (session.index.value("forgotAfter") === undefined) return;
  // Nothing is stale beside a new store, and the first push has to walk anyway.
  if (!await readHead(session.store, { spaces: [] })) return;
  const plan = await planMarked(session, marks, { walk: true });
  await applyLocally(session, plan);
  if (plan.decided.conflict.some(({ base }) => base === UNKNOWN_BASE)) return;
  session.index.setValue("forgotAfter", undefined);
}

/**
 * The deletions of files that this cache synced before its repo had a namespace. A
 * teammate's migration made them, and the old files would collide with the moved.
 */
async function leftRoot(session: Session): Promise<Map<string, null>> {
  const { disk, namespace } = session;
  const scope = knownTops(session, "")
    .filter((top) => top !== namespace && disk.isDirectory(top));
  if (scope.length === 0) return new Map();
  const { remoteChanges } = await catchUp(session, { scope });
  return new Map(
    remoteChanges.keys().filter((it) => !remoteChanges.get(it)).map((
      it,
    ) => [it, null]),
  );
}

/** Records that the files in `gone` are to be brought back, and returns them. */
function noteAbsent({ index }: Session, gone: readonly string[]): string[] {
  if (gone.length === 0) return [];
  const paths = gone.flatMap((path) => index.pathsWithin(path))
    .filter((path) => index.get(path)!.state !== "deleted");
  index.transaction(() => {
    for (const path of paths) {
      if (index.get(path)!.state === "present") index.setState(path, "absent");
    }
  });
  return paths;
}

function absentIn(
  { index, models = [] }: Session,
  scope: readonly string[],
  lazy: boolean,
): string[] {
  const ofModels = lazy ? models.map(({ data }) => data) : [];
  return [
    ...scope.flatMap((it) => index.absentBelow(it, { withRaw: !lazy })),
    ...ofModels.flatMap((it) => index.absentBelow(it, { withRaw: true })),
  ];
}

/** All that the held locks cover is on disk now, so what goes next, swamp deleted. */
function openWindows(session: Session): void {
  const { marks, models, namespace } = session;
  for (const lease of session.leases()) {
    const { model, key } = lease;
    const isPulled = model
      ? isWithin(key, namespace) && (!models || isOfRun(session, lease))
      : !models && key === globalLockKey(namespace);
    if (!isPulled || lease.lost) continue;
    marks.openPullWindow(lease, session, session);
  }
}
