/** What the driver's errors mean: try again, or tell the user what to do. */
import {
  MongoError,
  MongoNetworkError,
  MongoServerError,
  MongoServerSelectionError,
} from "npm:mongodb@7.10.1";
import {
  DatastoreError,
  type ErrorCode,
  messageOf,
  printable,
} from "../../base/errors.ts";
import { redact, type Target } from "../../config/target.ts";
import { damagedStore } from "../format.ts";

const UNAUTHORIZED = 13;
const AUTHENTICATION_FAILED = 18;
const NAMESPACE_NOT_FOUND = 26;
const MAX_TIME_EXPIRED = 50;
const WRITE_CONCERN_FAILED = 64;
const USER_WRITES_BLOCKED = 371;
const DUPLICATE_KEY = 11000;
const ATLAS_ERROR = 8000;
const OVERLOADED = "SystemOverloadedError";

/** The server is short of memory, connections or room in its queues. */
const OVERLOAD_CODES: ReadonlySet<unknown> = new Set(
  [365, 402, 407, 433, 449, 450, 462],
);
/**
 * Transient errors, which are worth a retry. The list covers `RetriableError`
 * in the server's error_codes.yml.
 */
const PASSING_CODES: ReadonlySet<unknown> = new Set([
  ...OVERLOAD_CODES,
  // Elections, shutdowns and upgrades.
  ...[91, 133, 134, 189, 358, 10107, 11600, 11602, 13435, 13436, 10045600],
  // A router's connections to its shards.
  ...[6, 7, 89, 202, 317, 384, 9001, 91331],
  // Data that is moving between shards.
  ...[150, 249, 406, 412, 453, 13388],
  // Lost cursors, and waits that ran out.
  ...[43, 64, 175, 237, 262, 50915],
]);
const NOT_PRIMARY_CODES: ReadonlySet<unknown> = new Set([10107, 13435]);
/**
 * The server rejects our cluster time, because another cluster signed it or it
 * is far in the future.
 */
const UNKNOWN_TIME_CODES: ReadonlySet<unknown> = new Set([204, 205, 211]);
/** An exceeded quota, and a full disk. */
const FULL_CODES: ReadonlySet<unknown> = new Set([12501, 14031]);
/**
 * An unknown command, stage or operator, as reported by MongoDB and by
 * compatible servers.
 */
const UNSUPPORTED_CODES: ReadonlySet<unknown> = new Set(
  [59, 115, 168, 238, 303, 304, 40324],
);
/** One of our pipelines met a stored field of an unexpected type. */
const WRONG_TYPE_CODES: ReadonlySet<unknown> = new Set(
  [14, 16554, 28651, 40390],
);
/**
 * Socket errors. During a write, the driver throws them without wrapping them
 * in a `MongoError`.
 */
const BROKEN_SOCKET =
  /^(EPIPE|ECONN(RESET|ABORTED)|ENOTCONN|ETIMEDOUT|E(HOST|NET)(UNREACH|DOWN)|ERR_STREAM_\w+|ERR_SOCKET_CLOSED\w*)$/;
const NO_CONNECTION = /\b(ECONNREFUSED|ENOTFOUND|EAI_AGAIN|query(Srv|Txt))\b/;
/**
 * A server that rejects the client's certificate just closes the connection, so
 * these words are the only sign.
 */
const HUNG_UP = /\b(closed|ECONNRESET|EPIPE)\b/;
const TLS_TROUBLE =
  /certificate|\b(tls|ssl)\b|UnknownIssuer|NotValidForName|fatal alert|corrupt message/i;

/** The server's error code, also from inside a bulk write's error. */
export function codeOf(error: unknown): unknown {
  return (error as { code?: unknown } | undefined)?.code;
}

/**
 * A `catch` handler that treats a collection that does not exist as empty.
 * `$collStats` fails on such a collection, and so does a pipeline that joins
 * one on a MongoDB 5.0 router.
 */
export function noneIfMissing(error: unknown): never[] {
  if (codeOf(error) === NAMESPACE_NOT_FOUND) return [];
  throw error;
}

/** Whether a write failed only because some `_id`s exist already. */
export function isDuplicate(error: unknown): boolean {
  const { writeErrors, result } = error as {
    writeErrors?: unknown[];
    result?: { getWriteConcernError?(): unknown };
  };
  return codeOf(error) === DUPLICATE_KEY && !result?.getWriteConcernError?.() &&
    (writeErrors ?? []).every((each) => codeOf(each) === DUPLICATE_KEY);
}

/** Whether the error is transient, so that a retry may succeed. */
export function isPassing(error: unknown, everAnswered: boolean): boolean {
  if (BROKEN_SOCKET.test(String(codeOf(error)))) return true;
  if (!(error instanceof MongoError)) return false;
  if (error instanceof MongoServerSelectionError) return everAnswered;
  if (isTlsTrouble(error.message) && !everAnswered) return false;
  if (error.hasErrorLabel("RetryableError")) return true;
  // A server that labels overloads also adds "RetryableError" when a retry is
  // safe, and that label is absent here.
  if (error instanceof MongoServerError && error.hasErrorLabel(OVERLOADED)) {
    return false;
  }
  // A bulk write wraps the error that interrupted it, so check the inner error
  // too. A duplicate key is transient when two upserts race.
  const inner = (error as { errorResponse?: unknown }).errorResponse;
  return error instanceof MongoNetworkError || PASSING_CODES.has(error.code) ||
    error.code === DUPLICATE_KEY || isPassing(inner, everAnswered);
}

/** Whether the server rejected the request, and a retry would not help. */
export function isRefusal(error: unknown): boolean {
  return error instanceof MongoServerError && !isPassing(error, true);
}

/** Whether a failed write of one document to a standalone server is known to have had no effect. */
export function hadNoEffect(error: unknown): boolean {
  return error instanceof MongoServerSelectionError || isOverload(error) ||
    (error instanceof MongoError && error.hasErrorLabel("RetryableError"));
}

/** Whether the primary took a write, but too few members confirmed it in time. */
export function lacksMajority(error: unknown): boolean {
  return codeOf(error) === WRITE_CONCERN_FAILED;
}

/**
 * Whether the server rejected the client's cluster time. This happens after the
 * server was replaced, as by a restore.
 */
export function isAheadOfServer(error: unknown): boolean {
  return isRefusal(error) && codeOf(error) !== UNAUTHORIZED &&
    (UNKNOWN_TIME_CODES.has(codeOf(error)) ||
      messageOf(error).includes("afterClusterTime"));
}

/** Whether the server ended a request at its `maxTimeMS`. */
export function isTimeLimit(error: unknown): boolean {
  return codeOf(error) === MAX_TIME_EXPIRED;
}

/** Whether the server turned the request away to shed load. */
export function isOverload(error: unknown): error is MongoServerError {
  return error instanceof MongoServerError &&
    (error.hasErrorLabel(OVERLOADED) || OVERLOAD_CODES.has(error.code));
}

/** Whether the server is set to refuse every user's writes. */
export function isWriteBlock(error: unknown): boolean {
  return codeOf(error) === USER_WRITES_BLOCKED;
}

/**
 * The pause before retrying an overloaded server. It doubles with each failure,
 * and is randomised so that clients do not all retry together.
 */
export function overloadPauseMs(
  { errorResponse }: MongoServerError,
  failures: number,
): number {
  const asked = Number(errorResponse.baseBackoffMS);
  const longest = Math.min(
    (asked > 0 ? asked : 100) * 2 ** (failures + 1),
    5000,
  );
  return longest * (1 + Math.random()) / 2;
}

/**
 * The error for a URI that leads to a single member that is not the primary.
 */
export function notPrimary(
  { hosts }: Target,
  primary?: string,
): DatastoreError {
  const instead = primary ? `, which is ${printable(primary)}` : "";
  return new DatastoreError(
    "not_primary",
    `MongoDB at ${hosts} is a secondary, so it takes no writes and its data ` +
      `may be old. Point the URI or its tunnel at the primary${instead}, or ` +
      "name all members and remove directConnection=true.",
  );
}

/**
 * The error for a replica set with too few members up to make a write durable.
 */
export function noMajority(
  { hosts }: Target,
  symptom = "has a primary, but cannot confirm a write",
): DatastoreError {
  return new DatastoreError(
    "no_majority",
    `MongoDB at ${hosts} ${symptom}: no majority of its members answers. ` +
      "Bring back those that rs.status() shows as down or behind; an arbiter " +
      "confirms no writes. Then run the command again.",
  );
}

/**
 * Whether a message is about TLS. Host names are ignored, since one may be
 * called "tls.example.com".
 */
function isTlsTrouble(message: string): boolean {
  return !NO_CONNECTION.test(message) &&
    TLS_TROUBLE.test(message.replace(/\S+:\d+\b/g, ""));
}

/**
 * Replaces the positions of unknown URI options in the driver's message with
 * the options' names.
 */
function withOptionNames(message: string, { address }: Target): string {
  // If a secret in the URI contains "&", its remainder looks like an option's
  // name. Do not print that.
  if (/password=|properties=/i.test(address)) return message;
  const names = [...new URLSearchParams(address.split("?")[1]).keys()];
  return message.replace(
    /, at positions?: ([\d, ]+)/,
    (_, positions: string) =>
      `: ${positions.split(",").map((at) => names[+at - 1]).join(", ")}`,
  );
}

/**
 * Whether the driver threw the error. That includes the socket, file and DNS
 * errors that it does not wrap.
 */
function isFromDriver(error: unknown): boolean {
  if (error instanceof MongoError) return true;
  if (!(error instanceof Error) || error instanceof DatastoreError) {
    return false;
  }
  const code = String(codeOf(error));
  return "syscall" in error || BROKEN_SOCKET.test(code) ||
    /^(E[A-Z]+|EAI_\w+|ERR_(TLS|SSL|OSSL)_\w+)$/.test(code);
}

/** Turns a driver's error into one with a remedy and without secrets. */
export function explain(error: unknown, target: Target): unknown {
  if (!isFromDriver(error)) return error;
  const inner = (error as { errorResponse?: unknown }).errorResponse;
  if (inner instanceof MongoError) return explain(inner, target);

  // Classify by the unredacted message. Redacting a short password could alter
  // the words that we look for.
  const said = messageOf(error);
  const detail = printable(
    redact(withOptionNames(said, target), target).slice(0, 300),
  );
  const { hosts, database, username } = target;
  const code = codeOf(error);
  const failure = (kind: ErrorCode, message: string): DatastoreError =>
    new DatastoreError(kind, message);

  if (
    code === AUTHENTICATION_FAILED ||
    /^(bad auth|Could not find user)/i.test(said)
  ) {
    return failure(
      "bad_credentials",
      `MongoDB at ${hosts} rejected the credentials. Check the user's name ` +
        "and password, and that authSource in the URI names the database " +
        "in which the user was created.",
    );
  }
  // Atlas uses one error code for every refusal, so only the message tells them
  // apart.
  const atlasSays = (words: RegExp): boolean =>
    code === ATLAS_ERROR && words.test(said);
  if (
    code === UNAUTHORIZED || atlasSays(/user is not allowed|not authorized/i)
  ) {
    const remedy = username || target.options.has("authmechanism")
      ? "Grant the user the readWrite role on it; the read role can only pull."
      : "Set username and passwordEnv: the server requires a login.";
    return failure(
      "not_authorized",
      `Not authorized: no rights for this on database "${database}". ${remedy}`,
    );
  }
  if (FULL_CODES.has(code) || atlasSays(/space quota/i)) {
    return failure(
      "store_full",
      `The store is full: MongoDB at ${hosts} takes no more writes ` +
        `(${detail}). Your files are still in the cache. Give the server ` +
        "more space, or run the admin operation `gc --history-days 0 " +
        "--confirm` from the command line; then run `swamp datastore sync`.",
    );
  }
  if (isWriteBlock(error)) {
    return failure(
      "writes_blocked",
      `MongoDB at ${hosts} blocks all writes (${detail}). Your files are ` +
        "still in the cache, and pulls still work. If its disk is nearly " +
        "full, add space; otherwise ask its administrator, since a migration " +
        "blocks writes too. Then run `swamp datastore sync`.",
    );
  }
  if (atlasSays(/too long/i)) {
    return failure(
      "bad_config",
      `Atlas refused a name (${detail}). Shorten database or prefix in the ` +
        "config: Free and Flex clusters allow 38 bytes for the database, and " +
        "80 for both together.",
    );
  }
  if (UNSUPPORTED_CODES.has(code) || atlasSays(/not allowed/i)) {
    return failure(
      "unsupported",
      `The server at ${hosts} lacks a feature that this datastore needs ` +
        `(${detail}). Use MongoDB 5.0 or later, or an Atlas tier that has it.`,
    );
  }
  if (isOverload(error)) {
    return failure(
      "overloaded",
      `MongoDB at ${hosts} is overloaded, and turned the request away ` +
        `(${detail}). Nothing was lost. Run the command again later, or give ` +
        "the server more capacity.",
    );
  }
  if (lacksMajority(error)) return noMajority(target);
  const isDirect = target.options.get("directconnection") === "true";
  if (isDirect && NOT_PRIMARY_CODES.has(code)) return notPrimary(target);
  if (/^Mongo(Parse|API|MissingCred|InvalidArg)/.test((error as Error).name)) {
    return failure(
      "bad_config",
      `The driver rejected the URI (${detail}). Correct its options.`,
    );
  }
  const fromServer = typeof code === "number" && !PASSING_CODES.has(code);
  const turnedDown = error instanceof MongoServerSelectionError &&
    target.options.has("tlscertificatekeyfile") && HUNG_UP.test(said);
  const unreadableFile = /^(ENOENT|EACCES|EISDIR)$/.test(String(code));
  if (!fromServer && (isTlsTrouble(said) || turnedDown || unreadableFile)) {
    return failure(
      "tls_failure",
      `The TLS connection to ${hosts} failed (${detail}). Check tls, ` +
        "tlsCAFile and tlsCertificateKeyFile in the URI, that the " +
        "server's certificate names this host, and that no IP access list " +
        "is in the way.",
    );
  }
  if (isPassing(error, true) || typeof code === "string") {
    return failure(
      "unreachable",
      `MongoDB at ${hosts} is unreachable (${detail}). Check that it runs ` +
        "and has a primary, that the host and port are right, that no " +
        "firewall or IP access list is in the way, and that the URI has " +
        "tls=true if the server requires it.",
    );
  }
  if (WRONG_TYPE_CODES.has(code) || said.includes("cannot nest $")) {
    return damagedStore(`a field has the wrong type (${detail})`);
  }
  return failure(
    "server_error",
    `MongoDB at ${hosts} failed a request (${detail}). Nothing was lost; ` +
      "look at the server's log and free space, then run the command again.",
  );
}
