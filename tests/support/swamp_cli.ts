// Repos that the real swamp CLI works in, each with a SWAMP_HOME of its own.
import { cpSync } from "node:fs";
import { dirname, join } from "node:path";
import { stripVTControlCharacters } from "node:util";
import { dump, load } from "npm:js-yaml@5.6.0";
import { DATASTORE_TYPE } from "../../extensions/datastores/mongodb/config/schema.ts";
import { sharedServerUri } from "./mongod.ts";
import { createTeam, type Team } from "./team.ts";

/** This checkout. */
export const CHECKOUT = dirname(dirname(import.meta.dirname!));

const SWAMP_BIN = Deno.env.get("SWAMP_BIN");
const WARNING = /mongodb-datastore:|\b(warn|warning|wrn)\b/i;

/**
 * swamp warns of any lock wait over 5 s. That depends on the machine's load, so
 * the warning is ignored.
 */
const SLOW_LOCK = /Lock acquisition took/;

/** How a repo is set up. */
export interface RepoOptions {
  /** The datastore's config. */
  config: Record<string, unknown>;
  /** Where swamp finds the config. Default: `.swamp.yaml`. */
  via?: ".swamp.yaml" | "SWAMP_DATASTORE" | "nowhere";
  /** More keys for `datastore` in `.swamp.yaml`, such as `namespace`. */
  settings?: Record<string, unknown>;
  /** The extension source to add; `null` adds none. Default: this checkout. */
  source?: string | null;
  /** Leaves out the admin model, which each repo would have to bundle. */
  datastoreOnly?: boolean;
  /** The CLI. Default: SWAMP_BIN. */
  bin?: string;
}

/** How a command ended. */
export interface Outcome {
  code: number;
  stdout: string;
  stderr: string;
}

/** One machine's swamp repo. */
export class SwampRepo {
  readonly dir: string;
  readonly home: string;
  /** The warnings that its commands have printed, swamp's own included. */
  readonly warnings: string[] = [];

  private constructor(root: string, readonly options: RepoOptions) {
    this.dir = join(root, "repo");
    this.home = join(root, "home");
    Deno.mkdirSync(this.dir, { recursive: true });
  }

  /** A new repo below `root`, with the extension added and selected. */
  static async init(root: string, options: RepoOptions): Promise<SwampRepo> {
    const { config, via = ".swamp.yaml", source = CHECKOUT } = options;
    const repo = new SwampRepo(root, { ...options, via: ".swamp.yaml" });
    await repo.json("repo", "init", "--tool", "none");
    const only = options.datastoreOnly ? ["--only", "datastores"] : [];
    if (source) await repo.json("extension", "source", "add", source, ...only);
    if (via === ".swamp.yaml") {
      repo.configure({ type: DATASTORE_TYPE, config, ...options.settings });
    }
    return new SwampRepo(root, { ...options, via });
  }

  /** The same repo on another machine, as git would bring it there. */
  clone(root: string): SwampRepo {
    const clone = new SwampRepo(root, this.options);
    const filter = (path: string) => path !== join(this.dir, ".swamp");
    cpSync(this.dir, clone.dir, { recursive: true, filter });
    return clone;
  }

  /** The contents of `.swamp.yaml`. */
  get marker() {
    return load(Deno.readTextFileSync(join(this.dir, ".swamp.yaml")));
  }

  get cachePath(): string {
    return join(this.home, "repos", this.marker.repoId);
  }

  /** Sets keys of `datastore` in `.swamp.yaml`; `undefined` removes one. */
  configure(settings: Record<string, unknown>): void {
    const { marker } = this;
    const datastore = Object.fromEntries(
      Object.entries({ ...marker.datastore, ...settings })
        .filter(([, value]) => value !== undefined),
    );
    this.write(".swamp.yaml", dump({ ...marker, datastore }));
  }

  /** Writes a file of the repo. */
  write(relPath: string, text: string): void {
    Deno.mkdirSync(dirname(join(this.dir, relPath)), { recursive: true });
    Deno.writeTextFileSync(join(this.dir, relPath), text);
  }

  /** Starts a command. */
  spawn(...args: string[]): Deno.ChildProcess {
    const { bin = SWAMP_BIN!, via, config } = this.options;
    const inherited = Object.entries(Deno.env.toObject())
      .filter(([name]) => !name.startsWith("SWAMP_"));
    return new Deno.Command(bin, {
      args,
      cwd: this.dir,
      clearEnv: true,
      env: {
        ...Object.fromEntries(inherited),
        NO_COLOR: "1",
        SWAMP_HOME: this.home,
        SWAMP_NO_TELEMETRY: "1",
        SWAMP_NO_UPDATE_CHECK: "1",
        ...(via === "SWAMP_DATASTORE" &&
          { SWAMP_DATASTORE: `${DATASTORE_TYPE}:${JSON.stringify(config)}` }),
      },
      stdin: "null",
      stdout: "piped",
      stderr: "piped",
    }).spawn();
  }

  /** Runs a command that may fail. */
  run(...args: string[]): Promise<Outcome> {
    return this.outcomeOf(this.spawn(...args), args);
  }

  /** Waits for the command that `spawn(...args)` started. */
  async outcomeOf(child: Deno.ChildProcess, args: string[]): Promise<Outcome> {
    const output = await child.output();
    const [stdout, stderr] = [output.stdout, output.stderr].map((bytes) =>
      stripVTControlCharacters(new TextDecoder().decode(bytes))
    );
    const log = args.includes("--json") ? stderr : stdout + stderr;
    for (const line of log.split("\n")) {
      if (WARNING.test(line) && !SLOW_LOCK.test(line)) this.warnings.push(line);
    }
    return { code: output.code, stdout, stderr };
  }

  /** Runs a command that must succeed, and gives its standard output. */
  async ok(...args: string[]): Promise<string> {
    const { code, stdout, stderr } = await this.run(...args);
    if (code === 0) return stdout;
    throw new Error(
      `swamp ${args.join(" ")} ended with ${code}:\n${stdout}${stderr}`,
    );
  }

  /**
   * Runs a command with `--json`, which mutes swamp's warnings, and returns the
   * last document printed.
   */
  async json(...args: string[]) {
    const stdout = await this.ok(...args, "--json");
    return JSON.parse(stdout.split(/^(?=[{[])/m).at(-1)!);
  }

  /** Runs a shell command as the model `name`. */
  execute(name: string, command: string) {
    const input = `run=${command}`;
    return this.json(
      "model",
      "method",
      "run",
      name,
      "execute",
      "--input",
      input,
    );
  }
}

/** A team whose machines can also be real repos. */
export interface CliTeam extends Team {
  /** A new repo on the team's store. `config` adds to the team's. */
  repo(options?: Partial<RepoOptions>): Promise<SwampRepo>;
  /** A teammate's clone of `repo`, with an empty cache. */
  clone(repo: SwampRepo): SwampRepo;
}

/** A test with the real CLI and a new database; skipped without SWAMP_BIN. */
export function cliTest(
  name: string,
  body: (team: CliTeam, test: Deno.TestContext) => Promise<void>,
) {
  Deno.test({
    name,
    ignore: !SWAMP_BIN,
    sanitizeOps: false,
    sanitizeResources: false,
    async fn(test) {
      await using team = await createTeam(await sharedServerUri());
      const newRoot = () => Deno.makeTempDirSync({ dir: team.dir });
      await body({
        ...team,
        repo: (options = {}) =>
          SwampRepo.init(newRoot(), {
            ...options,
            config: { ...team.config, ...options.config },
          }),
        clone: (repo) => repo.clone(newRoot()),
      }, test);
    },
  });
}
