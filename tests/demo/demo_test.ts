import assert from "node:assert/strict";
import { join } from "node:path";
import { modelNamed } from "../support/host.ts";
import { cliTest } from "../support/swamp_cli.ts";
import { teamTest } from "../support/team.ts";

async function runDemo(args: string[], env: Record<string, string> = {}) {
  const { code, stdout, stderr } = await new Deno.Command(Deno.execPath(), {
    args: [
      "run",
      "-A",
      join(import.meta.dirname!, "../../demo/main.ts"),
      ...args,
    ],
    env,
  }).output();
  assert.equal(code, 0, new TextDecoder().decode(stderr));
  const text = new TextDecoder().decode(stdout);
  assert.match(text, /A runs web +14 files pushed\n/);
  assert.match(text, /B syncs +28 files changed\n.*"degraded"\n/);
  assert.match(text, /B syncs +3 files changed\n/);
  assert.match(text, /A wrote version (2, B 3|3, B 2)\n/);
  assert.match(text, /db, version 1: degraded\n {2}web, version 3: slow\n/);
  assert.match(text, /removed +db +log +1 +-/);
  assert.match(text, /\nFrom commit 2 to 5: [^]*stdout: "up" -> "slow"\n/);
  return text;
}

teamTest("the demo leaves a given database as it found it", async (team) => {
  const a = team.machine();
  await a.runModel(modelNamed("web"));
  const collections = async () =>
    (await team.db.listCollections().toArray()).map(({ name }) => name).sort();
  const before = await collections();
  const { uri, database } = team.config;

  const text = await runDemo([uri.replace(/\/(\?|$)/, `/${database}$1`)], {
    SWAMP_BIN: "",
    PATH: "",
  });
  assert.match(text, /makes its calls itself/);
  assert.deepEqual(await collections(), before);
  assert.equal(await team.machine().pull(), 14);
});

cliTest("the demo uses the real CLI and a server of its own", async () => {
  assert.match(await runDemo([]), /Using the real swamp CLI/);
});
