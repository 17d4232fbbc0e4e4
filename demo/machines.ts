// The demo's two machines. They are real swamp repos or, without the CLI,
// simulations that make swamp's calls.
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { datastore } from "../extensions/datastores/mongodb/mod.ts";
import {
  type Counts,
  createHost,
  type Host,
  type Model,
  modelDir,
  modelNamed,
} from "../tests/support/host.ts";
import { SwampRepo } from "../tests/support/swamp_cli.ts";

type Config = Record<string, unknown>;

/** What the demo asks of a machine. */
export interface Machine {
  /**
   * Runs `echo text`. Returns the result's version and the number of files
   * pushed.
   */
  run(model: Model, text: string): Promise<{ version: number; pushed: number }>;
  sync(): Promise<Counts>;
  /** The output in the latest result, from the machine's own cache. */
  read(model: Model): Promise<string>;
  deleteData(model: Model, name: string): Promise<void>;
}

/** Two machines that know the same models. */
export interface Cast {
  machines: Machine[];
  models: Model[];
}

/** SWAMP_BIN, or else the `swamp` on PATH, if there is one. */
export function findSwamp(): string | undefined {
  const name = Deno.build.os === "windows" ? "swamp.exe" : "swamp";
  return Deno.env.get("SWAMP_BIN") ||
    Deno.env.get("PATH")?.split(delimiter).map((dir) => join(dir, name))
      .find((path) => existsSync(path));
}

/** A swamp repo and its clone. */
export async function realCast(
  dir: string,
  config: Config,
  names: string[],
  bin: string,
): Promise<Cast> {
  const repo = await SwampRepo.init(join(dir, "a"), {
    config,
    bin,
    datastoreOnly: true,
  });
  const models: Model[] = [];
  for (const name of names) {
    const { type, id } = await repo.json(
      "model",
      "create",
      "command/shell",
      name,
    );
    models.push({ modelType: type, modelId: id, name });
  }
  const repos = [repo, repo.clone(join(dir, "b"))];
  return { machines: repos.map(realMachine), models };
}

/** Two simulated machines: caches on which this process makes swamp's calls. */
export function playedCast(dir: string, config: Config, names: string[]): Cast {
  const hosts = ["a", "b"].map((it) => hostIn(join(dir, it), config));
  return {
    machines: hosts.map(playedMachine),
    models: names.map((name) => modelNamed(name)),
  };
}

/** A simulated machine whose files are under `dir`. */
export function hostIn(dir: string, config: Config): Host {
  const [repoDir, cachePath] = [join(dir, "repo"), join(dir, "cache")];
  return createHost({ datastore, config, repoDir, cachePath });
}

function realMachine(repo: SwampRepo): Machine {
  return {
    async run({ name }, text) {
      const { code, stdout, stderr } = await repo.run(
        ...["model", "method", "run", name, "execute", "--json"],
        ...["--input", `run=echo ${text}`],
      );
      if (code !== 0) throw new Error(`The run of ${name} failed:\n${stderr}`);
      const [{ path }] = JSON.parse(stdout).dataArtifacts;
      return {
        version: Number(/\d+$/.exec(path)),
        pushed: Number(/Committed (\d+) file/.exec(stderr)?.[1]),
      };
    },
    async sync() {
      const { filesPulled, filesPushed } = await repo.json("datastore", "sync");
      return { pulled: filesPulled, pushed: filesPushed };
    },
    read: async ({ name }) =>
      (await repo.json("data", "get", name, "result")).content.stdout,
    async deleteData(model, name) {
      await repo.json("data", "delete", model.name, name, "--force");
    },
  };
}

function playedMachine(host: Host): Machine {
  return {
    run: (model, stdout) => host.runModel(model, { attributes: { stdout } }),
    sync: host.sync,
    async read(model) {
      const item = join(host.cachePath, modelDir(model), "result");
      const latest = await Deno.readTextFile(join(item, "latest"));
      const raw = await Deno.readTextFile(join(item, latest, "raw"));
      return JSON.parse(raw).stdout;
    },
    async deleteData(model, name) {
      const relPath = `${modelDir(model)}/${name}`;
      await host.underModelLock(model, async (sync) => {
        await sync.markDirty({ relPath });
        await Deno.remove(join(host.cachePath, relPath), { recursive: true });
      });
    },
  };
}
