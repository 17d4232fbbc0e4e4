/** Going through stored revisions in bounded steps, without writing. */
import type { Document } from "npm:mongodb@7.10.1";
import { DamagedContentError } from "../errors.ts";
import { REVISION_FIELDS, toRevision } from "../store/revision.ts";
import { type Body, fetchBodies, transferBatches } from "../store/content.ts";
import {
  below,
  COMMIT_SPACE,
  CONFLICT_SPACE,
  conflictPath,
  OPEN,
  type Revision,
  type RevisionDocument,
  STAGED,
} from "../store/format.ts";
import { type Head, unpublishedCommits } from "../store/head.ts";
import type { Store } from "../store/store.ts";

const PAGE = 2000;

/** Matches the documents that should have content. */
export const WITH_CONTENT: Document = {
  space: { $ne: COMMIT_SPACE },
  deleted: { $ne: true },
  purged: { $ne: true },
};

/** The projection that `readContents` needs, and what tells revisions apart. */
export const CONTENT_FIELDS: Document = {
  ...REVISION_FIELDS,
  space: 1,
  until: 1,
  chunks: 1,
};

/** Matches what was committed, also where nobody has published it yet. */
export function committed(head: Head): Document {
  const decided = unpublishedCommits(head).map(({ push }) => push);
  return {
    $or: [
      { from: { $gt: STAGED } },
      ...decided.map((push) => ({ _id: below(push) })),
    ],
  };
}

/** Matches a `path` that is the given one or lies below it. */
export function within(path: string): Document {
  return { $or: [{ path }, { path: below(path) }] };
}

/** Matches the kept conflicts, of all paths or of those within one. */
export function conflictsWithin(path?: string): Document {
  return { space: CONFLICT_SPACE, ...path && within(conflictPath(path)) };
}

/** The path of the file that a revision or a kept conflict is of. */
export function filePathOf({ space, path }: RevisionDocument): string {
  return String(path).slice(space === CONFLICT_SPACE ? 1 : 0);
}

/** What a committed document with content is. */
export type Kind = "live" | "history" | "conflict";

/** Tells the three kinds apart. */
export function kindOf({ space, until }: RevisionDocument): Kind {
  if (space === CONFLICT_SPACE) return "conflict";
  return until === OPEN ? "live" : "history";
}

/** The id of the push that wrote a revision. */
export function pushOf(id: string): string {
  return id.split("/")[0];
}

/** Pages by id, so that slow work between two of them outlives no cursor. */
export async function* pagesOf(
  store: Store,
  filters: Document[],
  projection: Document,
): AsyncGenerator<RevisionDocument[]> {
  for (let after = "";;) {
    const page = await store.request(() =>
      store.revisions.find({ $and: [...filters, { _id: { $gt: after } }] }, {
        projection,
        sort: { _id: 1 },
        limit: PAGE,
        batchSize: PAGE,
      }).toArray()
    );
    if (page.length) yield page;
    if (page.length < PAGE) return;
    after = page.at(-1)!._id;
  }
}

/**
 * Hands each document's content to `use`, perhaps twice, and returns why the
 * others cannot be read. One damaged file does not hide the next.
 */
export async function readContents(
  store: Store,
  documents: readonly RevisionDocument[],
  use: (revisions: Revision[], bodies: Body[]) => Promise<void>,
): Promise<Map<RevisionDocument, string>> {
  const damaged = new Map<RevisionDocument, string>();
  const read = async (batch: RevisionDocument[]): Promise<void> => {
    try {
      const revisions = batch.map((document) => toRevision(document)!);
      await use(revisions, await fetchBodies(store, revisions));
    } catch (error) {
      if (!(error instanceof DamagedContentError)) throw error;
      if (batch.length === 1) return void damaged.set(batch[0], error.reason);
      await read(batch.slice(0, batch.length >> 1));
      await read(batch.slice(batch.length >> 1));
    }
  };
  const sizeOf = ({ size }: RevisionDocument): number => Number(size) || 0;
  for (const batch of transferBatches(documents, sizeOf)) await read(batch);

  // What was collected or purged meanwhile is gone, not damaged.
  if (damaged.size === 0) return damaged;
  const $in = [...damaged.keys()].map(({ _id }) => _id);
  const present = new Set(
    await store.request(() =>
      store.revisions.distinct("_id", { _id: { $in }, ...WITH_CONTENT })
    ),
  );
  return new Map([...damaged].filter(([{ _id }]) => present.has(_id)));
}
