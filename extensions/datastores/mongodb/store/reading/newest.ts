/**
 * Lists the files that a shallow cache holds. The server selects them, so older
 * versions never cross the network.
 */
import type { Document } from "npm:mongodb@7.10.1";
import { batches } from "../../base/pacing.ts";
import { isWithin } from "../../base/paths.ts";
import {
  filesOfVersion,
  HISTORY,
  isLatestFile,
  itemOf,
  snapshotOfRun,
  versionDirectoryOf,
} from "../../swamp/layout.ts";
import { readChanges } from "./changes.ts";
import type { Revision } from "../format.ts";
import { type Head, unpublishedCommits } from "../head.ts";
import {
  isIntact,
  list,
  type Scoped,
  scopeFilter,
  shownBy,
} from "./listing.ts";
import { SourceChanged } from "../committing/staging.ts";
import { mongo, type Store } from "../store.ts";

const FINISHED = ["succeeded", "failed", "cancelled"];
const PATHS_IN_REQUEST = 5000;
const DIRECTORIES_IN_REQUEST = 200;

/**
 * The files of `query` as of `head`, limited to the newest `depth` versions of
 * each item and `depth` runs of each method and workflow. Also includes the
 * older files that swamp needs, which docs/namespaces.md lists. Throws
 * `SourceChanged` if the collector removed needed history meanwhile.
 */
export async function readNewest(
  store: Store,
  query: Scoped,
  head: Head,
  depth: number,
): Promise<Map<string, Revision>> {
  // The server can rank only stamped revisions. So select as of the last commit
  // before any unpublished one, and apply the later commits at the end.
  const unstamped = unpublishedCommits(head).map(({ commit }) => commit - 1);
  const asOf = Math.min(head.commit, ...unstamped);
  const files = new Map<string, Revision>();
  const read = async (
    scope: readonly string[],
    match: Document,
  ): Promise<void> => {
    const selection = { match: { ...shownBy(asOf), ...match } };
    const { entries, trailer } = await list(
      store,
      { ...query, scope },
      selection,
    );
    if (!isIntact(trailer, head, asOf)) throw new SourceChanged(scope);
    for (const { path, revision } of entries) {
      if (revision) files.set(path, revision);
    }
  };
  const rank = (kind: RegExp, stages: Document[]): Promise<Document[]> =>
    store.request(() =>
      mongo(store).revisions.aggregate([
        {
          $match: { ...scopeFilter(query.scope), ...shownBy(asOf), path: kind },
        },
        ...stages,
      ], { allowDiskUse: true, batchSize: 20_000 }).toArray()
    );

  const rankAll = async (): Promise<Document[][]> => {
    const runs = await rank(HISTORY.run, newestRuns(depth));
    const resumable = runs.flatMap((it) => it.resumable)
      .flatMap(({ runId }) => runId ?? []);
    return [
      runs,
      await rank(HISTORY.version, newestVersions(depth, resumable)),
    ];
  };

  // Each of these makes the server go through the whole history, so run them at once.
  const [[runs, steps]] = await Promise.all([
    rankAll(),
    read(query.scope, { path: { $nin: Object.values(HISTORY) } }),
  ]);
  const held = runs.flatMap((it) => [...it.newest, ...it.resumable]);
  const records = [...new Set(held.map(({ path }) => path))];
  const items = [...Map.groupBy(steps, ({ _id }) => _id.item)].map((
    [item, rows],
  ) => ({
    item,
    newest: rows.flatMap((it) => it.newest).sort((a, b) => b - a),
    pinned: rows.flatMap((it) => it.pinned.concat(it.newestOfStep ?? [])),
  }));
  const versions = items.flatMap(({ item, newest, pinned }) =>
    [...[...new Set(newest)].slice(0, depth), ...pinned].map((n) =>
      `${item}/${n}`
    )
  );
  const named = [...files.values()].filter(({ path }) => isLatestFile(path))
    .map(({ path, version }) => `${itemOf(path)}/${version}`);
  const chosen = new Set([
    ...records,
    ...[...versions, ...named].flatMap(filesOfVersion),
  ]);
  for (const $in of batches(chosen, PATHS_IN_REQUEST)) {
    await read(query.scope, { path: { $in } });
  }
  const snapshots = records.flatMap((path) => snapshotOfRun(path) ?? [])
    .filter((path) => query.scope.some((it) => isWithin(path, it)));
  for (const scope of batches(snapshots, DIRECTORIES_IN_REQUEST)) {
    await read(scope, {});
  }

  if (asOf === head.commit) return files;
  const later = await readChanges(store, {
    ...query,
    after: asOf,
    asOf: head.commit,
  });
  if (later.complete) files.clear();
  // A deleted version may uncover any older one, so take its item whole.
  const deleted = later.files.keys()
    .filter((path) => !later.files.get(path) && versionDirectoryOf(path));
  const uncovered = new Set(deleted.map(itemOf));
  for (const scope of batches(uncovered, DIRECTORIES_IN_REQUEST)) {
    await read(scope, {});
  }
  for (const [path, revision] of later.files) {
    if (revision) files.set(path, revision);
    else files.delete(path);
  }
  return files;
}

/**
 * A MongoDB expression for the groups that `regex` captures in a revision's
 * path.
 */
function captured(regex: RegExp): Document {
  return {
    $let: {
      vars: { found: { $regexFind: { input: "$path", regex } } },
      in: "$$found.captures",
    },
  };
}

/**
 * Pipeline stages that find each method's and workflow's newest `depth` runs,
 * and the runs that swamp could resume. A record pushed with `queryable` off has
 * no status, and counts as unfinished.
 */
function newestRuns(depth: number): Document[] {
  const run = { path: "$path", runId: "$runId" };
  const pushIf = (condition: Document): Document => ({
    $push: { $cond: [condition, run, "$$REMOVE"] },
  });
  const isWorkflowRun = { $eq: ["$view", "workflow_runs"] };
  return [
    {
      $project: {
        path: 1,
        view: 1,
        status: 1,
        runId: 1,
        startedAt: 1,
        from: 1,
      },
    },
    { $sort: { startedAt: -1, from: -1, path: -1 } },
    {
      $group: {
        _id: captured(HISTORY.run),
        newest: { $push: run },
        open: pushIf({ $not: { $in: ["$status", FINISHED] } }),
        failed: pushIf({
          $and: [isWorkflowRun, { $eq: ["$status", "failed"] }],
        }),
      },
    },
    {
      $project: {
        newest: { $slice: ["$newest", depth] },
        // Unless it is told which run, swamp resumes a failed one only if there
        // is no second. So a cache that had just one would resume the wrong run.
        resumable: {
          $concatArrays: ["$open", { $slice: ["$failed", Math.max(2, depth)] }],
        },
      },
    },
  ];
}

/**
 * Pipeline stages that give the newest version numbers for each item and
 * workflow step. Steps are kept apart, because swamp treats each step's newest
 * version as a latest one. Each number appears up to twice, once for each of
 * its version's files. A version pushed with `queryable` off does not show its
 * run or step, so it is always included.
 */
function newestVersions(depth: number, resumableRuns: unknown[]): Document[] {
  const isPinned = {
    $or: [
      { $in: ["$run", { $literal: resumableRuns }] },
      { $and: ["$isMetadata", { $eq: [{ $type: "$view" }, "missing"] }] },
    ],
  };
  return [
    {
      $project: {
        _id: 0,
        view: 1,
        parts: captured(HISTORY.version),
        run: "$tags.workflowRunId",
        step: "$tags.step",
        isMetadata: { $regexMatch: { input: "$path", regex: /yaml$/ } },
      },
    },
    { $set: { number: { $toLong: { $last: "$parts" } } } },
    { $sort: { number: -1 } },
    {
      $group: {
        _id: { item: { $first: "$parts" }, step: "$step" },
        newestOfStep: { $max: { $cond: ["$isMetadata", "$number", null] } },
        newest: { $push: "$number" },
        pinned: { $addToSet: { $cond: [isPinned, "$number", "$$REMOVE"] } },
      },
    },
    { $set: { newest: { $slice: ["$newest", 2 * depth] } } },
  ];
}
