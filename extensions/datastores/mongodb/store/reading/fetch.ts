/** Reading the store's files without touching the cache. */
import { setImmediate } from "node:timers";
import { DamagedContentError, throwIfAborted } from "../../base/errors.ts";
import { abortable } from "../../base/pacing.ts";
import { checkedPath } from "../../base/paths.ts";
import { type Changes, MOST_WITH_BYTES, readFiles } from "./changes.ts";
import { bytesOfBody, fetchBodies } from "./content.ts";
import type { Revision } from "../format.ts";
import type { Store, StoreOpener } from "../store.ts";
import type { SyncOptions } from "../../swamp/contract.ts";

/** Finds the newest revision of a file. */
type RevisionLookup = (path: string) => Promise<Revision | null | undefined>;

/** Look-ups that wait to be sent as one request. */
interface Batch {
  paths: string[];
  files: Promise<Changes["files"]>;
  /**
   * A caller calls this when it stops waiting. The request is aborted once all
   * callers have.
   */
  giveUp(): void;
}

/**
 * Combines concurrent look-ups into one request. swamp reads a run's versions
 * back in parallel, and a request for each would open and log in on a
 * connection for each. A look-up never joins a request that was already sent,
 * so its answer is never older than its call.
 */
export class Lookups {
  /** The batch that still accepts look-ups, for each namespace. */
  readonly #unsent = new Map<string | undefined, Batch>();

  constructor(private readonly open: StoreOpener) {}

  finder({ namespace, signal }: SyncOptions = {}): RevisionLookup {
    return async (path) => {
      throwIfAborted(signal);
      const batch = this.#unsent.get(namespace) ?? this.#newBatch(namespace);
      if (batch.paths.push(path) === MOST_WITH_BYTES) {
        this.#unsent.delete(namespace);
      }
      const files = await abortable(batch.files, signal).catch((error) => {
        batch.giveUp();
        throw error;
      });
      return files.get(path);
    };
  }

  #newBatch(namespace?: string): Batch {
    const paths: string[] = [];
    const request = new AbortController();
    let givenUp = 0;
    const files = new Promise((resolve) => setImmediate(resolve)).then(() => {
      this.#seal(namespace, batch);
      return readFiles(this.open(request.signal), paths, namespace);
    });
    const giveUp = (): void => {
      if (++givenUp < paths.length) return;
      this.#seal(namespace, batch);
      request.abort();
    };
    const batch: Batch = { paths, files, giveUp };
    this.#unsent.set(namespace, batch);
    return batch;
  }

  #seal(namespace: string | undefined, batch: Batch): void {
    if (this.#unsent.get(namespace) === batch) this.#unsent.delete(namespace);
  }
}

/** The committed bytes at `path`, or `null` if the store has no such file. */
export async function fetchContent(
  store: Store,
  path: string,
  namespace?: string,
  { find, onFetched }: {
    find?: RevisionLookup;
    onFetched?(revision: Revision): void;
  } = {},
): Promise<Uint8Array | null> {
  checkedPath(path);
  find ??= async () => (await readFiles(store, [path], namespace)).get(path);
  for (let failed: string | undefined;;) {
    const revision = await find(path);
    if (!revision) return null;
    try {
      const bytes = await bytesOfBody(
        (await fetchBodies(store, [revision]))[0],
      );
      onFetched?.(revision);
      return bytes;
    } catch (error) {
      // The revision may have been replaced and collected since the look-up. So
      // look again, and give up only if the same revision fails twice.
      const again = failed === revision.id;
      if (!(error instanceof DamagedContentError) || again) throw error;
      failed = revision.id;
    }
  }
}
