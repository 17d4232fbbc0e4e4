/** Makes files in the cache what the store has, and records that they are. */
import type { Cache } from "../cache/cache.ts";
import type { Marks } from "../cache/dirty_set.ts";
import { stampOf } from "../cache/disk.ts";
import { Folding } from "../cache/folding.ts";
import { withoutBytes } from "../cache/index.ts";
import { Writer } from "../cache/writer.ts";
import { sameContent } from "../hashing.ts";
import { groupOf, isLatestPointer, versionDirectoryOf } from "../layout.ts";
import { Progress } from "../notices.ts";
import { batches, breathe, readAhead } from "../pacing.ts";
import { type Body, fetchBodies, transferBatches } from "../store/content.ts";
import { type Compared, stampToRecord } from "./comparison.ts";
import type { SyncRequest } from "./request.ts";

/** Files that change together: one version's, or a single one. */
type Unit = Compared[];

/**
 * Returns how many files changed on disk. A file that swamp has written since
 * it was compared is left alone, as a dispute for the next push to settle.
 */
export async function take(
  request: SyncRequest,
  cache: Cache,
  files: readonly Compared[],
  wantsContent: (path: string) => boolean,
  marks?: Marks,
): Promise<number> {
  const settled = files.filter(isSettled);
  const stale = settled.filter(needsRecording);
  if (stale.length) cache.index.transaction(() => stale.forEach(record));
  if (settled.length === files.length) return 0;

  const units = unitsOf(files.filter((file) => !isSettled(file)));
  markVersionsOfMarkedItems(request, cache, units, marks);
  const taking = new Taking(request, cache, wantsContent);
  try {
    return await taking.run(units);
  } finally {
    taking.writer.finish();
  }

  function record(file: Compared): void {
    if (file.remote) cache.index.put(file.remote, stampToRecord(file));
    else cache.index.remove(file.path);
  }
  function needsRecording(file: Compared): boolean {
    const { known, remote } = file;
    return cache.index.isDisputed(file.path) || known?.id !== remote?.id ||
      (!!known && (known.absent || known.stamp !== stampToRecord(file)));
  }
}

/** Whether the disk already has what the store has. */
function isSettled({ local, remote, stamp, known }: Compared): boolean {
  if (stamp !== undefined) return sameContent(local, remote);
  // A lazy version leaves a directory behind.
  return !remote && !known?.absent;
}

/**
 * A push judges a marked item by its newest version and its first, which are
 * about to be others. So each version that the mark may mean gets its own.
 */
function markVersionsOfMarkedItems(
  { dirty }: SyncRequest,
  { index }: Cache,
  units: readonly Unit[],
  { paths }: Marks = dirty.read(),
): void {
  if (paths.size === 0) return;
  for (const item of new Set(units.map(([{ path }]) => groupOf(path)))) {
    if (!paths.has(item)) continue;
    for (const name of index.directoryNames(item)) {
      dirty.addAfterwards(`${item}/${name}`);
    }
  }
}

function unitsOf(files: readonly Compared[]): Unit[] {
  const units = Map.groupBy(files, (f) => versionDirectoryOf(f.path) ?? f.path);
  return [...units.values()];
}

class Taking {
  readonly writer: Writer;
  #changed = 0;

  constructor(
    private readonly request: SyncRequest,
    private readonly cache: Cache,
    private readonly wantsContent: (path: string) => boolean,
  ) {
    this.writer = new Writer(cache.disk, request.namespace);
  }

  /** In an order that never leaves a `latest` naming a missing version. */
  async run(units: Unit[]): Promise<number> {
    const isRemoval = (unit: Unit): boolean => unit.every((it) => !it.remote);
    const writes = units.filter((unit) => !isRemoval(unit));
    const pointers = writes.filter(([{ path }]) => isLatestPointer(path));
    const repointed = new Set(pointers.map(([{ path }]) => groupOf(path)));
    const { early = [], late = [] } = Object.groupBy(
      units.filter(isRemoval).sort(pointersFirst),
      ([{ path }]) => repointed.has(groupOf(path)) ? "late" : "early",
    );

    await this.#remove(early);
    new Folding(this.cache.disk).checkDistinct(
      writes.flat().filter(({ known }) => !known).map(({ path }) => path),
    );
    await this.#write([
      ...writes.filter(([{ path }]) => !isLatestPointer(path)),
      ...pointers,
    ]);
    await this.#remove(late);
    return this.#changed;
  }

  async #remove(units: Unit[]): Promise<void> {
    for (const batch of batches(units, 1000)) {
      await breathe(this.request.signal);
      this.#landAll(batch, new Map());
    }
  }

  async #write(units: Unit[]): Promise<void> {
    const wanted = (unit: Unit): Compared[] =>
      unit.filter(({ path, remote }) => remote && this.wantsContent(path));
    const bytesOf = (unit: Unit): number =>
      wanted(unit).reduce((sum, { remote }) => sum + remote!.size, 0);
    const fetch = async (
      batch: Unit[],
    ): Promise<[Unit[], Compared[], Body[]]> => {
      const files = batch.flatMap(wanted);
      const revisions = files.map(({ remote }) => remote!);
      return [batch, files, await fetchBodies(this.request.store, revisions)];
    };

    const total = units.reduce((sum, unit) => sum + bytesOf(unit), 0);
    await new Progress("Pulling", total).during(async (progress) => {
      const transfers = readAhead(transferBatches(units, bytesOf), fetch);
      for await (const [batch, files, bodies] of transfers) {
        const drafts = new Map<Compared, string>();
        for (const [at, file] of files.entries()) {
          await breathe(this.request.signal);
          const body = counted(bodies[at], progress);
          // Outside a tree, a `latest` lands after its versions.
          const path = isLatestPointer(file.path) ? undefined : file.path;
          drafts.set(file, await this.writer.drafts.write(body, path));
        }
        this.#landAll(batch, drafts);
      }
    });
  }

  /** Writes down first what a crash would leave half done. */
  #landAll(units: Unit[], drafts: ReadonlyMap<Compared, string>): void {
    const { index } = this.cache;
    const arriving = Array.from(
      drafts.keys(),
      (it) => withoutBytes(it.remote!),
    );
    const leaving = units.flat().filter((it) => !it.remote).map((it) =>
      it.path
    );
    index.setNote("landing", { arriving, leaving });
    index.transaction(() => {
      this.writer.placeTrees();
      for (const unit of units) this.#land(unit, drafts);
      if (leaving.length) this.writer.prune(leaving);
      index.setNote("landing", undefined);
    });
    this.writer.forget();
  }

  /** Synchronous, so that nothing in this process comes between check and act. */
  #land(unit: Unit, drafts: ReadonlyMap<Compared, string>): void {
    const { index } = this.cache;
    if (!unit.every((file) => this.#isFree(file))) {
      for (const { path, remote } of unit) index.dispute(path, remote);
      return;
    }
    // `metadata.yaml` is what makes a version visible, so it comes last.
    for (const file of unit.toReversed()) {
      const draft = drafts.get(file);
      if (draft) this.writer.place(draft, file.path);
      else if (file.stamp !== undefined) this.writer.remove(file.path);
      if (draft || file.stamp !== undefined) this.#changed++;
      if (file.remote) index.put(file.remote, null, !draft);
      else index.remove(file.path);
    }
  }

  /** Whether the path is still as compared, with nothing else in its way. */
  #isFree({ path, remote, stamp }: Compared): boolean {
    if (remote && !this.writer.makeRoom(path)) return false;
    if (this.writer.isInNewDirectory(path)) return true;
    const { kind, info } = this.cache.disk.look(path);
    if (kind === "file") return stampOf(info) === stamp;
    if (kind === "directory" && remote) {
      return this.writer.removeEmptyTree(path);
    }
    return stamp === undefined || !remote;
  }
}

function pointersFirst([a]: Unit, [b]: Unit): number {
  return +isLatestPointer(b.path) - +isLatestPointer(a.path);
}

function counted(body: Body, progress: Progress): Body {
  if (body instanceof Uint8Array) {
    progress.advance(body.length);
    return body;
  }
  return (async function* () {
    for await (const piece of body) {
      progress.advance(piece.length);
      yield piece;
    }
  })();
}
