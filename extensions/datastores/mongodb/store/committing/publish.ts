/**
 * Publishing: after the swap, writes the commit's number onto its revisions
 * ("stamps" them). Every step is idempotent and harmless if it arrives late, so
 * any process may finish another's commit.
 */
import type { Document } from "npm:mongodb@7.10.1";
import { batches, readAhead, type Sequence } from "../../base/pacing.ts";
import {
  filesOfVersion,
  isLatestFile,
  itemOf,
  versionDirectoryOf,
} from "../../swamp/layout.ts";
import {
  below,
  COMMIT_SPACE,
  CONFLICT_SPACE,
  OPEN,
  revisionId,
  STAGED,
} from "../format.ts";
import {
  type CommitRef,
  type Head,
  stored,
  unpublishedCommits,
} from "../head.ts";
import {
  mayMissDocuments,
  mongo,
  type MultiUpdate,
  type Store,
  updateRevisions,
} from "../store.ts";

/** Keeps each request well inside the reply time-out. */
const FILES_IN_REQUEST = 2500;

/** The fields of a `Write` that publishing needs. */
interface Published {
  path: string;
  content: { version?: number } | null;
  conflict?: boolean;
  isNew?: boolean;
}

/**
 * Publishes each commit in `head` that a killed or slow process has left
 * unpublished, and updates `head` to match.
 */
export async function finishPublishing(
  store: Store,
  head: Head,
): Promise<void> {
  for (const decided of unpublishedCommits(head)) {
    const documents = await store.request(() =>
      mongo(store).revisions.find({ _id: below(decided.push) }, {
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
    stored(head).records.find(({ _id }) => _id === decided.push)!.from =
      decided.commit;
  }
}

/**
 * Stamps the commit's revisions, and its record last. Returns false if the
 * record was missing and had to be created. An ordinary push takes one request,
 * or three on a sharded cluster.
 */
export async function publish(
  store: Store,
  { push, commit, at }: CommitRef,
  writes: Sequence<Published>,
): Promise<boolean> {
  const retiring = Array.from(
    batches(filesOf(writes).filter(({ isNew }) => !isNew), FILES_IN_REQUEST),
    (batch) => [update({
      path: { $in: batch.map(({ path }) => path) },
      from: { $gt: STAGED, $lt: commit },
      until: OPEN,
    }, { until: commit })],
  );

  const deletes = filesOf(writes).some(({ content }) => !content);
  const showing: MultiUpdate[][] = [];
  for (let start = 0; start < writes.length; start += FILES_IN_REQUEST) {
    const end = start + FILES_IN_REQUEST;
    const $lt = end < writes.length ? revisionId(push, end) : below(push).$lt;
    const mine = { _id: { $gte: revisionId(push, start), $lt }, from: STAGED };
    // A deletion gets `until` at once, so that it never counts as a live
    // revision.
    const history = { from: commit, until: commit };
    showing.push(
      deletes
        ? [
          update({ ...mine, deleted: true }, history),
          update({ ...mine, deleted: { $ne: true } }, { from: commit }),
        ]
        : [update(mine, { from: commit })],
    );
  }

  const flagged = stagedAsLatest(writes);
  const flagging = Array.from(
    batches(await latestVersions(store, commit, writes), FILES_IN_REQUEST),
    (batch) => flagLatest(batch, commit, flagged),
  );

  const $set = { space: COMMIT_SPACE, from: commit, until: commit, at };
  const record = {
    updateOne: { filter: { _id: push }, update: { $set }, upsert: true },
  };
  const send = (updates: MultiUpdate[]): Promise<void> =>
    updateRevisions(store, updates);
  const phases = [retiring, showing, flagging];
  let withRecord: MultiUpdate[] = [];
  if (writes.length > FILES_IN_REQUEST) {
    for (const phase of phases) await Array.fromAsync(readAhead(phase, send));
  } else if (mayMissDocuments(store)) await send(phases.flat(2));
  else withRecord = phases.flat(2);
  const { upsertedCount } = await store.request(() =>
    mongo(store).revisions.bulkWrite([...withRecord, record])
  );
  return upsertedCount === 0;
}

/**
 * The `metadata.yaml` paths in `writes` whose version is named by a `latest`
 * file in the same push. They are staged with `isLatest` already set.
 */
export function stagedAsLatest(writes: Iterable<Published>): Set<string> {
  const named = new Set(
    filesOf(writes).flatMap(({ path, content }) =>
      isLatestFile(path) ? metadataOf(itemOf(path), content?.version) : []
    ),
  );
  const written = filesOf(writes).filter(({ content }) => content);
  return new Set(written.map(({ path }) => path).filter((it) => named.has(it)));
}

function filesOf(writes: Iterable<Published>): IteratorObject<Published> {
  return Iterator.from(writes).filter(({ conflict }) => !conflict);
}

function metadataOf(item: string, version?: number): string[] {
  return version ? [filesOfVersion(`${item}/${version}`)[0]] : [];
}

function update(filter: Document, $set: Document): MultiUpdate {
  return { updateMany: { filter, update: { $set } } };
}

/**
 * For each item whose `latest` or version metadata the push writes, the version
 * that `latest` names as of `commit`.
 */
async function latestVersions(
  store: Store,
  commit: number,
  writes: Iterable<Published>,
): Promise<Map<string, number | undefined>> {
  const versions = new Map<string, number | undefined>();
  for (const { path, content } of filesOf(writes)) {
    if (isLatestFile(path)) versions.set(itemOf(path), content?.version);
  }
  const others = filesOf(writes)
    .filter(({ path, content }) =>
      content && path.endsWith("/metadata.yaml") && versionDirectoryOf(path) &&
      !versions.has(itemOf(path))
    )
    .map(({ path }) => `${itemOf(path)}/latest`);
  for (const $in of batches(new Set(others), FILES_IN_REQUEST)) {
    const latestFiles = await store.request(() =>
      mongo(store).revisions.find({
        path: { $in },
        from: { $gt: STAGED, $lte: commit },
        until: { $gt: commit },
      }, { projection: { path: 1, version: 1 } }).toArray()
    );
    for (const { path, version } of latestFiles) {
      versions.set(itemOf(path!), version);
    }
  }
  return versions;
}

/**
 * The updates that set `isLatest` on the given versions and clear it on their
 * items' other versions. They skip revisions whose flag a later commit has
 * changed.
 */
function flagLatest(
  versions: [item: string, version: number | undefined][],
  commit: number,
  flagged: ReadonlySet<string>,
): MultiUpdate[] {
  const newest = versions.flatMap((named) => metadataOf(...named))
    .filter((path) => !flagged.has(path));
  const undecided = { until: OPEN, latestAsOf: { $lt: commit } };
  const flag = update({
    path: { $in: newest },
    from: { $gt: STAGED, $lte: commit },
    ...undecided,
  }, { isLatest: true, latestAsOf: commit });
  const unflag = update({
    item: { $in: versions.map(([item]) => item) },
    ...newest.length && { path: { $nin: newest } },
    isLatest: true,
    from: { $gt: STAGED, $lt: commit },
    ...undecided,
  }, { isLatest: false, latestAsOf: commit });
  return newest.length ? [flag, unflag] : [unflag];
}
