/** Asks the store for the changes that the cache has not synced. */
import { storeBusy } from "../base/errors.ts";
import { isWithin } from "../base/paths.ts";
import type { Index, Values } from "../cache/index.ts";
import { checkOwner } from "../cache/location.ts";
import {
  awaitCurrentReads,
  type Changes,
  commitOfPush,
  type CommitRef,
  type Head,
  type HeadReading,
  newestIn,
  type Page,
  readChanges,
  type Revision,
} from "../store/mod.ts";
import {
  followStore,
  type Moving,
  scopeWithSources,
  viewAfter,
} from "./migration.ts";
import { rebase } from "./recovery.ts";
import type { Session } from "./request.ts";

/** The store's side, as of `head`. */
export interface News {
  head: Head | null;
  /** The paths whose revision is not the one that the index has. */
  remoteChanges: Map<string, Revision | null>;
  /** Whether the store listed all of its files, and not only those that changed. */
  isComplete: boolean;
  /** The changes that an earlier pull could not apply because of unpushed work. */
  disputed: string[];
  /**
   * The files that an unpushed migration will move. `remoteChanges` already
   * shows them at their new paths.
   */
  moving: Moving[];
  /**
   * The index was rolled back or renamed during this call, so the caller must
   * observe the cache again.
   */
  isVoid: boolean;
  /** All of the store's files, in place of `remoteChanges`, if pages were allowed. */
  pages?: AsyncIterable<Page>;
}

/** What to catch up on. */
export interface Interest {
  scope: readonly string[];
  withBytes?: boolean;
  /**
   * Allows the result to come as `pages`, if the index has no file in the
   * scope.
   */
  inPages?: boolean;
  lockKeys?: readonly string[];
}

/**
 * Reads the store's changes. If the store was restored, replaced or migrated,
 * it first adapts the cache to that.
 */
export async function catchUp(
  session: Session,
  interest: Interest,
): Promise<News> {
  const { store, index, namespace, root, address } = session;
  const moves = index.value("moves") ?? [];
  const scope = scopeWithSources(moves, interest.scope);
  for (let attempt = 0; attempt < 6; attempt++) {
    const anchor = index.value("anchor");
    const cursors = scope.map((it) => cursorOf(index, it));
    const after = moves.length ? 0 : Math.min(...cursors);
    const inPages = interest.inPages && after === 0 && !moves.length &&
      scope.length === 1 && index.knowsNothingOf(scope[0]);
    const changes = await readChanges(store, {
      ...interest,
      scope,
      inPages: inPages ? { withBytes: interest.withBytes } : undefined,
      after,
      namespace,
      withBytes: interest.withBytes && after > 0,
      spaces: anchor && [anchor.space],
      pushes: anchor && [anchor.push],
    });
    const { head, files, pages } = changes;
    const ids = { store: head?.store, synced: anchor?.store };
    if (!anchor || continues(head, anchor)) {
      checkOwner(root, address, ids);
      const newest = head && newestIn(head, scope);
      if (newest) raiseAnchor(index, head.store, newest);
      const moving = viewAfter(moves, files);
      const readsAll = moves.every(([from]) =>
        scope.some((it) => isWithin(from, it))
      );
      if (readsAll && !moving.length) index.setValue("moves", undefined);
      const news = newsOf(session, changes, interest.scope);
      const hasMoved = !moves.length &&
        await followStore(session, scope, news.remoteChanges);
      return { ...news, moving, pages, isVoid: attempt > 1 || hasMoved };
    }
    if (attempt % 2 === 0) await awaitCurrentReads(store);
    else {
      checkOwner(root, address, ids);
      await rebase(store, index, head, anchor);
    }
  }
  throw storeBusy("sync");
}

/**
 * Like `catchUp`, but with no request, if an earlier reading of the head shows
 * that the cache was up to date. A push may rely on that, because its commit
 * fails if the store has changed since.
 */
export function currentAsOf(
  session: Session,
  { head, spaces }: HeadReading,
  scope: readonly string[],
): News | undefined {
  const { index, root, address } = session;
  const anchor = index.value("anchor");
  const covers = !spaces || scope.every((it) => spaces.includes(it));
  const newest = covers && newestIn(head, scope);
  if (!newest || !anchor || !continues(head, anchor)) return;
  if (scope.some((it) => cursorOf(index, it) < newest.commit)) return;
  checkOwner(root, address, { store: head.store, synced: anchor.store });
  const changes = { head, files: new Map(), complete: false };
  return { ...newsOf(session, changes, scope), moving: [], isVoid: false };
}

/** Whether the store's history still contains the newest commit seen. */
function continues(head: Head | null, anchor: Values["anchor"]): boolean {
  if (head?.store !== anchor.store || head.commit < anchor.commit) return false;
  const commit = commitOfPush(head, anchor.push);
  return commit ? commit === anchor.commit : anchor.commit <= head.horizon;
}

function newsOf(
  { disk, index }: Session,
  { head, files: remoteChanges, complete }: Changes,
  scope: readonly string[],
): Omit<News, "moving" | "isVoid"> {
  const isInScope = (path: string): boolean =>
    scope.some((within) => isWithin(path, within));
  const disputes = [...index.disputes()].filter(([path]) => isInScope(path));
  for (const [path, revision] of disputes) {
    if (!remoteChanges.has(path)) {
      remoteChanges.set(path, complete ? null : revision);
    }
  }
  if (complete) {
    for (const path of scope.flatMap((within) => index.pathsWithin(within))) {
      if (!remoteChanges.has(path)) remoteChanges.set(path, null);
    }
  }
  const disputed = new Set(disputes.map(([path]) => path));
  for (const [path, revision] of remoteChanges) {
    // Keep a deletion whose file is on disk, even if the index lacks the file.
    // The index may have been rolled back.
    const isNews = revision?.id !== index.get(path)?.id || disputed.has(path) ||
      (!revision && disk.look(path).kind === "file");
    if (!isNews || !isInScope(path)) remoteChanges.delete(path);
  }
  return { head, remoteChanges, isComplete: complete, disputed: [...disputed] };
}

/** The commit up to which the index has every change to `directory`. */
export function cursorOf(index: Index, directory: string): number {
  const above = (index.value("cursors") ?? [])
    .filter(([within]) => isWithin(directory, within));
  return Math.max(0, ...above.map(([, commit]) => commit));
}

/** Records that the index has every change to `directory` up to `commit`. */
export function advanceCursor(
  index: Index,
  directory: string,
  commit = 0,
): void {
  // While a migration is unpushed, teammates change the files at their old paths.
  // Only a complete listing shows afterwards what they deleted there.
  if (index.value("moves") || commit <= cursorOf(index, directory)) return;
  const others = (index.value("cursors") ?? []).filter(([within, at]) =>
    !isWithin(within, directory) || at > commit
  );
  index.setValue("cursors", [...others, [directory, commit]]);
}

/** Records the newest commit that the cache has seen. */
export function raiseAnchor(
  index: Index,
  store: string,
  { commit, push, at, space }: CommitRef & { space: string },
): void {
  if (commit <= (index.value("anchor")?.commit ?? 0)) return;
  index.setValue("anchor", { store, commit, push, space, at: +at });
}
