// What the real swamp shows in a shallow cache that is used for a long time.
import assert from "node:assert/strict";
import { cliTest } from "../support/swamp_cli.ts";
import { writeModel } from "./definitions.ts";

cliTest(
  "`data query` in a shallow cache no longer shows a version that a sync has trimmed",
  async (team) => {
    const writer = await team.repo({ datastoreOnly: true });
    writeModel(writer, "web");
    const shallow = team.clone(writer);
    shallow.write(".env", "MONGO_DEPTH=1\n");
    for (const version of [1, 2]) {
      await writer.execute("web", `echo ${version}`);
      await shallow.ok("datastore", "sync");
      const { results } = await shallow.json(
        "data",
        "query",
        'modelName == "web" && name == "result"',
      );
      assert.deepEqual(results.map((it) => it.version), [version]);
    }
  },
);
