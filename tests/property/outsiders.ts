// What befalls a cache between swamp's calls, and not through swamp.
import assert from "node:assert/strict";
import { cpSync, existsSync, readdirSync } from "node:fs";
import { dirname } from "node:path";
import { STATE_DIRECTORY } from "../../extensions/datastores/mongodb/cache/disk.ts";
import { datastore } from "../../extensions/datastores/mongodb/mod.ts";
import { createHost } from "../support/host.ts";
import { filesIn, type Machine } from "../support/team.ts";

/** No stored path may have a backslash. */
export const UNSYNCABLE = "auto-definitions/a\\b.yaml";
const ELSEWHERE = "files/elsewhere";

/**
 * Far cheaper than a process: the cache moves to a path that this one has not
 * seen, and copies of the state's files are no longer locked.
 */
export function moveCache(from: Machine, to: Machine): void {
  const state = `${from.repoDir}/state`;
  const hasState = existsSync(from.at(STATE_DIRECTORY));
  if (hasState) Deno.renameSync(from.at(STATE_DIRECTORY), state);
  Deno.renameSync(from.cachePath, to.cachePath);
  if (hasState) cpSync(state, to.at(STATE_DIRECTORY), { recursive: true });
}

/** As `cp -r` does: every file gets a new inode and new times. */
export function copyCache(from: Machine, to: Machine): void {
  cpSync(from.cachePath, to.cachePath, { recursive: true });
  from.remove("");
}

/** As an overlay does at a directory's first write, while swamp goes on running. */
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

/** Points the repo at a second store for one command, and checks what that holds. */
export async function visitOtherStore(machine: Machine): Promise<void> {
  const { repoDir } = machine;
  const config = { ...machine.config, prefix: "other", queryable: false };
  // These two make the machine's cache the one that swamp picks by itself.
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
