import { dump } from "npm:js-yaml@5.6.0";
import { layDownRuns, modelNamed } from "../../tests/support/run_files.ts";
import { SwampRepo } from "../../tests/support/swamp_cli.ts";
import { grouped, medians, type Row } from "../row.ts";
import { assertSameFiles } from "../same_files.ts";
import { MODEL, seedModels } from "../seed.ts";
import { openStore, type Store } from "../store.ts";

const LINK = { bitsPerSecond: 50_000_000, delayMs: 40 };

/** A CI runner: an empty cache, and a server far away. */
export const cold: Row = {
  lines: ({ scale }) => [
    {
      work: `first pull of ${grouped(scale.firstFiles.few)} files at ${
        LINK.bitsPerSecond / 1e6
      } Mbit/s, ${LINK.delayMs} ms round trip`,
      figure: "pullMs",
      unit: "time",
      target: { timesPeer: 3 },
    },
    {
      work: "the same: bytes on the wire",
      figure: "pullBytes",
      unit: "bytes",
      target: { atMost: 4_000_000 },
    },
    {
      work: "a new machine's first run, on that store and link",
      figure: "runMs",
      unit: "time",
      target: { timesPeer: 1 },
    },
    {
      work: "the first push after a first pull, against a later one",
      figure: "firstPushMs",
      against: "laterPushMs",
      unit: "time",
      target: { atMost: 1.5 },
    },
  ],
  async measure(rig, { scale }) {
    await using store = openStore(rig);
    const writer = store.newMachine();
    const files = seedModels(writer, scale.firstFiles.few);
    await writer.run("pushAll");

    const readers = Array.from(
      { length: scale.longSamples },
      () => store.newMachine("October"),
    );
    const pulls = await medians(readers.length, async (i) => {
      const { ms, bytes } = await readers[i].runLinked(LINK, "pull");
      assertSameFiles(writer.cachePath, readers[i].cachePath, files);
      return { pullMs: ms, pullBytes: bytes };
    });
    const pushes = await medians(readers.length, async (i) => ({
      firstPushMs: (await readers[i].run("pushOutput")).ms,
      laterPushMs: (await readers[i].run("pushOutput")).ms,
    }));
    const runs = await medians(readers.length, async () => {
      const runner = store.newMachine("October");
      return { runMs: (await runner.runLinked(LINK, "run", MODEL)).ms };
    });
    return { ...pulls, ...pushes, ...runs };
  },
};

/**
 * A new machine's first run as in `cold`, but with a shallow cache. The peer
 * has no such setting.
 */
export const shallow: Row = {
  withoutFloor: true,
  lines: ({ scale }) => [{
    work: `a new machine's first run with \`depth: 1\`, ${
      grouped(scale.firstFiles.few)
    } files at ${LINK.bitsPerSecond / 1e6} Mbit/s`,
    figure: "ms",
    unit: "time",
    target: { timesPeer: 1.5 },
  }],
  async measure(rig, { scale }) {
    await using store = openStore(rig);
    const writer = store.newMachine();
    seedModels(writer, scale.firstFiles.few);
    await writer.run("pushAll");
    const config = rig.role === "ours" ? { depth: 1 } : {};
    return await medians(scale.longSamples, async () => {
      const runner = store.newMachine("October", { config });
      return { ms: (await runner.runLinked(LINK, "run", MODEL)).ms };
    });
  },
};

/** A whole job of the real CLI, in a new clone with an empty cache. */
export const job: Row = {
  withoutPeer: true,
  withoutFloor: true,
  needs: "SWAMP_BIN",
  lines: ({ scale: { job: { models, few, many } } }) => [{
    work:
      `a CI job with \`depth: 1\` (sync, run, query, sync), when ${models} models have run ${many} times each, against ${few}`,
    figure: "many",
    against: "few",
    unit: "time",
    target: { atMost: 1.3 },
  }],
  async measure(rig, { scale }) {
    await using small = openStore(rig);
    await using large = openStore(rig);
    const newRoot = () => Deno.makeTempDirSync({ dir: rig.dir });

    async function timer(store: Store, runs: number) {
      const config = { ...store.config, depth: 1, ...rig.config };
      const origin = await SwampRepo.init(newRoot(), {
        config: Object.fromEntries(
          Object.entries(config).filter(([, it]) => it !== null),
        ),
        datastoreOnly: true,
      });
      const writer = store.newMachine();
      for (let i = 0; i < scale.job.models; i++) {
        const model = modelNamed(`model-${i}`);
        const { modelType: type, modelId: id, name } = model;
        const definition = {
          type,
          typeVersion: "2026.02.09.1",
          id,
          name,
          version: 1,
        };
        origin.write(`models/${type}/${name}.yaml`, dump(definition));
        layDownRuns(writer, model, runs);
      }
      await writer.run("pushAll");

      return async () => {
        const repo = origin.clone(newRoot());
        // Bundle the extension before timing starts, since that would add the
        // same time to both figures.
        await repo.ok("datastore", "status");
        const start = performance.now();
        await repo.ok("datastore", "sync");
        await repo.execute("model-0", "echo job");
        const { results } = await repo.json(
          "data",
          "query",
          'name == "result"',
        );
        await repo.ok("datastore", "sync");
        const ms = performance.now() - start;
        if (results.length >= scale.job.models) return ms;
        throw new Error(`the query found only ${results.length} results`);
      };
    }
    const few = await timer(small, scale.job.few);
    const many = await timer(large, scale.job.many);
    return await medians(scale.longSamples, async () => ({
      few: await few(),
      many: await many(),
    }));
  },
};
