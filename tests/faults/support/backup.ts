// A backup and restore of a database, made by copying its collections.
import type { Db, Document } from "npm:mongodb@7.10.1";

/** Copies every document. Returns a function that restores the copy. */
export async function backUp(db: Db): Promise<(into?: Db) => Promise<void>> {
  const copies = new Map<string, Document[]>();
  for (const name of await collectionsOf(db)) {
    copies.set(name, await db.collection(name).find().toArray());
  }
  return async (into = db) => {
    const names = new Set([...copies.keys(), ...await collectionsOf(into)]);
    await Promise.all([...names].map(async (name) => {
      await into.collection(name).deleteMany({});
      const documents = copies.get(name);
      if (documents?.length) await into.collection(name).insertMany(documents);
    }));
  };
}

async function collectionsOf(db: Db): Promise<string[]> {
  const listed = await db.listCollections({ type: "collection" }).toArray();
  return listed.map(({ name }) => name)
    .filter((name) => !name.startsWith("system."));
}
