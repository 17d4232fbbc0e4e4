/** The cache's side of a push: the index, the conflicts and the marks. */
import type { Cache } from "../cache/cache.ts";
import type { Sent } from "../cache/index.ts";
import { recordTops } from "../cache/wipes.ts";
import { quote } from "../errors.ts";
import { isRaw, SWAMP_DIRECTORIES, versionDirectoryOf } from "../layout.ts";
import { warn } from "../notices.ts";
import { firstNameOf, isCovered, isWithin, parentOf } from "../paths.ts";
import type { Committed } from "../store/commit.ts";
import { revisionId } from "../store/format.ts";
import type { StagedPush } from "../store/staging.ts";
import { advanceCursor, raiseAnchor } from "./catch_up.ts";
import { type Compared, stampToRecord } from "./comparison.ts";
import type { Plan } from "./plan.ts";
import { recordSent } from "./recovery.ts";
import { isLazy, type SyncRequest } from "./request.ts";
import { take } from "./take.ts";

const MOST_WARNINGS = 50;

/** Records the files that turned out to be the same on both sides. */
export async function recordAgreements(
  request: SyncRequest,
  cache: Cache,
  plan: Plan,
): Promise<void> {
  // A pull finds a missing directory, but not a gap in a version unless told.
  const isGap = ({ path }: Compared): boolean =>
    !!versionDirectoryOf(path) && cache.disk.isDirectory(parentOf(path));
  const agreed = plan.files.agree.filter((file) =>
    file.stamp !== undefined || !file.remote ||
    file.remote.id !== file.known?.id ||
    (!file.known.absent && isGap(file))
  );
  await take(request, cache, agreed, () => false);
  plan.files.agree = [];
}

/** Takes the store's side where it won. `staged` has kept the losing sides. */
export async function takeTheirs(
  request: SyncRequest,
  cache: Cache,
  plan: Plan,
  staged?: StagedPush,
): Promise<void> {
  const { namespace } = request;
  const { take: taken, yield: yielded } = plan.files;
  const hasLosers = staged?.writes.length !== plan.files.send.length;
  if ((staged && !hasLosers) || taken.length + yielded.length === 0) return;
  warnOfConflicts(yielded, staged);
  const lazy = isLazy(request, cache);
  await take(
    request,
    cache,
    [...taken, ...yielded].filter(({ path }) => isWithin(path, namespace)),
    (path) => !lazy || !isRaw(path, namespace),
  );
}

function warnOfConflicts(yielded: Compared[], staged?: StagedPush): void {
  const kept = new Map<string, string>();
  Iterator.from(staged?.writes ?? []).forEach(
    ({ path, conflict }, position) => {
      if (conflict) kept.set(path, revisionId(staged!.push, position));
    },
  );
  for (const { path, local } of yielded.slice(0, MOST_WARNINGS)) {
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
  if (yielded.length > MOST_WARNINGS) {
    warn(
      `${yielded.length - MOST_WARNINGS} more conflicts were kept likewise.`,
    );
  }
}

/** What the plan sends, as the index will have it. */
export function* sentFiles(plan: Plan): Generator<Sent> {
  for (const file of plan.files.send) {
    const { path, local, stamp } = file;
    const content = local &&
      { hash: local.hash, size: local.size, version: local.version };
    yield {
      path,
      content,
      stamp: stampToRecord(file),
      absent: stamp === undefined,
    };
  }
}

/** Records a commit's files as synced. */
export function recordCommit(
  { namespace }: SyncRequest,
  { index }: Cache,
  plan: Plan,
  committed: Committed,
): void {
  const { push, commit } = committed;
  const { take, yield: yielded } = plan.files;
  index.transaction(() => {
    recordSent(index, sentFiles(plan), push, commit);
    raiseAnchor(index, plan.head!.store, committed);
    const current = plan.catchesUp && plan.indexId === index.note("id") &&
      take.length + yielded.length === 0;
    if (current && committed.undisturbed) {
      advanceCursor(index, namespace, commit);
    }
  });
}

/** Ends a push that succeeded. */
export function retireMarks(
  { namespace }: SyncRequest,
  cache: Cache,
  { marks, walked, files, indexId }: Plan,
): void {
  const { disk, index } = cache;
  recordTops(cache, namespace, { restored: false });
  if (walked && indexId === index.note("id")) {
    // A bulk mark may have been about other namespaces too.
    const others = marks.bulk || marks.damaged ? [] : index.note("walked");
    index.transaction(() => {
      index.setNote("walked", [...new Set([...others ?? [], namespace])]);
      index.setNote("forgotAfter", undefined);
    });
  }
  marks.retire({
    scope: namespace,
    // With a namespace, swamp marks some paths without it.
    isStray: (path) =>
      SWAMP_DIRECTORIES.has(firstNameOf(path)) &&
      disk.look(path).kind === "missing" &&
      index.pathsWithin(path).length === 0,
    foundBulkChange: marks.bulk &&
      Iterator.from(files.send).some(({ path }) =>
        !isCovered(path, marks.paths)
      ),
  });
}
