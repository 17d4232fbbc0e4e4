import { existsSync, readdirSync } from "node:fs";
import { dirname, join } from "node:path";
import {
  DATA_NAMES,
  type Model,
  outputStem,
  runContent,
} from "./run_content.ts";

export { type Model, modelNamed } from "./run_content.ts";

/** Where a machine keeps its files. */
export interface CacheLocation {
  cachePath: string;
  namespace?: string;
}

/** One mark, and the files that swamp writes after it, by cache-relative path. */
export interface RunStep {
  mark: string;
  files: { relPath: string; content: string }[];
}

/** A run that is ready to be written. */
export interface RunPlan {
  /** The version of its `result`. */
  version: number;
  steps: RunStep[];
}

/** A model's cache-relative data directory. */
export function modelDir(model: Model, namespace?: string): string {
  return inNamespace(`data/${model.modelType}/${model.modelId}`, namespace);
}

/** The six marks and 14 files of a model's next run. Writes nothing. */
export function planRun(
  cache: CacheLocation,
  model: Model,
  attributes?: Record<string, unknown>,
): RunPlan {
  const versions = nextVersions(cache, model);
  const steps = stepsOf(model, versions, cache.namespace, attributes);
  return { version: versions[0], steps };
}

/** Writes a cache file as swamp does: under a temporary name, then renamed. */
export function writeAtomically(
  cachePath: string,
  relPath: string,
  content: string | Uint8Array,
): void {
  const path = join(cachePath, relPath);
  const temporary = join(dirname(path), `.${crypto.randomUUID()}.tmp`);
  write(temporary, content);
  Deno.renameSync(temporary, path);
}

/**
 * Writes the files of `count` more runs to the cache, quickly and with no mark.
 * Returns the number of files written: nine for each run, and five that all
 * runs share.
 */
export function layDownRuns(
  cache: CacheLocation,
  model: Model,
  count: number,
): number {
  const first = nextVersions(cache, model);
  let written = 0;
  for (let run = 0; run < count; run++) {
    const steps = stepsOf(model, first.map((v) => v + run), cache.namespace);
    for (const { relPath, content } of steps.flatMap((step) => step.files)) {
      const shared = relPath.endsWith("/latest") ||
        relPath === steps[0].files[0].relPath;
      if (shared && run < count - 1) continue;
      write(join(cache.cachePath, relPath), content);
      written++;
    }
  }
  return written;
}

let lastRunMs = 0;

function stepsOf(
  model: Model,
  versions: number[],
  namespace?: string,
  attributes?: Record<string, unknown>,
): RunStep[] {
  // The output record is named after the time, so two runs must not share a
  // millisecond.
  const at = new Date(lastRunMs = Math.max(Date.now(), lastRunMs + 1));
  const { definition, data, output } = runContent(
    model,
    versions,
    at,
    attributes,
  );
  const record = (path: string, content: string) => {
    const relPath = inNamespace(path, namespace);
    return { mark: relPath, files: [{ relPath, content }] };
  };
  return [
    record(
      `definitions-evaluated/${model.modelType}/${model.name}.yaml`,
      definition,
    ),
    ...data.map(({ name, raw, metadata }, i) => {
      const dir = `${modelDir(model, namespace)}/${name}`;
      return {
        mark: dir,
        files: [
          { relPath: `${dir}/${versions[i]}/raw`, content: raw },
          { relPath: `${dir}/${versions[i]}/metadata.yaml`, content: metadata },
          { relPath: `${dir}/latest`, content: String(versions[i]) },
        ],
      };
    }),
    record(`${outputStem(model, at)}.yaml`, output),
  ];
}

function nextVersions(cache: CacheLocation, model: Model): number[] {
  return DATA_NAMES.map((name) => {
    const dir = join(cache.cachePath, modelDir(model, cache.namespace), name);
    const entries = existsSync(dir) ? readdirSync(dir) : [];
    return 1 + entries.reduce((max, n) => Math.max(max, Number(n) || 0), 0);
  });
}

function inNamespace(relPath: string, namespace?: string): string {
  return namespace ? `${namespace}/${relPath}` : relPath;
}

function write(path: string, content: string | Uint8Array): void {
  Deno.mkdirSync(dirname(path), { recursive: true });
  if (typeof content === "string") Deno.writeTextFileSync(path, content);
  else Deno.writeFileSync(path, content);
}
