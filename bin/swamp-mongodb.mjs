#!/usr/bin/env node
// Starts the admin command line with the Deno on PATH, or else with one from npm.
import { spawn, spawnSync } from "node:child_process";
import process from "node:process";
import { fileURLToPath } from "node:url";

const DENO_FROM_NPM = ["npx", "--yes", "deno@2.9.6"];
const CLI = new URL(
  "../extensions/datastores/mongodb/admin/cli.ts",
  import.meta.url,
);

/** swamp itself needs 2.8 or later, and no older one was tested. */
function hasDeno() {
  const { stdout } = spawnSync("deno", ["--version"], { encoding: "utf8" });
  const [, major, minor] = /^deno (\d+)\.(\d+)/.exec(stdout ?? "") ?? [];
  return Number(major) * 1000 + Number(minor) >= 2008;
}

const [command, ...first] = hasDeno() ? ["deno"] : DENO_FROM_NPM;
const child = spawn(command, [
  ...first,
  ...["run", "--quiet", "--allow-all", "--no-config", "--no-lock"],
  "--node-modules-dir=none",
  fileURLToPath(CLI),
  ...process.argv.slice(2),
], {
  stdio: "inherit",
  // An npm script that calls this leaves the directory of its own caller here.
  env: { ...process.env, INIT_CWD: process.cwd(), DENO_NO_PACKAGE_JSON: "1" },
});
for (const signal of ["SIGINT", "SIGTERM"]) {
  process.on(signal, () => child.kill(signal));
}
child.on("error", ({ message }) => {
  console.error(`Cannot start ${command}: ${message}. Install Deno.`);
  process.exit(1);
});
child.on("exit", (code) => process.exit(code ?? 1));
