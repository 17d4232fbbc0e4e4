/**
 * The dirty set on disk: one JSON Lines file for each process, so that a mark
 * is one append and no process overwrites another's.
 */
import { Buffer } from "node:buffer";
import { pathProblem } from "../paths.ts";
import { Presence, probePresence, removeIfPresent } from "../presence.ts";
import { isAbsence, STATE_DIRECTORY, statIfPresent } from "./disk.ts";
import { writeAll } from "./drafts.ts";

/** The mark of a change that swamp cannot name: the whole cache. */
export const BULK = "";

const HEADER = '{"marks":1}\n';
/** So little text fits one page, and a kill cannot cut its write short. */
const ATOMIC_CHARACTERS = 1300;

/** Another process's marks. */
export interface ForeignSidecar {
  marks: string[];
  /** Some marks may be missing from it. */
  damaged: boolean;
  /** Its process has ended, so every write that it marked is over. */
  ended: boolean;
  remove(): void;
}

interface OpenSidecar {
  /** The path of both of its files, without their endings. */
  stem: string;
  file: Deno.FsFile;
  presence: Presence;
  length: number;
}

/** This process's sidecar in one cache. It exists only while it has marks. */
export class Sidecar {
  readonly #directory: string;
  #open?: OpenSidecar;
  #torn = false;

  constructor(root: string) {
    this.#directory = `${root}/${STATE_DIRECTORY}/marks`;
  }

  /** False before the first mark, after a failed write, and after a wipe. */
  isIntact(): boolean {
    return !this.#torn && (this.#open?.file.statSync().nlink ?? 0) > 0;
  }

  append(mark: string): void {
    this.#torn = true;
    write(this.#open!, lineOf(mark));
    this.#torn = false;
  }

  /** A kill at any point leaves all of `marks` readable. */
  replace(marks: Iterable<string>): void {
    const text = Array.from(marks, lineOf).join("");
    const old = this.#open;
    const reuse = text && this.isIntact() && text.length < ATOMIC_CHARACTERS;
    this.#torn = true;
    if (reuse) rewrite(old!, HEADER + text);
    else this.#open = text ? this.#create(HEADER + text) : undefined;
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
    return Array.from(stems, readSidecar);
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

function lineOf(mark: string): string {
  return `${JSON.stringify(mark === BULK ? { bulk: true } : { path: mark })}\n`;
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

function readSidecar(stem: string): ForeignSidecar {
  // Asked first: a process that ends after the read may have marked more.
  const ended = probePresence(`${stem}.alive`) !== "alive";
  let text = "";
  try {
    text = Deno.readTextFileSync(`${stem}.jsonl`);
  } catch (error) {
    if (!isAbsence(error)) throw error;
  }
  const lines = text.split("\n").slice(1, -1).map(markOf);
  const marks = lines.filter((mark) => mark !== undefined);
  const whole = text.startsWith(HEADER) && text.endsWith("\n") &&
    marks.length > 0 && marks.length === lines.length &&
    Buffer.byteLength(text) >= (statIfPresent(`${stem}.alive`)?.size ?? 0);
  return {
    marks,
    // A running process is in mid-write, and has its marks in memory.
    damaged: ended && !whole,
    ended,
    remove(): void {
      removeIfPresent(`${stem}.alive`);
      removeIfPresent(`${stem}.jsonl`);
    },
  };
}

function markOf(line: string): string | undefined {
  try {
    const { bulk, path } = JSON.parse(line);
    if (bulk === true) return BULK;
    if (typeof path === "string" && !pathProblem(path)) return path;
  } catch {
    // Reported as damage by the caller.
  }
}
