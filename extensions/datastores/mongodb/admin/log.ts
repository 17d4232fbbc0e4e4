/** `log`: who committed what, and when. */
import type { Document } from "npm:mongodb@7.10.1";
import { z } from "npm:zod@4";
import {
  below,
  COMMIT_SPACE,
  FILE_SPACES,
  type RevisionDocument,
} from "../store/format.ts";
import { type Head, readHead, unpublishedCommits } from "../store/head.ts";
import type { Store } from "../store/store.ts";
import {
  counted,
  maxFiles,
  type Operation,
  type Report,
  typedPath,
} from "./operation.ts";
import { pagesOf, pushOf, within } from "./revisions.ts";
import { parseTime } from "./time.ts";

const PAGE = 1000;

interface LogArguments {
  path?: string;
  since?: string;
  until?: string;
  limit: number;
  maxFiles: number;
}

interface LogEntry {
  commit: number;
  at: string;
  by: string;
  note: string | null;
  written: number;
  deleted: number;
  files: { action: "write" | "delete" | "purged"; path: string }[];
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
    const scope = args.path === undefined ? {} : within(typedPath(args.path));
    const head = await readHead(store);
    const [since, until] = [args.since, args.until].map((text) =>
      text === undefined ? undefined : parseTime(text, head?.now ?? new Date())
    );
    const pushes = args.path ? await pushesIn(store, scope) : undefined;

    const commits: LogEntry[] = [];
    let more = false;
    for await (const record of head ? recordsOf(store, head) : []) {
      const at = record.at as Date;
      if (since && at < since) break;
      if ((until && at > until) || pushes?.has(record._id) === false) continue;
      more = commits.length === args.limit;
      if (more) break;
      commits.push({
        commit: record.from,
        at: at.toISOString(),
        by: String(record.by),
        note: typeof record.note === "string" ? record.note : null,
        ...await filesOf(store, record._id, scope, args.maxFiles),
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

async function pushesIn(store: Store, scope: Document): Promise<Set<string>> {
  const pushes = new Set<string>();
  for await (const page of pagesOf(store, [scope], { _id: 1 })) {
    for (const { _id } of page) pushes.add(pushOf(_id));
  }
  return pushes;
}

/** A commit that is not yet published has its number and time in the head. */
async function* recordsOf(
  store: Store,
  head: Head,
): AsyncGenerator<RevisionDocument> {
  const unpublished = unpublishedCommits(head);
  for (let top = head.commit; top > head.horizon; top -= PAGE) {
    const bottom = Math.max(top - PAGE, head.horizon);
    const tips = unpublished.filter((it) =>
      it.commit > bottom && it.commit <= top
    );
    const records = await store.request(() =>
      store.revisions.find({
        $or: [
          { space: COMMIT_SPACE, from: { $gt: bottom, $lte: top } },
          { _id: { $in: tips.map(({ push }) => push) } },
        ],
      }, { batchSize: PAGE }).toArray()
    );
    yield* records.map((record) => {
      const tip = tips.find(({ push }) => push === record._id);
      return tip ? { ...record, from: tip.commit, at: tip.at } : record;
    }).sort((a, b) => b.from - a.from);
  }
}

async function filesOf(
  store: Store,
  push: string,
  scope: Document,
  most: number,
): Promise<Pick<LogEntry, "written" | "deleted" | "files">> {
  const documents = await store.request(() =>
    store.revisions.find({ _id: below(push), space: FILE_SPACES, ...scope }, {
      projection: { _id: 0, path: 1, deleted: 1, purged: 1 },
      batchSize: 20_000,
    }).toArray()
  );
  const files = documents.map(({ path, deleted, purged }) => ({
    action: deleted ? "delete" : purged ? "purged" : "write",
    path: String(path),
  } as const)).sort((a, b) =>
    a.action.localeCompare(b.action) || (a.path < b.path ? -1 : 1)
  );
  const deleted = files.filter(({ action }) => action === "delete").length;
  const written = files.length - deleted;
  return { written, deleted, files: files.slice(0, most) };
}
