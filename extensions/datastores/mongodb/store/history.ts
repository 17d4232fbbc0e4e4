/** Questions about past commits. */
import type { Content } from "../hashing.ts";
import { batches } from "../pacing.ts";
import { REVISION_FIELDS, toRevision } from "./revision.ts";
import { COMMIT_SPACE, STAGED } from "./format.ts";
import type { Head } from "./head.ts";
import type { Store } from "./store.ts";

/** The commit that was the newest at a server time, if history reaches back. */
export async function commitAt(
  store: Store,
  head: Head,
  time: Date,
): Promise<number | undefined> {
  const record = await store.request(() =>
    store.revisions.findOne({
      space: COMMIT_SPACE,
      from: { $gt: STAGED },
      at: { $lte: time },
    }, { sort: { from: -1 } })
  );
  const known = Object.values(head.spaces)
    .filter(({ at }) => at <= time).map(({ commit }) => commit);
  if (record) known.push(record.from);
  if (head.horizon === 0 || head.horizonAt <= time) known.push(head.horizon);
  const commit = Math.max(...known);
  return commit >= head.horizon ? commit : undefined;
}

/** What a path once held. Nothing is known of content that was purged. */
export interface PastRevision {
  path: string;
  commit: number;
  content: Content | "purged";
}

/** The revisions of `paths` that a commit up to `asOf` replaced. */
export async function replacedRevisions(
  store: Store,
  paths: Iterable<string>,
  asOf: number,
): Promise<PastRevision[]> {
  const revisions: PastRevision[] = [];
  for (const $in of batches(paths, 5000)) {
    const documents = await store.request(() =>
      store.revisions.find({ path: { $in }, until: { $lte: asOf } }, {
        projection: REVISION_FIELDS,
      }).toArray()
    );
    for (const document of documents) {
      const { path, from: commit, purged } = document;
      const content = purged ? "purged" : toRevision(document);
      if (content) revisions.push({ path: path!, commit, content });
    }
  }
  return revisions;
}
