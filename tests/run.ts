// `deno task test [files, folders or flags of deno test]`
import { existsSync, readdirSync } from "node:fs";
import { dirname, join, relative, resolve, sep } from "node:path";
import { startJanitor } from "./support/janitor.ts";
import { startMongod } from "./support/mongod.ts";
import { mongodBinary } from "./support/mongod_binary.ts";

const ROOT = dirname(import.meta.dirname!);
const TESTS = join(ROOT, "tests");

/** Flags of `deno test` whose value may be the next argument. */
const TAKES_VALUE = /^--(filter|seed|reporter)$/;

/** These run on a standalone server too. The rest run on a replica set, or on their own. */
const ON_BOTH =
  /^(sync|store|lock|views|admin\/(import|reading|restore|upkeep))[/_]/;

const total = { passed: 0, failed: 0, skipped: 0 };

function parseArguments(): { files: string[]; flags: string[] } {
  const paths: string[] = [];
  const flags: string[] = [];
  for (const [i, arg] of Deno.args.entries()) {
    const isFlag = arg.startsWith("-") || TAKES_VALUE.test(Deno.args[i - 1]);
    if (arg !== "--") (isFlag ? flags : paths).push(arg);
  }
  if (!paths.length) paths.push(TESTS, join(ROOT, "extensions"));
  return { files: paths.flatMap((path) => testFiles(resolve(path))), flags };
}

function testFiles(path: string): string[] {
  if (!Deno.statSync(path).isDirectory) return [path];
  return readdirSync(path, { recursive: true, encoding: "utf8" })
    .filter((name) => name.endsWith("_test.ts")).sort()
    .map((name) => join(path, name));
}

function runsOnce(file: string): boolean {
  return !ON_BOTH.test(relative(TESTS, file).replaceAll(sep, "/"));
}

async function runAgainst(members: 0 | 1, files: string[], flags: string[]) {
  if (!files.length) return;
  console.log(`\nAgainst a ${members ? "replica set" : "standalone server"}`);
  await using server = await startMongod({ members });
  const dir = await Deno.makeTempDir({ prefix: "tests-" });
  const janitor = startJanitor(dir);
  const report = join(dir, "junit.xml");
  const child = new Deno.Command(Deno.execPath(), {
    args: [
      "test",
      "-A",
      "--no-check",
      `--junit-path=${report}`,
      ...flags,
      ...files.map((file) => relative(Deno.cwd(), file)),
    ],
    env: { TEST_MONGO_URI: server.uri, MONGOD_BIN: await mongodBinary() },
  }).spawn();
  janitor.watch(child);
  const { success } = await child.status;
  tally(existsSync(report) ? await Deno.readTextFile(report) : "", success);
  await janitor.sweep();
}

function tally(junit: string, success: boolean): void {
  const failedBefore = total.failed;
  for (const testCase of junit.split("<testcase ").slice(1)) {
    if (/<(failure|error)\b/.test(testCase)) total.failed++;
    else if (/<skipped\b/.test(testCase)) total.skipped++;
    else total.passed++;
  }
  // A file that fails to load, or a crash, leaves no test case behind.
  if (!success && total.failed === failedBefore) total.failed++;
}

try {
  const { files, flags } = parseArguments();
  await runAgainst(0, files.filter((file) => !runsOnce(file)), flags);
  await runAgainst(1, files, flags);
} catch (error) {
  console.error(error);
  total.failed++;
}
const none = total.passed + total.failed === 0;
if (none) console.error("No test ran.");
console.log(
  `${total.passed} passed, ${total.failed} failed, ${total.skipped} skipped`,
);
Deno.exit(total.failed || none ? 1 : 0);
