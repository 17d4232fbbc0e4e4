/**
 * swamp writes a workflow's reports under no lock, so two machines often give
 * one version number to different reports. Both are kept. The unpushed one
 * moves to the next free number. After its push, the store's reports are sorted
 * by the time of their runs.
 */
import { nameOf, parentOf } from "../base/paths.ts";
import { withCache } from "../cache/cache.ts";
import type { Marks } from "../cache/marks.ts";
import {
  bytesOfBody,
  fetchBodies,
  PLAN_AGAIN,
  type Planned,
  readChanges,
  type Revision,
  Snapshot,
  type Store,
  Transaction,
  uploadOf,
  type Write,
} from "../store/mod.ts";
import {
  createdAt,
  latestNaming,
  relinked,
  renumbered,
  renumberingWrites,
} from "../swamp/item.ts";
import {
  filesOfVersion,
  itemOf,
  namedVersion,
  runsOfReport,
  versionDirectoryOf,
} from "../swamp/layout.ts";
import { type Decided, isChangedLocally, type Observed } from "./observe.ts";
import type { Plan } from "./plan.ts";
import { type Session, type SyncRequest, writerOf } from "./request.ts";

/**
 * Gives free numbers to local reports that collide with the store's. Returns
 * whether any moved; if so, the caller must observe again.
 */
export async function renumberReports(
  session: Session,
  decided: Pick<Decided, "conflict" | "download">,
  marks: Marks,
): Promise<boolean> {
  const isReport = ({ path }: Observed): boolean =>
    !!versionDirectoryOf(path) && !!runsOfReport(itemOf(path));
  const colliding = decided.conflict.filter((file) =>
    isReport(file) && nameOf(file.path) === "metadata.yaml" && file.local &&
    file.remote && isChangedLocally(file)
  );
  let moved = false;
  for (
    const [item, files] of Map.groupBy(colliding, (it) => itemOf(it.path))
  ) {
    const stored = [...decided.conflict, ...decided.download]
      .filter((it) => it.remote && isReport(it) && itemOf(it.path) === item);
    const numbers = newNumbers(
      session,
      item,
      files.map(numberOf),
      stored.map(numberOf),
    );
    // Move the highest first, since a lower report may need its number.
    for (const [from, to] of numbers.reverse()) {
      await move(session, item, from, to, marks);
      moved = true;
    }
  }
  return moved;
}

function numberOf({ path }: { path: string }): number {
  return Number(nameOf(parentOf(path)));
}

/**
 * Numbers the unpushed reports above all of the store's, in their existing
 * order.
 */
function newNumbers(
  { disk, index }: Session,
  item: string,
  colliding: number[],
  stored: number[],
): [from: number, to: number][] {
  const synced = index.directoryNames(item).map(Number).filter(Boolean);
  const unpushed = [...disk.list(item).keys()].map(Number).filter((version) =>
    colliding.includes(version) ||
    (version > Math.min(...colliding) && !synced.includes(version) &&
      !stored.includes(version))
  ).sort((a, b) => a - b);
  // A report that is still being written cannot be moved.
  const files = unpushed.flatMap((it) => filesOfVersion(`${item}/${it}`));
  if (files.some((path) => disk.look(path).kind !== "file")) return [];
  let last = Math.max(...synced, ...stored);
  return unpushed
    .map((from): [number, number] => [from, last = Math.max(last + 1, from)])
    .filter(([from, to]) => from !== to);
}

/**
 * Moves a report to another number. The rename follows the rewrites, so after a
 * crash the report has either moved or is moved by the next sync.
 */
async function move(
  session: Session,
  item: string,
  from: number,
  to: number,
  marks: Marks,
): Promise<void> {
  const { disk, index, backlog } = session;
  const writer = writerOf(session);
  const [path] = filesOfVersion(`${item}/${from}`);
  const metadata = disk.readIfPresent(path);
  backlog.mark(`${item}/${to}`);
  index.count("unreported", 2);
  await writer.write(path, renumbered(metadata, to));

  // Update the version number in the run's record. It is written after the
  // report, so it is unpushed too, and marked.
  for (const record of marks.paths) {
    const linked = parentOf(record) === runsOfReport(item) &&
      relinked(disk.readIfPresent(record), metadata, to);
    if (!linked) continue;
    backlog.mark(record);
    await writer.write(record, linked);
  }
  Deno.renameSync(
    disk.absolute(`${item}/${from}`),
    disk.absolute(`${item}/${to}`),
  );
  // A pull may have put the store's `latest` here before the collision showed.
  const latest = `${item}/latest`;
  if (to > (namedVersion(latest, disk.readIfPresent(latest)) ?? 0)) {
    await writer.write(latest, latestNaming(to).readChunk());
  }
  writer.finish();
}

/**
 * Records the items whose reports this push may leave out of order: a new
 * report's number and time disagree about whether it follows the store's
 * highest version, or that version is not downloaded yet. Returns all items that need sorting.
 */
export function noteLateReports(
  { disk, index }: Session,
  { uploads, decided: { download } }: Plan,
): string[] {
  const behind = new Set(download.map(({ path }) => itemOf(path)));
  const timeOf = (item: string, version: number): number =>
    createdAt(disk.readIfPresent(`${item}/${version}/metadata.yaml`));
  const written = Iterator.from(uploads).filter(({ path, local }) =>
    local && nameOf(path) === "metadata.yaml" && runsOfReport(itemOf(path))
  );
  const late = [...Map.groupBy(written, (it) => itemOf(it.path))]
    .filter(([item, reports]) => {
      const highest = index.directoryNames(item)
        .reduce((most, name) => Math.max(most, +name || 0), 0);
      const time = timeOf(item, highest);
      return behind.has(item) ||
        reports.map(numberOf).some((it) =>
          it > highest ? timeOf(item, it) < time : timeOf(item, it) > time
        );
    }).map(([item]) => item);
  const items = [...new Set([...index.value("unsorted") ?? [], ...late])];
  if (late.length) index.setValue("unsorted", items);
  return items;
}

/** Sorts the reports of `items` in the store. Returns the directories that it may have changed. */
export async function sortReports(
  request: SyncRequest,
  items: string[] = [],
): Promise<string[]> {
  const { store, root, namespace, signal } = request;
  if (items.length === 0) return [];
  const runs = [...new Set(items.map((item) => runsOfReport(item)!))];
  const transaction = await Transaction.prepare(store, async () => ({
    ...await planSorting(store, items, runs),
    scope: [...items, ...runs],
    namespace,
    note: "sort a workflow's reports",
  }));
  await transaction.commit(async (_, staged, swap) => {
    const isVoidedBy = ({ size }: Map<string, unknown>): boolean => size > 0;
    if (staged && !await swap({ heldLocks: [], isVoidedBy })) return PLAN_AGAIN;
  });
  await withCache(root, signal, ({ index }) => {
    const left = index.value("unsorted")?.filter((it) => !items.includes(it));
    return Promise.resolve(index.setValue("unsorted", left));
  });
  return [...items, ...runs];
}

/**
 * Plans a commit that orders each item's reports by `createdAt`, so that the
 * newest run's report has the highest version. The item keeps the same version
 * numbers, and each run's record is given its report's new one.
 */
async function planSorting(
  store: Store,
  items: string[],
  runs: string[],
): Promise<Pick<Planned, "head" | "writes">> {
  const read = async (revisions: Revision[]): Promise<Uint8Array[]> =>
    await Array.fromAsync(await fetchBodies(store, revisions), bytesOfBody);
  const { head, files } = await readChanges(store, { scope: items, after: 0 });
  const rawOf = ({ path }: Revision): Revision | null | undefined =>
    files.get(`${parentOf(path)}/raw`);
  const stored = [...files.values()].filter((it) => it !== null)
    .filter((it) => nameOf(it.path) === "metadata.yaml" && rawOf(it))
    .sort((a, b) => numberOf(a) - numberOf(b));
  const texts = await read(stored);
  const reports = stored.map((it, at) => ({ ...it, text: texts[at] }))
    .filter(({ text }) => createdAt(text));
  const moves = [...Map.groupBy(reports, (it) => itemOf(it.path)).values()]
    .flatMap((places) =>
      places.toSorted((a, b) => createdAt(a.text) - createdAt(b.text))
        .map((report, at) => ({ report, place: places[at] }))
    ).filter(({ report, place }) => report !== place);
  if (moves.length === 0) return { head, writes: [] };

  const histories = await new Snapshot(store, head)
    .historiesOf(moves.map(({ report }) => report.path));
  const pushers = new Map(
    histories.map((it) => [it[0].path, it.at(-1)!.pushedBy]),
  );
  const writes: Write[] = [];
  for (const { report, place } of moves) {
    const version = {
      metadata: report.text,
      raw: rawOf(report)!,
      pushedBy: pushers.get(report.path) ?? null,
    };
    writes.push(
      ...await renumberingWrites<Write["content"]>(
        parentOf(place.path),
        version,
        uploadOf,
      ),
    );
  }
  // A run's record is committed with its report or later, so earlier commits
  // can be skipped.
  const after = Math.min(...moves.map(({ report }) => report.commit)) - 1;
  const since = await readChanges(store, {
    scope: runs,
    after,
    asOf: head!.commit,
  });
  for (const record of since.files.values().filter((it) => it !== null)) {
    const [before] = await read([record]);
    const linked = moves.reduce(
      (text, { report, place }) =>
        relinked(text, report.text, numberOf(place)) ?? text,
      before,
    );
    const { path } = record;
    if (linked !== before) {
      writes.push({ path, content: await uploadOf(path, linked) });
    }
  }
  return { head, writes };
}
