// Everything that a release stored must be readable by every later release.
import assert from "node:assert/strict";
import { admin, storedFiles } from "../admin/support.ts";
import { modelNamed } from "../support/host.ts";
import { teamTest } from "../support/team.ts";
import { LARGE, NEWEST_FORMAT, thaw } from "./sample.ts";

const text = (bytes) => new TextDecoder().decode(bytes);

for (let format = 1; format <= NEWEST_FORMAT; format++) {
  teamTest(
    `all files, conflicts, history and records in a store of format ${format} can be read`,
    async (team) => {
      const a = await thaw(format, team);
      assert.deepEqual(await storedFiles(team), {
        ...a.files(),
        "files/large": LARGE,
        "files/edited": "synced",
        "files/unstamped": "committed",
      });
      assert.equal((await admin(a, "check")).ok, true);

      const { conflicts: [{ id }] } = await admin(a, "conflicts");
      await admin(a, "conflicts", { action: "get", id, output: "kept" });
      assert.equal(Deno.readTextFileSync(`${a.repoDir}/kept`), "loser");
      await admin(a, "restore", {
        path: "files/gone",
        commit: 1,
        confirm: true,
      });
      assert.equal(text(await a.service.fetchContent("files/gone")), "gone");

      const provider = a.provider();
      assert.deepEqual(await provider.listNamespaces(""), ["ns"]);
      const record = await provider.datastoreControlPlaneStore().get("key");
      assert.equal(text(record), "record");
      const [{ sha256 }] = await Array.fromAsync(provider.storage().list("ns"));
      assert.equal(text(await provider.storage().get("ns", sha256)), "record");
    },
  );

  teamTest(
    `a cache of format ${format} pushes its pending edit and continues its version numbers`,
    async (team) => {
      const a = await thaw(format, team);
      // Pushing the edit needs both the old mark, to find it, and the old index,
      // to show that it is no conflict.
      assert.deepEqual(await a.sync(), { pulled: 1, pushed: 1 });
      assert.equal((await storedFiles(team))["files/edited"], "unpushed");

      await a.runModel(modelNamed("web"), { attributes: { run: 3 } });
      const results = await team.db.collection("swamp_data")
        .find({ name: "result" }).sort({ version: 1 }).toArray();
      assert.deepEqual(
        results.map((it) => [it.attributes.run, it.isLatest]),
        [[1, false], [2, false], [3, true]],
      );
      assert.deepEqual(team.warnings, []);
    },
  );
}
