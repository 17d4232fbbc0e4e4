import { grouped, medians, type Row } from "../row.ts";
import { openStore } from "../store.ts";

/** How the time to mark distinct paths grows with their number. */
export const marks: Row = {
  withoutPeer: true,
  lines: ({ scale: { marks: { few, many } } }) => [
    {
      work: `${grouped(many)} \`markDirty\` calls, against ${grouped(few)}`,
      figure: "many",
      against: "few",
      unit: "time",
      target: { atMost: 12 },
    },
  ],
  async measure(rig, { scale }) {
    await using store = openStore(rig);
    async function time(count: number): Promise<number> {
      const machine = store.newMachine();
      // Sync first: a cache that has never synced may ignore marks, since its
      // first push scans everything.
      await machine.run("sync");
      return (await machine.run("mark", count)).ms;
    }
    return await medians(scale.longSamples, async () => ({
      few: await time(scale.marks.few),
      many: await time(scale.marks.many),
    }));
  },
};

/** Importing the bundle, and making a provider and a sync service. */
export const load: Row = {
  lines: () => [
    {
      work: "what loading the bundle adds to a command that touches no data",
      figure: "ms",
      unit: "time",
    },
  ],
  async measure(rig, { scale }) {
    await using store = openStore(rig);
    const machine = store.newMachine();
    // The first import also fills Deno's code cache.
    await machine.run("open");
    return await medians(scale.samples, async () => {
      const { ms, loadMs } = await machine.run("open");
      return { ms: loadMs + ms };
    });
  },
};
