/** The public views, and the indexes that serve them. */
import type { Document, IndexDescription } from "npm:mongodb@7.10.1";
import { LIVE } from "../store/format.ts";

/** What follows the prefix in a view's name. */
export const VIEW_NAMES = ["data", "runs", "workflow_runs"] as const;
export type ViewName = typeof VIEW_NAMES[number];

function indexes(view: ViewName, keys: string[][]): IndexDescription[] {
  return keys.map((fields) => ({
    name: [view, ...fields].join("_"),
    key: Object.fromEntries(fields.map((field) => [field, 1])),
    partialFilterExpression: { view, ...LIVE },
  }));
}

/** Partial, so that history and other files cost them nothing. */
export const VIEW_INDEXES: IndexDescription[] = [
  ...indexes("data", [
    ["namespace", "isLatest"],
    ["modelType", "isLatest"],
    ["modelId", "isLatest"],
    ["modelName", "isLatest"],
    ["name", "isLatest"],
    ["isLatest"],
    ["createdAt"],
  ]),
  ...indexes("runs", [
    ["namespace", "startedAt"],
    ["modelType", "startedAt"],
    ["modelId", "startedAt"],
    ["modelName", "startedAt"],
    ["startedAt"],
  ]),
  ...indexes("workflow_runs", [
    ["namespace", "startedAt", "workflowName"],
    ["workflowId", "startedAt"],
    ["workflowName", "startedAt"],
    ["startedAt", "status"],
  ]),
];

/** Fields keep their stored names, so that a filter reaches the indexes. */
function showing(fields: string, computed?: Document): Document {
  const kept = fields.split(" ").map((field) => [field, 1]);
  return {
    $project: { _id: "$path", ...Object.fromEntries(kept), ...computed },
  };
}

/** Each view's pipeline over the collection named `revisions`. */
export function viewPipelines(revisions: string): Record<ViewName, Document[]> {
  const rows = (view: ViewName): Document => ({ $match: { view, ...LIVE } });
  const timing = "status startedAt completedAt durationMs initiatedBy error";
  return {
    data: [rows("data"), ...withContent(revisions)],
    runs: [
      rows("runs"),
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

/** Joins a version's `metadata.yaml` to its `raw`. */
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
        { case: "$raw.attributesError", then: "$raw.attributesError" },
        {
          case: isMissing("$raw.attributes"),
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
          { $project: { size: 1, attributes: 1, attributesError: 1 } },
        ],
        as: "raw",
      },
    },
    { $set: { raw: { $first: "$raw" } } },
    showing(
      "namespace modelType modelId modelName name version isLatest " +
        "contentType tags createdAt",
      {
        size: "$raw.size",
        attributes: { $cond: [isJson, "$raw.attributes", "$$REMOVE"] },
        attributesError,
      },
    ),
  ];
}
