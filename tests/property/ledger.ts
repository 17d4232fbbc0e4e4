// The reference model: it records which machine wrote and replaced what. It is
// given each new state of the store and of the caches, and fails if a state
// breaks one of the datastore's guarantees. It shares no code with the product.
import assert from "node:assert/strict";
import { originOf, type Tree } from "./contents.ts";
import { MACHINES } from "./steps.ts";

/** The store as a reader finds it. */
export interface StoreState {
  files: Tree;
  conflicts: Map<string, { path: string; label: string }>;
}

/** One write: a path and the label of its content. Unique within a history. */
type Write = `${string} = ${string}`;

/** A machine's unpushed work at the moment that a push begins. */
export interface Unpushed {
  writes: Write[];
  removals: Write[];
  /** The number of the last edit. */
  upTo: number;
}

class Account {
  disk: Tree = new Map();
  /** What the machine last had in common with the store. */
  readonly base: Tree = new Map();
  /**
   * The machine's writes and removals that no successful push has covered yet.
   */
  readonly writes = new Set<Write>();
  readonly removals = new Set<Write>();
  /**
   * Files that a person removed from the cache, and that no pull has restored
   * yet.
   */
  readonly removedByHand: Tree = new Map();
  /**
   * Every write that the machine had seen when it replaced or deleted that
   * write.
   */
  readonly replaced = new Set<Write>();
  /** For each path with unpushed edits, the number of its last edit. */
  readonly edited = new Map<string, number>();
  /**
   * Paths at which, during the current call, the store held another machine's
   * change that this one had not seen.
   */
  readonly rivalled = new Set<string>();
}

export class Ledger {
  store: StoreState = { files: new Map(), conflicts: new Map() };
  readonly #accounts = Array.from({ length: MACHINES }, () => new Account());
  readonly #written = new Set<Write>();
  readonly #committed = new Set<Write>();
  readonly #kept = new Set<Write>();
  readonly #dead = new Set<Write>();
  readonly #lastCommitter = new Map<string, Account>();
  #edits = 0;

  /** Whether a person has removed this `raw`, and left the rest of its version. */
  lacksOnlyRaw(machine: number, raw: string): boolean {
    const { disk, removedByHand } = this.#accounts[machine];
    return removedByHand.has(raw) && disk.has(unitOf(raw)[1]);
  }

  isInNewestVersion(path: string): boolean {
    const latest = this.store.files.get(`${itemOf(path)}/latest`);
    return versionOf(path) === Number(latest);
  }

  wasWritten(path: string, label: string): boolean {
    return this.#written.has(writeOf(path, label));
  }

  /** Whether the machine has unpushed edits at `path`, or in the same item. */
  hasUnpushed(machine: number, path: string): boolean {
    return this.#accounts[machine].edited.keys()
      .some((it) => overlap(itemOf(it), itemOf(path)));
  }

  /**
   * Records a removal by hand. The files do not count as replaced, so the store
   * must keep them.
   */
  removeByHand(machine: number, disk: Tree): void {
    const account = this.#accounts[machine];
    for (const [path, label] of differences(account.disk, disk)) {
      account.removedByHand.set(path, label!);
    }
    account.disk = disk;
  }

  /**
   * Records that swamp changed a cache, and meant to delete everything under
   * the paths in `deleted`.
   */
  edit(machine: number, disk: Tree, deleted: string[]): void {
    const account = this.#accounts[machine];
    // The machine had seen the files that were removed by hand, so it may
    // delete or overwrite them. A new version, though, never replaces an old
    // one.
    for (const [path, label] of account.removedByHand) {
      const isDeleted = deleted.some((tree) => overlap(tree, path));
      const isOverwritten = itemOf(path) === path &&
        disk.keys().some((it) => overlap(it, path));
      if (isDeleted || isOverwritten) {
        account.replaced.add(writeOf(path, label));
      }
    }
    for (const [path, before, after] of differences(account.disk, disk)) {
      account.edited.set(path, ++this.#edits);
      if (isPointer(path)) continue;
      if (after) {
        this.#written.add(writeOf(path, after));
        account.writes.add(writeOf(path, after));
      }
      if (!before) continue;
      account.writes.delete(writeOf(path, before));
      account.replaced.add(writeOf(path, before));
      account.removals.add(writeOf(path, before));
      // A lazy cache deletes a version without having fetched its content.
      const raw = path.replace(/metadata\.yaml$/, "raw");
      if (raw === path || account.disk.has(raw)) continue;
      for (const write of this.#committed) {
        if (originOf(write) === writeOf(raw, before)) {
          account.replaced.add(write);
        }
      }
    }
    account.disk = disk;
  }

  /**
   * Records the start of a call. Returns the work that the call must store if
   * it is a push.
   */
  begin(machine: number): Unpushed {
    const { writes, removals, rivalled } = this.#accounts[machine];
    rivalled.clear();
    this.#noteRivals();
    return {
      writes: [...writes],
      removals: [...removals],
      upTo: this.#edits,
    };
  }

  /** Checks the store's new state, attributing every change to `machine`. */
  seeStore(
    machine: number,
    store: StoreState,
    isHeld: (path: string) => boolean,
  ): void {
    const account = this.#accounts[machine];
    for (const [id, { path, label }] of store.conflicts) {
      if (this.store.conflicts.has(id)) continue;
      this.checkContested(machine, path);
      this.#kept.add(writeOf(path, label));
    }
    for (const id of this.store.conflicts.keys()) {
      assert(store.conflicts.has(id), "a kept conflict was lost");
    }
    for (const change of differences(this.store.files, store.files)) {
      const [path, before, after] = change;
      assert(!isHeld(path), `committed under another's lock: ${path}`);
      this.#lastCommitter.set(path, account);
      put(account.base, path, after);
      if (after) this.#committed.add(writeOf(path, after));
      if (isPointer(path)) continue;
      if (after) {
        const write = writeOf(path, after);
        assert(this.#written.has(write), `nobody wrote ${write}`);
        assert(!this.#dead.has(write), `came back: ${write}`);
      }
      if (before) {
        const write = writeOf(path, before);
        assert(account.replaced.has(write), `overwritten unseen: ${write}`);
        this.#dead.add(write);
      }
    }
    checkShape(store.files);
    this.store = store;
    this.#noteRivals();
  }

  /**
   * Checks a cache's new state after a call, whether the call succeeded or
   * failed.
   */
  seeDisk(machine: number, disk: Tree): void {
    const account = this.#accounts[machine];
    for (const [path, before, after] of differences(account.disk, disk)) {
      put(account.base, path, after);
      // A push may recompute `latest`, so only the store's `latest` is checked.
      if (isPointer(path)) continue;
      if (after) {
        const write = writeOf(path, after);
        assert(this.#committed.has(write), `pulled uncommitted: ${write}`);
      }
      if (before) {
        const write = writeOf(path, before);
        assert(this.#isSafe(write), `unpushed work was undone: ${write}`);
      }
    }
    for (const [path, label] of disk) {
      const other = disk.get(unitOf(path)[0]) ?? label;
      assert(originOf(other) === originOf(label), `a mix on disk: ${path}`);
    }
    for (const path of account.removedByHand.keys()) {
      const isBack = disk.get(path) === this.store.files.get(path);
      if (isBack) account.removedByHand.delete(path);
    }
    account.disk = disk;
  }

  /**
   * Checks that a successful push stored the unpushed work. `waited` exempts
   * paths of models that another command has locked.
   */
  acknowledge(
    machine: number,
    unpushed: Unpushed,
    waited: (path: string) => boolean,
  ): void {
    const { writes, removals, edited } = this.#accounts[machine];
    for (const write of unpushed.writes) {
      if (waited(write) || !writes.delete(write)) continue;
      assert(this.#isSafe(write), `acknowledged but not stored: ${write}`);
    }
    for (const write of unpushed.removals) {
      if (waited(write) || !removals.delete(write)) continue;
      const [path, label] = write.split(" = ");
      assert(this.store.files.get(path) !== label, `not deleted: ${write}`);
      this.#dead.add(write);
    }
    for (const [path, edit] of edited) {
      if (edit <= unpushed.upTo && !waited(path)) edited.delete(path);
    }
  }

  /**
   * Checks that, within the scope of an uninterrupted pull, only unpushed work
   * differs from the store.
   */
  checkPulled(
    machine: number,
    inScope: (path: string) => boolean,
    mayLack: (path: string) => boolean,
  ): void {
    const { disk, base, edited } = this.#accounts[machine];
    const { files } = this.store;
    for (const [path, , stored] of differences(base, files)) {
      // A pull leaves an item that has a conflict untouched, so the lack of a
      // file there does not show that the pull took the file's deletion.
      const mayBeHeldBack = !stored && itemOf(path) !== path &&
        this.hasUnpushed(machine, path);
      if (inScope(path) && disk.get(path) === stored && !mayBeHeldBack) {
        put(base, path, stored);
      }
    }
    for (const [path, local] of differences(disk, files)) {
      if (!inScope(path) || (!local && mayLack(path))) continue;
      assert(
        [...edited.keys()].some((it) => overlap(itemOf(it), itemOf(path))),
        `not pulled: ${path} is ${local}, in the store ${files.get(path)}`,
      );
    }
  }

  /**
   * Checks that a pull under a model's lock replaced conflicting local versions
   * with the store's.
   */
  checkHasStoresVersions(
    machine: number,
    inScope: (path: string) => boolean,
  ): void {
    const { disk, replaced } = this.#accounts[machine];
    for (const [path, stored] of this.store.files) {
      if (!inScope(path) || isPointer(path) || !disk.has(path)) continue;
      assert(
        disk.get(path) === stored || replaced.has(writeOf(path, stored)),
        `another version is on disk: ${path}`,
      );
    }
  }

  /**
   * Checks that a conflict is justified: another machine made a change that
   * this one had not seen.
   */
  checkContested(machine: number, path: string): void {
    const account = this.#accounts[machine];
    // A new version is also a conflict if it would supersede another machine's
    // unseen version, or bring back a deleted item.
    const isDeleted = !this.store.files.has(`${itemOf(path)}/latest`);
    const isAboveRival = account.rivalled.values().some((rival) =>
      itemOf(rival) === itemOf(path) && itemOf(path) !== path &&
      (isDeleted || versionOf(rival) < versionOf(path))
    );
    assert(
      isAboveRival || isContested(account, path),
      `a conflict without a rival: ${path}`,
    );
  }

  #isSafe(write: Write): boolean {
    return this.#committed.has(write) || this.#kept.has(write);
  }

  #noteRivals(): void {
    for (const account of this.#accounts) {
      for (const [path] of differences(account.base, this.store.files)) {
        if (this.#lastCommitter.get(path) !== account) {
          account.rivalled.add(path);
        }
      }
      // swamp may reuse the number of a version that was removed by hand, which
      // justifies a conflict.
      for (const path of account.removedByHand.keys()) {
        if (unitOf(path).length > 1) account.rivalled.add(path);
      }
      // If another machine changed a version, this machine's deletion of it
      // need not reach the store.
      for (const write of account.removals) {
        const [path] = write.split(" = ");
        if (unitOf(path).length > 1 && isContested(account, path)) {
          account.removals.delete(write);
        }
      }
    }
  }
}

function isContested({ rivalled }: Account, path: string): boolean {
  return [...rivalled].some((rival) =>
    unitOf(path).some((file) => overlap(file, rival))
  );
}

/**
 * Checks that the store's files could exist together on a disk, and that items
 * are whole.
 */
function checkShape(files: Tree): void {
  for (const [path, label] of files) {
    for (const other of files.keys()) {
      assert(!other.startsWith(`${path}/`), `file and directory: ${path}`);
    }
    for (const file of unitOf(path)) {
      const origin = originOf(files.get(file) ?? "");
      assert(origin === originOf(label), `a mix in the store: ${path}`);
    }
    if (isPointer(path)) {
      const named = `${itemOf(path)}/${label}/raw`;
      assert(files.has(named), `names a missing version: ${path}`);
    } else if (itemOf(path) !== path) {
      assert(files.has(`${itemOf(path)}/latest`), `no latest for ${path}`);
    }
  }
}

function writeOf(path: string, label: string): Write {
  return `${path} = ${label}`;
}

function isPointer(path: string): boolean {
  return path.endsWith("/latest");
}

function unitOf(path: string): string[] {
  const version = /^data\/.*\/\d+\//.exec(path)?.[0];
  return version ? [`${version}raw`, `${version}metadata.yaml`] : [path];
}

function versionOf(path: string): number {
  return Number(/^data\/.*\/(\d+)\//.exec(path)?.[1]);
}

function itemOf(path: string): string {
  return /^data(\/[^/]+){3}/.exec(path)?.[0] ?? path;
}

function overlap(a: string, b: string): boolean {
  return a === b || a.startsWith(`${b}/`) || b.startsWith(`${a}/`);
}

function put(tree: Tree, path: string, label?: string): void {
  if (label) tree.set(path, label);
  else tree.delete(path);
}

function differences(a: Tree, b: Tree) {
  return [...new Set([...a.keys(), ...b.keys()])]
    .map((path) => [path, a.get(path), b.get(path)] as const)
    .filter(([, inA, inB]) => inA !== inB);
}
