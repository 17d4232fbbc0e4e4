// Plays a history's steps through the real CLI, on one datastore.
import { existsSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { type Outcome, SwampRepo } from "../support/swamp_cli.ts";
import { IDS, pathOf, textOf } from "./definitions.ts";
import {
  type Facts,
  factsOfFiles,
  factsOfOutput,
  knownNames,
} from "./facts.ts";
import type { Command, Step } from "./script.ts";

/** What was observed after a step. */
export interface Observation {
  code?: number;
  /** Shown in failure reports, and never compared. */
  stderr?: string;
  facts?: Facts;
  /** True if the facts describe the files of a lazy cache. */
  lazy?: boolean;
}

/** The `datastore` section of `.swamp.yaml`. */
export type Datastore = { type: string; path?: string; config?: unknown };

/**
 * swamp's bundles take seconds to build, and are valid only while the repo
 * stays at the same path.
 */
const BUNDLES = /^(bundles|datastore-bundles|_extension_catalog\.db.*)$/;

/**
 * Creates the repo that every machine clones. `source`, if given, is the
 * checkout whose datastore is installed.
 */
export async function createTemplate(
  root: string,
  source: string | null,
): Promise<SwampRepo> {
  const repo = await SwampRepo.init(root, {
    config: {},
    via: "nowhere",
    source,
    datastoreOnly: true,
  });
  const model = Deno.readTextFileSync(join(import.meta.dirname!, "model.ts"));
  repo.write("extensions/models/thing.ts", model);
  checkOutDefinitions(repo);
  Deno.mkdirSync(join(repo.home, "deno-cache"), { recursive: true });
  return repo;
}

/** Removes all of a machine's files except swamp's bundles. */
function wipe(machine: string): void {
  const keepOnly = (dir: string, kept: RegExp) => {
    const names = existsSync(dir) ? readdirSync(dir) : [];
    for (const name of names) if (!kept.test(name)) remove(join(dir, name));
  };
  keepOnly(machine, /^repo$/);
  keepOnly(join(machine, "repo"), /^\.swamp$/);
  keepOnly(join(machine, "repo", ".swamp"), BUNDLES);
}

function checkOutDefinitions(repo: SwampRepo): void {
  for (const name of Object.keys(IDS)) repo.write(pathOf(name), textOf(name));
}

export class Player implements AsyncDisposable {
  private repos = new Map<string, SwampRepo>();
  private running = new Map<
    string,
    { child: Deno.ChildProcess; ended: Promise<Observation> }
  >();
  private names = knownNames();
  /**
   * Cached output of read commands. On the filesystem datastore all machines
   * get the same answer, so each command runs once.
   */
  private answers = new Map<string, Observation>();

  constructor(
    private dir: string,
    private template: SwampRepo,
    private datastore: Datastore,
  ) {
    if (!datastore.path) return;
    remove(datastore.path);
    Deno.mkdirSync(datastore.path, { recursive: true });
  }

  async play(step: Step): Promise<Observation> {
    const repo = this.repos.get(step.machine)!;
    const shared = this.datastore.path;
    switch (step.kind) {
      case "new machine":
        this.newMachine(step.machine, step.lazy, step.namespace);
        return {};
      case "git pull":
        repo.configure({ namespace: step.namespace });
        return {};
      case "command":
        if (step.cacheOnly && shared) return { code: 0 };
        return await this.command(repo, step);
      case "finish":
      case "kill": {
        const { child, ended } = this.running.get(step.label)!;
        this.running.delete(step.label);
        if (step.kind === "kill") child.kill("SIGKILL");
        else Deno.writeTextFileSync(`${gateOf(repo, step.label)}.open`, "");
        return await ended;
      }
      case "sync": {
        const { code, stderr } = shared
          ? { code: 0, stderr: "" }
          : await repo.run("datastore", "sync", ...step.flags);
        if (code || !step.settled) return { code, stderr };
        const facts = factsOfFiles(shared ?? repo.cachePath, this.names);
        const lazy = repo.marker.datastore.hydrationStrategy === "lazy";
        return { code, stderr, facts, lazy };
      }
      case "remove by hand":
        if (!shared) remove(join(repo.cachePath, step.path));
        return {};
      case "a minute passes":
        await sleep(61_000);
        return {};
      case "read":
        return shared
          ? await this.readShared(repo, step.args)
          : await this.read(repo, step.args);
    }
  }

  private newMachine(name: string, lazy: boolean, namespace?: string) {
    wipe(join(this.dir, name));
    const repo = this.template.clone(join(this.dir, name));
    // Share Deno's cache, so that the packages for bundling are downloaded
    // once.
    Deno.mkdirSync(repo.home);
    Deno.symlinkSync(
      join(this.template.home, "deno-cache"),
      join(repo.home, "deno-cache"),
    );
    repo.configure({ ...this.datastore, namespace });
    if (lazy && !this.datastore.path) {
      repo.configure({ hydrationStrategy: "lazy" });
    }
    this.repos.set(name, repo);
  }

  private async command(repo: SwampRepo, step: Command): Promise<Observation> {
    const { label = "", until, without = [] } = step;
    for (const name of without) remove(join(repo.dir, pathOf(name)));
    const args = [...step.args, "--json"];
    const child = repo.spawn(...args);
    let hasEnded = false;
    const ended = repo.outcomeOf(child, args).then((outcome) => {
      hasEnded = true;
      if (step.args.join(" ").startsWith("workflow run")) {
        this.nameRun(label, outcome);
      }
      return { code: outcome.code, stderr: outcome.stderr };
    });
    if (!until) {
      await ended;
      // Restore deleted definitions, so that swamp shows any of their data that
      // was left behind.
      if (!this.running.size) checkOutDefinitions(repo);
      return ended;
    }
    this.running.set(label, { child, ended });
    const reached = `${gateOf(repo, label)}.reached`;
    while (until === "gate" && !existsSync(reached)) {
      if (hasEnded) return ended;
      await sleep(50);
    }
    return {};
  }

  private nameRun(label: string, { stdout }: Outcome): void {
    const id = stdout.match(/"(?:id|runId)": ?"([^"]+)"/)?.[1];
    if (id) this.names.set(id, label);
  }

  private async read(repo: SwampRepo, args: string[]): Promise<Observation> {
    // Make swamp rebuild its catalog, which on any datastore keeps the rows of
    // data that a teammate deleted.
    if (args.includes("query")) remove(join(repo.dir, ".swamp", "data"));
    const { code, stdout, stderr } = await repo.run(...args, "--json");
    if (code) return { code, stderr };
    return { code, facts: factsOfOutput(stdout, this.names) };
  }

  private async readShared(repo: SwampRepo, args: string[]) {
    const key = args.join(" ");
    if (!this.answers.has(key)) {
      // Remove this machine's index of runs: the filesystem datastore has no
      // pull that would refresh it.
      remove(join(repo.dir, ".swamp", "workflow-runs"));
      this.answers.set(key, await this.read(repo, args));
    }
    return this.answers.get(key)!;
  }

  /** Kills the commands that are still running when a history stops early. */
  async [Symbol.asyncDispose]() {
    for (const { child, ended } of this.running.values()) {
      try {
        child.kill("SIGKILL");
      } catch {
        // The process has already ended.
      }
      await ended;
    }
  }
}

function gateOf(repo: SwampRepo, label: string): string {
  return join(repo.dir, "..", label);
}

export function remove(path: string): void {
  rmSync(path, { recursive: true, force: true });
}
