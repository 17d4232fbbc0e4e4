// Things that happen to a cache between swamp's calls, and that swamp does not
// cause.
import assert from "node:assert/strict";
import { cpSync, existsSync, readdirSync } from "node:fs";
import { dirname } from "node:path";
import { STATE_DIRECTORY } from "../../extensions/datastores/mongodb/cache/disk.ts";
import { datastore } from "../../extensions/datastores/mongodb/mod.ts";
import { createHost } from "../support/host.ts";
import { filesIn, type Machine } from "../support/team.ts";

/**
 * A path that cannot sync, because stored paths may not contain a backslash.
 */
export const UNSYNCABLE = "auto-definitions/a\\b.yaml";
const ELSEWHERE = "files/elsewhere";

/**
 * Imitates a new process, far more cheaply than starting one. The cache moves
 * to a path that this process has not seen, and the state files are copied,
 * which drops their file locks.
 */
export function moveCache(from: Machine, to: Machine): void {
  const state = `${from.repoDir}/state`;
  const hasState = existsSync(from.at(STATE_DIRECTORY));
  if (hasState) Deno.renameSync(from.at(STATE_DIRECTORY), state);
  Deno.renameSync(from.cachePath, to.cachePath);
  if (hasState) cpSync(state, to.at(STATE_DIRECTORY), { recursive: true });
}

/**
 * Copies the cache as `cp -r` does, so every file gets a new inode and new
 * times. Removes the original.
 */
export function copyCache(from: Machine, to: Machine): void {
  cpSync(from.cachePath, to.cachePath, { recursive: true });
  from.remove("");
}

/**
 * Gives the directories new inodes while swamp keeps running, as an overlay
 * file system does at their first write.
 */
export function renewDirectories(
  { cachePath, repoDir, at, remove }: Machine,
): void {
  for (const name of readdirSync(cachePath)) {
    if (name === STATE_DIRECTORY) continue;
    cpSync(at(name), `${repoDir}/upper`, { recursive: true });
    remove(name);
    Deno.renameSync(`${repoDir}/upper`, at(name));
  }
}

/**
 * Points the repo at a second store for one command, and checks that none of
 * the first store's files appear there.
 */
export async function visitOtherStore(machine: Machine): Promise<void> {
  const { repoDir } = machine;
  const config = { ...machine.config, prefix: "other", queryable: false };
  // With this repoId and SWAMP_HOME, swamp's default cache path is the
  // machine's existing cache.
  Deno.writeTextFileSync(`${repoDir}/.swamp.yaml`, "repoId: ../cache\n");
  Deno.env.set("SWAMP_HOME", dirname(machine.cachePath));
  let cachePath;
  try {
    cachePath = datastore.createProvider(config).resolveCachePath(repoDir) ??
      machine.cachePath;
  } finally {
    Deno.env.delete("SWAMP_HOME");
  }
  const host = createHost({ datastore, config, repoDir, cachePath });
  await host.underGlobalLock(async (sync) => {
    await sync.markDirty({ relPath: ELSEWHERE });
    host.write(ELSEWHERE, crypto.randomUUID());
  });
  assert.deepEqual(
    Object.keys(filesIn(cachePath)),
    [ELSEWHERE],
    "crossed over",
  );
}
