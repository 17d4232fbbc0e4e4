/**
 * `export`: writes the store's files to a directory that swamp can use as a
 * filesystem datastore.
 */
import { dirname, join, resolve } from "node:path";
import { z } from "npm:zod@4";
import { DamagedContentError, messageOf, quote } from "../base/errors.ts";
import { pathProblem } from "../base/paths.ts";
import { isPathFault } from "../cache/disk.ts";
import { writeAll } from "../cache/drafts.ts";
import {
  type Body,
  fetchEachBody,
  namespaceOwners,
  piecesOf,
  type Revision,
  revisionAsOf,
  Snapshot,
  type Store,
  transferBatches,
} from "../store/mod.ts";
import { timeOfRecord } from "../swamp/item.ts";
import {
  isRunRecord,
  NAMESPACE_MANIFEST,
  neverSyncs,
} from "../swamp/layout.ts";
import {
  badInput,
  counted,
  maxFiles,
  type Operation,
  type Report,
} from "./operation.ts";
import {
  checkStillKept,
  commitAskedFor,
  forEachHistory,
  isNarrowed,
  type Moment,
  select,
  type Selector,
  selector,
} from "./selection.ts";

const FILES_IN_BATCH = 1000;

interface ExportArguments extends Moment, Selector {
  to: string;
  maxFiles: number;
}

/** The result of `export`. */
export interface Exported extends Report {
  asOf: number;
  exported: number;
  exportedBytes: number;
  missing: number;
  problems: { path: string; reason: string }[];
}

/**
 * Writes the selected files as of one commit. The default is the repo's namespace,
 * or else the whole store.
 */
export const exportStore: Operation<ExportArguments, Exported> = {
  description: "Write the files to a directory, as a filesystem datastore",
  example: "--to ../backup --time 2h",
  arguments: z.strictObject({
    to: z.string().min(1)
      .describe("A new or empty directory, from the repo's directory"),
    commit: z.number().int().min(0).optional()
      .describe("As the files were just after this commit"),
    time: z.string().optional().describe("As they were at this time or age"),
    ...selector,
    maxFiles,
  }),

  async run(store, args, site) {
    const { repoDir, namespace } = site;
    const snapshot = await Snapshot.read(store);
    const asOf = await commitAskedFor(snapshot, args);
    const selection = await select(snapshot, site, args);
    const root = resolve(repoDir, args.to);
    const isNew = claimEmpty(root);
    const exporter = new Exporter(store, root, namespace, args.maxFiles);
    try {
      const batch: Revision[] = [];
      await forEachHistory(snapshot, selection, async (history) => {
        const { path, content, purged } = revisionAsOf(history, asOf) ?? {};
        if (path === undefined || neverSyncs(path, namespace)) return;
        if (purged) exporter.leaveOut(path, "its content was purged");
        if (content && batch.push(content) === FILES_IN_BATCH) {
          await exporter.write(batch.splice(0));
        }
      }, "Exporting files");
      await exporter.write(batch);
      if (exporter.counts.exported + exporter.counts.missing === 0) {
        throw badInput(
          `There was nothing of ${selection.label} at commit ${asOf}, so ` +
            "nothing was exported. `log` lists the commits that changed it.",
        );
      }
      const isWholeStore = !namespace && !isNarrowed(args);
      for (const [name, repoId] of await namespaceOwners(store)) {
        if (!isWholeStore && !exporter.topEntries.has(join(root, name))) {
          continue;
        }
        await exporter.writeOwner(name, repoId, snapshot.head!.now);
      }
      await checkStillKept(store, asOf);
    } catch (error) {
      // Remove the partial export, so that nobody mistakes it for a complete one.
      for (const path of isNew ? [root] : exporter.topEntries) {
        await Deno.remove(path, { recursive: true }).catch(() => {});
      }
      throw error;
    }

    const { counts, problems } = exporter;
    const what = namespace || isNarrowed(args) ? selection.label : "the store";
    const summary = `Exported ${counted(counts.exported, "file")} of ${what} ` +
      `as of commit ${asOf} to ${quote(root)}.` +
      (counts.missing ? ` Left out ${counted(counts.missing, "file")}.` : "");
    return { ok: !counts.missing, summary, asOf, ...counts, problems };
  },
};

/**
 * Makes sure that `root` is an empty directory. Returns true if `root` had to be
 * created.
 */
function claimEmpty(root: string): boolean {
  try {
    if (Deno.readDirSync(root)[Symbol.iterator]().next().done) return false;
  } catch (error) {
    try {
      if (!(error instanceof Deno.errors.NotFound)) throw error;
      Deno.mkdirSync(root, { recursive: true });
      return true;
    } catch (cause) {
      throw badInput(
        `Cannot export to ${quote(root)} (${messageOf(cause)}). Give a new ` +
          "or empty directory that you can write to.",
      );
    }
  }
  throw badInput(
    `${quote(root)} is not empty, so nothing was exported. Give a new or ` +
      "empty directory.",
  );
}

class Exporter {
  readonly counts = { exported: 0, exportedBytes: 0, missing: 0 };
  readonly problems: Exported["problems"] = [];
  /** The files and directories that this export has created directly in `root`. */
  readonly topEntries = new Set<string>();

  constructor(
    private readonly store: Store,
    private readonly root: string,
    private readonly namespace: string,
    private readonly mostProblems: number,
  ) {}

  async write(revisions: readonly Revision[]): Promise<void> {
    for (const batch of transferBatches(revisions, ({ size }) => size)) {
      const bodies = await fetchEachBody(this.store, batch);
      for (const [at, { path, size }] of batch.entries()) {
        const problem = pathProblem(path) ?? await this.#save(path, bodies[at]);
        if (problem) this.leaveOut(path, problem);
        else {
          this.counts.exported++;
          this.counts.exportedBytes += size;
        }
      }
    }
  }

  /**
   * Writes the file in which a filesystem datastore records which repo owns a
   * namespace.
   */
  async writeOwner(namespace: string, repoId: string, at: Date): Promise<void> {
    const path = `${namespace}/${NAMESPACE_MANIFEST}`;
    const manifest = { namespace, repoId, registeredAt: at.toISOString() };
    const text = `${JSON.stringify(manifest, null, 2)}\n`;
    const problem = pathProblem(path) ??
      await this.#save(path, new TextEncoder().encode(text));
    if (problem) this.leaveOut(path, problem);
  }

  leaveOut(path: string, reason: string): void {
    if (this.counts.missing++ < this.mostProblems) {
      this.problems.push({ path, reason });
    }
  }

  /**
   * Writes one file. Returns the reason if only this file cannot be written; throws
   * if the export must stop.
   */
  async #save(
    path: string,
    body: Body | DamagedContentError,
  ): Promise<string | undefined> {
    const absolute = join(this.root, path);
    let isCreated = false;
    try {
      if (body instanceof DamagedContentError) throw body;
      this.topEntries.add(join(this.root, path.split("/")[0]));
      Deno.mkdirSync(dirname(absolute), { recursive: true });
      // Never overwrite: on a case-insensitive disk, two paths may name the same
      // file.
      using file = Deno.openSync(absolute, { write: true, createNew: true });
      isCreated = true;
      for await (const piece of piecesOf(body)) writeAll(file, piece);
      // `swamp run gc` skips recently modified files.
      const time = isRunRecord(path, this.namespace) &&
        timeOfRecord(Deno.readFileSync(absolute));
      if (time) file.utimeSync(time, time);
    } catch (error) {
      if (isCreated) Deno.removeSync(absolute);
      if (error instanceof DamagedContentError) {
        return `it is damaged: ${error.reason}`;
      }
      const isTaken = error instanceof Deno.errors.AlreadyExists ||
        error instanceof Deno.errors.NotADirectory;
      if (isTaken) return "another file has its name on this disk";
      if (isPathFault(error)) return messageOf(error);
      const { code } = error as { code?: unknown };
      if (!/^E(NOSPC|DQUOT|ROFS|FBIG)$/.test(String(code))) throw error;
      throw badInput(
        `Cannot write ${quote(absolute)} (${messageOf(error)}), so nothing ` +
          "was exported. Make room, or give a directory on another disk.",
      );
    }
  }
}
