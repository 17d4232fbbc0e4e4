/** Carrying a plan out: upload outside the global lock, commit under it. */
import { type Cache, withCache } from "../cache/cache.ts";
import type { PushPreview } from "../contract.ts";
import {
  DamagedContentError,
  LockLostError,
  messageOf,
  storeBusy,
  throwIfAborted,
} from "../errors.ts";
import { globalLockKey, isDerived } from "../layout.ts";
import type { Lease } from "../lock/leases.ts";
import { warn } from "../notices.ts";
import { joined } from "../sequence.ts";
import { spacesOf } from "../store/listing.ts";
import { collectIfDue } from "../store/collect.ts";
import {
  checkFences,
  commit,
  type Committed,
  type Fence,
} from "../store/commit.ts";
import { type Head, readHead } from "../store/head.ts";
import { finishPublishing } from "../store/publish.ts";
import { needsSetup, setUp } from "../store/setup.ts";
import {
  discard,
  SourceChanged,
  stage,
  type StagedPush,
} from "../store/staging.ts";
import { bearingOn } from "./decide.ts";
import type { PushOptions } from "./local_changes.ts";
import {
  isOfRun,
  pathsOf,
  type Plan,
  planPush,
  reliedOn,
  writesOf,
} from "./plan.ts";
import { rewritePointers } from "./pointers.ts";
import type { SyncRequest } from "./request.ts";
import {
  recordAgreements,
  recordCommit,
  retireMarks,
  sentFiles,
  takeTheirs,
} from "./settle.ts";

const ATTEMPTS = 25;

/** What `preparePush` hands to `commitPush`. */
export class PreparedPush {
  /** A manifest describes one moment, so it is good for one commit. */
  spent = false;

  constructor(
    readonly request: SyncRequest,
    readonly options: PushOptions,
    readonly plan: Plan,
    readonly staged?: StagedPush,
  ) {}
}

/** The counts of the push that would follow. */
export async function previewPush(
  request: SyncRequest,
  options: PushOptions,
): Promise<PushPreview> {
  const { files: { send } } = await withCache(
    request.root,
    request.signal,
    (cache) => planPush(request, cache, { ...options, preview: true }),
  );
  let [added, deleted] = [0, 0];
  for (const { local, remote } of send) {
    if (!local) deleted++;
    if (!remote) added++;
  }
  const total = send.length;
  return { total, new: added, changed: total - added - deleted, deleted };
}

/** Uploads the changes. Publishes nothing, and retires no mark. */
export async function preparePush(
  request: SyncRequest,
  options: PushOptions,
): Promise<PreparedPush> {
  const prepared = await withCache(
    request.root,
    request.signal,
    (cache) => prepare(request, cache, options),
  );
  await tidyStore(prepared);
  return prepared;
}

/** Returns how many files changed in the store. */
export function commitPush(
  request: SyncRequest,
  prepared: PreparedPush,
): Promise<number> {
  const { namespace, models } = prepared.request;
  request = { ...request, namespace, models };
  return withCache(
    request.root,
    request.signal,
    (cache) => commitOrPlanAgain(request, cache, prepared),
  );
}

async function prepare(
  request: SyncRequest,
  cache: Cache,
  options: PushOptions,
): Promise<PreparedPush> {
  const { store, namespace } = request;
  for (let attempt = 1;; attempt++) {
    try {
      const plan = await planPush(request, cache, options);
      const writes = await writesOf(request, cache, plan);
      if (writes.length && needsSetup(store, plan.head)) {
        await setUp(store);
        plan.head = await headAfterSetup(request, plan);
        if (!plan.head) continue;
      }
      if (plan.head) {
        await checkFences(store, plan.head, plan.leases.map(whileHeld));
        await finishPublishing(store, plan.head);
      }
      await recordAgreements(request, cache, plan);
      if (writes.length === plan.files.send.length) {
        await takeTheirs(request, cache, plan);
      }
      await rewritePointers(request, cache, plan.pointers);
      const staged = writes.length
        ? await stage(store, writes, { epoch: plan.head!.epoch, namespace })
        : undefined;
      return new PreparedPush(request, options, plan, staged);
    } catch (error) {
      // Either side may have changed while it was being read.
      const passing = error instanceof SourceChanged ||
        (error instanceof DamagedContentError && attempt < 3);
      if (!passing) throw error;
      if (attempt >= ATTEMPTS) throw storeBusy(`push (${error.message})`);
    }
    cache.disk.refresh();
  }
}

/** The new head, if it spares a first push from planning all over again. */
async function headAfterSetup(
  { store }: SyncRequest,
  plan: Plan,
): Promise<Head | null> {
  const head = await readHead(store, {
    spaces: spacesOf(plan.scope),
    lockKeys: plan.leases.map(({ key }) => key),
  });
  plan.readAt = performance.now();
  return head?.commit === 0 ? head : null;
}

async function commitOrPlanAgain(
  request: SyncRequest,
  cache: Cache,
  prepared: PreparedPush,
): Promise<number> {
  const { leases } = prepared.plan;
  let count = 0;
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const { plan, staged, spent } = prepared;
    prepared.spent = true;
    // A run gives up its model's lock early only when it is interrupted.
    const lost = leases.find((lease) =>
      lease.lost || (lease.released && isOfRun(request, lease))
    );
    if (lost && !spent) throw new LockLostError(lost.key);

    const committed = !spent && staged &&
      await decideCommit(request, cache, plan, staged);
    let done = !spent && !staged;
    if (committed) {
      recordCommit(request, cache, plan, committed);
      count += plan.files.send.length;
      done = await takeWinners(request, cache, prepared, committed);
    } else if (!spent && staged) await discard(request.store, staged.push);
    if (done) {
      retireMarks(request, cache, plan);
      return count;
    }
    prepared = await prepare(request, cache, prepared.options);
  }
  throw storeBusy("push");
}

/** False if a conflict's winner has been replaced and collected meanwhile. */
async function takeWinners(
  request: SyncRequest,
  cache: Cache,
  { plan, staged }: PreparedPush,
  committed: Committed,
): Promise<boolean> {
  try {
    await takeTheirs(request, cache, plan, staged);
    return true;
  } catch (error) {
    if (!(error instanceof DamagedContentError)) throw error;
    const head = await readHead(request.store, { spaces: [] });
    if (head?.commit === committed.commit) throw error;
    cache.disk.refresh();
    return false;
  }
}

/** The lock may be a parallel step's, which is free to release it. */
function whileHeld(lease: Lease): Fence {
  const { key, nonce } = lease;
  return { key, nonce, isWaived: () => lease.released && !lease.lost };
}

async function decideCommit(
  request: SyncRequest,
  { index }: Cache,
  plan: Plan,
  staged: StagedPush,
): Promise<Committed | undefined> {
  const { store, namespace } = request;
  const { send, take, yield: yielded } = plan.files;
  const leases = [
    ...new Set([...plan.leases, ...reliedOn(request, request.leases())]),
  ].filter(({ released }) => !released);
  const own = leases.filter((it) => !it.model || isOfRun(request, it));

  // Another machine's derived file is simply overwritten; this cache's is newer.
  const isOverwritable = (path: string): boolean =>
    isDerived(path, namespace) &&
    Iterator.from(send).some((it) =>
      it.path === path && it.known?.id === index.get(path)?.id
    );
  const paths = pathsOf(joined(send, [...take, ...yielded]));

  const { store: id, commit: since } = plan.head!;
  index.beginPush({ push: staged.push, store: id, since }, sentFiles(plan));
  for (const lease of own) lease.swapsInDoubt++;
  const committed = await commit(store, staged, {
    head: plan.head!,
    scope: plan.scope,
    namespace,
    fences: leases.map((it) => own.includes(it) ? it : whileHeld(it)),
    unverified: leases.some((lease) =>
      lease.lost ||
      (!plan.leases.includes(lease) && lease.requestedAt < plan.readAt)
    ),
    isVoidedBy: (changes) =>
      !bearingOn(paths, changes.keys()).every(isOverwritable),
  });
  // Not after an error: then the swap may still be on its way.
  for (const lease of own) lease.swapsInDoubt--;
  if (!committed) index.endPush();
  return committed;
}

/** A step of collection, if one is due and nobody is waiting on this process. */
async function tidyStore(
  { request, plan, staged }: PreparedPush,
): Promise<void> {
  const global = globalLockKey(request.namespace);
  if (!staged || request.leases().some(({ key }) => key === global)) return;
  try {
    await collectIfDue(request.store, plan.head!);
  } catch (error) {
    throwIfAborted(request.signal);
    warn(`Could not collect old history this time. ${messageOf(error)}`);
  }
}
