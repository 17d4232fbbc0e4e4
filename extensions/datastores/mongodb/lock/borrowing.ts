/**
 * Borrowed locks: those that a push takes just for one commit, without waiting.
 */
import { batches } from "../base/pacing.ts";
import {
  type Claim,
  type HeldLock,
  leaveLocks,
  moveFence,
  readLocks,
  Store,
  takeIdleLocks,
} from "../store/mod.ts";
import { Lease } from "./leases.ts";
import { leave } from "./lock.ts";
import {
  awaitGrant,
  claimantOf,
  claimsAhead,
  isDead,
  showPresence,
} from "./waiting.ts";

/** A borrowed lock is held only for one commit, so it needs no heartbeat. */
const NO_WAITING = { ttlMs: 30_000, retryIntervalMs: 0, maxWaitMs: 0 };
const KEYS_IN_REQUEST = 1000;

/**
 * Maps each busy lock among `keys` to its holder, or to its first waiter if it
 * has no live holder.
 */
export async function holdersOf(
  store: Store,
  keys: Iterable<string>,
): Promise<Map<string, Claim>> {
  const holders = new Map<string, Claim>();
  for (const batch of batches(keys, KEYS_IN_REQUEST)) {
    for (const state of await readLocks(store, batch)) {
      const first = claimsAhead(state).find((claim) => !isDead(claim));
      if (first) holders.set(state.key, first);
    }
  }
  return holders;
}

/**
 * Runs `commit` with all of `keys` held, or calls `onBusy` if one is busy. If
 * `commit` throws, its swap may still reach the server, so the fence is moved
 * before the locks are released.
 */
export async function withBorrowed<T>(
  store: Store,
  keys: readonly string[],
  commit: (locks: HeldLock[]) => Promise<T>,
  onBusy: (key: string) => T,
): Promise<T> {
  if (keys.length === 0) return await commit([]);
  const { nonce, requestedAt } = new Lease(store.key, keys[0]);
  const presence = showPresence(nonce);
  // A handle without the abort signal, so that the locks are released even
  // after an abort.
  const unaborted = new Store(store.config, store.target);
  let isInDoubt = false;
  try {
    for (const batch of batches(keys, KEYS_IN_REQUEST)) {
      const me = claimantOf(nonce, NO_WAITING.ttlMs);
      for (const key of await takeIdleLocks(store, batch, me)) {
        const lease = { key, nonce, requestedAt };
        const { granted } = await awaitGrant(store, lease, NO_WAITING);
        if (!granted) return onBusy(key);
      }
    }
    isInDoubt = true;
    const result = await commit(keys.map((key) => ({ key, nonce })));
    isInDoubt = false;
    return result;
  } finally {
    const giveBack = async (): Promise<void> => {
      if (isInDoubt) await moveFence(unaborted);
      for (const batch of batches(keys, KEYS_IN_REQUEST)) {
        await leaveLocks(unaborted, batch, nonce);
      }
    };
    // If the release fails, the locks expire by themselves.
    await leave(giveBack(), presence).catch(() => {});
  }
}
