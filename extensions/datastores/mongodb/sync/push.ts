/** swamp's push and its preview: what is looked at, and what is tidied afterwards. */
import {
  type DatastoreError,
  messageOf,
  throwIfAborted,
} from "../base/errors.ts";
import { warn } from "../base/notices.ts";
import { isWithin, nameOf } from "../base/paths.ts";
import type { Marks, MarksInPush } from "../cache/marks.ts";
import { collectIfDue } from "../store/collect.ts";
import type { PushPreview } from "../swamp/contract.ts";
import { globalLockKey, itemOf, versionDirectoryOf } from "../swamp/layout.ts";
import { type Job, PreparedPush } from "./commit_plan.ts";
import { findLocalChanges } from "./local_changes.ts";
import { adoptFinishedMoves } from "./migration.ts";
import { type Plan, planPush } from "./plan.ts";
import { inSession, type Session, type SyncRequest } from "./request.ts";

/** How a push looks for changes. */
export interface PushOptions {
  /** Walks everything although no mark asks for it. */
  walk?: boolean;
}

/** The counts of the push that would follow. */
export function previewPush(
  request: SyncRequest,
  options: PushOptions,
): Promise<PushPreview> {
  return inSession(request, async (session) => {
    const marks = await session.marks.read(session, session);
    const { uploads } = await planMarked(session, marks, options);
    let [added, deleted] = [0, 0];
    for (const { local, remote, correction = local } of uploads) {
      if (!correction) deleted++;
      if (!remote) added++;
    }
    const total = uploads.length;
    return { total, new: added, changed: total - added - deleted, deleted };
  });
}

/** Uploads the changes. Publishes nothing, and retires no mark. */
export async function preparePush(
  request: SyncRequest,
  options: PushOptions,
): Promise<PreparedPush> {
  const prepared = await PreparedPush.prepare(
    request,
    (session, uncopyable) => makeJob(session, options, uncopyable),
  );
  await tidyStore(prepared);
  return prepared;
}

/** Plans what `marks` point at, or everything if they may not be complete. */
export async function planMarked(
  session: Session,
  marks: Marks,
  options: PushOptions & { uncopyable?: ReadonlySet<string> },
): Promise<Plan & { walked: boolean }> {
  const { index, namespace } = session;
  await adoptFinishedMoves(session);
  let walked = false;
  const plan = await planPush(session, () => {
    walked = !!options.walk || marks.bulk ||
      !index.value("walked")?.some((within) => isWithin(namespace, within));
    return findLocalChanges(session, marks, { walks: walked });
  }, { marks, uncopyable: options.uncopyable });
  return { ...plan, walked };
}

async function makeJob(
  session: Session,
  options: PushOptions,
  uncopyable: ReadonlySet<string>,
): Promise<Job> {
  const { namespace, models, index } = session;
  const marks = await session.marks
    .beginPush(session, session, session.leases(), models);
  const plan = await planMarked(session, marks, { ...options, uncopyable });
  forgetSolvedProblems(session);
  const failure = problemWithResult(session, marks, plan);
  const indexId = index.value("id");

  const finish = (session: Session): void => {
    const { index } = session;
    if (plan.walked && indexId === index.value("id")) {
      // A bulk mark may have been about other namespaces too.
      const others = marks.bulk ? [] : index.value("walked") ?? [];
      index.transaction(() => {
        index.setValue("walked", [...new Set([...others, namespace])]);
        index.setValue("forgotAfter", undefined);
      });
    }
    marks.retire(session, namespace);
    if (failure) throw failure;
  };
  return { ...plan, needsLocks: true, finish };
}

/** Call this after a plan, which looks again at every local file with a problem. */
function forgetSolvedProblems(
  { index, backlog, problems, namespace }: Session,
): void {
  for (const [path, { revision }] of [...problems.all()]) {
    if (revision || problems.found.has(path) || !isWithin(path, namespace)) {
      continue;
    }
    // The problem stood in for a mark, and this push may still fail.
    if (revision === null) backlog.mark(path);
    else if (index.disputes().keys().some((it) => isWithin(it, path))) continue;
    problems.clear(path);
  }
}

/** All else is committed, but a run must not pass for a success without its result. */
function problemWithResult(
  { problems }: Session,
  { ofRun }: MarksInPush,
  { decided }: Plan,
): DatastoreError | undefined {
  // A problem with an older version of an item is not this run's.
  const isNewest = (version: string, item: string): boolean =>
    decided.problem.some(({ path, local }) =>
      path === `${item}/latest` && local?.version === Number(nameOf(version))
    );
  for (const [path, error] of problems.found) {
    const [item, version] = [itemOf(path), versionDirectoryOf(path)];
    const isResult = ofRun.has(version ?? path) ||
      (ofRun.has(item) && (!version || isNewest(version, item)));
    if (isResult) return error;
  }
}

/** A step of collection, if one is due. The team must not wait for it. */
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
