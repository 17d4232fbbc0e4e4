/** The content that one sync call fetches while the cache is unlocked. */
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

/** After so many rounds, a busy store's content is fetched with the cache locked. */
const MOST_ROUNDS = 3;
/** An interrupted call leaves its files for the next, which has this long to come. */
const KEPT_MS = 86_400_000;

/** Not a failure: the cache is to be unlocked while these are fetched. */
export class ContentNeeded extends Error {
  constructor(readonly revisions: readonly Revision[]) {
    super("Content has to be downloaded first.");
  }
}

/** Large files wait here, checked and whole, until they are moved into place. */
export class Downloads {
  /** By revision id, what this call has failed to read. */
  readonly damaged = new Map<string, DamagedContentError>();
  readonly #directory: string;
  readonly #fetched: string[] = [];
  #rounds = 0;

  constructor(private readonly store: Store, root: string) {
    this.#directory = `${root}/${STATE_DIRECTORY}/downloads`;
  }

  /** Throws `ContentNeeded` unless the large ones among `revisions` are here. */
  require(revisions: readonly Revision[]): void {
    if (this.#rounds >= MOST_ROUNDS) return;
    const needed = revisions.filter((it) =>
      !this.damaged.has(it.id) && it.size > INLINE_BYTES && !this.fileOf(it)
    );
    if (needed.length) throw new ContentNeeded(needed);
  }

  /** The absolute path of a revision's content, if it is here. */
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

  /** Runs `use`. If the body is or turns out damaged, notes that instead. */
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

  /** Call this when the call has succeeded. */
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
