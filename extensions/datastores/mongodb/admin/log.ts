/** `log`: who committed what, and when. */
import { z } from "npm:zod@4";
import { sleep } from "../base/pacing.ts";
import { joinPath, nameOf } from "../base/paths.ts";
import {
  changesOfPush,
  type CommitRecord,
  commitsOf,
  type FileChange,
  Lineage,
  ModelNames,
  Snapshot,
} from "../store/mod.ts";
import {
  isDerived,
  itemOf,
  locate,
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
  type FileSelection,
  forEachHistory,
  isNarrowed,
  isSelected,
  nearestCommits,
  select,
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

/** Which of a commit's files to show, and how many. */
interface EntryOptions {
  /** Without a selection, all files are shown. */
  selection?: FileSelection;
  most: number;
  names: ModelNames;
}

interface LogEntry {
  commit: number;
  /** `null` if the commit's record is malformed. */
  at: string | null;
  by: string;
  note: string | null;
  written: number;
  deleted: number;
  /** The commit's changes in readable lines, such as "web: log 4, result 4". */
  items: string[];
  files: FileChange[];
  /** Present only if the commit moved files to another namespace. */
  migrations?: NamespaceMove[];
}

/** One run of `swamp datastore namespace migrate`. "" stands for no namespace. */
interface NamespaceMove {
  from: string;
  to: string;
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
    const options = { selection, most: args.maxFiles, names };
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
      commits.push(await entryOf(snapshot, record, options));
    }
    if (args.follow) await follow(snapshot, commits, options, site);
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
  selection: FileSelection,
): Promise<Set<number>> {
  const commits = new Set<number>();
  await forEachHistory(snapshot, selection, (history) => {
    for (const { commit } of history) commits.add(commit);
  });
  return commits;
}

async function entryOf(
  snapshot: Snapshot,
  record: CommitRecord,
  options: EntryOptions,
): Promise<LogEntry> {
  const { commit, push, at, by, note } = record;
  const { most, names } = options;
  let [written, deleted] = [0, 0];
  let files: FileChange[] = [];
  const digest = new Digest(most, names);
  const [sources, targets] = [new Set<string>(), new Set<string>()];
  for await (const all of changesOfPush(snapshot.store, push)) {
    for (const { action, path } of all) {
      const { namespace } = locate(path, names.namespace);
      (action === "delete" ? sources : targets).add(namespace);
    }
    const page = selectedAmong(all, commit, options);
    for (const change of page) {
      change.action === "delete" ? deleted++ : written++;
      await digest.add(change);
    }
    files = files.concat(page).sort((a, b) =>
      a.action.localeCompare(b.action) || (a.path < b.path ? -1 : 1)
    ).slice(0, most);
  }
  const migrations = await migrationsIn(snapshot, commit, sources, targets);
  return {
    commit,
    at: at?.toISOString() ?? null,
    by,
    note,
    written,
    deleted,
    items: migrations.length
      ? await migrationLines(snapshot, record, migrations, options)
      : await digest.lines(),
    files,
    ...migrations.length && { migrations },
  };
}

function selectedAmong(
  changes: FileChange[],
  commit: number,
  { selection }: EntryOptions,
): FileChange[] {
  if (!selection) return changes;
  return changes.filter(({ path }) =>
    isSelected(selection, selection.lineage.presentPath(path, commit))
  );
}

/** The migrations in a commit that deleted in the namespaces `sources` and wrote in `targets`. */
async function migrationsIn(
  snapshot: Snapshot,
  commit: number,
  sources: ReadonlySet<string>,
  targets: ReadonlySet<string>,
): Promise<NamespaceMove[]> {
  const migrations: NamespaceMove[] = [];
  for (const to of targets) {
    if ([...sources].every((from) => from === to)) continue;
    const lineage = await Lineage.of(snapshot, to);
    if (!lineage.isMigration(commit)) continue;
    const from = lineage.former.find((name) => sources.has(name));
    if (from !== undefined) migrations.push({ from, to });
  }
  return migrations;
}

/**
 * A line for each migration, then the commit's other changes. A moved file is stored
 * as a deletion and a write, and neither of the two is listed.
 */
async function migrationLines(
  snapshot: Snapshot,
  { commit, push }: CommitRecord,
  migrations: readonly NamespaceMove[],
  options: EntryOptions,
): Promise<string[]> {
  const digest = new Digest(options.most, options.names);
  const moved = new Map(migrations.map((it) => [it, { from: 0, to: 0 }]));
  for await (const all of changesOfPush(snapshot.store, push)) {
    const page = selectedAmong(all, commit, options).map((change) => {
      const { namespace, rest } = locate(change.path, options.names.namespace);
      const [end, otherEnd] = change.action === "delete"
        ? ["from", "to"] as const
        : ["to", "from"] as const;
      const migration = migrations.find((it) => it[end] === namespace);
      const otherPath = migration && joinPath(migration[otherEnd], rest);
      return { change, migration, end, otherPath };
    });
    const others = await snapshot.historiesOf(
      page.flatMap((it) => it.otherPath ?? []),
    );
    const changed = new Set(
      others.flat().filter((it) => it.commit === commit).map((it) => it.path),
    );
    for (const { change, migration, end, otherPath } of page) {
      if (migration && changed.has(otherPath!)) moved.get(migration)![end]++;
      else await digest.add(change);
    }
  }
  const named = (namespace: string): string =>
    namespace ? `namespace ${namespace}` : "no namespace";
  // A selection may include only one end of a move.
  const lines = [...moved].map(([{ from, to }, counts]) =>
    `migration: moved ${counted(Math.max(counts.from, counts.to), "file")} ` +
    `from ${named(from)} to ${named(to)}`
  );
  return [...lines, ...await digest.lines()];
}

/** Prints `shown`, oldest first, and then each new commit until the signal aborts. */
async function follow(
  snapshot: Snapshot,
  shown: readonly LogEntry[],
  options: EntryOptions,
  { signal, printRow }: Site,
): Promise<never> {
  const { store } = snapshot;
  for (const entry of shown.toReversed()) printRow!(entry);
  for (let seen = snapshot.head?.commit ?? 0;;) {
    await sleep(FOLLOW_MS, signal);
    const now = await Snapshot.read(store);
    const records = await Array.fromAsync(commitsOf(now, seen));
    for (const record of records.reverse()) {
      const entry = await entryOf(now, record, options);
      if (!options.selection || entry.written + entry.deleted) printRow!(entry);
    }
    seen = now.head?.commit ?? 0;
  }
}

/**
 * Summarises one commit: a line for each model, and a line for each file that
 * belongs to no model.
 */
class Digest {
  /**
   * For each model: one of its paths, and the range of versions for each action on
   * each item.
   */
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
          parts.sort().join(", ") || "run records or reports"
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
