/**
 * After the index was lost or taken back, a file that matches a replaced revision
 * is a stale copy. Pushing it would undo an edit or bring back a deletion.
 */
import { quote } from "../base/errors.ts";
import { sameContent } from "../base/hashing.ts";
import { warn } from "../base/notices.ts";
import { isCovered } from "../base/paths.ts";
import type { Marks } from "../cache/marks.ts";
import { Writer } from "../cache/writer.ts";
import { type PastRevision, replacedRevisions } from "../store/log.ts";
import type { Store } from "../store/store.ts";
import {
  filesOfVersion,
  itemOf,
  versionDirectoryOf,
  withItsVersion,
} from "../swamp/layout.ts";
import { isChangedLocally, type Observed } from "./observe.ts";
import { UNKNOWN_BASE } from "./reconcile.ts";
import type { Session } from "./request.ts";

/** The commits whose files the cache may hold without the index knowing. */
export interface Forgotten {
  after: number;
  asOf: number;
}

/** Gives each stale copy the base that it was pulled as. */
export async function findStaleCopies(
  store: Store,
  files: ReadonlyMap<string, Observed>,
  marks: Marks,
  { after, asOf }: Forgotten,
): Promise<void> {
  const isUnexplained = (file?: Observed): boolean =>
    !!file?.local && (file.known?.commit ?? 0) <= after &&
    isChangedLocally(file) && !sameContent(file.local, file.remote);
  const isMarkedItself = (path: string): boolean =>
    marks.paths.has(versionDirectoryOf(path) ?? path);
  const paths = [...files.values()].filter(isUnexplained)
    .map(({ path }) => path).filter((path) => !isMarkedItself(path));
  const past = new Map<string, PastRevision["content"]>();
  for (const revision of await replacedRevisions(store, paths, asOf)) {
    const { path, commit, content } = revision;
    const matches = content === "purged"
      ? !past.has(path)
      : sameContent(files.get(path)!.local, content);
    if (commit > after && matches) past.set(path, content);
  }

  const isNewWork = (path: string): boolean =>
    isUnexplained(files.get(path)) && !past.has(path);
  for (const [path, content] of past) {
    const file = files.get(path)!;
    const version = file.local!.version;
    const related = version
      ? filesOfVersion(`${itemOf(path)}/${version}`)
      : withItsVersion(path);
    if (related.some(isNewWork)) continue;
    // A plain file under a wider mark may have been written anew: keep it.
    const mayBeNew = itemOf(path) === path &&
      (marks.bulk || isCovered(path, marks.paths));
    file.mayBePurged = content === "purged";
    file.base = mayBeNew || content === "purged" ? UNKNOWN_BASE : content;
  }
}

/**
 * A purge leaves no hash to compare with. The file may be the secret, so it must
 * not reach the store; it may be new work, so it must not be lost. Returns whether
 * any file was moved.
 */
export function setAsidePurged(
  session: Session,
  files: Iterable<Observed>,
): boolean {
  const doubtful = [...files].filter((it) => it.mayBePurged);
  const writer = new Writer(session.disk, session);
  for (const { path } of doubtful) {
    warn(
      `${quote(path)} may hold content that was purged from the store, so it ` +
        `was not pushed. It is now at ${writer.setAside(path)}. Delete it ` +
        "there, or copy it back and run the admin operation `rescan`.",
    );
  }
  session.index.count("unreported", doubtful.length);
  return doubtful.length > 0;
}
