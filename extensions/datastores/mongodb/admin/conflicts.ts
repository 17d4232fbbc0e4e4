/**
 * `conflicts`: when two machines change one file, the store keeps the later push's
 * content aside as a conflict. This operation lists and resolves those conflicts.
 */
import { open, rm } from "node:fs/promises";
import { resolve } from "node:path";
import { z } from "npm:zod@4";
import { DamagedContentError, messageOf, quote } from "../base/errors.ts";
import {
  fetchBodies,
  piecesOf,
  recordsOf,
  removeConflicts,
  Snapshot,
  type Store,
  type StoredRevision,
} from "../store/mod.ts";
import { checkedNamespace, locate } from "../swamp/layout.ts";
import { type Adoption, conflictGroupOf, planAdoption } from "./adopt.ts";
import { carryOut, pullHere } from "./committing.ts";
import {
  badInput,
  confirm,
  counted,
  maxFiles,
  Nearest,
  NOT_CONFIRMED,
  type Operation,
  type Report,
} from "./operation.ts";
import {
  type FileSelection,
  isNarrowed,
  select,
  selectedConflicts,
  type Selector,
  selector,
} from "./selection.ts";
import type { Site } from "./site.ts";

interface ConflictsArguments extends Selector {
  action: "list" | "get" | "adopt" | "dismiss";
  id?: string;
  namespace?: string;
  all: boolean;
  output?: string;
  confirm: boolean;
  maxFiles: number;
}

interface Conflict {
  id: string;
  /** When the conflict was pushed; `null` once that commit has left the history window. */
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
  /** For `adopt`: where each kept version or file goes. */
  adopted?: Adoption[];
  commit?: number | null;
}

/** Lists kept conflicts, writes one to a file, or adopts or dismisses some. */
export const conflicts: Operation<ConflictsArguments, Conflicts> = {
  description:
    "List the changes kept after conflicts; get, adopt or dismiss them",
  example: "adopt --model web --item result --confirm",
  arguments: z.strictObject({
    action: z.enum(["list", "get", "adopt", "dismiss"]).default("list")
      .describe("list, get, adopt or dismiss"),
    id: z.string().optional().describe("Only the conflict with this id"),
    ...selector,
    namespace: z.string().optional().describe("Only this namespace"),
    all: z.boolean().default(false).describe("Dismiss every conflict"),
    output: z.string().min(1).optional()
      .describe("The new file that get writes, from the repo's directory"),
    confirm,
    maxFiles,
  }),

  async run(store, args, site) {
    checkCombination(args);
    const snapshot = await Snapshot.read(store);
    const selection = await select(snapshot, site, args, {
      whole: "",
      latest: args.action === "dismiss" ? "file" : "item",
    });
    const found = (await matching(snapshot, selection, args))
      .sort((a, b) => b.commit - a.commit || (a.id < b.id ? -1 : 1));
    const listed = await describe(store, found.slice(0, args.maxFiles));
    const many = counted(found.length, "kept conflict");

    if (args.action === "adopt") {
      const outcome = await adopt(store, site, selection, found, args);
      const count = found.length;
      return { ok: true, count, dismissed: 0, conflicts: listed, ...outcome };
    }
    let summary = `${many}.`;
    let dismissed = 0;
    if (args.action === "dismiss" && !found.length) {
      summary = "There is no kept conflict to dismiss.";
    } else if (args.action === "get") {
      if (found.length !== 1) {
        throw badInput(`${many} match. Give one id that \`conflicts\` lists.`);
      }
      const file = resolve(site.repoDir, args.output!);
      await writeTo(file, store, found[0]);
      summary = `Wrote the kept file to ${quote(file)}. It stays in the ` +
        "store until it is dismissed.";
    } else if (args.action === "dismiss" && !args.confirm) {
      summary = `Would remove ${many} for good. ${NOT_CONFIRMED}`;
    } else if (args.action === "dismiss") {
      await removeConflicts(store, snapshot.head!, found);
      dismissed = found.length;
      summary = `Dismissed ${many}.`;
    }
    return {
      ok: args.action === "list" || found.length > 0,
      summary,
      count: found.length,
      dismissed,
      conflicts: listed,
    };
  },
};

/**
 * The conflicts that the arguments name. For `adopt`, naming one file of a version
 * names both.
 */
async function matching(
  snapshot: Snapshot,
  selection: FileSelection,
  { action, id, path, namespace, all }: ConflictsArguments,
): Promise<StoredRevision[]> {
  if (namespace !== undefined) checkedNamespace(namespace);
  const kept = await selectedConflicts(snapshot, selection);
  const named = kept.filter((it) =>
    (id === undefined || it.id === id) &&
    (namespace === undefined ||
      locate(it.path, namespace).namespace === namespace)
  );
  if (!named.length && (id !== undefined || (action !== "list" && !all))) {
    const nearest = new Nearest(id ?? selection.scope[0]);
    for (const it of await selection.lineage.conflicts(snapshot)) {
      nearest.offer(id === undefined ? it.path : it.id);
    }
    throw badInput(
      `No kept conflict matches.${nearest} \`conflicts\` lists all.`,
    );
  }
  if (action === "get") {
    const exact = named.filter((it) =>
      [it.path, it.storedPath].includes(path!)
    );
    if (exact.length) return exact;
  }
  if (action !== "adopt") return named;
  const groups = new Set(named.map(conflictGroupOf));
  return kept.filter((it) => groups.has(conflictGroupOf(it)));
}

async function adopt(
  store: Store,
  site: Site,
  selection: FileSelection,
  kept: readonly StoredRevision[],
  args: ConflictsArguments,
): Promise<Pick<Conflicts, "summary" | "adopted" | "commit">> {
  const planned = (): ReturnType<typeof planAdoption> =>
    planAdoption(store, site, kept);
  const { plan, commit = null } = args.confirm
    ? await carryOut(
      store,
      site,
      `adopt ${args.id ?? selection.label}`,
      planned,
    )
    : { plan: await planned() };
  const adopted = plan.adoptions.slice(0, args.maxFiles);
  const changes = counted(plan.adoptions.length, "kept change");
  if (!args.confirm) {
    return {
      summary: `Would adopt ${changes}. ${NOT_CONFIRMED}`,
      adopted,
      commit,
    };
  }
  await removeConflicts(store, (await Snapshot.read(store)).head!, kept);
  const summary = commit
    ? `Adopted ${changes} as commit ${commit}. ${await pullHere(
      site,
      plan.writes.map(({ path }) => path),
    )}`
    : `The store has ${changes} already, so only the kept copy was removed.`;
  return { summary, adopted, commit };
}

function checkCombination(args: ConflictsArguments): void {
  if ((args.action === "get") !== (args.output !== undefined)) {
    throw badInput(
      "The action get and the argument output go together: give both, with " +
        "the name of a file to create, or neither.",
    );
  }
  const narrowed = args.id !== undefined || isNarrowed(args);
  if (args.action === "adopt" && (!narrowed || args.all)) {
    throw badInput(
      "Say what to adopt: an id, or a selection such as model or path, and not all.",
    );
  }
  if (args.action === "dismiss" && narrowed === args.all) {
    throw badInput(
      "Say what to dismiss: an id, or a selection such as model or path, or else all.",
    );
  }
}

async function describe(
  store: Store,
  kept: readonly StoredRevision[],
): Promise<Conflict[]> {
  const records = await recordsOf(store, kept.map(({ id }) => id));
  return kept.map(({ id, path, content, pushedBy }, at) => ({
    id,
    at: records[at]?.at?.toISOString() ?? null,
    by: pushedBy ?? "unknown",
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
