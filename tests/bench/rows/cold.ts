import { grouped, medians, type Row } from "../row.ts";
import { assertSameFiles } from "../same_files.ts";
import { MODEL, seedModels } from "../seed.ts";
import { openStore } from "../store.ts";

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
