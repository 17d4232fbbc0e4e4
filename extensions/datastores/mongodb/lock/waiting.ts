/** Standing in a lock's queue until it is granted. */
import { hostname } from "node:os";
import type { LockInfo } from "../contract.ts";
import { throwIfAborted } from "../errors.ts";
import { userAtHost } from "../identity.ts";
import { sleep } from "../pacing.ts";
import type { Claim } from "../store/format.ts";
import {
  claimLock,
  fenceOut,
  type LockState,
  readLock,
  takeIdleLock,
  WAITER_TTL_MS,
} from "../store/locks.ts";
import type { Store } from "../store/store.ts";
import type { Lease } from "./leases.ts";
import { forgetDead, isDead } from "./liveness.ts";

// A standalone server has no change streams, so waiters poll by `_id`.
const SHORTEST_POLL_MS = 4;
const LONGEST_POLL_MS = 12;

/** How a lock behaves, with the defaults filled in. */
export interface Timing {
  ttlMs: number;
  retryIntervalMs: number;
  maxWaitMs: number;
}

/** Whether the lock was granted, and else who has it. */
export type Outcome = { granted: true } | {
  granted: false;
  holder: LockInfo | null;
};

/**
 * Returns once `lease` holds the lock and former holders are fenced out.
 * `signal` ends the wait between two requests, never during one.
 */
export async function awaitGrant(
  store: Store,
  lease: Lease,
  { ttlMs, retryIntervalMs, maxWaitMs }: Timing,
  signal: AbortSignal | undefined = store.signal,
): Promise<Outcome> {
  const { key, nonce, requestedAt } = lease;
  const me = {
    nonce,
    holder: userAtHost(),
    hostname: hostname(),
    pid: Deno.pid,
    ttlMs,
  };
  if (await takeIdleLock(store, key, me)) return { granted: true };
  let dead: string[] = [];

  for (;;) {
    throwIfAborted(signal);
    const claimedAt = performance.now();
    let state: LockState | null = await claimLock(store, key, me, dead);
    dead.forEach(forgetDead);
    if (state.holder?.nonce === nonce) {
      if (state.unfenced) await fenceOut(store, key, state.unfenced);
      return { granted: true };
    }

    // Reading is cheaper than claiming: claim again only when it can matter.
    dead = [];
    while (state && performance.now() - claimedAt < WAITER_TTL_MS / 3) {
      const ahead = claimsAhead(state, nonce);
      dead = ahead.filter(isDead).map((claim) => claim.nonce);
      if (ahead.length === 0 || dead.length > 0) break;
      const waited = performance.now() - requestedAt;
      if (waited >= maxWaitMs) {
        return { granted: false, holder: describeHolder(state) };
      }
      const pause = pollInterval(waited) * (2 * ahead.length - 1);
      await sleep(
        Math.min(pause, retryIntervalMs, WAITER_TTL_MS / 6),
        signal,
      );
      state = await readLock(store, key);
    }
    if (state && performance.now() - requestedAt >= maxWaitMs + WAITER_TTL_MS) {
      return { granted: false, holder: describeHolder(state) };
    }
  }
}

/** Quick at first, since most holds are one commit long. */
function pollInterval(waitedMs: number): number {
  return Math.min(SHORTEST_POLL_MS + waitedMs / 50, LONGEST_POLL_MS);
}

/** The unexpired holder, and the unexpired waiters that came before `nonce`. */
function claimsAhead(state: LockState, nonce: string): Claim[] {
  const { holder, waiters, now } = state;
  const place = waiters.findIndex((waiter) => waiter.nonce === nonce);
  const earlier = waiters.slice(0, place < 0 ? undefined : place)
    .filter(({ renewedAt }) => +now - +renewedAt < WAITER_TTL_MS);
  return holder && +now - +holder.renewedAt < holder.ttlMs
    ? [holder, ...earlier]
    : earlier;
}

/**
 * swamp judges a lock by `acquiredAt` on its own clock, so the age that the
 * server measured is counted back from ours. A dead holder reads as expired.
 */
export function describeHolder(state: LockState | null): LockInfo | null {
  if (!state?.holder) return null;
  const { holder, hostname, pid, ttlMs, nonce, renewedAt } = state.holder;
  const age = +state.now - +renewedAt;
  const shownAge = isDead(state.holder) ? Math.max(age, ttlMs + 1) : age;
  const acquiredAt = new Date(Date.now() - shownAge).toISOString();
  return { holder, hostname, pid, acquiredAt, ttlMs, nonce };
}
