// Checks that the CLI tests make after a series of commands.
import assert from "node:assert/strict";
import type { CliTeam, SwampRepo } from "../support/swamp_cli.ts";
import { filesIn } from "../support/team.ts";

/**
 * Files that never sync. Listed here rather than imported, so that a mistake in
 * the product's list is caught.
 */
const STAYS_LOCAL =
  /(^|\/)(_catalog\.db[^/]*|\.runs-index\.json|\.namespace\.json)$/;

function without(files: Record<string, string>, ...paths: RegExp[]) {
  return Object.fromEntries(
    Object.entries(files).filter(([path]) =>
      !paths.some((it) => it.test(path))
    ),
  );
}

/** The files of a repo's cache that are meant to reach its teammates. */
export function sharedFiles(repo: SwampRepo): Record<string, string> {
  return without(filesIn(repo.cachePath), STAYS_LOCAL);
}

/** All that an empty cache pulls from the store. */
export async function storedFiles(
  team: CliTeam,
  config?: Record<string, unknown>,
): Promise<Record<string, string>> {
  const fresh = team.machine(config);
  await fresh.pull();
  return fresh.files();
}

/** The stored paths that contain `text`. */
export async function storedPaths(
  team: CliTeam,
  text: string,
): Promise<string[]> {
  const paths = Object.keys(await storedFiles(team));
  return paths.filter((path) => path.includes(text));
}

/** What each version of a model's `result` printed, by version. */
export function resultsIn(files: Record<string, string>, modelId: string) {
  return Object.fromEntries(
    Object.entries(files).flatMap(([path, text]) => {
      const version = path.match(`/${modelId}/result/(\\d+)/raw$`)?.[1];
      return version ? [[version, JSON.parse(text).stdout]] : [];
    }),
  );
}

/**
 * Asserts that the store holds exactly the files of each repo, and that no repo
 * printed a warning.
 */
export async function assertInStep(team: CliTeam, ...repos: SwampRepo[]) {
  assertNoWarnings(...repos);
  const stored = await storedFiles(team);
  assert.notDeepEqual(stored, {});
  for (const repo of repos) {
    const files = sharedFiles(repo);
    assert.deepEqual(Object.keys(stored), Object.keys(files));
    assert.deepEqual(stored, files);
  }
}

/**
 * Also clears the warnings, so that a warning fails only the step that caused
 * it.
 */
export function assertNoWarnings(...repos: SwampRepo[]): void {
  assert.deepEqual(repos.flatMap((repo) => repo.warnings.splice(0)), []);
}
