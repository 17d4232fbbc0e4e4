// The command line, installed with npm and run outside the checkout.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { cpSync } from "node:fs";
import { basename, delimiter, dirname, join } from "node:path";
import process from "node:process";
import { pathToFileURL } from "node:url";
import { CHECKOUT } from "../support/swamp_cli.ts";
import { teamTest } from "../support/team.ts";
import { commit } from "./support.ts";

teamTest(
  "the command line installs from a git URL and from a package",
  async (team) => {
    await commit(team.machine(), { "files/x": "x" });
    const env = {
      ...Deno.env.toObject(),
      PATH: dirname(Deno.execPath()) + delimiter + Deno.env.get("PATH"),
      SWAMP_DATASTORE: `@peat/mongodb-datastore:${JSON.stringify(team.config)}`,
    };
    const run = (cwd: string, command: string, ...args: string[]) =>
      execFileSync(command, args, {
        cwd,
        env,
        encoding: "utf8",
        stdio: "pipe",
      });

    const source = join(team.dir, "source");
    for (const name of ["package.json", "bin", "extensions"]) {
      cpSync(join(CHECKOUT, name), join(source, name), { recursive: true });
    }
    run(source, "git", "init");
    run(source, "git", "add", ".");
    run(
      source,
      "git",
      "-c",
      "user.name=test",
      "-c",
      "user.email=test@localhost",
      "commit",
      "-m",
      "All",
    );
    const archive = run(team.dir, "npm", "pack", "--silent", source).trim();

    for (const from of [`git+${pathToFileURL(source)}`, `./${archive}`]) {
      const prefix = Deno.makeTempDirSync({ dir: team.dir });
      run(
        team.dir,
        "npm",
        "install",
        "--global",
        "--offline",
        "--omit=optional",
        "--prefix",
        prefix,
        from,
      );
      const command = join(prefix, "bin", "swamp-mongodb");
      assert.match(
        run(prefix, command, "export", "--to", "out"),
        /Exported 1 file/,
      );
      assert.equal(Deno.readTextFileSync(join(prefix, "out/files/x")), "x");
      assert.throws(() => run(prefix, command, "export"), { status: 2 });
    }
  },
);

teamTest(
  "without Deno on PATH, the launcher starts the Deno that npm installed",
  ({ dir }) => {
    const modules = join(dir, "node_modules");
    for (const name of ["package.json", "bin", "extensions"]) {
      cpSync(join(CHECKOUT, name), join(modules, "ours", name), {
        recursive: true,
      });
    }
    const node = execFileSync("node", ["-p", "process.execPath"], {
      encoding: "utf8",
    }).trim();
    const start = () =>
      execFileSync(node, [
        join(modules, "ours/bin/swamp-mongodb.mjs"),
        "--version",
      ], {
        env: { ...Deno.env.toObject(), PATH: dir },
        encoding: "utf8",
        stdio: "pipe",
      });
    assert.throws(start, { status: 1, stderr: /Install Deno/ });

    // Lay out Deno's package as npm would. PATH has no npx, so nothing can be
    // downloaded.
    const libc = process.platform === "linux" ? "-glibc" : "";
    const binary = join(
      modules,
      `@deno/${process.platform}-${process.arch}${libc}`,
    );
    for (const it of [binary, join(modules, "deno")]) {
      Deno.mkdirSync(it, {
        recursive: true,
      });
    }
    Deno.writeTextFileSync(join(modules, "deno/package.json"), "{}");
    Deno.symlinkSync(Deno.execPath(), join(binary, basename(Deno.execPath())));
    assert.match(start(), /^\d{4}\.\d+\.\d+\n$/);
  },
);
