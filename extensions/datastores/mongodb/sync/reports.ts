/**
 * swamp writes a workflow's reports under no lock, so two machines give the same
 * version number to different reports in ordinary use. Both are kept: the one that
 * is not in the store yet moves to the next free number.
 */
import { nameOf, parentOf } from "../base/paths.ts";
import type { Marks } from "../cache/marks.ts";
import { Writer } from "../cache/writer.ts";
import { relinked, renumbered } from "../swamp/item.ts";
import {
  filesOfVersion,
  itemOf,
  runsOfReport,
  versionDirectoryOf,
} from "../swamp/layout.ts";
import { type Decided, isChangedLocally, type Observed } from "./observe.ts";
import type { Session } from "./request.ts";

/** Returns whether any report was moved; if so, the caller must observe again. */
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
    // The highest goes first, since a lower one may need its number.
    for (const [from, to] of numbers.reverse()) {
      await move(session, item, from, to, marks);
      moved = true;
    }
  }
  return moved;
}

function numberOf({ path }: Observed): number {
  return Number(nameOf(parentOf(path)));
}

/** The cache's unpushed reports keep their order, behind all of the store's. */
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

/** After a crash at any step, the report still collides or has fully moved. */
async function move(
  session: Session,
  item: string,
  from: number,
  to: number,
  marks: Marks,
): Promise<void> {
  const { disk, index, backlog } = session;
  const writer = new Writer(disk, session);
  const [path] = filesOfVersion(`${item}/${from}`);
  const metadata = disk.readIfPresent(path);
  backlog.mark(`${item}/${to}`);
  index.count("unreported", 2);
  await writer.write(path, renumbered(metadata, to));

  // The run's record is written after its report, so it has not been pushed either.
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
  writer.finish();
}
