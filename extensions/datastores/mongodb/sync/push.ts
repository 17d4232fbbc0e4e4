/**
 * The push and its preview: chooses which files to look at, and cleans up
 * afterwards.
 */
import {
  DatastoreError,
  messageOf,
  quote,
  throwIfAborted,
} from "../base/errors.ts";
import { warn } from "../base/notices.ts";
import { isCovered, isWithin, nameOf } from "../base/paths.ts";
import type { MarksInPush } from "../cache/marks.ts";
import { BULK } from "../cache/sidecar.ts";
import { collectIfDue } from "../store/mod.ts";
import type { PushPreview } from "../swamp/contract.ts";
import {
  globalLockKey,
  isConfig,
  itemOf,
  versionDirectoryOf,
} from "../swamp/layout.ts";
import { PreparedPush, type PushJob } from "./commit_plan.ts";
import { reliedOn } from "./guards.ts";
import { findLocalChanges } from "./local_changes.ts";
import { type Plan, type PlanOptions, planPush } from "./plan.ts";
import { isDisowned } from "./reconcile.ts";
import { noteLateReports } from "./reports.ts";
import { inSession, type Session, type SyncRequest } from "./request.ts";
import { completeDeletions } from "./shallow.ts";

/** How a push looks for changes. */
export interface PushOptions {
  /** The push is for `rescan`, so it checks every file, marked or not. */
  isRescan?: boolean;
}

/** Counts the files that a push would add, change and delete. */
export function previewPush(
  request: SyncRequest,
  options: PushOptions,
): Promise<PushPreview> {
  return inSession(request, async (session) => {
    const marks = session.marks.read(session);
    const refusal = await completeDeletions(session);
    if (refusal) throw refusal;
    const { uploads, moving } = await planMarked(session, {
      marks,
      ...options,
    });
    // A moved file is new at one path, and deleted at the other.
    const unmoved = new Set(
      moving.flatMap((it) => it.occupant ? [] : it.target),
    );
    let [added, changed, deleted] = [unmoved.size, 0, moving.length];
    for (const { path, local, remote, correction = local } of uploads) {
      if (unmoved.has(path)) added -= correction ? 0 : 1;
      else if (!correction) deleted++;
      else if (remote) changed++;
      else added++;
    }
    return { total: added + changed + deleted, new: added, changed, deleted };
  });
}

/**
 * Uploads the changes. Nobody sees them, and no mark is dropped, until the
 * commit.
 */
export async function preparePush(
  request: SyncRequest,
  options: PushOptions,
): Promise<PreparedPush> {
  // Only the first plan sees a deletion that is refused or has lost, since that
  // plan undoes it.
  const refusals: DatastoreError[] = [];
  const prepared = await PreparedPush.prepare(
    request,
    (session, { busy }) => makeJob(session, { ...options, busy }, refusals),
  );
  await tidyStore(prepared);
  return prepared;
}

/**
 * Plans a push of the marked paths. If marks may be missing, it checks every
 * file.
 */
export async function planMarked(
  session: Session,
  options: PlanOptions & { walk?: boolean },
): Promise<Plan & { walked: boolean }> {
  const { index, namespace } = session;
  const { marks, isRescan, walk = isRescan } = options;
  let walked = false;
  const plan = await planPush(session, () => {
    walked = walk || marks.bulk ||
      !index.value("walked")?.some((within) => isWithin(namespace, within));
    return findLocalChanges(session, marks, { walks: walked });
  }, options);
  return { ...plan, walked };
}

async function makeJob(
  session: Session,
  options: Omit<PlanOptions, "marks">,
  refusals: DatastoreError[],
): Promise<PushJob> {
  const { namespace, models, index, backlog } = session;
  const marks = session.marks.beginPush(session, reliedOn(session), !!models);
  const refusal = await completeDeletions(session);
  if (refusal) refusals.push(refusal);
  const plan = await planMarked(session, { ...options, marks });
  forgetSolvedProblems(session);
  const loss = lostConfig(session, plan);
  if (loss) refusals.push(loss);
  const failure = refusals.at(0) ?? problemWithResult(session, marks, plan);
  const indexId = index.value("id");
  // Mark the waiting files again, because this push drops the marks that led to
  // them.
  const { waiting } = plan;
  index.transaction(() => {
    for (const { path, base, state } of waiting) {
      // Do not mark a damaged or stale file itself, since a mark would make it
      // count as swamp's edit.
      if (itemOf(path) !== path) backlog.mark(itemOf(path));
      if (!isDisowned(state) && (base || itemOf(path) === path)) {
        backlog.mark(path);
      }
    }
  });

  const finish = (session: Session): void => {
    const { index } = session;
    if (plan.walked && indexId === index.value("id")) {
      // A bulk mark covers the other namespaces too, so they have to be walked
      // again.
      const others = marks.bulk ? [] : index.value("walked") ?? [];
      index.transaction(() => {
        index.setValue("walked", [...new Set([...others, namespace])]);
        if (waiting.length === 0) index.setValue("forgotAfter", undefined);
      });
    }
    marks.retire(session, namespace);
    if (plan.guards.strangers.length) warnOfWaiting(plan.guards.strangers);
    if (failure) throw failure;
  };
  const unsorted = noteLateReports(session, plan)
    .filter((item) => isWithin(item, namespace));
  return { ...plan, needsLocks: true, unsorted, finish };
}

/**
 * Forgets the problems that the plan has not met again. Call it after planning,
 * which retries every local file that has a problem.
 */
function forgetSolvedProblems(
  { index, backlog, problems, namespace }: Session,
): void {
  for (const [path, { revision }] of [...problems.all()]) {
    if (revision || problems.found.has(path) || !isWithin(path, namespace)) {
      continue;
    }
    // The problem was what made each push look at this path. Keep a mark
    // instead, in case this push fails.
    if (revision === null) backlog.mark(path);
    else if (index.disputes().keys().some((it) => isWithin(it, path))) continue;
    problems.clear(path);
  }
}

/**
 * The error for a run whose own result could not be pushed. The other files are
 * committed, but the run must not appear to have succeeded.
 */
function problemWithResult(
  { problems }: Session,
  { ofRun }: MarksInPush,
  { decided }: Plan,
): DatastoreError | undefined {
  // A problem with an older version of an item is not this run's.
  const isNewest = (version: string, item: string): boolean =>
    decided.wait.some(({ path, local }) =>
      path === `${item}/latest` && local?.version === Number(nameOf(version))
    );
  for (const [path, error] of problems.found) {
    const [item, version] = [itemOf(path), versionDirectoryOf(path)];
    const isResult = ofRun.has(version ?? path) ||
      (ofRun.has(item) && (!version || isNewest(version, item)));
    if (isResult) return error;
  }
}

/**
 * The error for a config change that lost a conflict. The push has to fail,
 * since swamp forgets the change after a successful one.
 */
function lostConfig(
  { namespace }: Session,
  { marks: { own }, decided }: Plan,
): DatastoreError | undefined {
  const lost = decided.conflict.find(({ path }) =>
    isConfig(path, namespace) && (own.has(BULK) || isCovered(path, own))
  );
  return lost && new DatastoreError(
    "conflict",
    `Your change to ${quote(lost.path)} was not published, because another ` +
      "machine changed that file first. The cache has the store's file now. " +
      "Make your change again; the admin operation `conflicts` has what you wrote.",
  );
}

function warnOfWaiting(holders: readonly string[]): void {
  const models = holders.length > 1 ? `${holders.length} models` : "one model";
  warn(
    `This machine's changes to ${models} were not pushed, because ` +
      `${
        [...new Set(holders)].join(" and ")
      } holds the lock. They stay in the ` +
      "cache. Run `swamp datastore sync` when that command has ended.",
  );
}

/**
 * Removes some expired history, if that is due. Under the global lock it waits
 * for the release, so that teammates are not held up.
 */
async function tidyStore({ request, uploadedOn }: PreparedPush): Promise<void> {
  if (!uploadedOn) return;
  const collect = async (): Promise<void> => {
    try {
      await collectIfDue(request.store, uploadedOn);
    } catch (error) {
      throwIfAborted(request.signal);
      warn(`Could not collect old history this time. ${messageOf(error)}`);
    }
  };
  const key = globalLockKey(request.namespace);
  const global = request.leases().find((lease) => lease.key === key);
  if (global) global.afterRelease(collect);
  else await collect();
}
