/** `check`: verifies that everything in the store is present and matches its hash. */
import { existsSync } from "node:fs";
import { z } from "npm:zod@4";
import { quote } from "../base/errors.ts";
import { pathProblem } from "../base/paths.ts";
import { withCache } from "../cache/cache.ts";
import type { Disk } from "../cache/disk.ts";
import { LocalFile } from "../cache/local_file.ts";
import {
  endRevisions,
  type Finding,
  finishPublishing,
  rewriteContent,
  rewriteFromStore,
  Snapshot,
  SourceChanged,
  type StoredRevision,
  unreadableAmong,
  verifyStore,
} from "../store/mod.ts";
import { counted, maxFiles, type Operation, type Report } from "./operation.ts";
import type { Site } from "./site.ts";

const NAMED_IN_SUMMARY = 5;

type CheckProblem = Pick<Finding, "path" | "kind" | "commit" | "reason"> & {
  repaired: boolean;
};

/** The result of `check`. */
export interface Checked extends Report {
  checked: number;
  /** How many problems remain. */
  damaged: number;
  repaired: number;
  problems: CheckProblem[];
}

/** Verifies commits, live files, history and kept conflicts. */
export const check: Operation<{ repair: boolean; maxFiles: number }, Checked> =
  {
    description: "Verify every reference and hash, and fail if one is damaged",
    example: "--repair",
    arguments: z.strictObject({
      repair: z.boolean().default(false)
        .describe("Mend what this machine's cache has the right bytes for"),
      maxFiles,
    }),

    async run(store, args, site) {
      const snapshot = await Snapshot.read(store);
      const { head } = snapshot;
      if (head && args.repair) await finishPublishing(store, head);
      const { checked, findings } = await verifyStore(snapshot);
      findings.sort((a, b) =>
        a.path === b.path ? a.commit - b.commit : a.path < b.path ? -1 : 1
      );
      const mended = args.repair
        ? await repair(snapshot, site, findings)
        : new Set<Finding>();

      const left = findings.filter((finding) => !mended.has(finding));
      const problems = [...left, ...mended].slice(0, args.maxFiles).map(
        (it) => {
          const { path, kind, commit, reason } = it;
          return { path, kind, commit, reason, repaired: mended.has(it) };
        },
      );
      const lacksCache = args.repair && left.some((it) => it.unreadable) &&
        !existsSync(site.cachePath);
      return {
        ok: left.length === 0,
        summary: `Checked ${counted(checked, "stored file")}` +
          (mended.size ? ` and repaired ${mended.size}. ` : ". ") +
          verdict(left) +
          (lacksCache ? ` There is no cache at ${site.cachePath}.` : ""),
        checked,
        damaged: left.length,
        repaired: mended.size,
        problems,
      };
    },
  };

function verdict(left: readonly Finding[]): string {
  if (!left.length) return "Nothing is damaged.";
  // A backup restored over existing data also causes the other findings, whose
  // advice would mislead.
  if (left.some(({ isMixed }) => isMixed)) {
    return "A backup was restored into this store without replacing it, so " +
      "deleted files may be back and machines may disagree. Restore it again " +
      "with `mongorestore --drop`. To keep the files as they are now, export " +
      "them and import them under a new prefix.";
  }
  const { damaged, missing } = Object.groupBy(
    left,
    ({ isMissing }) => isMissing ? "missing" : "damaged",
  );
  return [
    damaged && `Damaged: ${named(damaged)}. Run check with repair on a ` +
      "machine that has the content, or delete and purge the path.",
    missing && `Missing: ${named(missing)}. Restore a complete backup, or ` +
      "push the files again as the manual of check describes.",
  ].filter(Boolean).join(" ");
}

function named(findings: readonly Finding[]): string {
  const names = new Set(
    findings.map(({ path, kind, commit }) =>
      kind === "commit" ? `a part of commit ${commit}` : quote(path)
    ),
  );
  const rest = names.size - NAMED_IN_SUMMARY;
  return [...names].slice(0, NAMED_IN_SUMMARY).join(", ") +
    (rest > 0 ? ` and ${rest} more` : "");
}

/** Repairs what can be repaired, and returns those findings. */
async function repair(
  snapshot: Snapshot,
  site: Site,
  findings: readonly Finding[],
): Promise<Set<Finding>> {
  const { store, head } = snapshot;
  const stillUnreadable = async (
    revisions: StoredRevision[],
  ): Promise<StoredRevision[]> => {
    const present = await snapshot.readAgain(revisions);
    return [...(await unreadableAmong(snapshot, present)).keys()];
  };
  await endRevisions(store, findings.flatMap(({ unended }) => unended ?? []));
  let unreadable = findings.flatMap(({ unreadable }) => unreadable ?? []);
  for (const revision of unreadable) {
    await rewriteFromStore(store, head!, revision);
  }
  unreadable = await stillUnreadable(unreadable);
  if (unreadable.length && existsSync(site.cachePath)) {
    await rewriteFromCache(snapshot, site, unreadable);
    unreadable = await stillUnreadable(unreadable);
  }
  const left = new Set(unreadable.map(({ id }) => id));
  return new Set(
    findings.filter(({ unended, unreadable }) =>
      unended || (unreadable && !left.has(unreadable.id))
    ),
  );
}

/**
 * Repairs damaged revisions from this machine's cache. Looks for the right bytes at
 * each revision's own path, and at live paths with the same hash.
 */
async function rewriteFromCache(
  snapshot: Snapshot,
  { cachePath, signal }: Site,
  damaged: readonly StoredRevision[],
): Promise<void> {
  const hashOf = ({ statedHash }: StoredRevision): string => statedHash!;
  const byHash = Map.groupBy(
    damaged.filter(hashOf),
    hashOf,
  );
  const sameContent = await snapshot.withHashes(new Set(byHash.keys()));
  const live = Map.groupBy(
    sameContent.filter((it) => it.kind === "live"),
    hashOf,
  );
  await withCache(cachePath, signal, async ({ disk }) => {
    for (const [hash, revisions] of byHash) {
      const paths = revisions.concat(live.get(hash) ?? []).map((it) => it.path);
      try {
        const file = await findContent(disk, new Set(paths), hash);
        if (!file) continue;
        await rewriteContent(snapshot.store, snapshot.head!, revisions, file);
      } catch (error) {
        // The cached file changed meanwhile. The revision stays damaged, and is
        // reported.
        if (!(error instanceof SourceChanged)) throw error;
      }
    }
  });
}

async function findContent(
  disk: Disk,
  paths: Iterable<string>,
  hash: string,
): Promise<LocalFile | undefined> {
  for (const path of paths) {
    if (pathProblem(path)) continue;
    const { kind, info } = disk.look(path);
    const file = kind === "file" &&
      await LocalFile.read(disk, path, info!.size);
    if (file && file.hash === hash) return file;
  }
}
