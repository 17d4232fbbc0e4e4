/** `purge`: takes a path's past content out of the store for good. */
import { z } from "npm:zod@4";
import { quote } from "../errors.ts";
import { isHash } from "../hashing.ts";
import { batches } from "../pacing.ts";
import { suspectChunks } from "../store/collect.ts";
import { OPEN, type Revision, type RevisionDocument } from "../store/format.ts";
import { type Head, readHead, unpublishedCommits } from "../store/head.ts";
import { finishPublishing } from "../store/publish.ts";
import type { Store } from "../store/store.ts";
import { readFiles } from "./committing.ts";
import { removeConflicts } from "./conflicts.ts";
import { closeAndCollect } from "./gc.ts";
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
import {
  committed,
  conflictsWithin,
  CONTENT_FIELDS,
  filePathOf,
  type Kind,
  kindOf,
  pagesOf,
  within,
} from "./revisions.ts";
import type { Site } from "./site.ts";

/** All that a purged revision keeps: that the path changed, and when. */
const KEPT = { space: 1, path: 1, from: 1, until: 1, epoch: 1 };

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
  live: Map<string, Revision>;
  replaced: RevisionDocument[];
  conflicts: RevisionDocument[];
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

  async run(store, args, site) {
    const path = typedPath(args.path);
    let past = await readPast(store, site, path, args.confirm);
    refuseIfLive(past);
    if (args.confirm) {
      // Now no restore or push that is under way can still commit a copy.
      await closeAndCollect(store);
      past = await readPast(store, site, path, true);
    }
    const replaced = past.replaced.filter(({ purged }) => !purged);
    const doomed = [...replaced, ...past.conflicts];
    const head = await readHead(store);
    if (head && args.confirm) {
      await strip(store, head, replaced);
      await removeConflicts(store, head, past.conflicts);
      // Again: a collector may have found them in use a moment ago.
      await suspectChunks(store, head, doomed);
      await closeAndCollect(store);
    }

    const copies = head ? await copiesOf(store, head, doomed) : [];
    const what = `${counted(replaced.length, "past revision")} and ` +
      `${counted(past.conflicts.length, "kept conflict")} of ${quote(path)}`;
    const summary = [
      args.confirm ? `Purged ${what}.` : `Would purge ${what} for good.`,
      past.live.size &&
      "Its live content stays: if the secret is in that, delete or overwrite it first.",
      copies.length &&
      `The same bytes stay in ${counted(copies.length, "place")}.`,
      args.confirm
        ? "Backups, the oplog and caches may still hold the content."
        : NOT_CONFIRMED,
    ].filter(Boolean).join(" ");
    return {
      ok: true,
      summary,
      confirmed: args.confirm,
      revisions: replaced.length,
      conflicts: past.conflicts.length,
      paths: [...new Set(doomed.map(filePathOf))].sort().slice(
        0,
        args.maxFiles,
      ),
      copies: copies.slice(0, args.maxFiles),
    };
  },
};

async function readPast(
  store: Store,
  site: Site,
  path: string,
  writing: boolean,
): Promise<Past> {
  const { head, files: live } = await readFiles(store, site, [path]);
  if (!head) return { live, replaced: [], conflicts: [] };
  if (writing) await finishPublishing(store, head);
  const all = async (filter: object): Promise<RevisionDocument[]> =>
    (await Array.fromAsync(
      pagesOf(store, [filter, committed(head)], CONTENT_FIELDS),
    )).flat();
  // A preview reads through a commit that has not stamped what it replaced.
  const unstamped = unpublishedCommits(head).length > 0;
  const isReplaced = ({ _id, path, from, until }: RevisionDocument): boolean =>
    until !== OPEN ||
    (unstamped && from <= head.commit && live.get(path!)?.id !== _id);
  const revisions = await all({ ...within(path), deleted: { $ne: true } });
  return {
    live,
    replaced: revisions.filter(isReplaced),
    conflicts: await all(conflictsWithin(path)),
  };
}

/** A file that never had other content still holds whatever leaked. */
function refuseIfLive({ live, replaced, conflicts }: Past): void {
  const overwritten = new Set(
    [...replaced, ...conflicts]
      .filter((it) => it.hash !== live.get(filePathOf(it))?.hash)
      .map(filePathOf),
  );
  const untouched = [...live.keys()].find((path) => !overwritten.has(path));
  if (untouched === undefined) return;
  throw badInput(
    `${quote(untouched)} is live, and purge removes only past content. ` +
      "Delete or overwrite it and push, then purge again.",
  );
}

async function strip(
  store: Store,
  head: Head,
  revisions: readonly RevisionDocument[],
): Promise<void> {
  for (const batch of batches(revisions, 2000)) {
    await suspectChunks(store, head, batch);
    const $in = batch.map(({ _id }) => _id);
    await store.request(() =>
      store.revisions.updateMany({ _id: { $in }, until: { $lt: OPEN } }, [
        { $project: KEPT },
        { $set: { purged: true } },
      ])
    );
  }
}

async function copiesOf(
  store: Store,
  head: Head,
  doomed: readonly RevisionDocument[],
): Promise<Purged["copies"]> {
  const ids = new Set(doomed.map(({ _id }) => _id));
  const hashes = new Set(
    doomed.filter(({ size }) => size !== 0).map(({ hash }) => hash).filter(
      isHash,
    ),
  );
  const copies = new Map<string, Purged["copies"][number]>();
  for (const $in of batches(hashes, 20_000)) {
    const filters = [{ hash: { $in } }, committed(head)];
    for await (const page of pagesOf(store, filters, KEPT)) {
      for (const document of page.filter(({ _id }) => !ids.has(_id))) {
        const copy = { path: filePathOf(document), kind: kindOf(document) };
        copies.set(`${copy.path}\0${copy.kind}`, copy);
      }
    }
  }
  return [...copies.keys()].sort().map((key) => copies.get(key)!);
}
