/** Standing in a lock's queue until it is granted. */
import { hostname, tmpdir } from "node:os";
import { join } from "node:path";
import { throwIfAborted } from "../base/errors.ts";
import { sleep } from "../base/pacing.ts";
import { Presence, probePresence, removeIfPresent } from "../base/presence.ts";
import { userAtHost } from "../base/process.ts";
import {
  type Claim,
  type Claimant,
  claimLock,
  fenceOut,
  type LockState,
  readLock,
  type Store,
  takeIdleLocks,
  TurnWatch,
  WAITER_TTL_MS,
} from "../store/mod.ts";
import type { LockInfo } from "../swamp/contract.ts";
import type { Lease } from "./leases.ts";

/**
 * Most holds are one commit long, so a waiter polls quickly for this long. Then
 * it slows down: Atlas Free allows a whole cluster 100 requests a second.
 */
const QUICK_PHASE_MS = 1000;
/** A watch takes requests and a connection, which a short wait does not repay. */
const WATCH_AFTER_MS = 100;

/** How a lock behaves, with the defaults filled in. */
export interface Timing {
  ttlMs: number;
  retryIntervalMs: number;
  maxWaitMs: number;
}

/** Whether the lock was granted, and else who has it. */
type GrantOutcome = { granted: true } | {
  granted: false;
  holder: LockInfo | null;
};

/**
 * Returns once `lease` holds the lock and former holders are fenced out.
 * `signal` ends the wait between two requests, never during one.
 */
export async function awaitGrant(
  store: Store,
  lease: Pick<Lease, "key" | "nonce" | "requestedAt">,
  { ttlMs, retryIntervalMs, maxWaitMs }: Timing,
  signal: AbortSignal | undefined = store.signal,
): Promise<GrantOutcome> {
  const { key, nonce, requestedAt } = lease;
  const me = claimantOf(nonce, ttlMs);
  const [taken] = await takeIdleLocks(store, [key], me);
  if (taken === undefined) return { granted: true };

  const watch = new TurnWatch(store, key, nonce);
  let dead: string[] = [];
  let claimedAt = -Infinity;
  let mayBeFree = true;
  try {
    for (;;) {
      throwIfAborted(signal);
      // Reading is cheaper than claiming: claim only when it can matter.
      const claims: boolean = mayBeFree ||
        performance.now() - claimedAt >= WAITER_TTL_MS / 3;
      if (claims) claimedAt = performance.now();
      const state: LockState | null = claims
        ? await claimLock(store, key, me, dead)
        : await readLock(store, key);
      dead.forEach(forgetDead);
      if (claims && state?.holder?.nonce === nonce) {
        if (state.unfenced) await fenceOut(store, key, state.unfenced);
        return { granted: true };
      }

      const ahead: Claim[] = state ? claimsAhead(state, nonce) : [];
      dead = ahead.filter(isDead).map((claim) => claim.nonce);
      mayBeFree = ahead.length === 0 || dead.length > 0;
      const waited = performance.now() - requestedAt;
      if (waited >= maxWaitMs + (mayBeFree ? WAITER_TTL_MS : 0)) {
        return { granted: false, holder: describeHolder(state) };
      }
      if (mayBeFree) continue;

      if (waited >= WATCH_AFTER_MS) watch.startIfPossible();
      const pauseMs = waited < QUICK_PHASE_MS
        ? Math.min(quickPollMs(waited, ahead.length, watch), retryIntervalMs)
        : slowPollMs(watch);
      mayBeFree = await watch.turnDuring(
        sleep(Math.min(pauseMs, maxWaitMs - waited), signal),
      );
    }
  } finally {
    watch.stop();
  }
}

/** This process, as it asks for a lock. */
export function claimantOf(nonce: string, ttlMs: number): Claimant {
  const holder = userAtHost();
  return { nonce, holder, hostname: hostname(), pid: Deno.pid, ttlMs };
}

/** Those further back in the queue have longer to wait, and ask less often. */
function quickPollMs(
  waitedMs: number,
  ahead: number,
  watch: TurnWatch,
): number {
  const first = watch.isOpen ? 100 : Math.min(4 + waitedMs / 50, 12);
  return Math.min(first * (2 * ahead - 1), slowPollMs(watch));
}

/** Five requests a second at most, of which a watch takes up to two. */
function slowPollMs(watch: TurnWatch): number {
  return watch.isOpen ? 500 : 220;
}

/** The unexpired holder, and the unexpired waiters that came before `nonce`. */
export function claimsAhead(state: LockState, nonce?: string): Claim[] {
  const { holder, waiters } = state;
  const place = waiters.findIndex((waiter) => waiter.nonce === nonce);
  const earlier = waiters.slice(0, place < 0 ? undefined : place)
    .filter(({ idleMs }) => idleMs < WAITER_TTL_MS);
  return holder && holder.idleMs < holder.ttlMs
    ? [holder, ...earlier]
    : earlier;
}

/**
 * swamp judges a lock by `acquiredAt` on its own clock, so the age that the
 * server measured is counted back from ours. A dead holder reads as expired.
 */
export function describeHolder(state: LockState | null): LockInfo | null {
  if (!state?.holder) return null;
  const { holder, hostname, pid, ttlMs, nonce, idleMs } = state.holder;
  const shownAge = isDead(state.holder) ? Math.max(idleMs, ttlMs + 1) : idleMs;
  const acquiredAt = new Date(Date.now() - shownAge).toISOString();
  return { holder, hostname, pid, acquiredAt, ttlMs, nonce };
}

function presencePath(nonce: string): string {
  return join(tmpdir(), `swamp-mongodb-lock-${nonce}`);
}

/** Shows that a claim's process lives. Without it, the TTL alone decides. */
export function showPresence(nonce: string): Presence | undefined {
  try {
    return new Presence(presencePath(nonce), { watched: false });
  } catch {
    return undefined;
  }
}

/** True only on proof: the claim's file is here, and nobody has it locked. */
export function isDead({ nonce, hostname: host }: Claimant): boolean {
  return host === hostname() && /^[0-9a-f-]{36}$/.test(nonce) &&
    probePresence(presencePath(nonce)) === "dead";
}

/** Tidies up after a dead process whose claim is gone from the store. */
function forgetDead(nonce: string): void {
  try {
    removeIfPresent(presencePath(nonce));
  } catch {
    // Another user's file: harmless where it is.
  }
}
