// The command line, as a process.
import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { join } from "node:path";
import {
  COMMANDS,
  usage,
} from "../../extensions/datastores/mongodb/admin/flags.ts";
import { modelNamed } from "../support/host.ts";
import { startMongod } from "../support/mongod.ts";
import { createTeam, teamTest } from "../support/team.ts";
import {
  admin,
  cli,
  commit,
  commitUnpublished,
  selecting,
  storedFiles,
  writeSource,
} from "./support.ts";

const TYPE = "@peat/mongodb-datastore";

teamTest(
  "the command line finds a repo's store, namespace and cache",
  async (team) => {
    const a = team.machine({ namespace: "red" });
    await commit(a, { "red/files/x": "x" });
    a.write("red/files/by-hand", "new");
    const SWAMP_HOME = join(team.dir, "home");
    cpSync(a.cachePath, join(SWAMP_HOME, "repos", "id-1"), { recursive: true });
    const datastore = { type: TYPE, config: team.config, namespace: "red" };
    Deno.writeTextFileSync(
      join(a.repoDir, ".swamp.yaml"),
      JSON.stringify({ repoId: "id-1", datastore }),
    );
    const rescan = await cli(a.repoDir, ["rescan", "--json"], { SWAMP_HOME });
    assert.deepEqual(JSON.parse(rescan.out), {
      ok: true,
      summary: "Pushed 1 file.",
      pushed: 1,
    });

    const args = [
      "restore",
      "--all",
      "--commit=1",
      "--exact",
      "--repo-dir",
      a.repoDir,
    ];
    const preview = await cli(team.dir, args);
    assert.match(preview.out, /ACTION +PATH\n +delete +red\/files\/by-hand\n/);
    assert.match(preview.out, /Nothing was changed/);
    assert.equal((await cli(team.dir, [...args, "--confirm"])).code, 0);
    assert.deepEqual(await storedFiles(team), { "red/files/x": "x" });
  },
);

teamTest(
  "output escapes terminal control characters, and check exits with 1 on damage",
  async (team) => {
    const env = selecting(team.config);
    await commit(team.machine(), { "files/\x1b[2Jx": "x".repeat(2048) });
    await commit(team.machine(), { "files/\u009b2J\u202e": "" });
    const json = await cli(team.dir, ["log", "--json"], env);
    assert.match(json.out, /"files\/\\u009b2J\\u202e"/);
    const refused = await cli(
      team.dir,
      ["log", "--limit", "1", "--\u009b"],
      env,
    );
    assert.doesNotMatch(refused.err, /\u009b/);
    const log = await cli(team.dir, ["log"], env);
    assert.match(log.out, /write +files\/\\u001b\[2Jx\n/);
    assert.match(
      (await cli(team.dir, ["stats"], env)).out,
      /live bytes: +2\.0 KiB/,
    );

    await team.db.collection("swamp_revisions").updateMany({}, {
      $unset: { bytes: "" },
    });
    const check = await cli(team.dir, ["check", "--json"], env);
    assert.deepEqual([check.code, JSON.parse(check.out).damaged], [1, 2]);
  },
);

teamTest(
  "misuse is explained, and no error prints a password",
  async (team) => {
    const uri = team.config.uri.replace("//", "//me:hunter2@");
    const env = selecting(team.config);
    await commit(team.machine(), { "files/x": "x" });
    const cases = [
      [["frobnicate"], env, 2, /not an operation. Use one of stats/],
      [["gc", "--history-days", ""], env, 2, /needs a value/],
      [["gc", "--confirm=no"], env, 2, /true or false/],
      [
        ["log", "--limit", "many", "--json"],
        env,
        2,
        /limit.*"code":"bad_input"/,
      ],
      [["conflicts", "dismiss"], env, 2, /what to dismiss/],
      [["import", uri], env, 2, /without a flag/],
      [["import", `--source-uri=${uri}`], env, 2, /--source-uri-env/],
      [["stats"], {}, 1, /\.swamp\.yaml does not select/],
      [["stats"], { SWAMP_DATASTORE: `${TYPE}:{"uri":${uri}}` }, 1, /not JSON/],
      [["stats"], selecting({ uri }), 1, /rejected the credentials/],
    ];
    for (const [args, variables, code, message] of cases) {
      const outcome = await cli(team.dir, args, variables);
      assert.deepEqual([outcome.code, outcome.out], [code, ""], args.join(" "));
      assert.match(outcome.err, message);
      assert.doesNotMatch(outcome.err, /hunter2/);
    }
  },
);

Deno.test("the manual names every operation and flag", () => {
  const manual = Deno.readTextFileSync(
    join(import.meta.dirname!, "../../docs", "admin.md"),
  );
  for (const name of Object.keys(COMMANDS)) {
    const section = manual.split(`\n## ${name}\n`)[1].split("\n## ")[0];
    const common = manual.split("\n## stats\n")[0];
    for (const [flag] of usage(name).matchAll(/--[a-z-]+/g)) {
      assert.ok((common + section).includes(`\`${flag}`), `${name} ${flag}`);
    }
  }
});

Deno.test({
  name: "the read role can read and preview, and changes need readWrite",
  sanitizeOps: false,
  sanitizeResources: false,
  async fn() {
    await using server = await startMongod({ auth: true });
    await using team = await createTeam(server.uri);
    const { database } = team.config;
    const [reader, writer] = await Promise.all(
      ["read", "readWrite"].map(async (role) => {
        await team.db.command({
          createUser: role,
          pwd: "hunter2",
          roles: [role],
        });
        const host = `127.0.0.1:${server.ports[0]}`;
        return team.machine({
          uri: `mongodb://${role}:hunter2@${host}/${database}`,
        });
      }),
    );
    await writeSource(team.db, { "files/imported": "x" });
    await writer.runModel(modelNamed("web"));
    await commit(writer, { "files/x": "old", "files/y": "old" });
    await commitUnpublished(team, { "files/x": null, "files/y": null });

    const previews = {
      restore: { path: "files/x", commit: 2 },
      gc: {},
      purge: { path: "files/y" },
      import: { sourceNamespace: "old" },
    };
    const past = { diff: {}, query: {}, export: { to: "out" } };
    for (const [name, args] of Object.entries(past)) {
      assert.equal(
        (await admin(reader, name, { ...args, commit: 2 })).ok,
        true,
      );
    }
    for (
      const name of [
        "stats",
        "status",
        "log",
        "conflicts",
        "check",
        "query",
        ...Object.keys(previews),
      ]
    ) {
      const result = await admin(reader, name, previews[name]);
      assert.equal(result.ok, true, name);
      assert.doesNotMatch(JSON.stringify(result), /hunter2/);
    }
    for (const [name, args] of Object.entries(previews)) {
      const confirmed = { ...args, confirm: true };
      await assert.rejects(admin(reader, name, confirmed), {
        code: "not_authorized",
      });
      assert.equal((await admin(writer, name, confirmed)).ok, true, name);
    }
    assert.equal((await admin(writer, "reindex")).ok, true);
  },
});
