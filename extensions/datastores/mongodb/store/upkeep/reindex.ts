/** Computes the views' fields again from the stored content. */
import type { AnyBulkWriteOperation, Document } from "npm:mongodb@7.10.1";
import { Progress } from "../../base/notices.ts";
import { batches } from "../../base/pacing.ts";
import { bytesOfBody } from "../reading/content.ts";
import type { Revision, RevisionDocument } from "../format.ts";
import { closeEpochs } from "./gc.ts";
import { commitNumbering, readHead, stored } from "../head.ts";
import { finishPublishing } from "../committing/publish.ts";
import { setUp } from "../committing/setup.ts";
import {
  scanRevisions,
  Snapshot,
  type StoredRevision,
} from "../reading/snapshot.ts";
import { mongo, type Store } from "../store.ts";
import { unreadableAmong } from "./verify.ts";
import {
  reparseChunks,
  sharedFields,
  sharesAttributes,
} from "../views/attributes.ts";
import { contentFields, needsContent } from "../views/fields.ts";

/**
 * The views treat a missing one of these fields as meaningful, so reindexing
 * must remove old values.
 */
const OUTCOMES = ["attributes", "attributesError", "parseError"];
/**
 * Limits the passes. A machine that keeps pushing with `queryable` off could
 * otherwise cause endless ones.
 */
const MOST_PASSES = 4;

type Update = AnyBulkWriteOperation<RevisionDocument>;

/** How many revisions changed, and the paths that could not be read. */
interface Reindexing {
  updated: number;
  damaged: Set<string>;
}

/**
 * Reindexes every revision. History is included, because a restore copies an
 * old revision with its fields. A concurrent restore may copy a revision that
 * the pass has not reached yet. So after a pass that changed anything, staged
 * pushes are made to start over, and another pass covers the commits made
 * meanwhile.
 */
export async function reindexStore(
  store: Store,
  namespace: string,
): Promise<Reindexing> {
  // Reading the head throws if the store has a newer format, before `setUp`
  // writes anything.
  await readHead(store);
  await setUp(store);
  const result: Reindexing = { updated: 0, damaged: new Set() };
  await new Progress("Reindexing files").during(async (progress) => {
    for (let pass = 0, after = 0; pass < MOST_PASSES; pass++) {
      const snapshot = await Snapshot.read(store);
      if (pass > 0 && snapshot.head!.commit === after) return;
      await finishPublishing(store, snapshot.head!);
      const before = result.updated;
      const match = after ? { from: { $gt: after } } : undefined;
      const commitOf = commitNumbering(snapshot.head);
      for await (const page of scanRevisions(store, commitOf, match)) {
        await reindexPage(snapshot, page, namespace, result);
        progress.advance(page.length);
      }
      if (result.updated === before) return;
      await closeEpochs(store);
      after = snapshot.head!.commit;
    }
  });
  return result;
}

async function reindexPage(
  snapshot: Snapshot,
  page: StoredRevision[],
  namespace: string,
  result: Reindexing,
): Promise<void> {
  const apply = async (updates: Update[]): Promise<number> => {
    let updated = 0;
    for (const batch of batches(updates, 1000)) {
      const { modifiedCount } = await snapshot.store.request(() =>
        mongo(snapshot.store).revisions.bulkWrite(batch, { ordered: false })
      );
      updated += modifiedCount;
    }
    return updated;
  };
  const { parsed = [], other = [] } = Object.groupBy(
    page.filter(({ kind, content }) =>
      content && (kind === "live" || kind === "history")
    ),
    ({ path, content }) =>
      needsContent(path, content!.size, namespace) ? "parsed" : "other",
  );
  const failed = await unreadableAmong(
    snapshot,
    parsed,
    async (read, bodies) => {
      const contents = [];
      for (const [at, revision] of read.entries()) {
        const bytes = await bytesOfBody(bodies[at]);
        const fields = contentFields(revision.path, bytes, namespace);
        contents.push({ ...revision, fields });
      }
      const { shared = [], own = [] } = Object.groupBy(
        contents,
        ({ path, size }) => sharesAttributes(path, size) ? "shared" : "own",
      );
      const { store, head } = snapshot;
      const { missing, updated } = await reparseChunks(
        store,
        shared,
        stored(head!).epoch,
      );
      const revisions = await apply([
        ...own.map((it) => updateOf(it, it.fields)),
        ...shared.map((it) =>
          updateOf(it, missing.has(it.hash) ? it.fields : sharedFields(it.hash))
        ),
      ]);
      // A changed chunk affects at least one revision, even if that revision's
      // own document did not change.
      result.updated += Math.max(revisions, updated);
    },
  );
  for (const { path } of failed.keys()) result.damaged.add(path);

  // A file that is too large to parse still gets a row that says so.
  result.updated += await apply(other.flatMap(({ path, content }) => {
    const fields = contentFields(path, undefined, namespace);
    return Object.keys(fields).length ? updateOf(content!, fields) : [];
  }));
}

/** Matches on the hash, so that a revision that was purged meanwhile gets no content back. */
function updateOf({ id, hash }: Revision, fields: Document): Update {
  const $set: Document = {};
  for (const name of [...OUTCOMES, ...Object.keys(fields)]) {
    const value = fields[name];
    $set[name] = value === undefined ? "$$REMOVE" : { $literal: value };
  }
  return { updateOne: { filter: { _id: id, hash }, update: [{ $set }] } };
}
