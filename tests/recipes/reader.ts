// A reader of docs/recipes.md, who types its commands into bash.
import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { delimiter, dirname, join, resolve } from "node:path";
import { stripVTControlCharacters } from "node:util";
import { tools } from "../services/manual.ts";

export const SWAMP_BIN = Deno.env.get("SWAMP_BIN");

/** MongoDB's own package. Neither Debian nor conda-forge has mongosh. */
const MONGOSH = "mongosh@2.12.0";
const PLACEHOLDER = /<([a-z][a-z ]*)>/g;

/** What a reader fills in: each placeholder's value, by its name. */
export type Values = Record<string, string | number>;

/** What a reader supplies to one block of commands. */
export interface Input {
  values?: Values;
  /** The answers to its prompts, in order. */
  typed?: string[];
  /** The exit code that it must end with. Default: 0. */
  code?: number;
}

function outputOf(command: string, ...args: string[]): string {
  return execFileSync(command, args, { encoding: "utf8" }).trim();
}

/** Links `swamp` and `mongosh` into `dir`; gives the environment that all readers share. */
export function installPrograms(dir: string): Record<string, string> {
  const mongosh = outputOf(
    "bash",
    "-c",
    "command -v mongosh || npm exec --yes --ignore-scripts " +
      `--package=${MONGOSH} -c 'command -v mongosh'`,
  );
  Deno.mkdirSync(dir);
  Deno.symlinkSync(mongosh, join(dir, "mongosh"));
  Deno.symlinkSync(resolve(SWAMP_BIN!), join(dir, "swamp"));
  const inherited = Object.entries(Deno.env.toObject())
    .filter(([name]) => !/^(SWAMP_|MONGO_|GIT_(?!SSL)|XDG_)/.test(name));
  return {
    ...Object.fromEntries(inherited),
    PATH: [dir, tools, dirname(Deno.execPath()), Deno.env.get("PATH")]
      .join(delimiter),
    // Each reader has a new home, and would download every library again.
    DENO_DIR: JSON.parse(outputOf(Deno.execPath(), "info", "--json")).denoDir,
    npm_config_cache: outputOf("npm", "config", "get", "cache"),
    npm_config_userconfig: outputOf("npm", "config", "get", "userconfig"),
    npm_config_prefer_offline: "true",
    npm_config_audit: "false",
    NO_COLOR: "1",
    SWAMP_NO_TELEMETRY: "1",
    SWAMP_NO_UPDATE_CHECK: "1",
  };
}

/** A person or a job, with a home directory, a repo and a terminal of their own. */
export class Reader {
  readonly repo: string;
  readonly password = `p#${crypto.randomUUID()}$x`;
  /** The terminal's exported variables, which last from block to block. */
  env: Record<string, string>;

  /** `values` are the placeholders that mean the same in every recipe. */
  constructor(
    readonly name: string,
    readonly home: string,
    env: Record<string, string>,
    private readonly values: Values,
  ) {
    this.repo = join(home, "infra");
    Deno.mkdirSync(this.repo, { recursive: true });
    this.write("../.gitconfig", `[user]\nname=${name}\nemail=${name}@test\n`);
    // mongosh would otherwise call its maker's servers.
    this.write(
      "../.mongodb/mongosh/config",
      '{"enableTelemetry":false,"updateURL":"","snippetIndexSourceURLs":""}',
    );
    this.env = {
      ...env,
      HOME: home,
      USER: name,
      PATH: join(home, "npm/bin") + delimiter + env.PATH,
      npm_config_prefix: join(home, "npm"),
    };
  }

  /** Writes a file, by its path from the repo. */
  write(relPath: string, text: string): void {
    Deno.mkdirSync(dirname(join(this.repo, relPath)), { recursive: true });
    Deno.writeTextFileSync(join(this.repo, relPath), text);
  }

  /** Runs a block with its placeholders filled in; gives all that it printed. */
  follow(block: string, input: Input = {}): Promise<string> {
    const values: Values = { user: this.name, ...this.values, ...input.values };
    const commands = block.replace(PLACEHOLDER, (placeholder, name) => {
      assert.ok(name in values, `the test has no value for ${placeholder}`);
      return String(values[name]);
    });
    return this.run(commands, input);
  }

  /** Runs commands until one fails; gives all that they printed. */
  async run(commands: string, input: Input = {}): Promise<string> {
    const saved = join(this.home, "environment");
    const script = `exec 2>&1\n${commands}\nenv -0 > '${saved}'`;
    const child = spawn("bash", ["-ec", script], {
      cwd: this.repo,
      env: this.env,
      stdio: ["pipe", "pipe", "inherit"],
    });
    child.stdin.end((input.typed ?? []).map((line) => `${line}\n`).join(""));
    let output = "";
    child.stdout.setEncoding("utf8").on("data", (text) => output += text);
    const [code] = await once(child, "close");
    output = stripVTControlCharacters(output);
    assert.equal(
      code,
      input.code ?? 0,
      `${this.name} ran:\n${commands}\nIt ended with ${code}:\n${output}`,
    );
    if (code === 0) {
      this.env = Object.fromEntries(
        Deno.readTextFileSync(saved).split("\0").filter(Boolean)
          .map((line) => line.split(/=(.*)/s, 2)),
      );
    }
    return output;
  }

  /** Runs a model of the type command/shell, whose result is then `text`. */
  async echo(model: string, text: string): Promise<void> {
    await this.run(
      `swamp model method run ${model} execute --input run='echo ${text}'`,
    );
  }

  /** The newest result of a model, as swamp shows it on this machine. */
  async sees(model: string): Promise<[version: number, stdout: string]> {
    const { version, content } = JSON.parse(
      await this.run(`swamp data get ${model} result --json 2>/dev/null`),
    );
    return [version, content.stdout];
  }

  /** The versions of a model's result that swamp's catalog lists on this machine. */
  async queriesVersions(model: string): Promise<number[]> {
    const filter = `modelName == "${model}" && name == "result" && version > 0`;
    const { results } = JSON.parse(
      await this.run(
        `swamp data query '${filter}' --select version --json 2>/dev/null`,
      ),
    );
    return results.sort((a: number, b: number) => a - b);
  }
}
