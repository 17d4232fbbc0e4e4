/**
 * The locks that this process holds. swamp creates locks and sync services from
 * different providers, so a push looks here to learn which locks it runs under.
 */
import { processWide } from "../base/process.ts";
import type { HeadReading, HeldLock } from "../store/mod.ts";
import { modelOfLock, type ModelPlace } from "../swamp/layout.ts";

/** One acquisition of one lock. */
export class Lease implements HeldLock {
  readonly nonce: string = crypto.randomUUID();
  /** When the lock was requested, on this process's monotonic clock. */
  readonly requestedAt: number = performance.now();
  /** The model that the lock protects, if it is a model's lock. */
  readonly model?: ModelPlace;
  /**
   * Whether a pull under this lease named the lock's model. If so, the final
   * push under the lease will name the model too.
   */
  isScoped = false;
  lost = false;
  released = false;
  /** How many swaps under this lease may still reach the server. */
  swapsInDoubt = 0;
  /**
   * The head that the holder's last `inspect` read. The next sync call uses it
   * to save a request.
   */
  reading?: HeadReading;
  readonly #chores = new Set<() => void | Promise<void>>();

  /** Without `repoDir`, the lease applies to every repo in this process. */
  constructor(
    readonly storeKey: string,
    readonly key: string,
    readonly repoDir?: string,
  ) {
    this.model = modelOfLock(key);
  }

  /**
   * Schedules `chore` for after the release, so that it does not delay other
   * waiters.
   */
  afterRelease(chore: () => void | Promise<void>): void {
    this.#chores.add(chore);
  }

  /**
   * Ignores failures. No chore is needed for safety, and none may fail the
   * release.
   */
  async runChores(): Promise<void> {
    for (const chore of this.#chores) {
      await Promise.try(chore).catch(() => {});
    }
    this.#chores.clear();
  }
}

const held = processWide("leases", () => new Set<Lease>());

/**
 * Registers a granted lease. It stays registered until it is released, even if
 * the lock is lost.
 */
export function addLease(lease: Lease): void {
  held.add(lease);
}

/** Ends a lease in this process. */
export function endLease(lease: Lease): void {
  lease.released = true;
  held.delete(lease);
}

/** The leases of one repo; with `storeKey`, on that store only. */
export function leasesOf(repoDir: string, storeKey?: string): Lease[] {
  return [...held].filter((lease) =>
    (lease.repoDir ?? repoDir) === repoDir &&
    (storeKey ?? lease.storeKey) === lease.storeKey
  );
}
