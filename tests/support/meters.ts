// Counting what an operation makes the disk and the server do.
import type { Db } from "npm:mongodb@7.10.1";
import { STATE_DIRECTORY } from "../../extensions/datastores/mongodb/cache/disk.ts";

/**
 * Counts the files that `work` opens in a cache, the paths that it stats
 * (`looked`), and the directory entries that it lists.
 */
export async function diskCost(
  { cachePath }: { cachePath: string },
  work: () => Promise<unknown>,
) {
  const cost = { opened: 0, looked: 0, listed: 0 };
  const { readFileSync, openSync, lstatSync, readDirSync } = Deno;
  const count = (kind: keyof typeof cost, path: string | URL, amount = 1) => {
    const name = String(path);
    const isCached = name.startsWith(cachePath) &&
      !name.includes(STATE_DIRECTORY);
    if (isCached) cost[kind] += amount;
  };
  Object.assign(Deno, {
    readFileSync: (path: string) => (count("opened", path), readFileSync(path)),
    lstatSync: (path: string) => (count("looked", path), lstatSync(path)),
    openSync: (path: string, options?: Deno.OpenOptions) => (
      count("opened", path), openSync(path, options)
    ),
    readDirSync(path: string) {
      const entries = [...readDirSync(path)];
      count("listed", path, entries.length);
      return entries.values();
    },
  });
  try {
    await work();
  } finally {
    Object.assign(Deno, { readFileSync, openSync, lstatSync, readDirSync });
  }
  return cost;
}

/** Index keys and documents that the server examined for `work`. */
export async function documentsExamined(
  db: Db,
  work: () => Promise<unknown>,
): Promise<number> {
  await db.command({ profile: 2 });
  await work();
  await db.command({ profile: 0 });
  const profile = db.collection("system.profile");
  const operations = await profile.find().toArray();
  await profile.drop();
  return operations.reduce(
    (sum, it) => sum + (it.keysExamined ?? 0) + (it.docsExamined ?? 0),
    0,
  );
}
