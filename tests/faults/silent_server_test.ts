import assert from "node:assert/strict";
import { MAX_CONTROL_RECORD_BYTES } from "../../extensions/datastores/mongodb/base/limits.ts";
import type { Machine } from "../support/team.ts";
import { interceptOnce, isSwap } from "./support/requests.ts";
import { commit, faultTest, type Rig } from "./support/rig.ts";

const SHORT =
  "&connectTimeoutMS=1000&serverSelectionTimeoutMS=1000&socketTimeoutMS=1000";
/**
 * Time-outs so long that only an abort signal can end a call within the test.
 */
const ENDLESS =
  "&connectTimeoutMS=0&serverSelectionTimeoutMS=86400000&socketTimeoutMS=0";

const BYTES = new Uint8Array([1]);
const HASH = "4bf5122f344554c53bde2ebb8cd2b7e3d1600ad631c385a5d7cce23c7785459a";

type Calls = Record<
  string,
  (m: Machine, signal?: AbortSignal) => Promise<unknown>
>;

const WITH_SIGNAL: Calls = {
  pull: (m, signal) => m.pull({ signal }),
  push: (m, signal) => m.push({ signal }),
  preview: (m, signal) => m.service.previewPush({ signal }),
  prepare: (m, signal) => m.service.preparePush({ signal }),
  hydrate: (m, signal) => m.service.hydrateFile("files/far", { signal }),
  fetch: (m, signal) => m.service.fetchContent("files/far", { signal }),
  foreign: (m, signal) => m.service.fetchForeignContent("ns", "a", signal),
  catalogs: (m, signal) => m.service.pullForeignCatalogs(["ns"], signal),
  export: (m, signal) => m.service.exportCatalog("ns", [], signal),
  record: (m, signal) => m.service.controlPlaneStore().get("key", { signal }),
  getChunk: (m, signal) => m.provider().storage().get("ns", HASH, signal),
  putChunk: (m, signal) =>
    m.provider().storage().put("ns", HASH, BYTES, signal),
};
const WITHOUT_SIGNAL: Calls = {
  acquire: (m) => m.lock().acquire(),
  inspect: (m) => m.lock().inspect(),
  forceRelease: (m) => m.lock().forceRelease("nonce"),
  putRecord: (m) => m.service.controlPlaneStore().put("key", BYTES),
  listRecords: (m) => m.service.controlPlaneStore().list(""),
  register: (m) => m.provider().registerNamespace("", "ns", "repo"),
  namespaces: (m) => m.provider().listNamespaces(""),
};

/**
 * Makes all calls at once, each on its own machine, against a silent server.
 * Returns how each ended.
 */
async function endings(
  rig: Rig,
  calls: Calls,
  { timeouts, answersFirst }: { timeouts: string; answersFirst: boolean },
  signal?: () => AbortSignal,
): Promise<Record<string, string>> {
  const relay = rig.relay();
  const uri = relay.uri + timeouts;
  if (answersFirst) await rig.machine({ uri }).pull();
  relay.silent = true;
  return Object.fromEntries(
    await Promise.all(
      Object.entries(calls).map(async ([name, call]) => {
        const machine = rig.machine({ uri });
        await machine.save("files/unpushed", "ours");
        const ending = await call(machine, signal?.()).then(
          () => "returned",
          (error) => error.name === "AbortError" ? error.name : error.code,
        );
        return [name, ending];
      }),
    ),
  );
}

function allEnd(calls: Calls, ending: string): Record<string, string> {
  return Object.fromEntries(Object.keys(calls).map((name) => [name, ending]));
}

for (
  const [server, answersFirst] of [["never answers", false], [
    "falls silent",
    true,
  ]] as const
) {
  faultTest(
    `an abort signal ends every call when the server ${server}`,
    async (rig) => {
      const setting = { timeouts: ENDLESS, answersFirst };
      assert.deepEqual(
        await endings(
          rig,
          WITH_SIGNAL,
          setting,
          () => AbortSignal.timeout(200),
        ),
        allEnd(WITH_SIGNAL, "AbortError"),
      );
    },
  );

  faultTest(
    `the time-outs end every call when the server ${server}`,
    async (rig) => {
      const calls = { ...WITH_SIGNAL, ...WITHOUT_SIGNAL };
      assert.deepEqual(
        await endings(rig, calls, { timeouts: SHORT, answersFirst }),
        allEnd(calls, "unreachable"),
      );
    },
  );
}

faultTest(
  "a push and a release time out if the server falls silent during the commit, and the commit is not repeated",
  async (rig) => {
    await commit(rig.machine(), { "files/a": "old" });
    const relay = rig.relay();
    const machine = await rig.syncedMachine({ uri: relay.uri + SHORT });
    const lock = machine.lock();
    await lock.acquire();
    const { nonce } = (await lock.inspect())!;
    await machine.save("files/a", "new");

    interceptOnce(relay, "after", isSwap, () => void (relay.silent = true));
    await assert.rejects(machine.push(), { code: "unreachable" });
    await assert.rejects(lock.release(), { code: "unreachable" });

    relay.silent = false;
    assert.equal(await rig.machine().lock().forceRelease(nonce!), true);
    assert.deepEqual(await machine.sync(), { pulled: 0, pushed: 0 });
    assert.deepEqual(await rig.stored(), { "files/a": "new" });
    assert.deepEqual(rig.warnings, []);
  },
);

faultTest(
  "the time-outs end an upload when the server stops reading",
  async (rig) => {
    const machine = rig.machine({
      uri: `${rig.server!.uri}?${SHORT.slice(1)}`,
    });
    const records = machine.service.controlPlaneStore();
    await records.put("key", BYTES);
    // More than the sockets' buffers hold.
    const large = new Uint8Array(MAX_CONTROL_RECORD_BYTES).fill(7);

    const { pid } = rig.server!.members[0];
    Deno.kill(pid!, "SIGSTOP");
    await assert.rejects(records.put("key", large), { code: "unreachable" });

    Deno.kill(pid!, "SIGCONT");
    await records.put("key", large);
    assert.equal((await records.get("key"))?.length, large.length);
  },
  { ownServer: { members: 0 } },
);

faultTest(
  "the health check reports a silent server as unreachable, even if the URI disables time-outs",
  async (rig) => {
    const mute = rig.relay({ silent: true });
    const shakesHands = rig.relay({
      onRequest: ({ kind }) =>
        kind === "command" ? new Promise(() => {}) : "pass",
    });
    await Promise.all([mute, shakesHands].map(async ({ uri }) => {
      const { healthy, message, details } = await rig
        .machine({ uri: uri + ENDLESS }).provider().createVerifier().verify();
      assert.equal(healthy, false);
      assert.equal(details?.problem, "unreachable");
      assert.match(message, /unreachable.*Check/);
    }));
  },
);
