/** `conflicts`: the losing sides that pushes kept. */
import { open, rm } from "node:fs/promises";
import { resolve } from "node:path";
import { z } from "npm:zod@4";
import { messageOf, quote } from "../errors.ts";
import { batches } from "../pacing.ts";
import { toRevision } from "../store/revision.ts";
import { suspectChunks } from "../store/collect.ts";
import { fetchBodies, piecesOf } from "../store/content.ts";
import type { RevisionDocument } from "../store/format.ts";
import { type Head, readHead } from "../store/head.ts";
import { finishPublishing } from "../store/publish.ts";
import type { Store } from "../store/store.ts";
import {
  badInput,
  confirm,
  counted,
  maxFiles,
  NOT_CONFIRMED,
  type Operation,
  type Report,
  typedPath,
} from "./operation.ts";
import {
  committed,
  conflictsWithin,
  CONTENT_FIELDS,
  filePathOf,
  pagesOf,
  pushOf,
} from "./revisions.ts";

interface ConflictsArguments {
  action: "list" | "get" | "dismiss";
  id?: string;
  path?: string;
  all: boolean;
  output?: string;
  confirm: boolean;
  maxFiles: number;
}

interface Conflict {
  id: string;
  /** Unknown once its commit has left the history window. */
  at: string | null;
  by: string;
  bytes: number;
  path: string;
}

/** The result of `conflicts`. */
export interface Conflicts extends Report {
  count: number;
  dismissed: number;
  conflicts: Conflict[];
}

/** Lists kept conflicts, writes one to a file, or lets some go. */
export const conflicts: Operation<ConflictsArguments, Conflicts> = {
  description: "List the kept losing sides, get their bytes, or dismiss them",
  arguments: z.strictObject({
    action: z.enum(["list", "get", "dismiss"]).default("list")
      .describe("list, get or dismiss"),
    id: z.string().optional().describe("Only the conflict with this id"),
    path: z.string().optional().describe("Only this file or directory"),
    all: z.boolean().default(false).describe("Dismiss every conflict"),
    output: z.string().min(1).optional()
      .describe("The new file that get writes, from the repo's directory"),
    confirm,
    maxFiles,
  }),

  async run(store, args, site) {
    checkCombination(args);
    const path = args.path === undefined ? undefined : typedPath(args.path);
    const head = await readHead(store);
    const filters = [conflictsWithin(path)];
    if (args.id !== undefined) filters.push({ _id: args.id });
    const projection = { ...CONTENT_FIELDS, by: 1 };
    const pages = head
      ? pagesOf(store, [...filters, committed(head)], projection)
      : [];
    const found = (await Array.fromAsync(pages)).flat()
      .sort((a, b) => b.from - a.from);
    const listed = await describe(store, found.slice(0, args.maxFiles));
    const many = counted(found.length, "kept conflict");

    let summary = `${many}.`;
    let dismissed = 0;
    if (args.action === "get") {
      if (found.length !== 1) {
        throw badInput(`${many} match. Give one id that \`conflicts\` lists.`);
      }
      const file = resolve(site.repoDir, args.output!);
      await writeTo(file, store, found[0]);
      summary = `Wrote the losing side to ${quote(file)}. It stays in the ` +
        "store until it is dismissed.";
    } else if (args.action === "dismiss" && !args.confirm) {
      summary = `Would remove ${many} for good. ${NOT_CONFIRMED}`;
    } else if (args.action === "dismiss") {
      if (head) await removeConflicts(store, head, found);
      dismissed = found.length;
      summary = `Dismissed ${many}.`;
    }
    return {
      ok: true,
      summary,
      count: found.length,
      dismissed,
      conflicts: listed,
    };
  },
};

/** Their chunks go with a later collection, unless a revision uses them. */
export async function removeConflicts(
  store: Store,
  head: Head,
  documents: readonly RevisionDocument[],
): Promise<void> {
  await finishPublishing(store, head);
  for (const batch of batches(documents, 2000)) {
    await suspectChunks(store, head, batch);
    const $in = batch.map(({ _id }) => _id);
    await store.request(() => store.revisions.deleteMany({ _id: { $in } }));
  }
}

function checkCombination(args: ConflictsArguments): void {
  if ((args.action === "get") !== (args.output !== undefined)) {
    throw badInput(
      "The action get and the argument output go together: give both, with " +
        "the name of a file to create, or neither.",
    );
  }
  const narrowed = args.id !== undefined || args.path !== undefined;
  if (args.action === "dismiss" && narrowed === args.all) {
    throw badInput("Say what to dismiss: either id or path, or else all.");
  }
}

async function describe(
  store: Store,
  documents: readonly RevisionDocument[],
): Promise<Conflict[]> {
  const $in = [...new Set(documents.map(({ _id }) => pushOf(_id)))];
  const records = await store.request(() =>
    store.revisions.find({ _id: { $in } }).toArray()
  );
  const times = new Map(
    records.map(({ _id, at }) => [_id, at as Date | undefined]),
  );
  return documents.map((document) => ({
    id: document._id,
    at: times.get(pushOf(document._id))?.toISOString() ?? null,
    by: String(document.by),
    bytes: Number(document.size),
    path: filePathOf(document),
  }));
}

async function writeTo(
  file: string,
  store: Store,
  document: RevisionDocument,
): Promise<void> {
  const revision = toRevision({ ...document, path: filePathOf(document) })!;
  const [body] = await fetchBodies(store, [revision]);
  const handle = await open(file, "wx").catch((error) => {
    throw badInput(
      `Cannot create ${quote(file)} (${messageOf(error)}). Give the name of ` +
        "a new file in a directory that exists.",
    );
  });
  try {
    try {
      for await (const piece of piecesOf(body)) await handle.writeFile(piece);
    } finally {
      await handle.close();
    }
  } catch (error) {
    await rm(file, { force: true });
    throw error;
  }
}
