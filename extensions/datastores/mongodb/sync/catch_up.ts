/** Learns what the store has that the cache has not synced. Moves no file. */
import { storeBusy } from "../base/errors.ts";
import { isWithin } from "../base/paths.ts";
import type { Index, Values } from "../cache/index.ts";
import { checkOwner } from "../cache/location.ts";
import { type Changes, newestIn, readChanges } from "../store/changes.ts";
import type { CommitRef, Revision } from "../store/format.ts";
import {
  awaitCurrentReads,
  commitOfPush,
  type Head,
  type HeadReading,
} from "../store/head.ts";
import type { Page } from "../store/listing.ts";
import { rebase } from "./recovery.ts";
import type { Session } from "./request.ts";

/** The store's side, as of `head`. */
export interface News {
  head: Head | null;
  /** The paths whose revision is not the one that the index has. */
  remoteChanges: Map<string, Revision | null>;
  /** Those of them that an earlier pull held back. */
  disputed: string[];
  /** The index was taken back, so whatever was compared with it is void. */
  rebased: boolean;
  /** All of the store's files, in place of `remoteChanges`, if pages were allowed. */
  pages?: AsyncIterable<Page>;
}

/** What to catch up on. */
export interface Interest {
  scope: readonly string[];
  withBytes?: boolean;
  /** Allows `pages`, where the index knows nothing of the scope. */
  inPages?: boolean;
  lockKeys?: readonly string[];
}

/** Also repairs the index after the store was replaced. */
export async function catchUp(
  { store, index, namespace, root, address }: Session,
  interest: Interest,
): Promise<News> {
  for (let attempt = 0; attempt < 6; attempt++) {
    const anchor = index.value("anchor");
    const after = Math.min(...interest.scope.map((it) => cursorOf(index, it)));
    const [first, ...others] = interest.scope;
    const inPages = interest.inPages && after === 0 && others.length === 0 &&
      index.knowsNothingOf(first);
    const changes = await readChanges(store, {
      ...interest,
      inPages: inPages ? { withBytes: interest.withBytes } : undefined,
      after,
      namespace,
      withBytes: interest.withBytes && after > 0,
      spaces: anchor && [anchor.space],
      pushes: anchor && [anchor.push],
    });
    const { head } = changes;
    const ids = { store: head?.store, synced: anchor?.store };
    if (!anchor || continues(head, anchor)) {
      checkOwner(root, address, ids);
      const newest = head && newestIn(head, interest.scope);
      if (newest) raiseAnchor(index, head.store, newest);
      return {
        ...newsOf(index, changes, interest.scope),
        rebased: attempt > 1,
        pages: changes.pages,
      };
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
 * The store's side without a request, if an earlier reading shows that the cache
 * was current. That is basis enough for a commit, whose swap checks it again.
 */
export function currentAsOf(
  { index, root, address }: Session,
  { head, spaces }: HeadReading,
  scope: readonly string[],
): News | undefined {
  const anchor = index.value("anchor");
  const covers = !spaces || scope.every((it) => spaces.includes(it));
  const newest = covers && newestIn(head, scope);
  if (!newest || !anchor || !continues(head, anchor)) return;
  if (scope.some((it) => cursorOf(index, it) < newest.commit)) return;
  checkOwner(root, address, { store: head.store, synced: anchor.store });
  const changes = { head, files: new Map(), complete: false };
  return { ...newsOf(index, changes, scope), rebased: false };
}

/** Whether the store's history still contains the newest commit seen. */
function continues(head: Head | null, anchor: Values["anchor"]): boolean {
  if (head?.store !== anchor.store || head.commit < anchor.commit) return false;
  const commit = commitOfPush(head, anchor.push);
  return commit ? commit === anchor.commit : anchor.commit <= head.horizon;
}

function newsOf(
  index: Index,
  { head, files: remoteChanges, complete }: Changes,
  scope: readonly string[],
): Omit<News, "rebased"> {
  const disputes = [...index.disputes()]
    .filter(([path]) => scope.some((within) => isWithin(path, within)));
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
    if (revision?.id !== index.get(path)?.id || disputed.has(path)) continue;
    remoteChanges.delete(path);
  }
  return { head, remoteChanges, disputed: [...disputed] };
}

function cursorOf(index: Index, directory: string): number {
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
  if (commit <= cursorOf(index, directory)) return;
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
