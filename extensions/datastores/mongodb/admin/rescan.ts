/** `rescan`: pushes what reached the cache without a mark. */
import { z } from "npm:zod@4";
import { createSyncService } from "../sync/service.ts";
import { counted, type Operation, type Report } from "./operation.ts";
import { existingCache } from "./site.ts";

/** Walks the cache. A file that is merely missing is no deletion. */
export const rescan: Operation<
  Record<string, never>,
  Report & { pushed: number }
> = {
  description: "Walk this machine's cache and push what has no mark",
  arguments: z.strictObject({}),

  async run(_store, _args, site) {
    const { config, repoDir, namespace, signal } = site;
    const cachePath = existingCache(site);
    // No lock: the walk needs a process that holds none, and the commit is
    // atomic and checked for conflicts either way.
    const pushed = await createSyncService({
      config,
      repoDir,
      cachePath,
      walkFirst: true,
    }).pushChanged({ namespace, signal });
    return { ok: true, summary: `Pushed ${counted(pushed, "file")}.`, pushed };
  },
};
