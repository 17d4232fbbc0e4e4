/** Commits an admin operation's writes, under the locks that a swamp run would take. */
import { existsSync } from "node:fs";
import { messageOf } from "../base/errors.ts";
import { firstNameOf, isWithin } from "../base/paths.ts";
import { withCache } from "../cache/cache.ts";
import type { Lease } from "../lock/leases.ts";
import { Lock } from "../lock/lock.ts";
import {
  type Head,
  PLAN_AGAIN,
  type SourceChanged,
  type Store,
  storeOpener,
  Transaction,
  type Write,
} from "../store/mod.ts";
import { bearingOn } from "../swamp/item.ts";
import { globalLockKey, locate, modelOf, ModelPlace } from "../swamp/layout.ts";
import { removeCatalog } from "../swamp/repo.ts";
import { createSyncService } from "../sync/service.ts";
import type { Site } from "./site.ts";

/** The note on a redaction's commit. `restore` recognises a redaction by this note. */
export const REDACTION_NOTE = "redact";

/** What an operation would commit. */
export interface AdminPlan {
  head: Head | null;
  writes: Write[];
  /**
   * The keys of the locks to hold from before the plan reads the store until the
   * commit.
   */
  modelLocks?: ReadonlySet<string>;
}

/**
 * Plans and commits, planning again if another commit interferes. Returns the final
 * plan, and the commit's number unless the plan had no writes. Taking `likelyLocks`
 * first saves a second plan.
 */
export async function carryOut<P extends AdminPlan>(
  store: Store,
  site: Site,
  note: string,
  plan: (previous?: SourceChanged) => Promise<P>,
  likelyLocks: Iterable<string> = [],
): Promise<{ plan: P; commit?: number }> {
  const { namespace } = site;
  const [models, globals] = [new Locks(site), new Locks(site)];
  try {
    await models.take(likelyLocks);
    const transaction = await Transaction.prepare(store, async (previous) => {
      const made = await plan(previous);
      const { head, writes, modelLocks = [] } = made;
      // Plan again after taking a lock: a run may have committed while we waited
      // for the lock.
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
      // If `swap` throws, the commit may still reach the server, so the count must
      // stay raised.
      for (const lease of heldLocks) lease.swapsInDoubt--;
      await globals.release();
      return committed ? { plan: made, commit: committed.commit } : PLAN_AGAIN;
    });
  } finally {
    await Promise.all([globals.release(), models.release()]);
  }
}

/** The keys of the locks of the models that `writes` change. */
export function modelLocksOf(
  writes: readonly Pick<Write, "path">[],
  site: Site,
): Set<string> {
  return new Set(writes.flatMap(({ path }) => {
    const model = modelOf(path, site.namespace);
    return model ? new ModelPlace(model, model.namespace).lockKey : [];
  }));
}

/**
 * Pulls a commit's files into this machine's cache, because swamp's read-only
 * commands never pull. Returns a sentence for the summary. Never throws, since the
 * commit has succeeded either way.
 */
export async function pullHere(
  site: Site,
  paths: readonly string[],
): Promise<string> {
  const { config, repoDir, cachePath, namespace, signal } = site;
  const nextPull = "with its next pull (`swamp datastore sync`)";
  const tops = new Set(
    paths.filter((path) => isWithin(path, namespace)).map((path) =>
      firstNameOf(namespace ? path.slice(namespace.length + 1) : path)
    ),
  );
  if (!existsSync(cachePath) || tops.size === 0) {
    return `Each cache gets the files ${nextPull}.`;
  }
  try {
    const pulled = await createSyncService({ config, repoDir, cachePath })
      .pullChanged({ namespace, signal, subdirs: [...tops.add("data")] });
    // swamp does not know of this pull, so add these files to the count that its
    // next pull reports.
    await withCache(
      cachePath,
      signal,
      ({ index }) => Promise.resolve(index.count("unreported", pulled)),
    );
    removeCatalog(repoDir);
    return `This machine has the files, and each other gets them ${nextPull}.`;
  } catch (error) {
    return `Each cache gets the files ${nextPull}; pulling them here failed: ` +
      messageOf(error);
  }
}

/** A set of locks, always taken in sorted order so that two processes cannot deadlock. */
class Locks {
  readonly #held = new Map<string, Lock>();

  constructor(private readonly site: Site) {}

  get leases(): Lease[] {
    return [...this.#held.values()].map(({ lease }) => lease!);
  }

  /**
   * Releases the held locks, then takes them again together with `keys`. Returns
   * false, and does nothing, if all of `keys` are held already.
   */
  async take(keys: Iterable<string>): Promise<boolean> {
    const wanted = new Set([...this.#held.keys(), ...keys]);
    if (wanted.size === this.#held.size) return false;
    await this.release();
    const { site } = this;
    const open = storeOpener(site.config, site.repoDir);
    const maxWaitMs = Number(Deno.env.get("SWAMP_LOCK_TIMEOUT_MS")) ||
      undefined;
    for (const lockKey of [...wanted].sort()) {
      // Give the signal only to `acquire`: releasing must still work after an
      // abort.
      const lock = new Lock(open, { lockKey, maxWaitMs }, site.repoDir);
      await lock.acquire(site.signal);
      this.#held.set(lockKey, lock);
    }
    return true;
  }

  /** Ignores failures, since a lock that is not released expires by itself. */
  async release(): Promise<void> {
    const held = [...this.#held.values()];
    this.#held.clear();
    await Promise.allSettled(held.map((lock) => lock.release()));
  }
}
