// The command line, installed with npm and run outside the checkout.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { cpSync } from "node:fs";
import { delimiter, dirname, join } from "node:path";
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
