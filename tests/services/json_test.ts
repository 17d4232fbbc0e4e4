// Stored JSON comes out of `query` as it went in.
import assert from "node:assert/strict";
import * as fc from "npm:fast-check@5.0.1";
import { admin } from "../admin/support.ts";
import { teamTest } from "../support/team.ts";
import { saveVersion } from "../views/items.ts";

/** Keys that have a special meaning to the driver, the server or JavaScript. */
const key = fc.oneof(
  fc.constantFrom("$ref", "$id", "$db"),
  fc.constantFrom(
    "$date",
    "$numberLong",
    "$oid",
    "$code",
    "$$ROOT",
    "_bsontype",
    "__proto__",
    "toJSON",
    "toBSON",
    "_id",
    "a.b",
    "",
    "0",
    "\ufeffa",
  ),
  fc.string({ unit: "grapheme", maxLength: 3 }),
);
const text = fc.oneof(
  fc.constantFrom("common.json", "a.b.c", "$size", "\0", "\ufeff"),
  fc.string({ unit: "grapheme" }),
);
const { json } = fc.letrec((tie) => ({
  json: fc.oneof(
    { maxDepth: 4 },
    fc.constantFrom(null, true, false),
    text,
    fc.maxSafeInteger(),
    // Stay below 1e15: `query` wraps larger whole numbers so that JSON does not
    // round them.
    fc.double({ min: -1e15, max: 1e15, noNaN: true }),
    fc.array(tie("json"), { maxLength: 4 }),
    tie("object"),
    tie("reference"),
  ),
  object: fc.array(fc.tuple(key, tie("json")), { maxLength: 5 }).map(
    Object.fromEntries,
  ),
  reference: fc.tuple(tie("json"), text, tie("object"))
    .map(([$id, $ref, rest]) => ({ $id, $ref, ...rest })),
}));

teamTest(
  "`query` returns any stored JSON unchanged, for the current state and for a past commit",
  async (team) => {
    const a = team.machine();
    const seed = Number(Deno.env.get("SEED") ?? 1);
    const schema = { $id: "host", $ref: "common.json", title: "Host" };
    const texts = [{ schema }, ...await fc.sample(json, { seed, numRuns: 300 })]
      .map((it) => JSON.stringify(it));
    for (const [at, raw] of texts.entries()) {
      await saveVersion(a, "state", at + 1, raw);
    }
    await a.push();
    for (const moment of [{}, { commit: 1 }]) {
      const { documents } = await admin(a, "query", {
        sort: { version: 1 },
        limit: 1000,
        ...moment,
      });
      assert.deepEqual(
        documents.map((it) => JSON.stringify(it.attributes)),
        texts,
        `SEED=${seed}`,
      );
      assert.deepEqual(documents[0].createdAt, {
        $date: "2026-03-04T05:06:07.008Z",
      });
    }
  },
);

teamTest("diff shows an integer of over 32 bits as a number", async (team) => {
  const a = team.machine();
  for (const version of [1, 2]) {
    await saveVersion(a, "state", version, `{"bytes":${version * 3e9}}`);
    await a.push();
  }
  const report = JSON.stringify(await admin(a, "diff", { commit: 1 }));
  assert.match(report, /"before":3000000000,"after":6000000000/);
});
