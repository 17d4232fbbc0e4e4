// `deno task bench --help`. The table goes to stdout and progress to stderr.
import { cpus, totalmem } from "node:os";
import { join } from "node:path";
import { MongoClient } from "npm:mongodb@7.10.1";
import { startJanitor } from "../tests/support/janitor.ts";
import { type Mongod, startMongod } from "../tests/support/mongod.ts";
import { bundle } from "./bundle.ts";
import { type Options, parseOptions, usage } from "./options.ts";
import { inTurns, type Row } from "./row.ts";
import { admin } from "./rows/admin.ts";
import { cold, job, shallow } from "./rows/cold.ts";
import { handoff, team } from "./rows/contention.ts";
import { load, marks } from "./rows/local.ts";
import { history, october, run, size, space } from "./rows/runs.ts";
import { append, first, growth, huge, large } from "./rows/transfers.ts";
import { whole } from "./rows/whole.ts";
import { json, namespace, reads, snapshots, unchanged } from "./rows/year.ts";
import { type Results, tableHead, tableLine } from "./table.ts";

const ROWS: Record<string, Row> = {
  october,
  run,
  whole,
  cold,
  shallow,
  job,
  space,
  unchanged,
  namespace,
  snapshots,
  json,
  reads,
  history,
  size,
  first,
  growth,
  large,
  huge,
  append,
  handoff,
  team,
  marks,
  load,
  admin,
};

/**
 * Prints the report. Returns false if a module failed or pulled the wrong
 * files.
 */
async function bench(options: Options): Promise<boolean> {
  const dir = await Deno.makeTempDir({ prefix: "bench-" });
  const janitor = startJanitor(dir);
  const roles = options.subjects.map(({ role }) => role);
  const bundleOf = (role: string) => join(dir, `${role}.js`);
  for (const { role, path } of options.subjects) {
    await bundle(path, bundleOf(role));
  }
  await using server = await startMongod({
    members: 1,
    auth: true,
    args: ["--wiredTigerCacheSizeGB=1"],
  });

  const table = [tableHead(roles)];
  const failures: string[] = [];
  for (const name of options.rows) {
    const row = ROWS[name];
    const results: Results = {};
    const canRun = !row.needs || Deno.env.get(row.needs);
    console.error(
      canRun
        ? `Measuring ${name}`
        : `Not measuring ${name}: ${row.needs} is not set`,
    );
    const subjects = options.subjects.filter(({ role }) =>
      canRun && !(role === "peer" && row.withoutPeer) &&
      !(role === "floor" && row.withoutFloor)
    );
    await inTurns(subjects.map(({ role, config }) => async () => {
      const rig = {
        role,
        server,
        bundle: bundleOf(role),
        config,
        dir,
        janitor,
      };
      results[role] = await row.measure(rig, options).catch((error: Error) => {
        failures.push(`- Failed: ${name}, ${role}: ${error.message}`);
        return error;
      });
    }));
    const lines = row.lines(options).map((l) => tableLine(l, roles, results));
    table.push(...lines);
  }
  console.log(
    [...table, "", ...failures, ...await notes(server, options)].join("\n"),
  );
  return !failures.length;
}

async function notes(
  server: Mongod,
  { scale, quick }: Options,
): Promise<string[]> {
  await using client = new MongoClient(server.uri);
  const { version } = await client.db("admin").command({ buildInfo: 1 });
  const memory = (totalmem() / 2 ** 30).toFixed(1);
  return [
    `- Hardware: ${navigator.hardwareConcurrency} cores of ${
      cpus()[0].model
    }, ${memory} GiB of memory, ${Deno.build.os} ${Deno.build.arch}.`,
    `- Deno ${Deno.version.deno}; MongoDB ${version} on the same machine, a one-member replica set with SCRAM.`,
    `- Medians of ${scale.samples} samples, or of ${scale.longSamples} for long and relayed work. Each store of files was pulled to an empty cache and compared with what was pushed.`,
    "- Each command is a new process, but for the lock's hand-over and the machines that run at once. Times leave out process start, loading the bundle and swamp's own writes.",
    ...(quick ? ["- Quick scale: the targets are set for the full one."] : []),
  ];
}

let options;
try {
  options = parseOptions(Deno.args, Object.keys(ROWS));
} catch (error) {
  console.error(`${(error as Error).message}\n\n${usage(Object.keys(ROWS))}`);
  Deno.exit(2);
}
if (options) Deno.exit(await bench(options) ? 0 : 1);
console.log(usage(Object.keys(ROWS)));
