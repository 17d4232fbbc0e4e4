import { type Figures, grouped, type Line, medians, type Row } from "../row.ts";
import { MODEL, seedLargeLog, seedModels } from "../seed.ts";
import { type Machine, openStore, type Rig } from "../store.ts";

const MB = 1_000_000;

/** A first push to an empty store, then a first pull to an empty cache. */
async function pushAndPull(
  rig: Rig,
  seed: (machine: Machine) => number,
): Promise<Figures> {
  await using store = openStore(rig);
  const writer = store.newMachine();
  const files = seed(writer);
  const push = await writer.run("pushAll");
  const pull = await store.pullAndVerify(writer, files);
  return {
    pushMs: push.ms,
    pullMs: pull.ms,
    pushPeak: push.peakBytes,
    pullPeak: pull.peakBytes,
  };
}

function memoryLines(what: string, under: number): Line[] {
  return ["push", "pull"].map((way) => ({
    work: `${what}: peak memory of the ${way}`,
    figure: `${way}Peak`,
    unit: "bytes",
    target: { under },
  }));
}

function fileOf(bytes: number): string {
  return `a ${grouped(bytes / 2 ** 20)} MiB file`;
}

/** The first push and pull of many small files. */
export const first: Row = {
  lines: ({ scale }) => [
    {
      work: `first push of ${grouped(scale.firstFiles.few)} files`,
      figure: "pushMs",
      unit: "time",
      target: { timesPeer: 2.5 },
    },
    {
      work: "first pull of them",
      figure: "pullMs",
      unit: "time",
      target: { timesPeer: 1.1 },
    },
  ],
  measure: (rig, { scale }) =>
    medians(
      scale.longSamples,
      () => pushAndPull(rig, (m) => seedModels(m, scale.firstFiles.few)),
    ),
};

/** How the first push and pull scale to ten times as many files. */
export const growth: Row = {
  withoutPeer: true,
  lines: ({ scale: { firstFiles: { few, many } } }) => [
    ...["push", "pull"].map((way): Line => ({
      work: `first ${way} of ${grouped(many)} files, against ${grouped(few)}`,
      figure: `${way}Ms`,
      against: `${way}FewMs`,
      unit: "time",
      target: { atMost: 12 },
    })),
    ...memoryLines(`${grouped(many)} files`, 400 * MB),
  ],
  measure: (rig, { scale: { firstFiles, longSamples } }) =>
    medians(longSamples, async () => {
      const few = await pushAndPull(rig, (m) => seedModels(m, firstFiles.few));
      const many = await pushAndPull(
        rig,
        (m) => seedModels(m, firstFiles.many),
      );
      return { ...many, pushFewMs: few.pushMs, pullFewMs: few.pullMs };
    }),
};

/** The push and pull of one large file. */
export const large: Row = {
  lines: ({ scale: { largeBytes } }) => [
    {
      work: `${fileOf(largeBytes)}: push`,
      figure: "pushMs",
      unit: "time",
      target: { timesPeer: 2 },
    },
    {
      work: "the same: pull",
      figure: "pullMs",
      unit: "time",
      target: { timesPeer: 1.4 },
    },
    ...memoryLines("the same", 300 * MB),
  ],
  measure: (rig, { scale }) =>
    medians(
      scale.longSamples,
      () => pushAndPull(rig, (m) => seedLargeLog(m, scale.largeBytes)),
    ),
};

/**
 * A file four times the size of `large`'s. Only memory is measured, so one
 * sample is enough.
 */
export const huge: Row = {
  withoutPeer: true,
  lines: ({ scale }) =>
    memoryLines(`${fileOf(scale.hugeBytes)}, once`, 300 * MB),
  measure: (rig, { scale }) =>
    pushAndPull(rig, (m) => seedLargeLog(m, scale.hugeBytes)),
};

/** The bytes sent for a small append to a large file. */
export const append: Row = {
  lines: ({ scale }) => [
    {
      work: `appending 1 KB to a ${
        scale.streamBytes / MB
      } MB streaming \`raw\`: bytes sent`,
      figure: "sent",
      unit: "bytes",
      target: { under: 5 * MB },
    },
  ],
  async measure(rig, { scale }) {
    await using store = openStore(rig);
    const writer = store.newMachine();
    const files = seedLargeLog(writer, scale.streamBytes);
    await writer.run("pushAll");
    await writer.run("sync");
    const figures = await medians(scale.longSamples, async () => ({
      sent: (await writer.runRelayed(0, "append", MODEL, 1_000)).bytesToServer,
    }));
    await store.pullAndVerify(writer, files);
    return figures;
  },
};
