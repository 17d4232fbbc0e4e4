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

/** swamp itself needs 2.8 or later, and no older one was tested. */
function isUsable(deno) {
  const { stdout } = spawnSync(deno, ["--version"], { encoding: "utf8" });
  const [, major, minor] = /^deno (\d+)\.(\d+)/.exec(stdout ?? "") ?? [];
  return Number(major) * 1000 + Number(minor) >= 2008;
}

/** The executable itself: the package's own script would pass no signal on. */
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
// These parse one large JSON after another, and V8 would let the garbage pile up.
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
    // An npm script that calls this leaves the directory of its own caller here.
    INIT_CWD: process.cwd(),
    DENO_NO_PACKAGE_JSON: "1",
    DENO_NO_UPDATE_CHECK: "1",
    SWAMP_MONGODB_LAUNCHER: String(process.pid),
  },
});
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) {
  process.on(signal, () => {
    // On Windows the console tells the child itself, and `kill` allows no clean-up.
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
