/** `purge`: takes a path's past content out of the store for good. */
import { z } from "npm:zod@4";
import { quote } from "../base/errors.ts";
import { isHash } from "../base/hashing.ts";
import { warn } from "../base/notices.ts";
import { closeAndCollect } from "../store/gc.ts";
import { purgeRevisions } from "../store/purge.ts";
import { type Kind, Snapshot, type StoredRevision } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";
import { unreadableAmong } from "../store/verify.ts";
import {
  badInput,
  confirm,
  counted,
  maxFiles,
  NOT_CONFIRMED,
  type Operation,
  type Report,
  typedPath,
} from "./operation.ts";

/** The result of `purge`. It names no hash: a short secret's can be guessed. */
export interface Purged extends Report {
  confirmed: boolean;
  revisions: number;
  conflicts: number;
  paths: string[];
  /** Where the same bytes stay in the store. */
  copies: { path: string; kind: Kind }[];
}

interface Past {
  snapshot: Snapshot;
  live: StoredRevision[];
  /** Includes those that were purged before. */
  replaced: StoredRevision[];
  conflicts: StoredRevision[];
}

/** Strips replaced revisions, and removes conflicts, leftovers and chunks. */
export const purge: Operation<
  { path: string; confirm: boolean; maxFiles: number },
  Purged
> = {
  description: "Remove a path's past content for good, for a leaked secret",
  arguments: z.strictObject({
    path: z.string().describe("The deleted or overwritten file or directory"),
    confirm,
    maxFiles,
  }),

  async run(store, args) {
    const path = typedPath(args.path);
    let past = await readPast(store, path);
    await refuseIfLive(past);
    if (args.confirm) {
      // Now no restore or push that is under way can still commit a copy.
      await closeAndCollect(store);
      past = await readPast(store, path);
    }
    const replaced = past.replaced.filter(({ purged }) => !purged);
    const doomed = [...replaced, ...past.conflicts];
    // The copies are found by hash, and the purge removes the hashes.
    const copies = await copiesOf(past.snapshot, doomed);
    const { head } = past.snapshot;
    const isComplete = !head || !args.confirm ||
      await purgeRevisions(store, head, replaced, past.conflicts)
        .catch((error) => {
          for (const copy of copies.slice(0, args.maxFiles)) {
            warn(`The same bytes stay in ${quote(copy.path)} (${copy.kind}).`);
          }
          throw error;
        });

    const what = `${counted(replaced.length, "past revision")} and ` +
      `${counted(past.conflicts.length, "kept conflict")} of ${quote(path)}`;
    const summary = [
      args.confirm ? `Purged ${what}.` : `Would purge ${what} for good.`,
      !isComplete &&
      "Some of its chunks may stay, because its list of them was damaged and so is another's: run check, mend or purge that one too, then run gc.",
      past.live.length &&
      "Its live content stays: if the secret is in that, delete or overwrite it first.",
      copies.length &&
      `The same bytes stay in ${counted(copies.length, "place")}.`,
      args.confirm
        ? "Backups, the oplog and caches may still hold the content."
        : NOT_CONFIRMED,
    ].filter(Boolean).join(" ");
    return {
      ok: isComplete,
      summary,
      confirmed: args.confirm,
      revisions: replaced.length,
      conflicts: past.conflicts.length,
      paths: [...new Set(doomed.map(({ path }) => path))].sort().slice(
        0,
        args.maxFiles,
      ),
      copies: copies.slice(0, args.maxFiles),
    };
  },
};

async function readPast(store: Store, path: string): Promise<Past> {
  const snapshot = await Snapshot.read(store);
  const conflicts = await snapshot.conflicts(path);
  const past: Past = { snapshot, live: [], replaced: [], conflicts };
  for await (const history of snapshot.histories(path)) {
    for (const revision of history) {
      if (revision.kind === "live") past.live.push(revision);
      else if (revision.content || revision.purged) {
        past.replaced.push(revision);
      }
    }
  }
  return past;
}

/**
 * A file that never had other content still holds whatever leaked. Damaged past
 * content counts as other content, whatever hash it states.
 */
async function refuseIfLive(
  { snapshot, live, replaced, conflicts }: Past,
): Promise<void> {
  const pasts = Map.groupBy([...replaced, ...conflicts], ({ path }) => path);
  for (const { path, content } of live) {
    const past = pasts.get(path) ?? [];
    if (
      past.some((it) => it.content?.hash !== content?.hash) ||
      (await unreadableAmong(snapshot, past)).size
    ) continue;
    throw badInput(
      `${quote(path)} is live, and purge removes only past content. ` +
        "Delete or overwrite it and push, then purge again.",
    );
  }
}

async function copiesOf(
  snapshot: Snapshot,
  doomed: readonly StoredRevision[],
): Promise<Purged["copies"]> {
  const ids = new Set(doomed.map(({ id }) => id));
  const hashes = doomed.filter(({ document }) => document.size !== 0)
    .map(({ document }) => document.hash).filter(isHash);
  const copies = new Map<string, Purged["copies"][number]>();
  for (const { id, path, kind } of await snapshot.withHashes(new Set(hashes))) {
    if (ids.has(id)) continue;
    copies.set(`${path}\0${kind}`, { path, kind: kind as Kind });
  }
  return [...copies.keys()].sort().map((key) => copies.get(key)!);
}
