// `deno task test [files, folders or flags of deno test]`, and `test:slow`.
// This file alone says which tests run in which task, and on which servers.
import { readdirSync } from "node:fs";
import { dirname, join, relative, resolve, sep } from "node:path";
import { type Job, startRunner } from "./support/runner.ts";

// An entry of these lists is the start of a path under tests/.

/** These run on a standalone server as well as on a replica set. */
const ON_BOTH = [
  "admin/import_",
  "admin/reading_",
  "admin/restore_",
  "admin/upkeep_",
  "lock/",
  "store/",
  "sync/",
  "views/",
];

/** These are `deno task test:slow`. All others are `deno task test`. */
const SLOW = [
  "property/model_",
  "soak/",
  "sharded/",
  "cli/",
  "parity/",
  "recipes/recipes_",
  "faults/",
  "places/links_",
  "places/replica_set_",
  "services/backup_",
  "services/real_swamp_",
];

/** These need an answer within a short time-out, so nothing runs beside them. */
const ALONE = [
  "faults/failover_",
  "faults/frozen_holder_",
  "faults/silent_server_",
  "lock/",
  "places/hosted_",
  "places/links_",
  "places/replica_set_",
  "sharded/",
];

/** These start first, in this order, so that no long file is left for the end. */
const LONGEST = [
  "parity/",
  "property/",
  "soak/",
  "recipes/recipes_",
  "faults/push_",
  "faults/pull_",
  "sync/many_files_",
  "cli/",
];

const TESTS = import.meta.dirname!;
const EXTENSIONS = join(dirname(TESTS), "extensions");

/** Flags of `deno test` whose value may be the next argument. */
const TAKES_VALUE = /^--(filter|seed|reporter)$/;

function placeIn(list: string[], file: string): number {
  const path = relative(TESTS, file).replaceAll(sep, "/");
  const place = list.findIndex((start) => path.startsWith(start));
  return place < 0 ? list.length : place;
}

function isIn(list: string[], file: string): boolean {
  return placeIn(list, file) < list.length;
}

function testFiles(path: string): string[] {
  if (!Deno.statSync(path).isDirectory) return [path];
  return readdirSync(path, { recursive: true, encoding: "utf8" })
    .filter((name) => name.endsWith("_test.ts")).sort()
    .map((name) => join(path, name));
}

/** Files that are named run in either task. */
function parseArguments(): { files: string[]; flags: string[] } {
  const paths: string[] = [];
  const flags: string[] = [];
  for (const [i, arg] of Deno.args.entries()) {
    const isFlag = arg.startsWith("-") || TAKES_VALUE.test(Deno.args[i - 1]);
    if (arg !== "--" && arg !== "--slow") (isFlag ? flags : paths).push(arg);
  }
  const files = paths.length
    ? paths.flatMap((path) => testFiles(resolve(path)))
    : [TESTS, EXTENSIONS].flatMap(testFiles)
      .filter((file) => isIn(SLOW, file) === Deno.args.includes("--slow"));
  return { files, flags };
}

/** A renamed file would otherwise lose its topology or its quiet unnoticed. */
function checkLists(): void {
  const files = testFiles(TESTS);
  for (const start of [...ON_BOTH, ...SLOW, ...ALONE, ...LONGEST]) {
    if (files.some((file) => isIn([start], file))) continue;
    throw new Error(`tests/run.ts lists ${start}, which matches no test file.`);
  }
}

function jobsOf(file: string): Job[] {
  const jobs: Job[] = [{ file, topology: "replica set" }];
  if (isIn(ON_BOTH, file)) jobs.push({ file, topology: "standalone server" });
  return jobs;
}

const total = { passed: 0, failed: 0, skipped: 0 };
try {
  checkLists();
  const { files, flags } = parseArguments();
  const jobs = files
    .sort((a, b) => placeIn(LONGEST, a) - placeIn(LONGEST, b))
    .flatMap(jobsOf);
  // A long sweep may be cut short, so it must print its failures as they come.
  const isAlone = ({ file }: Job) =>
    isIn(ALONE, file) || Deno.env.get("TORTURE") === "1";
  await using runner = await startRunner(flags, total);
  await runner.sideBySide(jobs.filter((job) => !isAlone(job)));
  await runner.oneByOne(jobs.filter(isAlone));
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
