/** `deno task admin <operation> [flags]`, for when swamp itself cannot start. */
import { resolve } from "node:path";
import { DatastoreError, messageOf } from "../errors.ts";
import { closeConnections } from "../store/connection.ts";
import { parseFlags, usage } from "./flags.ts";
import { checkedName, perform } from "./operations.ts";
import { render } from "./render.ts";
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
  const result = await perform(name, siteOf(resolve(here, repo)), args);
  console.log(json ? JSON.stringify(result, null, 2) : render(result));
  return result.ok ? 0 : FAILED;
}

if (import.meta.main) {
  try {
    Deno.exitCode = await main(Deno.args);
  } catch (thrown) {
    const error = messageOf(thrown);
    const code = thrown instanceof DatastoreError ? thrown.code : undefined;
    const asJson = Deno.args.includes("--json");
    console.error(asJson ? JSON.stringify({ error, code }) : error);
    Deno.exitCode = code === "bad_input" ? MISUSED : FAILED;
  }
  await closeConnections();
}
