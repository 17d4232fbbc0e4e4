import assert from "node:assert/strict";
import { join } from "node:path";
import { DATASTORE_TYPE } from "./config/schema.ts";
import { datastore } from "./mod.ts";

const read = (path: string) =>
  Deno.readTextFileSync(join(import.meta.dirname!, path));

Deno.test("the text that swamp searches names the datastore's type", () => {
  // Not the whole declaration: swamp would take this file for a datastore too.
  const [, type] = /= {\s*type: "(.*)"/.exec(read("mod.ts"))!;
  assert.equal(type, "@peat/mongodb-datastore");
  assert.equal(DATASTORE_TYPE, type);
  assert.ok(read("../../../manifest.yaml").includes(`\nname: "${type}"\n`));
});

Deno.test("a URI alone is a whole config", () => {
  assert.deepEqual(
    datastore.configSchema.parse({ uri: "mongodb://localhost" }),
    {
      uri: "mongodb://localhost",
      passwordEnv: "MONGO_PASSWORD",
      prefix: "swamp",
      historyDays: 7,
      queryable: true,
    },
  );
});

Deno.test("createProvider checks the raw config that swamp hands it", () => {
  assert.throws(
    () => datastore.createProvider({ uri: "mongodb://localhost", db: "x" }),
    { code: "bad_config", message: /unknown key db/ },
  );
});
