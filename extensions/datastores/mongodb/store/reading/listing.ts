/** Lists revisions: in one request, or a whole directory in pages. */
import type { Document } from "npm:mongodb@7.10.1";
import { DatastoreError, quote } from "../../base/errors.ts";
import { warn } from "../../base/notices.ts";
import { isWithin, pathProblem } from "../../base/paths.ts";
import {
  neverSyncs,
  noLongerSyncs,
  versionDirectoryOf,
} from "../../swamp/layout.ts";
import { noneIfMissing } from "../connection/failures.ts";
import {
  below,
  damagedStore,
  FILE_SPACES,
  HEAD_ID,
  type HeadDocument,
  type Revision,
  REVISION_FIELDS,
  type RevisionDocument,
  spaceOf,
  STAGED,
  toRevision,
} from "../format.ts";
import {
  checkedHead,
  type CommitNumbering,
  type Head,
  onlySpaces,
} from "../head.ts";
import { unusable } from "../committing/setup.ts";
import { SourceChanged } from "../committing/staging.ts";
import { mongo, type Store } from "../store.ts";

const TRAILER_ID = "trailer";

/** A part of the store. */
export interface Scoped {
  /** The files or directories of interest; "" is everything. */
  scope: readonly string[];
  /** Read the head's last commit for only these spaces; by default for all. */
  spaces?: readonly string[];
  namespace?: string;
}

/** Which revisions of a scope to list. */
interface RevisionQuery {
  match: Document;
  /**
   * Pipeline stages that read the head before the revisions, in the same
   * request.
   */
  leading?: Document[];
  /** The stages that sort and limit the matches. */
  narrowing?: Document[];
  /** Includes inline content: 1 for all, or an expression that picks some. */
  bytes?: Document | 1;
  /** Needed when `match` selects revisions that are not stamped yet. */
  commitOf?: CommitNumbering;
}

/** A path's revision or deletion. */
interface ListedRevision {
  path: string;
  commit: number;
  revision: Revision | null;
}

/** Part of the head, read again after the revisions to detect changes during a listing. */
type Trailer = Pick<HeadDocument, "store" | "horizon" | "spaces">;

/** The result of `list`. */
export interface RevisionListing {
  head: Head | null;
  entries: ListedRevision[];
  /**
   * The number of revisions that the server returned, including ignored ones.
   */
  count: number;
  /** The last string path that the server returned, even if it was ignored. */
  lastPath?: string;
  /** The head, as read after the revisions. */
  trailer?: Trailer;
}

/** The spaces that hold a scope; `undefined` for all. */
export function spacesOf(scope: readonly string[]): string[] | undefined {
  return scope.includes("") ? undefined : [...new Set(scope.map(spaceOf))];
}

/** Matches the revisions that were live as of `commit`. */
export function shownBy(commit: number): Document {
  return { from: { $gt: STAGED, $lte: commit }, until: { $gt: commit } };
}

/**
 * Whether a listing as of `asOf` is complete: the store was not replaced, and
 * the collector removed nothing that it needs. The collector raises the horizon
 * before it removes anything, so the trailer shows this.
 */
export function isIntact(
  trailer: Trailer | undefined,
  head: Head,
  asOf: number,
): trailer is Trailer {
  return trailer?.store === head.store && trailer.horizon <= asOf;
}

/**
 * Reads, in one request and in this order: the head if `leading` is given, the
 * revisions, and the trailer.
 */
export function list(
  store: Store,
  query: Scoped,
  { match, leading = [], narrowing = [], bytes, commitOf }: RevisionQuery,
): Promise<RevisionListing> {
  const revisions = [
    { $match: { ...scopeFilter(query.scope), ...match } },
    ...narrowing,
    { $project: { ...REVISION_FIELDS, ...bytes && { bytes } } },
  ];
  const trailer = union(mongo(store).heads.collectionName, [
    { $match: { _id: HEAD_ID } },
    {
      $project: {
        _id: TRAILER_ID,
        store: 1,
        horizon: 1,
        spaces: onlySpaces(query.spaces),
        // Detects a collation, under which "_" sorts before "0". Our path
        // ranges need plain byte order.
        collated: { $lt: ["_", "0"] },
      },
    },
  ]);
  const [source, pipeline] = leading.length
    ? [mongo(store).heads, [
      ...leading,
      union(mongo(store).revisions.collectionName, revisions),
    ]]
    : [mongo(store).revisions, revisions];

  return store.request(async () => {
    const listing: RevisionListing = { head: null, entries: [], count: 0 };
    const cursor = source.aggregate([...pipeline, trailer], {
      batchSize: 20_000,
    });
    if (await cursor.hasNext().catch(noneIfMissing) !== true) return listing;
    for await (const document of cursor) {
      if (listing.trailer || (document._id === HEAD_ID && listing.count)) {
        throw outOfOrder();
      }
      if (document._id === TRAILER_ID && document.collated) {
        throw unusable(source.collectionName, "has a collation");
      }
      if (document._id === HEAD_ID) listing.head = checkedHead(document);
      else if (document._id === TRAILER_ID) {
        listing.trailer = document as Trailer;
      } else {
        listing.count++;
        if (typeof document.path === "string") listing.lastPath = document.path;
        if (!isSyncable(document.path, query)) continue;
        const from = commitOf?.(document as RevisionDocument) ?? document.from;
        const revision = toRevision(document, from);
        listing.entries.push({ path: document.path, commit: from, revision });
      }
    }
    return listing;
  });
}

/**
 * MongoDB returns the parts of a `$unionWith` in order, but does not promise
 * to. This is the error if it ever does not.
 */
function outOfOrder(): DatastoreError {
  return new DatastoreError(
    "unsupported",
    "The server returned the parts of a $unionWith out of order, so its " +
      "answer may mix two states of the store, and was not used. Use " +
      "MongoDB 5.0 or later, and report this with the server's version.",
  );
}

/** The stage that appends another pipeline's documents. */
export function union(coll: string, pipeline: Document[]): Document {
  return { $unionWith: { coll, pipeline } };
}

/**
 * Matches the revisions in a scope. A scope of whole spaces is matched by
 * `space` alone, and any other also by `path`.
 */
export function scopeFilter(scope: readonly string[]): Document {
  const spaces = spacesOf(scope);
  if (!spaces) return { space: FILE_SPACES };
  const space = { $in: spaces };
  if (scope.every((path) => path === spaceOf(path))) return { space };
  const ranges = scope.map((path) => ({ path: below(path) }));
  return { space, $or: [{ path: { $in: scope } }, ...ranges] };
}

function isSyncable(path: unknown, query: Scoped): boolean {
  if (typeof path === "string" && noLongerSyncs(path)) return false;
  const problem = typeof path !== "string" ? "it is not text" : (
    pathProblem(path) ??
      (neverSyncs(path, query.namespace) ? "it never syncs" : undefined)
  );
  if (problem) {
    warn(`Ignored the store's path ${quote(String(path))}: ${problem}.`);
    return false;
  }
  return query.scope.some((within) => isWithin(path as string, within));
}

const FILES_IN_PAGE = 2000;
/**
 * Includes the content of files up to 4 KiB. Most files are that small, and
 * then need no second request.
 */
const SMALL_BYTES = {
  $cond: [{ $lte: ["$size", 4096] }, "$bytes", "$$REMOVE"],
};

/**
 * One page of a listing. A version's two files are always in the same page, and
 * an item's `latest` never comes before its versions.
 */
export type Page = Map<string, Revision | null>;

/**
 * Lists one directory in pages as of `head`, which must have no unpublished
 * commit. Reads one page ahead.
 */
export async function* pagesOf(
  store: Store,
  query: Scoped,
  head: Head,
  { withBytes }: { withBytes?: boolean },
): AsyncGenerator<Page> {
  const [directory] = query.scope;
  const end = directory ? { $lt: below(directory).$lt } : {};
  const read = (
    start: Document,
    ...more: Document[]
  ): Promise<RevisionListing> => {
    const listing = list(store, query, {
      match: { ...shownBy(head.commit), path: { ...start, ...end } },
      narrowing: [{ $sort: { path: 1 } }, { $limit: FILES_IN_PAGE }, ...more],
      bytes: withBytes ? SMALL_BYTES : undefined,
    });
    // Prevents an unhandled rejection if the reader stops before it awaits this
    // page.
    listing.catch(() => {});
    return listing;
  };

  // A damaged revision whose path is not a string falls in no page's range.
  // List such revisions with the first page, so that they are reported.
  const notText = union(mongo(store).revisions.collectionName, [{
    $match: {
      ...scopeFilter(query.scope),
      ...shownBy(head.commit),
      path: { $not: { $gte: "" } },
    },
  }, { $limit: FILES_IN_PAGE }]);

  let carried: ListedRevision[] = [];
  let next: Promise<RevisionListing> | undefined = read(
    { $gte: directory },
    notText,
  );
  while (next) {
    const { entries, count, lastPath, trailer }: RevisionListing = await next;
    if (!isIntact(trailer, head, head.commit)) {
      throw new SourceChanged(directory);
    }
    if (count >= FILES_IN_PAGE && lastPath === undefined) {
      throw damagedStore("thousands of its paths are not text");
    }
    next = count < FILES_IN_PAGE ? undefined : read({ $gt: lastPath });
    const mayGoOn = ({ path }: ListedRevision): boolean =>
      !!next && isWithin(lastPath!, versionDirectoryOf(path) ?? path);
    const { whole = [], unfinished = [] } = Object.groupBy(
      carried.concat(entries),
      (entry) => mayGoOn(entry) ? "unfinished" : "whole",
    );
    carried = unfinished;
    whole.sort((a, b) => a.commit - b.commit);
    yield new Map(whole.map(({ path, revision }) => [path, revision]));
  }
}
