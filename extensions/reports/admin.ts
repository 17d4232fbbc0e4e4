/**
 * Shows the admin model's result as the table that the command line prints.
 *
 * @module
 */
import { outputWidth, render } from "../datastores/mongodb/admin/render.ts";

/** The part of swamp's report context that this report uses. */
export interface ReportContext {
  modelType: unknown;
  modelId: string;
  dataHandles: { name: string; version: number }[];
  dataRepository: {
    getContent(
      type: unknown,
      modelId: string,
      name: string,
      version: number,
    ): Promise<Uint8Array | null>;
  };
}

/** What swamp prints, and what it prints with `--json`. */
export interface ReportResult {
  markdown: string;
  json: Record<string, unknown>;
}

async function execute(context: ReportContext): Promise<ReportResult> {
  const { dataRepository, modelType, modelId, dataHandles: [handle] } = context;
  const bytes = handle && await dataRepository
    .getContent(modelType, modelId, handle.name, handle.version);
  if (!bytes) return { markdown: "", json: {} };
  const result = JSON.parse(new TextDecoder().decode(bytes));
  // Leave room for the four columns by which swamp indents a code block.
  const table = render(result, outputWidth() - 4);
  // Make the fence longer than any run of backticks, so that stored text cannot
  // close the block.
  const longest = table.matchAll(/`+/g)
    .reduce((most, [run]) => Math.max(most, run.length), 2);
  const fence = "`".repeat(longest + 1);
  return {
    markdown: `${fence}\n${table}\n${fence}\n`,
    json: { ok: result.ok, summary: result.summary },
  };
}

/**
 * The report that swamp loads. swamp finds `name` by scanning this source, so keep
 * it a literal.
 */
export const report = {
  name: "@peat/mongodb-datastore/result",
  description: "The result of an admin operation, as a table",
  scope: "method",
  execute,
};
