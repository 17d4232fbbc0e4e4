/**
 * `search`, and `purge` by value. Only the command line has them, because swamp
 * would record a secret that is given to a model's method.
 */
import { Buffer } from "node:buffer";
import { fstatSync } from "node:fs";
import { z } from "npm:zod@4";
import { CHUNK_BYTES } from "../base/hashing.ts";
import { Progress, warn } from "../base/notices.ts";
import { sleep } from "../base/pacing.ts";
import { nameOf } from "../base/paths.ts";
import {
  closeAndCollect,
  controlRecords,
  looseContents,
  markUnusedChunks,
  ModelNames,
  purgeRevisions,
  Snapshot,
  type Store,
  type StoredRevision,
  unreadableAmong,
  unusedChunks,
} from "../store/mod.ts";
import { itemOf, versionDirectoryOf, withItsVersion } from "../swamp/layout.ts";
import { conflictGroupOf } from "./adopt.ts";
import { pullHere } from "./committing.ts";
import {
  badInput,
  counted,
  maxFiles,
  NOT_CONFIRMED,
  type Operation,
  type Report,
} from "./operation.ts";
import {
  purge,
  type PurgeArguments,
  type Purged,
  withCollected,
} from "./purge.ts";
import { redact, type Redaction } from "./redact.ts";
import { type LocalPlace, searchLocalFiles } from "./search_local.ts";
import { Secret } from "./secret.ts";
import {
  type FileSelection,
  isNarrowed,
  isSelected,
  select,
  selectedConflicts,
  type Selector,
  selector,
} from "./selection.ts";
import type { Site } from "./site.ts";

/**
 * The shortest value to purge. A shorter one would match, and destroy, unrelated
 * content.
 */
const SHORTEST_PURGED = 6;
/**
 * How many hashes to remember, so that content shared by many revisions is read
 * only once.
 */
const MOST_HASHES_KNOWN = 200_000;
/** How long an empty pipe on standard input may take to close. */
const INPUT_WAIT_MS = 1000;

const valueEnv = z.string().optional()
  .describe("The variable that holds the text, if standard input does not");

/**
 * Where the text is: in a revision of some kind, in a file's name ("path"), in one
 * of swamp's control records ("control"), or in a chunk that no file uses
 * ("unused").
 */
type OccurrenceKind =
  | StoredRevision["kind"]
  | "path"
  | "control"
  | "unused"
  | "unreadable";

/** What `purge` removes without `--redact`. */
const PAST: OccurrenceKind[] = ["history", "conflict", "staged", "unused"];

interface Occurrence {
  kind: OccurrenceKind;
  model: string | null;
  name: string | null;
  version: number | null;
  path: string;
}

/** The result of `search`. `ok` is true only if the text is nowhere. */
export interface Found extends Report {
  /** How many revisions or local files were read. */
  searched: number;
  count: number;
  places: Occurrence[] | LocalPlace[];
}

/**
 * The result of `purge` by value. `copies` lists the places that still contain the
 * text.
 */
export interface PurgedValue extends Omit<Purged, "copies"> {
  redacted: number;
  commits: number[];
  copies: Occurrence[];
}

/** Reads all content, and lists the places that contain a text. */
export const search: Operation<
  Selector & { valueEnv?: string; local: boolean; maxFiles: number },
  Found
> = {
  description: "List every place that has a text; fail unless there is none",
  example: "--value-env LEAKED_TOKEN",
  needsNoStore: ({ local }) => local,
  arguments: z.strictObject({
    valueEnv,
    local: z.boolean().default(false)
      .describe("Search this machine's repo and caches, and not the store"),
    ...selector,
    maxFiles,
  }),

  async run(store, args, site) {
    if (args.local && isNarrowed(args)) {
      throw badInput(
        "--local searches all of this machine's files, so it takes no model, " +
          "workflow, item or path. Leave that out.",
      );
    }
    const secret = await Secret.read(args.valueEnv, site.repoDir);
    return await masking(secret, async (): Promise<Found> => {
      if (args.local) return await searchLocally(site, secret, args.maxFiles);
      const searcher = await SecretSearch.open(store, site, secret, args);
      const { searched, places } = await searcher.find();
      const summary = places.length
        ? `Found ${counted(places.length, "place")}: ${byKind(places)}.` +
          advice(places)
        : `The value is nowhere in ${searcher.where}: searched ` +
          `${counted(searched, "stored file")}.`;
      return {
        ok: places.length === 0,
        summary,
        searched,
        count: places.length,
        places: await named(store, site, places.slice(0, args.maxFiles)),
      };
    });
  },
};

async function searchLocally(
  site: Site,
  secret: Secret,
  maxFiles: number,
): Promise<Found> {
  const { directories, searched, places } = await searchLocalFiles(
    site,
    secret,
  );
  const { file = [], unreadable = [] } = Object.groupBy(
    places,
    (it) => it.kind,
  );
  const summary = [
    `Searched ${counted(searched, "file")} in ${directories.join(" and ")}.`,
    file.length
      ? `The value is in ${file.length}: delete them, or edit it out.`
      : "None has the value.",
    unreadable.length &&
    `${counted(unreadable.length, "path")} could not be read, and may have it.`,
  ].filter(Boolean).join(" ");
  const count = places.length;
  return {
    ok: !count,
    summary,
    searched,
    count,
    places: places.slice(0, maxFiles),
  };
}

interface ValueArguments extends PurgeArguments {
  valueEnv?: string;
  valueStdin: boolean;
  redact: boolean;
}

/** The command line's `purge`, which works by selection or by value. */
export const purgeByValue: Operation<ValueArguments, Purged | PurgedValue> = {
  description: purge.description,
  example: "--value-env LEAKED_TOKEN --redact --confirm",
  arguments: z.strictObject({
    valueEnv,
    valueStdin: z.boolean().default(false)
      .describe("Take the text from standard input, also with a selection"),
    redact: z.boolean().default(false)
      .describe("Also overwrite the text in live files"),
    ...purge.arguments.shape,
  }) as unknown as Operation<ValueArguments>["arguments"],

  async run(store, args, site) {
    const hasValue = args.valueEnv !== undefined || args.valueStdin ||
      args.redact;
    if (isNarrowed(args) && !hasValue) {
      await checkInputIsNotMeant(args);
      return await purge.run(store, args, site);
    }
    if (args.valueEnv !== undefined && args.valueStdin) {
      throw badInput("Give either --value-env or --value-stdin, not both.");
    }
    const secret = await Secret.read(
      args.valueEnv,
      site.repoDir,
      SHORTEST_PURGED,
    )
      .catch((error) => {
        if (!hasValue) {
          error.message += " Or give model, workflow, item or path.";
        }
        throw error;
      });
    return await masking(secret, () => purgeValue(store, site, secret, args));
  },
};

/**
 * A purge by selection removes all past content. Someone who also supplies a text on
 * standard input wants far less removed, and has forgotten `--value-stdin`.
 */
async function checkInputIsNotMeant({ path }: Selector): Promise<void> {
  if (Deno.stdin.isTerminal()) return;
  // A script may loop over paths that it reads from standard input, so leave it unread.
  if (path !== undefined) {
    const input = fstatSync(0);
    if (!input.isFile() || input.size === 0) return;
    return warn(
      "purge --path ignores standard input, and takes all of the path's past " +
        "content. To purge only a text, add --value-stdin.",
    );
  }
  const isEmpty = await Promise.race([
    Deno.stdin.read(new Uint8Array(1)).then((length) => length === null),
    sleep(INPUT_WAIT_MS).then(() => false),
  ]);
  if (isEmpty) return;
  throw badInput(
    "Standard input has text, or is still open, so nothing was purged. To " +
      "purge only that text, add --value-stdin. To purge all past content of " +
      "the selection, add `< /dev/null`.",
  );
}

async function purgeValue(
  store: Store,
  site: Site,
  secret: Secret,
  args: ValueArguments,
): Promise<PurgedValue> {
  const { confirm } = args;
  const searcher = await SecretSearch.open(store, site, secret, args);
  let found = await searcher.find();
  const { places } = found;
  let { files, conflicts } = await copiesIn(found);
  let redaction: Redaction | undefined;
  let here = "";
  if (args.redact) {
    const live = found.revisions.filter(({ kind }) => kind === "live");
    redaction = await redact(store, site, secret, live, confirm);
    if (redaction.commits.length) {
      here = await pullHere(site, redaction.written);
    }
  }
  const redacted = new Set(redaction?.redacted);
  const isPast = ({ kind }: StoredRevision): boolean => kind === "history";
  let replaced = files.filter((it) =>
    isPast(it) || redacted.has(it.path) ||
    redacted.has(withItsVersion(it.path)[1])
  );
  if (confirm) {
    // Make pushes and restores that are under way start over, so that none commits
    // a copy afterwards.
    await closeAndCollect(store);
    found = await searcher.find();
    ({ files, conflicts } = await copiesIn(found));
    replaced = withCollected(files.filter(isPast), replaced);
  }
  const { snapshot } = found;
  const doomed = [...replaced, ...conflicts];
  let isComplete = true;
  let left = found.places.filter(({ kind, path }) =>
    kind === "live" ? !redacted.has(path) : !PAST.includes(kind)
  );
  if (confirm) {
    if (found.places.some(({ kind }) => kind === "unused")) {
      await markUnusedChunks(store);
    }
    isComplete = await purgeRevisions(
      store,
      snapshot.head!,
      replaced,
      conflicts,
    );
    left = (await searcher.find()).places;
  }

  const isInVain = !doomed.length && !redacted.size &&
    left.length === places.length;
  const [redacts, purges] = confirm
    ? ["Redacted", "Purged"]
    : ["Would redact", "Would purge"];
  const summary = [
    !places.length && `The value is nowhere in ${searcher.where}.`,
    redacted.size && `${redacts} ${counted(redacted.size, "live file")}.`,
    isInVain
      ? "There is nothing to purge."
      : `${purges} ${counted(replaced.length, "past file")} and ` +
        `${counted(conflicts.length, "kept conflict")}.`,
    redaction?.refused.size &&
    `${
        counted(redaction.refused.size, "live file")
      } cannot be redacted, since ` +
      "the result would be unreadable: delete the data, and purge again.",
    left.length
      ? `${counted(left.length, "place")} ${
        confirm ? "left" : "would be left"
      }: ` +
        `${byKind(left)}.${advice(left, args.redact)}`
      : confirm && !isInVain &&
        `A new search finds it nowhere in ${searcher.where}.`,
    !isComplete &&
    "Some chunks may stay, because a list of chunks is damaged: " +
      "run check, mend or purge that file, then run gc.",
    here,
    !isInVain &&
    (confirm
      ? "Backups, the oplog and caches may still hold it."
      : NOT_CONFIRMED),
  ].filter(Boolean).join(" ");
  const wasAskedFor = ({ kind }: Occurrence): boolean =>
    args.redact || kind !== "live";
  return {
    ok: isComplete && !isInVain && !left.some(wasAskedFor),
    summary,
    confirmed: confirm,
    redacted: redacted.size,
    revisions: replaced.length,
    conflicts: conflicts.length,
    commits: redaction?.commits ?? [],
    paths: [...new Set(doomed.map(({ path }) => path))].sort().slice(
      0,
      args.maxFiles,
    ),
    copies: await named(store, site, left.slice(0, args.maxFiles)),
  };
}

/**
 * The matching revisions, live or past, and the matching conflicts. A version's
 * metadata goes with its content, because a short secret could be guessed from the
 * metadata's checksum.
 */
async function copiesIn(
  { snapshot, revisions }: SearchPass,
): Promise<Record<"files" | "conflicts", StoredRevision[]>> {
  const { kept = [], files = [] } = Object.groupBy(
    revisions.filter(({ kind }) => kind !== "staged"),
    ({ kind }) => kind === "conflict" ? "kept" : "files",
  );
  const groups = new Set(kept.map(conflictGroupOf));
  const conflicts = (await snapshot.conflicts()).filter((it) =>
    groups.has(conflictGroupOf(it))
  );

  const ids = new Set(files.map(({ id }) => id));
  const paths = new Set(files.flatMap(({ path }) => withItsVersion(path)));
  const all = (await snapshot.historiesOf(paths)).flat();
  const matches = Map.groupBy(
    all.filter(({ id }) => ids.has(id)),
    ({ path }) => path,
  );
  const copies = all.filter((it) => {
    const [, raw] = withItsVersion(it.path);
    const describesMatch = matches.get(raw)
      ?.some(({ commit, until }) => commit < it.until && it.commit < until);
    return it.content && (ids.has(it.id) || describesMatch);
  });
  return { files: copies, conflicts };
}

interface SearchPass {
  snapshot: Snapshot;
  searched: number;
  revisions: StoredRevision[];
  places: Occurrence[];
}

class SecretSearch {
  readonly #verdicts = new Map<string, boolean>();

  private constructor(
    private readonly store: Store,
    private readonly secret: Secret,
    /** Without a selection, every namespace is searched. */
    private readonly selection?: FileSelection,
  ) {}

  static async open(
    store: Store,
    site: Site,
    secret: Secret,
    args: Selector,
  ): Promise<SecretSearch> {
    const selection = isNarrowed(args)
      ? await select(await Snapshot.read(store), site, args)
      : undefined;
    return new SecretSearch(store, secret, selection);
  }

  get where(): string {
    return this.selection?.label ?? "the store";
  }

  async find(): Promise<SearchPass> {
    const { store, secret } = this;
    const snapshot = await Snapshot.read(store);
    const places = new Map<string, Occurrence>();
    const note = (kind: OccurrenceKind, path: string): unknown =>
      places.set(`${path}\0${kind}`, {
        kind,
        model: null,
        name: null,
        version: null,
        path,
      });
    const revisions: StoredRevision[] = [];
    // Select conflicts separately: a conflict can be older than any migration that
    // `lineage` knows of.
    const conflicts = this.selection &&
      await selectedConflicts(snapshot, this.selection);
    const kept = new Set(conflicts?.map(({ id }) => id));
    let searched = 0;
    await new Progress("Searching").during(async (progress) => {
      for await (const page of snapshot.revisions()) {
        const selected = page.filter((it) =>
          kept.has(it.id) || this.#isSelected(it)
        );
        for (const { path } of selected) {
          if (secret.masked(path) !== path) note("path", path);
        }
        const files = selected.filter(({ content }) => content);
        const unreadable = await this.#read(snapshot, files);
        for (const file of files) {
          if (this.#verdicts.get(file.content!.hash)) {
            revisions.push(file);
            note(file.kind, file.path);
          } else if (unreadable.has(file) && file.kind !== "staged") {
            note("unreadable", file.path);
          }
        }
        searched += files.length;
        progress.advance(page.length);
      }
    });
    for await (
      const [key, bytes] of this.selection ? [] : controlRecords(store)
    ) {
      if (await secret.isIn(Buffer.concat([Buffer.from(`${key}\0`), bytes]))) {
        note("control", key);
      }
    }
    if (!this.selection && await this.#isInUnusedChunk()) note("unused", "");
    const sorted = [...places.keys()].sort().map((key) => places.get(key)!);
    return { snapshot, searched, revisions, places: sorted };
  }

  /**
   * Dismissed conflicts, expired history and killed pushes leave chunks behind
   * until these are collected. Their order is lost, so half of the value at an edge
   * where a file was cut counts as a match.
   */
  async #isInUnusedChunk(): Promise<boolean> {
    let [hasCut, hasSecondHalf] = [false, false];
    for await (const hashes of unusedChunks(this.store)) {
      for await (const bytes of looseContents(this.store, hashes)) {
        const { atEnd, atStart } = this.secret.halvesAtEdges(bytes);
        // A file is cut only after a full chunk.
        const isFull = bytes.length === CHUNK_BYTES;
        if ((isFull && atEnd) || await this.secret.isIn(bytes)) return true;
        hasCut ||= isFull;
        hasSecondHalf ||= atStart;
      }
    }
    return hasCut && hasSecondHalf;
  }

  #isSelected({ path, kind, commit, until }: StoredRevision): boolean {
    if (!this.selection) return true;
    const present = this.selection.lineage.presentPath(
      path,
      kind === "conflict" ? commit : until,
    );
    return isSelected(this.selection, present);
  }

  /**
   * Records in `#verdicts` whether each file contains the text. Returns the files
   * that could not be read.
   */
  async #read(
    snapshot: Snapshot,
    files: readonly StoredRevision[],
  ): Promise<Map<StoredRevision, string>> {
    const verdicts = this.#verdicts;
    if (verdicts.size > MOST_HASHES_KNOWN) verdicts.clear();
    const unknown = (): StoredRevision[] =>
      files.filter(({ content }) => !verdicts.has(content!.hash));
    const read = (
      some: StoredRevision[],
    ): Promise<Map<StoredRevision, string>> =>
      unreadableAmong(snapshot, some, async (revisions, bodies) => {
        for (const [at, { hash }] of revisions.entries()) {
          verdicts.set(hash, await this.secret.isIn(bodies[at]));
        }
      });
    await read([
      ...new Map(unknown().map((it) => [it.content!.hash, it])).values(),
    ]);
    // If the revision read for a hash was damaged or gone, try the other revisions
    // with that hash.
    return await read(unknown());
  }
}

/**
 * Runs `work`, and hides the secret in its result or error: a path or a name may
 * contain the secret.
 */
async function masking<R>(secret: Secret, work: () => Promise<R>): Promise<R> {
  try {
    const text = JSON.stringify(
      await work(),
      (key, value) =>
        typeof value === "string" && !["kind", "summary"].includes(key)
          ? secret.masked(value)
          : value,
    );
    const result = JSON.parse(text);
    return { ...result, summary: secret.masked(result.summary) };
  } catch (error) {
    if (error instanceof Error && !(error instanceof DOMException)) {
      error.stack &&= secret.masked(error.stack);
      error.message = secret.masked(error.message);
    }
    throw error;
  }
}

async function named(
  store: Store,
  site: Site,
  places: Occurrence[],
): Promise<Occurrence[]> {
  const names = new ModelNames(store, site.namespace);
  for (const place of places.filter(({ kind }) => kind !== "control")) {
    const directory = versionDirectoryOf(place.path);
    place.model = await names.of(place.path) ?? null;
    if (!directory) continue;
    place.name = nameOf(itemOf(place.path));
    place.version = Number(nameOf(directory));
  }
  return places;
}

function byKind(places: readonly Occurrence[]): string {
  const words: Record<OccurrenceKind, string> = {
    live: "live",
    history: "in history",
    conflict: "in kept conflicts",
    staged: "in unfinished pushes",
    path: "in a file's name",
    control: "in swamp's control records",
    unused: "in chunks that no file uses",
    unreadable: "damaged and not searched",
  };
  return [...Map.groupBy(places, ({ kind }) => kind)]
    .map(([kind, { length }]) => `${length} ${words[kind]}`).join(", ");
}

function advice(places: readonly Occurrence[], hasRedacted = false): string {
  const has = (...kinds: OccurrenceKind[]): boolean =>
    places.some(({ kind }) => kinds.includes(kind));
  return [
    has("live") && !hasRedacted
      ? " `purge --redact` removes it from live files too."
      : has(...PAST) && " `purge` removes past copies.",
    has("path") && " A name goes once its file is deleted and `gc` has " +
      "removed its history.",
    has("control") && " Only swamp changes its control records.",
    has("unreadable") && " Run `check`, or purge the damaged files by path.",
  ].filter(Boolean).join("");
}
