// `deno task demo [mongodb://...]`: two machines share runs through MongoDB.
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { perform } from "../extensions/datastores/mongodb/admin/operations.ts";
import { render } from "../extensions/datastores/mongodb/admin/render.ts";
import { messageOf } from "../extensions/datastores/mongodb/base/errors.ts";
import { parseConfig } from "../extensions/datastores/mongodb/config/schema.ts";
import { datastore } from "../extensions/datastores/mongodb/mod.ts";
import { storeOpener } from "../extensions/datastores/mongodb/store/store.ts";
import type { Host } from "../tests/support/host.ts";
import { startMongod } from "../tests/support/mongod.ts";
import {
  type Cast,
  findSwamp,
  hostIn,
  playedCast,
  realCast,
} from "./machines.ts";

/** The store with its collections, which the demo queries directly. */
type Store = ReturnType<ReturnType<typeof storeOpener>>;

const MODELS = ["web", "db"];
// The URI is passed in an environment variable, so that no password is written
// into a repo.
const URI_VARIABLE = "DEMO_MONGO_URI";

const interrupt = new AbortController();

async function step(title: string, work: () => Promise<string>): Promise<void> {
  interrupt.signal.throwIfAborted();
  const start = performance.now();
  const outcome = await work();
  const time = `${Math.round(performance.now() - start)} ms`;
  console.log(`${time.padStart(9)}  ${title.padEnd(28)} ${outcome}`);
}

async function play({ machines, models }: Cast, store: Store, third: Host) {
  const [a, b] = machines;
  const [web, db] = models;
  const syncB = () =>
    step("B syncs", async () => `${(await b.sync()).pulled} files changed`);

  for (const [model, text] of [[web, "up"], [db, "degraded"]] as const) {
    await step(
      `A runs ${model.name}`,
      async () => `${(await a.run(model, text)).pushed} files pushed`,
    );
  }
  await syncB();
  await step("B reads db's result", async () => `"${await b.read(db)}"`);
  await step("A deletes db's log", async () => {
    await a.deleteData(db, "log");
    return "pushed";
  });
  await syncB();

  await step("A and B run web at once", async () => {
    // A third machine holds the lock until both are sure to be waiting for it.
    const lock = third.lock(web);
    await lock.acquire();
    const runs = machines.map((machine) => machine.run(web, "slow"));
    let ended = false;
    Promise.race(runs).catch(() => {}).finally(() => ended = true);
    const results = Promise.allSettled(runs);
    const bothWait = { "waiters.1": { $exists: true } };
    while (!ended && !await store.locks.findOne(bothWait)) await sleep(10);
    await lock.release();
    await results;
    const [first, second] = (await Promise.all(runs)).map((it) => it.version);
    return `both waited for its lock; A wrote version ${first}, B ${second}`;
  });
}

async function query(store: Store): Promise<void> {
  const view = store.collection("data");
  const filter = { name: "result", isLatest: true };
  console.log(`\ndb.${view.collectionName}.find(${JSON.stringify(filter)})`);
  for await (const row of view.find(filter).sort({ modelName: 1 })) {
    const { modelName, version, attributes } = row;
    console.log(`  ${modelName}, version ${version}: ${attributes.stdout}`);
  }
}

/** Prints what has changed since machine A's first two runs. */
async function diff({ config }: Store, repoDir: string): Promise<void> {
  const site = { config, repoDir, cachePath: repoDir, namespace: "" };
  const { ok, summary, items } = await perform("diff", site, { commit: 2 });
  const rows = items.map(({ path: _, ...row }) => row);
  console.log("\nswamp-mongodb diff --commit 2");
  console.log(render({ ok, summary, items: rows }));
}

async function dropStore(store: Store): Promise<void> {
  const collections = await store.db.listCollections(
    { name: { $regex: `^${store.config.prefix}_` } },
    { nameOnly: true },
  ).toArray();
  for (const { name } of collections) await store.db.dropCollection(name);
}

async function main(givenUri?: string): Promise<void> {
  await using cleanUp = new AsyncDisposableStack();
  const uri = givenUri ?? cleanUp.use(await startMongod()).uri;
  Deno.env.set(URI_VARIABLE, uri);
  const prefix = `demo${crypto.randomUUID().replaceAll("-", "").slice(0, 12)}`;
  const config = { uriEnv: URI_VARIABLE, prefix };
  const health = await datastore.createProvider(config).createVerifier()
    .verify();
  if (!health.healthy) throw new Error(health.message);

  const dir = Deno.makeTempDirSync({ prefix: "demo-" });
  cleanUp.defer(() => Deno.remove(dir, { recursive: true }));
  const store = storeOpener(parseConfig(config), dir)();
  cleanUp.defer(() => dropStore(store));
  const bin = findSwamp();
  console.log(`${health.message}. The store ${prefix} is removed at the end.`);
  console.log(
    bin
      ? "Using the real swamp CLI; the times include its start-up.\n"
      : "No swamp CLI in SWAMP_BIN or on PATH: the demo makes its calls itself.\n",
  );
  const cast = bin
    ? await realCast(dir, config, MODELS, bin)
    : playedCast(dir, config, MODELS);
  await play(cast, store, hostIn(join(dir, "c"), config));
  await query(store);
  await diff(store, dir);
}

// The first Ctrl-C lets the current step finish, so that the clean-up finds
// everything that the step wrote.
Deno.addSignalListener("SIGINT", () => {
  if (interrupt.signal.aborted) Deno.exit(130);
  interrupt.abort(new Error("Interrupted."));
});
try {
  await main(Deno.args.find((arg) => arg !== "--"));
} catch (error) {
  // If the clean-up fails after an error, both are wrapped in a
  // SuppressedError, whose message names neither.
  const causesOf = (it: unknown): unknown[] =>
    it instanceof SuppressedError
      ? [it.suppressed, it.error].flatMap(causesOf)
      : [it];
  console.error(causesOf(error).map(messageOf).join("\n"));
  Deno.exit(1);
}
Deno.exit(0);
