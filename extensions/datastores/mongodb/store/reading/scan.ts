/**
 * Scans collections a page at a time. A filter that matches little could make
 * the server read the whole store before it answers. So each request of
 * `scanById` and `scanByPath` covers a fixed number of index entries, however
 * few match.
 */
import type { Collection, Document, Filter } from "npm:mongodb@7.10.1";
import { below, type RevisionDocument } from "../format.ts";
import { mongo, type Store } from "../store.ts";

const PAGE = 5000;

/** Bounds on a text field. */
type TextRange = { $gte: string; $lt?: string; $lte?: string };

/** Yields a collection's documents with ids in `range`, in order. No page is empty. */
export async function* pagesById<T extends { _id: string }>(
  store: Store,
  collection: Collection<T>,
  range: Document,
  { limit, projection, filter }: {
    limit: number;
    projection?: Document;
    filter?: Document;
  },
): AsyncGenerator<T[]> {
  const options = {
    projection,
    sort: { _id: 1 } as const,
    limit,
    batchSize: limit,
  };
  for (let _id = range;;) {
    const wanted = { _id, ...filter } as Filter<T>;
    const page = await store.request(() =>
      collection.find<T>(wanted, options).toArray()
    );
    if (page.length) yield page;
    if (page.length < limit) return;
    _id = after(page.at(-1)!._id, range);
  }
}

/**
 * Yields the documents in `revisions` by id, in pages. `push` and `match`
 * restrict which.
 */
export async function* scanById(
  store: Store,
  projection: Document,
  { push, match }: { push?: string; match?: Document } = {},
): AsyncGenerator<RevisionDocument[]> {
  const range: TextRange = push ? below(push) : { $gte: "" };
  const pages = pagesById(store, mongo(store).revisions, range, {
    projection: match ? { _id: 1 } : projection,
    limit: PAGE,
  });
  for await (const page of pages) {
    const last = page.at(-1)!._id;
    yield match
      ? await find(
        store,
        { $and: [{ _id: { $gte: page[0]._id, $lte: last } }, match] },
        projection,
        { hint: { _id: 1 }, sort: { _id: 1 } },
      )
      : page;
  }
  if (push) return;
  // A damaged id that is not a string lies outside the range above, so it needs
  // its own request.
  const malformed = { $and: [{ _id: { $not: range } }, match ?? {}] };
  yield await find(store, malformed, projection, { hint: { _id: 1 } });
}

/** The ranges that hold `path` and all below it; "" is every path. */
export function rangesWithin(path: string): TextRange[] {
  return path ? [{ $gte: path, $lte: path }, below(path)] : [{ $gte: "" }];
}

/**
 * Yields the documents in `ranges` by path, in pages. All documents of one path
 * form one group.
 */
export async function* scanByPath(
  store: Store,
  projection: Document,
  ranges: readonly TextRange[],
): AsyncGenerator<RevisionDocument[][]> {
  for (const range of ranges) {
    for (let path: Document | undefined = range; path;) {
      const page = await find(store, { path }, projection, {
        sort: { path: 1 },
        limit: PAGE,
      });
      const groups = groupedByPath(page);
      const last = page.length === PAGE ? groups.pop()?.[0].path : undefined;
      if (last === undefined) path = undefined;
      else {
        groups.push(...await readPaths(store, projection, [last]));
        path = after(last, range);
      }
      yield groups;
    }
  }
}

/** The documents of exactly these paths, in one group for each. */
export async function readPaths(
  store: Store,
  projection: Document,
  paths: readonly string[],
): Promise<RevisionDocument[][]> {
  return groupedByPath(await find(store, { path: { $in: paths } }, projection));
}

function after(last: string, { $gte: _, ...end }: Document): Document {
  return { ...end, $gt: last };
}

/**
 * Groups by path, without duplicates. A revision that is replaced during a scan
 * moves in the index, and can be returned twice.
 */
function groupedByPath(documents: RevisionDocument[]): RevisionDocument[][] {
  const distinct = new Map(documents.map((it) => [it._id, it])).values()
    .filter(({ path }) => typeof path === "string");
  return [...Map.groupBy(distinct, ({ path }) => path).values()];
}

function find(
  store: Store,
  filter: Document,
  projection: Document,
  options?: Document,
): Promise<RevisionDocument[]> {
  return store.request(() =>
    mongo(store).revisions.find(filter, {
      projection,
      batchSize: PAGE,
      ...options,
    })
      .toArray()
  );
}
