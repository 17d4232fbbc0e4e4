/** What a repo's `.swamp.yaml` says about its datastore. */
import { join } from "node:path";
import { load } from "npm:js-yaml@5.6.0";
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
  const text = readTextFile(path);
  try {
    return (text && load(text)) || {};
  } catch {
    // The parser's message would quote the file, which may hold a password.
    throw new DatastoreError(
      "bad_config",
      `${path} is not valid YAML. Correct it, or restore it from git.`,
    );
  }
}
