// Plays a seeded history of real swamp commands on swamp's filesystem datastore
// and on this one. Exit codes, files and what swamp shows must be the same.
//
// SWAMP_BIN        the CLI; without it these tests are skipped
// PARITY_SEEDS     such as 7 or 1-50,99
// PARITY_CHECKOUT  another checkout to test, or "filesystem" to test the test
// PARITY_CACHE     a directory that keeps the filesystem datastore's results
// PARITY_KEEP      a directory that gets the machines of each seed that fails
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { cpSync, existsSync, readdirSync } from "node:fs";
import { join, resolve } from "node:path";
import { MongoClient } from "npm:mongodb@7.10.1";
import { DATASTORE_TYPE } from "../../extensions/datastores/mongodb/config/schema.ts";
import { sharedServerUri } from "../support/mongod.ts";
import { CHECKOUT, type SwampRepo } from "../support/swamp_cli.ts";
import { difference, withoutUnfetched } from "./facts.ts";
import { historyOf } from "./history.ts";
import {
  createTemplate,
  type Datastore,
  type Observation,
  Player,
  remove,
} from "./player.ts";
import { describe, type Step } from "./script.ts";

const {
  SWAMP_BIN,
  PARITY_SEEDS = "6,8",
  PARITY_CHECKOUT = CHECKOUT,
  PARITY_CACHE,
  PARITY_KEEP,
} = Deno.env.toObject();

// Every seed uses the same paths, so that swamp bundles the extension only once
// per machine.
const root = Deno.realPathSync(Deno.makeTempDirSync({ prefix: "parity-" }));
addEventListener("unload", () => remove(root));
const templates = new Map<string, SwampRepo>();

function parseSeeds(list: string): number[] {
  return list.split(",").flatMap((range) => {
    const [, first, last = first] = range.match(/^(\d+)(?:-(\d+))?$/) ?? [];
    assert.ok(+first <= +last, `PARITY_SEEDS must be like 1-50,99: ${list}`);
    return Array.from({ length: +last - +first + 1 }, (_, i) => +first + i);
  });
}

function filesystem(side: string): Datastore {
  return { type: "filesystem", path: join(root, side, "shared") };
}

async function playerOn(side: string, datastore: Datastore): Promise<Player> {
  const { type, path } = datastore;
  if (!templates.has(type)) {
    const dir = join(root, "templates", String(templates.size));
    const source = path ? null : resolve(PARITY_CHECKOUT);
    remove(dir);
    templates.set(type, await createTemplate(dir, source));
  }
  return new Player(join(root, side), templates.get(type)!, datastore);
}

/**
 * Where the expected results are cached. They are valid only for this history,
 * this CLI path and the current files of this folder.
 */
function cacheFileOf(history: Step[]): string {
  const hash = createHash("sha256").update(
    JSON.stringify([history, SWAMP_BIN]),
  );
  for (const name of readdirSync(import.meta.dirname!).sort()) {
    hash.update(Deno.readFileSync(join(import.meta.dirname!, name)));
  }
  return join(PARITY_CACHE, `${hash.digest("hex")}.json`);
}

async function expectationsOf(history: Step[]): Promise<Observation[]> {
  const file = PARITY_CACHE && cacheFileOf(history);
  if (file && existsSync(file)) return JSON.parse(Deno.readTextFileSync(file));
  await using player = await playerOn("expected", filesystem("expected"));
  const observations: Observation[] = [];
  for (const step of history) observations.push(await player.play(step));
  // Otherwise a swamp that refuses every command would pass.
  const first = observations.find(({ code }) => code !== undefined)!;
  assert.equal(first.code, 0, `The first run failed: ${first.stderr}`);
  if (file) {
    Deno.mkdirSync(PARITY_CACHE, { recursive: true });
    Deno.writeTextFileSync(file, JSON.stringify(observations));
  }
  return observations;
}

function compare(expected: Observation, actual: Observation) {
  if (expected.code !== actual.code) {
    return `It ended with ${actual.code}, and not ${expected.code}.\n` +
      (actual.stderr || expected.stderr || "");
  }
  const [wanted, got] = [expected.facts ?? {}, actual.facts ?? {}];
  return difference(actual.lazy ? withoutUnfetched(wanted, got) : wanted, got);
}

/**
 * Plays the history up to the first difference, and returns a report of that
 * difference.
 */
async function firstDifference(history: Step[], datastore: Datastore) {
  const expected = await expectationsOf(history);
  await using player = await playerOn("actual", datastore);
  const lines: string[] = [];
  for (const [i, step] of history.entries()) {
    const actual = await player.play(step);
    lines.push(
      `${String(i + 1).padStart(3)}. ${describe(step)}` +
        (actual.code ? ` (exit ${actual.code})` : ""),
      ...(actual.stderr?.match(/mongodb-datastore:.*/g) ?? [])
        .map((warning) => `       ${warning}`),
    );
    const found = compare(expected[i], actual);
    if (!found) continue;
    return `${lines.join("\n")}\n\n` +
      `The last step differs from the filesystem datastore:\n${found}`;
  }
}

function keep(dir: string): void {
  remove(dir);
  cpSync(join(root, "actual"), dir, {
    recursive: true,
    preserveTimestamps: true,
  });
  console.log(`Its machines are in ${dir}, as they were after that step.`);
}

async function testSeed(seed: number): Promise<void> {
  const config = {
    uri: await sharedServerUri(),
    database: `t${crypto.randomUUID().replaceAll("-", "")}`,
  };
  await using client = await MongoClient.connect(config.uri);
  const datastore = PARITY_CHECKOUT === "filesystem"
    ? filesystem("actual")
    : { type: DATASTORE_TYPE, config };
  try {
    const report = await firstDifference(historyOf(seed), datastore);
    if (!report) return;
    // Print the report now, since Deno shows errors only after the last seed.
    console.log(`The history of PARITY_SEEDS=${seed}:\n${report}`);
    if (PARITY_KEEP) keep(join(PARITY_KEEP, `seed-${seed}`));
    assert.fail(`Seed ${seed} differs; its output says where.`);
  } finally {
    await client.db(config.database).dropDatabase();
  }
}

for (const seed of parseSeeds(PARITY_SEEDS)) {
  Deno.test({
    name:
      `the commands of seed ${seed} give the same results as on the filesystem datastore`,
    ignore: !SWAMP_BIN,
    sanitizeOps: false,
    sanitizeResources: false,
    fn: () => testSeed(seed),
  });
}
