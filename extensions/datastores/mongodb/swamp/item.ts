/**
 * Rules that keep swamp's data items consistent, shared by sync, `restore` and
 * `import`. Nothing here touches the disk or the store.
 */
import { Buffer } from "node:buffer";
import { type ChunkedContent, sha256 } from "../base/hashing.ts";
import {
  directoriesAbove,
  isCovered,
  nameOf,
  parentOf,
} from "../base/paths.ts";
import { filesOfVersion, itemOf } from "./layout.ts";

const VERSION_LINE = /^version: *\d+(?=\r?$)/m;

/** The content of a `latest` file, ready to be written or uploaded. */
export interface Latest extends ChunkedContent {
  version: number;
  readChunk(): Uint8Array;
}

/**
 * The version that `latest` should name: the highest of `candidates` that has its
 * metadata, since swamp cannot read the others. If none has, the highest with a file.
 */
export function newestVersion(
  item: string,
  candidates: Iterable<number>,
  exists: (path: string) => boolean,
): number | undefined {
  const versions = [...new Set(candidates)].sort((a, b) => b - a);
  const highestWith = (name: string): number | undefined =>
    versions.find((version) => exists(`${item}/${version}/${name}`));
  return highestWith("metadata.yaml") ?? highestWith("raw");
}

/** A `latest` file that names `version`. */
export function latestNaming(version: number): Latest {
  const bytes = new TextEncoder().encode(String(version));
  const hash = sha256(bytes);
  const size = bytes.length;
  return { hash, size, chunks: [hash], version, readChunk: () => bytes };
}

/** Rewrites a version's `metadata.yaml` to state another version number. */
export function renumbered(metadata: Uint8Array, version: number): Uint8Array {
  return asBytes(asText(metadata).replace(VERSION_LINE, `version: ${version}`));
}

/**
 * The two writes that put a version into `directory`, whose name is the version's new
 * number. `upload` turns the rewritten metadata into content. A file that the version
 * lacks gets `null` as its content. Without `pushedBy`, the store credits this user.
 */
export async function renumberingWrites<Content>(
  directory: string,
  version: {
    metadata: Uint8Array | null;
    raw: Content | null;
    pushedBy?: string | null;
  },
  upload: (path: string, bytes: Uint8Array) => Promise<Content>,
): Promise<
  { path: string; content: Content | null; pushedBy?: string | null }[]
> {
  const { metadata, raw, pushedBy } = version;
  const [path, rawPath] = filesOfVersion(directory);
  const content = metadata &&
    await upload(path, renumbered(metadata, Number(nameOf(directory))));
  return [{ path, content, pushedBy }, { path: rawPath, content: raw }];
}

/** "json" includes JSON Lines. */
export type ContentFormat = "json" | "yaml";

/** The format that a version's `metadata.yaml` states for the version's content. */
export function statedFormat(metadata: Uint8Array): ContentFormat | undefined {
  const format = /^contentType:.*(json|yaml)/m.exec(asText(metadata))?.[1];
  return format as ContentFormat | undefined;
}

/**
 * A workflow run's record refers to its reports by id and version. Returns `record`
 * with the report that `metadata` describes pointed at `version`, or `undefined` if
 * the record does not refer to that report.
 */
export function relinked(
  record: Uint8Array,
  metadata: Uint8Array,
  version: number,
): Uint8Array | undefined {
  const id = fieldOf(metadata, "id")?.match(/^[\w-]+$/)?.[0];
  const link = new RegExp(`(dataId: ${id}\\r?\\n.*\\r?\\n *version: )\\d+`);
  if (!id || !link.test(asText(record))) return undefined;
  return asBytes(asText(record).replace(link, (_, start) => start + version));
}

/** Decodes as Latin-1, so that `asBytes` restores any bytes exactly. */
function asText(bytes: Uint8Array): string {
  return Buffer.from(bytes).toString("latin1");
}

function asBytes(text: string): Uint8Array {
  return Buffer.from(text, "latin1");
}

/**
 * A name cannot be both a file and a directory. Returns a test of why a path cannot
 * exist beside `files`: "directory" if a directory has the path's name, or "file"
 * if a file has the name of one of its parents.
 */
export function clashWith(
  files: Iterable<string>,
): (path: string) => "directory" | "file" | undefined {
  const names = new Set(files);
  const directories = directoriesAbove(names);
  return (path) => {
    if (directories.has(path)) return "directory";
    if (isCovered(parentOf(path), names)) return "file";
  };
}

/**
 * The paths in `others` that affect any of `paths`: the same file, another file of
 * the same item, or a file whose name clashes with a directory.
 */
export function bearingOn(
  paths: Iterable<string>,
  others: Iterable<string>,
): string[] {
  let bears: (path: string) => boolean;
  // Build the test lazily: `others` is usually empty, and `paths` can be long.
  return Iterator.from(others)
    .filter((path) => (bears ??= bearingTest([...paths]))(path)).toArray();
}

function bearingTest(paths: readonly string[]): (path: string) => boolean {
  const items = new Set(paths.map(itemOf));
  const clash = clashWith(paths);
  return (path) => items.has(itemOf(path)) || clash(path) !== undefined;
}

/** The size that a version's `metadata.yaml` gives for its content. */
export function statedSize(metadata: Uint8Array): number | undefined {
  const size = fieldOf(metadata, "size");
  return size === undefined ? undefined : Number(size);
}

/** The SHA-256 that a version's `metadata.yaml` gives for its content. */
export function statedChecksum(metadata: Uint8Array): string | undefined {
  return fieldOf(metadata, "checksum");
}

/** When a version was made, in milliseconds; `NaN` if its metadata does not say. */
export function createdAt(metadata: Uint8Array): number {
  return Date.parse(fieldOf(metadata, "createdAt") ?? "");
}

/**
 * Whether a version is the marker that swamp leaves under an item's old name after
 * a rename.
 */
export function isRenameMarker(metadata: Uint8Array): boolean {
  return /^renamedTo:/m.test(asText(metadata));
}

/** The id in a model's, a workflow's or a vault's definition. */
export function idOfDefinition(definition: Uint8Array): string | undefined {
  return fieldOf(definition, "id");
}

/**
 * The latest start or completion time in a run's record, which is when swamp wrote
 * the record.
 */
export function timeOfRecord(record: Uint8Array): Date | undefined {
  const time = asText(record)
    .matchAll(/^[ -]*(?:startedAt|completedAt): *['"]?(\d[\w:.+-]+)/gm)
    .reduce((last, [, text]) => Math.max(last, Date.parse(text) || 0), 0);
  return time ? new Date(time) : undefined;
}

/**
 * A top-level field of a YAML file that swamp wrote, if the value is one word.
 * Needs no parser.
 */
function fieldOf(yaml: Uint8Array, name: string): string | undefined {
  const line = new RegExp(`^${name}: *['"]?([\\w:.+-]+)['"]?\\r?$`, "m");
  return line.exec(asText(yaml))?.[1];
}

/**
 * The number in a version floor file, above which swamp numbers an item's new
 * versions; 0 if there is none.
 */
export function floorIn(floor?: Uint8Array): number {
  return Number(new TextDecoder().decode(floor)) || 0;
}

/** Whether a version's `metadata.yaml` says that the version's content is JSON. */
export function holdsJson(metadata: Uint8Array): boolean {
  return statedFormat(metadata) === "json";
}
