// Saves and loads samples: a store and a cache exactly as one release wrote
// them.
import { readdirSync } from "node:fs";
import { join, relative } from "node:path";
import { gunzipSync, gzipSync } from "node:zlib";
import { BSON } from "npm:mongodb@7.10.1";
import { INDEX_VERSION } from "../../extensions/datastores/mongodb/cache/database.ts";
import { FORMAT_VERSION } from "../../extensions/datastores/mongodb/store/format.ts";
import type { Machine, Team } from "../support/team.ts";

/**
 * The newest sample's number. It rises with each new format of the store or of
 * the cache.
 */
export const NEWEST_FORMAT = FORMAT_VERSION + INDEX_VERSION - 1;
/** The sample's commits must not age out of the history. */
export const SETTINGS = { historyDays: 36_500 };
/** Two chunks, both compressed. */
export const LARGE = "large\n".repeat(200_000);

/** Keeps each number's BSON type. */
const EXACT = { promoteValues: false };

const fileOf = (format: number) =>
  join(import.meta.dirname!, `${format}.bson.gz`);

/** Writes the team's store and the machine's cache. Never replaces a sample. */
export async function freeze(format: number, { db }: Team, machine: Machine) {
  const collections = [];
  for (const { name, type, options } of await db.listCollections().toArray()) {
    if (name.startsWith("system.")) continue;
    const collection = db.collection(name);
    const stored = type === "collection" && {
      indexes: await collection.indexes(),
      documents: await collection.find({}, EXACT).toArray(),
    };
    collections.push({ name, options, ...stored });
  }
  for (const document of collections.flatMap((it) => it.documents ?? [])) {
    if (document.by) document.by = "user@host";
  }
  const { cachePath } = machine;
  const files = readdirSync(cachePath, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => relative(cachePath, join(entry.parentPath, entry.name)))
    .map((path) => ({ path, bytes: Deno.readFileSync(machine.at(path)) }));
  const bytes = gzipSync(BSON.serialize({ collections, files }));
  Deno.writeFileSync(fileOf(format), bytes, { createNew: true });
}

/** Fills the team's empty store, and gives a machine with the frozen cache. */
export async function thaw(format: number, team: Team): Promise<Machine> {
  const bytes = gunzipSync(Deno.readFileSync(fileOf(format)));
  const { collections, files } = BSON.deserialize(bytes, EXACT);
  for (const { name, options, indexes, documents } of collections) {
    const collection = await team.db.createCollection(name, options);
    if (indexes) await team.db.command({ createIndexes: name, indexes });
    if (documents?.length) await collection.insertMany(documents);
  }
  const machine = team.machine(SETTINGS);
  for (const { path, bytes } of files) machine.write(path, bytes.value());
  // The cache records its store's address, so update that to the test's server
  // and database.
  const owner = files.find(({ path }) => path.endsWith("/store.json"));
  if (owner) {
    const hosts = [`localhost:${new URL(team.config.uri).port}`];
    const address = { hosts, database: team.config.database };
    machine.write(
      owner.path,
      JSON.stringify({ ...JSON.parse(machine.read(owner.path)), ...address }),
    );
  }
  return machine;
}
