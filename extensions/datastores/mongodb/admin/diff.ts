/** `diff`: what changed between two points of history. */
import { z } from "npm:zod@4";
import { sameContent } from "../base/hashing.ts";
import { isWithin, nameOf } from "../base/paths.ts";
import {
  ModelNames,
  revisionAsOf,
  Snapshot,
  type Store,
  type StoredRevision,
} from "../store/mod.ts";
import {
  isDerived,
  itemOf,
  modelOf,
  versionDirectoryOf,
} from "../swamp/layout.ts";
import { dataFields, marksDeletion } from "../swamp/records.ts";
import {
  type Differences,
  differences,
  type Reading,
  readingOf,
  smallContents,
} from "./differences.ts";
import {
  badInput,
  counted,
  maxFiles,
  type Operation,
  type Report,
} from "./operation.ts";
import {
  checkStillKept,
  commitAskedFor,
  forEachHistory,
  type Moment,
  select,
  type Selector,
  selector,
  withoutOwnFiles,
} from "./selection.ts";

const ITEMS_IN_BATCH = 200;

interface DiffArguments extends Moment, Selector {
  against?: number | string;
  maxFiles: number;
}

type ChangeKind = "added" | "removed" | "changed";

interface ItemChange extends Differences {
  change: ChangeKind;
  model: string;
  name: string;
  /**
   * The number of the item's newest version at the first commit (`after`: at the
   * second).
   */
  before: number | null;
  after: number | null;
  path: string;
}

/** The result of `diff`. */
export interface Diff extends Report, Record<ChangeKind, number> {
  asOf: number;
  against: number;
  /** Items whose versions changed, but whose newest content did not. */
  rewritten: number;
  /** Changed files that belong to no item. */
  otherFiles: number;
  /**
   * Changed run records, reports and evaluated definitions. These are listed only
   * for a selection by path, item or workflow.
   */
  runFiles: number;
  items: ItemChange[];
  files: ({ change: ChangeKind; path: string } & Partial<Differences>)[];
}

/** An item's newest version at one commit. */
interface NewestVersion {
  version: number;
  metadata?: StoredRevision;
  raw?: StoredRevision;
}

interface ComparedItem {
  path: string;
  sides: [NewestVersion | undefined, NewestVersion | undefined];
  changedFiles: number;
}

/** Compares items by their newest versions, and other files by their bytes. */
export const diff: Operation<DiffArguments, Diff> = {
  description: "Show the items and attributes that changed since a commit",
  example: "--time 2d --model db",
  arguments: z.strictObject({
    commit: z.number().int().min(0).optional()
      .describe("Start just after this commit"),
    time: z.string().optional().describe("Start at this time or age"),
    against: z.union([z.number().int().min(0), z.string()]).optional()
      .describe("End at this commit, time or age, and not now"),
    ...selector,
    maxFiles,
  }),

  async run(store, args, site) {
    if ((args.commit === undefined) === (args.time === undefined)) {
      throw badInput("Say where to start: exactly one of commit and time.");
    }
    const snapshot = await Snapshot.read(store);
    const asOf = await commitAskedFor(snapshot, args, { isStart: true });
    const against = await commitAskedFor(snapshot, momentOf(args.against));
    const selection = withoutOwnFiles(await select(snapshot, site, args), site);
    const comparison = new Comparison(store, [asOf, against], {
      ...args,
      namespace: site.namespace,
    });
    await forEachHistory(
      snapshot,
      selection,
      (it) => comparison.take(it),
      "Comparing files",
    );
    await comparison.finish();
    await checkStillKept(store, Math.min(asOf, against));

    const { counts, items, files } = comparison;
    const { added, removed, changed, otherFiles } = counts;
    const isCut = added + removed + changed > items.length ||
      otherFiles > files.length;
    const summary = `From commit ${asOf} to ${against}: ` +
      `${counted(added, "item")} added, ${removed} removed and ${changed} ` +
      `changed; ${counted(otherFiles, "other file")} changed.` +
      (isCut ? " Raise maxFiles to see them all." : "");
    return { ok: true, summary, asOf, against, ...counts, items, files };
  },
};

function momentOf(against?: number | string): Moment {
  if (against === undefined) return {};
  const text = String(against);
  return /^\d+$/.test(text) ? { commit: Number(text) } : { time: text };
}

/**
 * Compares two commits. `take` must get the files' histories in path order, so that
 * only a few items need to be in memory at a time.
 */
class Comparison {
  readonly counts = {
    added: 0,
    removed: 0,
    changed: 0,
    rewritten: 0,
    otherFiles: 0,
    runFiles: 0,
  };
  readonly items: Diff["items"] = [];
  readonly files: Diff["files"] = [];
  /** The items of which `take` may still get more files. */
  readonly #open = new Map<string, ComparedItem>();
  readonly #complete: ComparedItem[] = [];
  readonly #names: ModelNames;

  constructor(
    private readonly store: Store,
    private readonly commits: [number, number],
    private readonly args: DiffArguments & { namespace: string },
  ) {
    this.#names = new ModelNames(store, args.namespace);
  }

  async take(history: readonly StoredRevision[]): Promise<void> {
    const [{ path }] = history;
    this.#close((item) => !isWithin(path, item));
    if (this.#complete.length >= ITEMS_IN_BATCH) await this.#judge();
    const [before, after] = this.commits.map((it) => revisionAsOf(history, it));
    const hasChanged = !isSame(before, after);

    if (itemOf(path) !== path) {
      this.#addToItem(path, [before, after]).changedFiles += +hasChanged;
    } else if (hasChanged && this.#isAboutRun(path)) this.counts.runFiles++;
    else if (hasChanged && this.counts.otherFiles++ < this.args.maxFiles) {
      const found = before && after && await this.#compare(before, after);
      const { lines, attributes } = found ?? {};
      this.files.push({
        change: changeOf(before, after),
        path,
        ...lines ? { lines } : attributes?.length && { attributes },
      });
    }
  }

  async finish(): Promise<void> {
    this.#close(() => true);
    await this.#judge();
  }

  /**
   * Run records and reports are hidden, unless the user selected a path, an item or
   * a workflow.
   */
  get #hidesRuns(): boolean {
    const { path, item, workflow } = this.args;
    return (path ?? item ?? workflow) === undefined;
  }

  #isAboutRun(path: string): boolean {
    const { namespace } = this.args;
    return this.#hidesRuns &&
      (isDerived(path, namespace) || modelOf(path, namespace) !== undefined);
  }

  #addToItem(
    file: string,
    revisions: (StoredRevision | undefined)[],
  ): ComparedItem {
    const path = itemOf(file);
    const item = this.#open.get(path) ??
      { path, sides: [undefined, undefined], changedFiles: 0 };
    this.#open.set(path, item);
    const directory = versionDirectoryOf(file);
    if (!directory) return item;
    const version = Number(nameOf(directory));
    for (const [at, revision] of revisions.entries()) {
      if (!revision || version < (item.sides[at]?.version ?? 0)) continue;
      if (version !== item.sides[at]?.version) item.sides[at] = { version };
      item.sides[at]![nameOf(file) === "raw" ? "raw" : "metadata"] = revision;
    }
    return item;
  }

  #close(isComplete: (item: string) => boolean): void {
    for (const [path, item] of this.#open) {
      if (!isComplete(path)) continue;
      this.#open.delete(path);
      if (item.changedFiles) this.#complete.push(item);
    }
  }

  async #judge(): Promise<void> {
    const items = this.#complete.splice(0);
    // swamp deletes a resource by adding a version whose metadata marks the item as
    // deleted.
    const [markers, reports] = [
      new Set<NewestVersion>(),
      new Set<NewestVersion>(),
    ];
    const all = items.flatMap(({ sides }) => sides.flatMap((it) => it ?? []));
    const records = smallContents(this.store, all, (it) => it.metadata);
    for await (const [side, bytes] of records) {
      if (bytes && marksDeletion(bytes)) markers.add(side);
      if (dataFields(bytes).tags?.get("type") === "report") reports.add(side);
    }
    for (const { path, sides, changedFiles } of items) {
      if (this.#hidesRuns && sides.some((side) => reports.has(side!))) {
        this.counts.runFiles += changedFiles;
        continue;
      }
      const [before, after] = sides.map((side) =>
        markers.has(side!) ? undefined : side
      );
      if (!before && !after) continue;
      if (before && after && isSame(before.raw, after.raw)) {
        this.counts.rewritten++;
        continue;
      }
      const change = changeOf(before, after);
      this.counts[change]++;
      if (this.items.length >= this.args.maxFiles) continue;
      const found = before && after
        ? await this.#compare(before.raw, after.raw)
        : { attributes: [] };
      this.items.push({
        change,
        model: await this.#names.of(`${path}/latest`) ?? "",
        name: nameOf(path),
        before: before?.version ?? null,
        after: after?.version ?? null,
        path,
        ...found,
      });
    }
  }

  async #compare(
    ...files: (StoredRevision | undefined)[]
  ): Promise<Differences> {
    const readings: Reading[] = [];
    const contents = smallContents(this.store, files, (it) => it);
    for await (const [file, bytes] of contents) {
      readings.push(readingOf(file, bytes));
    }
    return differences(readings[0], readings[1]);
  }
}

/** A purged revision has no hash, so it equals only itself. */
function isSame(a?: StoredRevision, b?: StoredRevision): boolean {
  return a === b ||
    (!!a?.content && !!b?.content && sameContent(a.content, b.content));
}

function changeOf(before: unknown, after: unknown): ChangeKind {
  return !before ? "added" : !after ? "removed" : "changed";
}
