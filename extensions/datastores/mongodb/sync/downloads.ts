/** Downloads large files while the cache is unlocked. */
import { DamagedContentError } from "../base/errors.ts";
import { sha256 } from "../base/hashing.ts";
import { Progress } from "../base/notices.ts";
import { readAhead } from "../base/pacing.ts";
import { removeIfPresent } from "../base/presence.ts";
import { STATE_DIRECTORY, statIfPresent } from "../cache/disk.ts";
import { writeStream } from "../cache/drafts.ts";
import {
  type Body,
  fetchEachBody,
  INLINE_BYTES,
  piecesOf,
  type Revision,
  type Store,
  transferBatches,
} from "../store/mod.ts";

/**
 * How often a call restarts to download. If the store keeps changing, the rest
 * is fetched with the cache locked.
 */
const MOST_ROUNDS = 3;
/** How long an interrupted call's downloads are kept for the next call. */
const KEPT_MS = 86_400_000;

/**
 * Thrown to make the caller unlock the cache, download `revisions`, and start
 * again.
 */
export class ContentNeeded extends Error {
  constructor(readonly revisions: readonly Revision[]) {
    super("Content has to be downloaded first.");
  }
}

/** Holds complete, verified downloads until they are moved into place. */
export class Downloads {
  /** The errors of the downloads that failed in this call, by revision id. */
  readonly damaged = new Map<string, DamagedContentError>();
  readonly #directory: string;
  readonly #fetched: string[] = [];
  #rounds = 0;

  constructor(private readonly store: Store, root: string) {
    this.#directory = `${root}/${STATE_DIRECTORY}/downloads`;
  }

  /**
   * Throws `ContentNeeded` if any large file among `revisions` has not been
   * downloaded.
   */
  require(revisions: readonly Revision[]): void {
    if (this.#rounds >= MOST_ROUNDS) return;
    const needed = revisions.filter((it) =>
      !this.damaged.has(it.id) && it.size > INLINE_BYTES && !this.fileOf(it)
    );
    if (needed.length) throw new ContentNeeded(needed);
  }

  /** The absolute path of a revision's download, if there is one. */
  fileOf(revision: Revision): string | undefined {
    if (revision.size <= INLINE_BYTES) return undefined;
    const file = this.#pathOf(revision);
    return statIfPresent(file)?.size === revision.size ? file : undefined;
  }

  async fetch(revisions: readonly Revision[]): Promise<void> {
    this.#rounds++;
    this.#removeStale();
    const total = revisions.reduce((sum, { size }) => sum + size, 0);
    const load = async (
      batch: Revision[],
    ): Promise<[Revision[], (Body | DamagedContentError)[]]> => [
      batch,
      await fetchEachBody(this.store, batch),
    ];
    await new Progress("Pulling", total).during(async (progress) => {
      const batches = transferBatches(revisions, ({ size }) => size);
      for await (const [batch, bodies] of readAhead(batches, load)) {
        for (const [at, revision] of batch.entries()) {
          await this.unlessDamaged(revision, bodies[at], async (body) => {
            const file = this.#pathOf(revision);
            const draft = `${file}.${crypto.randomUUID()}`;
            await writeStream(draft, piecesOf(counted(body, progress)));
            Deno.renameSync(draft, file);
            this.#fetched.push(file);
          });
        }
      }
    });
  }

  /**
   * Passes the body to `use`. If the content is damaged, records that in
   * `damaged` and does not throw.
   */
  async unlessDamaged(
    revision: Revision,
    body: Body | DamagedContentError,
    use: (body: Body) => Promise<void>,
  ): Promise<void> {
    try {
      if (body instanceof DamagedContentError) throw body;
      await use(body);
    } catch (error) {
      if (!(error instanceof DamagedContentError)) throw error;
      this.damaged.set(revision.id, error);
    }
  }

  /**
   * Removes the downloads that were not needed after all. Call it when the sync
   * call has succeeded.
   */
  discardUnused(): void {
    this.#fetched.splice(0).forEach(removeIfPresent);
  }

  #pathOf({ id, hash }: Revision): string {
    return `${this.#directory}/${sha256(id + hash)}`;
  }

  #removeStale(): void {
    Deno.mkdirSync(this.#directory, { recursive: true });
    for (const { name } of Deno.readDirSync(this.#directory)) {
      const file = `${this.#directory}/${name}`;
      const written = statIfPresent(file)?.mtime?.getTime() ?? Infinity;
      if (Date.now() - written > KEPT_MS) removeIfPresent(file);
    }
  }
}

/** The same body, which advances `progress` as it is read. */
export function counted(body: Body, progress: Progress): Body {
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
