/** Lists every file of one directory in pages, so that memory stays bounded. */
import type { Document } from "npm:mongodb@7.10.1";
import { versionDirectoryOf } from "../layout.ts";
import { isWithin } from "../paths.ts";
import { below, damagedStore, type Revision } from "./format.ts";
import type { Head } from "./head.ts";
import {
  type Entry,
  isIntact,
  list,
  type Listing,
  type Scoped,
  scopeFilter,
  shownBy,
  union,
} from "./listing.ts";
import { SourceChanged } from "./staging.ts";
import type { Store } from "./store.ts";

const FILES_IN_PAGE = 2000;
/** Most files are this small, and need no second request. */
const SMALL_BYTES = {
  $cond: [{ $lte: ["$size", 4096] }, "$bytes", "$$REMOVE"],
};

/** Some files. A version's two share a page, and `latest` sorts after them. */
export type Page = Map<string, Revision | null>;

/** As of `head`, whose commits must all be published. Reads one page ahead. */
export async function* pagesOf(
  store: Store,
  query: Scoped,
  head: Head,
  { withBytes }: { withBytes?: boolean },
): AsyncGenerator<Page> {
  const [directory] = query.scope;
  const end = directory ? { $lt: below(directory).$lt } : {};
  const read = (start: Document, ...more: Document[]): Promise<Listing> => {
    const listing = list(store, query, {
      match: { ...shownBy(head.commit), path: { ...start, ...end } },
      narrowing: [{ $sort: { path: 1 } }, { $limit: FILES_IN_PAGE }, ...more],
      bytes: withBytes ? SMALL_BYTES : undefined,
    });
    // It is awaited later, or abandoned because the reader failed.
    listing.catch(() => {});
    return listing;
  };

  // No range of paths holds these, but they must not go unreported.
  const notText = union(store.revisions.collectionName, [{
    $match: {
      ...scopeFilter(query.scope),
      ...shownBy(head.commit),
      path: { $not: { $gte: "" } },
    },
  }, { $limit: FILES_IN_PAGE }]);

  let carried: Entry[] = [];
  let next: Promise<Listing> | undefined = read({ $gte: directory }, notText);
  while (next) {
    const { entries, count, lastPath, trailer }: Listing = await next;
    if (!isIntact(trailer, head, head.commit)) {
      throw new SourceChanged(directory);
    }
    if (count >= FILES_IN_PAGE && lastPath === undefined) {
      throw damagedStore("thousands of its paths are not text");
    }
    next = count < FILES_IN_PAGE ? undefined : read({ $gt: lastPath });
    const mayGoOn = ({ path }: Entry): boolean =>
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
