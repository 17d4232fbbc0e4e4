/** `import`: copies a store of @keeb/mongodb-datastore into this one. */
import { z } from "npm:zod@4";
import { DATABASE_NAME } from "../config/schema.ts";
import { resolveTarget } from "../config/target.ts";
import { storeBusy } from "../errors.ts";
import { CHUNK_BYTES, sameContent } from "../hashing.ts";
import {
  checkedNamespace,
  groupOf,
  neverSyncs,
  SWAMP_DIRECTORIES,
  versionDirectoryOf,
} from "../layout.ts";
import { MIB } from "../limits.ts";
import { Progress } from "../notices.ts";
import { batches } from "../pacing.ts";
import {
  directoriesAbove,
  isCovered,
  isWithin,
  joinPath,
  parentOf,
  pathProblem,
} from "../paths.ts";
import type { Revision } from "../store/format.ts";
import { readyHead } from "../store/setup.ts";
import type { Write } from "../store/staging.ts";
import { Store } from "../store/store.ts";
import {
  ATTEMPTS,
  commitWrites,
  type Present,
  readPresent,
} from "./committing.ts";
import { isWellFormed, Source, type SourceFile } from "./import_source.ts";
import {
  confirm,
  counted,
  maxFiles,
  NOT_CONFIRMED,
  type Operation,
  type Report,
} from "./operation.ts";
import type { Site } from "./site.ts";

/** What one commit holds, roughly; an interruption loses no more than this. */
const COMMIT_FILES = 1000;
const COMMIT_BYTES = 32 * MIB;

interface ImportArguments {
  sourceNamespace: string;
  sourceTenant: string;
  sourceDatabase?: string;
  sourceUriEnv?: string;
  namespace?: string;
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
  /** Files that never sync, such as secrets and bundles. */
  ignored: number;
  missing: number;
  differing: number;
  problems: {
    path: string;
    problem: "missing" | "differing";
    reason: string;
  }[];
}

/** Copies the live files; running it again continues where it stopped. */
export const importStore: Operation<ImportArguments, Imported> = {
  description: "Copy a store of @keeb/mongodb-datastore into this one",
  arguments: z.strictObject({
    sourceNamespace: z.string().regex(/^[^$\0]+$/, "expected a namespace")
      .describe("The namespace in the source's config"),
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
    confirm,
    maxFiles,
  }),

  async run(store, args, site) {
    const namespace = args.namespace === undefined
      ? site.namespace
      : checkedNamespace(args.namespace);
    const source = openSource(store, site, args);
    const total = await source.count();
    if (args.confirm) await readyHead(store);
    const job = new Job(store, { ...site, namespace }, source, args);
    await new Progress("Importing", total).during(async (progress) => {
      for await (const batch of inWholeItems(source.files())) {
        await job.take(batch);
        progress.advance(batch.length);
      }
    });

    const { counts, problems } = job;
    const left = counts.missing + counts.differing;
    const summary = `${args.confirm ? "Imported" : "Would import"} ` +
      `${counted(counts.imported, "file")}; ${counts.present} were here ` +
      `already and ${counts.ignored} never sync.` +
      (left
        ? ` Left out: ${counts.missing} missing or damaged at the source, and ` +
          `${counts.differing} where this store has something else.`
        : "") +
      (args.confirm ? "" : ` ${NOT_CONFIRMED}`);
    const ok = !args.confirm || left === 0;
    return { ok, summary, confirmed: args.confirm, ...counts, problems };
  },
};

function openSource(store: Store, site: Site, args: ImportArguments): Source {
  const { config, signal } = store;
  const { sourceUriEnv: uriEnv, sourceDatabase: database } = args;
  // This store's login is never sent to another server.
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

/** An item is judged as a whole, so no batch ends inside one. */
async function* inWholeItems(
  files: AsyncIterable<SourceFile>,
): AsyncGenerator<SourceFile[]> {
  let batch: SourceFile[] = [];
  for await (const file of files) {
    if (
      batch.length >= COMMIT_FILES &&
      !isWithin(file.path, groupOf(batch.at(-1)!.path))
    ) {
      yield batch;
      batch = [];
    }
    batch.push(file);
  }
  if (batch.length) yield batch;
}

class Job {
  readonly counts = {
    imported: 0,
    importedBytes: 0,
    commits: 0,
    present: 0,
    ignored: 0,
    missing: 0,
    differing: 0,
  };
  readonly problems: Imported["problems"] = [];

  constructor(
    private readonly store: Store,
    private readonly site: Site,
    private readonly source: Source,
    private readonly args: ImportArguments,
  ) {}

  async take(batch: readonly SourceFile[]): Promise<void> {
    let pending = batch.flatMap((file) => this.#place(file) ?? []);
    for (let failures = 0; pending.length;) {
      const scope = [...new Set(pending.map(({ path }) => groupOf(path)))];
      const present = await readPresent(
        this.store,
        this.site,
        scope,
        this.args.confirm,
      );
      pending = await this.#absentFrom(present, pending);
      // A version's two files share a commit, and `latest` sorts after them.
      const units = Map.groupBy(
        pending,
        (it) => versionDirectoryOf(it.path) ?? it.path,
      );
      const [first = []] = batches(
        units.values(),
        COMMIT_FILES,
        COMMIT_BYTES,
        (unit) => unit.reduce((sum, { size }) => sum + (Number(size) || 0), 0),
      );
      const files = new Set(first.flat());
      if (await this.#copy([...files], present)) {
        pending = pending.filter((file) => !files.has(file));
      } else if (++failures === ATTEMPTS) throw storeBusy("import");
    }
  }

  /** The file under its path in this store, if it is to come at all. */
  #place(file: SourceFile): SourceFile | undefined {
    const { namespace } = this.site;
    const isInside = isWithin(file.path, namespace) &&
      !SWAMP_DIRECTORIES.has(namespace);
    const path = isInside ? file.path : joinPath(namespace, file.path);
    const problem = pathProblem(file.path) ?? pathProblem(path);
    if (problem) {
      this.#leaveOut(path, "missing", `its path is unusable: ${problem}`);
    } else if (neverSyncs(path, namespace)) this.counts.ignored++;
    else return { ...file, path };
  }

  /** Counts the others off. An item that differs gets none of its files. */
  async #absentFrom(
    present: Present,
    files: readonly SourceFile[],
  ): Promise<SourceFile[]> {
    const taken = new Set([...present.files.keys(), ...present.above]);
    const directories = directoriesAbove(taken);
    const reasons = new Map<string, string>();
    const absent: SourceFile[] = [];
    for (const file of files) {
      const { path } = file;
      const live = present.files.get(path);
      if (live && await this.#isSame(file, live)) {
        this.counts.present++;
        continue;
      }
      absent.push(file);
      if (live) reasons.set(path, "this store has other content");
      else if (directories.has(path) || isCovered(parentOf(path), taken)) {
        reasons.set(path, "a file and a directory would share a name");
      } else taken.add(path);
    }
    const disputed = new Set([...reasons.keys()].map(groupOf));
    return absent.filter(({ path }) => {
      if (!disputed.has(groupOf(path))) return true;
      const reason = reasons.get(path) ?? "another file of its item differs";
      this.#leaveOut(path, "differing", reason);
      return false;
    });
  }

  async #isSame(file: SourceFile, live: Revision): Promise<boolean> {
    if (!isWellFormed(file) || file.size !== live.size) return false;
    if (file.size <= CHUNK_BYTES) return file.hash === live.hash;
    const loaded = await this.source.loadLarge(file);
    return typeof loaded !== "string" && sameContent(loaded, live);
  }

  /** False if the store changed meanwhile, and nothing was counted. */
  async #copy(files: SourceFile[], { head }: Present): Promise<boolean> {
    const loaded = await this.source.load(files);
    const writes = loaded.flatMap((content, at): Write[] =>
      typeof content === "string" ? [] : [{ path: files[at].path, content }]
    );
    if (this.args.confirm && writes.length) {
      const basis = { head: head!, note: `import ${this.source.name}` };
      if (!await commitWrites(this.store, this.site, writes, basis)) {
        return false;
      }
      this.counts.commits++;
    }
    for (const [at, content] of loaded.entries()) {
      if (typeof content === "string") {
        this.#leaveOut(files[at].path, "missing", content);
      } else {
        this.counts.imported++;
        this.counts.importedBytes += content.size;
      }
    }
    return true;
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
