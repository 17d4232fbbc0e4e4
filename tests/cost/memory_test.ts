import assert from "node:assert/strict";
import { teamTest } from "../support/team.ts";
import { saveVersion } from "../views/items.ts";
import { smallRecords } from "./support.ts";

teamTest(
  "a push of twelve 3.9 MB JSON results stays under 400 MB of memory",
  async (team) => {
    const a = team.machine();
    for (let version = 1; version <= 12; version++) {
      await saveVersion(
        a,
        "hosts",
        version,
        JSON.stringify(smallRecords(version)),
      );
    }
    const { config, repoDir, cachePath } = a;
    const script = `${import.meta.dirname}/push_process.ts`;
    const { stdout } = await new Deno.Command(Deno.execPath(), {
      args: [
        "run",
        "-Aq",
        script,
        JSON.stringify({ config, repoDir, cachePath }),
      ],
      stderr: "inherit",
    }).output();
    const peak = parseInt(new TextDecoder().decode(stdout));
    // About 300 MB is normal, and varies with V8's garbage collection. The bug
    // that this guards against doubles it.
    assert.ok(peak < 400e6, `${peak} bytes`);
    const parsed = { "attributes.hosts.69999.up": true };
    assert.equal(
      await team.db.collection("swamp_data").countDocuments(parsed),
      12,
    );
  },
);
