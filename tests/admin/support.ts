// Runs admin operations as one machine of a team would.
import { createHash } from "node:crypto";
import { delimiter, dirname, join } from "node:path";
import {
  perform,
  runChecked,
} from "../../extensions/datastores/mongodb/admin/operations.ts";
import { COMMANDS } from "../../extensions/datastores/mongodb/admin/flags.ts";
import { parseConfig } from "../../extensions/datastores/mongodb/config/schema.ts";
import type { Machine, Team } from "../support/team.ts";

export const MIB = 1024 * 1024;
export const LAUNCHER = join(
  import.meta.dirname!,
  "../../bin/swamp-mongodb.mjs",
);

/**
 * Runs an operation. `site` can add the machine's `namespace`, or the running model
 * as `self`.
 */
export function admin(machine: Machine, name, args = {}, site = {}) {
  const { repoDir, cachePath } = machine;
  const config = parseConfig(machine.config);
  const where = { config, repoDir, cachePath, namespace: "", ...site };
  return perform(name, where, args);
}

/** Runs `search` or `purge` for a text, as the command line does. */
export async function withValue(
  machine: Machine,
  name,
  value,
  args = {},
  site = {},
) {
  const { repoDir, cachePath } = machine;
  const config = parseConfig(machine.config);
  const where = { config, repoDir, cachePath, namespace: "", ...site };
  Deno.env.set("THE_VALUE", value);
  try {
    return await runChecked(name, COMMANDS[name], where, {
      valueEnv: "THE_VALUE",
      ...args,
    });
  } finally {
    Deno.env.delete("THE_VALUE");
  }
}

/** This process's variables without swamp's settings, plus `env`. */
export function cliEnvironment(env) {
  const inherited = Object.entries(Deno.env.toObject())
    .filter(([name]) => !/^(SWAMP_|INIT_CWD|COLUMNS)/.test(name));
  const PATH = dirname(Deno.execPath()) + delimiter + Deno.env.get("PATH");
  return { ...Object.fromEntries(inherited), PATH, NO_COLOR: "1", ...env };
}

/** Starts the command line through its launcher. */
export function startCli(
  cwd: string,
  args: string[],
  env = {},
  stdin = "null",
) {
  return new Deno.Command("node", {
    args: [LAUNCHER, ...args],
    cwd,
    clearEnv: true,
    env: cliEnvironment(env),
    stdin,
    stdout: "piped",
    stderr: "piped",
  }).spawn();
}

/** Runs the command line to its end. */
export async function cli(
  cwd: string,
  args: string[],
  env = {},
  input?: string,
) {
  const child = startCli(
    cwd,
    args,
    env,
    input === undefined ? "null" : "piped",
  );
  if (input !== undefined) await new Blob([input]).stream().pipeTo(child.stdin);
  const { code, stdout, stderr } = await child.output();
  const decoder = new TextDecoder();
  return { code, out: decoder.decode(stdout), err: decoder.decode(stderr) };
}

/** The environment variable that makes the command line use `config`. */
export function selecting(config) {
  return {
    SWAMP_DATASTORE: `@peat/mongodb-datastore:${JSON.stringify(config)}`,
  };
}

/** The files of one version, and the `latest` that names it. */
export function version(item: string, number: number, raw, more = "") {
  return {
    [`${item}/${number}/metadata.yaml`]:
      `version: ${number}\ncontentType: application/json\n${more}`,
    [`${item}/${number}/raw`]: raw,
    [`${item}/latest`]: String(number),
  };
}

/** Saves the files, deletes those that are `null`, and pushes. */
export async function commit(
  machine: Machine,
  files: Record<string, string | Uint8Array | null>,
) {
  for (const [path, content] of Object.entries(files)) {
    await (content === null
      ? machine.delete(path)
      : machine.save(path, content));
  }
  await machine.push();
}

/** The files that a new machine gets. */
export async function storedFiles(team: Team) {
  const machine = team.machine();
  await machine.pull();
  return machine.files();
}

/** A value that changes whenever any document in the database changes. */
export async function fingerprint(db: Team["db"]) {
  return (await db.command({ dbHash: 1 })).collections;
}

/**
 * Commits `files`, then stops before the push publishes its revisions, as if killed
 * at that moment.
 */
export async function commitUnpublished(team: Team, files) {
  const stop = new AbortController();
  const relay = team.relay({
    onRequest({ name, body }) {
      if (name !== "update" || body.update !== "swamp_revisions") return;
      stop.abort();
      return "drop";
    },
  });
  const machine = team.machine({ uri: relay.uri });
  await machine.pull();
  for (const [path, content] of Object.entries(files)) {
    await (content === null
      ? machine.delete(path)
      : machine.save(path, content));
  }
  await machine.push({ signal: stop.signal }).catch((error) => {
    if (error.name !== "AbortError") throw error;
  });
}

/**
 * Uploads a file without committing it, as a push that is killed before its commit
 * would.
 */
export async function abandonPush(team: Team, path: string, content) {
  const machine = team.machine();
  await machine.save(path, content);
  await machine.service.preparePush();
}

/** Writes files in the documented format of @keeb/mongodb-datastore. */
export async function writeSource(
  db: Team["db"],
  files,
  name = "t_default_r_old",
) {
  const [paths, blobs] = [[], new Map()];
  for (const [_id, content] of Object.entries(files)) {
    const data = typeof content === "string"
      ? new TextEncoder().encode(content)
      : content;
    const [hash, size] = [hashOf(data), data.length];
    paths.push({ _id, hash, size, updatedAt: new Date(), deletedAt: null });
    if (size <= 15 * MIB) {
      blobs.set(hash, { size, data });
      continue;
    }
    const chunkCount = Math.ceil(size / (8 * MIB));
    blobs.set(hash, { size, chunkCount });
    for (let i = 0; i < chunkCount; i++) {
      const piece = data.subarray(i * 8 * MIB, (i + 1) * 8 * MIB);
      blobs.set(`${hash}:${i}`, { size: piece.length, data: piece });
    }
  }
  await db.collection(`${name}_paths`).insertMany(paths);
  await db.collection(`${name}_blobs`)
    .insertMany([...blobs].map(([_id, blob]) => ({ _id, ...blob })));
}

export function hashOf(content: string | Uint8Array): string {
  return createHash("sha256").update(content).digest("hex");
}

/** Does `work` under another user's name. */
export async function as(user: string, work) {
  const before = Deno.env.get("USER");
  Deno.env.set("USER", user);
  try {
    return await work();
  } finally {
    before === undefined
      ? Deno.env.delete("USER")
      : Deno.env.set("USER", before);
  }
}

/** Like `version`, with the `createdAt` that swamp writes. `day` is in January 2024. */
export function datedVersion(item: string, number: number, raw, day: number) {
  const createdAt = new Date(Date.UTC(2024, 0, day)).toISOString();
  return version(item, number, raw, `createdAt: '${createdAt}'\n`);
}
