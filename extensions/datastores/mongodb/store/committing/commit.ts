/**
 * The second half of a commit: one compare-and-swap of the head makes a staged
 * push committed.
 */
import type { Document } from "npm:mongodb@7.10.1";
import { LockLostError, storeBusy } from "../../base/errors.ts";
import { enforceLimit, MAX_TOP_LEVEL_NAMES } from "../../base/limits.ts";
import { mapped } from "../../base/pacing.ts";
import { type Changes, readChanges } from "../reading/changes.ts";
import { HEAD_ID, type HeadDocument, spaceOf, tipOf } from "../format.ts";
import {
  awaitCurrentReads,
  type CommitRef,
  type Head,
  onlySpaces,
  outcomeOfPush,
  readHead,
  stored,
} from "../head.ts";
import { spacesOf } from "../reading/listing.ts";
import { finishPublishing, publish } from "./publish.ts";
import { historyMsOf } from "./setup.ts";
import type { StagedPush } from "./staging.ts";
import { mongo, type Store } from "../store.ts";

const ATTEMPTS = 200;

/** A lock that must still be held at the swap. */
export interface HeldLock {
  key: string;
  nonce: string;
  /** Returns true if the commit may go ahead although this lock was lost. */
  isWaived?(): boolean;
}

/** What a push was planned against. */
export interface Basis {
  /**
   * Must have been read while each of `heldLocks` was held, or before that lock
   * was requested.
   */
  head: Head;
  scope: readonly string[];
  namespace?: string;
  heldLocks: readonly HeldLock[];
  /** Read the head and check the locks again before the first swap. */
  unverified?: boolean;
  /**
   * Whether the changes that others have committed since `head` require a new
   * plan.
   */
  isVoidedBy(changes: Changes["files"]): boolean;
}

/** A commit whose swap has succeeded. */
export interface Committed extends CommitRef {
  space: string;
  /**
   * Whether no other commit has changed the scope since the plan's head was
   * read.
   */
  undisturbed: boolean;
}

/**
 * Throws `LockLostError` unless each lock is shown as held, either in `head` or
 * by a fresh read.
 */
export async function checkHeld(
  store: Store,
  head: Head,
  heldLocks: readonly HeldLock[],
): Promise<void> {
  const lostIn = (reading: Head | null): HeldLock | undefined =>
    heldLocks.find((lock) =>
      !(reading && stored(reading).holders)?.some(({ nonce }) =>
        nonce === lock.nonce
      ) &&
      !lock.isWaived?.()
    );
  if (!lostIn(head)) return;
  await awaitCurrentReads(store);
  const lockKeys = heldLocks.map(({ key }) => key);
  const lost = lostIn(await readHead(store, { spaces: [], lockKeys }));
  if (lost) throw new LockLostError(lost.key);
}

/** Commits a staged push, or returns `undefined` if it must be planned again. */
export async function commit(
  store: Store,
  staged: StagedPush,
  basis: Basis,
): Promise<Committed | undefined> {
  const spaces = [
    ...new Set(mapped(staged.writes, ({ path }) => spaceOf(path))),
  ];
  let { head } = basis;
  let undisturbed = true;

  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    if (attempt > 0 || !basis.unverified) {
      await finishPublishing(store, head);
      const moved = await swap(store, staged, spaces, head, basis.scope);
      if (moved) {
        const { commit, at } = moved;
        const decided = { commit, at, push: staged.push };
        const found = await publish(store, decided, staged.writes);
        // The push's record was gone. Either the commit has already expired, or
        // a restored backup removed the staged documents and we must plan
        // again.
        if (!found && !await isCollected(store, commit)) return undefined;
        undisturbed &&= Object.values(moved.spaces).every((tip) =>
          tip.commit === commit || tip.commit <= head.commit
        );
        return { ...decided, space: spaces[0], undisturbed };
      }
    }

    const changes = await readChanges(store, {
      scope: basis.scope,
      namespace: basis.namespace,
      after: head.commit,
      pushes: [staged.push],
      lockKeys: basis.heldLocks.map(({ key }) => key),
    });
    if (changes.head?.store !== head.store) return undefined;
    // A backup was restored. The push may be staged in a format that it lacks.
    if (
      changes.head.commit < head.commit || changes.head.format < head.format
    ) return undefined;
    const isNews = head.commit === 0 || !changes.complete;
    head = changes.head;

    // The swap may have taken effect although its reply was lost.
    const commit = outcomeOfPush(head, staged.push, basis.head.commit);
    if (commit) {
      await finishPublishing(store, head);
      const { push } = staged;
      const at = await commitTime(store, push) ?? head.at;
      return { commit, push, at, space: spaces[0], undisturbed: false };
    }
    await checkHeld(store, head, basis.heldLocks);
    const intact = stored(head).oldestEpoch <= staged.epoch &&
      stored(head).records.some(({ _id }) => _id === staged.push);
    if (!intact || !isNews || basis.isVoidedBy(changes.files)) return undefined;
    undisturbed &&= changes.files.size === 0;
  }
  throw storeBusy("commit");
}

async function isCollected(store: Store, commit: number): Promise<boolean> {
  return ((await readHead(store, { spaces: [] }))?.horizon ?? 0) >= commit;
}

async function commitTime(
  store: Store,
  push: string,
): Promise<Date | undefined> {
  const record = await store.request(() =>
    mongo(store).revisions.findOne({ _id: push })
  );
  return record?.at as Date | undefined;
}

/**
 * Records the push in the head as the next commit. Returns `null` if anything
 * that the push relies on has changed since `seen`.
 */
function swap(
  store: Store,
  { push, epoch }: StagedPush,
  spaces: readonly string[],
  seen: Head,
  scope: readonly string[],
): Promise<HeadDocument | null> {
  enforceLimit(
    "The number of namespaces and other names at the top of the store",
    new Set([...spaces, ...Object.keys(stored(seen).spaces)]).size,
    MAX_TOP_LEVEL_NAMES,
    "Put the files into fewer top-level directories.",
  );
  const unchanged: Document = {
    _id: HEAD_ID,
    format: seen.format,
    store: seen.store,
    fence: stored(seen).fence,
    oldestEpoch: { $lte: epoch },
  };
  const tips: Document = {};
  for (const space of spaces) {
    unchanged[`spaces.${space}.push`] = tipOf(stored(seen), space)?.push ??
      null;
    tips[`spaces.${space}`] = { commit: "$commit", push, at: "$at" };
  }
  const next = {
    commit: { $add: ["$commit", 1] },
    at: { $max: ["$at", "$$NOW"] },
    // The store keeps the longest history window that any committer asks for.
    historyMs: { $max: ["$historyMs", historyMsOf(store)] },
  };
  return store.request(() =>
    mongo(store).heads.findOneAndUpdate(unchanged, [{ $set: next }, {
      $set: tips,
    }], {
      returnDocument: "after",
      projection: { commit: 1, at: 1, spaces: onlySpaces(spacesOf(scope)) },
    })
  );
}
