/**
 * Finds what is damaged or missing. Checks that each commit in the head has its
 * record, each record its revisions, and each revision its content.
 */
import { DamagedContentError } from "../../base/errors.ts";
import { sha256 } from "../../base/hashing.ts";
import { Progress } from "../../base/notices.ts";
import { batches } from "../../base/pacing.ts";
import { isWithin, pathProblem } from "../../base/paths.ts";
import {
  filesOfVersion,
  itemOf,
  versionDirectoryOf,
} from "../../swamp/layout.ts";
import {
  type Body,
  fetchBodies,
  piecesOf,
  transferBatches,
} from "../reading/content.ts";
import {
  CHUNK_LIST_FIELDS,
  COMMIT_SPACE,
  CONFLICT_SPACE,
  hasDamagedChunkList,
  INLINE_BYTES,
  OPEN,
  pushOf,
  type Revision,
  REVISION_FIELDS,
  type RevisionDocument,
  spaceOf,
  STAGED,
} from "../format.ts";
import {
  type CommitNumbering,
  commitNumbering,
  type Head,
  readHead,
  stored,
  unpublishedCommits,
} from "../head.ts";
import { lostCollections } from "../reading/inspect.ts";
import { scanById } from "../reading/scan.ts";
import {
  describeRevision,
  documentOf,
  type Kind,
  Snapshot,
  type StoredRevision,
} from "../reading/snapshot.ts";
import { mongo, type Store } from "../store.ts";

const LOST_WITH_COMMIT = "a commit replaced it, and that revision is missing";

/**
 * Something that is damaged or missing. `path` is empty if the finding is about
 * a whole commit.
 */
export interface Finding {
  path: string;
  kind: Kind | "commit";
  commit: number;
  reason: string;
  /** The revision whose content cannot be read, or is stored wrongly. */
  unreadable?: StoredRevision;
  /** Replaced revisions whose `until` still says that they are live. */
  unended?: StoredRevision[];
  isMissing?: boolean;
  /**
   * Whether the finding shows that a backup was restored on top of the store's
   * documents, instead of replacing them.
   */
  isMixed?: boolean;
}

/**
 * Checks the whole store. Returns the number of revisions that were read, and
 * the findings.
 */
export async function verifyStore(
  snapshot: Snapshot,
): Promise<{ checked: number; findings: Finding[] }> {
  const { store, head } = snapshot;
  if (!head) return { checked: 0, findings: [] };
  // Without revisions, nothing below would show what is missing. Lost chunks do show.
  const { collectionName } = mongo(store).revisions;
  if ((await lostCollections(store)).includes(collectionName)) {
    const reason = `the collection ${collectionName} is gone`;
    return {
      checked: 0,
      findings: [{
        path: "",
        kind: "commit",
        commit: head.commit,
        reason,
        isMissing: true,
      }],
    };
  }
  const commits = new CommitCensus(head);
  const { checked, findings } = await verifyDocuments(snapshot, commits);
  const ofFiles = await verifyFiles(snapshot, head);

  // The collector may have run during the scan, and what it removed is not missing.
  const now = await readHead(store, { spaces: [] }) ?? head;
  const isRequired = (finding: Finding): boolean =>
    finding.reason !== LOST_WITH_COMMIT || finding.commit > now.horizon;
  return {
    checked,
    findings: findings.concat(
      commits.findings(now),
      ofFiles.filter(isRequired),
    ),
  };
}

/**
 * Passes the revisions' content to `use`, in batches. Returns the reason for
 * each revision that cannot be read. A failed batch is split and retried, so
 * `use` may see a revision more than once.
 */
export async function readContents(
  store: Store,
  revisions: Iterable<Revision>,
  use: (revisions: Revision[], bodies: Body[]) => Promise<void> = drain,
): Promise<Map<Revision, string>> {
  const damaged = new Map<Revision, string>();
  const read = async (batch: Revision[]): Promise<void> => {
    try {
      await use(batch, await fetchBodies(store, batch));
    } catch (error) {
      if (!(error instanceof DamagedContentError)) throw error;
      if (batch.length === 1) return void damaged.set(batch[0], error.reason);
      await read(batch.slice(0, batch.length >> 1));
      await read(batch.slice(batch.length >> 1));
    }
  };
  for (const batch of transferBatches(revisions, ({ size }) => size)) {
    await read(batch);
  }
  return damaged;
}

/** Like `readContents`, but ignores a revision that was collected or purged meanwhile. */
export async function unreadableAmong(
  snapshot: Snapshot,
  revisions: readonly StoredRevision[],
  use?: (revisions: Revision[], bodies: Body[]) => Promise<void>,
): Promise<Map<StoredRevision, string>> {
  const contents = revisions.flatMap(({ content }) => content ?? []);
  const reasons = await readContents(snapshot.store, contents, use);
  const failed = revisions.filter(({ content }) => reasons.has(content!));
  const remaining = new Set(
    (await snapshot.readAgain(failed)).filter(({ content }) => content)
      .map(({ id }) => id),
  );
  return new Map(
    failed.filter(({ id }) => remaining.has(id))
      .map((revision) => [revision, reasons.get(revision.content!)!]),
  );
}

/** Reads the bodies to the end, which checks every piece against its hash. */
async function drain(_: Revision[], bodies: Body[]): Promise<void> {
  for (const body of bodies) for await (const _ of piecesOf(body));
}

function about(revision: StoredRevision, reason: string): Finding {
  const { path, kind, commit } = revision;
  return { path, kind: kind as Kind, commit, reason };
}

async function verifyDocuments(
  snapshot: Snapshot,
  commits: CommitCensus,
): Promise<{ checked: number; findings: Finding[] }> {
  const findings: Finding[] = [];
  let checked = 0;
  // Large content that many revisions share is fetched once.
  const sound = new Set<string>();
  const keyOf = (revision: StoredRevision): string | undefined => {
    const { hash, size } = revision.content!;
    if (size <= INLINE_BYTES) return undefined;
    return sha256(JSON.stringify([hash, size, documentOf(revision).chunks]));
  };
  const commitOf = commitNumbering(snapshot.head);
  const fields = {
    ...REVISION_FIELDS,
    ...CHUNK_LIST_FIELDS,
    space: 1,
    until: 1,
    files: 1,
  };

  await new Progress("Checking revisions").during(async (progress) => {
    for await (const page of scanById(snapshot.store, fields)) {
      for (const document of page) commits.add(document);
      const committed = page.filter(({ space }) => space !== COMMIT_SPACE)
        .map((document) => describeRevision(document, commitOf))
        .filter(({ kind, content }) => kind !== "staged" && content);
      const sizeOf = ({ content }: StoredRevision): number => content!.size;
      for (const batch of batches(committed, 1000, 2 ** 25, sizeOf)) {
        const unseen = batch.filter((it) => !sound.has(keyOf(it)!));
        const reasons = await unreadableAmong(snapshot, unseen);
        for (const revision of unseen) {
          const reason = reasons.get(revision) ??
            layoutProblem(revision, snapshot.head!);
          const key = keyOf(revision);
          if (reason) {
            findings.push({ ...about(revision, reason), unreadable: revision });
          } else if (key) sound.add(key);
        }
        progress.advance(batch.length);
      }
      for (const revision of committed) {
        const reason = placeProblem(revision);
        if (reason) findings.push(about(revision, reason));
      }
      checked += committed.length;
    }
  });
  return { checked, findings };
}

/**
 * The reason, if content that this release can read is stored in a way that stops
 * `gc` or an earlier release.
 */
function layoutProblem(
  revision: StoredRevision,
  head: Head,
): string | undefined {
  const document = documentOf(revision);
  if (hasDamagedChunkList(document)) return "its list of chunks fails its hash";
  // A commit that is newer than the head may have followed an `upgrade`.
  const needsBytes = head.format === 1 && revision.commit <= head.commit &&
    revision.content!.size <= INLINE_BYTES;
  if (needsBytes && !document.hasBytes) {
    return "its revision lacks the bytes that an earlier release reads";
  }
}

/** The reason, if the revision is stored in a way that hides it from pulls. */
function placeProblem(revision: StoredRevision): string | undefined {
  const { path } = revision;
  const document = documentOf(revision);
  const problem = typeof document.path === "string"
    ? pathProblem(path)
    : "it is not text";
  if (problem) return `its path is unusable: ${problem}`;
  if (![CONFLICT_SPACE, spaceOf(path)].includes(document.space)) {
    return "it is filed under another namespace than its path's";
  }
  if (!Number.isSafeInteger(document.until)) {
    return "it does not say which commit replaced it";
  }
}

/**
 * Checks that each commit in the history window has its record, and as many
 * revisions as the record counts.
 */
class CommitCensus {
  readonly #recorded = new Set<number>();
  readonly #short = new Map<number, string>();
  #open?: { push: string; commit: number; files: number; found: number };
  #highest = 0;
  /** The first sign that a backup was restored on top of the store. */
  #mixed?: Pick<Finding, "commit" | "reason">;
  readonly #commitOf: CommitNumbering;

  constructor(private readonly head: Head) {
    this.#commitOf = commitNumbering(head);
  }

  /**
   * Call this in the order of ids, in which a commit's record comes just before
   * its revisions.
   */
  add(document: RevisionDocument): void {
    const { id, commit } = describeRevision(document, this.#commitOf);
    this.#highest = Math.max(this.#highest, commit);
    if (document.space === COMMIT_SPACE) {
      this.#close();
      if (commit === STAGED || commit > this.head.commit) return;
      // A record at or below `swept` comes from a backup, unless it lacks
      // `files`. A slow push recreates its collected record without that field.
      if ("files" in document && commit <= (stored(this.head).swept ?? 0)) {
        this.#mixed ??= {
          commit,
          reason: "it was collected, and has come back",
        };
      } else if (this.#recorded.has(commit)) {
        this.#mixed ??= { commit, reason: "two pushes have its number" };
      }
      this.#recorded.add(commit);
      this.#open = {
        push: id,
        commit,
        files: Number(document.files),
        found: 0,
      };
    } else if (
      pushOf(id) === this.#open?.push && commit === this.#open.commit &&
      document.space !== CONFLICT_SPACE
    ) this.#open.found++;
  }

  /** `now` is the head as read after the documents. */
  findings(now: Head): Finding[] {
    this.#close();
    const findings: Finding[] = [];
    const add = (commit: number, reason: string): number =>
      findings.push({
        path: "",
        kind: "commit",
        commit,
        reason,
        isMissing: true,
      });
    for (let commit = now.horizon + 1; commit <= this.head.commit; commit++) {
      const first = commit;
      while (commit <= this.head.commit && !this.#recorded.has(commit)) {
        commit++;
      }
      if (commit > first) {
        const others = commit - first - 1;
        const more = others ? `, as are those of the next ${others}` : "";
        add(first, `its record is missing${more}`);
      }
      if (this.#short.has(commit)) add(commit, this.#short.get(commit)!);
    }
    if (this.#highest > now.commit) {
      add(this.#highest, `the head is older, and ends at commit ${now.commit}`);
    }
    if (this.#mixed) {
      findings.push({
        ...this.#mixed,
        path: "",
        kind: "commit",
        isMixed: true,
      });
    }
    return findings;
  }

  #close(): void {
    const open = this.#open;
    this.#open = undefined;
    if (!open || !(open.found < open.files)) return;
    const missing = open.files - open.found;
    this.#short.set(
      open.commit,
      `it lacks ${missing} of its ${open.files} files`,
    );
  }
}

/** Checks that each path's history has no gap, and that each data item is whole. */
async function verifyFiles(snapshot: Snapshot, head: Head): Promise<Finding[]> {
  const findings: Finding[] = [];
  const suspects: string[] = [];
  const unpublished = new Set(unpublishedCommits(head).map((it) => it.commit));
  await new Progress("Checking files").during(async (progress) => {
    const onHistory = (history: StoredRevision[]): void => {
      findings.push(...gapsAndOverlaps(head, unpublished, history));
      progress.advance(1);
    };
    for await (const [item, files] of liveItems(snapshot, "", onHistory)) {
      if (missingFrom(item, files).length) suspects.push(item);
    }
  });
  // With a short history window, the collector can remove files during a long
  // scan. So check the incomplete items again on a new snapshot.
  const fresh = suspects.length
    ? await Snapshot.read(snapshot.store)
    : snapshot;
  for (const suspect of suspects) {
    for await (const [item, files] of liveItems(fresh, suspect)) {
      if (item !== suspect) continue;
      for (const finding of missingFrom(item, files)) findings.push(finding);
    }
  }
  return findings;
}

function gapsAndOverlaps(
  head: Head,
  unpublished: ReadonlySet<number>,
  history: StoredRevision[],
): Finding[] {
  const findings: Finding[] = [];
  const unended: StoredRevision[] = [];
  for (const [at, revision] of history.entries()) {
    const { until, commit, path } = revision;
    const document = documentOf(revision);
    const next = history[at + 1];
    if (document.until === OPEN) {
      const isStamped = next && commit > STAGED && !document.deleted &&
        !unpublished.has(until) && !unpublished.has(next.commit);
      if (isStamped) unended.push(revision);
    } else if (
      commit < until && until <= head.commit && next?.commit !== until
    ) {
      const kind = next ? "history" : "live";
      const reason = LOST_WITH_COMMIT;
      findings.push({ path, kind, commit: until, reason, isMissing: true });
    }
  }
  if (unended.length) {
    const newest = history.at(-1)!;
    const reason = newest.kind === "live"
      ? `it has ${unended.length + 1} live revisions`
      : "it was deleted, and still has a live revision";
    findings.push({ ...about(newest, reason), kind: "live", unended });
  }
  return findings;
}

/**
 * Yields each data item with its live files. Relies on an item's paths being
 * adjacent in the scan.
 */
async function* liveItems(
  snapshot: Snapshot,
  within: string,
  onHistory?: (history: StoredRevision[]) => void,
): AsyncGenerator<[string, Map<string, Revision>]> {
  const open = new Map<string, Map<string, Revision>>();
  for await (const history of snapshot.histories(within)) {
    onHistory?.(history);
    const { path, kind, content } = history.at(-1)!;
    for (const entry of open) {
      if (!isWithin(path, entry[0]) && open.delete(entry[0])) yield entry;
    }
    const item = itemOf(path);
    if (item === path || kind !== "live" || !content) continue;
    open.set(item, (open.get(item) ?? new Map()).set(path, content));
  }
  yield* open;
}

/**
 * Finds the files that an item lacks. Every version needs its `raw`. Only the
 * version that `latest` names needs its metadata, because swamp writes a
 * streamed `raw` before the metadata.
 */
function missingFrom(item: string, files: Map<string, Revision>): Finding[] {
  const missing = new Map<string, Finding>();
  const require = (
    path: string,
    { commit }: Revision,
    reason: string,
  ): void => {
    if (files.has(path)) return;
    missing.set(path, { path, kind: "live", commit, reason, isMissing: true });
  };
  for (const [path, revision] of files) {
    const version = versionDirectoryOf(path);
    if (version) {
      const [, raw] = filesOfVersion(version);
      require(raw, revision, "it is missing, and its version has metadata");
    } else if (revision.version) {
      for (const file of filesOfVersion(`${item}/${revision.version}`)) {
        require(
          file,
          revision,
          "it is missing, and `latest` names its version",
        );
      }
    }
  }
  return [...missing.values()];
}
