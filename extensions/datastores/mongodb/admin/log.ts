/** `log`: who committed what, and when. */
import { z } from "npm:zod@4";
import { changesOfPush, commitsOf, type FileChange } from "../store/log.ts";
import { Snapshot } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";
import {
  counted,
  maxFiles,
  type Operation,
  parseTime,
  type Report,
  typedPath,
} from "./operation.ts";

interface LogArguments {
  path?: string;
  since?: string;
  until?: string;
  limit: number;
  maxFiles: number;
}

interface LogEntry {
  commit: number;
  /** `null` if its record is malformed. */
  at: string | null;
  by: string;
  note: string | null;
  written: number;
  deleted: number;
  files: FileChange[];
}

/** The result of `log`. */
export interface Log extends Report {
  /** Whether older commits match too. */
  more: boolean;
  commits: LogEntry[];
}

/** Lists the commits in the history window, newest first. */
export const log: Operation<LogArguments, Log> = {
  description: "List commits with who, when and which files, newest first",
  arguments: z.strictObject({
    path: z.string().optional().describe("Only this file or directory"),
    since: z.string().optional().describe("Only from this time or age on"),
    until: z.string().optional().describe("Only up to this time or age"),
    limit: z.number().int().min(1).default(20).describe("The most commits"),
    maxFiles: maxFiles.unwrap().default(20)
      .describe("The most files to list for each commit"),
  }),

  async run(store, args) {
    const path = args.path === undefined ? "" : typedPath(args.path);
    const snapshot = await Snapshot.read(store);
    const { head } = snapshot;
    const [since, until] = [args.since, args.until].map((text) =>
      text === undefined ? undefined : parseTime(text, head?.now ?? new Date())
    );
    const changing = path ? await commitsChanging(snapshot, path) : undefined;

    const commits: LogEntry[] = [];
    let more = false;
    for await (const { commit, push, at, by, note } of commitsOf(snapshot)) {
      if (since && at && at < since) break;
      if (until && at && at > until) continue;
      if (changing && !changing.has(commit)) continue;
      more = commits.length === args.limit;
      if (more) break;
      const files = await filesOf(store, push, path, args.maxFiles);
      commits.push({
        commit,
        at: at?.toISOString() ?? null,
        by,
        note,
        ...files,
      });
    }
    const summary = `${counted(commits.length, "commit")}.` +
      (more ? " Raise limit to see older ones." : "") +
      (!more && head?.horizon
        ? ` History starts at commit ${head.horizon}.`
        : "");
    return { ok: true, summary, more, commits };
  },
};

async function commitsChanging(
  snapshot: Snapshot,
  path: string,
): Promise<Set<number>> {
  const commits = new Set<number>();
  for await (const history of snapshot.histories(path)) {
    for (const { commit } of history) commits.add(commit);
  }
  return commits;
}

async function filesOf(
  store: Store,
  push: string,
  within: string,
  most: number,
): Promise<Pick<LogEntry, "written" | "deleted" | "files">> {
  let [written, deleted] = [0, 0];
  let files: FileChange[] = [];
  for await (const page of changesOfPush(store, push, within)) {
    for (const { action } of page) action === "delete" ? deleted++ : written++;
    files = files.concat(page).sort((a, b) =>
      a.action.localeCompare(b.action) || (a.path < b.path ? -1 : 1)
    ).slice(0, most);
  }
  return { written, deleted, files };
}
