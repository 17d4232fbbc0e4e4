// `swamp serve`: one process and one sync service, for very many runs.
import assert from "node:assert/strict";
import { getHeapStatistics, setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { STATE_DIRECTORY } from "../../extensions/datastores/mongodb/cache/disk.ts";
import { modelNamed } from "../support/host.ts";
import { diskCost } from "../support/meters.ts";
import { teamTest } from "../support/team.ts";

const RUNS = Deno.env.get("TORTURE") ? 10_000 : 400;
const web = modelNamed("web");

setFlagsFromString("--expose-gc");
const collectGarbage = runInNewContext("gc");

teamTest(
  `a process's memory, connections and disk calls do not grow from run 100 to run ${RUNS}`,
  async (team) => {
    const relay = team.relay();
    const serve = team.machine({ uri: relay.uri, namespace: "ns" });
    const teammate = team.machine({ namespace: "ns" });
    let done = 0;

    async function run() {
      const record = `ns/workflow-runs/w/workflow-run-${++done}.yaml`;
      await serve.save(record, "status: running");
      // A workflow's steps mark their outputs without the namespace.
      await serve.service.markDirty({ relPath: `outputs/t/m/${done}.yaml` });
      const poll = done % 10 === 0 && serve.pull({ subdirs: ["config"] });
      const started = performance.now();
      const [{ hostMs }] = await Promise.all([serve.runModel(web), poll]);
      const ms = performance.now() - started - hostMs;
      await serve.save(record, "status: succeeded");
      relay.reset();
      if (done % 100 !== 50) return ms;
      await teammate.save("ns/config/settings", `${done}`);
      await teammate.push();
      return ms;
    }

    async function stateAfter(runs) {
      while (done < runs - 21) await run();
      const times = [];
      while (done < runs - 1) times.push(await run());
      const { opened, looked } = await diskCost(
        serve,
        async () => void await run(),
      );
      const marks = serve.at(`${STATE_DIRECTORY}/marks`);
      const sidecarLines = [...Deno.readDirSync(marks)]
        .flatMap(({ name }) =>
          Deno.readTextFileSync(`${marks}/${name}`).split("\n")
        );
      collectGarbage();
      return {
        heapMb: getHeapStatistics().used_heap_size / 1e6,
        connections: relay.openConnections,
        sidecarLines: sidecarLines.length,
        diskCalls: opened + looked,
        medianMs: times.sort((a, b) => a - b)[10],
      };
    }

    const early = await stateAfter(100);
    const late = await stateAfter(RUNS);
    if (Deno.env.get("TORTURE")) console.log({ early, late });
    assert.equal(late.sidecarLines, early.sidecarLines);
    assert.ok(late.connections <= early.connections + 1);
    assert.ok(
      late.diskCalls <= early.diskCalls + 20,
      JSON.stringify({ early, late }),
    );
    assert.ok(late.heapMb < early.heapMb + 5, JSON.stringify({ early, late }));

    await serve.sync();
    await teammate.pull();
    assert.deepEqual(teammate.files(), serve.files());
    assert.deepEqual(team.warnings, []);
  },
);
