// One team follows every recipe of docs/recipes.md, word for word and in order.
import assert from "node:assert/strict";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { MongoClient } from "npm:mongodb@7.10.1";
import { datastore } from "../../extensions/datastores/mongodb/mod.ts";
import { writeModel, writeWorkflow } from "../cli/definitions.ts";
import { blocksOf, page, sectionsOf, tools } from "../services/manual.ts";
import { type Mongod, startMongod } from "../support/mongod.ts";
import { CHECKOUT, type SwampRepo } from "../support/swamp_cli.ts";
import { type Input, installPrograms, Reader, SWAMP_BIN } from "./reader.ts";

const RECIPES = sectionsOf(page("docs/recipes.md"), "##");
const SET_UP = blocksOf(RECIPES.get("Set up a team")!);
const SECRET = "tok-4f9a71c2e8";
/** A secret of two lines, of which only the second is worth anything. */
const KEY = `BEGIN KEY\n${SECRET}`;
const PASTED = `${KEY}\x04`;
/** A model type whose method runs the model `db`, without taking its lock. */
const CALLER = `import { z } from "npm:zod@4";
export const model = {
  type: "@test/caller",
  version: "2026.01.01.1",
  methods: {
    execute: {
      description: "Runs db",
      arguments: z.object({ run: z.string() }),
      async execute(_, context) {
        const call = { definition: "db", method: "execute" };
        await context.runModel({ ...call, arguments: { run: "echo nested" } });
        return { dataHandles: [] };
      },
    },
  },
};`;

/** Has a reader run one of the recipe's blocks; the first has the number 1. */
type Follow = (reader: Reader, block: number, input?: Input) => Promise<string>;

/** The people and servers that last from one recipe to the next. */
class Story {
  readonly ann: Reader;
  readonly bob: Reader;
  readonly origin: string;
  readonly #env: Record<string, string>;

  constructor(
    readonly dir: string,
    public server: Mongod,
    readonly spare: Mongod,
  ) {
    this.origin = join(dir, "origin.git");
    this.#env = installPrograms(join(dir, "bin"));
    this.ann = this.reader("ann");
    this.bob = this.reader("bob");
  }

  /** A reader on a new machine, who knows the server that is now in use. */
  reader(name: string): Reader {
    const home = Deno.makeTempDirSync({ dir: this.dir });
    return new Reader(name, home, this.#env, {
      host: hostOf(this.server),
      "path to the clone": CHECKOUT,
      administrator: this.server.root!.username,
    });
  }

  /** What the administrator supplies to create the reader's login. */
  loginFor(reader: Reader, server = this.server): Input {
    return {
      values: { user: reader.name, host: hostOf(server) },
      typed: [server.root!.password, reader.password],
    };
  }

  /** Reads a view as the administrator. */
  async find(view: string, filter = {}) {
    await using client = new MongoClient(this.server.uri);
    return await client.db("swamp").collection(view).find(filter).toArray();
  }
}

function hostOf(server: Mongod): string {
  return `127.0.0.1:${server.ports[0]}`;
}

/** The newest commit in what `swamp-mongodb log` printed. */
function newestCommit(log: string): number {
  return Number(/^ +(\d+) +\d{4}-/m.exec(log)![1]);
}

async function setUp(story: Story, follow: Follow) {
  const { ann, bob, origin } = story;
  await ann.run(`git init --bare -b main ${origin}; git clone ${origin} .
    git symbolic-ref HEAD refs/heads/main; swamp repo init --tool none`);
  // These helpers call only the repo's `write`.
  const repo = ann as unknown as SwampRepo;
  for (const model of ["web", "db"]) writeModel(repo, model);
  writeWorkflow(repo, "deploy", { check: ["db", "echo deployed"] });
  writeWorkflow(repo, "broken", { check: ["db", "exit 3"] });
  await ann.echo("web", "earlier");

  for (const reader of [ann, bob]) await follow(ann, 1, story.loginFor(reader));
  await follow(ann, 2);
  await ann.run("git add -A; git commit -m MongoDB; git push -u origin main");
  await bob.run(`git clone ${origin} .`);
  for (const reader of [ann, bob]) {
    const status = await follow(reader, 3, { typed: [reader.password] });
    assert.match(status, /Health: +● healthy/);
    assert.equal(await reader.run("git status --porcelain"), "");
  }
  await follow(ann, 4);
  for (const reader of [ann, bob]) await follow(reader, 5);

  assert.deepEqual(await bob.sees("web"), [1, "earlier"]);
  await bob.echo("web", "good");
  await follow(ann, 5);
  assert.deepEqual(await ann.sees("web"), [2, "good"]);
}

async function runInCi(story: Story, follow: Follow) {
  const ci = story.reader("ci");
  await story.ann.follow(SET_UP[0], story.loginFor(ci));
  ci.env.MONGO_PASSWORD = ci.password;
  await ci.run(`git clone ${story.origin} .`);
  const statuses = async () =>
    (await story.find("swamp_workflow_runs")).map((run) => run.status).sort();

  await follow(ci, 1, { values: { workflow: "broken" }, code: 1 });
  assert.deepEqual(await statuses(), ["failed"]);
  // The second job finds the workspace that the first one left.
  await follow(ci, 1, { values: { workflow: "deploy" } });
  assert.deepEqual(await statuses(), ["failed", "succeeded"]);

  const { id } = JSON.parse(
    await ci.run("swamp model get web --json 2>/dev/null"),
  );
  assert.equal(
    await ci.run(`ls ~/.swamp/repos/*/data/command/shell/${id}/result`),
    "2\nlatest\n",
  );

  // The job's method writes through `db`, whose lock a teammate holds.
  ci.write("extensions/models/caller.ts", CALLER);
  await ci.run("swamp model create @test/caller caller");
  writeWorkflow(ci as unknown as SwampRepo, "nested", { call: ["caller", ""] });
  const results = async () =>
    await story.find("swamp_data", { modelName: "db", name: "result" });
  const before = await results();
  const lock = datastore.createProvider({ uri: story.server.uri }).createLock(
    "",
    {
      lockKey: `data/command/shell/${before[0].modelId}/.lock`,
    },
  );
  await lock.acquire();
  let hasEnded = false;
  const job = follow(ci, 1, { values: { workflow: "nested" } })
    .finally(() => hasEnded = true);
  const isRecorded = async () =>
    (await statuses()).join() === "failed,succeeded,succeeded";
  while (!hasEnded && !await isRecorded()) await sleep(200);
  await lock.release();
  assert.match(await job, /were not pushed/);
  assert.equal((await results()).length, before.length + 1);
}

async function undo({ ann, bob }: Story, follow: Follow) {
  const undoNewestCommit = async (beforeConfirming = async () => {}) => {
    const log = await follow(ann, 1, { values: { model: "web" } });
    const values = { model: "web", "good commit": newestCommit(log) - 1 };
    await follow(ann, 2, { values });
    await beforeConfirming();
    await follow(ann, 3, { values });
  };
  await bob.echo("web", "bad");
  assert.deepEqual(await bob.queriesVersions("web"), [1, 2, 3]);
  await ann.run("swamp datastore sync");
  await undoNewestCommit(async () =>
    assert.deepEqual(await ann.sees("web"), [3, "bad"])
  );
  assert.deepEqual(await ann.sees("web"), [2, "good"]);
  await follow(bob, 6);
  assert.deepEqual(await bob.queriesVersions("web"), [1, 2]);

  await bob.run(
    "swamp model delete web --force; git commit -am Oops; git push",
  );
  await ann.run("git pull; swamp datastore sync");
  await ann.run("swamp data get web result", { code: 1 });
  await undoNewestCommit();
  const deletion = await follow(ann, 4);
  await follow(ann, 5, {
    values: {
      "git commit": /^commit (\w+)/m.exec(deletion)![1],
      file: /^models\/.*/m.exec(deletion)![0],
    },
  });
  assert.deepEqual(await ann.sees("web"), [2, "good"]);
  await ann.run("git commit -m Undo; git push");
  await bob.run("git pull");
  await follow(bob, 6);
  assert.deepEqual(await bob.sees("web"), [2, "good"]);
}

async function findWho({ ann }: Story, follow: Follow) {
  const values = { model: "web", item: "result", attribute: "stdout" };
  assert.match(
    await follow(ann, 1, { values }),
    /^ +2 +\S+ +bob@\S+ +changed\n +stdout: "earlier" -> "good"$/m,
  );
  const overview = await follow(ann, 2);
  assert.match(overview, /^ +added +web +result /m);
  assert.match(overview, / bob@.*\n +web: log 2, result 2$/m);
}

async function removeSecret(story: Story, follow: Follow) {
  const { ann, bob } = story;
  const filesWithSecret = (reader: Reader) =>
    reader.run(`grep -rlF ${SECRET} . ~/.swamp || true`);
  const rowsWithSecret = async () =>
    (await story.find("swamp_data", { "attributes.stdout": KEY })).length;
  ann.write("key", KEY);
  await ann.run(
    `swamp model method run web execute --input run='cat ${ann.repo}/key'`,
  );
  // This leaves a record with the secret that is not pushed yet.
  writeWorkflow(bob as unknown as SwampRepo, "leak", {
    check: ["db", `cat ${ann.repo}/key`],
  });
  await bob.run("swamp workflow run leak");
  assert.notEqual(await filesWithSecret(bob), "");

  for (const reader of [ann, bob]) await follow(reader, 1);
  let printed = await follow(ann, 2, { typed: [PASTED] });
  assert.equal(await rowsWithSecret(), 2);
  printed += await follow(ann, 3);
  for (const reader of [ann, bob]) {
    const listed = await follow(reader, 4, { typed: [PASTED], code: 1 });
    for (const [, file] of listed.matchAll(/^ +file +(\/.+)$/gm)) {
      Deno.removeSync(file);
    }
    printed += listed + await follow(reader, 4, { typed: [PASTED] });
  }
  printed += await follow(ann, 5);
  assert.ok(!printed.includes(SECRET), printed);

  assert.equal(await rowsWithSecret(), 0);
  for (const reader of [ann, bob]) {
    assert.equal(await filesWithSecret(reader), "");
  }
  const [version, stdout] = await bob.sees("web");
  assert.equal(version, 3);
  assert.match(stdout, /^REDACTED_+$/);
}

async function backUpAndRestore(story: Story, follow: Follow) {
  const { ann, bob } = story;
  const results = async () =>
    (await story.find("swamp_data", { modelName: "web", name: "result" }))
      .map(({ version }) => version).sort();
  await follow(ann, 1);
  await follow(ann, 2, { typed: [ann.password] });
  await bob.echo("web", "later");
  await ann.run("swamp datastore sync");
  assert.deepEqual(await ann.queriesVersions("web"), [1, 2, 3, 4]);
  {
    await using client = new MongoClient(story.server.uri);
    await client.db("swamp").dropDatabase();
  }

  await follow(ann, 3, { typed: [ann.password] });
  assert.deepEqual(await results(), [1, 2, 3]);

  // Ann discards the later run, and Bob keeps it.
  const [, id] = /^repoId: (.*)/m.exec(await ann.run("cat .swamp.yaml"))!;
  await follow(ann, 5, { values: { "repo id": id } });
  await follow(ann, 4);
  assert.deepEqual(await ann.queriesVersions("web"), [1, 2, 3]);
  assert.match(await follow(bob, 4), /store went back/);
  assert.deepEqual(await results(), [1, 2, 3, 4]);
}

async function move(story: Story, follow: Follow) {
  const { ann, bob, spare } = story;
  const values = { "new host": hostOf(spare) };
  for (const reader of [ann, bob]) {
    await ann.follow(SET_UP[0], story.loginFor(reader, spare));
    await follow(reader, 1);
  }
  const log = await ann.run("swamp-mongodb log --json");
  await follow(ann, 2, { typed: [ann.password] });
  await follow(ann, 3, { values, typed: [ann.password] });
  for (const reader of [ann, bob]) {
    assert.match(await follow(reader, 4, { values }), /at another address/);
  }
  await follow(ann, 5);
  await story.server.stop();
  story.server = spare;

  assert.equal(await ann.run("swamp-mongodb log --json"), log);
  assert.deepEqual(await bob.sees("web"), [4, "later"]);
  await bob.echo("web", "moved");
  await ann.run("swamp datastore sync");
  assert.deepEqual(await ann.sees("web"), [5, "moved"]);
}

async function monitor(story: Story, follow: Follow) {
  const probe = story.reader("monitor");
  await follow(story.ann, 1, story.loginFor(probe));
  await follow(probe, 2);
  const alertsWith = async (changes: Input["values"], code: number) => {
    const values = { age: "2h", bytes: 400_000_000, ...changes };
    return JSON.parse(await follow(probe, 3, { values, code })).alerts;
  };
  probe.env.MONGO_PASSWORD = "wrong";
  assert.match(JSON.stringify(await alertsWith({}, 1)), /bad_credentials/);
  probe.env.MONGO_PASSWORD = probe.password;
  assert.deepEqual(await alertsWith({}, 0), []);
  assert.match(
    JSON.stringify(await alertsWith({ age: "0s", bytes: 1000 }, 1)),
    /max_idle.*max_bytes/,
  );

  const [member] = story.server.members;
  await member.kill();
  try {
    assert.match(JSON.stringify(await alertsWith({}, 1)), /unreachable/);
    assert.match(await story.ann.run("swamp datastore status"), /unhealthy/);
  } finally {
    await member.restart();
  }
}

async function keepSmall(story: Story, follow: Follow) {
  const { ann, bob } = story;
  const size = async () =>
    JSON.parse(await ann.run("swamp-mongodb stats --json"));
  // command/shell keeps 10 versions, and `web` has 5.
  for (let n = 6; n <= 11; n++) await bob.echo("web", `run ${n}`);
  assert.match(await follow(ann, 1), /\bweb\b/);
  assert.notDeepEqual(await story.find("swamp_runs"), []);

  await follow(ann, 2, { values: { age: "0m" } });
  assert.deepEqual(await story.find("swamp_runs"), []);
  assert.deepEqual(await story.find("swamp_workflow_runs"), []);
  const kept = await story.find("swamp_data", {
    modelName: "web",
    name: "result",
  });
  assert.equal(kept.length, 10);

  const before = await size();
  await follow(ann, 3);
  const after = await size();
  assert.ok(before.history.bytes > 0);
  assert.equal(after.history.bytes, 0);
  assert.deepEqual(after.live, before.live);
}

async function leave(story: Story, follow: Follow) {
  const { ann, bob } = story;
  for (const reader of [ann, bob]) await follow(reader, 1);
  const directory = join(story.dir, "swamp-data");
  await follow(ann, 2, { values: { directory } });
  await ann.run("git commit -am Leave; git push");
  await story.server.stop();

  await bob.run("git pull; rm -r ~/.swamp/repos");
  assert.deepEqual(await bob.sees("web"), [11, "run 11"]);
  await bob.echo("web", "on disk");
  assert.deepEqual(await ann.sees("web"), [12, "on disk"]);
}

const TESTS = {
  "Set up a team": setUp,
  "Run in CI": runInCi,
  "Undo a mistake": undo,
  "Find who changed something": findWho,
  "Remove a leaked secret": removeSecret,
  "Back up and restore": backUpAndRestore,
  "Move to another server": move,
  "Monitor": monitor,
  "Keep the store small": keepSmall,
  "Leave": leave,
};

Deno.test("every recipe has a test", () => {
  assert.deepEqual([...RECIPES.keys()], Object.keys(TESTS));
});

Deno.test("the README's set-up is the recipe's, word for word", () => {
  const readme = sectionsOf(page("README.md"), "##").get("Use it")!;
  assert.deepEqual(blocksOf(readme), SET_UP);
});

Deno.test({
  name: "a team follows the recipes",
  ignore: !SWAMP_BIN || !tools,
  sanitizeOps: false,
  sanitizeResources: false,
  async fn(test) {
    await using server = await startMongod({ auth: true });
    await using spare = await startMongod({ auth: true });
    await using cleanUp = new AsyncDisposableStack();
    const dir = await Deno.makeTempDir({ prefix: "recipes-" });
    cleanUp.defer(() => Deno.remove(dir, { recursive: true }));
    const story = new Story(dir, server, spare);

    for (const [title, body] of Object.entries(TESTS)) {
      const blocks = blocksOf(RECIPES.get(title)!);
      const untried = new Map(blocks.entries());
      const passed = await test.step(title, async () => {
        await body(story, (reader, number, input) => {
          untried.delete(number - 1);
          return reader.follow(blocks[number - 1], input);
        });
        assert.deepEqual([...untried.values()], [], "commands were not run");
      });
      // Each recipe starts from the state that the one before it left.
      if (!passed) break;
    }
  },
});
