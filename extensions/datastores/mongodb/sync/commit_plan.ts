/** Carries a plan out: uploads with the cache unlocked, and commits with it locked. */
import { LockLostError, quote } from "../base/errors.ts";
import { warn } from "../base/notices.ts";
import { joined, mapped, type Sequence } from "../base/pacing.ts";
import { isWithin } from "../base/paths.ts";
import { withCache } from "../cache/cache.ts";
import type { Sent } from "../cache/index.ts";
import { LocalFile } from "../cache/local_file.ts";
import { checkOwner } from "../cache/location.ts";
import type { Lease } from "../lock/leases.ts";
import { checkHeld, type Committed, type HeldLock } from "../store/commit.ts";
import { revisionId } from "../store/format.ts";
import {
  SourceChanged,
  type StagedPush,
  type Upload,
  type Write,
} from "../store/staging.ts";
import {
  PLAN_AGAIN,
  type Planned,
  type Planner,
  type Swap,
  Transaction,
} from "../store/transaction.ts";
import { bearingOn } from "../swamp/item.ts";
import { isCatalogExport, isDerived } from "../swamp/layout.ts";
import { apply, type ApplyOptions, recordAsTheyAre } from "./apply.ts";
import { correctedIn, makeWay } from "./bring_in.ts";
import { advanceCursor, raiseAnchor } from "./catch_up.ts";
import { fingerprintToRecord, type Observed } from "./observe.ts";
import { pathsOf, type Plan, reliedOn } from "./plan.ts";
import type { Side } from "./reconcile.ts";
import { recordSent } from "./recovery.ts";
import {
  inSession,
  isLazy,
  isOfModels,
  isOfRun,
  type Session,
  sessionOf,
  type SyncRequest,
} from "./request.ts";

const MOST_WARNINGS = 50;

/** A plan, and what its maker does once it has been carried out. */
export interface Job extends Plan {
  /** Whether the commit needs the locks that this process holds. */
  needsLocks: boolean;
  finish?(session: Session): void;
}

/** Makes a job. `uncopyable` are the moved files that the server failed to copy. */
export type JobMaker = (
  session: Session,
  uncopyable: ReadonlySet<string>,
) => Promise<Job>;

interface StagedJob extends Job, Planned {
  scope: string[];
  /** The index's values as the plan saw them. A wipe replaces the index. */
  indexId?: string;
  deletionsSeen: number;
}

/** A job that is uploaded and not yet committed. */
export class PreparedPush {
  private constructor(
    readonly request: SyncRequest,
    private readonly planner: (request: SyncRequest) => Planner<StagedJob>,
    private readonly transaction: Transaction<StagedJob>,
  ) {}

  /** Uploads the job's files. Publishes nothing, and retires no mark. */
  static async prepare(
    request: SyncRequest,
    makeJob: JobMaker,
  ): Promise<PreparedPush> {
    const uncopyable = new Set<string>();
    const planner =
      (request: SyncRequest): Planner<StagedJob> => (previous) => {
        for (const path of previous?.paths ?? []) uncopyable.add(path);
        return inSession(
          request,
          async (session) =>
            await prepareCache(session, await makeJob(session, uncopyable)),
        );
      };
    const transaction = await Transaction.prepare(
      request.store,
      planner(request),
    );
    return new PreparedPush(request, planner, transaction);
  }

  /** The head that the upload rests on; `undefined` if nothing was uploaded. */
  get uploadedOn(): Plan["head"] | undefined {
    return this.transaction.staged && this.transaction.planned.head;
  }

  /** Returns how many files changed in the store. `given` brings a new signal. */
  async commit(given: SyncRequest = this.request): Promise<number> {
    const { namespace, models } = this.request;
    const request = { ...given, namespace, models };
    const tally = { uploaded: 0 };
    await this.transaction.commit((job, staged, swap) => {
      let attempts = 0;
      return withCache(request.root, request.signal, async (cache) =>
        // A second call means that the index had to be rebuilt under the first.
        attempts++ > 0 ? PLAN_AGAIN : await attempt(
          sessionOf(request, cache),
          { job, staged, swap },
          tally,
        ));
    }, { store: request.store, plan: this.planner(request) });
    return tally.uploaded;
  }
}

/**
 * Does the part of a plan that only changes the cache, and loses nothing if the
 * commit never comes.
 */
export async function applyLocally(
  session: Session,
  { decided, marks }: Plan,
): Promise<void> {
  await makeWay(session, decided, marks);
  await applyInPush(session, [...decided.download, ...correctedIn(decided)]);
  recordAsTheyAre(session, decided.same);
}

async function prepareCache(
  session: Session,
  job: Job,
): Promise<StagedJob> {
  const { store, index, namespace } = session;
  if (job.head && job.needsLocks) {
    await checkHeld(store, job.head, job.leases.map(whileHeld));
  }
  await applyLocally(session, job);
  const losers = await losersOf(session, job.decided.conflict);
  if (losers.length === 0) await takeWinners(session, job);
  return {
    ...job,
    namespace,
    writes: joined(writesOf(session, job.uploads), losers),
    indexId: index.value("id"),
    deletionsSeen: index.value("deletionsSeen") ?? 0,
  };
}

function contentOf({ correction, local }: Observed): Side {
  return correction === undefined ? local : correction;
}

function writesOf(
  { namespace }: Session,
  uploads: Sequence<Observed>,
): Sequence<Write> {
  return mapped(uploads, (file): Write => ({
    path: file.path,
    content: file.origin ?? contentOf(file) as Upload | null,
    // A derived file may get a revision at any time, and is overwritten still.
    isNew: !file.remote && !isDerived(file.path, namespace),
  }));
}

/** The cache's sides of the conflicts, to be kept in the store. */
async function losersOf(
  { disk }: Session,
  conflicts: readonly Observed[],
): Promise<Write[]> {
  const losers: Write[] = [];
  for (const { path, local, fingerprint } of conflicts) {
    if (!local || fingerprint === undefined) continue;
    const content = local instanceof LocalFile
      ? local
      : await LocalFile.read(disk, path, local.size);
    if (!content) throw new SourceChanged(path);
    losers.push({ path, content, conflict: true });
  }
  return losers;
}

async function attempt(
  session: Session,
  { job, staged, swap }: { job: StagedJob; staged?: StagedPush; swap: Swap },
  tally: { uploaded: number },
): Promise<void | typeof PLAN_AGAIN> {
  const { damaged } = session.downloads;
  // A run gives up its model's lock early only when it is interrupted.
  const lost = job.needsLocks &&
    job.leases.find((lease) =>
      lease.lost || (lease.released && isOfRun(session, lease))
    );
  if (lost) throw new LockLostError(lost.key);
  if (staged) {
    const committed = !sendsDeletedFile(session, job) &&
      !keepsSettledLoser(session, job) &&
      await swapUnderLocks(session, job, staged, swap);
    if (!committed) return PLAN_AGAIN;
    recordCommit(session, job, committed);
    tally.uploaded += job.uploads.length;
    const damagedBefore = damaged.size;
    if (keepsLosers(job)) await takeWinners(session, job, staged);
    // A conflict's winner may have been replaced and collected meanwhile.
    if (damaged.size > damagedBefore) return PLAN_AGAIN;
  }
  job.finish?.(session);
}

/** A job's writes are its uploads, and then its conflicts' losers. */
function keepsLosers({ writes, uploads }: StagedJob): boolean {
  return writes.length > uploads.length;
}

/** Recording such a file as synced would erase the record of its deletion. */
function sendsDeletedFile({ disk, index }: Session, job: StagedJob): boolean {
  return (index.value("deletionsSeen") ?? 0) > job.deletionsSeen &&
    Iterator.from(job.uploads).some(({ path, fingerprint }) =>
      fingerprint !== undefined && disk.look(path).kind !== "file"
    );
}

/**
 * Keeping a loser changes no file in the store, so the commit's own check cannot
 * see that another push of this cache has settled the conflict since the plan.
 */
function keepsSettledLoser({ disk, index }: Session, job: StagedJob): boolean {
  return keepsLosers(job) &&
    job.decided.conflict.some(({ path, known, remote, fingerprint }) =>
      fingerprint !== undefined &&
      (known || remote
        ? index.get(path)?.id !== known?.id
        : disk.look(path).kind !== "file")
    );
}

/** The lock may be a parallel step's, which is free to release it. */
function whileHeld(lease: Lease): HeldLock {
  const { key, nonce } = lease;
  return { key, nonce, isWaived: () => lease.released && !lease.lost };
}

async function swapUnderLocks(
  session: Session,
  job: StagedJob,
  staged: StagedPush,
  swap: Swap,
): Promise<Committed | undefined> {
  const { index, namespace } = session;
  const { uploads, decided: { download, conflict } } = job;
  const leases = [
    ...new Set([...job.leases, ...reliedOn(session, session.leases())]),
  ]
    .filter(({ released }) => job.needsLocks && !released);
  const own = leases.filter((it) => !it.model || isOfRun(session, it));

  // Another machine's derived file is simply overwritten; this cache's is newer.
  const isOverwritable = (path: string): boolean =>
    isDerived(path, namespace) &&
    Iterator.from(uploads).some((it) =>
      it.path === path && it.known?.id === index.get(path)?.id
    );
  const paths = pathsOf(joined(uploads, [...download, ...conflict]));

  const { store, commit: since } = job.head!;
  index.beginPush({ push: staged.push, store, since }, sentFiles(job));
  for (const lease of own) lease.swapsInDoubt++;
  const committed = await swap({
    heldLocks: leases.map((it) => own.includes(it) ? it : whileHeld(it)),
    unverified: leases.some((lease) =>
      lease.lost ||
      (!job.leases.includes(lease) && lease.requestedAt < job.readAt)
    ),
    isVoidedBy: (changes) =>
      !bearingOn(paths, changes.keys()).every(isOverwritable),
  });
  // Not after an error: then the swap may still be on its way.
  for (const lease of own) lease.swapsInDoubt--;
  if (!committed) index.endPush();
  return committed;
}

/** What the plan uploads, as the index will have it. */
function* sentFiles({ uploads }: Plan): Generator<Sent> {
  for (const file of uploads) {
    const side = contentOf(file);
    yield {
      path: file.path,
      content: side &&
        { hash: side.hash, size: side.size, version: side.version },
      stamp: fingerprintToRecord(file),
      absent: file.fingerprint === undefined && !file.correction,
    };
  }
}

function recordCommit(
  session: Session,
  job: StagedJob,
  committed: Committed,
): void {
  const { index, problems, root, address, namespace } = session;
  const { push, commit } = committed;
  const { store } = job.head!;
  index.transaction(() => {
    recordSent(index, sentFiles(job), push, commit);
    for (const { path } of job.decided.upload) problems.clearPulled(path);
    raiseAnchor(index, store, committed);
    const isCurrent = job.catchesUp && job.indexId === index.value("id") &&
      job.decided.conflict.length === 0 && committed.undisturbed;
    if (isCurrent) advanceCursor(index, namespace, commit);
  });
  // The store had no id until this push set it up.
  if (commit === 1) checkOwner(root, address, { store });
}

/** Puts the store's side of each conflict on disk. `staged` has kept the losers. */
async function takeWinners(
  session: Session,
  { decided: { conflict, download } }: Plan,
  staged?: StagedPush,
): Promise<void> {
  if (conflict.length === 0) return;
  // A loser may have been in the way of a download, as a file of a directory.
  const blocked = download.filter(({ path }) => session.index.isDisputed(path));
  const options = { isKept: true, inOneGo: !!staged };
  await applyInPush(session, [...conflict, ...blocked], options);
  warnOfConflicts(conflict, staged);
}

async function applyInPush(
  session: Session,
  files: readonly Observed[],
  options?: Partial<ApplyOptions>,
): Promise<void> {
  if (files.length === 0) return;
  await apply(
    session,
    files.filter(({ path }) => isWithin(path, session.namespace)),
    {
      wantsRaw: isLazy(session)
        ? (path) => isOfModels(session, path)
        : undefined,
      isReported: (path) => !isCatalogExport(path),
      ...options,
    },
  );
}

function warnOfConflicts(conflicts: Observed[], staged?: StagedPush): void {
  const kept = new Map<string, string>();
  Iterator.from(staged?.writes ?? []).forEach(
    ({ path, conflict }, position) => {
      if (conflict) kept.set(path, revisionId(staged!.push, position));
    },
  );
  for (const { path, local } of conflicts.slice(0, MOST_WARNINGS)) {
    if (kept.has(path)) {
      warn(
        `Conflict on ${quote(path)}: another machine committed first. Your ` +
          `bytes are kept in the store as ${kept.get(path)}; the admin ` +
          "operation `conflicts` gets them back.",
      );
    } else if (!local) {
      warn(
        `Conflict on ${quote(path)}: another machine changed it, so it stays.`,
      );
    }
  }
  if (conflicts.length > MOST_WARNINGS) {
    warn(
      `${conflicts.length - MOST_WARNINGS} more conflicts were kept likewise.`,
    );
  }
}
