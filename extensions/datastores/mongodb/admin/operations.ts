/** The table of operations that the model and the command line both serve. */
import { readHead, storeOpener } from "../store/mod.ts";
import { check } from "./check.ts";
import { conflicts } from "./conflicts.ts";
import { diff } from "./diff.ts";
import { exportStore } from "./export.ts";
import { gc } from "./gc.ts";
import { history } from "./history.ts";
import { importStore } from "./import.ts";
import { log } from "./log.ts";
import {
  badInput,
  missingStore,
  type Operation,
  type Report,
} from "./operation.ts";
import { purge } from "./purge.ts";
import { query } from "./query.ts";
import { rescan } from "./rescan.ts";
import { restore } from "./restore.ts";
import type { Site } from "./site.ts";
import { stats, status } from "./stats.ts";
import { reindex, upgrade } from "./upgrade.ts";

const table = {
  stats,
  status,
  log,
  history,
  diff,
  restore,
  conflicts,
  check,
  rescan,
  gc,
  purge,
  import: importStore,
  export: exportStore,
  reindex,
  upgrade,
  query,
};

/** An operation's public name. */
export type OperationName = keyof typeof table;

/** What the operation called `N` returns. */
export type ResultOf<N extends OperationName> = Awaited<
  ReturnType<typeof table[N]["run"]>
>;

/** Every operation, by its public name. */
export const OPERATIONS: Readonly<Record<OperationName, Operation>> = table;

/** Checks the arguments, then runs the operation of that name. */
export function perform<N extends OperationName>(
  name: N,
  site: Site,
  given: unknown = {},
): Promise<ResultOf<N>> {
  return runChecked(name, OPERATIONS[name], site, given) as Promise<
    ResultOf<N>
  >;
}

/**
 * Like `perform`, but takes the operation itself, which may exist only on the
 * command line.
 */
export async function runChecked(
  name: string,
  operation: Operation,
  site: Site,
  given: unknown,
): Promise<Report> {
  const args = operation.arguments.safeParse(given);
  if (!args.success) {
    const problems = args.error.issues.map((issue) =>
      [...issue.path.map(String), issue.message].join(": ")
    );
    const names = Object.keys(operation.arguments.shape).join(", ");
    throw badInput(
      `Bad arguments for ${name}. ${problems.join(". ")}. It takes ${
        names || "none"
      }.`,
    );
  }
  const store = storeOpener(site.config, site.repoDir)(site.signal);
  if (
    !operation.needsNoStore?.(args.data) &&
    !await readHead(store, { spaces: [] })
  ) {
    throw await missingStore(store);
  }
  const { ok, summary, ...rest } = await operation.run(store, args.data, site);
  return { ok, summary, ...rest };
}
