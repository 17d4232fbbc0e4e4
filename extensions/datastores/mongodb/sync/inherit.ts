/** Finding a past for files that the index does not know. */
import type { Marks } from "../cache/dirty_set.ts";
import { sameContent } from "../hashing.ts";
import {
  filesOfVersion,
  groupOf,
  unitOf,
  versionDirectoryOf,
} from "../layout.ts";
import { isCovered } from "../paths.ts";
import type { Revision } from "../store/format.ts";
import { replacedRevisions } from "../store/history.ts";
import type { Store } from "../store/store.ts";
import { type Compared, isChangedLocally } from "./comparison.ts";

/** A base that neither side has, which makes their difference a conflict. */
const UNKNOWN_PAST = { hash: "", size: -1 };

/** A moved file is still the file that was synced under its old path. */
export function inheritFromMoves(
  files: ReadonlyMap<string, Compared>,
  moves: ReadonlyMap<string, string>,
): void {
  for (const [from, to] of moves) {
    const [old, moved] = [files.get(from)!, files.get(to)!];
    if (moved.known || !old.known) continue;
    // A lazy cache moves content that it never fetched.
    if (moved.stamp === undefined && !moved.remote) moved.local = old.known;
    if (!old.remote) moved.base = old.known;
    else if (sameContent(moved.local, old.remote)) moved.origin = old.remote;
    else if (moved.stamp === undefined && !moved.remote) {
      moved.local = moved.origin = old.remote;
    }
  }
}

/** A caller that fetched a revision and then wrote the file has seen that change. */
export function inheritFromFetches(
  files: ReadonlyMap<string, Compared>,
  fetched: ReadonlyMap<string, string>,
): void {
  for (const [path, id] of fetched) {
    const file = files.get(path);
    if (file?.remote?.id === id && isChangedLocally(file)) {
      file.base = file.remote;
    }
  }
}

/**
 * After the index was lost or taken back, a file that matches a replaced revision
 * is a stale copy. Pushing it would undo an edit or bring back a deletion.
 */
export async function inheritFromHistory(
  store: Store,
  files: ReadonlyMap<string, Compared>,
  marks: Marks,
  { after, asOf }: { after: number; asOf: number },
): Promise<void> {
  const isUnexplained = (file?: Compared): boolean =>
    !!file?.local && (file.known?.commit ?? 0) <= after &&
    isChangedLocally(file) && !sameContent(file.local, file.remote);
  const isMarkedItself = (path: string): boolean =>
    marks.paths.has(versionDirectoryOf(path) ?? path);
  const paths = [...files.values()].filter(isUnexplained)
    .map(({ path }) => path).filter((path) => !isMarkedItself(path));
  const past = new Map<string, Revision>();
  for (const revision of await replacedRevisions(store, paths, asOf)) {
    const { local } = files.get(revision.path)!;
    if (revision.commit > after && sameContent(local, revision)) {
      past.set(revision.path, revision);
    }
  }

  const isNewWork = (path: string): boolean =>
    isUnexplained(files.get(path)) && !past.has(path);
  for (const [path, revision] of past) {
    const file = files.get(path)!;
    const version = file.local!.version;
    const related = version
      ? filesOfVersion(`${groupOf(path)}/${version}`)
      : unitOf(path);
    if (related.some(isNewWork)) continue;
    // A plain file under a wider mark may have been written anew: keep it.
    const mayBeNew = groupOf(path) === path &&
      (marks.bulk || isCovered(path, marks.paths));
    file.base = mayBeNew ? UNKNOWN_PAST : revision;
  }
}
