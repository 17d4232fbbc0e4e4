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
  // swamp indents a block by four columns.
  const table = render(result, outputWidth() - 4);
  // Stored text must not be able to end the block and be read as Markdown.
  const longest = table.matchAll(/`+/g)
    .reduce((most, [run]) => Math.max(most, run.length), 2);
  const fence = "`".repeat(longest + 1);
  return {
    markdown: `${fence}\n${table}\n${fence}\n`,
    json: { ok: result.ok, summary: result.summary },
  };
}

/** The report, as swamp loads it. swamp reads `name` from this text. */
export const report = {
  name: "@peat/mongodb-datastore/result",
  description: "The result of an admin operation, as a table",
  scope: "method",
  execute,
};
