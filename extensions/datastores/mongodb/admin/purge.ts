/** `purge`: permanently removes past content from the store. */
import { z } from "npm:zod@4";
import { quote } from "../base/errors.ts";
import { sameContent, sha256 } from "../base/hashing.ts";
import { warn } from "../base/notices.ts";
import {
  closeAndCollect,
  type Kind,
  purgeRevisions,
  Snapshot,
  type Store,
  type StoredRevision,
  unreadableAmong,
} from "../store/mod.ts";
import { isLatestFile } from "../swamp/layout.ts";
import {
  badInput,
  confirm,
  counted,
  maxFiles,
  NOT_CONFIRMED,
  type Operation,
  type Report,
} from "./operation.ts";
import {
  type FileSelection,
  forEachHistory,
  isNarrowed,
  select,
  selectedConflicts,
  type Selector,
  selector,
} from "./selection.ts";

/**
 * The result of `purge`. It has no hashes, since a short secret can be guessed from
 * its hash.
 */
export interface Purged extends Report {
  confirmed: boolean;
  revisions: number;
  conflicts: number;
  paths: string[];
  /** The other places in the store that still have the same bytes. */
  copies: { path: string; kind: Kind }[];
}

/** The arguments of `purge`. */
export interface PurgeArguments extends Selector {
  confirm: boolean;
  maxFiles: number;
}

interface Past {
  snapshot: Snapshot;
  hasLive: boolean;
  /** The selection's past revisions, including those that are purged already. */
  replaced: StoredRevision[];
  conflicts: StoredRevision[];
}

/**
 * Erases the content of the selection's past revisions, and removes its conflicts
 * and unused chunks.
 */
export const purge: Operation<PurgeArguments, Purged> = {
  description: "Remove past content for good, for a leaked secret",
  example: "--model web --item result --confirm",
  arguments: z.strictObject({
    ...selector,
    confirm,
    maxFiles,
  }),

  async run(store, args, site) {
    if (!isNarrowed(args)) {
      throw badInput("Say what to purge: model, workflow, item or path.");
    }
    const selection = await select(await Snapshot.read(store), site, args, {
      latest: "refuse",
    });
    const label = args.path === undefined ? selection.label : quote(args.path);
    let past = await readPast(store, selection);
    const hasPast = [...past.replaced, ...past.conflicts]
      .some(({ path }) => !isLatestFile(path));
    if (past.hasLive && !hasPast) {
      throw badInput(
        `All that the store lists of ${label} is live, and purge removes only ` +
          "past content. Delete or overwrite it and push, then purge again. " +
          "Expired history and dismissed conflicts may stay until you run `gc`.",
      );
    }
    if (args.confirm) {
      // Make pushes and restores that are under way start over, so that none
      // commits a copy afterwards.
      await closeAndCollect(store);
      const now = await readPast(store, selection);
      past = { ...now, replaced: withCollected(now.replaced, past.replaced) };
    }
    const replaced = past.replaced.filter(({ purged }) => !purged);
    const doomed = [...replaced, ...past.conflicts];
    // Find the copies first: they are found by hash, and the purge erases the
    // hashes.
    const copies = await copiesOf(past.snapshot, doomed);
    const head = past.snapshot.head!;
    const isComplete = !args.confirm ||
      await purgeRevisions(store, head, replaced, past.conflicts)
        .catch((error) => {
          for (const copy of copies.slice(0, args.maxFiles)) {
            warn(`The same bytes stay in ${quote(copy.path)} (${copy.kind}).`);
          }
          throw error;
        });

    const what = `${counted(replaced.length, "past file")} and ` +
      `${counted(past.conflicts.length, "kept conflict")} of ${label}`;
    const summary = [
      !doomed.length
        ? `Nothing is left to purge of ${label}.`
        : args.confirm
        ? `Purged ${what}.`
        : `Would purge ${what} for good.`,
      !isComplete &&
      "Some of the content may stay, because another file is damaged too and may share it: run check, mend or purge that file, then run gc.",
      past.hasLive &&
      "Its live content stays: if the secret is in that, delete or overwrite it first.",
      copies.length &&
      `The same bytes stay in ${counted(copies.length, "place")}.`,
      "Run records and reports may quote it: `search` finds a text everywhere.",
      doomed.length &&
      (args.confirm
        ? "Backups, the oplog and caches may still hold the content."
        : NOT_CONFIRMED),
    ].filter(Boolean).join(" ");
    return {
      ok: isComplete && doomed.length > 0,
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

/**
 * `now`, and those of `before` that it lacks. The collection that precedes a purge
 * removes expired revisions, and their paths must still be recorded as purged.
 */
export function withCollected(
  now: readonly StoredRevision[],
  before: readonly StoredRevision[],
): StoredRevision[] {
  return [...new Map([...before, ...now].map((it) => [it.id, it])).values()];
}

/**
 * Finds what to purge. A past revision that equals its path's live content is
 * spared: purging it would hide nothing, and `restore` may need it. A damaged
 * revision is never spared, since its bytes may differ from its hash.
 */
async function readPast(store: Store, selection: FileSelection): Promise<Past> {
  const snapshot = await Snapshot.read(store);
  const conflicts = await selectedConflicts(snapshot, selection);
  const past: Past = { snapshot, hasLive: false, replaced: [], conflicts };
  const twins: StoredRevision[] = [];
  await forEachHistory(snapshot, selection, (history) => {
    const live = history.find(({ kind }) => kind === "live");
    past.hasLive ||= !!live;
    for (const revision of history) {
      const { kind, content, purged } = revision;
      if (kind === "live" || (!content && !purged)) continue;
      const isTwin = content && live && sameContent(content, live.content);
      (isTwin ? twins : past.replaced).push(revision);
    }
  });
  for (const twin of (await unreadableAmong(snapshot, twins)).keys()) {
    past.replaced.push(twin);
  }
  return past;
}

async function copiesOf(
  snapshot: Snapshot,
  doomed: readonly StoredRevision[],
): Promise<Purged["copies"]> {
  const ids = new Set(doomed.map(({ id }) => id));
  // Empty files and `latest` files often match by chance, so they do not count as
  // copies.
  const hashes = doomed.filter(({ path }) => !isLatestFile(path))
    .flatMap(({ statedHash }) => statedHash ?? [])
    .filter((hash) => hash !== sha256(""));
  const copies = new Map<string, Purged["copies"][number]>();
  for (const { id, path, kind } of await snapshot.withHashes(new Set(hashes))) {
    if (ids.has(id) || isLatestFile(path)) continue;
    copies.set(`${path}\0${kind}`, { path, kind: kind as Kind });
  }
  return [...copies.keys()].sort().map((key) => copies.get(key)!);
}
