/** `import`: copies a directory, or a store of @keeb/mongodb-datastore, into this store. */
import { resolve } from "node:path";
import { z } from "npm:zod@4";
import { DatastoreError, quote } from "../base/errors.ts";
import { sameContent } from "../base/hashing.ts";
import { MIB } from "../base/limits.ts";
import { Progress } from "../base/notices.ts";
import { batches } from "../base/pacing.ts";
import {
  directoriesAbove,
  firstNameOf,
  isWithin,
  joinPath,
  pathProblem,
} from "../base/paths.ts";
import { noteImported } from "../cache/earlier_data.ts";
import { DATABASE_NAME } from "../config/schema.ts";
import { resolveTarget } from "../config/target.ts";
import {
  type Changes,
  type Head,
  type ImportSource,
  type Loaded,
  namespaceOwners,
  readChanges,
  registerNamespace,
  Snapshot,
  Source,
  type SourceFile,
  Store,
  type Write,
} from "../store/mod.ts";
import { bearingOn, clashWith } from "../swamp/item.ts";
import {
  checkedNamespace,
  isDerived,
  isLatestFile,
  itemOf,
  locate,
  NAMESPACE_MANIFEST,
  neverSyncs,
  SWAMP_DIRECTORIES,
  swampDirectoryOf,
  versionDirectoryOf,
} from "../swamp/layout.ts";
import { type AdminPlan, carryOut, modelLocksOf } from "./committing.ts";
import { DirectorySource } from "./import_directory.ts";
import { type Admitted, Gate, type Refusal } from "./import_gate.ts";
import {
  badInput,
  confirm,
  counted,
  maxFiles,
  NOT_CONFIRMED,
  type Operation,
  purgedItemsNote,
  type Report,
  typedPath,
} from "./operation.ts";
import { ownFiles } from "./selection.ts";
import type { Site } from "./site.ts";

/** The rough size of one commit, which is the most work that an interruption loses. */
const COMMIT_FILES = 1000;
const COMMIT_BYTES = 32 * MIB;
const SUPERSEDED =
  "it is at the source's root, and the namespace there has another";
const SHALLOW =
  " The source is a shallow cache, which may lack older versions and " +
  "runs. To get them, sync it with its own store and MONGO_DEPTH=0, and repeat this.";

interface ImportArguments {
  from?: string;
  sourceNamespace?: string;
  sourceTenant: string;
  sourceDatabase?: string;
  sourceUriEnv?: string;
  namespace?: string;
  includePurged?: string;
  confirm: boolean;
  maxFiles: number;
}

/** The result of `import`. */
export interface Imported extends Report {
  confirmed: boolean;
  imported: number;
  importedBytes: number;
  commits: number;
  /** Files that this store has already, with the same bytes. */
  present: number;
  /** Files that never sync, such as secrets, or that belong to another namespace. */
  ignored: number;
  /** How many of the ignored files the repo keeps out of the datastore. */
  local: number;
  /** Files left out because this store has purged content at the same path. */
  purged: number;
  missing: number;
  differing: number;
  problems: {
    path: string;
    problem: "missing" | "differing";
    reason: string;
  }[];
  /** The files that `local` and `purged` count. */
  leftOut: { path: string; reason: string }[];
}

/** How a source is copied in. */
interface ImportOptions
  extends Pick<ImportArguments, "includePurged" | "confirm" | "maxFiles"> {
  /**
   * Set when the source is another cache of this repo. Paths then keep their
   * namespace, and files that this store has deleted or replaced are not brought
   * back.
   */
  isOurCache?: boolean;
}

/** Copies the live files; running it again continues where it stopped. */
export const importStore: Operation<ImportArguments, Imported> = {
  description: "Copy in a directory, or a store of @keeb/mongodb-datastore",

  example: "--from .swamp --confirm",
  needsNoStore: () => true,
  arguments: z.strictObject({
    from: z.string().min(1).optional().describe(
      "A repo's .swamp, a filesystem datastore or a cache, from the repo's directory",
    ),
    sourceNamespace: z.string().regex(/^[^$\0]+$/, "expected a namespace")
      .optional().describe("The namespace in the source store's config"),
    sourceTenant: z.string().regex(/^[^$\0]+$/, "expected a tenant's id")
      .default("default").describe("The tenantId in the source's config"),
    sourceDatabase: z.string().regex(DATABASE_NAME, "expected a database name")
      .optional().describe("The source's database, if it is not this store's"),
    // swamp records a method's arguments, so none of them may be a URI.
    sourceUriEnv: z.string()
      .regex(/^[A-Za-z_]\w*$/, "expected the name of a variable, not its value")
      .optional().describe(
        "The variable that holds another server's URI and login",
      ),
    namespace: z.string().optional()
      .describe("The namespace to import into, if it is not the repo's"),
    includePurged: z.string().optional()
      .describe("Also take purged content at or below this path"),
    confirm,
    maxFiles,
  }),

  async run(store, args, site) {
    const namespace = args.namespace === undefined
      ? site.namespace
      : checkedNamespace(args.namespace);
    const source = openSource(store, { ...site, namespace }, args);
    const importer = await copyIn(store, { ...site, namespace }, source, args);

    const { counts, problems, leftOut, otherNamespaces } = importer;
    const left = counts.missing + counts.differing;
    const isComplete = left === 0 && !importer.isShallow;
    let unknown: string[] = [];
    if (source instanceof DirectorySource) {
      unknown = source.unknown.slice(0, 20).map(quote);
      counts.ignored += source.ignored;
      if (args.confirm && isComplete) noteImported(site.repoDir, source.root);
    }
    const foundNothing =
      counts.imported + counts.present + counts.purged + left === 0;
    const summary = (foundNothing ? "The source has nothing to import. " : "") +
      `${args.confirm ? "Imported" : "Would import"} ` +
      `${counted(counts.imported, "file")}; ${counts.present} were here ` +
      `already and ${counts.ignored} ignored.` + importer.refusalNote +
      (counts.purged ? " To bring one back, name it with includePurged." : "") +
      (otherNamespaces.size
        ? " The source also has other namespaces, each of which needs an " +
          `import of its own: ${[...otherNamespaces].slice(0, 20).join(", ")}.`
        : "") +
      (unknown.length
        ? ` Among the ignored are ${unknown.join(", ")}, which are none of ` +
          "swamp's directories. To sync them, copy them into the cache and run `rescan`."
        : "") +
      (left
        ? ` Left out: ${counts.missing} missing or damaged at the source, and ` +
          `${counts.differing} where this store has something else.`
        : "") +
      (counts.differing
        ? " To take the source's versions of an item, delete the item here " +
          "(`swamp data delete`), and import again."
        : "") +
      (counts.commits ? " Run `swamp datastore sync` to get the files." : "") +
      (args.confirm || foundNothing ? "" : ` ${NOT_CONFIRMED}`);
    const ok = !foundNothing &&
      (!args.confirm || (isComplete && !importer.purgedItems.length));
    return {
      ok,
      summary,
      confirmed: args.confirm,
      ...counts,
      problems,
      leftOut,
    };
  },
};

/** Checks a source's files with `Gate`, and commits those that pass if `confirm` is set. */
export async function copyIn(
  store: Store,
  site: Site,
  source: ImportSource,
  options: ImportOptions,
): Promise<Importer> {
  const total = await source.count();
  await keepOwners(store, site, source, options);
  const importer = new Importer(store, site, source, options);
  await new Progress("Importing", total).during(async (progress) => {
    for await (const batch of inWholeItems(source.files())) {
      await importer.take(batch);
      progress.advance(batch.length);
    }
  });
  return importer;
}

/**
 * Registers the source's namespace for the repo that owns it there. Throws if
 * another repo owns it here.
 */
async function keepOwners(
  store: Store,
  { namespace }: Site,
  source: ImportSource,
  { confirm, isOurCache }: ImportOptions,
): Promise<void> {
  const wanted = [...source.owners?.() ?? []]
    .filter(([name]) => name === namespace || (isOurCache && !namespace));
  const owners = wanted.length ? await namespaceOwners(store) : new Map();
  for (const [name, repoId] of wanted) {
    if ((owners.get(name) ?? repoId) === repoId) continue;
    throw new DatastoreError(
      "namespace_taken",
      `The namespace "${name}" belongs to repo ${
        quote(repoId)
      } at the source, ` +
        `and to repo ${
          quote(owners.get(name))
        } here. Nothing was imported. To ` +
        `mix the two, remove ${name}/${NAMESPACE_MANIFEST} from the source.`,
    );
  }
  for (const [name, repoId] of confirm ? wanted : []) {
    await registerNamespace(store, name, repoId);
  }
}

function openSource(
  store: Store,
  site: Site,
  args: ImportArguments,
): ImportSource {
  const { config, signal } = store;
  const { sourceUriEnv: uriEnv, sourceDatabase: database } = args;
  if ((args.from === undefined) === (args.sourceNamespace === undefined)) {
    throw badInput(
      "Say what to import: either from, a directory, or sourceNamespace, a " +
        "store of @keeb/mongodb-datastore.",
    );
  }
  if (args.from !== undefined) {
    if (uriEnv || database || args.sourceTenant !== "default") {
      throw badInput(
        "sourceUriEnv, sourceDatabase and sourceTenant describe a store. " +
          "Leave them out when you give from.",
      );
    }
    const directory = resolve(site.repoDir, args.from);
    return new DirectorySource(directory, site.namespace, signal);
  }
  // Drop this store's login, which must never be sent to another server.
  const target = uriEnv
    ? resolveTarget({
      ...config,
      uri: undefined,
      username: undefined,
      passwordEnv: `${uriEnv}_PASSWORD`,
      uriEnv,
      database,
    }, site.repoDir)
    : { ...store.target, database: database ?? store.target.database };
  const name = `t_${args.sourceTenant}_r_${args.sourceNamespace}`;
  return new Source(new Store(config, target, signal), name);
}

/**
 * The namespace of `path`; "" if the path has none, or is not in one of swamp's
 * directories.
 */
function namespaceOf(path: string): string {
  return swampDirectoryOf(path) || isDerived(path)
    ? locate(path).namespace
    : "";
}

/**
 * Batches the files without splitting an item, since an item's files are accepted
 * or left out together.
 */
async function* inWholeItems(
  files: AsyncIterable<SourceFile>,
): AsyncGenerator<SourceFile[]> {
  let batch: SourceFile[] = [];
  for await (const file of files) {
    if (
      batch.length >= COMMIT_FILES &&
      !isWithin(file.path, itemOf(batch.at(-1)!.path))
    ) {
      yield batch;
      batch = [];
    }
    batch.push(file);
  }
  if (batch.length) yield batch;
}

/**
 * One commit of an import. `loaded` has each file's content, or the reason why it
 * is missing.
 */
interface ImportCommit extends AdminPlan {
  files: SourceFile[];
  loaded: Loaded[];
}

class Importer {
  readonly counts = {
    imported: 0,
    importedBytes: 0,
    commits: 0,
    present: 0,
    ignored: 0,
    local: 0,
    purged: 0,
    missing: 0,
    differing: 0,
  };
  readonly problems: Imported["problems"] = [];
  readonly leftOut: Imported["leftOut"] = [];
  readonly #gate: Gate;
  readonly otherNamespaces = new Set<string>();
  /** Whether the source is a shallow cache, so that the import may be incomplete. */
  readonly isShallow: boolean;
  /**
   * The files of the current batch that this store lacked as of the commit
   * `#comparedAt`.
   */
  #pending: Admitted[] = [];
  #comparedAt = 0;
  #ownCommit?: number;

  constructor(
    private readonly store: Store,
    private readonly site: Site,
    private readonly source: ImportSource,
    private readonly args: ImportOptions,
  ) {
    this.isShallow = source instanceof DirectorySource && source.isShallow();
    this.#gate = new Gate(store, site, source, {
      isDotSwamp: source instanceof DirectorySource && source.isDotSwamp,
      includePurged: args.includePurged && typedPath(args.includePurged),
      skipsReplaced: args.isOurCache,
    });
  }

  get purgedItems(): readonly string[] {
    return this.#gate.purgedItems;
  }

  /** Sentences for the summary, about what was left out and is not among `problems`. */
  get refusalNote(): string {
    const { local, purged } = this.counts;
    return (local
      ? ` Left out ${counted(local, "file")} that the repo keeps local.`
      : "") +
      (purged
        ? ` Left out ${counted(purged, "file")} whose content was purged.`
        : "") +
      purgedItemsNote(this.purgedItems) +
      (this.isShallow ? SHALLOW : "");
  }

  async take(batch: readonly SourceFile[]): Promise<void> {
    const { store, site, source, args, counts } = this;
    this.#pending = await this.#gate.admit(
      await this.#place(batch),
      (path, why) => this.#refuse(path, why),
    );
    this.#comparedAt = 0;
    while (this.#pending.length) {
      const { plan: { files, loaded }, commit } = args.confirm
        ? await carryOut(
          store,
          site,
          `import ${source.name}`,
          () => this.#plan(),
          modelLocksOf(this.#nextFiles(), site),
        )
        : { plan: await this.#plan() };
      this.#ownCommit = commit;
      if (commit) counts.commits++;
      for (const [at, content] of loaded.entries()) {
        if (typeof content === "string") {
          this.#leaveOut(files[at].path, "missing", content);
        } else {
          counts.imported++;
          counts.importedBytes += content.size;
        }
      }
      const done = new Set(files);
      this.#pending = this.#pending.filter((file) => !done.has(file));
    }
  }

  async #plan(): Promise<ImportCommit> {
    const head = await this.#compare();
    const files = this.#nextFiles();
    const loaded = await this.#gate.load(files);
    const writes = loaded.flatMap((content, at): Write[] =>
      typeof content === "string" ? [] : [{ path: files[at].path, content }]
    );
    const modelLocks = modelLocksOf(writes, this.site);
    return { head, writes, files, loaded, modelLocks };
  }

  /**
   * The pending files for one commit. A version's two files stay together, and
   * `latest` comes after its item's versions.
   */
  #nextFiles(): Admitted[] {
    const versions = Map.groupBy(
      this.#pending.slice(0, 2 * COMMIT_FILES + 2),
      (it) => versionDirectoryOf(it.path) ?? it.path,
    );
    const [first = []] = batches(
      versions.values(),
      COMMIT_FILES,
      COMMIT_BYTES,
      (version) =>
        version.reduce((sum, { size }) => sum + (Number(size) || 0), 0),
    );
    return first.flat();
  }

  /**
   * Drops from `#pending` what the store has by now. An item with many versions
   * takes many commits, so the item is listed again only if someone else has
   * changed it.
   */
  async #compare(): Promise<Head | null> {
    const paths = this.#pending.map(({ path }) => path);
    const read = (scope: string[], after: number): Promise<Changes> =>
      readChanges(this.store, {
        scope: [...new Set(scope)],
        namespace: this.site.namespace,
        after,
      });
    let changes: Changes | undefined;
    if (this.#comparedAt) {
      changes = await read(paths.map(firstNameOf), this.#comparedAt);
      const byOthers = [...changes.files]
        .filter(([, it]) => !it || it.commit !== this.#ownCommit)
        .map(([path]) => path);
      if (changes.complete || bearingOn(paths, byOthers).length) {
        changes = undefined;
      }
    }
    if (!changes) {
      const items = paths.map(itemOf);
      changes = await read(items, 0);
      const above = await new Snapshot(this.store, changes.head)
        .liveAmong(directoriesAbove(items));
      this.#pending = await this.#absentFrom(changes.files, above);
    }
    this.#comparedAt = changes.head?.commit ?? 0;
    return changes.head;
  }

  /**
   * Gives each file its path in this store, and drops the files that are not to be
   * imported.
   */
  async #place(batch: readonly SourceFile[]): Promise<SourceFile[]> {
    const { namespace } = this.site;
    // Skip the admin model's own files: swamp is still writing this run's log into
    // the source.
    const isOwn = ownFiles(this.site);
    const placed: SourceFile[] = [];
    const moved = new Set<SourceFile>();
    for (const file of batch) {
      if (this.args.isOurCache && !isWithin(file.path, namespace)) continue;
      const isInside = this.args.isOurCache ||
        (isWithin(file.path, namespace) && !SWAMP_DIRECTORIES.has(namespace));
      const path = isInside ? file.path : joinPath(namespace, file.path);
      const problem = pathProblem(file.path) ?? pathProblem(path);
      const other = !isInside && namespaceOf(file.path);
      if (problem) {
        this.#leaveOut(path, "missing", `its path is unusable: ${problem}`);
      } else if (
        other || isOwn(path) || neverSyncs(path, namespace) ||
        neverSyncs(file.path)
      ) {
        this.counts.ignored++;
        if (other) this.otherNamespaces.add(other);
      } else {
        placed.push({ ...file, path });
        if (!isInside) moved.add(placed.at(-1)!);
      }
    }

    // After a migration, the source may have an item both at its root and in the
    // namespace. The copy in the namespace wins.
    const newer = await this.source.hashesWithin(
      new Set(moved.values().map(({ path }) => itemOf(path))),
    );
    const superseded = new Set(newer.keys().map(itemOf));
    return placed.filter((file) => {
      const { path, hash } = file;
      if (!moved.has(file) || !superseded.has(itemOf(path))) return true;
      if (newer.get(path) === hash) this.counts.ignored++;
      else this.#leaveOut(path, "differing", SUPERSEDED);
      return false;
    });
  }

  /**
   * Returns the pending files that the store lacks, and counts the others. If one
   * file of an item differs from the store's, the whole item is left out.
   */
  async #absentFrom(
    stored: Changes["files"],
    above: readonly string[],
  ): Promise<Admitted[]> {
    const live = [...stored.keys()].filter((path) => stored.get(path));
    const clashInStore = clashWith(live.concat(above));
    // If the source has a file and a directory with the same name, the file wins.
    const clashInSource = clashWith(
      this.#pending.map(({ path }) => path).filter((it) => !clashInStore(it)),
    );
    const reasons = new Map<string, string>();
    const absent: Admitted[] = [];
    for (const file of this.#pending) {
      const { path, decided } = file;
      const revision = stored.get(path);
      const isWorkedOut = typeof decided === "object";
      if (
        revision &&
        (isWorkedOut
          ? sameContent(decided, revision)
          : await this.source.isSame(file, revision))
      ) {
        this.counts.present++;
        continue;
      }
      // Two differences are harmless, and the store's file stays. Every run
      // rewrites a derived file. And a `latest` that we computed, or took from
      // another cache, matters only if we also import a version of its item.
      const isBehind = isLatestFile(path) &&
        (isWorkedOut || this.args.isOurCache) &&
        itemOf(absent.at(-1)?.path ?? "") !== itemOf(path);
      if (revision && (isBehind || isDerived(path, this.site.namespace))) {
        this.counts.ignored++;
        continue;
      }
      absent.push(file);
      if (revision) reasons.set(path, "this store has other content");
      else if (clashInStore(path) || clashInSource(path) === "file") {
        reasons.set(path, "a file and a directory would share a name");
      }
    }
    const disputed = new Set([...reasons.keys()].map(itemOf));
    return absent.filter(({ path }) => {
      if (!disputed.has(itemOf(path))) return true;
      const reason = reasons.get(path) ?? "another file of its item differs";
      this.#leaveOut(path, "differing", reason);
      return false;
    });
  }

  #refuse(path: string, why: Refusal): void {
    if (why !== "purged") this.counts.ignored++;
    if (why === "replaced") return;
    this.counts[why]++;
    const reason = why === "local"
      ? "the repo keeps it local"
      : "it was purged";
    if (this.leftOut.length < this.args.maxFiles) {
      this.leftOut.push({ path, reason });
    }
  }

  #leaveOut(
    path: string,
    problem: "missing" | "differing",
    reason: string,
  ): void {
    this.counts[problem]++;
    if (this.problems.length < this.args.maxFiles) {
      this.problems.push({ path, problem, reason });
    }
  }
}
