/**
 * Carries out decisions in the cache: writes and removes files, and updates the
 * index.
 */
import {
  type DamagedContentError,
  DatastoreError,
  quote,
} from "../base/errors.ts";
import { sameContent } from "../base/hashing.ts";
import { Progress, warn } from "../base/notices.ts";
import { batches, breathe, readAhead } from "../base/pacing.ts";
import { fingerprintOf, isPathFault } from "../cache/disk.ts";
import { DirectoryFault } from "../cache/drafts.ts";
import { Folding } from "../cache/folding.ts";
import { withoutBytes } from "../cache/index.ts";
import type { Writer } from "../cache/writer.ts";
import {
  type Body,
  fetchEachBody,
  type Revision,
  transferBatches,
} from "../store/mod.ts";
import { timeOfRecord } from "../swamp/item.ts";
import {
  isLatestFile,
  isRaw,
  isRunRecord,
  itemOf,
  versionDirectoryOf,
} from "../swamp/layout.ts";
import { counted } from "./downloads.ts";
import { fingerprintToRecord, type Observed } from "./observe.ts";
import type { FileSide } from "./reconcile.ts";
import { type Session, writerOf } from "./request.ts";

/** Files that change together: one version's, or a single one. */
type Step = Observed[];

/** How files are brought in. */
export interface ApplyOptions {
  /**
   * In a lazy cache, whether to fetch this `raw`. Without this function, every
   * `raw` is fetched.
   */
  wantsRaw?(path: string): boolean;
  /** Whether this change is added to the count that a pull reports to swamp. */
  isReported(path: string): boolean;
  /** Whether to retry content that was reported as damaged. */
  retriesDamaged?(path: string): boolean;
  /**
   * The local file is saved as a conflict, so remove it even if the store's
   * file cannot be fetched.
   */
  isKept?: boolean;
  /** Fetches even large files with the cache locked. */
  inOneGo?: boolean;
}

/**
 * Returns how many files changed on disk. A file that swamp has written since
 * it was observed is left alone, and recorded as a dispute for the next push.
 */
export async function apply(
  session: Session,
  files: readonly Observed[],
  options: ApplyOptions,
): Promise<number> {
  const { settled = [], pending = [] } = Object.groupBy(
    files,
    (file) => isSettled(file) ? "settled" : "pending",
  );
  const applying = new Applying(session, options);
  try {
    // This may throw to restart the call. Do it before recording anything, so
    // that a version's two files are recorded together.
    applying.requireContent(pending);
    recordAsTheyAre(session, settled);
    if (pending.length === 0) return 0;
    const steps = Map.groupBy(
      pending,
      (f) => versionDirectoryOf(f.path) ?? f.path,
    );
    return await applying.run([...steps.values()]);
  } finally {
    applying.finish();
  }
}

/**
 * Updates the index for files that need no transfer. A missing file is recorded
 * as absent, for a pull to restore.
 */
export function recordAsTheyAre(
  session: Session,
  files: readonly Observed[],
): void {
  const { index } = session;
  const isRecorded = (file: Observed): boolean => {
    const { path, base, remote, fingerprint } = file;
    if (index.isDisputed(path) || base?.id !== remote?.id) return false;
    if (file.correction !== undefined) return false;
    if (fingerprint === undefined) return base?.state !== "present";
    return base?.state === "present" &&
      base.fingerprint === fingerprintToRecord(file);
  };
  const stale = files.filter((file) => !isRecorded(file));
  if (stale.length === 0) return;
  index.transaction(() => {
    for (const file of stale) {
      record(
        session,
        file,
        fingerprintToRecord(file),
        file.fingerprint !== undefined,
      );
    }
  });
}

/** The content that the file should end up with; `null` if it should be removed. */
function targetOf({ correction, remote }: Observed): FileSide {
  return correction === undefined ? remote : correction;
}

/** Whether the disk already matches the decision. */
function isSettled(file: Observed): boolean {
  if (file.fingerprint !== undefined) {
    return sameContent(file.local, targetOf(file));
  }
  // A deleted `raw` that was never fetched still has a directory to remove.
  return !targetOf(file) && (file.base?.state ?? "present") === "present";
}

/** Records the store's revision as the file's synced state. */
function record(
  { index, backlog, problems }: Session,
  { path, remote, correction }: Observed,
  fingerprint: string | null,
  isOnDisk: boolean,
): void {
  if (remote) index.put(remote, fingerprint, !isOnDisk);
  else index.remove(path);
  if (isOnDisk || !remote) problems.clearPulled(path);
  // A recomputed `latest` is a local change, so mark it for the next push.
  if (correction !== undefined) backlog.mark(path);
  if (correction === null) index.setState(path, "deleted");
}

class Applying {
  private readonly writer: Writer;
  /** Each damaged file that was replaced, and where its bytes are now. */
  readonly #mended = new Map<string, string | undefined>();
  /**
   * The files that cannot be written. The other file of their version is left
   * unchanged too.
   */
  readonly #stopped = new Set<Observed>();
  /**
   * The revisions whose download failed in an earlier pass. They may only have
   * expired, so they count as damaged only if this pass still finds them live.
   */
  readonly #suspects: Map<string, DamagedContentError>;
  #changed = 0;
  #unreported = 0;

  constructor(
    private readonly session: Session,
    private readonly options: ApplyOptions,
  ) {
    this.writer = writerOf(session);
    this.#suspects = new Map(session.downloads.damaged);
  }

  requireContent(files: readonly Observed[]): void {
    if (this.options.inOneGo) return;
    const wanted = files.filter((file) => this.#isFetched(file));
    this.session.downloads.require(wanted.map(({ remote }) => remote!));
  }

  /**
   * Applies the steps in an order that never leaves a `latest` naming a missing
   * version.
   */
  async run(steps: Step[]): Promise<number> {
    const isRemoval = (step: Step): boolean => !step.some(targetOf);
    const writes = steps.filter((step) => !isRemoval(step));
    const latest = writes.filter(([{ path }]) => isLatestFile(path));
    const repointed = new Set(latest.map(([{ path }]) => itemOf(path)));
    const { early = [], late = [] } = Object.groupBy(
      steps.filter(isRemoval).sort(latestFirst),
      ([{ path }]) => repointed.has(itemOf(path)) ? "late" : "early",
    );

    await this.#remove(early);
    this.#stopCollisions(writes.flat().filter(({ base }) => !base));
    await this.#write([
      ...writes.filter(([{ path }]) => !isLatestFile(path)),
      ...latest,
    ]);
    await this.#remove(late);
    return this.#changed;
  }

  finish(): void {
    this.writer.finish();
    const [first] = this.#mended.keys();
    if (first === undefined) return;
    const { size } = this.#mended;
    const aside = this.#mended.values().find(Boolean);
    warn(
      `${quote(first)}${
        size > 1 ? ` and ${size - 1} more files` : ""
      } in the cache ` +
        "had been emptied, cut short or set back, as by a power failure. The " +
        "cache now follows the store, and nothing of that was pushed." +
        (aside ? ` What was there is set aside, as in ${aside}.` : ""),
    );
  }

  #stopCollisions(files: Observed[]): void {
    const { disk, problems } = this.session;
    const found = new Folding(disk).collisions(files.map(({ path }) => path));
    for (const file of found.size ? files : []) {
      const collision = found.get(file.path);
      if (!collision) continue;
      problems.report(collision.path, collision.error, "");
      this.#stopped.add(file);
    }
  }

  #isWanted({ path, remote, correction }: Observed): boolean {
    const { wantsRaw } = this.options;
    return !!remote && correction === undefined &&
      (!wantsRaw || !isRaw(path, this.session.namespace) || wantsRaw(path));
  }

  #isFetched(file: Observed): boolean {
    if (!this.#isWanted(file) || this.#stopped.has(file)) return false;
    if (this.#suspects.has(file.remote!.id)) return false;
    return !this.session.problems.isDamaged(file.remote) ||
      !!this.options.retriesDamaged?.(file.path);
  }

  async #remove(steps: Step[]): Promise<void> {
    for (const batch of batches(steps, 1000)) {
      await breathe(this.session.signal);
      this.#landAll(batch, new Map());
    }
  }

  async #write(steps: Step[]): Promise<void> {
    const { store, downloads, signal } = this.session;
    const toFetch = (step: Step): Revision[] =>
      step.filter((it) => this.#isFetched(it) && !downloads.fileOf(it.remote!))
        .map(({ remote }) => remote!);
    const bytesOf = (step: Step): number =>
      toFetch(step).reduce((sum, { size }) => sum + size, 0);
    const fetch = async (
      batch: Step[],
    ): Promise<[Step[], Map<Revision, Body | DamagedContentError>]> => {
      const revisions = batch.flatMap(toFetch);
      const bodies = await fetchEachBody(store, revisions);
      return [batch, new Map(revisions.map((it, at) => [it, bodies[at]]))];
    };

    const total = steps.reduce((sum, step) => sum + bytesOf(step), 0);
    await new Progress("Pulling", total).during(async (progress) => {
      const transfers = readAhead(transferBatches(steps, bytesOf), fetch);
      for await (const [batch, bodies] of transfers) {
        const drafts = new Map<Observed, string>();
        for (const file of batch.flat()) {
          await breathe(signal);
          try {
            await this.#draft(file, bodies.get(file.remote!), drafts, progress);
          } catch (error) {
            this.#reportFault(file, error);
          }
        }
        this.#landAll(batch, drafts);
      }
    });
  }

  async #draft(
    file: Observed,
    body: Body | DamagedContentError | undefined,
    drafts: Map<Observed, string>,
    progress: Progress,
  ): Promise<void> {
    const { path, remote, correction } = file;
    const { downloads, namespace } = this.session;
    const { writer } = this;
    if (correction) {
      drafts.set(file, await writer.drafts.write(correction.readChunk()));
    } else if (body) {
      // Keep a `latest` out of a drafted tree, so that it is placed after its
      // versions.
      const inTree = isLatestFile(path) ? undefined : path;
      await downloads.unlessDamaged(remote!, body, async (whole) => {
        drafts.set(
          file,
          await writer.drafts.write(counted(whole, progress), inTree),
        );
      });
    } else if (this.#isFetched(file)) {
      const downloaded = downloads.fileOf(remote!);
      if (downloaded) drafts.set(file, writer.drafts.adopt(downloaded));
    }
    // Give a run's record the time of its run, because `swamp run gc` skips
    // recently modified files.
    const draft = isRunRecord(path, namespace) && drafts.get(file);
    const time = draft &&
      timeOfRecord(
        body instanceof Uint8Array ? body : Deno.readFileSync(draft),
      );
    if (draft && time) Deno.utimeSync(draft, time, time);
  }

  /**
   * Moves a batch into place. It records the batch first, so that a crash in
   * the middle can be recovered.
   */
  #landAll(steps: Step[], drafts: ReadonlyMap<Observed, string>): void {
    const { index } = this.session;
    const fromStore = steps.flat().filter((it) => it.correction === undefined);
    const arriving = fromStore.filter((it) => drafts.has(it))
      .map(({ remote }) => withoutBytes(remote!));
    const leaving = fromStore.filter((it) => !it.remote).map((it) => it.path);
    index.setValue("landing", { arriving, leaving });
    index.transaction(() => {
      this.writer.placeTrees();
      for (const step of steps) this.#land(step, drafts);
      const removed = steps.flat().filter((it) => !targetOf(it));
      if (removed.length) this.writer.prune(removed.map(({ path }) => path));
      index.count("unreported", this.#unreported);
      index.setValue("landing", undefined);
    });
    this.#unreported = 0;
    this.writer.forget();
  }

  /**
   * Moves one step's files into place. It is synchronous, so that swamp's code
   * in this process cannot write between the check and the rename.
   */
  #land(step: Step, drafts: ReadonlyMap<Observed, string>): void {
    const { index, problems } = this.session;
    const lacking = step.filter((it) => this.#isWanted(it) && !drafts.has(it));
    for (const { path, remote } of lacking) {
      // A download can fail just because its revision was replaced and
      // collected meanwhile. Report damage only if a second reading of the
      // store still shows that revision.
      const damage = this.#suspects.get(remote!.id);
      if (damage) problems.report(path, damage, remote!.id);
    }
    // If a download failed, keep the step's old files. They are of more use
    // than none, and must not be mixed with new ones.
    const keepsOld = lacking.length > 0 && !this.options.isKept &&
      lacking.some(({ fingerprint }) => fingerprint !== undefined);
    // Go through the step backwards, so that `metadata.yaml` comes last. swamp
    // sees a version once that file is there.
    const waiting = [...step];
    try {
      if (!keepsOld && step.every((file) => this.#isFree(file))) {
        for (; waiting.length; waiting.pop()) {
          this.#landFile(waiting.at(-1)!, drafts.get(waiting.at(-1)!));
        }
      }
    } catch (error) {
      this.#reportFault(waiting.at(-1)!, error);
    }
    const unsure = lacking.filter(({ remote }) => !problems.isDamaged(remote));
    for (const { path, remote } of [...waiting, ...unsure]) {
      index.dispute(path, remote);
    }
  }

  #landFile(file: Observed, draft?: string): void {
    const { path, local, state, fingerprint } = file;
    if (state === "purged") {
      warn(
        `${
          quote(path)
        } may hold content that was purged from the store, so it ` +
          `was not pushed. It is now at ${
            this.writer.setAside(path)
          }. Delete it ` +
          "there, or copy it back and run the admin operation `rescan`.",
      );
    } else if (state === "damaged") {
      this.#mended.set(
        path,
        local!.size ? this.writer.setAside(path) : undefined,
      );
    } else if (fingerprint !== undefined && sameContent(local, file.base)) {
      this.session.backlog.addFormer(path, local!.hash, fingerprint);
    }
    if (draft) this.writer.place(draft, path);
    else if (fingerprint !== undefined) this.writer.remove(path);
    if (draft || fingerprint !== undefined) {
      this.session.marks.noteDownload();
      this.#changed++;
      if (this.options.isReported(path)) this.#unreported++;
    }
    const version = this.writer.isInNewDirectory(path) &&
      versionDirectoryOf(path);
    if (version) this.session.marks.notePulled(version);
    record(this.session, file, null, !!draft);
    const mayHideNewest = draft ? isLatestFile(path) : isRaw(path);
    if (this.options.wantsRaw && mayHideNewest && file.remote) {
      this.session.backlog.addUncheckedItem(itemOf(path));
    }
  }

  /** Whether the path is still as observed, with nothing else in its way. */
  #isFree(file: Observed): boolean {
    const { path, fingerprint } = file;
    const comes = !!targetOf(file);
    if (this.#stopped.has(file)) return false;
    if (comes && !this.writer.makeRoom(path)) return false;
    if (this.writer.isInNewDirectory(path)) return true;
    const { kind, info, blocker } = this.session.disk.look(path);
    if (kind === "unreadable") return false;
    if (kind === "file") return fingerprintOf(info) === fingerprint;
    if (kind === "directory" && comes) return this.writer.removeEmptyTree(path);
    const isGone = kind === "missing" && !blocker;
    return fingerprint === undefined || (isGone && !comes);
  }

  /**
   * Reports an error that concerns only this path. Throws any other, such as a
   * full disk.
   */
  #reportFault(file: Observed, error: unknown): void {
    const { problems } = this.session;
    const [path, fault] = error instanceof DirectoryFault
      ? [error.directory, error.cause]
      : [file.path, error];
    const isLink = fault !== error && fault instanceof DatastoreError;
    if (isLink) problems.report(path, fault, "");
    else if (isPathFault(fault)) problems.reportFault(path, fault, "write");
    else throw fault;
    this.#stopped.add(file);
  }
}

function latestFirst([a]: Step, [b]: Step): number {
  return +isLatestFile(b.path) - +isLatestFile(a.path);
}
