/**
 * When two machines changed one data item, neither side's `latest` need be
 * right for the versions that survive. The push works it out afresh.
 */
import type { Cache } from "../cache/cache.ts";
import type { Marks } from "../cache/dirty_set.ts";
import type { Index } from "../cache/index.ts";
import { Writer } from "../cache/writer.ts";
import { sameContent, sha256 } from "../hashing.ts";
import {
  filesOfVersion,
  groupOf,
  isVersionDirectory,
  versionDirectoryOf,
} from "../layout.ts";
import { isCovered, nameOf, parentOf } from "../paths.ts";
import type { Upload } from "../store/staging.ts";
import type { Compared } from "./comparison.ts";
import type { Action } from "./decide.ts";
import type { SyncRequest } from "./request.ts";

/** The `latest` files of the items that `paths` belong to. */
export function pointersOf(paths: Iterable<string>): Set<string> {
  const pointers = new Set<string>();
  for (const path of paths) {
    if (groupOf(path) !== path) pointers.add(`${groupOf(path)}/latest`);
  }
  return pointers;
}

/**
 * Runs `take`, and has the next push look again at the `latest` of each marked
 * item among `changed`, even if `take` removes it or is killed.
 */
export async function disputingMarkedItems<T>(
  { index }: Cache,
  changed: ReadonlyMap<string, unknown>,
  marks: Marks,
  take: () => Promise<T>,
): Promise<T> {
  const allMarked = marks.bulk || marks.damaged;
  if (!allMarked && marks.paths.size === 0) return await take();
  const markedPointers = pointersOf(marks.paths);
  const doubted = [...pointersOf(changed.keys())].filter((path) =>
    (allMarked || markedPointers.has(path) || isCovered(path, marks.paths)) &&
    (changed.has(path) || index.get(path))
  );
  if (doubted.length) index.setNote("doubted", doubted);
  try {
    return await take();
  } finally {
    disputeDoubted(index);
  }
}

/** Recording a file ends its dispute, so these begin only after the pull. */
export function disputeDoubted(index: Index): void {
  const doubted = index.note("doubted");
  if (!doubted) return;
  index.transaction(() => {
    for (const path of doubted) {
      if (!index.isDisputed(path)) index.dispute(path, index.get(path) ?? null);
    }
    index.setNote("doubted", undefined);
  });
}

/** Points each of `pointers` at its newest surviving version; returns those to rewrite. */
export function correctPointers(
  { index }: Cache,
  pointers: ReadonlySet<string>,
  files: ReadonlyMap<string, Compared>,
  actions: Map<string, Action>,
): Compared[] {
  if (pointers.size === 0) return [];
  const touched = Map.groupBy(
    [...files.keys()].flatMap((path) => versionDirectoryOf(path) ?? []),
    parentOf,
  );
  const survives = (version: string): boolean =>
    filesOfVersion(version).some((path) => {
      const file = files.get(path);
      if (!file) return index.get(path);
      return actions.get(path) === "send" ? file.local : file.remote;
    });

  const rewritten: Compared[] = [];
  for (const path of pointers) {
    const file = files.get(path)!;
    if (actions.get(path) === "yield" || holdsNoNumber(file)) continue;
    const isUsed = file.base ?? file.local ?? file.remote;
    if (!isUsed && !index.isDisputed(path)) continue;
    const item = parentOf(path);
    const newest = index.directoryNames(item).map((name) => `${item}/${name}`)
      .concat(touched.get(item) ?? []).filter(isVersionDirectory)
      .sort((a, b) => +nameOf(b) - +nameOf(a)).find(survives);
    const wanted = newest ? pointerTo(+nameOf(newest)) : null;

    if (sameContent(wanted, file.remote)) {
      actions.set(path, sameContent(wanted, file.local) ? "agree" : "take");
      continue;
    }
    actions.set(path, "send");
    const onDisk = file.stamp === undefined ? null : file.local;
    if (!sameContent(wanted, onDisk)) rewritten.push(file);
    file.local = wanted;
    file.origin = undefined;
  }
  return rewritten;
}

/** Such a `latest` is somebody's content, not a pointer. */
function holdsNoNumber({ local, remote }: Compared): boolean {
  return [local, remote].some((side) => side && !side.version);
}

function pointerTo(version: number): Upload {
  const bytes = new TextEncoder().encode(String(version));
  const hash = sha256(bytes);
  const size = bytes.length;
  return { hash, size, chunks: [hash], version, readChunk: () => bytes };
}

/** Puts corrected pointers on disk, as marked writes like any other. */
export async function rewritePointers(
  { dirty, namespace }: SyncRequest,
  { disk }: Cache,
  pointers: readonly Compared[],
): Promise<void> {
  const writer = new Writer(disk, namespace);
  for (const file of pointers) {
    dirty.addAfterwards(file.path);
    file.trusted = false;
    if (file.local) {
      const draft = await writer.drafts.write(
        await (file.local as Upload).readChunk(0),
      );
      writer.makeRoom(file.path);
      writer.place(draft, file.path);
      file.stamp = "";
    } else {
      writer.remove(file.path);
      writer.prune([file.path]);
    }
  }
  writer.finish();
}
