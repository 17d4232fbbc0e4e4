/**
 * Parses a MongoDB URI. The driver's errors would quote the URI with its
 * password, so the driver only ever gets the URI without credentials.
 */
import { DatastoreError } from "../base/errors.ts";

/** A connection string with its credentials taken out. */
export interface ParsedUri {
  address: string;
  hosts: string;
  database?: string;
  username?: string;
  password?: string;
  /** The URI's options, with their names in lower case. */
  options: Map<string, string>;
}

/** A host name in any alphabet, or an IP address, with an optional port. */
const HOST = /^(\[[0-9a-f:.]+\]|[\p{L}\p{M}\p{N}_.%-]+)(:\d{1,5})?$/iu;
const SOCKET = /^[^:]*%2F[^:]*\.sock$/i;
/**
 * The options whose value may contain "@". In any other option, an "@" means
 * that an unescaped password has spilled into the query.
 */
const MAY_HAVE_AT_SIGN =
  /^(appName|auth(Source|MechanismProperties)|replicaSet|proxy\w+|tls\w+File(Password)?)=/i;
/**
 * Options that are dropped from the URI, because the connection sets them
 * itself. The driver would reject some of them as conflicting.
 */
const IGNORED_OPTION =
  /^(w|j|journal|readConcernLevel|readPreference(Tags)?|maxStalenessSeconds)=/i;
const ESCAPE_HINT = "If the password has one of : / ? # @ %, percent-encode " +
  "it, or leave it out of the URI and use username and passwordEnv";

/** Parses a URI; no error repeats any part of it. */
export function parseUri(pasted: string): ParsedUri {
  const uri = pasted.trim().replace(/^["'`“‘](.*)["'`”’]$/s, "$1").trim();
  const parts = /^(mongodb(?:\+srv)?:\/\/)([^/?]*)\/?([^?]*)(?:\?(.*))?$/s
    .exec(uri);
  if (!parts) throw bad("it must start with mongodb:// or mongodb+srv://");
  const [, scheme, authority, path, query = ""] = parts;
  const at = authority.lastIndexOf("@");
  const hosts = authority.slice(at + 1);
  const credentials = authority.slice(0, Math.max(0, at));

  if (/(^|:)<[\w -]+>(:|$)/.test(credentials)) {
    throw bad(
      "it still has a placeholder such as <db_password>. Put the real " +
        "value in its place, without the angle brackets",
    );
  }
  const pairs = query.split("&").filter(Boolean);
  // An unescaped "/" or "?" in the password ends the host part early, so the
  // user's name would be taken for the host. A later "@" reveals that.
  const cutShort = path.includes("@") ||
    pairs.some((pair) => pair.includes("@") && !MAY_HAVE_AT_SIGN.test(pair));
  if (
    !hosts.split(",").every((host) => HOST.test(host) || SOCKET.test(host)) ||
    cutShort || !pairs.every((pair) => /^\w+=/.test(pair))
  ) {
    throw bad(`its host, database or options are malformed. ${ESCAPE_HINT}`);
  }

  // Escape "@" in the options, or the driver would take everything before it
  // for credentials.
  const kept = pairs.filter((pair) => !IGNORED_OPTION.test(pair)).join("&")
    .replaceAll("@", "%40");
  const [username, ...password] = credentials.split(":");
  return {
    address: `${scheme}${hosts}/${path}${kept && `?${kept}`}`,
    hosts,
    database: decode(path),
    username: decode(username),
    password: decode(password.join(":")),
    options: new Map(pairs.map((pair) => {
      const [name, ...value] = pair.split("=");
      return [name.toLowerCase(), decode(value.join("=")) ?? ""];
    })),
  };
}

function decode(part: string): string | undefined {
  try {
    return decodeURIComponent(part) || undefined;
  } catch {
    throw bad(`it has a % that starts no escape. ${ESCAPE_HINT}`);
  }
}

function bad(problem: string): DatastoreError {
  return new DatastoreError("bad_config", `The URI is invalid: ${problem}`);
}
