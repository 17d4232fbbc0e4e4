import assert from "node:assert/strict";
import { BSON } from "npm:mongodb@7.10.1";
import { type Team, teamTest } from "../support/team.ts";
import { metadata, migrate, rows, saveVersion } from "./items.ts";

const MIB = 1024 * 1024;

interface Case {
  raw: string | Uint8Array;
  record?: string;
  /** The expected attributes, in a form that BSON encodes exactly. */
  value?: unknown;
  error?: RegExp;
}

const nested = (depth: number) => "[".repeat(depth) + "]".repeat(depth);
const bomb = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" +
  Array.from(
    { length: 11 },
    (_, i) => `a${i + 1}: &a${i + 1} [${Array(9).fill(`*a${i}`)}]\n`,
  ).join("");

/**
 * A case whose JSON keys must arrive as plain keys, with no special meaning.
 */
function literal(raw: string): Case {
  const value = JSON.parse(
    raw,
    (_, it) =>
      it && typeof it === "object" && !Array.isArray(it)
        ? new Map(Object.entries(it))
        : it,
  );
  return { raw, value };
}

const KEPT: Record<string, Case> = {
  "dots": literal('{"a.b":1,"a":{"b":2},".":3,"":4}'),
  "dollars": literal('{"$set":{"$gt":1},"$":"$path","x":"$$ROOT"}'),
  "proto": literal('{"__proto__":{"admin":true},"constructor":1}'),
  "driver-words": literal('{"_bsontype":"Long","toBSON":1,"_id":[1]}'),
  "extended-json": literal(
    '{"at":{"$date":"2026-01-01T00:00:00Z"},"n":{"$numberLong":"1"}}',
  ),
  "reference": literal('{"$ref":"#/x","y":{"$id":1,"$ref":2,"$db":3}}'),
  "array": literal('[1,{"a":[]},"x"]'),
  "text": literal('"$size"'),
  "null": literal("null"),
  "false": literal("false"),
  "nul-in-text": literal('{"a":"x\\u0000y"}'),
  "deepest": literal(nested(40)),
  "chunked": literal(JSON.stringify({ text: "x".repeat(2 * MIB) })),
  "numbers": {
    raw:
      "[9007199254740993,-9223372036854775808,18446744073709551617,1e400,0.1]",
    value: [
      9007199254740993n,
      -9223372036854775808n,
      BSON.Decimal128.fromString("18446744073709551617"),
      BSON.Decimal128.fromString("1e400"),
      0.1,
    ],
  },
  "long-but-plain": literal(
    '{"a":0.30000000000000004,"id":"12345678901234567890","b":1e300}',
  ),
  "wide-integers": {
    raw:
      "[2147483647,2147483648,-2147483648,-2147483649,9007199254740991,3000000000.5]",
    value: [
      2147483647,
      2147483648n,
      -2147483648,
      -2147483649n,
      9007199254740991n,
      3000000000.5,
    ],
  },
  "bare-integer": { raw: "9007199254740993", value: 9007199254740993n },
  "spaced-numbers": {
    raw: '{"a":\t-9007199254740993,"b":[\n1e-400]}',
    value: { a: -9007199254740993n, b: [BSON.Decimal128.fromString("1e-400")] },
  },
  "json-suffix": {
    ...literal('{"a":1}'),
    record: metadata("application/ld+json; charset=utf-8"),
  },
};

const REFUSED: Record<string, Case> = {
  "broken": { raw: '{"a":', error: /not valid JSON/ },
  "empty": { raw: "", error: /not valid JSON/ },
  "not-utf8": { raw: Uint8Array.of(34, 255, 34), error: /not valid JSON/ },
  "plain": { raw: "1", record: metadata("text/plain"), error: /is not JSON/ },
  "large": { raw: `"${"x".repeat(4 * MIB)}"`, error: /too large: over 4 MiB/ },
  "swelling": { raw: `[${Array(MIB).fill(0)}]`, error: /too large as BSON/ },
  "deep": { raw: nested(41), error: /nested too deep/ },
  "bottomless": { raw: nested(200_000), error: /nested too deep/ },
  "digits": { raw: "1".repeat(40), error: /too many digits/ },
  "nul-in-key": { raw: '{"a\\u0000":1}', error: /NUL/ },
  "surrogate": { raw: '"\\ud800"', error: /surrogate/ },
  "broken-yaml": { raw: "1", record: "a: [", error: /YAML record cannot/ },
  "yaml-list": { raw: "1", record: "- a", error: /not a mapping/ },
  "deep-yaml": {
    raw: "1",
    record: nested(50_000),
    error: /YAML record cannot/,
  },
  "large-yaml": {
    raw: "1",
    record: `#${"x".repeat(4 * MIB)}`,
    error: /YAML record is too large/,
  },
  "alias-bomb": {
    raw: "1",
    record: `${bomb}b: [*a11, *a11, *a11]`,
    error: /alias/i,
  },
};

/**
 * The small cases, padded with spaces so that their attributes are stored in a
 * chunk.
 */
function padded(cases: Record<string, Case>, bytes: number) {
  return Object.fromEntries(
    Object.entries(cases)
      .filter(([, { raw, record }]) =>
        typeof raw === "string" && raw.length < bytes && !record
      )
      .map(([name, it]) => [name, { ...it, raw: it.raw + " ".repeat(bytes) }]),
  );
}

/**
 * Compares the raw BSON, so that the driver's decoding cannot hide a
 * difference.
 */
async function assertShown(team: Team, name: string, { value, error }: Case) {
  const find = (projection) =>
    team.db.collection("swamp_data")
      .find({ name, isLatest: true }, { projection, raw: true }).toArray();
  const attributes = await find({ _id: 0, attributes: 1 });
  const expected = BSON.serialize(error ? {} : { attributes: value });
  assert.equal(attributes.length, 1, name);
  assert.ok(attributes[0].equals(expected), `the attributes of ${name}`);
  const [reason] = await find({ attributesError: 1 });
  assert.match(BSON.deserialize(reason).attributesError ?? "", error ?? /^$/);
}

for (
  const [sentence, cases] of [
    ["the data view shows JSON with unusual keys and numbers exactly", KEPT],
    [
      "the data view gives the reason when content cannot be shown as attributes",
      REFUSED,
    ],
    [
      "the data view shows unusual JSON exactly when it is stored in a chunk",
      padded(KEPT, 5000),
    ],
    [
      "the data view gives the reason when content in a chunk cannot be shown as attributes",
      padded(REFUSED, 40_000),
    ],
  ] as const
) {
  teamTest(
    `${sentence}, also after a migration and a rewrite`,
    async (team) => {
      const a = team.machine();
      const assertAllShown = async () => {
        for (const [name, it] of Object.entries(cases)) {
          await assertShown(team, name, it);
        }
        const fresh = team.machine();
        await fresh.pull();
        assert.deepEqual(Object.keys(fresh.files()), Object.keys(a.files()));
        for (const path of Object.keys(a.files())) {
          const [theirs, ours] = [fresh, a].map((it) => it.at(path));
          assert.deepEqual(Deno.readFileSync(theirs), Deno.readFileSync(ours));
        }
      };
      for (const [name, { raw, record }] of Object.entries(cases)) {
        await saveVersion(a, name, 1, raw, record);
      }
      await a.push();
      await assertAllShown();

      await migrate(a, "infra");
      await assertAllShown();

      for (const path of Object.keys(a.files())) {
        if (path.endsWith("/raw")) await a.save(path, '"plain"');
        if (path.endsWith(".yaml")) await a.save(path, metadata());
      }
      await a.push({ namespace: "infra" });
      for (const name of Object.keys(cases)) {
        await assertShown(team, name, literal('"plain"'));
      }
      assert.deepEqual(team.warnings, []);
    },
  );
}

teamTest(
  "tags whose names have dots, $ or special meanings keep their names and text values",
  async (team) => {
    const a = team.machine();
    const record = "tags: { a.b: x, $set: y, __proto__: z, on: 2026-01-01 }";
    await saveVersion(a, "state", 1, "1", record);
    await a.push();
    await migrate(a, "infra");
    const [{ tags }] = await rows(team, "data");
    assert.deepEqual(Object.entries(tags), [
      ["a.b", "x"],
      ["$set", "y"],
      ["__proto__", "z"],
      ["on", "2026-01-01"],
    ]);
  },
);

teamTest(
  "the run views show a parseError for a record that cannot be read",
  async (team) => {
    const a = team.machine();
    const step = `step: &s { stepName: ${"x".repeat(100_000)} }`;
    const job = `job: &j { steps: [${Array(45).fill("*s")}] }`;
    await a.save("outputs/t/m/run.yaml", "status: [");
    await a.save(
      "workflow-runs/w/workflow-run-1.yaml",
      `${step}\n${job}\njobs: [${Array(45).fill("*j")}]`,
    );
    assert.equal(await a.push(), 2);
    const [run] = await rows(team, "runs");
    assert.deepEqual([run.modelType, run.method], ["t", "m"]);
    assert.match(run.parseError, /YAML record cannot be read/);
    const [workflowRun] = await rows(team, "workflow_runs");
    assert.match(workflowRun.parseError, /too large/);
  },
);
