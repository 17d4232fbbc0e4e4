/**
 * Writes to a record that others may write too. If its reply is lost, such a
 * write cannot just be repeated: that could undo what a rival did in between.
 */
import type { Collection, FindOneAndUpdateOptions } from "npm:mongodb@7.10.1";
import { DatastoreError, quote } from "../errors.ts";
import { hadNoEffect, isDuplicate } from "./failures.ts";
import type { RecordDocument } from "./format.ts";
import type { Store } from "./store.ts";

/** Enough to tell two states of a record apart, without its bytes. */
export type Revised = Omit<RecordDocument, "bytes"> | null;

/** One write to one record. */
export interface RecordWrite {
  collection: Collection<RecordDocument>;
  _id: string;
  /** Whether the write leaves a record behind. */
  creates: boolean;
  send(options: FindOneAndUpdateOptions): Promise<Revised>;
}

const projection = { bytes: 0 };

/** Applies the write at most once. Gives `send`'s result, or the record as it is. */
export async function writeOnce(
  store: Store,
  write: RecordWrite,
): Promise<Revised> {
  const { client } = store.connection;
  // Connects, so that the kind of server is known.
  await store.request(() => Promise.resolve());
  if (client.kind === "standalone") return await writeByLooking(store, write);

  // A retryable write: the server knows a repeat by its session and number.
  return await client.withSession((session) => {
    session.incrementTransactionNumber();
    return store.request(() =>
      write.send({ projection, session, willRetryWrite: true })
    );
  });
}

/**
 * A standalone server has no retryable writes. If the record has changed since
 * before the first attempt, then the write took effect or a rival's replaced it.
 */
async function writeByLooking(
  store: Store,
  { collection, _id, creates, send }: RecordWrite,
): Promise<Revised> {
  const look = (): Promise<Revised> =>
    collection.findOne({ _id }, { projection });
  const before = await store.request(look);
  let inDoubt = false;
  return await store.request(async () => {
    if (inDoubt) {
      const now = await look();
      if (JSON.stringify(now) !== JSON.stringify(before)) return now;
      if (!now && !creates) return null;
      if (!now) throw unknownOutcome(_id);
    }
    return await send({ projection }).catch((error) => {
      inDoubt ||= !hadNoEffect(error) && !isDuplicate(error);
      throw error;
    });
  });
}

function unknownOutcome(_id: string): DatastoreError {
  return new DatastoreError(
    "unreachable",
    `The connection broke while the record ${quote(_id)} was being made. It ` +
      "is not there: it never arrived, or another machine has deleted it " +
      "since. Run the command again.",
  );
}

/** Deletes a record, but not one that a rival makes afterwards. */
export async function deleteOnce(
  store: Store,
  collection: Collection<RecordDocument>,
  _id: string,
): Promise<void> {
  await writeOnce(store, {
    collection,
    _id,
    creates: false,
    send: (options) => collection.findOneAndDelete({ _id }, options),
  });
}
