/**
 * Resolves a config and its environment variables into the server, login and
 * database to use.
 */
import { createPrivateKey } from "node:crypto";
import { join } from "node:path";
import { DatastoreError, messageOf, quote } from "../base/errors.ts";
import { type Config, DATABASE_NAME } from "./schema.ts";
import { type ParsedUri, parseUri } from "./uri.ts";
import { readVariable, unfilledExpression } from "./variables.ts";

/** A server, a login and a database. */
export interface Target extends ParsedUri {
  database: string;
}

/**
 * The login mechanisms that work in swamp's bundle. This is an allow-list,
 * because the driver expands partial names and could arrive at MONGODB-AWS.
 */
const BUNDLED_MECHANISM =
  /^(|DEFAULT|PLAIN|SCRAM(-SHA(-1|-256)?)?|(MONGODB-)?(X509|OIDC))$/;
const NEEDS_NO_PASSWORD = /^MONGODB-(X509|OIDC)$/i;

/**
 * Reads the variables that `config` names, from the environment or `.env`. Does
 * not change the environment.
 */
export function resolveTarget(config: Config, repoDir: string): Target {
  const required = (name: string, what: string): string => {
    const value = readVariable(name, repoDir);
    if (value) return value;
    throw new DatastoreError(
      "bad_config",
      `${name} should hold ${what}, but it is not set. Export it, or add ` +
        `the line ${name}=... to ${join(repoDir, ".env")}.`,
    );
  };
  const uriText = config.uri ?? required(config.uriEnv!, "the URI");
  refuseUnfilled({ ...config, uri: uriText });
  const uri = parseUri(uriText);
  refuseUnbundled(uri);

  const database = config.database ?? uri.database ?? "swamp";
  if (!DATABASE_NAME.test(database)) {
    throw new DatastoreError(
      "bad_config",
      "The URI's database name is not one that MongoDB allows. Correct it, " +
        "or set database in the config.",
    );
  }
  const username = config.username ?? uri.username;
  if (config.password && !username) {
    throw new DatastoreError(
      "bad_config",
      "The config has a password but no user. Set username.",
    );
  }
  let password = config.password ??
    (username === uri.username ? uri.password : undefined);
  const mechanism = uri.options.get("authmechanism") ?? "";
  if (username && !password && !NEEDS_NO_PASSWORD.test(mechanism)) {
    password = required(config.passwordEnv, `the password of "${username}"`);
  }
  return { ...uri, database, username, password };
}

/**
 * Throws if a config value still has a `${{ }}` expression. The schema does not
 * check this, because swamp may validate a config before filling it in, and
 * commands that never connect should still work.
 */
function refuseUnfilled(config: Config): void {
  for (const [key, value] of Object.entries(config)) {
    const problem = unfilledExpression(value);
    if (!problem) continue;
    throw new DatastoreError(
      "bad_config",
      `The config's ${key} cannot be used: ${problem}.`,
    );
  }
}

/**
 * Throws for URI options that need one of the driver's optional modules, which
 * swamp does not bundle.
 */
function refuseUnbundled({ options }: ParsedUri): void {
  const refuse = (option: string, remedy: string): never => {
    throw new DatastoreError(
      "bad_config",
      `The URI's ${option} cannot work: it needs code that swamp does not ` +
        `bundle with an extension. ${remedy}`,
    );
  };
  const otherLogin = "Log in with a password or an X.509 certificate.";
  const mechanism = options.get("authmechanism")?.toUpperCase() ?? "";
  if (!BUNDLED_MECHANISM.test(mechanism)) {
    const name = /^[\w-]{1,20}$/.test(mechanism) ? `=${mechanism}` : "";
    refuse(`authMechanism${name}`, otherLogin);
  }
  if (mechanism.endsWith("OIDC")) {
    const properties = options.get("authmechanismproperties") ?? "";
    const [, environment] = /ENVIRONMENT:(\w+)/.exec(properties) ?? [];
    if (!environment || environment === "gcp") {
      const which = environment ? "ENVIRONMENT:gcp" : "no ENVIRONMENT";
      refuse(`authMechanism=MONGODB-OIDC with ${which}`, otherLogin);
    }
  }
  if (options.has("proxyhost")) {
    refuse(
      "proxyHost",
      "Use a tunnel to the primary, with directConnection=true.",
    );
  }
  // The driver uses the first listed compressor that the server supports, so
  // only a leading snappy is refused.
  if (/^snappy\b/.test(options.get("compressors") ?? "")) {
    refuse("compressors=snappy", "Use zlib or zstd, or leave it out.");
  }
}

/** `text` without any secret of `target`. */
export function redact(text: string, target: Target): string {
  const secrets = [...target.options]
    .filter(([name]) => /password|properties/.test(name))
    .map(([, value]) => value);
  for (const secret of [target.password, ...secrets]) {
    if (!secret) continue;
    text = text.replaceAll(secret, "***")
      .replaceAll(encodeURIComponent(secret), "***");
  }
  return text;
}

const ENCRYPTED_KEY =
  /-----BEGIN (?:ENCRYPTED PRIVATE KEY-----|\w+ PRIVATE KEY-----\s+Proc-Type: 4,ENCRYPTED)[^]*?-----END [\w ]+-----/;

/**
 * If the URI names a client certificate file with an encrypted key, returns the
 * certificates and the decrypted key.
 */
export function decryptedClientKey(
  { options }: ParsedUri,
): { cert: string; key: string } | undefined {
  const path = options.get("tlscertificatekeyfile");
  if (!path) return undefined;
  const refuse = (problem: string): DatastoreError =>
    new DatastoreError(
      "tls_failure",
      `The tlsCertificateKeyFile ${quote(path)} ${problem}.`,
    );
  let pem: string;
  try {
    pem = Deno.readTextFileSync(path);
  } catch (error) {
    throw refuse(`cannot be read (${messageOf(error)}). Correct the path`);
  }
  const [encrypted] = ENCRYPTED_KEY.exec(pem) ?? [];
  if (!encrypted) return undefined;
  const passphrase = options.get("tlscertificatekeyfilepassword");
  if (!passphrase) {
    throw refuse("is encrypted. Add tlsCertificateKeyFilePassword to the URI");
  }
  try {
    const key = createPrivateKey({ key: encrypted, passphrase })
      .export({ type: "pkcs8", format: "pem" });
    return { cert: pem.replace(encrypted, ""), key: String(key) };
  } catch {
    throw refuse(
      "cannot be decrypted. Check tlsCertificateKeyFilePassword, or encrypt " +
        "the key anew with `openssl pkcs8 -topk8 -v2 aes-256-cbc`",
    );
  }
}
