import { grouped, medians, type Row, type Target } from "../row.ts";
import {
  filesAfter,
  MODEL,
  NEW_FILES_PER_RUN,
  seedHistory,
  seedModels,
} from "../seed.ts";
import { openStore, type Store } from "../store.ts";

/**
 * A machine that has synced and run once, so that one-time work is not
 * measured.
 */
async function settledMachine(
  store: Store,
  earlierRuns: number,
  allFiles = 0,
  machine = store.newMachine(),
) {
  let files = seedHistory(machine, earlierRuns - 1);
  if (allFiles) files += seedModels(machine, allFiles - files);
  await machine.run("pushAll");
  await machine.run("sync");

  function runModel(): ReturnType<typeof machine.run> {
    files += NEW_FILES_PER_RUN;
    return machine.run("run", MODEL);
  }
  await runModel();
  return {
    runModel,
    runModelRelayed(delayMs: number) {
      files += NEW_FILES_PER_RUN;
      return machine.runRelayed(delayMs, "run", MODEL);
    },
    sync: () => machine.run("sync"),
    verify: () => store.pullAndVerify(machine, files),
  };
}

/**
 * Measures one model run, with the calls that the given release of swamp makes.
 */
function runRow(
  swamp: "August" | "October",
  targets: { roundTrips: Target; bytes: Target; ms: Target },
): Row {
  return {
    lines: ({ delayMs }) => [
      {
        work:
          `one run in ${swamp}'s order, login included: round trips in sequence`,
        figure: "roundTrips",
        unit: "count",
        target: targets.roundTrips,
      },
      {
        work: "the same: bytes on the wire",
        figure: "bytes",
        unit: "bytes",
        target: targets.bytes,
      },
      {
        work: "the same: time on loopback",
        figure: "ms",
        unit: "time",
        target: targets.ms,
      },
      {
        work: "the same: with loading the bundle",
        figure: "loadedMs",
        unit: "time",
      },
      {
        work: `the same: time with ${delayMs} ms added to each round trip`,
        figure: "delayedMs",
        unit: "time",
      },
    ],
    async measure(rig, { scale, delayMs }) {
      await using store = openStore(rig);
      const machine = await settledMachine(
        store,
        scale.earlierRuns.few,
        0,
        store.newMachine(swamp),
      );
      const counted = await medians(scale.longSamples, async () => {
        const cost = await machine.runModelRelayed(delayMs);
        return {
          roundTrips: cost.roundTrips,
          bytes: cost.bytesToServer + cost.bytesToClient,
          delayedMs: cost.ms,
        };
      });
      const timed = await medians(scale.samples, async () => {
        const { ms, loadMs } = await machine.runModel();
        return { ms, loadedMs: ms + loadMs };
      });
      await machine.verify();
      return { ...counted, ...timed };
    },
  };
}

/** One model run, with the calls of August's swamp. */
export const run = runRow("August", {
  roundTrips: { atMost: 14 },
  bytes: { atMost: 30_000 },
  ms: { timesPeer: 2 },
});

/** One model run, with the calls of October's swamp. */
export const october = runRow("October", {
  roundTrips: { atMost: 18 },
  bytes: { atMost: 40_000 },
  ms: { timesPeer: 1 },
});

/** What each further run adds to the database. */
export const space: Row = {
  lines: () => [
    {
      work: "space for one run: its documents before compression, and indexes",
      figure: "plain",
      unit: "bytes",
      target: { atMost: 14_000 },
    },
    { work: "the same: on the server's disk", figure: "disk", unit: "bytes" },
    { work: "the same: the indexes alone", figure: "indexes", unit: "bytes" },
  ],
  async measure(rig, { scale: { spaceRuns } }) {
    await using store = openStore(rig);
    const machine = store.newMachine();
    await machine.run("run", MODEL);
    const before = await store.space();
    await machine.run("runTimes", MODEL, spaceRuns);
    const after = await store.space();
    await store.pullAndVerify(machine, filesAfter(1 + spaceRuns));
    const added = (kind: keyof typeof after) =>
      (after[kind] - before[kind]) / spaceRuns;
    return {
      plain: added("documents") + added("indexes"),
      disk: added("files") + added("indexes"),
      indexes: added("indexes"),
    };
  },
};

/** How a run's time grows with its model's history. */
export const history: Row = {
  lines: ({ scale: { earlierRuns: { few, many } } }) => [
    {
      work: `a run of a model with ${
        grouped(many)
      } earlier runs, against one with ${few}`,
      figure: "many",
      against: "few",
      unit: "time",
      target: { atMost: 1.5 },
    },
  ],
  async measure(rig, { scale }) {
    await using small = openStore(rig);
    await using large = openStore(rig);
    const few = await settledMachine(small, scale.earlierRuns.few);
    const many = await settledMachine(large, scale.earlierRuns.many);
    // Alternate the two, so that noise affects both sides of the ratio alike.
    const figures = await medians(scale.samples, async () => ({
      few: (await few.runModel()).ms,
      many: (await many.runModel()).ms,
    }));
    await few.verify();
    await many.verify();
    return figures;
  },
};

/**
 * How the times of a run and of an idle sync grow with the store and the cache.
 */
export const size: Row = {
  lines: ({ scale: { storeFiles: { few, many } } }) => [
    {
      work: `a run in a store and cache of ${grouped(many)} files, against ${
        grouped(few)
      }`,
      figure: "runMany",
      against: "runFew",
      unit: "time",
      target: { atMost: 1.2 },
    },
    {
      work: "the same: an idle `datastore sync`",
      figure: "syncMany",
      against: "syncFew",
      unit: "time",
      target: { atMost: 1.2 },
    },
  ],
  async measure(rig, { scale: { earlierRuns, storeFiles, samples } }) {
    await using small = openStore(rig);
    await using large = openStore(rig);
    const few = await settledMachine(small, earlierRuns.few, storeFiles.few);
    const many = await settledMachine(large, earlierRuns.few, storeFiles.many);
    const runs = await medians(samples, async () => ({
      runFew: (await few.runModel()).ms,
      runMany: (await many.runModel()).ms,
    }));
    // Do not time the first sync after a run, which may still have to process
    // that run's marks.
    await few.sync();
    await many.sync();
    const syncs = await medians(samples, async () => ({
      syncFew: (await few.sync()).ms,
      syncMany: (await many.sync()).ms,
    }));
    await few.verify();
    await many.verify();
    return { ...runs, ...syncs };
  },
};
