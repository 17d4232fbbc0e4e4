/** `conflicts adopt`: plans the writes that make kept conflicts live again. */
import { createHash } from "node:crypto";
import { MAX_PARSED_BYTES } from "../base/documents.ts";
import { DamagedContentError, quote } from "../base/errors.ts";
import { sameContent } from "../base/hashing.ts";
import { MIB } from "../base/limits.ts";
import { checkedPath, directoriesAbove, nameOf } from "../base/paths.ts";
import {
  fetchBodies,
  Lineage,
  piecesOf,
  pushOf,
  readContents,
  type Revision,
  revisionAsOf,
  Snapshot,
  type Store,
  type StoredRevision,
  uploadOf,
  type Write,
} from "../store/mod.ts";
import {
  clashWith,
  floorIn,
  latestNaming,
  renumberingWrites,
  statedChecksum,
  statedSize,
} from "../swamp/item.ts";
import {
  filesOfVersion,
  floorFileOf,
  isLatestFile,
  itemOf,
  locate,
  versionDirectoryOf,
} from "../swamp/layout.ts";
import { type AdminPlan, modelLocksOf } from "./committing.ts";
import { bytesOf } from "./differences.ts";
import { badInput } from "./operation.ts";
import { ownFiles } from "./selection.ts";
import type { Site } from "./site.ts";

/**
 * Files small enough to parse are loaded, to fill the query views. This caps their
 * total size.
 */
const MOST_BYTES_IN_MEMORY = 128 * MIB;

/** A kept version or file, and the path that adopting gives it. */
export interface Adoption {
  path: string;
  to: string;
}

/** What adopting would commit. */
export interface AdoptionPlan extends AdminPlan {
  adoptions: Adoption[];
}

/**
 * A key that is equal for kept files that belong together: the two files of one
 * version from one push.
 */
export function conflictGroupOf({ id, path }: StoredRevision): string {
  return `${pushOf(id)}/${versionDirectoryOf(path) ?? path}`;
}

/**
 * A kept version becomes its item's next version. Any other kept file replaces the
 * live file.
 */
export async function planAdoption(
  store: Store,
  site: Site,
  kept: readonly StoredRevision[],
): Promise<AdoptionPlan> {
  checkAdoptable(kept, site);
  const snapshot = await Snapshot.read(store);
  const writes: Write[] = [];
  const adoptions: Adoption[] = [];
  let lineage: Lineage | undefined;
  for (const [item, files] of Map.groupBy(kept, ({ path }) => itemOf(path))) {
    const { namespace } = locate(item, site.namespace);
    if (lineage?.namespace !== namespace) {
      lineage = await Lineage.of(snapshot, namespace);
    }
    const histories = await Array.fromAsync(lineage.histories(snapshot, item));
    const live = new Map(histories.flatMap((history) => {
      const { path, kind, content } = history.at(-1)!;
      return kind === "live" && content ? [[path, content]] : [];
    }));
    const place = { store, item, live, histories };
    const planned = item === files[0].path
      ? await adoptFile(place, files)
      : await adoptVersions(place, files, await floorOf(snapshot, item));
    const above = await snapshot.liveAmong(directoriesAbove([item]));
    const clashOf = clashWith([...live.keys(), ...above]);
    const blocked = planned.writes.find(({ path }) => clashOf(path));
    if (blocked) {
      throw badInput(
        `${quote(blocked.path)} cannot exist now: a file and a directory ` +
          "would share a name. Get its bytes with `conflicts get`.",
      );
    }
    writes.push(...planned.writes);
    adoptions.push(...planned.adoptions);
  }
  const modelLocks = modelLocksOf(writes, site);
  return { head: snapshot.head, writes, adoptions, modelLocks };
}

/**
 * The number that an item's new versions must stay above, or 0. A deleted floor counts
 * too, since a restore may bring it back.
 */
export async function floorOf(
  snapshot: Snapshot,
  item: string,
): Promise<number> {
  const [history] = await snapshot.historiesOf([floorFileOf(item)]);
  const floor = history?.findLast(({ content }) => content)?.content;
  return floor ? floorIn(await bytesOf(snapshot.store, floor)) : 0;
}

function checkAdoptable(kept: readonly StoredRevision[], site: Site): void {
  const isOwn = ownFiles(site);
  let bytes = 0;
  for (const { path, content } of kept) {
    checkedPath(path);
    if (isOwn(path)) {
      throw badInput(
        `${quote(path)} belongs to the model that is running. Adopt it from ` +
          "the command line.",
      );
    }
    if (content && content.size <= MAX_PARSED_BYTES) bytes += content.size;
  }
  if (bytes <= MOST_BYTES_IN_MEMORY) return;
  throw badInput("That is too much to adopt at once. Give a narrower path.");
}

/** What the store has of one item, or of one file that belongs to no item. */
interface StoredItem {
  store: Store;
  item: string;
  live: ReadonlyMap<string, Revision>;
  histories: StoredRevision[][];
}

type ItemAdoption = Pick<AdoptionPlan, "writes" | "adoptions">;

async function adoptFile(
  { store, item: path, live }: StoredItem,
  kept: readonly StoredRevision[],
): Promise<ItemAdoption> {
  if (kept.length > 1) {
    throw badInput(
      `${
        quote(path)
      } has ${kept.length} kept conflicts, and only one can be the ` +
        "file. Give one id that `conflicts` lists.",
    );
  }
  const content = await contentOf(store, path, kept[0]);
  const isThere = sameContent(content, live.get(path) ?? null);
  const writes = isThere ? [] : [{ path, content }];
  return { writes, adoptions: [{ path, to: path }] };
}

async function adoptVersions(
  place: StoredItem,
  kept: readonly StoredRevision[],
  floor: number,
): Promise<ItemAdoption> {
  const { store, item, live, histories } = place;
  const numberOf = (path: string): number =>
    Number(nameOf(versionDirectoryOf(path) ?? "0"));
  const versions = new Set(live.keys().map(numberOf));
  let newest = versions.values().reduce((a, b) => Math.max(a, b), floor);
  // Ignore a kept `latest` file: `latest` is worked out from the versions below.
  const inOrder = kept.filter(({ path }) => !isLatestFile(path))
    .sort((a, b) => a.commit - b.commit || numberOf(a.path) - numberOf(b.path));

  const writes: Write[] = [];
  const adoptions: Adoption[] = [];
  for (const group of Map.groupBy(inOrder, conflictGroupOf).values()) {
    const path = versionDirectoryOf(group[0].path)!;
    // The push may not have kept a file that was equal to the store's. Take that
    // file from history, unless it does not fit: the kept one may have been dismissed.
    const [metadata, raw] = filesOfVersion(path).map((file) =>
      group.find((it) => it.path === file) ?? revisionAsOf(
        histories.find(([first]) => first.path === file) ?? [],
        group[0].commit,
      )
    );
    if (
      !metadata?.content || !raw?.content ||
      (group.length < 2 && !await fit(store, metadata.content, raw.content))
    ) {
      throw badInput(
        `The store has only one file of the kept version ${
          quote(path)
        }, so it ` +
          "cannot become a version. Get its bytes with `conflicts get`, and dismiss it.",
      );
    }
    const rejected = {
      metadata: await bytesOf(store, metadata.content),
      raw: raw.content,
      pushedBy: group[0].pushedBy,
    };
    const contentsAs = (version: number): Promise<Write[]> =>
      renumberingWrites<Write["content"]>(
        `${item}/${version}`,
        rejected,
        uploadOf,
      );
    // An earlier adoption may have been killed after its commit. Reuse the version
    // that it made.
    let version: number | undefined;
    for (const candidate of versions) {
      const [, rawPath] = filesOfVersion(`${item}/${candidate}`);
      if (!sameContent(raw.content, live.get(rawPath) ?? null)) continue;
      const [{ path, content }] = await contentsAs(candidate);
      if (sameContent(content, live.get(path) ?? null)) version = candidate;
    }
    if (version === undefined) {
      version = ++newest;
      const [first, { path }] = await contentsAs(version);
      writes.push(first, { path, content: await contentOf(store, path, raw) });
    }
    adoptions.push({ path, to: `${item}/${version}` });
  }
  if (writes.length) {
    writes.push({ path: `${item}/latest`, content: latestNaming(newest) });
  }
  return { writes, adoptions };
}

/** Whether `raw` has the size and the checksum that `metadata` states, if any. */
async function fit(
  store: Store,
  metadata: Revision,
  raw: Revision,
): Promise<boolean> {
  const stated = await bytesOf(store, metadata);
  const hash = createHash("sha256");
  const [body] = await fetchBodies(store, [raw]);
  for await (const piece of piecesOf(body)) hash.update(piece);
  return [undefined, raw.size].includes(statedSize(stated)) &&
    [undefined, hash.digest("hex")].includes(statedChecksum(stated));
}

/**
 * Verified content to write at `path`. A file too large to parse is copied on the
 * server.
 */
async function contentOf(
  store: Store,
  path: string,
  { content, path: from }: StoredRevision,
): Promise<Write["content"]> {
  if (!content) throw new DamagedContentError(from, "it has no content");
  if (content.size <= MAX_PARSED_BYTES) {
    return await uploadOf(path, await bytesOf(store, content));
  }
  const damage = (await readContents(store, [content])).get(content);
  if (damage) throw new DamagedContentError(from, damage);
  return content;
}
