/**
 * Gathers each path's three sides: as last synced (base), in the cache (local),
 * and in the store (remote). It reads only the files that may have changed.
 */
import { DatastoreError, quote } from "../base/errors.ts";
import { sameContent } from "../base/hashing.ts";
import { MIB } from "../base/limits.ts";
import { breathe } from "../base/pacing.ts";
import { pathProblem } from "../base/paths.ts";
import { isDeleted } from "../cache/deletions.ts";
import { type DiskEntry, fingerprintOf, isHidden } from "../cache/disk.ts";
import { Folding } from "../cache/folding.ts";
import type { Known } from "../cache/index.ts";
import { LocalFile } from "../cache/local_file.ts";
import type { Revision } from "../store/mod.ts";
import type { Latest } from "../swamp/item.ts";
import {
  filesOfVersion,
  isLatestFile,
  isRaw,
  itemOf,
  withItsVersion,
} from "../swamp/layout.ts";
import { type Doubts, type Flaw, flawOf, judgeChanges } from "./edits.ts";
import {
  type LocalState,
  type Outcome,
  reconcile,
  type Sides,
} from "./reconcile.ts";
import type { Session } from "./request.ts";

/**
 * How much changed content is kept in memory. Files beyond that are read again
 * for the upload.
 */
const KEPT_BYTES = 16 * MIB;
const BYTES_PER_BUFFER = 300;

/** A path's three sides, with the details that applying a decision needs. */
export interface Observed extends Sides {
  readonly base: Known | null;
  readonly remote: Revision | null;
  /** The fingerprint of the file on disk; `undefined` if there is none. */
  readonly fingerprint?: string;
  /**
   * Whether an unchanged `fingerprint` will prove that the content is
   * unchanged.
   */
  readonly trusted?: boolean;
  /** For a `latest`, what both the cache and the store should have instead. */
  readonly correction?: Latest | null;
}

type LocalSide = Pick<Observed, "local" | "state" | "fingerprint" | "trusted">;

/** The observed files, by their outcome. */
export type Decided = Record<Outcome, Observed[]>;

/** The decision for an empty set of files. */
export const NOTHING_DECIDED: Decided = {
  same: [],
  upload: [],
  download: [],
  conflict: [],
  wait: [],
};

/** The paths of one pull or push. */
export class Observation {
  readonly files = new Map<string, Observed>();
  /**
   * The changes that look like damage, keyed by the first path of their
   * version.
   */
  readonly flaws = new Map<string, Flaw>();
  readonly folding: Folding;
  #keptBytes = 0;

  constructor(private readonly session: Session) {
    this.folding = new Folding(session.disk);
  }

  /** Adds paths, each with the other file of its version. */
  async add(paths: Iterable<string>): Promise<void> {
    const { filter, signal } = this.session;
    for (const given of paths) {
      if (this.files.has(given) || !filter.hasFile(given)) continue;
      await breathe(signal);
      const unit: Observed[] = [];
      for (const path of withItsVersion(given)) {
        unit.push(await this.#observe(path));
        this.files.set(path, unit.at(-1)!);
      }
      const flaw = flawOf(this.session, unit);
      if (flaw) this.flaws.set(unit[0].path, flaw);
      for (const file of unit) this.#budget(file);
    }
  }

  /**
   * Adds the `latest` files among `paths` and then the versions that they name,
   * and returns those versions' paths. swamp writes a version before its
   * `latest`, so in this order no named version is missed.
   */
  async addLatest(paths: Iterable<string>): Promise<string[]> {
    const latest = [...paths].filter(isLatestFile);
    await this.add(latest);
    const named = latest.flatMap((path) => {
      const version = this.files.get(path)?.local?.version;
      return version ? filesOfVersion(`${itemOf(path)}/${version}`) : [];
    });
    await this.add(named);
    return named;
  }

  /**
   * Sets each file's remote side, which has equalled its base until now. Then
   * classifies each local change, for instance as an edit or as damage.
   */
  async learn(
    remoteChanges: ReadonlyMap<string, Revision | null>,
    doubts: Doubts = {},
  ): Promise<void> {
    const { files, flaws, session } = this;
    for (const [path, remote] of remoteChanges) {
      const file = files.get(path);
      if (file) files.set(path, { ...file, remote });
    }
    const evidence = { files, flaws, remoteChanges, ...doubts };
    for (const [path, state] of await judgeChanges(session, evidence)) {
      this.setState(path, state);
    }
  }

  setState(path: string, state: LocalState): void {
    this.files.set(path, { ...this.files.get(path)!, state });
  }

  /** The paths that have changed since the last sync, or cannot be read. */
  changedLocally(): string[] {
    return [...this.files.values()]
      .filter((file) => isChangedLocally(file) || file.state === "unusable")
      .map(({ path }) => path);
  }

  /** Reconciles all that has been added. */
  decide(): Decided {
    const { index, namespace } = this.session;
    const { outcomes, corrections } = reconcile(this.files, {
      namespace,
      versionsOf: (item) =>
        index.directoryNames(item).map(Number).filter(Boolean),
      isSynced: (path) => !!index.get(path),
    });
    const files = this.files.values().map((file) =>
      corrections.has(file.path)
        ? { ...file, correction: corrections.get(file.path) }
        : file
    );
    const outcomeOf = ({ path }: Observed): Outcome => outcomes.get(path)!;
    return { ...NOTHING_DECIDED, ...Object.groupBy(files, outcomeOf) };
  }

  async #observe(path: string): Promise<Observed> {
    const { disk, index } = this.session;
    const base = index.get(path) ?? null;
    const entry = disk.look(path);
    const isThere = entry.kind === "file" &&
      (base || !this.folding.aliasIn(path));
    const side = isThere && await this.#read(path, base, entry.info!) ||
      gapAt(this.session, base, entry);
    return { path, base, remote: base, ...side };
  }

  /** Returns `undefined` if the file has just gone. */
  async #read(
    path: string,
    base: Known | null,
    info: Deno.FileInfo,
  ): Promise<LocalSide | undefined> {
    const { disk, problems, signal } = this.session;
    const fingerprint = fingerprintOf(info);
    try {
      if (!base) checkName(path);
      const local = base?.fingerprint === fingerprint
        ? base
        : await LocalFile.read(disk, path, info.size, signal);
      if (!local) return undefined;
      const isRival = base?.state === "overlooked" && !sameContent(base, local);
      const trusted = disk.trustedFingerprint(info) !== null;
      return {
        local,
        state: isRival ? "rival" : "current",
        fingerprint,
        trusted,
      };
    } catch (error) {
      if (error instanceof DatastoreError) problems.report(path, error);
      else disk.noteUnreadable(path, error);
      return { local: base, state: "unusable" };
    }
  }

  #budget({ base, local }: Observed): void {
    if (!(local instanceof LocalFile)) return;
    const cost = local.size + BYTES_PER_BUFFER;
    if (sameContent(local, base) || this.#keptBytes + cost > KEPT_BYTES) {
      local.bytes = undefined;
    } else this.#keptBytes += cost;
  }
}

/** The local side of a path that has no file. */
function gapAt(
  { disk }: Session,
  base: Known | null,
  entry: DiskEntry,
): LocalSide {
  if (entry.kind === "unreadable") return { local: base, state: "unusable" };
  // A file that is hidden behind a symbolic link counts as unchanged, and not
  // as deleted.
  if (!base || isHidden(entry)) return { local: base, state: "current" };
  if (isDeleted(disk, base, entry)) return { local: null, state: "current" };
  const isLazy = isRaw(base.path) && base.state !== "overlooked";
  return { local: base, state: isLazy ? "unfetched" : "missing" };
}

/** Whether the file was written or deleted since it was last synced. */
export function isChangedLocally({ base, local }: Sides): boolean {
  return !sameContent(base, local);
}

/**
 * The fingerprint to store in the index for a file that stays as it is, or
 * `null` if it cannot be trusted.
 */
export function fingerprintToRecord(file: Observed): string | null {
  return file.trusted && file.correction === undefined
    ? file.fingerprint!
    : null;
}

function checkName(path: string): void {
  const problem = pathProblem(path);
  if (!problem) return;
  throw new DatastoreError(
    "bad_input",
    `Cannot sync ${quote(path)}: ${problem}. Rename or remove it.`,
  );
}
