/** `history`: the versions at which an item, or one of its attributes, changed. */
import { isDeepStrictEqual } from "node:util";
import { z } from "npm:zod@4";
import { quote } from "../base/errors.ts";
import { sameContent } from "../base/hashing.ts";
import { Progress } from "../base/notices.ts";
import { nameOf } from "../base/paths.ts";
import {
  Lineage,
  ModelNames,
  recordsOf,
  Snapshot,
  type Store,
  type StoredRevision,
  withoutShadowed,
} from "../store/mod.ts";
import {
  isLatestFile,
  itemOf,
  locate,
  versionDirectoryOf,
} from "../swamp/layout.ts";
import { dataFields, marksDeletion } from "../swamp/records.ts";
import {
  type Differences,
  differences,
  fieldName,
  fieldOf,
  isObject,
  type Reading,
  readingOf,
  shortened,
  smallContents,
} from "./differences.ts";
import {
  badInput,
  counted,
  Nearest,
  type Operation,
  type Report,
} from "./operation.ts";
import {
  type FileSelection,
  forEachHistory,
  isNarrowed,
  select,
  type Selector,
  selector,
} from "./selection.ts";

/** Matches one part of an attribute's name: `hosts`, `[0]`, `.tags` or `["a.b"]`. */
const STEP = /(?:^|\.)([^.[\]]+)|\[(\d+)\]|\[("(?:[^"\\]|\\.)*")\]/gy;

interface HistoryArguments extends Selector {
  attribute?: string;
  limit: number;
}

/** `before` is absent for an added value, and `after` for a removed one. */
interface VersionChange extends Differences {
  version: number;
  /** When swamp wrote the version, or when a later edit of its content was pushed. */
  at: string | null;
  /** Who pushed the version or that edit, if the store knows. */
  by: string | null;
  /**
   * "oldest" replaces "added" when earlier versions are gone, so that the value may
   * be older.
   */
  change: "oldest" | "added" | "changed" | "removed" | "unknown";
  before?: unknown;
  after?: unknown;
}

/** The result of `history`. */
export interface ItemHistory extends Report {
  path: string;
  /** Whether the whole item is deleted now. */
  deleted: boolean;
  /** How many versions were compared. */
  versions: number;
  /** Whether there are older changes than `limit` allows. */
  more: boolean;
  changes: VersionChange[];
}

interface Version {
  version: number;
  /** The revisions of the version's `metadata.yaml`, oldest first. */
  metadata: StoredRevision[];
  /** The revisions of the version's `raw`, oldest first. */
  raws: StoredRevision[];
  /** The last of `raws`. */
  raw?: StoredRevision;
  /** The revision that deleted `raw`, if the version is not live. */
  deletion?: StoredRevision;
  createdAt?: Date;
  isRemoval?: boolean;
  /** The first of the unreadable versions that come just before this one. */
  unreadableFrom?: number;
}

/** Compares each version of one item with the one before it. */
export const history: Operation<HistoryArguments, ItemHistory> = {
  description: "Show when an item or an attribute changed, and who pushed it",
  example: "--model web --item config --attribute settings.workers",
  arguments: z.strictObject({
    ...selector,
    attribute: z.string().min(1).optional()
      .describe("Only this attribute, such as settings.workers or ports[0]"),
    limit: z.number().int().min(1).default(20).describe("The most changes"),
  }),

  async run(store, args, site) {
    if (!isNarrowed(args)) {
      throw badInput(
        "Say whose history to show: give model and item, or path.",
      );
    }
    const steps = stepsOf(args.attribute ?? "");
    const snapshot = await Snapshot.read(store);
    const selection = await select(snapshot, site, args);
    const names = new ModelNames(store, site.namespace);
    const { path, versions: kept, deletion } = await versionsOf(
      snapshot,
      selection,
      names,
    );
    const records = smallContents(store, kept, (it) => it.metadata.at(-1));
    for await (const [version, bytes] of records) {
      version.createdAt = dataFields(bytes).createdAt;
      version.isRemoval = bytes && marksDeletion(bytes);
    }
    const versions = await withoutUndone(store, kept);

    const newest: [Version, VersionDifference][] = [];
    let count = 0;
    await new Progress("Comparing", versions.length).during(
      async (progress) => {
        const all = changesOf(store, versions, steps, args.attribute, progress);
        for await (const entry of all) {
          count++;
          if (newest.push(entry) > args.limit) newest.shift();
        }
      },
    );
    const changes = await withAuthors(
      store,
      selection.lineage,
      newest.reverse(),
    );
    const more = count > changes.length;
    const item = `${await names.of(`${path}/latest`)} ${nameOf(path)}`;
    const deleted = !!deletion &&
      kept.every(({ raw }) => raw!.until <= deletion.commit);
    const when = deletion && await deletionText(store, deletion);
    const summary =
      `${args.attribute ? `${args.attribute} of ` : ""}${item}: ` +
      (deleted ? `the item was ${when}. Before that: ` : "") +
      `${lastChangeText(changes[0], newest[0][0])}. ` +
      `Compared ${counted(versions.length, "version")}.` +
      (more ? " Raise limit to see older changes." : "") +
      (when && !deleted
        ? ` The item was ${when}; only what came after is shown.`
        : "");
    return {
      ok: true,
      summary,
      path,
      deleted,
      versions: versions.length,
      more,
      changes,
    };
  },
};

async function deletionText(
  store: Store,
  { id, commit }: StoredRevision,
): Promise<string> {
  const [record] = await recordsOf(store, [id]);
  const at = record?.at ? ` at ${record.at.toISOString()}` : "";
  const by = record?.by ?? "someone unknown";
  return `deleted in commit ${commit}${at}, pushed by ${by}`;
}

function lastChangeText(
  { version, at, by, change }: VersionChange,
  { unreadableFrom }: Version,
): string {
  if (unreadableFrom !== undefined) {
    return `last changed in one of versions ${unreadableFrom} to ${version}. ` +
      `Which one, and who pushed it, is unknown: version ${unreadableFrom} ` +
      "cannot be compared";
  }
  const what = change === "oldest"
    ? `unchanged since version ${version}, the oldest that is kept`
    : change === "unknown"
    ? `may have changed in version ${version}, which cannot be compared`
    : `last changed in version ${version}`;
  return `${what}${at ? ` at ${at}` : ""}, pushed by ${
    by ?? "someone unknown"
  }`;
}

function stepsOf(attribute: string): (string | number)[] {
  const matches = [...attribute.matchAll(STEP)];
  try {
    if (matches.map(([text]) => text).join("") === attribute) {
      return matches.map(([, key, at, quoted]) =>
        key ?? (at ? Number(at) : JSON.parse(quoted))
      );
    }
  } catch {
    // A quoted key has an invalid escape. The error below covers that too.
  }
  throw badInput(
    `${quote(attribute)} is not an attribute's name. Write it as diff does: ` +
      'settings.workers, ports[0] or tags["a.b"].',
  );
}

/**
 * The selected item's live versions, and its deleted versions that are still in the
 * history window. `deletion` is the last one of the whole item, if that is too.
 */
async function versionsOf(
  snapshot: Snapshot,
  selection: FileSelection,
  names: ModelNames,
): Promise<{ path: string; versions: Version[]; deletion?: StoredRevision }> {
  const items = new Set<string>();
  const versions = new Map<number, Version>();
  let deletion: StoredRevision | undefined;
  // The commit after which swamp last numbered the item's versions from 1 again.
  let startedOver = 0;
  await forEachHistory(snapshot, selection, (history) => {
    const all = withoutShadowed(history);
    const [{ path }] = all;
    if (itemOf(path) === path || items.add(itemOf(path)).size > 1) return;
    const written = all.filter(({ content, purged }) => content || purged);
    if (isLatestFile(path)) {
      const deletions = all.filter(({ content, purged }) =>
        !content && !purged
      );
      deletion = deletions.at(-1);
      startedOver = deletions.findLast((it) => it !== all.at(-1))?.commit ?? 0;
    } else if (written.length) {
      const version = Number(nameOf(versionDirectoryOf(path)!));
      const found = versions.get(version) ??
        { version, metadata: [], raws: [] };
      versions.set(version, found);
      if (nameOf(path) === "raw") {
        [found.raws, found.raw] = [written, written.at(-1)];
        found.deletion = all.find(({ commit }) => commit === found.raw!.until);
      } else found.metadata = written;
    }
  });
  const [path] = items;
  if (items.size > 1) {
    const some = await Promise.all(
      [...items].slice(0, 10).map(async (item) =>
        quote(`${await names.of(`${item}/latest`)} ${nameOf(item)}`)
      ),
    );
    throw badInput(
      `${selection.label} has ${items.size} items, and history shows one. Give ` +
        `model and item, such as ${some.join(", ")}.`,
    );
  }
  if (path && !selection.has(`${path}/latest`)) {
    throw badInput(
      `history compares all versions of an item. Give its path, ${
        quote(path)
      }.`,
    );
  }
  const kept = [...versions.values()].sort((a, b) => a.version - b.version)
    .filter(({ raw }) => raw && raw.until > startedOver);
  if (kept.length) return { path, versions: kept, deletion };
  throw badInput(
    `${selection.label} has no version of a data item. \`log\` lists the ` +
      "commits that changed any file.",
  );
}

/**
 * Drops the deleted versions that did not lead to the live ones: those above the
 * newest live version, those that an operation such as `restore` deleted or
 * renumbered, and those that an older version was restored above.
 */
async function withoutUndone(
  store: Store,
  versions: Version[],
): Promise<Version[]> {
  const end = versions.findLastIndex(({ raw }) => raw!.kind === "live");
  if (end < 0) return versions;
  const deleted = versions.filter(({ deletion }) => deletion);
  const records = await recordsOf(store, deleted.map((it) => it.deletion!.id));
  const undone = new Set(deleted.filter((_, at) => records[at]?.note));
  const kept = [versions[end]];
  for (const it of versions.slice(0, end).reverse()) {
    const { metadata, createdAt } = kept.at(-1)!;
    const isOutOfOrder = it.raw!.until <= (metadata.at(-1)?.commit ?? 0) &&
      it.createdAt && createdAt && it.createdAt > createdAt;
    if (!undone.has(it) && !isOutOfOrder) kept.push(it);
  }
  return kept.reverse();
}

type VersionDifference = Omit<VersionChange, "version" | "at" | "by">;

/**
 * Yields the changes, oldest first, comparing two versions at a time. Throws if no
 * version has the attribute.
 */
async function* changesOf(
  store: Store,
  versions: readonly Version[],
  steps: readonly (string | number)[],
  attribute: string | undefined,
  progress: Progress,
): AsyncGenerator<[Version, VersionDifference]> {
  const distinct = versions.filter(({ raw, isRemoval }, at) =>
    at === 0 || isRemoval || versions[at - 1].isRemoval ||
    !sameContent(raw!.content, versions[at - 1].raw!.content)
  );
  progress.advance(versions.length - distinct.length);
  const nearest = new Nearest(attribute ?? "");
  let before: Reading = { value: undefined, isJson: true };
  let isFound = false;
  let unreadableFrom: number | undefined;
  const contents = smallContents(store, distinct, ({ raw }) => raw);
  for await (const [version, bytes] of contents) {
    progress.advance(1);
    let after = readingOf(version.raw, bytes);
    if (version.isRemoval) after = { value: undefined, isJson: true };
    else if (attribute && !after.problem) {
      const content = after.isJson ? after.value : undefined;
      after = { value: valueAt(content, steps, nearest), isJson: true };
    }
    const change = changeBetween(before, after, attribute);
    // The next version is compared with the last one that could be read.
    if (after.problem) unreadableFrom ??= version.version;
    else {
      before = after;
      version.unreadableFrom = unreadableFrom;
      unreadableFrom = undefined;
    }
    if (!change) continue;
    const isOldest = version === distinct[0] && version.version > 1;
    if (isOldest && change.change === "added") change.change = "oldest";
    isFound = true;
    yield [version, change];
  }
  if (isFound) return;
  throw badInput(
    attribute
      ? `No version has the attribute ${quote(attribute)}.${nearest}`
      : "That item has no version left but the one that records its deletion.",
  );
}

/**
 * The value that `steps` lead to. If a step is missing, offers the existing names
 * to `nearest`.
 */
function valueAt(
  value: unknown,
  steps: readonly (string | number)[],
  nearest: Nearest,
): unknown {
  let name = "";
  for (const step of steps) {
    const inner = Array.isArray(value) && /^\d+$/.test(`${step}`)
      ? value[Number(step)]
      : fieldOf(value, `${step}`);
    if (inner === undefined) {
      const keys = isObject(value) ? Object.keys(value) : [];
      for (const key of keys) nearest.offer(fieldName(name, key));
      if (!keys.length && name) nearest.offer(name);
      return undefined;
    }
    name = Array.isArray(value)
      ? `${name}[${step}]`
      : fieldName(name, `${step}`);
    value = inner;
  }
  return value;
}

function changeBetween(
  before: Reading,
  after: Reading,
  attribute?: string,
): VersionDifference | undefined {
  if (after.problem) {
    return { change: "unknown", note: after.problem, attributes: [] };
  }
  const [a, b] = [before.value, after.value];
  const values = {
    ...a !== undefined && { before: shortened(a) },
    ...b !== undefined && { after: shortened(b) },
  };
  if (a === undefined || b === undefined) {
    if (a === b) return undefined;
    const change = a === undefined ? "added" : "removed";
    return { change, ...values, attributes: [] };
  }
  const found = differences(before, after, attribute);
  // `differences` matches a list's objects in any order, so it lists no reordering.
  const isListed = found.attributes.length || found.lines?.length;
  if (!isListed && isDeepStrictEqual(a, b)) return undefined;
  return { change: "changed", ...attribute && values, ...found };
}

async function withAuthors(
  store: Store,
  lineage: Lineage,
  changes: readonly [Version, VersionDifference][],
): Promise<VersionChange[]> {
  const pushes = await firstPushesOf(
    store,
    lineage,
    changes.map(([{ metadata, raw }]) => metadata.length ? metadata : [raw!]),
  );
  const ofRaws = await firstPushesOf(
    store,
    lineage,
    changes.map(([{ raws }]) => raws),
  );
  return changes.map(([{ version, createdAt }, change], at) => {
    // The metadata says nothing of a `raw` that was edited or appended to later.
    const isEdited = ofRaws[at].commit > pushes[at].commit &&
      !ofRaws[at].isCopy;
    const push = isEdited
      ? ofRaws[at]
      : { ...pushes[at], at: createdAt ?? pushes[at].at };
    return {
      version,
      at: push.at?.toISOString() ?? null,
      by: push.by,
      ...change,
    };
  });
}

interface FirstPush {
  commit: number;
  /** Whether the commit is known to be a migration or an admin operation. */
  isCopy: boolean;
  at: Date | null;
  by: string | null;
}

/**
 * When and by whom each file's last content was first pushed, given the file's history.
 * The first release stored no `pushedBy`, so the commit's author stands in for it.
 */
async function firstPushesOf(
  store: Store,
  lineage: Lineage,
  histories: readonly StoredRevision[][],
): Promise<FirstPush[]> {
  const originals = histories.map((history) =>
    history.find(({ content }) =>
      content && sameContent(content, history.at(-1)!.content)
    ) ?? history.at(-1)!
  );
  const records = await recordsOf(store, originals.map(({ id }) => id));
  return records.map((record, at) => {
    // A migration, or an admin operation (whose commit has a note), only copied the version.
    const { commit } = originals[at];
    const isCopy = !!record?.note || lineage.isMigration(commit);
    const push = isCopy ? undefined : record;
    return {
      commit,
      isCopy,
      at: push?.at ?? null,
      by: histories[at].at(-1)!.pushedBy ?? push?.by ?? null,
    };
  });
}

/**
 * Who pushed the version of each live `metadata.yaml` among `paths`, if that is known.
 * An operation that rewrites the file must store the answer, or the answer is lost.
 */
export async function pushersOf(
  snapshot: Snapshot,
  ownNamespace: string,
  paths: readonly string[],
): Promise<Map<string, string | null>> {
  const histories = await snapshot.historiesOf(
    paths.filter((it) => versionDirectoryOf(it) && nameOf(it) !== "raw"),
  );
  const pushers = new Map(
    histories.map((it) => [it[0].path, it.at(-1)!.pushedBy]),
  );
  const unknown = Map.groupBy(
    histories.filter(([{ path }]) => !pushers.get(path)),
    ([{ path }]) => locate(path, ownNamespace).namespace,
  );
  for (const [namespace, some] of unknown) {
    const lineage = await Lineage.of(snapshot, namespace);
    // The first push may be under the path that the file had before a migration.
    for (
      const [at, [{ path }]] of lineage.former.length ? some.entries() : []
    ) {
      some[at] = (await lineage.histories(snapshot, path).next()).value ??
        some[at];
    }
    const pushes = await firstPushesOf(snapshot.store, lineage, some);
    for (const [at, { by }] of pushes.entries()) {
      pushers.set(some[at][0].path, by);
    }
  }
  return pushers;
}
