/**
 * A sidecar is the JSON Lines file in which one process records its marks and
 * the deletions that it has seen. Each process has its own, so a mark is one
 * append and no process overwrites another's.
 */
import { Buffer } from "node:buffer";
import { firstNameOf, pathProblem } from "../base/paths.ts";
import { Presence, probePresence, removeIfPresent } from "../base/presence.ts";
import { swampDirectoryOf } from "../swamp/layout.ts";
import { type ListedDirectory } from "./deletions.ts";
import { Disk, isAbsence, STATE_DIRECTORY, statIfPresent } from "./disk.ts";
import { writeAll } from "./drafts.ts";

/** The mark that swamp makes with no path. It covers the whole cache. */
export const BULK = "";

/**
 * Text up to this length fits one memory page, so a kill cannot interrupt its
 * write.
 */
const ATOMIC_CHARACTERS = 1300;

/**
 * One line of a sidecar. A line with a number `n` is an event, which is applied
 * to the index once.
 */
export interface Line {
  n?: number;
  /**
   * What was at `path` when it was marked. If a mark's event lacks this,
   * nothing was there.
   */
  found?: { listings: ListedDirectory[] };
  deleted?: string[];
  /** The deleted path is the marked path itself, and not something below it. */
  isMarked?: boolean;
  /** The nonce of a model's lock that the process holds. */
  holds?: string;
  /** The number of a mark's event, whose watch has now ended. */
  closed?: number;
  /** A marked path. */
  path?: string;
}

/** Another process's sidecar. */
export interface ForeignSidecar {
  /** The id of its process, which may write several sidecars one after another. */
  id: string;
  lines: Line[];
  /** Some lines may be missing from it. */
  damaged: boolean;
  hasEnded: boolean;
  remove(): void;
}

interface OpenSidecar {
  /**
   * The path of the `.jsonl` file and of the `.alive` file, without the
   * extension.
   */
  stem: string;
  file: Deno.FsFile;
  presence: Presence;
  length: number;
}

/**
 * The file in which this process records its marks and the deletions that it
 * has seen, for one cache. The file exists only while it holds any.
 */
export class Sidecar {
  readonly id: string = crypto.randomUUID();
  readonly #directory: string;
  readonly #header = `${JSON.stringify({ marks: 3, id: this.id })}\n`;
  #open?: OpenSidecar;
  #torn = false;

  constructor(private readonly root: string) {
    this.#directory = `${root}/${STATE_DIRECTORY}/marks`;
  }

  /**
   * Whether a line can be appended. False before the first mark, after a failed
   * write, and once the file was removed.
   */
  isIntact(): boolean {
    return !this.#torn && (this.#open?.file.statSync().nlink ?? 0) > 0;
  }

  append(line: Line): void {
    this.#torn = true;
    write(this.#open!, textOf(line));
    this.#torn = false;
  }

  /**
   * Replaces the sidecar's content. If the process is killed meanwhile, each of
   * `lines` that was on disk stays readable.
   */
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

/**
 * Appends `text` and records the new length, so that a reader notices a
 * truncation even at the end of a line.
 */
function write(sidecar: OpenSidecar, text: string): void {
  const bytes = new TextEncoder().encode(text);
  writeAll(sidecar.file, bytes);
  sidecar.presence.record(sidecar.length += bytes.length);
}

/**
 * Overwrites the sidecar, which is much cheaper than creating a file. The cache
 * must be locked, so that no other process is reading.
 */
function rewrite(sidecar: OpenSidecar, text: string): void {
  sidecar.length = sidecar.file.seekSync(0, Deno.SeekMode.Start);
  write(sidecar, text);
  sidecar.file.truncateSync(sidecar.length);
}

/** Returns `undefined` if the sidecar's process has just removed it. */
function readSidecar(root: string, stem: string): ForeignSidecar | undefined {
  // Check this before reading. Otherwise the process could add a mark and end
  // in between, and that mark would be lost.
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
    // A running process may just be in the middle of a write, so its sidecar
    // does not count as damaged.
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
    // The caller treats the missing line as damage.
  }
}

/**
 * Converts a line of cache format 1. That format recorded no deletions: a
 * marked path that had gone counted as deleted.
 */
function fromFormat1(
  root: string,
  line: Record<string, unknown> | undefined,
  position: number,
): Line | undefined {
  if (line?.bulk === true) return { path: BULK };
  if (!isPath(line?.path)) return undefined;
  const [disk, path] = [new Disk(root), line.path];
  const top = swampDirectoryOf(path) ?? firstNameOf(path);
  const went = disk.isGone(path) && !disk.isGone(top);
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
    // A field that should be an array is not, so the line is damaged.
  }
}

function isPath(value: unknown): value is string {
  return value === BULK || (typeof value === "string" && !pathProblem(value));
}
