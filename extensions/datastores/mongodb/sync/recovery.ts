/**
 * Repairs the index after a crash, or after the store was restored from a
 * backup.
 */
import { sameContent } from "../base/hashing.ts";
import { warn } from "../base/notices.ts";
import type { Cache } from "../cache/cache.ts";
import type { Index, Sent, Values } from "../cache/index.ts";
import { LocalFile } from "../cache/local_file.ts";
import { Writer } from "../cache/writer.ts";
import {
  commitAt,
  type Head,
  moveFence,
  outcomeOfPush,
  readChanges,
  readHead,
  type Revision,
  revisionId,
  type Store,
} from "../store/mod.ts";

/**
 * Records what an interrupted pull or push had already done. Otherwise its work
 * would look like local changes.
 */
export async function recoverFromCrash(
  store: Store,
  cache: Cache,
): Promise<void> {
  await recoverLanding(cache);
  await recoverPush(store, cache.index);
}

/** Records the files that a killed pull had already placed or removed. */
async function recoverLanding({ disk, index }: Cache): Promise<void> {
  const landing = index.value("landing");
  if (!landing) return;
  new Writer(disk).prune(landing.leaving);
  const landed: Revision[] = [];
  for (const revision of landing.arriving) {
    const { kind, info } = disk.look(revision.path);
    if (kind !== "file" || info!.size !== revision.size) continue;
    const file = await LocalFile.read(disk, revision.path, revision.size);
    if (sameContent(file ?? null, revision)) landed.push(revision);
  }
  index.transaction(() => {
    for (const path of landing.leaving) {
      if (disk.look(path).kind !== "file") index.remove(path);
    }
    for (const revision of landed) index.put(revision, null);
    index.count("unreported", landed.length + landing.leaving.length);
    index.setValue("landing", undefined);
  });
}

/**
 * Finds out whether a push that got no answer was committed, and records the
 * result.
 */
async function recoverPush(store: Store, index: Index): Promise<void> {
  const pushing = index.value("pushing");
  if (!pushing) return;
  const { push, since } = pushing;
  // The commit request could still be on its way. Moving the fence makes it
  // fail, so the answer below is final.
  await moveFence(store);
  const head = await readHead(store, { pushes: [push] });
  const commit = head?.store === pushing.store &&
    outcomeOfPush(head, push, since);
  index.transaction(() => {
    if (commit) recordSent(index, index.sentFiles(), push, commit);
    else index.endPush();
  });
}

/** Records the files of a push that is known to be committed. */
export function recordSent(
  index: Index,
  files: Iterable<Sent>,
  push: string,
  commit: number,
): void {
  let position = 0;
  for (const { path, content, stamp, absent } of files) {
    const id = revisionId(push, position++);
    if (content) index.put({ ...content, id, path, commit }, stamp, absent);
    else index.remove(path);
  }
  index.endPush();
}

/**
 * Handles a store that lacks commits which this cache has seen. It rolls the
 * index back to the last commit that both share, so that the later files count
 * as unpushed work.
 */
export async function rebase(
  store: Store,
  index: Index,
  head: Head | null,
  anchor: Values["anchor"],
): Promise<void> {
  const restored = head?.store === anchor.store;
  warn(
    `The store ${
      restored ? "went back to an older state" : "was dropped or replaced"
    } since this cache last synced. No local file is deleted for that, and ` +
      "the next push puts back what the store lacks.",
  );
  // Find the shared commit by time. Commits made after the restore are newer
  // than the last one that this cache saw.
  const shared = restored && await commitAt(store, head, new Date(anchor.at));
  const fork = Math.min(shared || 0, anchor.commit - 1);
  const { files } = fork > 0 && fork >= head!.horizon
    ? await readChanges(store, { scope: [""], after: 0, asOf: fork })
    : { files: new Map<string, Revision | null>() };

  index.transaction(() => {
    // Forget the files that the store did not have at the shared commit, so
    // that they count as new and not as deleted there.
    const lost = index.pathsWithin("").filter((path) => !files.has(path));
    for (const path of [...lost, ...index.syncedAfter(fork)]) {
      const revision = files.get(path);
      const state = index.get(path)?.state ?? "present";
      if (!revision) index.remove(path);
      else {
        index.put(revision, null);
        index.setState(path, state);
      }
    }
    index.startOver();
    index.setValue("anchor", undefined);
    index.setValue(
      "forgotAfter",
      Math.min(fork, index.value("forgotAfter") ?? fork),
    );
  });
}
