/** The admin operations as a command, which also works when swamp cannot start. */
import { existsSync } from "node:fs";
import { constants } from "node:os";
import { dirname, join, resolve } from "node:path";
import { DatastoreError, messageOf, printable } from "../base/errors.ts";
import { sleep } from "../base/pacing.ts";
import { closeConnections } from "../store/mod.ts";
import { checkedName, COMMANDS, parseFlags, usage } from "./flags.ts";
import type { Report } from "./operation.ts";
import { runChecked } from "./operations.ts";
import { outputWidth, render, renderRow, unparsed } from "./render.ts";
import { siteOf } from "./site.ts";

const FAILED = 1;
const MISUSED = 2;
/**
 * How long clean-up may take after a signal. Locks that are still held then expire
 * by themselves.
 */
const CLEAN_UP_MS = 10_000;
const CLOSING_MS = 500;
const PARENT_CHECK_MS = 1000;
const PIECE_BYTES = 32 * 1024;

type Ending = "SIGINT" | "SIGTERM" | "SIGHUP" | "SIGPIPE";

/** Turns a signal into an abort, so that the operation cleans up and releases its locks. */
class Stop {
  readonly #controller = new AbortController();
  readonly signal = this.#controller.signal;
  /** 128 plus the signal's number, as shells report it. */
  exitCode?: number;

  constructor() {
    const endings: Ending[] = Deno.build.os === "windows"
      ? ["SIGINT"]
      : ["SIGINT", "SIGTERM", "SIGHUP"];
    for (const it of endings) Deno.addSignalListener(it, () => this.by(it));
    // The Node launcher cannot forward SIGKILL, so stop when the launcher is no
    // longer our parent.
    const launcher = Number(Deno.env.get("SWAMP_MONGODB_LAUNCHER"));
    if (launcher !== Deno.ppid) return;
    setInterval(
      () => launcher === Deno.ppid || this.by("SIGTERM"),
      PARENT_CHECK_MS,
    );
  }

  by(ending: Ending): void {
    if (this.signal.aborted) return;
    // A closed pipe, as with `| head`, is not a failure.
    this.exitCode = ending === "SIGPIPE"
      ? undefined
      : 128 + constants.signals[ending];
    this.#controller.abort();
    setTimeout(() => Deno.exit(this.exitCode ?? FAILED), CLEAN_UP_MS);
  }
}

async function main([first, ...words]: string[], stop: Stop): Promise<number> {
  // `console.log` would hide that the pipe is closed.
  const print = (text: string, end = "\n"): void => {
    try {
      let bytes = new TextEncoder().encode(text + end);
      while (bytes.length) bytes = bytes.subarray(Deno.stdout.writeSync(bytes));
    } catch (error) {
      if (!(error instanceof Deno.errors.BrokenPipe)) throw error;
      stop.by("SIGPIPE");
    }
  };
  const width = outputWidth();
  if (first === undefined || ["--help", "-h", "help"].includes(first)) {
    const topic = words.find((word) => !word.startsWith("-"));
    print(usage(topic && checkedName(topic), width));
    return first ? 0 : MISUSED;
  }
  if (["--version", "-V"].includes(first)) {
    const manifest = new URL("../../../../package.json", import.meta.url);
    print(JSON.parse(Deno.readTextFileSync(manifest)).version);
    return 0;
  }
  const name = checkedName(first);
  const { repoDir, json, help, ...args } = parseFlags(name, words);
  if (help) {
    print(usage(name, width));
    return 0;
  }
  // `deno task` changes to the directory of deno.json, and puts the user's
  // directory in INIT_CWD.
  const here = resolve(Deno.env.get("INIT_CWD") ?? ".");
  const repo = repoDir ?? (Deno.env.get("SWAMP_REPO_DIR") || repoAround(here));
  const site = {
    ...siteOf(resolve(here, String(repo))),
    printRow: (row: object) =>
      print(json ? asJson(row) : renderRow(row, width)),
    signal: stop.signal,
  };
  const result = await runChecked(name, COMMANDS[name], site, args);
  if (json) { for (const piece of jsonPieces(result)) print(piece, ""); }
  else print(render(result, width));
  return result.ok ? 0 : FAILED;
}

/**
 * The nearest directory with a `.swamp.yaml`. Like swamp, stops at the top of a git
 * checkout.
 */
function repoAround(start: string): string {
  for (let directory = start;; directory = dirname(directory)) {
    if (existsSync(join(directory, ".swamp.yaml"))) return directory;
    const isTop = directory === dirname(directory) ||
      existsSync(join(directory, ".git"));
    if (isTop) return start;
  }
}

/**
 * The result as JSON, in pieces: a query's documents may be too large to join in
 * memory.
 */
function* jsonPieces(result: Report): Generator<string> {
  const { documents, ...rest } = result as Report & {
    documents?: Record<string, unknown>[];
  };
  if (!documents?.length) return yield `${asJson(result, 2)}\n`;
  yield `${asJson(rest, 2).slice(0, -2)},\n  "documents": [`;
  for (const [at, document] of documents.entries()) {
    let text = `${at ? "," : ""}\n    {`;
    for (const [position, name] of Object.keys(document).entries()) {
      text += `${position ? "," : ""}\n      ${asJson(name)}: `;
      const json = unparsed(document, name);
      if (!json) text += asJson(document[name], 2).replaceAll("\n", "\n      ");
      const decoder = new TextDecoder();
      for (let start = 0; json && start < json.length; start += PIECE_BYTES) {
        const piece = json.subarray(start, start + PIECE_BYTES);
        yield text + printable(decoder.decode(piece, { stream: true }));
        text = "";
      }
    }
    yield `${text}\n    }`;
  }
  yield "\n  ]\n}\n";
}

/**
 * Like `JSON.stringify`, but also escapes the terminal control characters that JSON
 * allows.
 */
function asJson(value: unknown, indent?: number): string {
  return JSON.stringify(value, null, indent).split("\n").map(printable).join(
    "\n",
  );
}

/** Prints the error, and gives the exit code. */
function complain(thrown: unknown): number {
  const error = messageOf(thrown);
  const code = thrown instanceof DatastoreError ? thrown.code : undefined;
  // An error without a code is a bug in this program, so print its stack.
  const text = code
    ? [error]
    : String((thrown as Error)?.stack ?? error).split("\n");
  console.error(
    Deno.args.includes("--json")
      ? asJson({ error, code })
      : text.map(printable).join("\n"),
  );
  return code === "bad_input" ? MISUSED : FAILED;
}

if (import.meta.main) {
  const stop = new Stop();
  const code = await main(Deno.args, stop).catch((error) =>
    stop.signal.aborted ? stop.exitCode ?? 0 : complain(error)
  );
  // Limit the wait: closing would otherwise last until the driver gives up on a
  // server that is down.
  await Promise.race([closeConnections(), sleep(CLOSING_MS)]);
  Deno.exit(code);
}
