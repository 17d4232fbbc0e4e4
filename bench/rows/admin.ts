import { type Figures, grouped, type Line, type Row } from "../row.ts";
import { seedModels } from "../seed.ts";
import { openStore } from "../store.ts";

const TEXT_ENV = "BENCH_TEXT";
const SELECTED = "model-0";

/** Each operation's arguments. `purge` erases the run that `restore` undid. */
const OPERATIONS: Record<string, string[]> = {
  status: [],
  stats: [],
  check: [],
  search: ["--value-env", TEXT_ENV],
  restore: ["--model", SELECTED, "--commit", "1", "--exact", "--confirm"],
  purge: ["--model", SELECTED, "--confirm"],
  gc: ["--confirm"],
};

/** The admin operations on a large store, once each, with process start. */
export const admin: Row = {
  withoutPeer: true,
  withoutFloor: true,
  lines: ({ scale }) =>
    Object.keys(OPERATIONS).flatMap((name): Line[] => [
      {
        work: `\`${name}\` in a store of ${
          grouped(scale.firstFiles.many)
        } files`,
        figure: `${name}Ms`,
        unit: "time",
      },
      { work: "the same: peak memory", figure: `${name}Peak`, unit: "bytes" },
    ]),
  async measure(rig, { scale }) {
    await using store = openStore(rig);
    const machine = store.newMachine();
    seedModels(machine, scale.firstFiles.many);
    await machine.run("pushAll");
    await machine.run("run", SELECTED);
    Deno.env.set(TEXT_ENV, "a text that no file has");
    const figures: Figures = {};
    for (const [name, args] of Object.entries(OPERATIONS)) {
      const start = performance.now();
      figures[`${name}Peak`] = (await store.admin(name, ...args)).peakBytes;
      figures[`${name}Ms`] = performance.now() - start;
    }
    return figures;
  },
};
