/** Cache-relative paths: `/` between names, and "" for the cache itself. */
import { Buffer } from "node:buffer";
import { DatastoreError, quote } from "./errors.ts";
import { MAX_NAME_BYTES, MAX_PATH_BYTES } from "./limits.ts";

/**
 * The reason why `path` is not a valid file path in a cache; `undefined` if it
 * is valid.
 */
export function pathProblem(path: string): string | undefined {
  // One UTF-16 unit takes at most three bytes in UTF-8, so a short path cannot
  // exceed either limit.
  if (path.length > MAX_NAME_BYTES / 3) {
    if (Buffer.byteLength(path) > MAX_PATH_BYTES) {
      return `it is longer than the limit of ${MAX_PATH_BYTES} bytes`;
    }
    if (path.split("/").some((it) => Buffer.byteLength(it) > MAX_NAME_BYTES)) {
      return `a name in it is longer than the limit of ${MAX_NAME_BYTES} bytes`;
    }
  }
  if (/^(\/|[A-Za-z]:\/)/.test(path)) return "it is absolute";
  if (/(^|\/)\.{0,2}(\/|$)/.test(path)) {
    return 'it has an empty, "." or ".." part';
  }
  if (path.includes("\\")) return "it has a backslash";
  if (path.includes("\0") || !path.isWellFormed()) return "it is not text";
  if (Deno.build.os === "windows" && isRefusedByWindows(path)) {
    return "Windows does not allow such a name";
  }
}

/**
 * Whether a name in `path` is invalid on Windows, is a device name such as NUL,
 * or looks like an 8.3 short name.
 */
export function isRefusedByWindows(path: string): boolean {
  return path.split("/").some((name) =>
    /[:*?"<>|\p{Control}]|[. ]$/u.test(name) ||
    /^(CON|PRN|AUX|NUL|CONIN\$|CONOUT\$|(COM|LPT)[1-9¹²³]) *(\.|$)/i.test(
      name,
    ) ||
    /^(?=[^.]{3,8}(\.|$))[^.]+~\d+(\.[^.]{1,3})?$/.test(name)
  );
}

/** Returns `path`, or throws if it is not valid. */
export function checkedPath(path: string): string {
  const problem = typeof path === "string"
    ? pathProblem(path)
    : "it is not text";
  if (!problem) return path;
  throw new DatastoreError(
    "bad_input",
    `Cannot use the path ${quote(String(path))}: ${problem}. Give a path ` +
      'relative to the cache with "/" between names, or rename the file.',
  );
}

/** Joins names, leaving out the empty ones. */
export function joinPath(...parts: (string | undefined)[]): string {
  return parts.filter(Boolean).join("/");
}

/** The directory that holds `path`. */
export function parentOf(path: string): string {
  return path.slice(0, Math.max(0, path.lastIndexOf("/")));
}

/** The last name of `path`. */
export function nameOf(path: string): string {
  return path.slice(path.lastIndexOf("/") + 1);
}

/** The first name of `path`. */
export function firstNameOf(path: string): string {
  const end = path.indexOf("/");
  return end < 0 ? path : path.slice(0, end);
}

/** The directories above `path`, nearest first, without the cache itself. */
export function* ancestorsOf(path: string): Generator<string> {
  for (let dir = parentOf(path); dir; dir = parentOf(dir)) yield dir;
}

/** The directories above any of `paths`. */
export function directoriesAbove(paths: Iterable<string>): Set<string> {
  const directories = new Set<string>();
  for (const path of paths) {
    for (const directory of ancestorsOf(path)) {
      if (directories.has(directory)) break;
      directories.add(directory);
    }
  }
  return directories;
}

/** Whether `path` is `directory` or lies below it. */
export function isWithin(path: string, directory: string): boolean {
  return directory === "" || path === directory ||
    (path[directory.length] === "/" && path.startsWith(directory));
}

/** Whether `path`, or a directory above it, is in `paths`. */
export function isCovered(path: string, paths: ReadonlySet<string>): boolean {
  for (let at = path; at; at = parentOf(at)) if (paths.has(at)) return true;
  return false;
}

/**
 * The inclusive start and exclusive end of the paths below `directory`. "0" is
 * the byte after "/".
 */
export function rangeBelow(directory: string): [string, string] {
  return [`${directory}/`, `${directory}0`];
}
