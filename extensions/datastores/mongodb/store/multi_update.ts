/** Updates of many revisions that are known to have reached them all. */
import type { Document } from "npm:mongodb@7.10.1";
import { storeBusy } from "../base/errors.ts";
import type { Store } from "./store.ts";

const ATTEMPTS = 20;

/** A document that has had the `update` must no longer match the `filter`. */
export interface MultiUpdate {
  updateMany: { filter: Document; update: Document };
}

/**
 * While a range moves between shards, an update of many documents can miss
 * some without an error. A read misses none, so there the updates are repeated
 * until a read finds nothing left to do.
 */
export function mayMissDocuments(store: Store): boolean {
  const { kind } = store.connection.client;
  return kind !== "standalone" && kind !== "replica set";
}

/** The updates must have the same effect whichever of them is missed at first. */
export async function updateRevisions(
  store: Store,
  updates: MultiUpdate[],
): Promise<void> {
  if (updates.length === 0) return;
  const $or = updates.map(({ updateMany }) => updateMany.filter);
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    await store.request(() => store.revisions.bulkWrite(updates));
    const missed = mayMissDocuments(store) &&
      await store.request(() =>
        store.revisions.findOne({ $or }, { projection: { _id: 1 } })
      );
    if (!missed) return;
  }
  throw storeBusy("update");
}
