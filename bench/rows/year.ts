// Costs that grow over months of use. They are counts, not times, so a busy
// machine gives the same figures.
import { setTimeout as sleep } from "node:timers/promises";
import { smallRecords } from "../../tests/cost/support.ts";
import { DATA_NAMES } from "../../tests/support/run_content.ts";
import {
  layDownRuns,
  modelNamed,
  planRun,
  writeAtomically,
} from "../../tests/support/run_files.ts";
import { type Figures, grouped, type Line, medians, type Row } from "../row.ts";
import { MODEL, seedHistory } from "../seed.ts";
import { type Machine, openStore } from "../store.ts";

const RESULT_BYTES = [10_000, 50_000, 925_000];
const POLLS = 3;
const LARGE_RESULTS = 12;
const QUERIED_RUNS = { few: 50, many: 150 };

/** The cost of a run whose result is identical to the previous run's. */
export const unchanged: Row = {
  withoutFloor: true,
  lines: () =>
    RESULT_BYTES.flatMap((bytes): Line[] => [{
      work: `documents stored by a run whose one result, ${
        bytes / 1000
      } KB of JSON, is unchanged`,
      figure: `stored${bytes}`,
      unit: "bytes",
      target: { atMost: 3000 },
    }, {
      work: "the same: bytes sent",
      figure: `sent${bytes}`,
      unit: "bytes",
    }]),
  async measure(rig) {
    const figures: Figures = {};
    for (const bytes of RESULT_BYTES) {
      await using store = openStore(rig);
      const machine = store.newMachine();
      await machine.run("poll", MODEL, bytes);
      const before = await store.space();
      let sent = 0;
      for (let i = 0; i < POLLS; i++) {
        sent +=
          (await machine.runRelayed(0, "poll", MODEL, bytes)).bytesToServer;
      }
      const stored = (await store.space()).documents - before.documents;
      figures[`stored${bytes}`] = stored / POLLS;
      figures[`sent${bytes}`] = sent / POLLS;
      await store.pullAndVerify(machine, 2 * (1 + POLLS) + 1);
    }
    return figures;
  },
};

/**
 * How a run's traffic grows with its namespace. At every run, swamp rewrites a
 * catalog export that has a row for each version.
 */
export const namespace: Row = {
  withoutPeer: true,
  withoutFloor: true,
  lines: ({ scale: { namespaceVersions: { few, many } } }) => [{
    work:
      `bytes on the wire for a run, two machines in turn, in a namespace of ${
        grouped(many)
      } versions against ${few}`,
    figure: "many",
    against: "few",
    unit: "bytes",
    target: { atMost: 1.5 },
  }],
  async measure(rig, { scale }) {
    const figures: Figures = {};
    for (const [size, versions] of Object.entries(scale.namespaceVersions)) {
      await using store = openStore(rig);
      const [a, b] = [0, 1].map(() =>
        store.newMachine("August", { namespace: "infra" })
      );
      layDownRuns(a, modelNamed(MODEL), versions / DATA_NAMES.length);
      await a.run("pushAll");
      await b.run("sync");
      for (const machine of [a, b]) await machine.run("run", MODEL);
      const { bytesToServer, bytesToClient } = await a.runRelayed(
        0,
        "run",
        MODEL,
      );
      figures[size] = bytesToServer + bytesToClient;
    }
    return figures;
  },
};

/**
 * How a run's disk calls grow with past workflow runs, for each of which a
 * newer swamp keeps a directory.
 */
export const snapshots: Row = {
  withoutPeer: true,
  withoutFloor: true,
  lines: ({ scale }) => [{
    work: `disk calls of a run after ${
      grouped(scale.workflowRuns)
    } workflow runs of a newer swamp, against none`,
    figure: "many",
    against: "none",
    unit: "count",
    target: { atMost: 1.2 },
  }],
  async measure(rig, { scale }) {
    const figures: Figures = {};
    for (
      const [size, runs] of Object.entries({
        none: 0,
        many: scale.workflowRuns,
      })
    ) {
      await using store = openStore(rig);
      const [writer, runner] = [0, 1].map(() => store.newMachine("October"));
      seedHistory(writer, 1);
      for (let i = 0; i < runs; i++) {
        const path =
          `workflows-evaluated/runs/${crypto.randomUUID()}/evaluated-workflow.yaml`;
        writeAtomically(writer.cachePath, path, `name: deploy\nrun: ${i}\n`);
      }
      await writer.run("pushAll");
      await runner.run("pull");
      // Wait, because files written in the last seconds are always checked
      // again, which would inflate the count.
      await sleep(2100);
      await runner.run("runTimes", MODEL, 2);
      figures[size] = (await runner.run("countedRun", MODEL)).diskCalls;
    }
    return figures;
  },
};

function layDownResult(machine: Machine, attributes: Record<string, unknown>) {
  const { steps } = planRun(machine, modelNamed(MODEL), attributes);
  const { files } = steps.find(({ mark }) => mark.endsWith("/result"))!;
  for (const { relPath, content } of files) {
    writeAtomically(machine.cachePath, relPath, content);
  }
}

/**
 * Peak memory for JSON with many small objects, which takes the most memory for
 * its size.
 */
export const json: Row = {
  withoutFloor: true,
  lines: () =>
    Object.entries({
      push: `peak memory of a push of ${LARGE_RESULTS} JSON results of 3.9 MB`,
      diff: "the same: `diff` of the first and the last",
      query: "the same: `query` for all of them",
    }).map(([figure, work]) => ({
      work,
      figure,
      unit: "bytes",
      target: { atMost: 300e6 },
    })),
  measure: (rig, { scale }) =>
    medians(scale.longSamples, async (): Promise<Figures> => {
      await using store = openStore(rig);
      const machine = store.newMachine();
      layDownResult(machine, smallRecords(0));
      await machine.run("pushAll");
      for (let i = 1; i <= LARGE_RESULTS; i++) {
        layDownResult(machine, smallRecords(i));
      }
      const push = (await machine.run("pushAll")).peakBytes;
      await store.pullAndVerify(machine, 2 * (1 + LARGE_RESULTS) + 1);
      if (rig.role !== "ours") return { push };
      const diff = await store.admin("diff", "--commit", "1");
      const query = await store.admin(
        "query",
        "--filter",
        '{"version":{"$gt":1}}',
      );
      return { push, diff: diff.peakBytes, query: query.peakBytes };
    }),
};

/**
 * Documents read by `query` and `gc`. Three times the history should cost at
 * most about three times as many.
 */
export const reads: Row = {
  withoutPeer: true,
  withoutFloor: true,
  lines: ({ scale: { expiredFiles: { few, many } } }) => [{
    work:
      `documents read by a \`query\` of the past with \`isLatest\`, after ${QUERIED_RUNS.many} runs against ${QUERIED_RUNS.few}`,
    figure: "query many",
    against: "query few",
    unit: "count",
    target: { atMost: 3.3 },
  }, {
    work: `documents read by \`gc\`, for ${
      grouped(many)
    } deleted files against ${grouped(few)}`,
    figure: "gc many",
    against: "gc few",
    unit: "count",
    target: { atMost: 3.3 },
  }],
  async measure(rig, { scale }) {
    const figures: Figures = {};
    for (const size of ["few", "many"] as const) {
      await using store = openStore(rig);
      const machine = store.newMachine();
      const runs = QUERIED_RUNS[size];
      await machine.run("runTimes", MODEL, runs);
      const filter = JSON.stringify({ modelName: MODEL, isLatest: true });
      figures[`query ${size}`] = await store.documentsRead(() =>
        store.admin("query", "--commit", `${runs / 2}`, "--filter", filter)
      );
      await machine.run("addAndDelete", scale.expiredFiles[size]);
      figures[`gc ${size}`] = await store.documentsRead(() =>
        store.admin("gc", "--history-days", "0", "--confirm")
      );
    }
    return figures;
  },
};
