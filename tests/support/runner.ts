// Runs test files, each in its own process and on a server that no other file
// is using. `deno test --parallel` is not suitable: its files share one set of
// environment variables, and tests change them.
import { Buffer } from "node:buffer";
import { existsSync, statfsSync } from "node:fs";
import { availableParallelism, freemem } from "node:os";
import { join, relative } from "node:path";
import { startJanitor } from "./janitor.ts";
import { type Mongod, startMongod } from "./mongod.ts";
import { mongodBinary } from "./mongod_binary.ts";

/** One test file on one kind of server. */
export interface Job {
  file: string;
  topology: "standalone server" | "replica set";
}

/** Tests and their steps, by outcome. */
export interface Counts {
  passed: number;
  failed: number;
  skipped: number;
}

const GIB = 2 ** 30;
const MEMORY_DISK = "/dev/shm";

/** More than the cores, because a test spends part of its time waiting. */
const AT_ONCE = Math.min(availableParallelism() + 1, 6);

/**
 * A file is killed after this long. Its output is held back until it ends, so a
 * hang would otherwise show nothing.
 */
const HUNG_AFTER_MS = 20 * 60_000;

/** Adds each file's results to `total`. Stop it with `await using`. */
export async function startRunner(flags: string[], total: Counts) {
  const MONGOD_BIN = await mongodBinary();
  if (!Deno.env.get("TEST_MONGOD_DIR") && hasRoomInMemory()) {
    Deno.env.set("TEST_MONGOD_DIR", MEMORY_DISK);
  }
  const dir = await Deno.makeTempDir({ prefix: "tests-" });
  const janitor = startJanitor(dir);
  const idle: Record<Job["topology"], Mongod[]> = {
    "standalone server": [],
    "replica set": [],
  };
  const failedJobs: string[] = [];

  async function run({ file, topology }: Job, holdOutput: boolean) {
    const server = idle[topology].pop() ??
      await startMongod({ members: topology === "replica set" ? 1 : 0 });
    const path = relative(Deno.cwd(), file);
    const title = `${path}, on a ${topology}`;
    const report = join(dir, `${crypto.randomUUID()}.xml`);
    const output = holdOutput ? "piped" : "inherit";
    if (!holdOutput) console.log(`== ${title}`);
    const child = new Deno.Command(Deno.execPath(), {
      args: [
        "test",
        "-A",
        "--no-check",
        `--junit-path=${report}`,
        ...flags,
        path,
      ],
      env: { TEST_MONGO_URI: server.uri, MONGOD_BIN },
      stdout: output,
      stderr: output,
    }).spawn();
    janitor.watch(child);
    if (holdOutput) console.log(`== ${title}\n${await outputOf(child)}`);
    const { success } = await child.status;
    idle[topology].push(server);
    const failedBefore = total.failed;
    tally(total, existsSync(report) ? Deno.readTextFileSync(report) : "");
    if (success) return;
    failedJobs.push(title);
    // A file that fails to load, or a crash, leaves no test case behind.
    if (total.failed === failedBefore) total.failed++;
  }

  return {
    /**
     * Runs the jobs in parallel, starting them in order, and prints each job's
     * output in one piece.
     */
    async sideBySide(jobs: Job[]): Promise<void> {
      const queue = jobs.values();
      const workers = Array.from({ length: AT_ONCE }, async () => {
        for (const job of queue) await run(job, jobs.length > 1);
      });
      await Promise.allSettled(workers);
      await Promise.all(workers);
    },

    /** Prints the output as it comes. */
    async oneByOne(jobs: Job[]): Promise<void> {
      for (const job of jobs) await run(job, false);
    },

    async [Symbol.asyncDispose]() {
      await Promise.all(Object.values(idle).flat().map((it) => it.stop()));
      await janitor.sweep();
      for (const title of failedJobs) console.log(`FAILED: ${title}`);
    },
  };
}

/**
 * Whether the servers' data fits on the memory disk, which in a container is
 * often too small. The memory disk is faster, because every test creates a
 * store and mongod flushes for each new collection and index.
 */
function hasRoomInMemory(): boolean {
  try {
    const { bavail, bsize } = statfsSync(MEMORY_DISK);
    Deno.removeSync(Deno.makeTempDirSync({ dir: MEMORY_DISK }));
    return Math.min(bavail * bsize, freemem()) > (2 + 2 * AT_ONCE) * GIB;
  } catch {
    return false;
  }
}

/** Both streams, in order of arrival, once the child has ended. */
async function outputOf(child: Deno.ChildProcess): Promise<string> {
  const chunks: Uint8Array[] = [];
  const reading = [child.stdout, child.stderr].map(async (stream) => {
    for await (const chunk of stream) chunks.push(chunk);
  });
  let timer = setTimeout(() => {
    chunks.push(Buffer.from(`\nKilled after ${HUNG_AFTER_MS / 1000} s.\n`));
    child.kill("SIGKILL");
  }, HUNG_AFTER_MS);
  await child.status;
  clearTimeout(timer);
  // A process that a test left behind would hold the streams open.
  const late = new Promise((resolve) => timer = setTimeout(resolve, 5_000));
  await Promise.race([Promise.all(reading), late]);
  clearTimeout(timer);
  return Buffer.concat(chunks).toString();
}

function tally(total: Counts, junit: string): void {
  for (const testCase of junit.split("<testcase ").slice(1)) {
    if (/<(failure|error)\b/.test(testCase)) total.failed++;
    else if (/<skipped\b/.test(testCase)) total.skipped++;
    else total.passed++;
  }
}
