/** `log`: who committed what, and when. */
import { z } from "npm:zod@4";
import { sleep } from "../base/pacing.ts";
import { isWithin, nameOf } from "../base/paths.ts";
import {
  changesOfPush,
  type CommitRecord,
  commitsOf,
  type FileChange,
  ModelNames,
  Snapshot,
  type Store,
} from "../store/mod.ts";
import {
  isDerived,
  itemOf,
  modelOf,
  versionDirectoryOf,
} from "../swamp/layout.ts";
import {
  badInput,
  counted,
  maxFiles,
  type Operation,
  parseTime,
  type Report,
} from "./operation.ts";
import {
  forEachHistory,
  isNarrowed,
  nearestCommits,
  select,
  type Selection,
  type Selector,
  selector,
} from "./selection.ts";
import type { Site } from "./site.ts";

const FOLLOW_MS = 1000;

interface LogArguments extends Selector {
  since?: string;
  until?: string;
  limit: number;
  follow: boolean;
  maxFiles: number;
}

/** Which of a commit's files to show. */
interface Listing {
  /** All, if there is none. */
  selection?: Selection;
  most: number;
  names: ModelNames;
}

interface LogEntry {
  commit: number;
  /** `null` if its record is malformed. */
  at: string | null;
  by: string;
  note: string | null;
  written: number;
  deleted: number;
  /** The same changes for a person, such as "web: log 4, result 4". */
  items: string[];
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
  description: "List commits with who, when and which items, newest first",
  example: "--model web --since 2h",
  arguments: z.strictObject({
    ...selector,
    since: z.string().optional().describe("Only from this time or age on"),
    until: z.string().optional().describe("Only up to this time or age"),
    limit: z.number().int().min(1).default(20).describe("The most commits"),
    follow: z.boolean().default(false).describe(
      "Go on to print each new commit; on the command line only",
    ),
    maxFiles: maxFiles.unwrap().default(20)
      .describe("The most files to list for each commit"),
  }),

  async run(store, args, site) {
    if (args.follow && (!site.printRow || args.until !== undefined)) {
      throw badInput(
        "follow never ends, so it works only on the command line, and without until.",
      );
    }
    const snapshot = await Snapshot.read(store);
    const head = snapshot.head!;
    const selection = isNarrowed(args)
      ? await select(snapshot, site, args)
      : undefined;
    const [since, until] = [args.since, args.until].map((text) =>
      text === undefined ? undefined : parseTime(text, head.now)
    );
    const changing = selection && await commitsChanging(snapshot, selection);

    const names = new ModelNames(store, site.namespace);
    const listing = { selection, most: args.maxFiles, names };
    const commits: LogEntry[] = [];
    let more = false;
    const outside: { earlier?: CommitRecord; later?: CommitRecord } = {};
    for await (const record of commitsOf(snapshot)) {
      const { commit, at } = record;
      if (changing && !changing.has(commit)) continue;
      if (since && at && at < since) {
        outside.earlier = record;
        break;
      }
      if (until && at && at > until) {
        outside.later = record;
        continue;
      }
      more = commits.length === args.limit;
      if (more) break;
      commits.push(await entryOf(store, record, listing));
    }
    if (args.follow) await follow(snapshot, commits, listing, site);
    const start = head.horizon
      ? ` History starts at commit ${head.horizon}.`
      : "";
    if (!commits.length && (since || until)) {
      const what = selection ? ` of ${selection.label}` : "";
      throw badInput(
        `There is no commit${what} in that span of time.` +
          (nearestCommits(Object.values(outside)) || start),
      );
    }
    const summary = `${counted(commits.length, "commit")}.` +
      (more ? " Raise limit to see older ones." : start);
    return { ok: true, summary, more, commits };
  },
};

async function commitsChanging(
  snapshot: Snapshot,
  selection: Selection,
): Promise<Set<number>> {
  const commits = new Set<number>();
  await forEachHistory(snapshot, selection, (history) => {
    for (const { commit } of history) commits.add(commit);
  });
  return commits;
}

async function entryOf(
  store: Store,
  { commit, push, at, by, note }: CommitRecord,
  { selection, most, names }: Listing,
): Promise<LogEntry> {
  let [written, deleted] = [0, 0];
  let files: FileChange[] = [];
  const digest = new Digest(most, names);
  const isShown = (change: FileChange): boolean => {
    if (!selection) return true;
    const path = selection.lineage.presentPath(change.path, commit);
    return selection.has(path) &&
      selection.scope.some((it) => isWithin(path, it));
  };
  for await (const all of changesOfPush(store, push)) {
    const page = all.filter(isShown);
    for (const change of page) {
      change.action === "delete" ? deleted++ : written++;
      await digest.add(change);
    }
    files = files.concat(page).sort((a, b) =>
      a.action.localeCompare(b.action) || (a.path < b.path ? -1 : 1)
    ).slice(0, most);
  }
  const items = await digest.lines();
  const time = at?.toISOString() ?? null;
  return { commit, at: time, by, note, written, deleted, items, files };
}

/** Prints `shown` from the oldest on, then each new commit, until the signal fires. */
async function follow(
  snapshot: Snapshot,
  shown: readonly LogEntry[],
  listing: Listing,
  { signal, printRow }: Site,
): Promise<never> {
  const { store } = snapshot;
  for (const entry of shown.toReversed()) printRow!(entry);
  for (let seen = snapshot.head?.commit ?? 0;;) {
    await sleep(FOLLOW_MS, signal);
    const now = await Snapshot.read(store);
    const records = await Array.fromAsync(commitsOf(now, seen));
    for (const record of records.reverse()) {
      const entry = await entryOf(store, record, listing);
      if (!listing.selection || entry.written + entry.deleted) printRow!(entry);
    }
    seen = now.head?.commit ?? 0;
  }
}

/** One commit's changes in a few lines: one for each model, and for each other file. */
class Digest {
  /** By model, then by action and item: the lowest and the highest version. */
  readonly #models = new Map<
    string,
    { file: string; items: Map<string, number[]> }
  >();
  readonly #others: string[] = [];
  #unlisted = 0;

  constructor(
    private readonly most: number,
    private readonly names: ModelNames,
  ) {}

  async add({ action, path }: FileChange): Promise<void> {
    const model = modelOf(path, this.names.namespace);
    if (!model) {
      if (isDerived(path, this.names.namespace)) return;
      if (this.#isFull) this.#unlisted++;
      else this.#others.push(`${action} ${path}`);
      return;
    }
    const key = `${model.namespace}/${model.modelType}/${model.modelId}`;
    if (!this.#models.has(key) && !this.#isFull) {
      this.#models.set(key, { file: path, items: new Map() });
    }
    const items = this.#models.get(key)?.items;
    const directory = versionDirectoryOf(path);
    if (items && (!directory || await this.names.isReport(itemOf(path)))) {
      return;
    }
    const label =
      (action === "write"
        ? ""
        : `${action === "delete" ? "deleted" : action} `) +
      nameOf(itemOf(path));
    if (!items || (!items.has(label) && items.size >= this.most)) {
      this.#unlisted++;
      return;
    }
    const versions = [...items.get(label) ?? [], Number(nameOf(directory!))];
    items.set(label, [Math.min(...versions), Math.max(...versions)]);
  }

  async lines(): Promise<string[]> {
    const lines: string[] = [];
    for (const { file, items } of this.#models.values()) {
      const parts = [...items].map(([label, [first, last]]) =>
        `${label} ${first === last ? first : `${first}-${last}`}`
      );
      lines.push(
        `${await this.names.of(file)}: ${
          parts.sort().join(", ") || "run records"
        }`,
      );
    }
    const rest = this.#unlisted
      ? [`and ${counted(this.#unlisted, "more file")}`]
      : [];
    return [...lines.sort(), ...this.#others.sort(), ...rest];
  }

  get #isFull(): boolean {
    return this.#models.size + this.#others.length >= this.most;
  }
}
