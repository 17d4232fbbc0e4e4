/** Overwrites a secret in live files, by ordinary commits. */
import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";
import { MAX_PARSED_BYTES } from "../base/documents.ts";
import { DamagedContentError } from "../base/errors.ts";
import { CHUNK_BYTES, chunkSize, describeContent } from "../base/hashing.ts";
import { MIB } from "../base/limits.ts";
import { Progress, warn } from "../base/notices.ts";
import { batches } from "../base/pacing.ts";
import {
  fetchBodies,
  piecesOf,
  type Revision,
  Snapshot,
  type Store,
  type StoredRevision,
  type Upload,
  uploadOf,
  type Write,
} from "../store/mod.ts";
import { type ContentFormat, statedFormat } from "../swamp/item.ts";
import {
  namedVersion,
  versionDirectoryOf,
  withItsVersion,
} from "../swamp/layout.ts";
import { parseYaml } from "../swamp/yaml.ts";
import {
  type AdminPlan,
  carryOut,
  modelLocksOf,
  REDACTION_NOTE,
} from "./committing.ts";
import { bytesOf, fieldOf, isObject } from "./differences.ts";
import { pushersOf } from "./history.ts";
import type { Secret } from "./secret.ts";
import type { Site } from "./site.ts";

const COMMIT_FILES = 500;
const COMMIT_BYTES = 32 * MIB;
const [QUOTE, BACKSLASH, U] = Buffer.from('"\\u');
const CHECKSUM = /^(checksum: *['"]?)[0-9a-f]{64}/m;
/**
 * Fields that redaction must not change: swamp looks records up by them, or
 * validates them.
 */
const NEEDED_FIELD =
  /^(id|\w+(Id|At)|name|version|type|status|lifetime|lifecycle|size|checksum|contentType|ownerDefinition)$/;
const NEEDED_TAGS = ["modelName", "specName", "type"];

/** What was redacted, or would be. */
export interface Redaction {
  redacted: string[];
  /** Files left unchanged, because redacting them would make them unreadable. */
  refused: Set<string>;
  written: string[];
  commits: number[];
}

interface Rewrite {
  writes: Write[];
  redacted: string[];
  refused: string[];
}

type RedactionPlan = AdminPlan & Rewrite;

/** Content without the secret. */
interface Cleaned {
  content: Upload;
  /** The SHA-256 of the whole content, for `checksum` in the version's metadata. */
  checksum: string;
}

/**
 * Redacts the `live` files in batches. Without `confirm`, only works out what would
 * change.
 */
export async function redact(
  store: Store,
  site: Site,
  secret: Secret,
  live: readonly StoredRevision[],
  confirm: boolean,
): Promise<Redaction> {
  const done: Redaction = {
    redacted: [],
    refused: new Set(),
    written: [],
    commits: [],
  };
  const units = Map.groupBy(
    live,
    ({ path }) => versionDirectoryOf(path) ?? path,
  );
  const sizeOf = (files: StoredRevision[]): number =>
    files.reduce((sum, { content }) => sum + content!.size, 0);
  await new Progress("Redacting", units.size).during(async (progress) => {
    for (
      const batch of batches(units.values(), COMMIT_FILES, COMMIT_BYTES, sizeOf)
    ) {
      using cleaner = new Cleaner(store, secret);
      const planned = (): Promise<RedactionPlan> =>
        cleaner.plan(site, batch.map(([{ path }]) => withItsVersion(path)));
      const { plan, commit } = confirm
        ? await carryOut(store, site, REDACTION_NOTE, planned)
        : { plan: await planned() };
      done.redacted.push(...plan.redacted);
      for (const path of plan.refused) done.refused.add(path);
      done.written.push(...plan.writes.map(({ path }) => path));
      if (commit) done.commits.push(commit);
      progress.advance(batch.length);
    }
  });
  return done;
}

class Cleaner {
  /** The temporary files that hold large redacted content until it is uploaded. */
  readonly #drafts = new DisposableStack();

  constructor(private readonly store: Store, private readonly secret: Secret) {}

  [Symbol.dispose](): void {
    this.#drafts.dispose();
  }

  /** Plans one commit. Each of `units` is one path, or the two paths of a version. */
  async plan(site: Site, units: readonly string[][]): Promise<RedactionPlan> {
    const snapshot = await Snapshot.read(this.store);
    const live = new Map(
      (await snapshot.historiesOf(units.flat())).map((it) => it.at(-1)!)
        .filter(({ kind, content }) => kind === "live" && content)
        .map((it) => [it.path, it]),
    );
    const pushers = await pushersOf(snapshot, site.namespace, [...live.keys()]);
    const done: Rewrite[] = [];
    for (const unit of units) {
      try {
        done.push(await this.#rewrite(unit, live, pushers.get(unit[0])));
      } catch (error) {
        // The search after the purge lists what stays.
        if (!(error instanceof DamagedContentError)) throw error;
        warn(this.secret.masked(error.message));
      }
    }
    const writes = done.flatMap((it) => it.writes);
    const redacted = done.flatMap((it) => it.redacted);
    const refused = done.flatMap((it) => it.refused);
    const modelLocks = modelLocksOf(writes, site);
    return { head: snapshot.head, writes, modelLocks, redacted, refused };
  }

  async #rewrite(
    [path, rawPath]: string[],
    live: ReadonlyMap<string, StoredRevision>,
    pushedBy: string | null = null,
  ): Promise<Rewrite> {
    const { writes, redacted, refused }: Rewrite = {
      writes: [],
      redacted: [],
      refused: [],
    };
    const clean = async (
      path: string,
      format = formatOfName(path),
    ): Promise<Cleaned | undefined> => {
      const content = live.get(path)?.content;
      const cleaned = content && await this.#cleaned(content, format);
      if (cleaned) (cleaned === "refused" ? refused : redacted).push(path);
      return !cleaned || cleaned === "refused" ? undefined : cleaned;
    };

    const file = live.get(path);
    let content = (await clean(path))?.content;
    if (rawPath) {
      let metadata = file && await this.#read(file.content!, content);
      const raw = await clean(rawPath, metadata && statedFormat(metadata));
      if (raw) writes.push({ path: rawPath, content: raw.content });
      if (raw && metadata) {
        const text = Buffer.from(metadata).toString("latin1")
          .replace(CHECKSUM, (_, start) => start + raw.checksum);
        metadata = Buffer.from(text, "latin1");
        content = await uploadOf(path, metadata);
      }
    }
    if (content) writes.push({ path, content, pushedBy });
    return { writes, redacted, refused };
  }

  /** A small file's bytes: from `cleaned` if given, and otherwise from the store. */
  async #read(stored: Revision, cleaned?: Upload): Promise<Uint8Array> {
    if (!cleaned) return await bytesOf(this.store, stored);
    return Buffer.concat(
      await Promise.all(cleaned.chunks.map((_, at) => cleaned.readChunk(at))),
    );
  }

  /**
   * The file's content with the secret overwritten; `undefined` if the file does
   * not contain the secret.
   */
  async #cleaned(
    stored: Revision,
    format?: ContentFormat,
  ): Promise<Cleaned | "refused" | undefined> {
    const { path, size } = stored;
    if (size > MAX_PARSED_BYTES) {
      return await this.#cleanedOnDisk(stored, format);
    }
    const before = await this.#read(stored);
    const after = new Uint8Array(before);
    let matches = 0;
    for await (const range of this.secret.rangesIn(before)) {
      after.set(this.secret.coverFor(range), range[0]);
      matches++;
    }
    if (matches === 0) return undefined;
    if (!isStillReadable(path, format, before, after)) return "refused";
    const checksum = createHash("sha256").update(after).digest("hex");
    return { content: await uploadOf(path, after), checksum };
  }

  /**
   * Redacts a large file into a temporary file. One stream finds the matches and a
   * second is copied with them overwritten, so the secret never reaches the disk.
   */
  async #cleanedOnDisk(
    stored: Revision,
    format?: ContentFormat,
  ): Promise<Cleaned | "refused" | undefined> {
    const { store, secret } = this;
    const open = async () => (await fetchBodies(store, [stored]))[0];
    const ranges = secret.rangesIn(await open());
    let { value: range } = await ranges.next();
    if (!range) return undefined;
    if (format && secret.hasSyntaxOf(format)) return "refused";
    const json = format === "json" && !secret.isDigits
      ? new JsonCursor()
      : undefined;

    const draft = Deno.makeTempFileSync({ prefix: "swamp-mongodb-" });
    this.#drafts.defer(() => Deno.removeSync(draft));
    const whole = createHash("sha256");
    let offset = 0;
    for await (const original of piecesOf(await open())) {
      const piece = new Uint8Array(original);
      const end = offset + piece.length;
      let seen = 0;
      while (range && range[0] < end) {
        const start = Math.max(range[0], offset);
        json?.pass(original.subarray(seen, start - offset));
        seen = start - offset;
        if (start === range[0] && json?.isInText === false) return "refused";
        const cover = secret.coverFor(range).subarray(
          start - range[0],
          end - range[0],
        );
        piece.set(cover, start - offset);
        if (range[1] > end) break;
        range = (await ranges.next()).value;
      }
      json?.pass(original.subarray(seen));
      Deno.writeFileSync(draft, piece, { append: true });
      whole.update(piece);
      offset = end;
    }

    const readChunk = (position: number): Uint8Array => {
      using file = Deno.openSync(draft);
      file.seekSync(position * CHUNK_BYTES, Deno.SeekMode.Start);
      const chunk = new Uint8Array(chunkSize(stored.size, position));
      for (let filled = 0; filled < chunk.length;) {
        const read = file.readSync(chunk.subarray(filled));
        if (read === null) throw new Error(`${draft} was cut short.`);
        filled += read;
      }
      return chunk;
    };
    const content = await describeContent(stored.size, readChunk);
    return {
      content: { ...content, readChunk },
      checksum: whole.digest("hex"),
    };
  }
}

/** Tracks whether a position is inside a string, in JSON that is too large to parse. */
class JsonCursor {
  #inString = false;
  /**
   * How many bytes of the current escape sequence remain. A `u` extends the
   * sequence by four.
   */
  #escaped = 0;

  /**
   * Whether the position is inside a string and outside an escape, where any letter
   * is valid.
   */
  get isInText(): boolean {
    return this.#inString && this.#escaped === 0;
  }

  pass(bytes: Uint8Array): void {
    for (const byte of bytes) {
      if (this.#escaped) this.#escaped = byte === U ? 4 : this.#escaped - 1;
      else if (byte === BACKSLASH) this.#escaped = 1;
      else if (byte === QUOTE) this.#inString = !this.#inString;
    }
  }
}

function formatOfName(path: string): ContentFormat | undefined {
  if (/\.(jsonl?|ndjson)$/.test(path)) return "json";
  if (/\.ya?ml$/.test(path)) return "yaml";
}

/**
 * The JSON values, or the YAML documents, that parse in `bytes`. Content of no known
 * format counts as JSON Lines only if every line parses.
 */
function documentsIn(bytes: Uint8Array, format?: ContentFormat): unknown[] {
  const parse = (text: string): unknown[] => {
    try {
      return [format === "yaml" ? parseYaml(text, 100) : JSON.parse(text)];
    } catch {
      return [];
    }
  };
  const text = new TextDecoder().decode(bytes);
  const whole = parse(text);
  if (whole.length) return whole;
  const parts = text.split(format === "yaml" ? /^(?=---\s)/m : "\n")
    .filter((part) => part.trim());
  const isParsed = format || parts.every((part) => parse(part).length);
  return isParsed ? parts.flatMap(parse) : [];
}

/**
 * Whether redaction leaves a file usable. What parsed before must still parse, and a
 * YAML record of swamp's must also keep the fields by which swamp finds the record.
 */
function isStillReadable(
  path: string,
  format: ContentFormat | undefined,
  original: Uint8Array,
  redacted: Uint8Array,
): boolean {
  if (namedVersion(path, original) !== undefined) return false;
  const old = documentsIn(original, format);
  if (old.length === 0) return true;
  const documents = documentsIn(redacted, format);
  if (countKeys(documents) < countKeys(old)) return false;
  if (format === "yaml" && !keepsText(old, documents)) return false;
  const [[before], [after]] = [old, documents];
  if (!path.endsWith(".yaml") || !isObject(before)) return true;
  const isSame = (a: unknown, b: unknown): boolean =>
    JSON.stringify(a) === JSON.stringify(b);
  return isObject(after) &&
    NEEDED_TAGS.every((tag) =>
      isSame(fieldOf(before.tags, tag), fieldOf(after.tags, tag))
    ) &&
    Object.entries(before).every(([key, value]) =>
      Object.hasOwn(after, key) &&
      (!NEEDED_FIELD.test(key) || isSame(value, after[key]))
    );
}

/**
 * Counts keys and elements at all depths. If redaction makes two keys equal, the
 * count drops.
 */
function countKeys(value: unknown): number {
  if (typeof value !== "object" || value === null) return 0;
  return Object.values(value).reduce((sum, it) => sum + 1 + countKeys(it), 0);
}

/**
 * Whether every string is still a string. In YAML, changing an unquoted string's
 * digits can make it a number.
 */
function keepsText(before: unknown, after: unknown): boolean {
  if (typeof before === "string") return typeof after === "string";
  if (typeof before !== "object" || before === null) return true;
  const others = new Map(Object.entries(after ?? {}));
  return Object.entries(before).every(([key, value]) =>
    !others.has(key) || keepsText(value, others.get(key))
  );
}
