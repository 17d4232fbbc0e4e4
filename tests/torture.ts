// `deno task torture [seed] [files, folders or flags of deno test]`
import { randomInt } from "node:crypto";
import { existsSync } from "node:fs";
import { join, relative } from "node:path";

const TESTS = import.meta.dirname!;
const SETS = ["faults", "property", "soak"]
  .map((name) => relative(Deno.cwd(), join(TESTS, name)));

const rest = Deno.args.filter((arg) => arg !== "--");
const seed = /^\d+$/.test(rest[0])
  ? rest.shift()!
  : Deno.env.get("SEED") || String(randomInt(1, 2 ** 31));
const chosen = rest.filter((arg) => existsSync(arg));
const flags = rest.filter((arg) => !chosen.includes(arg));

async function runSet(path: string) {
  console.log(`\nThe long set of ${path}, with seed ${seed}`);
  const started = performance.now();
  const { success } = await new Deno.Command(Deno.execPath(), {
    args: ["run", "-A", join(TESTS, "run.ts"), path, ...flags],
    env: { TORTURE: "1", SEED: seed },
  }).spawn().status;
  const seconds = Math.round((performance.now() - started) / 1000);
  return { path, success, seconds };
}

const results = [];
for (const path of chosen.length ? chosen : SETS) {
  results.push(await runSet(path));
}

console.log(`\nSeed ${seed}`);
for (const { path, success, seconds } of results) {
  console.log(`${path} ${success ? "passed" : "FAILED"} in ${seconds} s`);
  if (!success) console.log(`  Repeat it: deno task torture ${seed} ${path}`);
}
Deno.exit(results.every(({ success }) => success) ? 0 : 1);
