/** Computes the fields that a file's revision stores for the views. No I/O. */
import type { Document } from "npm:mongodb@7.10.1";
import { attributeFields, MAX_PARSED_BYTES } from "../../base/documents.ts";
import { nameOf, parentOf } from "../../base/paths.ts";
import {
  itemOf,
  locate,
  modelOf,
  versionDirectoryOf,
} from "../../swamp/layout.ts";
import {
  dataFields,
  modelFields,
  runFields,
  workflowRunFields,
} from "../../swamp/records.ts";

type FieldReader = (bytes: Uint8Array | undefined) => Document;

const OUTPUT = /^outputs\/(.+)\/([^/]+)\/[^/]+\.yaml$/s;
const DEFINITION = /^definitions-evaluated\/.+\.yaml$/s;
const WORKFLOW_RUN = /^workflow-runs\/([^/]+)\/workflow-run-([^/]+)\.yaml$/s;

/**
 * The fields that depend only on the path. They are computed again when a file
 * moves.
 */
export function placeFields(path: string, namespace?: string): Document {
  if (!path.endsWith(".yaml")) return {};
  const place = { namespace: locate(path, namespace).namespace };
  const directory = versionDirectoryOf(path);
  if (!directory) return readerOf(path, namespace) ? place : {};
  return {
    ...place,
    item: parentOf(directory),
    version: Number(nameOf(directory)),
    isLatest: false,
    latestAsOf: 0,
  };
}

/** Whether `contentFields` would use the file's bytes. */
export function needsContent(
  path: string,
  size: number,
  namespace?: string,
): boolean {
  return size <= MAX_PARSED_BYTES && readerOf(path, namespace) !== undefined;
}

/**
 * The fields that are parsed from the content. Never throws. Without `bytes`,
 * the file counts as too large to parse.
 */
export function contentFields(
  path: string,
  bytes: Uint8Array | undefined,
  namespace?: string,
): Document {
  return readerOf(path, namespace)?.(bytes) ?? {};
}

function readerOf(path: string, namespace?: string): FieldReader | undefined {
  const { rest } = locate(path, namespace);
  const model = versionDirectoryOf(path) && modelOf(path, namespace);
  if (model) {
    if (path.endsWith("/raw")) return attributeFields;
    const { modelType, modelId } = model;
    const name = nameOf(itemOf(path));
    return row({ view: "data", modelType, modelId, name }, dataFields);
  }
  const output = OUTPUT.exec(rest);
  if (output) {
    const [, modelType, method] = output;
    return row({ view: "runs", modelType, method }, runFields);
  }
  const run = WORKFLOW_RUN.exec(rest);
  if (run) {
    const [, workflowId, runId] = run;
    return row({ view: "workflow_runs", workflowId, runId }, workflowRunFields);
  }
  if (DEFINITION.test(rest)) return row({ view: "models" }, modelFields);
}

function row(fromPath: Document, read: FieldReader): FieldReader {
  return (bytes) => ({ ...fromPath, ...read(bytes) });
}
