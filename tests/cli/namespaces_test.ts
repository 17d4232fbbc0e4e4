import assert from "node:assert/strict";
import { cliTest } from "../support/swamp_cli.ts";
import {
  assertInStep,
  assertNoWarnings,
  sharedFiles,
  storedFiles,
} from "./checks.ts";
import { createModel } from "./definitions.ts";

const NAMESPACE = ["datastore", "namespace"];

function inInfra(files: Record<string, string>) {
  return Object.fromEntries(
    Object.entries(files).map(([path, text]) => [`infra/${path}`, text]),
  );
}

cliTest(
  "a store with data moves into a namespace and back",
  async (team, test) => {
    const a = await team.repo({ datastoreOnly: true });
    await createModel(a, "web");
    const b = team.clone(a);
    await a.execute("web", "echo before");
    await b.ok("datastore", "sync");
    const before = await storedFiles(team);
    assert.equal(Object.keys(before).length, 14);

    await test.step("set and migrate move every file once", async () => {
      await a.json(...NAMESPACE, "set", "infra");
      await a.ok(...NAMESPACE, "migrate", "--confirm");
      await a.ok("datastore", "sync", "--push", "--confirm");
      assert.deepEqual(
        await storedFiles(team),
        inInfra(before),
      );
      await assertInStep(team, a);
    });

    await test.step("list names the namespace and its repo", async () => {
      const { namespaces } = await a.json(...NAMESPACE, "list");
      assert.deepEqual(
        namespaces.map(({ namespace, isCurrent }) => [namespace, isCurrent]),
        [["infra", true]],
      );
    });

    await test.step("a teammate who migrates later creates no duplicate files", async () => {
      b.configure({ namespace: "infra" });
      await b.ok(...NAMESPACE, "migrate", "--confirm");
      await b.execute("web", "echo inside");
      await a.ok("datastore", "sync");
      const { version, content } = await a.json("data", "get", "web", "result");
      assert.deepEqual([version, content.stdout], [2, "inside"]);
      await assertInStep(team, a);
      assertNoWarnings(b);
    });

    await test.step("unset --migrate moves every file back once", async () => {
      const inside = await storedFiles(team);
      await a.ok(...NAMESPACE, "unset", "--migrate", "--confirm");
      await a.ok("datastore", "sync");
      assert.deepEqual(
        inInfra(await storedFiles(team)),
        inside,
      );
      await assertInStep(team, a);
      const { version, content } = await a.json("data", "get", "web", "result");
      assert.deepEqual([version, content.stdout], [2, "inside"]);
    });
  },
);

cliTest(
  "two repos in their own namespaces share a store",
  async (team, test) => {
    const [infra, apps] = [
      await team.repo({ datastoreOnly: true }),
      await team.repo({ datastoreOnly: true }),
    ];
    await infra.json(...NAMESPACE, "set", "infra");

    await test.step("a name that another repo has is refused", async () => {
      const { code, stderr } = await apps.run(...NAMESPACE, "set", "infra");
      assert.notEqual(code, 0);
      assert.match(stderr, /infra.*already/);
    });

    await test.step("each cache holds only its own namespace", async () => {
      await apps.json(...NAMESPACE, "set", "apps");
      for (const [repo, model] of [[infra, "vpc"], [apps, "shop"]] as const) {
        await createModel(repo, model);
        await repo.execute(model, `echo ${model} is up`);
      }
      await infra.ok("datastore", "sync");
      const tops = (repo) =>
        new Set(Object.keys(sharedFiles(repo)).map((it) => it.split("/")[0]));
      assert.deepEqual(tops(infra), new Set(["infra"]));
      assert.deepEqual(tops(apps), new Set(["apps"]));
      assert.deepEqual(await storedFiles(team), {
        ...sharedFiles(infra),
        ...sharedFiles(apps),
      });
      assertNoWarnings(infra, apps);
    });

    await test.step("a query finds the other namespace's data after `catalog pull`", async () => {
      const files = sharedFiles(apps);
      await apps.ok("datastore", "catalog", "pull", "--namespaces", "infra");
      const { results } = await apps.json(
        "data",
        "query",
        'ns == "infra" && name == "result"',
      );
      assert.deepEqual(
        results.map((it) => [it.namespace, it.modelName, it.content.stdout]),
        [["infra", "vpc", "vpc is up"]],
      );
      assert.deepEqual(sharedFiles(apps), files);
      assertNoWarnings(apps);
    });
  },
);
