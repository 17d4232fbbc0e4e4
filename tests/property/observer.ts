// Reads the store directly, bypassing the relays that inject faults. Never
// writes.
import assert from "node:assert/strict";
import { readChanges } from "../../extensions/datastores/mongodb/store/reading/changes.ts";
import {
  bytesOfBody,
  fetchBodies,
} from "../../extensions/datastores/mongodb/store/reading/content.ts";
import {
  COMMIT_SPACE,
  CONFLICT_SPACE,
  type Revision,
  STAGED,
  toRevision,
} from "../../extensions/datastores/mongodb/store/format.ts";
import type { Store } from "../../extensions/datastores/mongodb/store/store.ts";
import type { Contents } from "./contents.ts";
import type { StoreState } from "./ledger.ts";

export class Observer {
  /** The label of each revision's content, by revision id. */
  readonly #labels = new Map<string, string>();

  constructor(
    private readonly store: Store,
    private readonly contents: Contents,
    private readonly prefix: string,
  ) {}

  /**
   * The store's files and conflicts, including those of a commit that is
   * decided but not yet published.
   */
  async state(): Promise<StoreState> {
    const query = { scope: [""], after: 0 };
    const { head, files } = await readChanges(this.store, query);
    const decided = Object.values(head?.spaces ?? {}).map(({ push }) => push);
    const conflicts = (await this.#revisions({ space: CONFLICT_SPACE }))
      .filter(({ id, commit }) =>
        commit !== STAGED || decided.includes(id.split("/")[0])
      );
    const live = [...files.values()].filter((it) => it !== null);
    await this.#read(
      [...live, ...conflicts].filter(({ id }) => !this.#labels.has(id)),
    );
    const entry = ({ id, path }: Revision) => ({
      path: path.replace(/^\//, "").slice(this.prefix.length),
      label: this.#labels.get(id)!,
    });
    return {
      files: new Map(live.map(entry).map(({ path, label }) => [path, label])),
      conflicts: new Map(conflicts.map((it) => [it.id, entry(it)])),
    };
  }

  /**
   * Checks that the content of every remaining revision, old ones included, can
   * be read.
   */
  async checkReadable(): Promise<void> {
    await this.#read(await this.#revisions({ from: { $gt: STAGED } }));
  }

  async checkHoldsOnly({ files, conflicts }: StoreState): Promise<void> {
    // An abandoned push keeps its commit record, so that its machine can learn
    // the outcome.
    const abandoned = {
      space: COMMIT_SPACE,
      from: STAGED,
      epoch: { $exists: false },
    };
    const revisions = await this.store.revisions.find({ $nor: [abandoned] })
      .toArray();
    assert.deepEqual(
      revisions.filter(({ _id }) => !conflicts.has(_id))
        .map(({ path, space }) => path ?? space).sort(),
      [...files.keys()].map((path) => this.prefix + path).sort(),
      "revisions were left uncollected",
    );
    assert.deepEqual(
      new Set(await this.store.chunks.distinct("_id")),
      new Set(revisions.flatMap(({ chunks }) => chunks ?? [])),
      "chunks were left uncollected",
    );
  }

  async #revisions(filter: object): Promise<Revision[]> {
    const documents = await this.store.revisions
      .find({ ...filter, hash: { $exists: true } }).toArray();
    return documents.map((it) => toRevision(it)!);
  }

  async #read(revisions: Revision[]): Promise<void> {
    const bodies = await fetchBodies(this.store, revisions);
    for (const [at, { id, path }] of revisions.entries()) {
      const text = new TextDecoder().decode(await bytesOfBody(bodies[at]));
      this.#labels.set(id, this.contents.labelOf(path, text));
    }
  }
}
