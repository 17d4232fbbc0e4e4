/** What a repo's `.swamp.yaml` says about its datastore. */
import { join } from "node:path";
import { loadAll } from "npm:js-yaml@5.6.0";
import { DatastoreError } from "../errors.ts";
import { readTextFile } from "./text_file.ts";

/** The parts of `.swamp.yaml` that swamp does not hand to a datastore. */
export interface RepoMarker {
  repoId?: string;
  datastore?: {
    type?: string;
    config?: unknown;
    namespace?: string;
    hydrationStrategy?: string;
  };
}

/** The marker, or an empty one outside a repo. */
export function readRepoMarker(repoDir: string): RepoMarker {
  const path = join(repoDir, ".swamp.yaml");
  const refuse = (problem: string): DatastoreError =>
    new DatastoreError("bad_config", `${path} ${problem}.`);
  const text = readTextFile(path);
  let marker: RepoMarker;
  try {
    marker = loadAll(text ?? "")[0] ?? {};
  } catch (error) {
    // The parser's message would quote the file, which may hold a password.
    const { mark } = error as { mark?: { line: number } };
    throw refuse(
      `is not valid YAML${mark ? ` at line ${mark.line + 1}` : ""}. Look for ` +
        "tabs and no-break spaces there, or restore the file from git",
    );
  }
  if (JSON.stringify(marker.datastore ?? "").includes("\ufffd")) {
    throw refuse("is not valid UTF-8. Save the file as UTF-8");
  }
  if (!/^(full|lazy)$/.test(marker.datastore?.hydrationStrategy ?? "full")) {
    throw refuse('has a hydrationStrategy that is not "full" or "lazy"');
  }
  return marker;
}
