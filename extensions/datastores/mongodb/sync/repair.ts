/** `swamp doctor datastores`: finds the files that the store never had, and adds them. */
import { sameContent } from "../base/hashing.ts";
import type { Sequence } from "../base/pacing.ts";
import { isCovered, isWithin } from "../base/paths.ts";
import type { Marks } from "../cache/marks.ts";
import type { RepairResult } from "../swamp/contract.ts";
import { isLatestFile, itemOf, withItsVersion } from "../swamp/layout.ts";
import { PreparedPush, type PushJob } from "./commit_plan.ts";
import { findLocalChanges } from "./local_changes.ts";
import { NOTHING_DECIDED, type Observed } from "./observe.ts";
import { pathsOf, type Plan, planPush } from "./plan.ts";
import { inSession, type Session, type SyncRequest } from "./request.ts";

const SAMPLE = 20;

type RepairCategory =
  | "unpushed"
  | "alreadyPresent"
  | "modified"
  | "peerDeleted";

/**
 * Overwrites and deletes nothing, in the store or in the cache, and drops no
 * mark.
 */
export async function repairUnpushedFiles(
  request: SyncRequest,
  { dryRun }: { dryRun?: boolean },
): Promise<RepairResult> {
  if (dryRun) return (await inSession(request, examine)).result;
  let result: RepairResult;
  const prepared = await PreparedPush.prepare(
    request,
    async (session, { busy }) => {
      const examined = await examine(session, busy);
      result = examined.result;
      return examined.job;
    },
  );
  const uploaded = await prepared.commit();
  return { ...result!, uploaded, unpushed: 0, samplePaths: [] };
}

async function examine(
  session: Session,
  busy?: ReadonlySet<string>,
): Promise<{ job: PushJob; result: RepairResult }> {
  const { disk, index, namespace, problems } = session;
  const marks = session.marks.read(session);
  const plan = await planPush(
    session,
    () => findLocalChanges(session, marks, { walks: true }),
    { marks, busy, forgotAfter: 0 },
  );
  const { upload, download, conflict } = plan.decided;
  const found = Map.groupBy([...upload, ...download, ...conflict], findingOf);
  const uploads = additions(plan);
  const sample = (files: Iterable<Observed> = []): string[] =>
    Iterator.from(files).take(SAMPLE).map(({ path }) => path).toArray();
  // A file that is new, but belongs to a version in conflict, cannot be added.
  const stuck = conflict.filter((it) => findingOf(it) === "unpushed");
  const present = [...found.get("alreadyPresent") ?? [], ...stuck];

  // The plan holds no unchanged files, so look in the store's changes for those
  // that a teammate has deleted.
  const peerDeleted = new Set([
    ...pathsOf(found.get("peerDeleted") ?? []),
    ...plan.remoteChanges.keys().filter((path) =>
      !plan.remoteChanges.get(path) && index.get(path) &&
      disk.look(path).kind === "file"
    ),
  ]);

  const result = {
    unpushed: uploads.length,
    samplePaths: sample(uploads),
    alreadyPresent: present.length,
    sampleAlreadyPresent: sample(present),
    locallyModified: found.get("modified")?.length ?? 0,
    sampleModified: sample(found.get("modified")),
    unknown: problems.found.size,
    sampleUnknown: [...problems.found.keys()].slice(0, SAMPLE),
    peerDeleted: peerDeleted.size,
    samplePeerDeleted: [...peerDeleted].slice(0, SAMPLE),
    remoteMovedOn:
      [...plan.remoteChanges].filter(([path, remote]) =>
        remote && !sameContent(index.get(path) ?? remote, remote)
      ).length,
    uploaded: 0,
    pendingChanges: hasPendingChanges(plan, marks) ||
      index.deletedPaths().some((path) => isWithin(path, namespace)),
  };
  const only = { decided: NOTHING_DECIDED, uploads, moving: [] };
  const job = { ...plan, ...only, catchesUp: false, needsLocks: true };
  return { job, result };
}

function findingOf(file: Observed): RepairCategory | undefined {
  const { base, local, state, remote, fingerprint } = file;
  if (fingerprint === undefined || state === "damaged") return undefined;
  if (!remote) return base || state !== "current" ? "peerDeleted" : "unpushed";
  if (!base) return "alreadyPresent";
  if (!sameContent(local, base)) return "modified";
}

/** The uploads that replace nothing, and leave each version whole. */
function additions({ uploads, decided }: Plan): Sequence<Observed> {
  const others = new Set(
    decided.upload.filter((it) => findingOf(it) !== "unpushed")
      .flatMap(({ path }) => withItsVersion(path)),
  );
  const contested = new Set(decided.conflict.map(({ path }) => itemOf(path)));
  const isAdded = ({ path, correction }: Observed): boolean =>
    !others.has(path) && correction !== null &&
    !(isLatestFile(path) && contested.has(itemOf(path)));
  const added = (): IteratorObject<Observed> =>
    Iterator.from(uploads).filter(isAdded);
  return { length: added().reduce((n) => n + 1, 0), [Symbol.iterator]: added };
}

/**
 * Whether a marked path has an unpushed change. A leftover mark on an unchanged
 * path does not count.
 */
function hasPendingChanges({ uploads, decided }: Plan, marks: Marks): boolean {
  const isMarked = ({ path }: Observed): boolean =>
    marks.bulk || isCovered(path, marks.paths);
  return Iterator.from(uploads).some(isMarked) ||
    decided.conflict.some(isMarked);
}
