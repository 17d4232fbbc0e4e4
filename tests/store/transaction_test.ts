// `Transaction`, the retry loop that every commit goes through, and what it
// leaves in the store.
import assert from "node:assert/strict";
import { parseConfig } from "../../extensions/datastores/mongodb/config/schema.ts";
import { readChanges } from "../../extensions/datastores/mongodb/store/reading/changes.ts";
import { fetchBodies } from "../../extensions/datastores/mongodb/store/reading/content.ts";
import {
  SourceChanged,
  uploadOf,
} from "../../extensions/datastores/mongodb/store/committing/staging.ts";
import { storeOpener } from "../../extensions/datastores/mongodb/store/store.ts";
import {
  PLAN_AGAIN,
  Transaction,
} from "../../extensions/datastores/mongodb/store/committing/transaction.ts";
import { commit, storedFiles } from "../admin/support.ts";
import { noise, teamTest } from "../support/team.ts";

const open = (team, overrides = {}) =>
  storeOpener(parseConfig({ ...team.config, ...overrides }), team.dir)();
const revisions = (team) => team.db.collection("swamp_revisions");
const everything = (store) => readChanges(store, { scope: [""], after: 0 });
const text = async (path, content) => ({
  path,
  content: await uploadOf(path, new TextEncoder().encode(content)),
});

/**
 * A planner that writes `writesOf(live files)`. `causes` records which paths,
 * if any, caused each call.
 */
function planner(store, writesOf) {
  const causes = [];
  const plan = async (previous) => {
    causes.push(previous?.paths);
    const { head, files } = await everything(store);
    return { head, scope: [""], writes: await writesOf(files, previous) };
  };
  return { plan, causes };
}

async function swapUnlessChanged(_planned, _staged, swap) {
  const isVoidedBy = (changes) => changes.size > 0;
  return (await swap({ heldLocks: [], isVoidedBy }))?.commit ?? PLAN_AGAIN;
}

teamTest(
  "a transaction initializes a new store, and plans again after another machine's commit",
  async (team) => {
    const store = open(team);
    const { plan, causes } = planner(store, async (files) => [
      await text("files/count", `${files.size}`),
    ]);
    const transaction = await Transaction.prepare(store, plan);
    assert.equal(causes.length, 1);
    await commit(team.machine(), { "files/rival": "x" });
    assert.equal(await transaction.commit(swapUnlessChanged), 2);
    assert.equal((await storedFiles(team))["files/count"], "1");
    assert.equal(await revisions(team).countDocuments({ from: 0 }), 0);

    // The first plan has been used, so a second commit makes a new plan.
    assert.equal(await transaction.commit(swapUnlessChanged), 3);
    assert.equal((await storedFiles(team))["files/count"], "2");
  },
);

teamTest(
  "a transaction without writes leaves a new store untouched",
  async (team) => {
    const store = open(team);
    const empty = await Transaction.prepare(
      store,
      planner(store, () => []).plan,
    );
    assert.equal(
      await empty.commit(async (_, staged) => await staged),
      undefined,
    );
    assert.deepEqual(await team.db.listCollections().toArray(), []);
  },
);

teamTest(
  "a transaction whose source keeps changing gives up, and leaves nothing staged",
  async (team) => {
    const store = open(team);
    const { plan } = planner(store, async () => {
      const gone = await text("files/gone", "x");
      gone.content.readChunk = () => {
        throw new SourceChanged("files/gone");
      };
      // The large files fill a request, so the failing file is not in the first
      // one.
      const large = await uploadOf("", new Uint8Array(1 << 20));
      const others = [1, 2, 3, 4].map((n) => ({
        path: `files/${n}`,
        content: large,
      }));
      return [...others, gone];
    });
    await assert.rejects(Transaction.prepare(store, plan), {
      code: "store_busy",
      message: /files\/gone/,
    });
    assert.equal(await revisions(team).countDocuments(), 0);
  },
);

teamTest(
  "server-side copies are sent in batches of 1,000, and the planner is told of all missing sources at once",
  async (team) => {
    await commit(team.machine(), {
      "files/small": "x",
      "files/large": noise(100_000),
      "files/gone": "y",
    });
    await team.db.collection("swamp_chunks").deleteMany({});
    const relay = team.relay();
    const store = open(team, { uri: relay.uri });
    const { plan, causes } = planner(store, async (files, previous) => {
      await revisions(team).deleteOne({ path: "files/gone" });
      const copy = (name, as = name) => ({
        path: `logs/${as}`,
        content: files.get(`files/${name}`),
      });
      if (previous) return [copy("small")];
      const many = Array.from(
        { length: 2100 },
        (_, n) => copy("small", `${n}`),
      );
      return [copy("large"), ...many, copy("gone")];
    });
    const transaction = await Transaction.prepare(store, plan);
    assert.deepEqual(causes, [undefined, ["logs/large", "logs/gone"]]);
    const copied = relay.stats.commands
      .filter(({ body }) => body.pipeline?.some((stage) => stage.$merge))
      .map(({ body }) => body.pipeline[0].$match._id.$in.length);
    assert.deepEqual(copied, [1000, 1000, 102, 1]);
    await transaction.commit(swapUnlessChanged);
    assert.equal(await revisions(team).countDocuments({ from: 0 }), 0);
  },
);

teamTest(
  "a malformed revision is listed as damaged, and only reading it fails",
  async (team) => {
    await commit(team.machine(), { "files/bad": "x", "files/good": "y" });
    await revisions(team).updateOne({ path: "files/bad" }, {
      $set: { size: "1" },
    });
    const store = open(team);
    const { files } = await everything(store);
    assert.equal(files.get("files/good").damage, undefined);
    assert.match(files.get("files/bad").damage, /malformed/);
    await assert.rejects(fetchBodies(store, [files.get("files/bad")]), {
      code: "damaged_content",
      path: "files/bad",
    });
  },
);
