// Results like those of a model that polls an inventory, and helpers that
// measure how the store holds them.
import { createHash } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import type { CacheLocation } from "../support/run_files.ts";
import type { Team } from "../support/team.ts";

/** JSON of about `bytes` bytes. Each `seed` gives other ids. */
export function inventory(bytes: number, seed = ""): string {
  const hosts = Array.from({ length: Math.round(bytes / 77) }, (_, i) => ({
    id: createHash("md5").update(seed + i).digest("hex"),
    host: `web-${String(i).padStart(5, "0")}`,
    ports: [22, 443],
  }));
  return JSON.stringify({ seed, hosts });
}

/** The size of the documents of files and chunks, before compression. */
export async function storedBytes({ db }: Team): Promise<number> {
  const [{ bytes }] = await db.collection("swamp_revisions").aggregate([
    { $unionWith: "swamp_chunks" },
    { $group: { _id: 0, bytes: { $sum: { $bsonSize: "$$ROOT" } } } },
  ]).toArray();
  return bytes;
}

/**
 * Whether any revision or chunk document contains `text` in uncompressed form.
 */
export async function holds({ db }: Team, text: string): Promise<boolean> {
  const documents = await db.collection("swamp_revisions")
    .aggregate([{ $unionWith: "swamp_chunks" }], { raw: true }).toArray();
  return documents.some((raw) => raw.includes(text));
}

/** 3.9 MB of JSON in 210,000 objects and arrays. */
export function smallRecords(port: number) {
  const record = (id: number) => ({
    id,
    up: true,
    tags: { env: "p" },
    ports: [port],
  });
  return { hosts: Array.from({ length: 70_000 }, (_, id) => record(id)) };
}

/**
 * Catalog rows much like swamp's, one for each version in a namespace's cache.
 */
export function catalogRows({ cachePath, namespace }: CacheLocation) {
  const data = join(cachePath, namespace!, "data");
  const paths = readdirSync(data, { recursive: true, encoding: "utf8" });
  return paths.filter((it) => it.endsWith("metadata.yaml")).sort().map(
    (path) => {
      const record = readFileSync(join(data, path), "utf8");
      const field = (name: string) =>
        new RegExp(`^ *${name}: (.*)`, "m").exec(record)?.[1] ?? "";
      return {
        namespace,
        type_normalized: "command/shell",
        model_id: field("ownerRef"),
        data_name: field("name"),
        id: field("id"),
        version: Number(field("version")),
        model_name: field("modelName"),
        content_type: field("contentType"),
        lifetime: field("lifetime"),
        size: Number(field("size")),
        created_at: field("createdAt"),
        tags: /^tags:(.*)^ownerDefinition/ms.exec(record)![1],
        owner_type: field("ownerType"),
        owner_ref: field("ownerRef"),
      };
    },
  );
}
