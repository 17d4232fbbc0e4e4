/**
 * The pull: brings the cache up to date with the store, and leaves unpushed
 * work alone.
 */
import { Progress, warn } from "../base/notices.ts";
import { isCovered, isWithin, joinPath } from "../base/paths.ts";
import type { Marks } from "../cache/marks.ts";
import { Audit, knownTops } from "../cache/missing.ts";
import {
  newestIn,
  PLAN_AGAIN,
  readFiles,
  readHead,
  type Revision,
} from "../store/mod.ts";
import { globalLockKey, isConfig, itemOf, locate } from "../swamp/layout.ts";
import type { ApplyOptions } from "./apply.ts";
import { bringIn, type Brought, rereadDamaged } from "./bring_in.ts";
import { advanceCursor, catchUp } from "./catch_up.ts";
import { PreparedPush } from "./commit_plan.ts";
import { applyLocally } from "./conflicts.ts";
import { fetchNewestJson } from "./hydrate.ts";
import { NewFiles } from "./new_files.ts";
import { Observation } from "./observe.ts";
import { planPush } from "./plan.ts";
import { planMarked } from "./push.ts";
import {
  inSession,
  isLazy,
  isOfModels,
  isOfRun,
  type Session,
  type SyncRequest,
  untilDone,
} from "./request.ts";
import { completeDeletions, missingRecords, narrow } from "./shallow.ts";

/** How much of the store a pull is about. */
export interface PullOptions {
  /** Directories relative to the cache; by default the whole namespace. */
  directories?: string[];
  metadataOnly?: boolean;
  /**
   * This datastore started the pull itself. Its changes are added to the count
   * of swamp's next pull.
   */
  isUnasked?: boolean;
}

/**
 * Returns how many files have changed on disk since the last pull that reported
 * a count to swamp.
 */
export function pull(
  request: SyncRequest,
  options: PullOptions,
): Promise<number> {
  const pull = new Pull(options);
  request.marks.beforePull();
  for (const lease of request.leases()) {
    lease.isScoped ||= isOfRun(request, lease);
  }
  return untilDone("pull", async () => {
    const count = await inSession(request, (session) => pull.run(session));
    if (count === PLAN_AGAIN) await pull.settleConflicts(request);
    return count;
  });
}

class Pull {
  #changed = 0;
  /** The paths of the items whose conflicts must be settled before this pull returns. */
  #contested: string[] = [];
  #hasSettled = false;
  /** If a power failure has damaged one file, all the others have to be checked. */
  #hasFoundDamage = false;

  constructor(private readonly options: PullOptions) {}

  /** Makes one pass. Returns `PLAN_AGAIN` if another is needed. */
  async run(session: Session): Promise<number | typeof PLAN_AGAIN> {
    const { index, models, namespace, downloads } = session;
    const { directories, metadataOnly, isUnasked } = this.options;
    const scope = directories ?? [namespace];
    const [damagedBefore, hadFoundDamage] = [
      downloads.damaged.size,
      this.#hasFoundDamage,
    ];
    const how = this.#applyOptions(session);
    const lazy = !!how.wantsRaw;
    const isPartial = this.#isPartial(session);

    let marks = session.marks.read(session);
    await completeDeletionsOrWarn(session);
    const { depth } = session.settings();
    if (depth) index.setValue("depth", depth);
    // `depth` was dropped from the config, so list the whole store to find what
    // the cache lacks.
    else if (index.value("depth")) index.setValue("cursors", undefined);
    await dropStaleCopies(session, marks);
    const bring = async (
      remoteChanges: ReadonlyMap<string, Revision | null>,
      doubtful: readonly string[],
      more?: Partial<ApplyOptions>,
    ): Promise<void> => {
      const incoming = { remoteChanges, doubtful, marks };
      this.#note(
        session,
        await bringIn(session, incoming, { ...how, ...more }),
      );
    };
    if (namespace && !directories) {
      const deletions = await leftFormerPlaces(session);
      if (deletions === PLAN_AGAIN) return PLAN_AGAIN;
      await bring(deletions, []);
    }

    const interest = { scope, withBytes: !lazy, inPages: true };
    const news = await catchUp(session, interest);
    const { head, remoteChanges, pages } = news;
    if (news.isVoid) return PLAN_AGAIN;
    const { missing, altered } = await this.#audit(session);
    // Read the marks again: swamp may have deleted some of these files while
    // the store was being read.
    if (missing.length) marks = session.marks.read(session);
    noteAbsent(session, missing, marks);
    const shallow = depth &&
      { scope, depth, isPartial, altered, marks, followsPush: !!isUnasked };
    if (shallow) await narrow(session, news, shallow);
    await rereadDamaged(session, remoteChanges, head, how);
    const doubtful = [...altered, ...absentIn(session, scope, lazy)];
    await bring(remoteChanges, doubtful);
    if (shallow) {
      const changed = [...remoteChanges.keys(), ...doubtful];
      await bring(await missingRecords(session, shallow, changed), []);
      // A deletion made during this pull must not take the versions that the
      // cursor is about to pass.
      if (index.value("wholeDeletions")) await completeDeletionsOrWarn(session);
    }
    await new Progress("Pulling files").during(async (progress) => {
      for await (const page of !depth && pages || []) {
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
    const isUnfinished = this.#contested.length ||
      downloads.damaged.size > damagedBefore ||
      (this.#hasFoundDamage && !hadFoundDamage && isPartial);
    if (isUnfinished) return PLAN_AGAIN;

    if (!directories) {
      if (!depth && index.value("depth")) index.setValue("depth", undefined);
      if (metadataOnly) index.setValue("lazy", true);
      else if (!models) index.setValue("lazy", undefined);
      watchUnderLocks(session);
    }
    if (isUnasked || !this.#coversData(session)) return this.#changed;
    const count = index.value("unreported") ?? 0;
    index.setValue("unreported", undefined);
    return count;
  }

  /**
   * Saves the cache's side of each conflict in the store, and takes the store's
   * side. This cannot wait for the push, because swamp expects the store's
   * files on disk after a pull under a lock.
   */
  async settleConflicts(request: SyncRequest): Promise<void> {
    const paths = this.#contested.splice(0);
    if (paths.length === 0) return;
    this.#hasSettled = true;
    const prepared = await PreparedPush.prepare(request, async (session) => {
      const marks = session.marks.read(session);
      const plan = await planPush(session, async () => {
        const observation = new Observation(session);
        await observation.add(paths);
        return { observation, newFiles: new NewFiles(session.disk) };
      }, { marks, savesConflictsOnly: true });
      // Any other conflict is left for the push that has to report it.
      const items = new Set(paths.map(itemOf));
      const conflict = plan.decided.conflict
        .filter(({ path }) => items.has(itemOf(path)));
      // Saving conflicts changes no live file in the store, so it needs no
      // lock.
      return {
        ...plan,
        decided: { ...plan.decided, conflict },
        uploads: [],
        moving: [],
        catchesUp: false,
        needsLocks: false,
      };
    });
    await prepared.commit();
  }

  #note(session: Session, brought: Brought): void {
    const { changed, conflicts, observed, hasDamage } = brought;
    this.#changed += changed;
    this.#hasFoundDamage ||= hasDamage;
    if (this.#hasSettled || conflicts.length === 0) return;
    const { namespace, models } = session;
    const leases = session.leases().filter(({ lost }) => !lost);
    // A command may read any model's items, and `data gc` deletes by what it reads.
    const isRead = (path: string): boolean =>
      (itemOf(path) !== path && leases.length > 0) ||
      leases.some((lease) =>
        models
          ? isOfRun(session, lease) && lease.model!.owns(path)
          : lease.key === globalLockKey(namespace) && isConfig(path, namespace)
      );
    const items = new Set(conflicts.filter(isRead).map(itemOf));
    this.#contested.push(...observed.filter((it) => items.has(itemOf(it))));
  }

  /** Whether the pull is for some models or directories, and not for everything. */
  #isPartial({ models }: Session): boolean {
    return !!(models ?? this.options.directories);
  }

  #applyOptions(session: Session): ApplyOptions {
    const { metadataOnly, isUnasked } = this.options;
    // Only a pull of everything, as in `datastore sync`, fills a lazy cache.
    const isPartial = this.#isPartial(session);
    const isOwn = (path: string): boolean => isOfModels(session, path);
    const reports = !!isUnasked || this.#coversData(session);
    return {
      wantsRaw: metadataOnly || (isPartial && isLazy(session))
        ? isOwn
        : undefined,
      retriesDamaged: (path) => !isPartial || isOwn(path),
      isReported: () => reports,
    };
  }

  /**
   * Whether the pull includes `data/`. Only such a pull reports the pending
   * count of changes, since only then does swamp rebuild its catalog.
   */
  #coversData({ namespace }: Session): boolean {
    return this.options.directories?.includes(joinPath(namespace, "data")) ??
      true;
  }

  /**
   * Finds missing and altered files. A partial pull checks only what its
   * command reads, so that its cost does not grow with the cache.
   */
  async #audit(session: Session): Promise<Audit> {
    const { disk, models, namespace } = session;
    const { directories } = this.options;
    const audit = new Audit(session, session);
    if (this.#hasFoundDamage || !this.#isPartial(session)) {
      await audit.directories(namespace);
      await audit.everyFile(namespace);
      return audit;
    }
    const wiped = knownTops(session, namespace).filter((it) =>
      !disk.isDirectory(it)
    );
    const ofRun = [joinPath(namespace, "auto-definitions"), ...wiped];
    for (const directory of directories ?? ofRun) {
      await audit.directories(directory);
    }
    for (const model of models ?? []) await audit.model(model);
    return audit;
  }
}

/**
 * Follows a teammate's migration of the files that this cache synced before its
 * repo had this namespace, and returns the store's deletions in the root. To
 * notice one cheaply, each pull looks up one file of each top directory.
 */
async function leftFormerPlaces(
  session: Session,
): Promise<Map<string, null> | typeof PLAN_AGAIN> {
  const { store, disk, index, namespace } = session;
  const scope = [...new Set(["", ...index.value("namespaces") ?? []])]
    .flatMap((base) => knownTops(session, base))
    .filter((top) => !isWithin(top, namespace));
  const sample = scope.filter((top) => disk.isDirectory(top)).flatMap((top) =>
    index.pagesWithin(top).next().value?.[0]?.path ?? []
  );
  if (sample.length === 0 || index.value("moves")) return new Map();
  const stored = await readFiles(store, sample);
  if (sample.every((path) => stored.get(path))) return new Map();
  const { remoteChanges, isVoid } = await catchUp(session, { scope });
  // Another checkout may still use the other namespace, so leave that to its pull.
  const gone = remoteChanges.keys()
    .filter((it) => !remoteChanges.get(it) && !locate(it).namespace);
  return isVoid ? PLAN_AGAIN : new Map(gone.map((path) => [path, null]));
}

/**
 * After the index was lost, replaces the files that are old copies of the
 * store's. This must come before any download; afterwards they cannot be told
 * from new files.
 */
async function dropStaleCopies(session: Session, marks: Marks): Promise<void> {
  if (session.index.value("forgotAfter") === undefined) return;
  // If the store does not exist yet, no file can be an old copy from it.
  if (!await readHead(session.store, { spaces: [] })) return;
  const plan = await planMarked(session, { marks, walk: true });
  await applyLocally(session, plan);
  const isUndecided = [...plan.decided.conflict, ...plan.decided.wait]
    .some(({ state }) => state === "rival" || state === "held");
  if (!isUndecided) session.index.setValue("forgotAfter", undefined);
}

/**
 * Records the files in `gone` as absent, so that the pull restores them. Skips
 * those that a running command is deleting.
 */
function noteAbsent(session: Session, gone: string[], marks: Marks): void {
  if (gone.length === 0) return;
  const { index } = session;
  const leaving = marks.beingRemoved
    .union(new Set(session.marks.removedUnderLocks(session)));
  index.transaction(() => {
    for (const path of gone.flatMap((it) => index.pathsWithin(it))) {
      if (index.get(path)!.state !== "present") continue;
      if (!isCovered(path, leaving)) index.setState(path, "absent");
    }
  });
}

async function completeDeletionsOrWarn(session: Session): Promise<void> {
  const refusal = await completeDeletions(session);
  if (refusal) warn(refusal.message);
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

/**
 * Starts to watch for unmarked deletions under each held lock whose files this
 * pull has restored.
 */
function watchUnderLocks(session: Session): void {
  const { marks, models, namespace } = session;
  for (const lease of session.leases()) {
    const { model, key } = lease;
    const isPulled = model
      ? isWithin(key, namespace) &&
        (models ? isOfRun(session, lease) : !lease.isScoped)
      : !models && key === globalLockKey(namespace);
    if (isPulled && !lease.lost) marks.watchUnder(lease, session, namespace);
  }
}
