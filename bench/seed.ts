import { randomFillSync } from "node:crypto";
import { appendFileSync } from "node:fs";
import { join } from "node:path";
import {
  layDownRuns,
  modelDir,
  modelNamed,
} from "../tests/support/run_files.ts";
import type { Machine } from "./store.ts";

/** The model whose commands are timed. */
export const MODEL = "measured";

/** A run writes 14 files: these are new, and the rest are rewritten. */
export const NEW_FILES_PER_RUN = 9;
const REWRITTEN_FILES = 5;

/** The files that a model has after `runs` runs. */
export function filesAfter(runs: number): number {
  return REWRITTEN_FILES + NEW_FILES_PER_RUN * runs;
}

/**
 * Writes earlier runs of the timed model into the cache. Returns the number of
 * files.
 */
export function seedHistory(machine: Machine, runs: number): number {
  return layDownRuns(machine, modelNamed(MODEL), runs);
}

/**
 * Writes about `files` files into the cache, as runs of up to 200 models.
 * Returns the exact number.
 */
export function seedModels(machine: Machine, files: number): number {
  const models = Math.min(200, Math.ceil(files / 100));
  let written = 0;
  for (let i = 0; i < models; i++) {
    const share = (files - written) / (models - i);
    const runs = Math.round((share - REWRITTEN_FILES) / NEW_FILES_PER_RUN);
    written += layDownRuns(machine, modelNamed(`model-${i}`), runs);
  }
  return written;
}

/**
 * Writes one run with an incompressible log into the cache. Returns the number
 * of files.
 */
export function seedLargeLog(machine: Machine, bytes: number): number {
  const files = seedHistory(machine, 1);
  const raw = join(machine.cachePath, modelDir(modelNamed(MODEL)), "log/1/raw");
  Deno.truncateSync(raw);
  const block = new Uint8Array(4 * 1024 * 1024);
  for (let left = bytes; left > 0; left -= block.length) {
    appendFileSync(raw, randomFillSync(block).subarray(0, left));
  }
  return files;
}
