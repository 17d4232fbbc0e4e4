/** The public views, and the indexes that serve them. */
import type { Document, IndexDescription } from "npm:mongodb@7.10.1";
import { LIVE } from "../format.ts";

/** What follows the prefix in a view's name. */
export const VIEW_NAMES = ["data", "runs", "workflow_runs"] as const;
export type ViewName = typeof VIEW_NAMES[number];

/** Raise this when a pipeline changes, so that the next push replaces the views. */
export const VIEWS_VERSION = 2;

/**
 * A revision's `view` field. "models" is not a view of its own: the runs view
 * looks up model names in it.
 */
type RowKind = ViewName | "models";

function rows(view: RowKind, filter?: Document): Document {
  return { $match: { view, ...LIVE, ...filter } };
}

/**
 * The indexes are partial, so history and files without view fields add no
 * entries. The views share them, because every index slows writes.
 */
export const VIEW_INDEXES: IndexDescription[] = [
  ["namespace", "isLatest", "startedAt"],
  ["modelType", "isLatest", "startedAt"],
  ["modelId", "isLatest", "startedAt"],
  ["modelName", "isLatest", "startedAt"],
  ["name", "isLatest"],
  ["isLatest"],
  ["createdAt"],
  ["startedAt"],
  ["workflowId", "startedAt"],
  ["workflowName", "startedAt"],
].map((fields) => ({
  name: `view_${fields[0]}`,
  key: Object.fromEntries(["view", ...fields].map((field) => [field, 1])),
  // The index on `modelName` covers every live row, to serve queries that no
  // other index fits.
  partialFilterExpression: {
    [fields[0] === "modelName" ? "view" : fields[0]]: { $exists: true },
    ...LIVE,
  },
}));

/**
 * A view's final projection. Fields keep their stored names, so that a user's
 * filter can use the indexes.
 */
function showing(fields: string, computed?: Document): Document {
  const kept = fields.split(" ").map((field) => [field, 1]);
  return {
    $project: { _id: "$path", ...Object.fromEntries(kept), ...computed },
  };
}

/** Each view's pipeline over the collection named `revisions`. */
export function viewPipelines(revisions: string): Record<ViewName, Document[]> {
  const timing = "status startedAt completedAt durationMs initiatedBy error";
  return {
    data: [rows("data"), ...withContent(revisions)],
    runs: [
      ...namedRuns(revisions),
      showing(
        `namespace modelType modelId modelName runId method ${timing} ` +
          "triggeredBy workflowId workflowRunId stepName parseError",
      ),
    ],
    workflow_runs: [
      rows("workflow_runs"),
      showing(
        `namespace workflowId workflowName runId ${timing} tags steps parseError`,
      ),
    ],
  };
}

/** The names of a view's top-level fields. */
export function fieldsOfView(view: ViewName): string[] {
  return Object.keys(viewPipelines("revisions")[view].at(-1)!.$project);
}

/**
 * The stages that give each run its model's name. A run's record has the name
 * only if the run produced data, so a failed run needs a look-up. Runs that
 * have the name skip the look-up, so that a filter on the name can use its
 * index.
 */
function namedRuns(revisions: string): Document[] {
  const lookingUp = [
    rows("runs", { modelName: null }),
    {
      $lookup: {
        from: revisions,
        localField: "modelId",
        foreignField: "modelId",
        pipeline: [rows("models"), { $project: { modelName: 1 } }],
        as: "models",
      },
    },
    { $set: { modelName: { $last: "$models.modelName" } } },
  ];
  return [
    rows("runs", { modelName: { $gte: "" } }),
    { $unionWith: { coll: revisions, pipeline: lookingUp } },
  ];
}

/** Joins a version's `metadata.yaml` to its `raw`, and that to its chunk's attributes. */
function withContent(revisions: string): Document[] {
  const isJson = {
    $regexMatch: {
      input: { $ifNull: ["$contentType", ""] },
      regex: "^[^;]*[/+]json\\s*(;|$)",
      options: "i",
    },
  };
  const isMissing = (field: string): Document => ({
    $eq: [{ $type: field }, "missing"],
  });
  const attributesError = {
    $switch: {
      branches: [
        { case: "$parseError", then: "$parseError" },
        { case: { $not: isJson }, then: "the content type is not JSON" },
        { case: isMissing("$raw"), then: "the content is not in the store" },
        { case: "$parsed.attributesError", then: "$parsed.attributesError" },
        {
          case: isMissing("$parsed.attributes"),
          then: "the content is not valid JSON",
        },
      ],
      default: "$$REMOVE",
    },
  };
  const rawPath = {
    $concat: ["$item", "/", { $toString: { $toLong: "$version" } }, "/raw"],
  };
  return [
    { $set: { raw: rawPath } },
    {
      $lookup: {
        from: revisions,
        localField: "raw",
        foreignField: "path",
        pipeline: [
          { $match: LIVE },
          { $project: { hash: 1, size: 1, attributes: 1, attributesError: 1 } },
        ],
        as: "raw",
      },
    },
    { $set: { raw: { $first: "$raw" } } },
    {
      $lookup: {
        from: revisions.replace(/revisions$/, "chunks"),
        localField: "raw.hash",
        foreignField: "_id",
        pipeline: [{ $project: { parsed: 1 } }],
        as: "chunk",
      },
    },
    { $set: { chunk: { $first: "$chunk" } } },
    { $set: { parsed: { $ifNull: ["$chunk.parsed", "$raw"] } } },
    showing(
      "namespace modelType modelId modelName name version isLatest " +
        "contentType tags createdAt pushedBy",
      {
        size: "$raw.size",
        attributes: { $cond: [isJson, "$parsed.attributes", "$$REMOVE"] },
        attributesError,
      },
    ),
  ];
}
