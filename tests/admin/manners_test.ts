// The command line's help, widths, signals and pipes.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import {
  COMMANDS,
  parseFlags,
  usage,
} from "../../extensions/datastores/mongodb/admin/flags.ts";
import { render } from "../../extensions/datastores/mongodb/admin/render.ts";
import { modelNamed } from "../support/host.ts";
import { teamTest } from "../support/team.ts";
import { admin, cli, commit, selecting, startCli } from "./support.ts";

const web = modelNamed("web");

Deno.test("each operation's help fits 80 columns, names its flags' values, and has a valid example", () => {
  for (
    const [name, { example, arguments: schema }] of Object.entries(COMMANDS)
  ) {
    const words = example.match(/'[^']*'|\S+/g).map((it) =>
      it.replaceAll("'", "")
    );
    const { json: _, ...args } = parseFlags(name, words);
    assert.ok(schema.safeParse(args).success, name);
    const help = usage(name, 80);
    assert.ok(
      help.endsWith(example) && help.split("\n").every((it) => it.length <= 80),
      name,
    );
    for (const [, flag] of help.matchAll(/(--\S+) <n>/g)) {
      assert.throws(() => parseFlags(name, [flag, "500MB"]), {
        message: `${flag} takes a number with no unit, not "500MB".`,
      });
    }
  }
});

teamTest(
  "every table fits the width, keeps ids whole, and comes after the summary",
  async (team) => {
    const a = team.machine();
    await a.runModel(web, { attributes: { n: "x".repeat(200) } });
    await a.runModel(web);
    const asked = {
      stats: {},
      log: {},
      query: {},
      diff: { commit: 1 },
      history: { item: "result" },
      restore: { all: true, commit: 1, exact: true },
    };
    const letters = (text) => text.replace(/\s/g, "");
    for (const [name, args] of Object.entries(asked)) {
      const result = await admin(a, name, args);
      for (const width of [40, 80]) {
        const text = render(result, width);
        assert.deepEqual(
          text.split("\n").filter((it) => it.length > width),
          [],
          name,
        );
        assert.ok(letters(text).startsWith(letters(result.summary)), name);
        if (["stats", "diff", "restore"].includes(name)) {
          assert.ok(
            letters(text).includes(web.modelId),
            name,
          );
        }
      }
    }
    assert.match(
      render(await admin(a, "stats"), 80),
      /models:\n +MODEL NAME .*\n +web /,
    );
  },
);

teamTest(
  "the command works from a subdirectory of a repo, and obeys COLUMNS",
  async (team) => {
    const a = team.machine();
    await a.runModel(web);
    const datastore = { type: "@peat/mongodb-datastore", config: team.config };
    Deno.writeTextFileSync(
      join(a.repoDir, ".swamp.yaml"),
      JSON.stringify({ datastore }),
    );
    const inside = join(a.repoDir, "models/command");
    Deno.mkdirSync(inside, { recursive: true });
    const { code, out } = await cli(inside, ["stats"], {
      COLUMNS: "50",
      SWAMP_HOME: team.dir,
    });
    assert.deepEqual([code, out.split("\n").filter((it) => it.length > 50)], [
      0,
      [],
    ]);
    assert.equal(
      (await cli(inside, ["help", "search"])).out,
      `${usage("search")}\n`,
    );
  },
);

teamTest("Ctrl-C removes an export's files", async (team) => {
  await commit(
    team.machine(),
    Object.fromEntries(
      Array.from({ length: 1001 }, (_, n) => [`files/${n}`, `${n}`]),
    ),
  );
  const out = join(team.dir, "out");
  const relay = team.relay({
    onRequest() {
      if (!existsSync(join(out, "files"))) return;
      child.kill("SIGINT");
      return new Promise(() => {});
    },
  });
  const child = startCli(
    team.dir,
    ["export", "--to", out],
    selecting({ ...team.config, uri: relay.uri }),
  );
  assert.deepEqual([(await child.output()).code, existsSync(out)], [
    130,
    false,
  ]);
});

teamTest("SIGTERM releases the locks of a restore", async (team) => {
  const a = team.machine();
  await a.runModel(web);
  const states = async () =>
    (await admin(a, "stats")).locks.map(({ state }) => state);
  await a.lock().withLock(async () => {
    const args = ["restore", "--all", "--commit", "0", "--exact", "--confirm"];
    const child = startCli(team.dir, args, selecting(team.config));
    while (!(await states()).includes("waiting")) await sleep(50);
    child.kill("SIGTERM");
    assert.equal((await child.output()).code, 143);
    assert.deepEqual(await states(), ["held"]);
  });
});

teamTest(
  "log --follow ends when its pipe is closed, and when its launcher is killed",
  async (team) => {
    const a = team.machine();
    await commit(a, { "files/x": "1" });
    const following = async () => {
      const child = startCli(
        team.dir,
        ["log", "--follow"],
        selecting(team.config),
      );
      const reader = child.stdout.getReader();
      await reader.read();
      return { child, reader };
    };
    const first = await following();
    await first.reader.cancel();
    await commit(a, { "files/x": "2" });
    assert.equal((await first.child.status).code, 0);

    const second = await following();
    second.child.kill("SIGKILL");
    // The pipe closes only when Deno exits, so this loop hangs if Deno is left
    // running.
    while (!(await second.reader.read()).done);
  },
);
