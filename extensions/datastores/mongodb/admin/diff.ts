/** `diff`: what changed between two points of history. */
import { z } from "npm:zod@4";
import { attributeFields, MAX_PARSED_BYTES } from "../base/documents.ts";
import { DamagedContentError } from "../base/errors.ts";
import { sameContent } from "../base/hashing.ts";
import { Progress } from "../base/notices.ts";
import { isWithin, nameOf } from "../base/paths.ts";
import {
  bytesOfBody,
  fetchEachBody,
  transferBatches,
} from "../store/content.ts";
import type { Revision } from "../store/format.ts";
import { ModelNames } from "../store/log.ts";
import {
  revisionAsOf,
  Snapshot,
  type StoredRevision,
} from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";
import {
  isDerived,
  isReport,
  itemOf,
  modelOf,
  versionDirectoryOf,
} from "../swamp/layout.ts";
import { marksDeletion } from "../swamp/records.ts";
import {
  badInput,
  counted,
  maxFiles,
  type Operation,
  type Report,
} from "./operation.ts";
import { toPlainJson } from "./query.ts";
import {
  checkStillKept,
  commitAskedFor,
  type Moment,
  select,
} from "./selection.ts";

const ITEMS_IN_BATCH = 200;
/** These two keep a result small, however large the items are. */
const MOST_ATTRIBUTES = 50;
const LONGEST_VALUE = 500;

interface DiffArguments extends Moment {
  against?: number | string;
  model?: string;
  path?: string;
  maxFiles: number;
}

type Change = "added" | "removed" | "changed";

/** A side that lacks the attribute has no field here. */
interface AttributeChange {
  attribute: string;
  before?: unknown;
  after?: unknown;
}

interface ItemChange {
  change: Change;
  model: string;
  name: string;
  /** The newest version on each side. */
  before: number | null;
  after: number | null;
  /** Why `attributes` is empty or incomplete. */
  note?: string;
  path: string;
  attributes: AttributeChange[];
}

/** The result of `diff`. */
export interface Diff extends Report, Record<Change, number> {
  asOf: number;
  against: number;
  /** Items whose versions changed, but whose newest content did not. */
  rewritten: number;
  /** Changed files that belong to no item. */
  otherFiles: number;
  /** Changed files that swamp writes about each run. They are not listed. */
  runFiles: number;
  items: ItemChange[];
  files: { change: Change; path: string }[];
}

/** An item's newest version at one commit. */
interface Side {
  version: number;
  metadata?: StoredRevision;
  raw?: StoredRevision;
}

interface Item {
  path: string;
  sides: [Side | undefined, Side | undefined];
  hasChanged: boolean;
}

/** Compares items by their newest versions, and other files by their bytes. */
export const diff: Operation<DiffArguments, Diff> = {
  description: "Show the items and attributes that changed since a commit",
  arguments: z.strictObject({
    commit: z.number().int().min(0).optional()
      .describe("Start just after this commit"),
    time: z.string().optional().describe("Start at this time or age"),
    against: z.union([z.number().int().min(0), z.string()]).optional()
      .describe("End at this commit, time or age, and not now"),
    model: z.string().optional().describe(
      "Only the model with this name or id",
    ),
    path: z.string().optional().describe("Only this file or directory"),
    maxFiles,
  }),

  async run(store, args, site) {
    if ((args.commit === undefined) === (args.time === undefined)) {
      throw badInput("Say where to start: exactly one of commit and time.");
    }
    if (args.model !== undefined && args.path !== undefined) {
      throw badInput("Give either model or path, not both.");
    }
    const snapshot = await Snapshot.read(store);
    const asOf = await commitAskedFor(snapshot, args);
    const against = await commitAskedFor(snapshot, momentOf(args.against));
    const { scope, has } = await select(snapshot, site, args);
    const comparison = new Comparison(store, [asOf, against], {
      ...args,
      namespace: site.namespace,
    });
    await new Progress("Comparing files").during(async (progress) => {
      for (const within of scope) {
        for await (const history of snapshot.histories(within)) {
          progress.advance(1);
          if (has(history[0].path)) await comparison.take(history);
        }
      }
      await comparison.finish();
    });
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

/** Takes histories in the order of their paths, and holds few items at a time. */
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
  /** The items that may have more files to come. */
  readonly #open = new Map<string, Item>();
  readonly #complete: Item[] = [];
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

    if (this.#isAboutRun(path)) {
      if (hasChanged) this.counts.runFiles++;
    } else if (itemOf(path) !== path) {
      this.#addToItem(path, [before, after]).hasChanged ||= hasChanged;
    } else if (hasChanged && this.counts.otherFiles++ < this.args.maxFiles) {
      this.files.push({ change: changeOf(before, after), path });
    }
  }

  async finish(): Promise<void> {
    this.#close(() => true);
    await this.#judge();
  }

  /** Whoever asks for a path wants to see all that is in it. */
  #isAboutRun(path: string): boolean {
    if (this.args.path !== undefined) return false;
    const { namespace } = this.args;
    const item = itemOf(path);
    return item === path
      ? isDerived(path, namespace) || modelOf(path, namespace) !== undefined
      : isReport(item);
  }

  #addToItem(file: string, revisions: (StoredRevision | undefined)[]): Item {
    const path = itemOf(file);
    const item = this.#open.get(path) ??
      { path, sides: [undefined, undefined], hasChanged: false };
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
      if (item.hasChanged) this.#complete.push(item);
    }
  }

  async #judge(): Promise<void> {
    const items = this.#complete.splice(0);
    const markers = await this.#deletionMarkers(
      items.flatMap(({ sides }) =>
        sides.flatMap((it) => it?.metadata?.content ?? [])
      ),
    );
    for (const { path, sides } of items) {
      const [before, after] = sides.map((side) =>
        markers.has(side?.metadata?.id) ? undefined : side
      );
      if (!before && !after) continue;
      if (before && after && isSame(before.raw, after.raw)) {
        this.counts.rewritten++;
        continue;
      }
      const change = changeOf(before, after);
      this.counts[change]++;
      if (this.items.length >= this.args.maxFiles) continue;
      const { note, attributes = [] } = before && after
        ? await this.#compareContent(before, after)
        : {};
      this.items.push({
        change,
        model: await this.#names.of(`${path}/latest`) ?? "",
        name: nameOf(path),
        before: before?.version ?? null,
        after: after?.version ?? null,
        path,
        ...note && { note },
        attributes,
      });
    }
  }

  /** swamp deletes a resource by writing one more version. Gives those versions' ids. */
  async #deletionMarkers(metadata: Revision[]): Promise<Set<unknown>> {
    const ids = new Set<string>();
    for (const batch of transferBatches(metadata, ({ size }) => size)) {
      const bodies = await fetchEachBody(this.store, batch);
      for (const [at, body] of bodies.entries()) {
        if (body instanceof Uint8Array && marksDeletion(body)) {
          ids.add(batch[at].id);
        }
      }
    }
    return ids;
  }

  async #compareContent(
    ...sides: [Side, Side]
  ): Promise<Partial<Pick<ItemChange, "note" | "attributes">>> {
    const values: unknown[] = [];
    for (const { raw } of sides) {
      if (!raw?.content) return { note: raw ? "purged" : "no content" };
      if (raw.content.size > MAX_PARSED_BYTES) return { note: "too large" };
      const bytes = await this.#bytesOf(raw.content);
      if (!bytes) return { note: "damaged" };
      const { attributes, attributesError } = attributeFields(bytes);
      if (attributes === undefined) {
        return { note: attributesError ?? "not JSON" };
      }
      values.push(attributes);
    }
    const attributes = Iterator.from(differences("", values[0], values[1]))
      .take(MOST_ATTRIBUTES + 1).toArray();
    return attributes.length > MOST_ATTRIBUTES
      ? { note: "more attributes differ", attributes: attributes.slice(0, -1) }
      : { attributes };
  }

  async #bytesOf(revision: Revision): Promise<Uint8Array | undefined> {
    try {
      const [body] = await fetchEachBody(this.store, [revision]);
      if (!(body instanceof DamagedContentError)) {
        return await bytesOfBody(body);
      }
    } catch (error) {
      if (!(error instanceof DamagedContentError)) throw error;
    }
  }
}

/** A purged revision has no hash, so it equals only itself. */
function isSame(a?: StoredRevision, b?: StoredRevision): boolean {
  return a === b ||
    (!!a?.content && !!b?.content && sameContent(a.content, b.content));
}

function changeOf(before: unknown, after: unknown): Change {
  return !before ? "added" : !after ? "removed" : "changed";
}

/** The innermost values that differ. `attributeFields` gives objects as Maps. */
function* differences(
  name: string,
  before: unknown,
  after: unknown,
): Generator<AttributeChange> {
  if (before instanceof Map && after instanceof Map) {
    for (const key of new Set([...before.keys(), ...after.keys()])) {
      const step = /^[\w-]+$/.test(key)
        ? (name && ".") + key
        : `[${JSON.stringify(key)}]`;
      yield* differences(name + step, before.get(key), after.get(key));
    }
  } else if (Array.isArray(before) && Array.isArray(after)) {
    for (let at = 0; at < Math.max(before.length, after.length); at++) {
      yield* differences(`${name}[${at}]`, before[at], after[at]);
    }
  } else {
    const [a, b] = [before, after].map(toPlainJson);
    if (JSON.stringify(a) === JSON.stringify(b)) return;
    yield {
      attribute: shortened(name || "(content)") as string,
      ...a !== undefined && { before: shortened(a) },
      ...b !== undefined && { after: shortened(b) },
    };
  }
}

function shortened(value: unknown): unknown {
  const text = typeof value === "string" ? value : JSON.stringify(value);
  if (text.length <= LONGEST_VALUE) return value;
  return `${text.slice(0, LONGEST_VALUE).toWellFormed()}…`;
}
