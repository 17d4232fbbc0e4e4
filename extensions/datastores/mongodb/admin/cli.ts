/** The admin operations as a command, which also works when swamp cannot start. */
import { resolve } from "node:path";
import { DatastoreError, messageOf, printable } from "../base/errors.ts";
import { closeConnections } from "../store/connection.ts";
import { parseFlags, usage } from "./flags.ts";
import { checkedName, perform } from "./operations.ts";
import { render, renderRow } from "./render.ts";
import { siteOf } from "./site.ts";

const FAILED = 1;
const MISUSED = 2;

async function main([first, ...words]: string[]): Promise<number> {
  if (first === undefined || ["--help", "-h", "help"].includes(first)) {
    console.log(usage());
    return first ? 0 : MISUSED;
  }
  const name = checkedName(first);
  const { repoDir, json, help, ...args } = parseFlags(name, words);
  if (help) {
    console.log(usage(name));
    return 0;
  }
  // `deno task` moves to the directory of deno.json, and notes where it was.
  const here = Deno.env.get("INIT_CWD") ?? ".";
  const repo = String(repoDir ?? Deno.env.get("SWAMP_REPO_DIR") ?? ".");
  const printRow = (row: object): void =>
    console.log(json ? asJson(row) : renderRow(row));
  const site = { ...siteOf(resolve(here, repo)), printRow };
  const result = await perform(name, site, args);
  console.log(json ? asJson(result, 2) : render(result));
  return result.ok ? 0 : FAILED;
}

/** JSON leaves some of the characters that steer a terminal unescaped. */
function asJson(value: unknown, indent?: number): string {
  return JSON.stringify(value, null, indent).split("\n").map(printable).join(
    "\n",
  );
}

if (import.meta.main) {
  try {
    Deno.exitCode = await main(Deno.args);
  } catch (thrown) {
    const error = messageOf(thrown);
    const code = thrown instanceof DatastoreError ? thrown.code : undefined;
    // Any other error is a fault of this program, and its stack is the clue.
    const text = code
      ? [error]
      : String((thrown as Error)?.stack ?? error).split("\n");
    console.error(
      Deno.args.includes("--json")
        ? asJson({ error, code })
        : text.map(printable).join("\n"),
    );
    Deno.exitCode = code === "bad_input" ? MISUSED : FAILED;
  }
  await closeConnections();
}
