/**
 * Extracts the fields for the query views and the catalog from swamp's YAML
 * records. Only known scalar fields are taken, within a size budget, so YAML
 * aliases cannot make the result huge.
 */
import type { Document } from "npm:mongodb@7.10.1";
import {
  checkedKey,
  checkedText,
  MAX_PARSED_BYTES,
  toBsonNumber,
  tooLarge,
  Unrepresentable,
  UTF8,
} from "../base/documents.ts";
import { messageOf } from "../base/errors.ts";
import { parseYaml } from "./yaml.ts";

const MAX_ALIASES = 100;
/** The bytes charged to the budget for each value, in addition to its text. */
const OVERHEAD_BYTES = 32;

/** A value within a parsed record. A field of the wrong type reads as absent. */
class RecordNode {
  constructor(
    readonly value: unknown,
    readonly budget: { bytes: number },
  ) {}

  at(key: string): RecordNode {
    const found = isMapping(this.value) && Object.hasOwn(this.value, key);
    return this.#child(found ? (this.value as Document)[key] : undefined);
  }

  items(): RecordNode[] {
    if (!Array.isArray(this.value)) return [];
    return this.value.map((item) => this.#child(item));
  }

  text(key: string): string | undefined {
    const { value } = this.at(key);
    if (typeof value === "string") return checkedText(value);
  }

  date(key: string): Date | undefined {
    const date = new Date(this.text(key) ?? NaN);
    if (!Number.isNaN(+date)) return date;
  }

  tags(): Map<string, string> {
    const tags = this.at("tags");
    const keys = isMapping(tags.value) ? Object.keys(tags.value) : [];
    return new Map(keys.flatMap((key) => {
      const text = tags.text(key);
      return text === undefined ? [] : [[checkedKey(key), text]];
    }));
  }

  timing(): Document {
    const startedAt = this.date("startedAt");
    const completedAt = this.date("completedAt");
    const durationMs = startedAt && completedAt &&
      toBsonNumber(+completedAt - +startedAt);
    return { status: this.text("status"), startedAt, completedAt, durationMs };
  }

  #child(value: unknown): RecordNode {
    const length = typeof value === "string" ? value.length : 0;
    this.budget.bytes -= OVERHEAD_BYTES + 3 * length;
    if (this.budget.bytes < 0) throw new Unrepresentable("it is too large");
    return new RecordNode(value, this.budget);
  }
}

function isMapping(value: unknown): value is Document {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

function parsed(
  bytes: Uint8Array | undefined,
  pick: (record: RecordNode) => Document,
): Document {
  if (!bytes) return { parseError: tooLarge("the YAML record") };
  try {
    const record = parseYaml(UTF8.decode(bytes), MAX_ALIASES);
    if (!isMapping(record)) throw new Unrepresentable("it is not a mapping");
    return pick(new RecordNode(record, { bytes: 2 * MAX_PARSED_BYTES }));
  } catch (error) {
    const reason = messageOf(error).split("\n")[0].slice(0, 200).toWellFormed();
    return { parseError: `the YAML record cannot be read: ${reason}` };
  }
}

/** The view fields of a version's `metadata.yaml`. */
export function dataFields(bytes: Uint8Array | undefined): Document {
  return parsed(bytes, (metadata) => {
    // The version that marks an item as deleted or renamed has no data, so the
    // views leave it out.
    if (metadata.text("lifecycle") === "deleted") return { view: null };
    const tags = metadata.tags();
    return {
      modelName: tags.get("modelName"),
      contentType: metadata.text("contentType"),
      tags,
      createdAt: metadata.date("createdAt"),
    };
  });
}

/** Whether a version's `metadata.yaml` is swamp's marker for a deleted or renamed item. */
export function marksDeletion(bytes: Uint8Array): boolean {
  return dataFields(bytes).view === null;
}

/**
 * The columns of swamp's catalog that come from a version's `metadata.yaml`, or a
 * `parseError`. A swamp ignores the columns that it does not have yet.
 */
export function catalogFields(bytes: Uint8Array | undefined): Document {
  return parsed(bytes, (metadata) => {
    const [tags, owner] = [metadata.tags(), metadata.at("ownerDefinition")];
    const { value: size } = metadata.at("size");
    const { value: kept } = metadata.at("garbageCollection");
    const required = {
      id: metadata.text("id"),
      content_type: metadata.text("contentType"),
      // swamp treats a lifetime of zero as "workflow".
      lifetime: metadata.text("lifetime")?.replace(
        /^0+(mo|[yhmdw])$/,
        "workflow",
      ),
      owner_type: owner.text("ownerType"),
      owner_ref: owner.text("ownerRef"),
      created_at: metadata.date("createdAt")?.toISOString(),
    };
    if (!Object.values(required).every(Boolean)) {
      throw new Unrepresentable("it lacks a field that swamp requires");
    }
    return {
      ...required,
      model_name: tags.get("modelName") ?? "",
      spec_name: tags.get("specName") ?? "",
      data_type: tags.get("type") ?? "",
      tags: JSON.stringify(Object.fromEntries(tags)),
      streaming: Number(metadata.at("streaming").value === true),
      size: Number.isSafeInteger(size) ? size : 0,
      garbage_collection: typeof kept === "number"
        ? String(kept)
        : metadata.text("garbageCollection") ?? "",
      lifecycle: metadata.text("lifecycle") ?? "active",
      workflow_run_id: owner.text("workflowRunId") ?? "",
      workflow_name: owner.text("workflowName") ?? "",
      job_name: owner.text("jobName") ?? "",
      step_name: owner.text("stepName") ?? "",
      source: owner.text("source") ?? "",
    };
  });
}

/** The view fields of a method run's record in `outputs/`. */
export function runFields(bytes: Uint8Array | undefined): Document {
  return parsed(bytes, (run) => {
    const provenance = run.at("provenance");
    const artifacts = run.at("artifacts").at("dataArtifacts").items();
    return {
      runId: run.text("id"),
      modelId: run.text("definitionId"),
      modelName: artifacts.map((it) => it.at("tags").text("modelName"))
        .find(Boolean),
      ...run.timing(),
      error: run.at("error").text("message"),
      triggeredBy: provenance.text("triggeredBy"),
      initiatedBy: provenance.text("initiatedBy"),
      workflowId: provenance.text("workflowId"),
      workflowRunId: provenance.text("workflowRunId"),
      stepName: provenance.text("stepName"),
    };
  });
}

/**
 * The view fields of a model's evaluated definition, which swamp writes before each
 * run.
 */
export function modelFields(bytes: Uint8Array | undefined): Document {
  return parsed(bytes, (definition) => ({
    modelId: definition.text("id"),
    modelName: definition.text("name"),
  }));
}

/** The view fields of a workflow run's record. */
export function workflowRunFields(bytes: Uint8Array | undefined): Document {
  return parsed(bytes, (run) => ({
    workflowName: run.text("workflowName"),
    ...run.timing(),
    error: run.text("failureReason"),
    initiatedBy: run.text("initiatedBy"),
    tags: run.tags(),
    steps: run.at("jobs").items().flatMap((job) =>
      job.at("steps").items().map((step) => ({
        job: job.text("jobName"),
        name: step.text("stepName"),
        ...step.timing(),
        error: step.text("error"),
      }))
    ),
  }));
}

/**
 * The path, inside its namespace, of the workflow run's record that a version's
 * lifetime depends on. `data gc` deletes the whole item if that file is missing.
 */
export function runRecordKeepingAlive(
  metadata: Uint8Array,
): string | undefined {
  // Parsing is slow, and most data lives for a duration or for ever.
  const text = new TextDecoder().decode(metadata);
  if (!text || /^lifetime: ['"]?([1-9]|infinite|ephemeral)/m.test(text)) return;
  const { workflow, run } = parsed(metadata, (record) => ({
    workflow: record.at("ownerDefinition").text("workflowId"),
    run: record.at("ownerDefinition").text("workflowRunId"),
  }));
  return workflow && run &&
    `workflow-runs/${workflow}/workflow-run-${run}.yaml`;
}
