/** Gathers the three sides of each path, reading only what may have changed. */
import { DatastoreError, quote } from "../base/errors.ts";
import { sameContent } from "../base/hashing.ts";
import { MIB } from "../base/limits.ts";
import { breathe } from "../base/pacing.ts";
import { isWithin, pathProblem } from "../base/paths.ts";
import { isDeleted } from "../cache/deletions.ts";
import { type Entry, fingerprintOf } from "../cache/disk.ts";
import { Folding } from "../cache/folding.ts";
import type { Known } from "../cache/index.ts";
import { LocalFile } from "../cache/local_file.ts";
import type { Revision } from "../store/format.ts";
import { type Latest, statedSize } from "../swamp/item.ts";
import {
  filesOfVersion,
  isLatestFile,
  isRaw,
  itemOf,
  withItsVersion,
} from "../swamp/layout.ts";
import {
  type Outcome,
  reconcile,
  type Sides,
  UNKNOWN_BASE,
} from "./reconcile.ts";
import type { Session } from "./request.ts";

/** Beyond this, a changed file is read a second time for its upload. */
const KEPT_BYTES = 16 * MIB;
const BYTES_PER_BUFFER = 300;

/** A path's sides, and what acting on them needs. */
export interface Observed extends Sides {
  known?: Known;
  remote: Revision | null;
  /** The fingerprint of the file on disk; `undefined` if there is none. */
  fingerprint?: string;
  /** Whether `fingerprint` may stand in for the content from now on. */
  trusted: boolean;
  /** For a moved file, the revision that the server can copy. */
  origin?: Revision;
  /** The file may be a copy of content that was purged from the store. */
  mayBePurged?: boolean;
  /** For a `latest`, what both the cache and the store should have instead. */
  correction?: Latest | null;
}

/** The observed files, by their outcome. */
export type Decided = Record<Outcome, Observed[]>;

/** The paths of one pull or push. */
export class Observation {
  readonly files = new Map<string, Observed>();
  /** From each moved file's old path to its new one, within the namespace. */
  readonly moves: Map<string, string>;
  readonly folding: Folding;
  readonly #allMoves: Map<string, string>;
  readonly #sources: Map<string, string>;
  #keptBytes = 0;

  constructor(
    private readonly session: Session,
    private readonly options: { mendsShortContent?: boolean } = {},
  ) {
    this.folding = new Folding(session.disk);
    this.#allMoves = session.backlog.moves();
    const moves = [...this.#allMoves]
      .filter(([, target]) => isWithin(target, session.namespace));
    this.moves = new Map(moves);
    this.#sources = new Map(moves.map(([source, target]) => [target, source]));
  }

  /** Adds paths, each with the other file of its version. */
  async add(paths: Iterable<string>): Promise<void> {
    const { filter, signal } = this.session;
    for (const given of paths) {
      if (this.files.has(given) || !filter.hasFile(given)) continue;
      await breathe(signal);
      const together: Observed[] = [];
      for (const path of withItsVersion(given)) {
        together.push(await this.#observe(path));
        this.files.set(path, together.at(-1)!);
      }
      if (!this.options.mendsShortContent) this.#checkLength(together);
    }
  }

  /**
   * Adds the `latest` files among `paths`, and returns the files of the versions
   * that they name. Read after its `latest`, such a version is sure to be there.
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

  /** Puts in the store's side, which until now is taken to be as last synced. */
  learn(remoteChanges: ReadonlyMap<string, Revision | null>): void {
    const { problems, replaceable } = this.session;
    for (const [path, revision] of remoteChanges) {
      const file = this.files.get(path);
      if (!file) continue;
      file.remote = revision;
      const mayReplace = revision && replaceable.get(path) === revision.id;
      if (mayReplace && !file.base && file.local) file.base = revision;
      if (!problems.isDamaged(revision)) continue;
      for (const it of withItsVersion(path)) {
        this.files.get(it)!.isRemoteDamaged = true;
      }
    }
  }

  /** The paths whose file is not as last synced, or cannot be told to be. */
  changedLocally(): string[] {
    return [...this.files.values()]
      .filter((file) => isChangedLocally(file) || file.hasProblem)
      .map(({ path }) => path);
  }

  /** Reconciles all that has been added. */
  decide(): Decided {
    const { index, namespace } = this.session;
    const { outcomes, corrections } = reconcile(this.files, {
      namespace,
      versionsOf: (item) =>
        index.directoryNames(item).map(Number).filter(Boolean),
      keepsData: (namespace) => index.keepsFileBelow(`${namespace}/data`),
    });
    for (const [path, latest] of corrections) {
      this.files.get(path)!.correction = latest;
    }
    const none = {
      same: [],
      upload: [],
      download: [],
      conflict: [],
      problem: [],
    };
    const outcomeOf = ({ path }: Observed): Outcome => outcomes.get(path)!;
    return { ...none, ...Object.groupBy(this.files.values(), outcomeOf) };
  }

  async #observe(path: string): Promise<Observed> {
    const { disk, index } = this.session;
    const known = index.get(path);
    const base = known ?? null;
    const file: Observed = {
      path,
      known,
      base,
      local: base,
      remote: base,
      fingerprint: undefined,
      trusted: false,
    };
    const entry = disk.look(path);
    if (entry.kind === "unreadable") file.hasProblem = true;
    else if (entry.kind === "file" && (known || !this.folding.aliasIn(path))) {
      await this.#read(file, entry.info!);
    }
    if (file.fingerprint === undefined && !file.hasProblem) {
      this.#noteGap(file, entry);
    }
    return file;
  }

  async #read(file: Observed, info: Deno.FileInfo): Promise<void> {
    const { disk, problems, signal } = this.session;
    const { path, known } = file;
    const fingerprint = fingerprintOf(info);
    try {
      if (!known) checkName(path);
      const content = known?.fingerprint === fingerprint
        ? known
        : await LocalFile.read(disk, path, info.size, signal);
      if (!content) return;
      file.local = content;
      file.fingerprint = fingerprint;
      file.trusted = disk.trustedFingerprint(info) !== null;
      if (content instanceof LocalFile) this.#budget(content, known);
    } catch (error) {
      if (error instanceof DatastoreError) problems.report(path, error);
      else disk.noteUnreadable(path, error);
      file.hasProblem = true;
      return;
    }
    if (known?.state === "overlooked" && isChangedLocally(file)) {
      file.base = UNKNOWN_BASE;
    }
    // An older copy of the cache has a lower `latest`, and swamp saw none of it.
    const isLowered = file.local!.version! < known?.version!;
    if (isLowered && !this.#isMarkedHere(path, itemOf(path))) {
      file.wasOverlooked = true;
    }
  }

  /** Content that a power failure has cut short must not replace the store's. */
  #checkLength([metadata, raw]: Observed[]): void {
    const { disk, problems } = this.session;
    const isShorter = raw?.fingerprint !== undefined &&
      raw.local!.size < raw.known?.size!;
    if (
      !isShorter || isChangedLocally(metadata) || this.#isMarkedHere(raw.path)
    ) return;
    if (statedSize(disk.readIfPresent(metadata.path)) !== raw.known!.size) {
      return;
    }
    raw.hasProblem = true;
    const message =
      `${quote(raw.path)} is shorter than its metadata says. Remove it, ` +
      "and the next sync fetches it again. If it is your own edit, correct the size " +
      "in metadata.yaml.";
    problems.report(raw.path, new DatastoreError("cache_failure", message));
  }

  #isMarkedHere(...paths: string[]): boolean {
    return paths.some((path) => this.session.marks.isMarkedHere(path));
  }

  #noteGap(file: Observed, entry: Entry): void {
    const { path, known } = file;
    if (!known) {
      // A lazy cache moves content that it never fetched.
      const source = this.#sources.get(path);
      if (source) file.local = this.session.index.get(source) ?? null;
      return;
    }
    // A link hides what is behind it; that is no deletion.
    if (entry.kind === "other" || entry.blocker?.kind === "other") return;
    const movedOutOfReach = this.#allMoves.has(path) && !this.moves.has(path);
    if (isDeleted(this.session.disk, known, entry) && !movedOutOfReach) {
      file.local = null;
      file.movedTo = this.moves.get(path);
    } else if (known.state === "overlooked" || !isRaw(path)) {
      file.wasOverlooked = true;
    }
  }

  #budget(content: LocalFile, known?: Known): void {
    const cost = content.size + BYTES_PER_BUFFER;
    const isSynced = sameContent(content, known ?? null);
    if (isSynced || this.#keptBytes + cost > KEPT_BYTES) {
      content.bytes = undefined;
    } else this.#keptBytes += cost;
  }
}

/** Whether the file was written or deleted since it was last synced. */
export function isChangedLocally({ base, local }: Sides): boolean {
  return !sameContent(base, local);
}

/** The fingerprint to record for a file that stays as it is. */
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
