import { createModel } from "../../tests/cli/definitions.ts";
import { type RepoOptions, SwampRepo } from "../../tests/support/swamp_cli.ts";
import { medians, type Row } from "../row.ts";
import { MODEL } from "../seed.ts";
import { openStore } from "../store.ts";

/** The real CLI, from its start to its exit, with this checkout as its source. */
export const whole: Row = {
  withoutPeer: true,
  withoutFloor: true,
  needs: "SWAMP_BIN",
  lines: () => [
    {
      work:
        "a whole `swamp model method run`, against swamp's filesystem datastore",
      figure: "ms",
      against: "filesystemMs",
      unit: "time",
      target: { atMost: 1.15 },
    },
  ],
  async measure(rig, { scale }) {
    await using store = openStore(rig);
    async function timer(options: Partial<RepoOptions>) {
      const root = Deno.makeTempDirSync({ dir: rig.dir });
      const repo = await SwampRepo.init(root, {
        config: store.config,
        ...options,
      });
      await createModel(repo, MODEL);
      // The first run bundles the extension and sets the store up.
      await repo.execute(MODEL, "echo up");
      return async () => {
        const start = performance.now();
        await repo.execute(MODEL, "echo up");
        return performance.now() - start;
      };
    }
    const ours = await timer({ datastoreOnly: true });
    const filesystem = await timer({ via: "nowhere", source: null });
    return await medians(scale.samples, async () => ({
      ms: await ours(),
      filesystemMs: await filesystem(),
    }));
  },
};
