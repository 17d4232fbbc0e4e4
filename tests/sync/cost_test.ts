// Guards the performance that the benchmark measures, by counting requests,
// bytes and disk calls instead of timing.
import assert from "node:assert/strict";
import { hostname } from "node:os";
import { Long } from "npm:mongodb@7.10.1";
import { userAtHost } from "../../extensions/datastores/mongodb/base/process.ts";
import { STATE_DIRECTORY } from "../../extensions/datastores/mongodb/cache/disk.ts";
import { closeConnections } from "../../extensions/datastores/mongodb/store/connection/connection.ts";
import { modelDir, modelNamed } from "../support/host.ts";
import { diskCost, documentsExamined } from "../support/meters.ts";
import { noise, teamTest } from "../support/team.ts";

const web = modelNamed("web");
const MIB = 1024 * 1024;
const names = (relay) => relay.stats.commands.map(({ name }) => name);

async function textOf(machine, path, options?) {
  const bytes = await machine.service.fetchContent(path, options);
  return bytes && new TextDecoder().decode(bytes);
}

/** A synced machine whose store has `runs` runs of each of `models` models. */
async function settled(team, { runs, models = 1, ...settings }) {
  const machine = team.machine(settings);
  machine.layDownRuns(web, runs);
  for (let i = 1; i < models; i++) {
    machine.layDownRuns(modelNamed(`m${i}`), runs);
  }
  await machine.sync();
  await machine.runModel(web);
  await machine.sync();
  return machine;
}

teamTest(
  "a run takes eleven requests, whether or not it has changes to pull",
  async (team) => {
    const relay = team.relay();
    const uri = `${relay.uri}&compressors=none`;
    const a = await settled(team, { runs: 2, uri });
    relay.reset();
    await a.runModel(web);
    assert.equal(names(relay).length, 11);
    // Two lock claims, a commit and four versions contain the user and host
    // names. Subtract them, since their length varies.
    const identity = 7 * userAtHost().length + 2 * hostname().length;
    const bytes = relay.stats.commands.reduce(
      (sum, it) => sum + it.bytes,
      -identity,
    );
    assert.ok(bytes < 22_000, `${bytes} bytes of requests`);

    await team.machine().runModel(modelNamed("other"));
    relay.reset();
    assert.equal((await a.runModel(web)).pulled, 14);
    assert.equal(names(relay).length, 11);
  },
);

teamTest(
  "a run of October's swamp takes fifteen requests on one connection",
  async (team) => {
    const relay = team.relay();
    const a = await settled(team, {
      runs: 2,
      uri: relay.uri,
      swamp: "October",
    });
    await closeConnections();
    relay.reset();
    await a.runModel(web);
    // Ignore endSessions: closing the earlier client sent it without waiting
    // for a reply.
    const sent = names(relay).filter((name) => name !== "endSessions");
    assert.equal(sent.length, 15, String(sent));
    // The second connection is the driver's server monitor.
    assert.equal(relay.stats.connections, 2);
    const bytes = relay.stats.bytesToServer + relay.stats.bytesToClient;
    assert.ok(bytes < 36_000, `${bytes} bytes`);
  },
);

teamTest("concurrent fetchContent calls share one request", async (team) => {
  const relay = team.relay();
  const a = team.machine({ uri: relay.uri });
  for (const name of ["x", "y", "gone", "dir/z"]) {
    await a.save(`files/${name}`, name);
  }
  await a.push();
  await a.delete("files/gone");
  await a.save("files/y", "new");
  await a.push();
  relay.reset();
  const fetched = await Promise.all(
    ["x", "y", "x", "gone", "dir", "never"].map((it) =>
      textOf(a, `files/${it}`)
    ),
  );
  assert.deepEqual(fetched, ["x", "new", "x", null, null, null]);
  assert.deepEqual(names(relay), ["aggregate"]);
});

teamTest(
  "fetchContent does not reuse the answer to a request that was sent before the call",
  async (team) => {
    const relay = team.relay();
    const [a, b] = [team.machine({ uri: relay.uri }), team.machine()];
    await b.save("files/x", "old");
    await b.push();
    const [answered, passed] = [0, 1].map(() => Promise.withResolvers());
    relay.onReply = ({ kind }) => {
      if (kind !== "command") return;
      relay.onReply = undefined;
      answered.resolve();
      return passed.promise;
    };
    const early = textOf(a, "files/x");
    await answered.promise;
    await b.save("files/x", "new");
    await b.push();
    const late = textOf(a, "files/x");
    passed.resolve();
    assert.deepEqual([await early, await late], ["old", "new"]);
  },
);

teamTest(
  "fetchContent returns the new content as soon as a commit is decided, before its revisions are stamped",
  async (team) => {
    const relay = team.relay();
    const [a, b] = [team.machine({ uri: relay.uri }), team.machine()];
    await a.save("files/x", "old");
    await a.push();
    await a.save("files/x", "new");
    const seen = [];
    relay.onRequest = async ({ name }) => {
      if (/^(findAndModify|update)$/.test(name)) {
        seen.push(await textOf(b, "files/x"));
      }
    };
    await a.push();
    assert.deepEqual(seen, ["old", "new"]);
  },
);

teamTest(
  "fetchContent reads again if a commit lands in the middle of its read",
  async (team) => {
    const relay = team.relay();
    const [a, b] = [team.machine({ uri: relay.uri }), team.machine()];
    const replies = [];
    relay.onReply = ({ name }, reply) => {
      if (name === "aggregate") replies.push(reply);
    };
    for (const text of ["old", "new"]) {
      await b.save("files/x", text);
      await b.push();
      await textOf(a, "files/x");
    }
    // Fake the reply of a read that overlaps a commit: the old head, no live
    // revision, then the new head.
    const [before, after] = replies.map(({ cursor }) => cursor.firstBatch);
    const firstBatch = [before[0], after.at(-1)];
    const cursor = { id: Long.ZERO, ns: replies[0].cursor.ns, firstBatch };
    relay.onRequest = ({ name }) => {
      if (name !== "aggregate") return;
      relay.onRequest = undefined;
      return { reply: { ok: 1, cursor } };
    };
    assert.equal(await textOf(a, "files/x"), "new");
  },
);

teamTest(
  "an aborted or invalid fetchContent call does not fail the calls that run with it",
  async (team) => {
    const a = team.machine();
    await a.save("files/x", "x");
    await a.push();
    const controller = new AbortController();
    const fetches = Promise.allSettled([
      textOf(a, "files/x", { signal: controller.signal }),
      textOf(a, "../x"),
      textOf(a, "files/x"),
    ]);
    controller.abort();
    const [aborted, bad, good] = await fetches;
    assert.equal(aborted.reason.name, "AbortError");
    assert.equal(bad.status, "rejected");
    assert.equal(good.value, "x");
  },
);

teamTest(
  "a first pull is compressed, unless the URI turns compression off",
  async (team) => {
    const a = team.machine();
    const files = a.layDownRuns(web, 100);
    await a.push();
    const bytesPerFile = async (options) => {
      const relay = team.relay();
      assert.equal(
        await team.machine({ uri: relay.uri + options }).pull(),
        files,
      );
      return relay.stats.bytesToClient / files;
    };
    const [packed, plain] = [
      await bytesPerFile(""),
      await bytesPerFile("&compressors=none"),
    ];
    assert.ok(packed < 200 && plain > 700, `${packed} and ${plain} bytes`);
  },
);

teamTest(
  "a small request is compressed only if the URI names a compressor",
  async (team) => {
    const sent = async (options) => {
      const relay = team.relay();
      await team.machine({ uri: relay.uri + options }).pull();
      return relay.stats.commands[0].bytes;
    };
    const plain = await sent("&compressors=none");
    assert.equal(await sent(""), plain);
    assert.ok(await sent("&compressors=zlib") < 0.8 * plain);
  },
);

teamTest("chunks are not compressed a second time", async (team) => {
  const relay = team.relay();
  const [a, b] = [0, 1].map(() => team.machine({ uri: relay.uri }));
  // The files are nearly identical, so compressing the whole message would
  // shrink it a lot.
  const content = noise(40_000);
  for (let i = 0; i < 10; i++) {
    await a.save(`files/${i}`, content.with(0, i));
  }
  await a.push();
  assert.equal(await b.pull(), 10);
  assert.ok(relay.stats.bytesToServer > 400_000);
  assert.ok(relay.stats.bytesToClient > 400_000);
});

teamTest("a pull with nothing new is one request", async (team) => {
  const relay = team.relay();
  const a = team.machine({ uri: relay.uri });
  const pulls = [{}, { context: { models: [web] } }, { subdirs: ["config"] }];
  for (const state of ["empty store", "after a run"]) {
    for (const options of pulls) {
      relay.reset();
      assert.equal(await a.pull(options), 0);
      assert.deepEqual(names(relay), ["aggregate"], state);
    }
    await a.runModel(web);
  }
});

teamTest(
  "commitPush, which runs under the global lock, takes two requests even for a large file",
  async (team) => {
    const relay = team.relay();
    const a = await settled(team, { runs: 1, uri: relay.uri });
    await a.save("files/x", noise(3 * MIB));
    const manifest = await a.service.preparePush();
    await a.lock().withLock(async () => {
      relay.reset();
      await a.service.commitPush(manifest);
      assert.deepEqual(names(relay), ["findAndModify", "update"]);
    });
  },
);

teamTest(
  "a run's database and disk work stays bounded as runs and models are added",
  async (team) => {
    const costs = [];
    for (const size of [{ runs: 70, models: 1 }, { runs: 200, models: 3 }]) {
      const a = await settled(team, { ...size, prefix: `p${size.runs}` });
      let disk;
      const examined = await documentsExamined(team.db, async () => {
        disk = await diskCost(a, () => a.runModel(web));
      });
      costs.push({ examined, ...disk });
    }
    const [small, large] = costs;
    // Allow a few more, since an index scan reads one key past its range if
    // there is one.
    assert.ok(large.examined <= small.examined + 5, JSON.stringify(costs));
    assert.ok(large.examined < 130, `${large.examined} keys and documents`);
    assert.ok(large.opened <= 40, `${large.opened} files opened`);
    assert.ok(large.looked <= 160, `${large.looked} paths looked at`);
    // Where link counts do not give the number of subdirectories, an item's
    // versions are listed, but not opened.
    const countsSubdirectories = Deno.build.os === "linux" &&
      Deno.statSync(team.dir).nlink > 1;
    // The lock and each of the four item marks list the four top directories,
    // to detect a wiped cache.
    const fixed = 36 + 5 * 4;
    const allowed = countsSubdirectories ? fixed : fixed + 2 * 4 * 203;
    assert.ok(large.listed <= allowed, `${large.listed} entries listed`);
  },
);

teamTest(
  "a sync with no changes opens no file, and `swamp serve`'s poll does not look at each version",
  async (team) => {
    const a = await settled(team, { runs: 100, models: 2 });
    // Wait, because a file's size and times are trusted only once its change
    // time is in a past second.
    await new Promise((resolve) => setTimeout(resolve, 1100));
    await a.sync();
    const sync = await diskCost(a, () => a.sync());
    assert.equal(sync.opened, 0);
    const files = Object.keys(a.files()).length;
    assert.ok(
      sync.looked < 1.6 * files,
      `${sync.looked} looks for ${files} files`,
    );

    const subdirs = ["config", "data", "auto-definitions"];
    const { opened, looked, listed } = await diskCost(
      a,
      () => a.pull({ subdirs }),
    );
    assert.equal(opened, 0);
    assert.ok(
      looked + listed < 80,
      `${looked} looks, ${listed} entries listed`,
    );
  },
);

teamTest(
  "a run's disk calls do not grow with the number of past workflow runs",
  async (team) => {
    const costs = [];
    for (const snapshots of [1, 300]) {
      const writer = team.machine({ prefix: `p${snapshots}` });
      for (let run = 0; run < snapshots; run++) {
        writer.write(
          `workflows-evaluated/runs/${run}/evaluated-workflow.yaml`,
          "id: w",
        );
      }
      await writer.runModel(web);
      const a = team.machine({ prefix: `p${snapshots}`, swamp: "October" });
      await a.sync();
      await a.runModel(web);
      const { looked, listed } = await diskCost(a, () => a.runModel(web));
      costs.push(looked + listed);
    }
    assert.ok(costs[1] <= 1.2 * costs[0], `disk calls: ${costs}`);
  },
);

teamTest(
  "a run's database work does not grow with the number of other namespaces",
  async (team) => {
    const a = await settled(team, { runs: 2, namespace: "mine" });
    const costs = [];
    for (const others of [1, 5]) {
      for (let i = 0; i < others; i++) {
        await settled(team, { runs: 10, namespace: `n${others}-${i}` });
      }
      costs.push(await documentsExamined(team.db, () => a.runModel(web)));
    }
    assert.ok(costs[1] <= costs[0] + 8, `examined ${costs}`);
  },
);

teamTest("a first pull reads each revision once", async (team) => {
  const a = team.machine();
  const files = a.layDownRuns(web, 500);
  await a.push();
  const b = team.machine();
  let disk;
  const examined = await documentsExamined(team.db, async () => {
    disk = await diskCost(b, async () => assert.equal(await b.pull(), files));
  });
  // Each file costs one index key and one document.
  assert.ok(examined < 2.1 * files, `${examined} for ${files} files`);
  assert.equal(disk.opened, 0);
  assert.ok(disk.looked < files, `${disk.looked} looks for ${files} files`);
});

teamTest("a first sync opens each file once", async (team) => {
  const a = team.machine();
  const files = a.layDownRuns(web, 100);
  const { opened } = await diskCost(a, async () => {
    assert.equal((await a.sync()).pushed, files);
  });
  assert.equal(opened, files);
});

teamTest(
  "the push after a first pull does not open the pulled versions",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    a.layDownRuns(web, 100);
    await a.sync();
    await b.pull();
    await b.save("files/x", "x");
    const { opened, looked, listed } = await diskCost(b, async () => {
      assert.equal(await b.push(), 1);
    });
    // The second file is the evaluated definition, which is always checked
    // because swamp writes it without a mark.
    assert.equal(opened, 2);
    assert.ok(
      looked + listed < 80,
      `${looked} looks, ${listed} entries listed`,
    );
  },
);

teamTest(
  "appending to a large file uploads only its last chunk, and copying the file uploads no chunk",
  async (team) => {
    const relay = team.relay();
    const a = team.machine({ uri: relay.uri });
    const raw = `${modelDir(web)}/log/1/raw`;
    await a.save(raw, noise(12.5 * MIB));
    await a.push();
    await a.service.markDirty({ relPath: `${modelDir(web)}/log` });
    Deno.writeFileSync(a.at(raw), noise(1024), { append: true });
    relay.reset();
    assert.equal(await a.push(), 1);
    assert.ok(relay.stats.bytesToServer < 0.6 * MIB);

    await a.save("files/copy", Deno.readFileSync(a.at(raw)));
    relay.reset();
    assert.equal(await a.push(), 1);
    assert.ok(relay.stats.bytesToServer < 20_000);
  },
);

teamTest(
  "markDirty appends one line per distinct path to a local file, and does not contact the server",
  async (team) => {
    const relay = team.relay();
    const a = team.machine({ uri: relay.uri });
    const marks = Array.from({ length: 500 }, (_, i) => `files/${i}`);
    const directory = a.at(`${STATE_DIRECTORY}/marks`);
    const sidecars = () =>
      [...Deno.readDirSync(directory)].map(({ name }) => name)
        .filter((name) => name.endsWith(".jsonl"));
    await a.service.markDirty({ relPath: marks[0] });
    const [sidecar] = sidecars();
    for (const relPath of [...marks, ...marks]) {
      await a.service.markDirty({ relPath });
    }

    assert.deepEqual(sidecars(), [sidecar]);
    const lines = Deno.readTextFileSync(`${directory}/${sidecar}`).trim().split(
      "\n",
    );
    assert.deepEqual(
      lines.slice(1).map((line) => JSON.parse(line).path),
      marks,
    );
    assert.equal(relay.stats.connections, 0);
  },
);
