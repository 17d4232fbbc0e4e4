// `deno run -A tests/formats/record.ts` records a sample store and cache for a
// new format.
import { createHash } from "node:crypto";
import { commit, commitUnpublished } from "../admin/support.ts";
import { modelNamed } from "../support/host.ts";
import { startMongod } from "../support/mongod.ts";
import { createTeam } from "../support/team.ts";
import { freeze, LARGE, NEWEST_FORMAT, SETTINGS } from "./sample.ts";

await using server = await startMongod({ members: 0 });
await using team = await createTeam(server.uri);
const [a, rival] = [team.machine(SETTINGS), team.machine(SETTINGS)];

await commit(a, {
  "files/large": LARGE,
  "files/gone": "gone",
  "files/edited": "synced",
  "files/contested": "winner",
});
await commit(a, { "files/gone": null });
await commit(rival, { "files/contested": "loser" });
for (const run of [1, 2]) {
  await a.runModel(modelNamed("web"), {
    attributes: { run, padding: "x".repeat(9000) },
  });
}
await a.sync();
await commitUnpublished(team, { "files/unstamped": "committed" });
await a.save("files/edited", "unpushed");

const provider = a.provider();
const bytes = new TextEncoder().encode("record");
const hash = createHash("sha256").update(bytes).digest("hex");
await provider.registerNamespace("", "ns", "repo");
await provider.datastoreControlPlaneStore().put("key", bytes);
await provider.storage().put("ns", hash, bytes);

await freeze(NEWEST_FORMAT, team, a);
