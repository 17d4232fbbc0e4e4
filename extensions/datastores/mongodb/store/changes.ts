/** Reads the store as of one commit: all of a scope, or what changed in it. */
import type { Document } from "npm:mongodb@7.10.1";
import { DamagedContentError, quote, storeBusy } from "../errors.ts";
import { isHash } from "../hashing.ts";
import { neverSyncs } from "../layout.ts";
import { MAX_FILE_BYTES } from "../limits.ts";
import { warn } from "../notices.ts";
import { isWithin, pathProblem } from "../paths.ts";
import {
  below,
  bytesOf,
  FILE_SPACES,
  HEAD_ID,
  INLINE_BYTES,
  type Revision,
  spaceOf,
  type SpaceTip,
  STAGED,
  tipOf,
} from "./format.ts";
import {
  checkedHead,
  type Head,
  type HeadQuery,
  headStages,
  onlySpaces,
  readHead,
  unpublishedCommits,
} from "./head.ts";
import type { Store } from "./store.ts";

/** Up to this many revisions bring their inline content with them. */
const MOST_WITH_BYTES = 256;
const ATTEMPTS = 20;
const TRAILER_ID = "trailer";

/** Which part of the store to read. */
export interface ChangeQuery extends HeadQuery {
  /** The files or directories of interest; "" is everything. */
  scope: readonly string[];
  /** The commit that the reader has seen; 0 lists every file. */
  after: number;
  /** The commit to read as of; by default the newest. */
  asOf?: number;
  namespace?: string;
  withBytes?: boolean;
}

/** The state of some paths, as of one commit. */
export interface Changes {
  head: Head | null;
  /** Each path's revision; `null` for a deleted one. */
  files: Map<string, Revision | null>;
  /** Whether `files` lists the whole scope, so that all else is deleted. */
  complete: boolean;
}

/** The spaces that hold a scope; `undefined` for all. */
export function spacesOf(scope: readonly string[]): string[] | undefined {
  return scope.includes("") ? undefined : [...new Set(scope.map(spaceOf))];
}

/** The newest commit in a scope. */
export function newestIn(
  head: Head,
  scope: readonly string[],
): (SpaceTip & { space: string }) | undefined {
  return tipsIn(head, scope).sort((a, b) => b.commit - a.commit)[0];
}

function tipsIn(
  head: Head,
  scope: readonly string[],
): (SpaceTip & { space: string })[] {
  return (spacesOf(scope) ?? Object.keys(head.spaces)).flatMap((space) => {
    const tip = tipOf(head, space);
    return tip ? { ...tip, space } : [];
  });
}

/** One request when the reader has a cursor and little has changed. */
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

async function readOnce(
  store: Store,
  query: ChangeQuery,
): Promise<Changes | "too many" | "forgotten" | "collected"> {
  const { after, scope } = query;
  const complete = after === 0;
  const files = new Map<string, Revision | null>();
  let head: Head | null;
  let listing: Listing;

  if (complete) {
    head = await readHead(store, query);
    if (!head || !newestIn(head, scope)) return { head, files, complete };
    const asOf = query.asOf ?? head.commit;
    listing = await list(store, query, [], {
      from: { $gt: STAGED, $lte: asOf },
      until: { $gt: asOf },
    });
  } else {
    listing = await list(store, query, headStages(store, query), {
      from: { $gt: after },
    });
    head = listing.head;
    if (!head) return { head, files, complete: true };
  }
  if (query.withBytes && listing.count > MOST_WITH_BYTES) return "too many";

  const asOf = query.asOf ?? head.commit;
  let { entries, trailer } = listing;
  for (const { push, commit } of unpublishedCommits(head)) {
    if (commit <= after || commit > asOf) continue;
    const staged = await list(store, { ...query, withBytes: false }, [], {
      _id: below(push),
    }, commit);
    entries = entries.concat(staged.entries);
    trailer = staged.trailer;
  }

  // The collector moves the head first, so the trailer shows what it may have
  // removed while the revisions were being read.
  if (trailer?.store !== head.store || trailer.horizon > asOf) {
    return "collected";
  }
  const forgotten = ({ forgotten = 0 }: SpaceTip): boolean => forgotten > after;
  if (!complete && tipsIn(trailer, scope).some(forgotten)) return "forgotten";

  entries.sort((a, b) => a.commit - b.commit);
  for (const { path, commit, revision } of entries) {
    if (commit <= asOf) files.set(path, revision);
  }
  return { head, files, complete };
}

interface Listing {
  head: Head | null;
  entries: { path: string; commit: number; revision: Revision | null }[];
  count: number;
  trailer?: Head;
}

/** In one request and in this order: `leading`, the revisions, the head again. */
function list(
  store: Store,
  query: ChangeQuery,
  leading: Document[],
  match: Document,
  commit?: number,
): Promise<Listing> {
  const revisions = [
    { $match: { ...scopeFilter(query.scope), ...match } },
    ...query.withBytes ? [{ $limit: MOST_WITH_BYTES + 1 }] : [],
    { $project: { ...REVISION_FIELDS, ...query.withBytes && { bytes: 1 } } },
  ];
  const trailer = union(store.heads.collectionName, [
    { $match: { _id: HEAD_ID } },
    {
      $project: {
        _id: TRAILER_ID,
        store: 1,
        horizon: 1,
        spaces: onlySpaces(query.spaces),
      },
    },
  ]);
  const [source, pipeline] = leading.length
    ? [store.heads, [
      ...leading,
      union(store.revisions.collectionName, revisions),
    ]]
    : [store.revisions, revisions];

  return store.request(async () => {
    const listing: Listing = { head: null, entries: [], count: 0 };
    const cursor = source.aggregate([...pipeline, trailer], {
      batchSize: 20_000,
    });
    for await (const document of cursor) {
      if (document._id === HEAD_ID) listing.head = checkedHead(document);
      else if (document._id === TRAILER_ID) listing.trailer = document as Head;
      else {
        listing.count++;
        if (!isSyncable(document.path, query)) continue;
        const from = commit ?? document.from;
        const revision = toRevision(document, from);
        listing.entries.push({ path: document.path, commit: from, revision });
      }
    }
    return listing;
  });
}

function union(coll: string, pipeline: Document[]): Document {
  return { $unionWith: { coll, pipeline } };
}

/** Matches the revisions in a scope, by whichever index is the narrower. */
export function scopeFilter(scope: readonly string[]): Document {
  const spaces = spacesOf(scope);
  if (!spaces) return { space: FILE_SPACES };
  const space = { $in: spaces };
  if (scope.every((path) => path === spaceOf(path))) return { space };
  const ranges = scope.map((path) => ({ path: below(path) }));
  return { space, $or: [{ path: { $in: scope } }, ...ranges] };
}

function isSyncable(path: unknown, query: ChangeQuery): boolean {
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

/** The projection that `toRevision` needs. */
export const REVISION_FIELDS = {
  path: 1,
  from: 1,
  hash: 1,
  size: 1,
  version: 1,
  deleted: 1,
  purged: 1,
};

/** Checks a stored document's types; `null` if it records no content. */
export function toRevision(
  document: Document,
  commit: number = document.from,
): Revision | null {
  if (document.deleted === true || document.purged === true) return null;
  const { _id: id, path, hash, size, version } = document;
  const wellFormed = typeof id === "string" && id.length < 64 && isHash(hash) &&
    Number.isSafeInteger(size) && size >= 0 && size <= MAX_FILE_BYTES &&
    Number.isSafeInteger(commit);
  if (!wellFormed) {
    throw new DamagedContentError(path, "its revision is malformed");
  }
  const bytes = bytesOf(document.bytes);
  return {
    id,
    path,
    commit,
    hash,
    size,
    version: Number.isSafeInteger(version) ? version : undefined,
    bytes: bytes && bytes.length <= INLINE_BYTES ? bytes : undefined,
  };
}
