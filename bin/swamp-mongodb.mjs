#!/usr/bin/env node
// Starts the admin command line with the Deno on PATH, or else with the one that npm installed.
import { spawn, spawnSync } from "node:child_process";
import { createRequire } from "node:module";
import { constants } from "node:os";
import process from "node:process";
import { fileURLToPath } from "node:url";

const CLI = new URL(
  "../extensions/datastores/mongodb/admin/cli.ts",
  import.meta.url,
);

/**
 * Whether `deno` is 2.8 or later. swamp needs that too, and no older version was
 * tested.
 */
function isUsable(deno) {
  const { stdout } = spawnSync(deno, ["--version"], { encoding: "utf8" });
  const [, major, minor] = /^deno (\d+)\.(\d+)/.exec(stdout ?? "") ?? [];
  return Number(major) * 1000 + Number(minor) >= 2008;
}

/**
 * The path of the Deno binary that npm installed. Its wrapper script would not
 * forward signals.
 */
function installedDeno() {
  const { platform, arch } = process;
  const target = `${platform}-${arch}${platform === "linux" ? "-glibc" : ""}`;
  const name = platform === "win32" ? "deno.exe" : "deno";
  try {
    const deno = createRequire(import.meta.url).resolve("deno/package.json");
    return createRequire(deno).resolve(`@deno/${target}/${name}`);
  } catch {
    console.error(
      "There is no Deno 2.8 or later on PATH, and npm installed none with " +
        "this package. Install Deno, or install the package again.",
    );
    process.exit(1);
  }
}

const deno = isUsable("deno") ? "deno" : installedDeno();
// These operations parse many large JSON files. The V8 flag below frees that memory
// sooner.
const parsesMuch = ["diff", "history", "query"].includes(process.argv[2]);
const child = spawn(deno, [
  ...["run", "--quiet", "--allow-all", "--no-config", "--no-lock"],
  "--node-modules-dir=none",
  ...parsesMuch ? ["--v8-flags=--optimize-for-size"] : [],
  fileURLToPath(CLI),
  ...process.argv.slice(2),
], {
  stdio: "inherit",
  env: {
    ...process.env,
    // The command line resolves paths from INIT_CWD. An enclosing npm script may
    // have set it elsewhere.
    INIT_CWD: process.cwd(),
    DENO_NO_PACKAGE_JSON: "1",
    DENO_NO_UPDATE_CHECK: "1",
    SWAMP_MONGODB_LAUNCHER: String(process.pid),
  },
});
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) {
  process.on(signal, () => {
    // On Windows the console signals the child directly, and `kill` would end it
    // without clean-up.
    if (process.platform !== "win32") child.kill(signal);
  });
}
child.on("error", ({ message }) => {
  console.error(`Cannot start ${deno}: ${message}. Install Deno.`);
  process.exit(1);
});
child.on(
  "exit",
  (code, signal) => process.exit(code ?? 128 + constants.signals[signal]),
);
