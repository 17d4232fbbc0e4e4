import assert from "node:assert/strict";
import { report } from "./admin.ts";

Deno.test("stored text cannot close the report's code block or send terminal escapes", async () => {
  const result = { ok: true, summary: "Done.", paths: ["````\x1b[2J"] };
  const bytes = new TextEncoder().encode(JSON.stringify(result));
  const { markdown } = await report.execute({
    modelType: "type",
    modelId: "id",
    dataHandles: [{ name: "purge", version: 1 }],
    dataRepository: { getContent: () => Promise.resolve(bytes) },
  });
  assert.equal(markdown, "`````\nDone.\n\npaths:\n  ````\\u001b[2J\n`````\n");
});
