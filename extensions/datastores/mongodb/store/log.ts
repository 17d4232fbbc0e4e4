/** The records of the commits in the history window. */
import { batches } from "../pacing.ts";
import { isWithin } from "../paths.ts";
import { COMMIT_SPACE, CONFLICT_SPACE, pushOf } from "./format.ts";
import { unpublishedCommits } from "./head.ts";
import { scanById } from "./scan.ts";
import type { Snapshot } from "./snapshot.ts";
import type { Store } from "./store.ts";

const PAGE = 1000;

/** One commit. */
export interface CommitRecord {
  commit: number;
  push: string;
  /** `null` in a malformed record. */
  at: Date | null;
  by: string;
  note: string | null;
}

/** What a commit did to one path. */
export interface FileChange {
  action: "write" | "delete" | "purged";
  path: string;
}

/** Newest first. An unpublished commit has its number and time in the head. */
export async function* commitsOf(
  { store, head }: Snapshot,
): AsyncGenerator<CommitRecord> {
  if (!head) return;
  const unpublished = unpublishedCommits(head);
  for (let top = head.commit; top > head.horizon; top -= PAGE) {
    const bottom = Math.max(top - PAGE, head.horizon);
    const tips = unpublished.filter((it) =>
      it.commit > bottom && it.commit <= top
    );
    const records = await store.request(() =>
      store.revisions.find({
        $or: [
          { space: COMMIT_SPACE, from: { $gt: bottom, $lte: top } },
          { _id: { $in: tips.map(({ push }) => push) } },
        ],
      }, { batchSize: PAGE }).toArray()
    );
    yield* records.map(({ _id, from, at, by, note }) => {
      const tip = tips.find(({ push }) => push === _id);
      return {
        commit: tip?.commit ?? from,
        push: String(_id),
        at: tip?.at ?? dateOrNull(at),
        by: String(by),
        note: typeof note === "string" ? note : null,
      };
    }).sort((a, b) => b.commit - a.commit);
  }
}

/** In pages, what one push did at or below `within`. */
export async function* changesOfPush(
  store: Store,
  push: string,
  within: string,
): AsyncGenerator<FileChange[]> {
  const projection = { space: 1, path: 1, deleted: 1, purged: 1 };
  for await (const page of scanById(store, projection, { push })) {
    yield page.filter(({ space }) => space !== CONFLICT_SPACE)
      .map(({ path, deleted, purged }): FileChange => ({
        action: deleted ? "delete" : purged ? "purged" : "write",
        path: String(path),
      }))
      .filter(({ path }) => isWithin(path, within));
  }
}

/** When each revision was committed, as far as its commit is in the window. */
export async function commitTimes(
  store: Store,
  revisionIds: readonly string[],
): Promise<(Date | null)[]> {
  const times = new Map<string, Date | null>();
  for (const $in of batches(new Set(revisionIds.map(pushOf)), PAGE)) {
    const records = await store.request(() =>
      store.revisions.find({ _id: { $in } }, { batchSize: PAGE }).toArray()
    );
    for (const { _id, at } of records) times.set(_id, dateOrNull(at));
  }
  return revisionIds.map((id) => times.get(pushOf(id)) ?? null);
}

function dateOrNull(value: unknown): Date | null {
  return value instanceof Date && !Number.isNaN(+value) ? value : null;
}
