/**
 * Stamps a decided commit's number onto its revisions. Every step is
 * idempotent, and harmless however late it arrives, so anyone may finish it.
 */
import type { AnyBulkWriteOperation, Document } from "npm:mongodb@7.10.1";
import {
  filesOfVersion,
  groupOf,
  isLatestPointer,
  versionDirectoryOf,
} from "../layout.ts";
import { batches } from "../pacing.ts";
import {
  below,
  COMMIT_SPACE,
  type CommitRef,
  CONFLICT_SPACE,
  LIVE,
  OPEN,
  type RevisionDocument,
  revisionId,
  STAGED,
} from "./format.ts";
import { type Head, unpublishedCommits } from "./head.ts";
import type { Store } from "./store.ts";

/** Keeps each request well inside the reply time-out. */
const FILES_IN_REQUEST = 5000;

type Update = AnyBulkWriteOperation<RevisionDocument>;

/** What publishing needs to know of a push's writes, in their order. */
export interface Published {
  path: string;
  content: { version?: number } | null;
  conflict?: boolean;
  isNew?: boolean;
}

/** Publishes what a killed or slow committer left unfinished. */
export async function finishPublishing(
  store: Store,
  head: Head,
): Promise<void> {
  for (const decided of unpublishedCommits(head)) {
    const documents = await store.request(() =>
      store.revisions.find({ _id: below(decided.push) }, {
        projection: { space: 1, path: 1, deleted: 1, version: 1 },
        batchSize: 20_000,
      }).toArray()
    );
    const writes = documents.map(({ space, path, deleted, version }) => ({
      path: String(path),
      content: deleted ? null : { version },
      conflict: space === CONFLICT_SPACE,
    }));
    await publish(store, decided, writes);
    head.records.find(({ _id }) => _id === decided.push)!.from = decided.commit;
  }
}

/**
 * One request for an ordinary push. The commit's record is stamped last; false
 * if it was not there, and had to be made.
 */
export async function publish(
  store: Store,
  { push, commit, at }: CommitRef,
  writes: readonly Published[],
): Promise<boolean> {
  const files = writes.filter(({ conflict }) => !conflict);
  const requests: Update[][] = [];
  const replacing = files.filter(({ isNew }) => !isNew);
  for (const batch of batches(replacing, FILES_IN_REQUEST)) {
    requests.push([update({
      path: { $in: batch.map(({ path }) => path) },
      from: { $gt: STAGED, $lt: commit },
      until: OPEN,
    }, { until: commit })]);
  }
  const deletes = files.some(({ content }) => !content);
  for (let start = 0; start < writes.length; start += FILES_IN_REQUEST) {
    const end = start + FILES_IN_REQUEST;
    const $lt = end < writes.length ? revisionId(push, end) : below(push).$lt;
    const mine = { _id: { $gte: revisionId(push, start), $lt }, from: STAGED };
    // A deletion is history from the start: it is never a live revision.
    const history = { from: commit, until: commit };
    requests.push([
      ...deletes ? [update({ ...mine, deleted: true }, history)] : [],
      update(mine, { from: commit }),
    ]);
  }
  const latest = await latestVersions(store, commit, files);
  for (const batch of batches(latest, FILES_IN_REQUEST)) {
    requests.push(flagLatest(batch, commit));
  }
  const $set = { space: COMMIT_SPACE, from: commit, until: commit, at };
  requests.push([
    { updateOne: { filter: { _id: push }, update: { $set }, upsert: true } },
  ]);

  const few = writes.length <= FILES_IN_REQUEST;
  let made = 0;
  for (const updates of few ? [requests.flat()] : requests) {
    const result = await store.request(() =>
      store.revisions.bulkWrite(updates)
    );
    made += result.upsertedCount;
  }
  return made === 0;
}

function update(filter: Document, $set: Document): Update {
  return { updateMany: { filter, update: { $set } } };
}

/** The newest version, as of `commit`, of each item whose flag may be wrong. */
async function latestVersions(
  store: Store,
  commit: number,
  files: readonly Published[],
): Promise<Map<string, number | undefined>> {
  const versions = new Map<string, number | undefined>();
  for (const { path, content } of files) {
    if (isLatestPointer(path)) versions.set(groupOf(path), content?.version);
  }
  const others = files
    .filter(({ path, content }) =>
      content && path.endsWith("/metadata.yaml") && versionDirectoryOf(path) &&
      !versions.has(groupOf(path))
    )
    .map(({ path }) => `${groupOf(path)}/latest`);
  for (const $in of batches(new Set(others), FILES_IN_REQUEST)) {
    const pointers = await store.request(() =>
      store.revisions.find({
        path: { $in },
        from: { $gt: STAGED, $lte: commit },
        until: { $gt: commit },
      }, { projection: { path: 1, version: 1 } }).toArray()
    );
    for (const { path, version } of pointers) {
      versions.set(groupOf(path!), version);
    }
  }
  return versions;
}

/** Moves `isLatest` to the named versions, unless a later commit has moved it. */
function flagLatest(
  versions: [item: string, version: number | undefined][],
  commit: number,
): Update[] {
  const newest = versions.flatMap(([item, version]) =>
    version ? filesOfVersion(`${item}/${version}`)[0] : []
  );
  const undecided = {
    ...LIVE,
    from: { $gt: STAGED, $lte: commit },
    latestAsOf: { $lt: commit },
  };
  const items = versions.map(([item]) => item);
  return [
    update({ path: { $in: newest }, ...undecided }, {
      isLatest: true,
      latestAsOf: commit,
    }),
    update({ item: { $in: items }, isLatest: true, ...undecided }, {
      isLatest: false,
      latestAsOf: commit,
    }),
  ];
}
