// The models and workflows that the CLI tests run.
import { dump } from "npm:js-yaml@5.6.0";
import type { SwampRepo } from "../support/swamp_cli.ts";

/** Creates a model that runs shell commands; gives its id. */
export async function createModel(
  repo: SwampRepo,
  name: string,
): Promise<string> {
  return (await repo.json("model", "create", "command/shell", name)).id;
}

/** Writes a model that runs `command` by default, without swamp; gives its id. */
export function writeModel(
  repo: SwampRepo,
  name: string,
  command?: string,
): string {
  const id = crypto.randomUUID();
  const model = {
    type: "command/shell",
    typeVersion: "2026.02.09.1",
    id,
    name,
    version: 1,
    methods: command ? { execute: { arguments: { run: command } } } : {},
  };
  repo.write(`models/command/shell/${name}.yaml`, dump(model));
  return id;
}

/** Writes a workflow whose steps all run at once; gives its id. */
export function writeWorkflow(
  repo: SwampRepo,
  name: string,
  steps: Record<string, [model: string, command: string]>,
): string {
  const id = crypto.randomUUID();
  const job = {
    name: "main",
    steps: Object.entries(steps).map(([name, [modelIdOrName, run]]) => ({
      name,
      task: {
        type: "model_method",
        modelIdOrName,
        methodName: "execute",
        inputs: { run },
      },
    })),
  };
  const workflow = { id, name, version: 1, jobs: [job] };
  repo.write(`workflows/workflow-${name}.yaml`, dump(workflow));
  return id;
}

/**
 * Runs a command as a model whose definition swamp creates automatically. swamp
 * pushes nothing from such a run.
 */
export function runAutoCreated(repo: SwampRepo, name: string, command: string) {
  const run = ["model", "@command/shell", "method", "run", "execute"];
  return repo.json(...run, name, "--input", `run=${command}`);
}
