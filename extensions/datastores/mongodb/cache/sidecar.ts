/**
 * Marks and deletions on disk: one JSON Lines file for each process, so that a mark
 * is one append and no process overwrites another's.
 */
import { Buffer } from "node:buffer";
import { firstNameOf, pathProblem } from "../base/paths.ts";
import { Presence, probePresence, removeIfPresent } from "../base/presence.ts";
import { swampDirectoryOf } from "../swamp/layout.ts";
import { isGone, type Listing } from "./deletions.ts";
import { Disk, isAbsence, STATE_DIRECTORY, statIfPresent } from "./disk.ts";
import { writeAll } from "./drafts.ts";

/** The mark of a change that swamp cannot name: the whole cache. */
export const BULK = "";

/** So little text fits one page, and a kill cannot cut its write short. */
const ATOMIC_CHARACTERS = 1300;

/** One line. A line that has a number is an event, which the index reads once. */
export interface Line {
  n?: number;
  /** What was at `path` when it was marked; an event without this found nothing. */
  found?: { listings: Listing[] };
  deleted?: string[];
  /** What was deleted is the very path that was marked. */
  isMarked?: boolean;
  /** The nonce of a model's lock that the process holds. */
  holds?: string;
  /** The number of the line whose window has closed. */
  closed?: number;
  /** A mark. */
  path?: string;
}

/** Another process's sidecar. */
export interface ForeignSidecar {
  /** The process, which may write several sidecars one after another. */
  id: string;
  lines: Line[];
  /** Some lines may be missing from it. */
  damaged: boolean;
  hasEnded: boolean;
  remove(): void;
}

interface OpenSidecar {
  /** The path of both of its files, without their endings. */
  stem: string;
  file: Deno.FsFile;
  presence: Presence;
  length: number;
}

/** This process's sidecar in one cache. It exists only while it has lines. */
export class Sidecar {
  readonly id: string = crypto.randomUUID();
  readonly #directory: string;
  readonly #header = `${JSON.stringify({ marks: 3, id: this.id })}\n`;
  #open?: OpenSidecar;
  #torn = false;

  constructor(private readonly root: string) {
    this.#directory = `${root}/${STATE_DIRECTORY}/marks`;
  }

  /** False before the first mark, after a failed write, and after a wipe. */
  isIntact(): boolean {
    return !this.#torn && (this.#open?.file.statSync().nlink ?? 0) > 0;
  }

  append(line: Line): void {
    this.#torn = true;
    write(this.#open!, textOf(line));
    this.#torn = false;
  }

  /** A kill at any point leaves all of `lines` readable. */
  replace(lines: readonly Line[]): void {
    const text = lines.map(textOf).join("");
    const old = this.#open;
    const reuse = text && this.isIntact() && text.length < ATOMIC_CHARACTERS;
    this.#torn = true;
    if (reuse) rewrite(old!, this.#header + text);
    else this.#open = text ? this.#create(this.#header + text) : undefined;
    this.#torn = false;
    if (old && !reuse) close(old);
  }

  #create(text: string): OpenSidecar {
    Deno.mkdirSync(this.#directory, { recursive: true });
    const stem = `${this.#directory}/${crypto.randomUUID()}`;
    const presence = new Presence(`${stem}.alive`, { watched: true });
    let file: Deno.FsFile | undefined;
    try {
      file = Deno.openSync(`${stem}.jsonl`, { createNew: true, write: true });
      const created = { stem, file, presence, length: 0 };
      write(created, text);
      return created;
    } catch (error) {
      close({ stem, file, presence });
      throw error;
    }
  }

  /** The sidecars of all other processes, running or ended. */
  others(): ForeignSidecar[] {
    const stems = new Set<string>();
    try {
      for (const { name } of Deno.readDirSync(this.#directory)) {
        const id = /^(.*)\.(jsonl|alive)$/.exec(name)?.[1];
        if (id) stems.add(`${this.#directory}/${id}`);
      }
    } catch (error) {
      if (!isAbsence(error)) throw error;
    }
    if (this.#open) stems.delete(this.#open.stem);
    return [...stems].flatMap((stem) => readSidecar(this.root, stem) ?? []);
  }
}

function close(
  { stem, file, presence }: Pick<OpenSidecar, "stem" | "presence"> & {
    file?: Deno.FsFile;
  },
): void {
  file?.close();
  presence.withdraw();
  removeIfPresent(`${stem}.jsonl`);
}

function textOf(line: Line): string {
  return `${JSON.stringify(line)}\n`;
}

/** The recorded length shows a later cut, even one at the end of a line. */
function write(sidecar: OpenSidecar, text: string): void {
  const bytes = new TextEncoder().encode(text);
  writeAll(sidecar.file, bytes);
  sidecar.presence.record(sidecar.length += bytes.length);
}

/** Much cheaper than a new file. Only under the cache's lock, as reading is. */
function rewrite(sidecar: OpenSidecar, text: string): void {
  sidecar.length = sidecar.file.seekSync(0, Deno.SeekMode.Start);
  write(sidecar, text);
  sidecar.file.truncateSync(sidecar.length);
}

/** `undefined` if its process has just removed it. */
function readSidecar(root: string, stem: string): ForeignSidecar | undefined {
  // Asked first: a process that ends after the read may have marked more.
  const ended = probePresence(`${stem}.alive`) !== "alive";
  let text = "";
  try {
    text = Deno.readTextFileSync(`${stem}.jsonl`);
  } catch (error) {
    if (!isAbsence(error)) throw error;
  }
  const [info, presence] = ["jsonl", "alive"]
    .map((ending) => statIfPresent(`${stem}.${ending}`));
  if (!info && !presence) return undefined;

  const [header, ...parsed] = text.split("\n").slice(0, -1).map(parse);
  const read = parsed.map((line, at) =>
    header?.marks === 1 ? fromFormat1(root, line, at) : checkedLine(line)
  );
  const lines = read.filter((line) => line !== undefined);
  const whole = header?.marks && text.endsWith("\n") && lines.length > 0 &&
    lines.length === read.length &&
    Buffer.byteLength(text) >= (presence?.size ?? 0);
  return {
    id: String(header?.id ?? stem.slice(-36)),
    lines,
    // A running process is in mid-write, and has its lines in memory.
    damaged: ended && !whole,
    hasEnded: ended,
    remove(): void {
      removeIfPresent(`${stem}.alive`);
      removeIfPresent(`${stem}.jsonl`);
    },
  };
}

function parse(text: string): Record<string, unknown> | undefined {
  try {
    return JSON.parse(text) ?? undefined;
  } catch {
    // Reported as damage by the caller.
  }
}

/** Format 1 kept no deletions. There a marked path that has gone is one. */
function fromFormat1(
  root: string,
  line: Record<string, unknown> | undefined,
  position: number,
): Line | undefined {
  if (line?.bulk === true) return { path: BULK };
  if (!isPath(line?.path)) return undefined;
  const [disk, path] = [new Disk(root), line.path];
  const top = swampDirectoryOf(path) ?? firstNameOf(path);
  const went = isGone(disk, path) && !isGone(disk, top);
  return went ? { n: position + 1, deleted: [path], path } : { path };
}

function checkedLine(line?: Line): Line | undefined {
  if (!line) return undefined;
  const { n, found, deleted = [], closed, holds, path = BULK } = line;
  try {
    const listings = found?.listings ?? [];
    const isWellFormed = [
      path,
      ...deleted,
      ...listings.map(([at]) => at),
    ].every(isPath) &&
      listings.every(([, names]) => typeof names === "string") &&
      (line.path !== undefined || n || closed || holds);
    if (isWellFormed) return line;
  } catch {
    // A list is not a list.
  }
}

function isPath(value: unknown): value is string {
  return value === BULK || (typeof value === "string" && !pathProblem(value));
}
