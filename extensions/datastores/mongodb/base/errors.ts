/** The errors that users see, and the quoting that makes their text safe to print. */

/** Every kind of failure; docs/errors.md gives the remedy for each. */
export type ErrorCode =
  | "bad_config"
  | "bad_input"
  | "unreachable"
  | "bad_credentials"
  | "tls_failure"
  | "not_authorized"
  | "not_primary"
  | "no_majority"
  | "overloaded"
  | "unsupported"
  | "store_full"
  | "writes_blocked"
  | "server_error"
  | "newer_format"
  | "damaged_store"
  | "damaged_content"
  | "store_busy"
  | "over_limit"
  | "cache_failure"
  | "conflict"
  | "name_collision"
  | "namespace_taken"
  | "lock_timeout"
  | "lock_lost";

/** A failure whose message names the cause and the remedy. */
export class DatastoreError extends Error {
  override name = "DatastoreError";

  constructor(readonly code: ErrorCode, message: string) {
    super(message);
  }
}

/** A lock stayed taken for longer than the caller would wait. */
export class LockTimeoutError extends DatastoreError {
  override name = "LockTimeoutError";

  constructor(
    readonly lockKey: string,
    readonly holder: { holder: string; pid: number } | null,
    readonly waitedMs: number,
  ) {
    const cause = holder
      ? `it is held by ${printable(`${holder.holder} (pid ${holder.pid})`)}`
      : "it was not granted in time";
    const model = /(?:^|\/)data\/(.+)\/\.lock$/.exec(lockKey)?.[1];
    const which = model ? ` --model ${printable(model)}` : "";
    super(
      "lock_timeout",
      `Gave up on lock "${printable(lockKey)}" after ${waitedMs} ms: ` +
        `${cause}. ` +
        "Try again, raise SWAMP_LOCK_TIMEOUT_MS, or free a stuck lock with " +
        `\`swamp datastore lock release --force${which}\`.`,
    );
  }
}

/** A push relied on a lock that this process no longer holds. */
export class LockLostError extends DatastoreError {
  override name = "LockLostError";

  constructor(readonly lockKey: string) {
    super(
      "lock_lost",
      `Lost lock "${printable(lockKey)}": it expired or was released before ` +
        "the commit. Nothing was committed and your files are still in the " +
        "cache; run `swamp datastore sync` to push them.",
    );
  }
}

/** A revision's stored content is missing or does not match its hash. */
export class DamagedContentError extends DatastoreError {
  override name = "DamagedContentError";

  constructor(readonly path: string, readonly reason: string) {
    super(
      "damaged_content",
      `The store's copy of ${quote(path)} is damaged: ${reason}. Run the ` +
        "admin operation `check` with `repair` on a machine that has the " +
        "file. If none has it, delete or overwrite it through swamp, as with " +
        "`swamp data delete`.",
    );
  }
}

/**
 * The error for an operation that gave up because other commits kept forcing it
 * to start over.
 */
export function storeBusy(operation: string): DatastoreError {
  return new DatastoreError(
    "store_busy",
    `The store kept changing under this ${operation}. Nothing was lost; ` +
      "run the command again.",
  );
}

/** Throws the `AbortError` that swamp expects, whatever the signal's reason. */
export function throwIfAborted(signal?: AbortSignal): void {
  if (signal?.aborted) throw abortError();
}

/** The error of a call that was cut off by its signal. */
export function abortError(): Error {
  return new DOMException("The datastore call was aborted.", "AbortError");
}

/** Untrusted text, made short and safe to print. */
export function quote(text: string): string {
  const short = text.length > 300 ? `${text.slice(0, 300)}…` : text;
  return printable(JSON.stringify(short));
}

/**
 * Escapes the control characters that could manipulate a terminal or reorder
 * the displayed text.
 */
export function printable(text: string): string {
  return text.replace(
    /[\p{Control}\p{Bidi_Control}\u2028\u2029]/gu,
    (it) => `\\u${it.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

/** The message of anything thrown. */
export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
