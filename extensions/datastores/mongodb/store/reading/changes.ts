/**
 * Reads the files in a scope as of one commit: all of them, or those that
 * changed since an earlier commit.
 */
import { storeBusy } from "../../base/errors.ts";
import {
  below,
  type HeadDocument,
  LIVE,
  type Revision,
  type SpaceTip,
  tipOf,
} from "../format.ts";
import {
  commitNumbering,
  type CommitRef,
  type Head,
  type HeadQuery,
  headStages,
  readHead,
  stored,
  unpublishedCommits,
} from "../head.ts";
import {
  isIntact,
  list,
  type Page,
  pagesOf,
  type RevisionListing,
  type Scoped,
  shownBy,
  spacesOf,
} from "./listing.ts";
import type { Store } from "../store.ts";

/** A listing of up to this many revisions may include their inline content. */
export const MOST_WITH_BYTES = 256;
const ATTEMPTS = 20;

/** Which part of the store to read. */
interface ChangeQuery extends HeadQuery, Scoped {
  /** List only changes after this commit; 0 lists every file. */
  after: number;
  /** The commit to read as of; by default the newest. */
  asOf?: number;
  withBytes?: boolean;
  /**
   * Lets a complete listing be returned as `pages`. The scope must be one
   * directory.
   */
  inPages?: { withBytes?: boolean };
}

/** The state of some paths, as of one commit. */
export interface Changes {
  head: Head | null;
  /** Each path's revision; `null` for a deleted one. */
  files: Map<string, Revision | null>;
  /**
   * True if the whole scope was listed, so that an unlisted path does not
   * exist. False if only changes were listed.
   */
  complete: boolean;
  /** If present, the files come in these pages, and `files` is empty. */
  pages?: AsyncIterable<Page>;
}

/** The newest commit in a scope. */
export function newestIn(
  head: Head,
  scope: readonly string[],
): (CommitRef & { space: string }) | undefined {
  return newestTipIn(stored(head), scope);
}

function newestTipIn(
  head: Pick<HeadDocument, "spaces">,
  scope: readonly string[],
): (SpaceTip & { space: string }) | undefined {
  return tipsIn(head, scope).sort((a, b) => b.commit - a.commit)[0];
}

function tipsIn(
  head: Pick<HeadDocument, "spaces">,
  scope: readonly string[],
): (SpaceTip & { space: string })[] {
  return (spacesOf(scope) ?? Object.keys(head.spaces)).flatMap((space) => {
    const tip = tipOf(head, space);
    return tip ? { ...tip, space } : [];
  });
}

/**
 * Lists what `query` asks for. Takes one request if `after` is set and little
 * has changed.
 */
export async function readChanges(
  store: Store,
  query: ChangeQuery,
): Promise<Changes> {
  const inScope = spacesOf(query.scope);
  const spaces = inScope && [...inScope, ...query.spaces ?? []];
  let attempt: ChangeQuery = { ...query, spaces };
  for (let tries = 0; tries < ATTEMPTS; tries++) {
    const reading = await readOnce(store, attempt);
    if (reading === "too many") attempt = { ...attempt, withBytes: false };
    else if (reading === "forgotten") attempt = { ...attempt, after: 0 };
    else if (reading !== "collected") return reading;
  }
  throw storeBusy("read");
}

/**
 * The newest revisions of some files, with their inline content. One request,
 * unless a commit in their spaces is under way.
 */
export async function readFiles(
  store: Store,
  paths: readonly string[],
  namespace?: string,
): Promise<Changes["files"]> {
  const query = { scope: paths, spaces: spacesOf(paths), namespace };
  const { head, entries, trailer } = await list(store, query, {
    leading: headStages(store, query),
    match: { path: { $in: paths }, ...LIVE },
    bytes: 1,
  });
  if (!head) return new Map();
  // Stamps are written only while a commit is unpublished. If no commit was
  // unpublished before or during the listing, the live revisions are exactly
  // the committed state. Otherwise read again, as of one head.
  const wasQuiet = unpublishedCommits(head).length === 0 &&
    isIntact(trailer, head, head.commit) &&
    newestTipIn(trailer, paths)?.push === newestIn(head, paths)?.push;
  if (!wasQuiet) {
    const asOfHead = { ...query, after: 0, withBytes: true };
    return (await readChanges(store, asOfHead)).files;
  }
  entries.sort((a, b) => a.commit - b.commit);
  return new Map(entries.map(({ path, revision }) => [path, revision]));
}

async function readOnce(
  store: Store,
  query: ChangeQuery,
): Promise<Changes | "too many" | "forgotten" | "collected"> {
  const { after, scope } = query;
  const complete = after === 0;
  const files = new Map<string, Revision | null>();
  let head: Head | null;
  let listing: RevisionListing;
  const withBytes = query.withBytes &&
    { narrowing: [{ $limit: MOST_WITH_BYTES + 1 }], bytes: 1 as const };

  if (complete) {
    head = await readHead(store, query);
    if (!head || !newestIn(head, scope)) return { head, files, complete };
    if (query.inPages && unpublishedCommits(head).length === 0) {
      const pages = pagesOf(store, query, head, query.inPages);
      return { head, files, complete, pages };
    }
    const match = shownBy(query.asOf ?? head.commit);
    listing = await list(store, query, { match, ...withBytes });
  } else {
    listing = await list(store, query, {
      leading: headStages(store, query),
      match: { from: { $gt: after } },
      ...withBytes,
    });
    head = listing.head;
    if (!head) return { head, files, complete: true };
  }
  if (query.withBytes && listing.count > MOST_WITH_BYTES) return "too many";

  const asOf = query.asOf ?? head.commit;
  let { entries, trailer } = listing;
  for (const { push } of unpublishedCommits(head, after, asOf)) {
    const match = { _id: below(push) };
    const staged = await list(store, query, {
      match,
      commitOf: commitNumbering(head),
    });
    entries = entries.concat(staged.entries);
    trailer = staged.trailer;
  }

  if (!isIntact(trailer, head, asOf)) return "collected";
  const forgotten = ({ forgotten = 0 }: SpaceTip): boolean => forgotten > after;
  if (!complete && tipsIn(trailer, scope).some(forgotten)) return "forgotten";

  entries.sort((a, b) => a.commit - b.commit);
  for (const { path, commit, revision } of entries) {
    if (commit <= asOf) files.set(path, revision);
  }
  return { head, files, complete };
}
