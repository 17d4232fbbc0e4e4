// The expected values are those of @std/yaml 1.1, which swamp reads and writes with.
import assert from "node:assert/strict";
import { siteOf } from "../../extensions/datastores/mongodb/admin/site.ts";
import { parseYaml } from "../../extensions/datastores/mongodb/swamp/yaml.ts";
import { admin } from "../admin/support.ts";
import { teamTest } from "../support/team.ts";
import { rows, saveVersion } from "../views/items.ts";

/** swamp writes these texts without quotes. */
const BARE_TEXTS =
  "012345678901 09 0812345 0123e45 01.5 0o17 00.1 +09 +.5 1_ 0x 0b2 0X1F 1e"
    .split(" ");

Deno.test("an unquoted YAML value is parsed as a number only if swamp would parse it as one", () => {
  for (const text of [...BARE_TEXTS, "yes", "1:30"]) {
    assert.deepEqual(parseYaml(`${text}: ${text}`), { [text]: text });
  }
  const numbers = {
    "0": 0,
    "017": 15,
    "-0x1F": -31,
    "0b11": 3,
    "1_000": 1000,
    "1.": 1,
    ".5": 0.5,
    "1_0.5e1": 105,
    "-.inf": -Infinity,
    ".NaN": NaN,
  };
  for (const [source, value] of Object.entries(numbers)) {
    assert.deepEqual(parseYaml(`n: ${source}`), { n: value }, source);
  }
});

Deno.test("only aliases count toward parseYaml's limit on aliases", () => {
  const text = "a: &a x\nb:\n  - *a\n  - [*a, '*a', {}]\nc:\nd: *a\n";
  assert.equal(parseYaml(text, 3).d, "x");
  assert.throws(() => parseYaml(text, 2), /over 2 aliases/);
});

Deno.test("admin operations read a .swamp.yaml with merge keys, flow mappings or tags, as swamp does", () => {
  const uri = "mongodb://localhost";
  const configs = [
    `\n    <<: { uri: "${uri}", prefix: other }\n    prefix: 09`,
    `\n    <<: [*shared, { prefix: "09" }]`,
    ` {\n    "uri": "${uri}",\n    "prefix": "09"\n  }`,
    ` {\n  uri: "${uri}", prefix: 09,\n}`,
    `\n    uri: "${uri}"#no space\n    prefix: !!str 09`,
  ];
  const dir = Deno.makeTempDirSync();
  using cleanUp = new DisposableStack();
  cleanUp.defer(() => Deno.removeSync(dir, { recursive: true }));
  for (const config of configs) {
    Deno.writeTextFileSync(
      `${dir}/.swamp.yaml`,
      `shared: &shared { uri: "${uri}" }\ndatastore:\n` +
        `  type: "@peat/mongodb-datastore"\n  config:${config}\n`,
    );
    assert.partialDeepStrictEqual(
      siteOf(dir).config,
      { uri, prefix: "09" },
      config,
    );
  }
});

teamTest(
  "a tag that looks like a number is text in the views, and reindex adds it to data from an earlier release",
  async (team) => {
    const a = team.machine();
    const tags = Object.fromEntries(BARE_TEXTS.map((it, at) => [`t${at}`, it]));
    const record = "contentType: application/json\nworkflowName: 09\ntags:\n" +
      Object.entries(tags).map(([key, it]) => `  ${key}: ${it}\n`).join("");
    await saveVersion(a, "state", 1, '{"bytes":3000000000}', record);
    await a.save("workflow-runs/w/workflow-run-1.yaml", record);
    await a.push();
    const assertShown = async () => {
      const [data] = await rows(team, "data", {
        "tags.t0": "012345678901",
        "attributes.bytes": { $type: "long" },
      });
      const [run] = await rows(team, "workflow_runs", { workflowName: "09" });
      assert.deepEqual([data?.tags, run?.tags], [tags, tags]);
    };
    await assertShown();

    // Rewrite the documents as an earlier release stored them.
    const revisions = team.db.collection("swamp_revisions");
    await revisions.updateMany({ tags: { $exists: true } }, {
      $set: { tags: {} },
      $unset: { workflowName: "" },
    });
    await revisions.updateOne({ attributes: { $exists: true } }, {
      $set: { attributes: { bytes: 3e9 } },
    });
    assert.equal((await admin(a, "reindex")).updated, 3);
    await assertShown();
    assert.equal((await admin(a, "reindex")).updated, 0);
  },
);
