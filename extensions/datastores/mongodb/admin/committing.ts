/** How `restore` and `import` commit: under the locks that a run would take. */
import { firstNameOf } from "../base/paths.ts";
import type { Lease } from "../lock/leases.ts";
import { Lock } from "../lock/lock.ts";
import type { Head } from "../store/head.ts";
import type { SourceChanged, Write } from "../store/staging.ts";
import { type Store, storeOpener } from "../store/store.ts";
import { PLAN_AGAIN, Transaction } from "../store/transaction.ts";
import { bearingOn } from "../swamp/item.ts";
import { globalLockKey, locate } from "../swamp/layout.ts";
import type { Site } from "./site.ts";

/** What an operation would commit. */
export interface AdminPlan {
  head: Head | null;
  writes: Write[];
  /** The locks that must be held from the plan's reading until its commit. */
  modelLocks?: ReadonlySet<string>;
}

/** The plan that was carried out, and its commit unless it had no writes. */
export async function carryOut<P extends AdminPlan>(
  store: Store,
  site: Site,
  note: string,
  plan: (previous?: SourceChanged) => Promise<P>,
): Promise<{ plan: P; commit?: number }> {
  const { namespace } = site;
  const [models, globals] = [new Locks(site), new Locks(site)];
  try {
    const transaction = await Transaction.prepare(store, async (previous) => {
      const made = await plan(previous);
      const { head, writes, modelLocks = [] } = made;
      // A run may end while this waits for its lock.
      if (await models.take(modelLocks)) return PLAN_AGAIN;
      const paths = writes.map(({ path }) => path);
      const scope = [...new Set(paths.map(firstNameOf))];
      return { head, writes, scope, namespace, note, paths, made };
    });
    return await transaction.commit(async ({ paths, made }, staged, swap) => {
      if (!staged) return { plan: made, commit: undefined };
      await globals.take(
        paths.map((path) => globalLockKey(locate(path, namespace).namespace)),
      );
      const heldLocks = [...models.leases, ...globals.leases];
      for (const lease of heldLocks) lease.swapsInDoubt++;
      const committed = await swap({
        heldLocks,
        unverified: true,
        isVoidedBy: (changes) => bearingOn(paths, changes.keys()).length > 0,
      });
      // Not after an error: then the swap may still be on its way.
      for (const lease of heldLocks) lease.swapsInDoubt--;
      await globals.release();
      return committed ? { plan: made, commit: committed.commit } : PLAN_AGAIN;
    });
  } finally {
    await Promise.all([globals.release(), models.release()]);
  }
}

/** Some locks, always taken in sorted order, so that two takers cannot deadlock. */
class Locks {
  readonly #held = new Map<string, Lock>();

  constructor(private readonly site: Site) {}

  get leases(): Lease[] {
    return [...this.#held.values()].map(({ lease }) => lease!);
  }

  /** Adds `keys` to the locks held. False if all of them were held already. */
  async take(keys: Iterable<string>): Promise<boolean> {
    const wanted = new Set([...this.#held.keys(), ...keys]);
    if (wanted.size === this.#held.size) return false;
    await this.release();
    const { site } = this;
    const open = storeOpener(site.config, site.repoDir);
    const maxWaitMs = Number(Deno.env.get("SWAMP_LOCK_TIMEOUT_MS")) ||
      undefined;
    for (const lockKey of [...wanted].sort()) {
      const lock = new Lock(
        (signal = site.signal) => open(signal),
        { lockKey, maxWaitMs },
        site.repoDir,
      );
      await lock.acquire();
      this.#held.set(lockKey, lock);
    }
    return true;
  }

  /** A lock that cannot be released runs out by itself. */
  async release(): Promise<void> {
    const held = [...this.#held.values()];
    this.#held.clear();
    await Promise.allSettled(held.map((lock) => lock.release()));
  }
}
