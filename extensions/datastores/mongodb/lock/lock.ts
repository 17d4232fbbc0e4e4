/**
 * swamp's distributed lock. Waiters are served in order, a heartbeat renews the
 * hold, and a holder that loses the lock cannot commit.
 */
import { DatastoreError, LockTimeoutError, quote } from "../base/errors.ts";
import { warn } from "../base/notices.ts";
import { abortable, sleep } from "../base/pacing.ts";
import type { Presence } from "../base/presence.ts";
import {
  ensureKnownFormat,
  leaveLocks,
  readLock,
  readLockAndFormat,
  readLockAndHead,
  releaseLock,
  renewLock,
  revokeLock,
  type StoreOpener,
} from "../store/mod.ts";
import type {
  DistributedLock,
  LockInfo,
  LockOptions,
} from "../swamp/contract.ts";
import {
  checkedNamespace,
  globalLockKey,
  isGlobalLockKey,
  lockKeyIn,
} from "../swamp/layout.ts";
import { addLease, endLease, Lease } from "./leases.ts";
import {
  awaitGrant,
  describeHolder,
  isDead,
  showPresence,
  type Timing,
} from "./waiting.ts";

/**
 * If the global lock was granted less than this long ago, its holder is most
 * likely making one commit and about to release it.
 */
const BRIEF_HOLD_MS = 400;
const INSPECT_POLL_MS = 30;
/**
 * How long a release waits for the server. If the server never answers, the
 * claim expires by its TTL.
 */
const LEAVE_TIMEOUT_MS = 5000;

interface Hold {
  lease: Lease;
  presence?: Presence;
  /** Stops the heartbeat. */
  end(): void;
}

/** One lock of one store. */
export class Lock implements DistributedLock {
  readonly key: string;
  readonly #timing: Timing;
  #hold?: Hold;

  constructor(
    private readonly open: StoreOpener,
    options: LockOptions = {},
    private readonly repoDir?: string,
  ) {
    this.key = keyOf(options);
    this.#timing = {
      ttlMs: checkedMs("ttlMs", options.ttlMs ?? 30_000, 1),
      retryIntervalMs: checkedMs(
        "retryIntervalMs",
        options.retryIntervalMs ?? 1000,
      ),
      maxWaitMs: checkedMs("maxWaitMs", options.maxWaitMs ?? 60_000),
    };
  }

  /** The current lease, for a caller that commits under this lock. */
  get lease(): Lease | undefined {
    return this.#hold?.lease;
  }

  async acquire(signal?: AbortSignal): Promise<void> {
    signal?.throwIfAborted();
    try {
      await this.#acquire(signal);
    } catch (error) {
      signal?.throwIfAborted();
      throw error;
    }
  }

  async #acquire(signal?: AbortSignal): Promise<void> {
    const store = this.open();
    await abortable(ensureKnownFormat(store), signal);
    const lease = new Lease(store.key, this.key, this.repoDir);
    const presence = showPresence(lease.nonce);
    const waiting = awaitGrant(store, lease, this.#timing, signal);
    try {
      const outcome = await abortable(waiting, signal);
      if (!outcome.granted) {
        const waitedMs = Math.round(performance.now() - lease.requestedAt);
        throw new LockTimeoutError(this.key, outcome.holder, waitedMs);
      }
    } catch (error) {
      // Leave the queue only after the wait has ended. A claim request still in
      // flight could otherwise put us back.
      const leaving = waiting.catch(() => {})
        .then(() => leaveLocks(store, [this.key], lease.nonce));
      await leave(leaving, presence).catch(() => {});
      throw error;
    }

    // If this object still has a hold, that hold was lost, or the lock could
    // not have been granted again. Clean it up.
    this.#hold?.end();
    this.#hold?.presence?.withdraw();
    const heartbeat = this.#startHeartbeat(lease);
    addLease(lease);
    this.#hold = {
      lease,
      presence,
      end: () => {
        clearInterval(heartbeat);
        endLease(lease);
      },
    };
  }

  async release(): Promise<void> {
    const hold = this.#hold;
    if (!hold) return;
    this.#hold = undefined;
    hold.end();
    const { nonce, swapsInDoubt } = hold.lease;
    // If a swap may still reach the server, revoke the lock. That moves the
    // fence, so the swap cannot succeed under the next holder.
    const giveUp = swapsInDoubt > 0 ? revokeLock : releaseLock;
    await leave(giveUp(this.open(), this.key, nonce), hold.presence)
      .finally(() => hold.lease.runChores());
  }

  async withLock<T>(work: () => Promise<T>): Promise<T> {
    await this.acquire();
    let result: T;
    try {
      result = await work();
    } catch (error) {
      await this.release().catch(() => {});
      throw error;
    }
    await this.release();
    return result;
  }

  /**
   * Describes the lock's holder. swamp sleeps for a second whenever this shows
   * the global lock as held. Most holds are brief, so this first waits a moment
   * for a new hold to end.
   */
  async inspect(): Promise<LockInfo | null> {
    const store = this.open();
    const { lease } = this;
    if (lease?.model) {
      // swamp inspects a model's lock just before it pushes. The push needs the
      // head, so read it in the same request.
      const { state, reading } = await readLockAndHead(store, this.key);
      lease.reading = reading;
      return describeHolder(state);
    }
    const started = performance.now();
    let state = await readLockAndFormat(store, this.key);
    const first = state?.holder;
    if (!first || lease || !isGlobalLockKey(this.key)) {
      return describeHolder(state);
    }
    while (
      state!.holder!.ageMs < BRIEF_HOLD_MS && !isDead(first) &&
      performance.now() - started < BRIEF_HOLD_MS
    ) {
      await sleep(INSPECT_POLL_MS);
      state = await readLock(store, this.key);
      // The holder has changed, so the lock was free at some moment during this
      // call. Report it as free.
      if (state?.holder?.nonce !== first.nonce) return null;
    }
    return describeHolder(state);
  }

  async forceRelease(expectedNonce: string): Promise<boolean> {
    if (typeof expectedNonce !== "string") return false;
    const store = this.open();
    await ensureKnownFormat(store);
    return await revokeLock(store, this.key, expectedNonce);
  }

  #startHeartbeat(lease: Lease): ReturnType<typeof setInterval> {
    let beating = false;
    const timer = setInterval(async () => {
      if (beating) return;
      beating = true;
      try {
        const held = await renewLock(this.open(), this.key, lease.nonce);
        if (!held && !lease.released) {
          lease.lost = true;
          clearInterval(timer);
          warn(
            `Lost lock ${quote(this.key)}: it expired, or somebody released ` +
              "it. Another machine may hold it now, so nothing can be " +
              "committed under it.",
          );
        }
      } catch {
        // The next heartbeat tries again. A commit does not rely on heartbeats,
        // since it checks its locks on the server.
      } finally {
        beating = false;
      }
    }, this.#timing.ttlMs / 3);
    Deno.unrefTimer(timer);
    return timer;
  }
}

/**
 * Waits a limited time for the release request `leaving`, which then continues
 * in the background. Removes the presence file after a successful release.
 * After a failed one it leaves the file unlocked, so that other local processes
 * see the claim as dead.
 */
export async function leave(
  leaving: Promise<unknown>,
  presence?: Presence,
): Promise<void> {
  const left = leaving.then(() => presence?.withdraw(), (error) => {
    presence?.abandon();
    throw error;
  });
  const patience = AbortSignal.timeout(LEAVE_TIMEOUT_MS);
  await abortable(left, patience).catch((error) => {
    if (!patience.aborted) throw error;
  });
}

function keyOf({ lockKey = globalLockKey(), namespace }: LockOptions): string {
  if (typeof lockKey !== "string" || !lockKey) {
    throw new DatastoreError("bad_input", "lockKey must be non-empty text.");
  }
  return namespace ? lockKeyIn(checkedNamespace(namespace), lockKey) : lockKey;
}

function checkedMs(name: string, value: number, least = 0): number {
  if (typeof value === "number" && value >= least) return value;
  throw new DatastoreError(
    "bad_input",
    `The lock option ${name} must be ${least} or more milliseconds.`,
  );
}
