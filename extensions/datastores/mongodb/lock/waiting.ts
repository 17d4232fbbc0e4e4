/** Waiting in a lock's queue until the lock is granted. */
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
 * Most holds last for one commit, so a waiter polls quickly for this long. Then
 * it slows down, because Atlas Free allows a whole cluster only 100 requests a
 * second.
 */
const QUICK_PHASE_MS = 1000;
/**
 * Start a change stream only after this long. It costs requests and a
 * connection, which is not worth it for a short wait.
 */
const WATCH_AFTER_MS = 100;

/** How a lock behaves, with the defaults filled in. */
export interface Timing {
  ttlMs: number;
  retryIntervalMs: number;
  maxWaitMs: number;
}

/** Whether the lock was granted, and if not, who holds it. */
type GrantOutcome = { granted: true } | {
  granted: false;
  holder: LockInfo | null;
};

/**
 * Waits until `lease` holds the lock and no former holder can commit, or until
 * `maxWaitMs` has passed. `signal` ends the wait between two requests, never
 * during one.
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
      // A read is cheaper than a claim. Claim only if the lock may be free, or
      // our place in the queue needs renewing.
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

/** Describes this process as a claimant of a lock. */
export function claimantOf(nonce: string, ttlMs: number): Claimant {
  const holder = userAtHost();
  return { nonce, holder, hostname: hostname(), pid: Deno.pid, ttlMs };
}

/**
 * The polling interval early in a wait. Waiters further back in the queue poll
 * less often.
 */
function quickPollMs(
  waitedMs: number,
  ahead: number,
  watch: TurnWatch,
): number {
  const first = watch.isOpen ? 100 : Math.min(4 + waitedMs / 50, 12);
  return Math.min(first * (2 * ahead - 1), slowPollMs(watch));
}

/**
 * The polling interval later in a wait. It keeps a waiter under five requests a
 * second, including up to two for its watch.
 */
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
 * The holder, in swamp's format. swamp compares `acquiredAt` with its own
 * clock, so `acquiredAt` is our clock minus the time since the last renewal, as
 * the server measured it. A dead holder is shown as expired.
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

/**
 * Creates the file that shows local processes that this claim's process is
 * alive. If that fails, the claim can only expire by its TTL.
 */
export function showPresence(nonce: string): Presence | undefined {
  try {
    return new Presence(presencePath(nonce), { watched: false });
  } catch {
    return undefined;
  }
}

/**
 * Whether the claim's process is certainly dead: its presence file is on this
 * machine, and no process has the file locked.
 */
export function isDead({ nonce, hostname: host }: Claimant): boolean {
  return host === hostname() && /^[0-9a-f-]{36}$/.test(nonce) &&
    probePresence(presencePath(nonce)) === "dead";
}

/**
 * Removes a dead process's presence file, once its claim is gone from the
 * store.
 */
function forgetDead(nonce: string): void {
  try {
    removeIfPresent(presencePath(nonce));
  } catch {
    // The file may belong to another user. Leaving it is harmless.
  }
}
