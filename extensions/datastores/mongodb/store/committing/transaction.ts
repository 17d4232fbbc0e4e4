/**
 * The retry loop behind every commit: plan, stage, swap, and plan again if
 * needed.
 */
import { storeBusy } from "../../base/errors.ts";
import type { Sequence } from "../../base/pacing.ts";
import { type Basis, commit, type Committed } from "./commit.ts";
import { type Head, readHead, stored } from "../head.ts";
import { finishPublishing } from "./publish.ts";
import { needsSetup, setUp } from "./setup.ts";
import {
  discard,
  type Migration,
  SourceChanged,
  stage,
  type StagedPush,
  type Write,
} from "./staging.ts";
import type { Store } from "../store.ts";

const MOST_PLANS = 25;

/**
 * A planner or an attempt returns this instead of a result, to start over with
 * a new plan.
 */
export const PLAN_AGAIN: unique symbol = Symbol("plan again");

/** What to commit. Callers extend this type with their own data. */
export interface Planned {
  writes: Sequence<Write>;
  /**
   * The head that the plan is based on; `null` if the store is not set up. If
   * there are writes, the transaction sets the store up and fills this in.
   */
  head: Head | null;
  /** The paths whose concurrent changes are passed to `isVoidedBy`. */
  scope: readonly string[];
  namespace?: string;
  /** Shown in the log, to say which operation made the commit. */
  note?: string;
  /** The namespace migrations that the commit carries out. */
  migrations?: Migration[];
}

/**
 * Works out the writes of one commit. It is called again if it returns
 * `PLAN_AGAIN`, or if a file changed while the planner or the upload read it.
 * `previous` is then the `SourceChanged` error that names those files.
 */
export type Planner<P extends Planned> = (
  previous?: SourceChanged,
) => Promise<P | typeof PLAN_AGAIN>;

/**
 * Commits and publishes the staged push. `undefined` means that the push was
 * not committed and never will be. If this throws, the swap may still reach the
 * server.
 */
export type Swap = (
  conditions: Pick<Basis, "heldLocks" | "unverified" | "isVoidedBy">,
) => Promise<Committed | undefined>;

/**
 * The caller's part of a commit: it takes any locks, calls `swap` at most once,
 * and records the result. A plan without writes has no `staged`, and must not
 * call `swap`. An attempt may return `PLAN_AGAIN` even after it has committed.
 */
type Attempt<P extends Planned, R> = (
  planned: P,
  staged: StagedPush | undefined,
  swap: Swap,
) => Promise<R | typeof PLAN_AGAIN>;

interface Prepared<P> {
  planned: P;
  staged?: StagedPush;
  /**
   * The head was read after planning and without the locks, so the commit must
   * check the locks first.
   */
  hasNewHead: boolean;
}

/** A plan whose writes are uploaded, and not yet committed. */
export class Transaction<P extends Planned> {
  #prepared: Prepared<P>;
  #attempted = false;

  private constructor(
    private readonly store: Store,
    private readonly plan: Planner<P>,
    prepared: Prepared<P>,
  ) {
    this.#prepared = prepared;
  }

  /** Plans and uploads. No reader sees any of it yet. */
  static async prepare<P extends Planned>(
    store: Store,
    plan: Planner<P>,
  ): Promise<Transaction<P>> {
    return new Transaction(store, plan, await prepare(store, plan, budget()));
  }

  /** The newest plan. */
  get planned(): P {
    return this.#prepared.planned;
  }

  /** The newest plan's upload, if it has writes. */
  get staged(): StagedPush | undefined {
    return this.#prepared.staged;
  }

  /**
   * Runs `attempt` until it gives a result. Each plan gets only one attempt, so
   * a second call starts with a new plan. To use another abort signal than in
   * `prepare`, pass a new `store` and `plan`.
   */
  async commit<R>(
    attempt: Attempt<P, R>,
    { store = this.store, plan = this.plan }: {
      store?: Store;
      plan?: Planner<P>;
    } = {},
  ): Promise<R> {
    const spend = budget();
    for (;;) {
      const prepared = this.#attempted
        ? await prepare(store, plan, spend)
        : this.#prepared;
      [this.#prepared, this.#attempted] = [prepared, true];
      const result = await attemptOnce(store, prepared, attempt);
      if (result !== PLAN_AGAIN) return result;
    }
  }
}

/** Returns a function to call before each plan, which throws after too many. */
function budget(): (cause?: SourceChanged) => void {
  let plans = 0;
  return (cause) => {
    if (++plans <= MOST_PLANS) return;
    throw storeBusy(cause ? `commit (${cause.message})` : "commit");
  };
}

async function prepare<P extends Planned>(
  store: Store,
  plan: Planner<P>,
  spend: (cause?: SourceChanged) => void,
): Promise<Prepared<P>> {
  for (let previous: SourceChanged | undefined;;) {
    spend(previous);
    try {
      const planned = await plan(previous);
      previous = undefined;
      if (planned === PLAN_AGAIN) continue;
      const prepared = await upload(store, planned);
      if (prepared !== PLAN_AGAIN) return prepared;
    } catch (error) {
      if (!(error instanceof SourceChanged)) throw error;
      previous = error;
    }
  }
}

async function upload<P extends Planned>(
  store: Store,
  planned: P,
): Promise<Prepared<P> | typeof PLAN_AGAIN> {
  const { writes, head: seen, namespace, note, migrations } = planned;
  if (writes.length && needsSetup(store, seen)) await setUp(store);
  const head = seen ?? (writes.length ? await readHead(store) : null);
  // The plan was made before the store existed. It is valid only if nobody else
  // has committed since.
  if (writes.length && !seen && head?.commit !== 0) return PLAN_AGAIN;
  planned.head = head;
  if (head) await finishPublishing(store, head);
  const staged = writes.length
    ? await stage(store, writes, {
      epoch: stored(head!).epoch,
      format: head!.format,
      namespace,
      note,
      migrations,
    })
    : undefined;
  return { planned, staged, hasNewHead: head !== seen };
}

async function attemptOnce<P extends Planned, R>(
  store: Store,
  { planned, staged, hasNewHead }: Prepared<P>,
  attempt: Attempt<P, R>,
): Promise<R | typeof PLAN_AGAIN> {
  const { head, scope, namespace } = planned;
  let [swapped, mayBeCommitted] = [false, false];
  const result = await attempt(planned, staged, async (conditions) => {
    if (!staged || swapped) throw new Error("There is no upload to commit.");
    swapped = mayBeCommitted = true;
    const committed = await commit(store, staged, {
      ...conditions,
      head: head!,
      scope,
      namespace,
      unverified: conditions.unverified || hasNewHead,
    });
    mayBeCommitted = committed !== undefined;
    return committed;
  });
  if (staged && !mayBeCommitted) {
    await discard(store, staged.push, staged.writes.length);
  }
  return result;
}
