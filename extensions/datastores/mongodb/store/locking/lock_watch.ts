/** Uses a change stream to wake a waiter when its turn at a lock has come. */
import type { AggregationCursor } from "npm:mongodb@7.10.1";
import { mongo, type Store } from "../store.ts";

/**
 * A watch only shortens the wait. The waiter also polls, so a failed watch does
 * no harm.
 */
export class TurnWatch {
  #events?: AggregationCursor;
  #stopped = false;
  #isTurn = false;
  #wake?: () => void;

  constructor(
    private readonly store: Store,
    private readonly key: string,
    private readonly nonce: string,
  ) {}

  /** Whether the change stream is running. */
  get isOpen(): boolean {
    return !!this.#events?.id && !this.#events.closed;
  }

  /**
   * Starts the watch, on a replica set only: a standalone server has no change
   * streams, and a sharded cluster's can lag by seconds. Each watch occupies a
   * connection, so watches may use at most half of the pool.
   */
  startIfPossible(): void {
    const { connection } = mongo(this.store);
    const { kind, options } = connection.client;
    const hasRoom =
      connection.lockWatches + 1 <= (options.maxPoolSize || Infinity) / 2;
    if (this.#events || kind !== "replica set" || !hasRoom) return;
    connection.lockWatches++;
    this.#follow().catch(() => {}).finally(() => connection.lockWatches--);
  }

  /**
   * Waits for `pause`. Returns true, and early, if the lock is free and this
   * waiter is next.
   */
  async turnDuring(pause: Promise<void>): Promise<boolean> {
    await new Promise<void>((resolve, reject) => {
      this.#wake = resolve;
      pause.then(resolve, reject);
      if (this.#isTurn) resolve();
    });
    const isTurn = this.#isTurn;
    this.#isTurn = false;
    return isTurn;
  }

  stop(): void {
    this.#stopped = true;
  }

  async #follow(): Promise<void> {
    const events = this.#events = mongo(this.store).locks.aggregate([
      { $changeStream: { fullDocument: "updateLookup" } },
      { $match: { "documentKey._id": this.key } },
      {
        $match: {
          "fullDocument.holder": null,
          "fullDocument.waiters.0.nonce": this.nonce,
        },
      },
      { $project: { _id: 1 } },
    ]);
    try {
      // This loop does not spin: the server waits up to a second for an event
      // before it answers.
      while (!await events.tryNext()) {
        if (this.#stopped || events.closed) return;
      }
      this.#isTurn = true;
      this.#wake?.();
    } finally {
      await events.close();
    }
  }
}
