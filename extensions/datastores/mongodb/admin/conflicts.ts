/** `conflicts`: the losing sides that pushes kept. */
import { open, rm } from "node:fs/promises";
import { resolve } from "node:path";
import { z } from "npm:zod@4";
import { DamagedContentError, messageOf, quote } from "../base/errors.ts";
import { fetchBodies, piecesOf } from "../store/content.ts";
import { commitTimes } from "../store/log.ts";
import { removeConflicts } from "../store/purge.ts";
import { Snapshot, type StoredRevision } from "../store/snapshot.ts";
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
    const snapshot = await Snapshot.read(store);
    const { head } = snapshot;
    const found = (await snapshot.conflicts(path))
      .filter(({ id }) => args.id === undefined || id === args.id)
      .sort((a, b) => b.commit - a.commit || (a.id < b.id ? -1 : 1));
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
  kept: readonly StoredRevision[],
): Promise<Conflict[]> {
  const times = await commitTimes(store, kept.map(({ id }) => id));
  return kept.map(({ id, path, content, document }, at) => ({
    id,
    at: times[at]?.toISOString() ?? null,
    by: String(document.by),
    bytes: content?.size ?? 0,
    path,
  }));
}

async function writeTo(
  file: string,
  store: Store,
  { path, content }: StoredRevision,
): Promise<void> {
  if (!content) throw new DamagedContentError(path, "it has no content");
  const [body] = await fetchBodies(store, [content]);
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
