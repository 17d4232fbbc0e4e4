/** Deno's TLS cannot use an encrypted client key, so it is decrypted here. */
import { createPrivateKey } from "node:crypto";
import { DatastoreError, messageOf, quote } from "../errors.ts";
import type { ParsedUri } from "./uri.ts";

const ENCRYPTED_KEY =
  /-----BEGIN (?:ENCRYPTED PRIVATE KEY-----|\w+ PRIVATE KEY-----\s+Proc-Type: 4,ENCRYPTED)[^]*?-----END [\w ]+-----/;

/** The client's certificates and plain key, if the URI names an encrypted one. */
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
