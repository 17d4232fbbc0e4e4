/**
 * Carries out a push's plan. The upload runs with the cache unlocked, and the
 * commit with it locked.
 */
import { DatastoreError, LockLostError, quote } from "../base/errors.ts";
import { joined, mapped, type Sequence } from "../base/pacing.ts";
import { withCache } from "../cache/cache.ts";
import type { Sent } from "../cache/index.ts";
import { checkOwner } from "../cache/location.ts";
import { withBorrowed } from "../lock/borrowing.ts";
import type { Lease } from "../lock/leases.ts";
import {
  checkHeld,
  type Committed,
  type HeldLock,
  PLAN_AGAIN,
  type Planned,
  type Planner,
  type StagedPush,
  type Swap,
  Transaction,
  type Upload,
  type Write,
} from "../store/mod.ts";
import { bearingOn } from "../swamp/item.ts";
import { isDerived, isResult } from "../swamp/layout.ts";
import { advanceCursor, raiseAnchor } from "./catch_up.ts";
import { applyLocally, losersOf, takeWinners } from "./conflicts.ts";
import { lockKeysOf, reliedOn } from "./guards.ts";
import { migrationsOf, writesOfMigration } from "./migration.ts";
import { fingerprintToRecord, type Observed } from "./observe.ts";
import { pathsOf, type Plan } from "./plan.ts";
import type { FileSide } from "./reconcile.ts";
import { recordSent } from "./recovery.ts";
import {
  inSession,
  isOfRun,
  type Session,
  sessionOf,
  type SyncRequest,
} from "./request.ts";

/** A plan, and the steps that follow its commit. */
export interface PushJob extends Plan {
  /** Whether the commit needs the locks that this process holds. */
  needsLocks: boolean;
  /** The workflows' reports that are out of order in the store after the commit. */
  unsorted?: string[];
  finish?(session: Session): void;
}

/** What the earlier attempts of a push have run into. */
interface Setbacks {
  /** The moved files whose content the server failed to copy. */
  uncopyable: Set<string>;
  /** The locks that could not be taken. */
  busy: Set<string>;
}

export type JobMaker = (
  session: Session,
  setbacks: Setbacks,
) => Promise<PushJob>;

interface StagedJob extends PushJob, Planned {
  scope: string[];
  /**
   * The id of the index that the plan was made from. Wiping the cache gives the
   * index a new id.
   */
  indexId?: string;
  /**
   * How many of the writes change a live file. The others save the cache's side
   * of a conflict.
   */
  files: number;
}

/** A job that is uploaded and not yet committed. */
export class PreparedPush {
  private constructor(
    readonly request: SyncRequest,
    private readonly planner: (request: SyncRequest) => Planner<StagedJob>,
    private readonly transaction: Transaction<StagedJob>,
    private readonly busy: Set<string>,
  ) {}

  /**
   * Uploads the job's files. Nobody sees them, and no mark is dropped, until
   * the commit.
   */
  static async prepare(
    request: SyncRequest,
    makeJob: JobMaker,
  ): Promise<PreparedPush> {
    const setbacks: Setbacks = { uncopyable: new Set(), busy: new Set() };
    const planner =
      (request: SyncRequest): Planner<StagedJob> => (previous) => {
        for (const path of previous?.paths ?? []) setbacks.uncopyable.add(path);
        return inSession(
          request,
          async (session) =>
            await prepareCache(
              session,
              await makeJob(session, setbacks),
              setbacks,
            ),
        );
      };
    const transaction = await Transaction.prepare(
      request.store,
      planner(request),
    );
    return new PreparedPush(request, planner, transaction, setbacks.busy);
  }

  /**
   * The store's head as the plan read it, or `undefined` if nothing was
   * uploaded.
   */
  get uploadedOn(): Plan["head"] | undefined {
    return this.transaction.staged && this.transaction.planned.head;
  }

  /** The newest plan. */
  get job(): PushJob {
    return this.transaction.planned;
  }

  /**
   * Commits, and returns how many files changed in the store. `given` is the
   * commit call's own request, with its own abort signal.
   */
  async commit(given: SyncRequest = this.request): Promise<number> {
    const { namespace, models } = this.request;
    const request = { ...given, namespace, models };
    const tally = { uploaded: 0, busy: this.busy };
    await this.transaction.commit((job, staged, swap) => {
      let attempts = 0;
      return withCache(request.root, request.signal, async (cache) =>
        // `withCache` calls this twice only if it had to rebuild the index,
        // which voids the plan.
        attempts++ > 0 ? PLAN_AGAIN : await attempt(
          sessionOf(request, cache),
          { job, staged, swap },
          tally,
        ));
    }, { store: request.store, plan: this.planner(request) });
    return tally.uploaded;
  }
}

async function prepareCache(
  session: Session,
  job: PushJob,
  { uncopyable }: Setbacks,
): Promise<StagedJob> {
  const { store, index, namespace } = session;
  const { head, uploads, moving } = job;
  if (head && job.needsLocks) {
    await checkHeld(store, head, job.leases.map(whileHeld));
  }
  await applyLocally(session, job);
  const losers = await losersOf(session, job.decided.conflict);
  if (losers.length === 0) await takeWinners(session, job);
  const own = writesOf(session, job);
  const uploaded = new Set(
    moving.length ? joined(pathsOf(uploads), pathsOf(own)) : [],
  );
  const moved = await writesOfMigration(session, moving, uploaded, uncopyable);
  return {
    ...job,
    namespace,
    writes: joined(own, moved.concat(losers)),
    files: uploads.length + moved.filter((it) => !it.conflict).length,
    migrations: moved.length ? migrationsOf(moving) : undefined,
    indexId: index.value("id"),
  };
}

function contentOf({ correction, local }: Observed): FileSide {
  return correction === undefined ? local : correction;
}

function writesOf(
  { namespace }: Session,
  { uploads, moving }: Plan,
): Sequence<Write> {
  // If a migration has not been pushed yet, delete the file at its old path,
  // where the store has it.
  const sources = new Map(
    moving.filter((it) => !it.occupant).map((
      it,
    ) => [it.target, it.source.path]),
  );
  return mapped(uploads, (file): Write => ({
    path: !contentOf(file) && sources.get(file.path) || file.path,
    content: contentOf(file) as Upload | null,
    // Never call an evaluated definition new: another machine may write it
    // before this commit, which still replaces it.
    isNew: !file.remote && !isDerived(file.path, namespace) && !moving.length,
  }));
}

async function attempt(
  session: Session,
  { job, staged, swap }: { job: StagedJob; staged?: StagedPush; swap: Swap },
  tally: { uploaded: number; busy: Set<string> },
): Promise<void | typeof PLAN_AGAIN> {
  const { damaged } = session.downloads;
  // A run gives up its model's lock early only when it is interrupted.
  const lost = job.needsLocks &&
    job.leases.find((lease) =>
      lease.lost || (lease.released && isOfRun(session, lease))
    );
  if (lost) throw new LockLostError(lost.key);
  if (staged) {
    // A migration moves every model's files, so it also uses the locks that
    // parallel steps of this process hold.
    const held = job.migrations ? session.leases() : reliedOn(session);
    const leases = [...new Set([...job.leases, ...held])]
      .filter(({ released }) => job.needsLocks && !released);
    const written = Iterator.from(job.writes).filter((it) => !it.conflict)
      .map(({ path }) => path);
    const keys = lockKeysOf(session, written, [...leases, ...job.guards.lent]);
    const committed = await withBorrowed(
      session.store,
      [...keys],
      async (borrowed) =>
        isOutdated(session, job, borrowed.length > 0)
          ? undefined
          : await swapUnderLocks(session, job, {
            staged,
            swap,
            leases,
            borrowed,
          }),
      (key) => {
        // Fail only on the second refusal. The first may come from a parallel
        // step of this process that is just taking the lock.
        if (job.migrations && tally.busy.has(key)) throw migrationWaits(key);
        return void tally.busy.add(key);
      },
    );
    if (!committed) return PLAN_AGAIN;
    recordCommit(session, job, committed);
    tally.uploaded += job.files;
    const damagedBefore = damaged.size;
    if (job.writes.length > job.files) await takeWinners(session, job, staged);
    // The store's side of a conflict could not be read. It may just have been
    // replaced and collected, so plan again.
    if (damaged.size > damagedBefore) return PLAN_AGAIN;
  }
  job.finish?.(session);
}

function migrationWaits(key: string): DatastoreError {
  return new DatastoreError(
    "lock_timeout",
    `The store cannot be migrated while a command holds ${quote(key)}. ` +
      "Nothing was committed. Run `swamp datastore sync` when that command has ended.",
  );
}

/**
 * Whether a change in the cache has made the plan out of date. The commit
 * itself detects only changes in the store.
 */
function isOutdated(
  { disk, index }: Session,
  { uploads, decided, deletionsSeen, writes, files }: StagedJob,
  borrows: boolean,
): boolean {
  const isGone = ({ path, fingerprint }: Observed): boolean =>
    fingerprint !== undefined && disk.look(path).kind !== "file";
  // Whether another push from this cache has already dealt with the conflict.
  const isSettled = (it: Observed): boolean =>
    it.base || it.remote
      ? it.fingerprint !== undefined && index.get(it.path)?.id !== it.base?.id
      : isGone(it);
  // Since the plan, swamp may have deleted a file, or rolled one back under a
  // lock that this push has now borrowed.
  const mayHaveGone = borrows || index.value("deletionsSeen")! > deletionsSeen;
  return (mayHaveGone && Iterator.from(uploads).some(isGone)) ||
    (writes.length > files && decided.conflict.some(isSettled));
}

/**
 * A lock that the commit needs only while this process holds it. A parallel
 * step may release its lock at any time.
 */
function whileHeld(lease: Lease): HeldLock {
  const { key, nonce } = lease;
  return { key, nonce, isWaived: () => lease.released && !lease.lost };
}

async function swapUnderLocks(
  session: Session,
  job: StagedJob,
  { staged, swap, leases, borrowed }: {
    staged: StagedPush;
    swap: Swap;
    leases: Lease[];
    borrowed: HeldLock[];
  },
): Promise<Committed | undefined> {
  const { index, namespace } = session;
  const { uploads, decided: { download, conflict } } = job;
  const own = leases.filter((it) => !it.model || isOfRun(session, it));

  // Another machine's change to an evaluated definition does not void the plan,
  // since the last writer wins. A change by this same cache does, since it is
  // newer than the plan.
  const isOverwritable = (path: string): boolean =>
    isDerived(path, namespace) &&
    Iterator.from(uploads).some((it) =>
      it.path === path && it.base?.id === index.get(path)?.id
    );
  const paths = pathsOf(joined(uploads, [...download, ...conflict]));

  const { store, commit: since } = job.head!;
  index.beginPush({ push: staged.push, store, since }, sentFiles(job));
  for (const lease of own) lease.swapsInDoubt++;
  const committed = await swap({
    heldLocks: [
      ...leases.map((it) => own.includes(it) ? it : whileHeld(it)),
      ...job.guards.lent,
      ...borrowed,
    ],
    unverified: job.guards.lent.length > 0 ||
      leases.some((lease) =>
        lease.lost ||
        (!job.leases.includes(lease) && lease.requestedAt < job.readAt)
      ),
    isVoidedBy: (changes) =>
      job.migrations
        ? changes.size > 0
        : !bearingOn(paths, changes.keys()).every(isOverwritable),
  });
  // This is skipped if `swap` throws, because the request may then still reach
  // the server.
  for (const lease of own) lease.swapsInDoubt--;
  if (!committed) index.endPush();
  return committed;
}

/** The plan's uploads, in the form in which the index records them. */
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
  const { index, backlog, problems, root, address, namespace } = session;
  const { push, commit } = committed;
  const { store } = job.head!;
  index.transaction(() => {
    recordSent(index, sentFiles(job), push, commit);
    for (const { path, base } of job.decided.upload) {
      problems.clearPulled(path);
      if (base && isResult(path, namespace)) {
        backlog.addFormer(path, base.hash, base.fingerprint);
      }
    }
    if (job.migrations) index.setValue("moves", undefined);
    raiseAnchor(index, store, committed);
    const isCurrent = job.catchesUp && job.indexId === index.value("id") &&
      job.decided.conflict.length === 0 && committed.undisturbed;
    if (isCurrent) advanceCursor(index, namespace, commit);
  });
  // The first commit creates the store, so only now is there an id to record.
  if (commit === 1) checkOwner(root, address, { store });
}
