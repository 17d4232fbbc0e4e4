/**
 * The changes that a push makes in the cache, above all taking the store's side
 * of a conflict.
 */
import { quote } from "../base/errors.ts";
import { warn } from "../base/notices.ts";
import { isWithin } from "../base/paths.ts";
import { LocalFile } from "../cache/local_file.ts";
import {
  revisionId,
  SourceChanged,
  type StagedPush,
  type Write,
} from "../store/mod.ts";
import { isRaw, itemOf, lockKeyOf } from "../swamp/layout.ts";
import { apply, type ApplyOptions, recordAsTheyAre } from "./apply.ts";
import { contestedIn, correctedIn, makeWay } from "./bring_in.ts";
import type { Observed } from "./observe.ts";
import { pathsOf, type Plan } from "./plan.ts";
import { isDisowned } from "./reconcile.ts";
import { isLazy, isOfModels, type Session } from "./request.ts";

const MOST_WARNINGS = 50;

/**
 * Applies the part of a plan that changes only the cache. That loses nothing,
 * even if the commit never happens.
 */
export async function applyLocally(
  session: Session,
  { decided, marks }: Plan,
): Promise<void> {
  await makeWay(session, decided, marks);
  const isContested = contestedIn(decided);
  const download = decided.download.filter((file) => !isContested(file));
  await applyInPush(session, [...download, ...correctedIn(decided)]);
  recordAsTheyAre(session, decided.same);
}

/** The writes that save the cache's side of each conflict in the store. */
export async function losersOf(
  { disk }: Session,
  conflicts: readonly Observed[],
): Promise<Write[]> {
  const losers: Write[] = [];
  for (const { path, local, state, fingerprint } of conflicts) {
    if (!local || fingerprint === undefined || isDisowned(state)) continue;
    const content = local instanceof LocalFile
      ? local
      : await LocalFile.read(disk, path, local.size);
    if (!content) throw new SourceChanged(path);
    losers.push({ path, content, conflict: true });
  }
  return losers;
}

/**
 * Puts the store's side of each conflict on disk. `staged` is the committed
 * push that saved the cache's side.
 */
export async function takeWinners(
  session: Session,
  { decided }: Plan,
  staged?: StagedPush,
): Promise<void> {
  const { conflict, download } = decided;
  const isContested = contestedIn(decided);
  // Also retry the downloads that a conflicting file was blocking, for instance
  // by standing where their directory belongs.
  const blocked = download.filter((file) =>
    isContested(file) ||
    (conflict.length && session.index.isDisputed(file.path))
  );
  const options = { isKept: true, inOneGo: !!staged };
  await applyInPush(session, [...conflict, ...blocked], options);
  warnOfConflicts(session, conflict, staged);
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
      isReported: () => true,
      ...options,
    },
  );
}

/** One warning for each model, or for each file that belongs to none. */
function warnOfConflicts(
  { namespace }: Session,
  conflicts: readonly Observed[],
  staged?: StagedPush,
): void {
  const kept = new Map<string, string>();
  Iterator.from(staged?.writes ?? []).forEach(
    ({ path, conflict }, position) => {
      if (conflict) kept.set(path, revisionId(staged!.push, position));
    },
  );
  const undeleted = conflicts.filter((it) => it.base && !it.local && it.remote);
  const groups = Map.groupBy(
    [...kept.keys(), ...pathsOf(undeleted)],
    (path) => lockKeyOf(path, namespace) ?? itemOf(path),
  );
  for (const paths of groups.values().take(MOST_WARNINGS)) {
    const path = paths.find((it) => kept.has(it) && isRaw(it)) ?? paths[0];
    const more = paths.length > 1
      ? ` and ${paths.length - 1} more of its model's files`
      : "";
    warn(
      `Conflict on ${quote(path)}${more}: another machine ` +
        (kept.has(path)
          ? "committed first. Your bytes are kept in the store, these as " +
            `${
              kept.get(path)
            }. The admin operation \`conflicts\` gets them back.`
          : "changed it, so it stays."),
    );
  }
  if (groups.size > MOST_WARNINGS) {
    warn(`${groups.size - MOST_WARNINGS} more conflicts were kept likewise.`);
  }
}
