/** `check`: reads everything that the store promises. */
import { z } from "npm:zod@4";
import { quote } from "../errors.ts";
import { sha256 } from "../hashing.ts";
import { Progress } from "../notices.ts";
import { batches } from "../pacing.ts";
import { pathProblem } from "../paths.ts";
import { piecesOf } from "../store/content.ts";
import {
  CONFLICT_SPACE,
  FILE_SPACES,
  INLINE_BYTES,
  LIVE,
  type RevisionDocument,
  spaceOf,
} from "../store/format.ts";
import { type Head, readHead } from "../store/head.ts";
import { finishPublishing } from "../store/publish.ts";
import { checkHeadNotLost } from "../store/setup.ts";
import type { Store } from "../store/store.ts";
import { counted, maxFiles, type Operation, type Report } from "./operation.ts";
import { closeOlderRevisions, repairFromCache } from "./repair.ts";
import {
  committed,
  CONTENT_FIELDS,
  filePathOf,
  type Kind,
  kindOf,
  pagesOf,
  readContents,
  WITH_CONTENT,
} from "./revisions.ts";

const NAMED_IN_SUMMARY = 5;

interface Problem {
  path: string;
  kind: Kind;
  commit: number;
  reason: string;
  repaired: boolean;
}

/** The result of `check`. */
export interface Checked extends Report {
  checked: number;
  /** How many problems remain. */
  damaged: number;
  repaired: number;
  problems: Problem[];
}

/** Verifies live files, history and kept conflicts. */
export const check: Operation<{ repair: boolean; maxFiles: number }, Checked> =
  {
    description: "Verify every reference and hash, and fail if one is damaged",
    arguments: z.strictObject({
      repair: z.boolean().default(false)
        .describe("Mend what this machine's cache has the right bytes for"),
      maxFiles,
    }),

    async run(store, args, site) {
      const head = await readHead(store);
      if (!head) await checkHeadNotLost(store);
      if (head && args.repair) await finishPublishing(store, head);
      const { checked, damaged, misplaced } = await readEverything(store, head);

      let remaining = damaged;
      if (args.repair && damaged.size) {
        await repairFromCache(store, site, head!, [...damaged.keys()]);
        remaining = new Map();
        for (const batch of batches(damaged.keys(), 2000)) {
          for (const entry of await verify(store, batch)) {
            remaining.set(...entry);
          }
        }
      }
      const problems = [
        ...[...damaged].map(([it, why]) =>
          problem(it, why, !remaining.has(it))
        ),
        ...misplaced,
      ];
      for (const revisions of await doubleLiveRevisions(store)) {
        if (args.repair) await closeOlderRevisions(store, revisions);
        const reason = `it has ${revisions.length} live revisions`;
        problems.push(problem(revisions.at(-1)!, reason, args.repair));
      }

      problems.sort((a, b) =>
        +a.repaired - +b.repaired || (a.path < b.path ? -1 : 1)
      );
      const left = problems.filter(({ repaired }) => !repaired);
      const repaired = problems.length - left.length;
      return {
        ok: left.length === 0,
        summary: `Checked ${counted(checked, "revision")}` +
          (repaired ? ` and repaired ${repaired}. ` : ". ") + verdict(left),
        checked,
        damaged: left.length,
        repaired,
        problems: problems.slice(0, args.maxFiles),
      };
    },
  };

function verdict(left: readonly Problem[]): string {
  if (!left.length) return "Nothing is damaged.";
  const paths = [...new Set(left.map(({ path }) => path))];
  const named = paths.slice(0, NAMED_IN_SUMMARY).map(quote).join(", ");
  const rest = paths.length - NAMED_IN_SUMMARY;
  return `Damaged: ${named}${rest > 0 ? ` and ${rest} more` : ""}. Run check ` +
    "with repair on a machine that has the content, or delete and purge the path.";
}

function problem(
  document: RevisionDocument,
  reason: string,
  repaired: boolean,
): Problem {
  const [kind, commit] = [kindOf(document), document.from];
  return { path: filePathOf(document), kind, commit, reason, repaired };
}

async function readEverything(store: Store, head: Head | null): Promise<{
  checked: number;
  damaged: Map<RevisionDocument, string>;
  misplaced: Problem[];
}> {
  const damaged = new Map<RevisionDocument, string>();
  const misplaced: Problem[] = [];
  let checked = 0;
  if (!head) return { checked, damaged, misplaced };

  // Large content that many revisions share is fetched once.
  const sound = new Set<string>();
  const keyOf = ({ hash, size, chunks }: RevisionDocument): string =>
    sha256(JSON.stringify([hash, size, chunks]));
  const isLarge = ({ size }: RevisionDocument): boolean => size! > INLINE_BYTES;
  const pages = pagesOf(store, [WITH_CONTENT, committed(head)], CONTENT_FIELDS);
  await new Progress("Checking revisions").during(async (progress) => {
    for await (const page of pages) {
      for (
        const batch of batches(page, 500, 2 ** 25, (it) => Number(it.size) || 0)
      ) {
        const unseen = batch.filter((it) =>
          !isLarge(it) || !sound.has(keyOf(it))
        );
        for (const entry of await verify(store, unseen)) damaged.set(...entry);
        for (const it of unseen.filter(isLarge)) {
          if (!damaged.has(it)) sound.add(keyOf(it));
        }
        progress.advance(batch.length);
      }
      for (const document of page) {
        const reason = placeProblem(document);
        if (reason) misplaced.push(problem(document, reason, false));
      }
      checked += page.length;
    }
  });
  return { checked, damaged, misplaced };
}

function verify(
  store: Store,
  documents: readonly RevisionDocument[],
): Promise<Map<RevisionDocument, string>> {
  return readContents(store, documents, async (_, bodies) => {
    // Each piece is checked as it is fetched.
    for (const body of bodies) for await (const _ of piecesOf(body));
  });
}

/** Why no pull would find the revision, if none would. */
function placeProblem(document: RevisionDocument): string | undefined {
  const path = filePathOf(document);
  const problem = typeof document.path === "string"
    ? pathProblem(path)
    : "it is not text";
  if (problem) return `its path is unusable: ${problem}`;
  if (![CONFLICT_SPACE, spaceOf(path)].includes(document.space)) {
    return "it is filed under another namespace than its path's";
  }
}

/** For each such path, its live revisions from the oldest on. */
async function doubleLiveRevisions(
  store: Store,
): Promise<RevisionDocument[][]> {
  const suspects = await store.request(() =>
    store.revisions.aggregate<{ _id: string }>([
      { $match: { space: FILE_SPACES, ...LIVE } },
      { $group: { _id: "$path", count: { $sum: 1 } } },
      { $match: { count: { $gt: 1 } } },
    ], { allowDiskUse: true }).toArray()
  );
  // A scan beside a commit can meet both the old revision and the new.
  const doubles: RevisionDocument[][] = [];
  for (const { _id: path } of suspects) {
    const revisions = await store.request(() =>
      store.revisions.find({ path: { $eq: path }, ...LIVE }, {
        projection: CONTENT_FIELDS,
        sort: { from: 1, _id: 1 },
      }).toArray()
    );
    if (revisions.length > 1) doubles.push(revisions);
  }
  return doubles;
}
