/**
 * The locks that this process holds. swamp makes locks and sync services from
 * different providers, so this is how a push learns what it relies on.
 */
import { processWide } from "../base/process.ts";
import type { HeadReading, HeldLock } from "../store/mod.ts";
import { modelOfLock, type ModelPlace } from "../swamp/layout.ts";

/** One acquisition of one lock. */
export class Lease implements HeldLock {
  readonly nonce: string = crypto.randomUUID();
  /** When it was asked for, on this process's monotonic clock. */
  readonly requestedAt: number = performance.now();
  /** The model that the lock protects, if it is a model's. */
  readonly model?: ModelPlace;
  /** A pull under it named its model, so the push that ends its work will too. */
  isScoped = false;
  lost = false;
  released = false;
  /** How many swaps under this lease may still reach the server. */
  swapsInDoubt = 0;
  /** What the holder's last `inspect` saw, until a sync call has used it. */
  reading?: HeadReading;
  readonly #chores = new Set<() => void | Promise<void>>();

  /** Without `repoDir`, the lease counts for every repo of the process. */
  constructor(
    readonly storeKey: string,
    readonly key: string,
    readonly repoDir?: string,
  ) {
    this.model = modelOfLock(key);
  }

  /** Has `chore` done once the lock is free, so that nobody waits for it. */
  afterRelease(chore: () => void | Promise<void>): void {
    this.#chores.add(chore);
  }

  /** A chore's failure must not fail the release, and none is needed for safety. */
  async runChores(): Promise<void> {
    for (const chore of this.#chores) {
      await Promise.try(chore).catch(() => {});
    }
    this.#chores.clear();
  }
}

const held = processWide("leases", () => new Set<Lease>());

/** Registers a granted lease. A lost one stays until its holder releases it. */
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
