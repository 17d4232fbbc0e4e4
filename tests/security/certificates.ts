// A private certificate authority, made with openssl.
import { execFileSync } from "node:child_process";

/** `file` holds the authority's certificate. */
export function createAuthority(dir: string, name: string) {
  const create = (stem: string, subject: string, ...more: string[]) =>
    execFileSync("openssl", [
      ..."req -x509 -days 2 -nodes -newkey rsa:2048".split(" "),
      ...["-keyout", `${stem}.key`, "-out", `${stem}.crt`, "-subj", subject],
      ...more,
    ], { cwd: dir, stdio: "pipe" });
  create(name, `/CN=${name}`);

  return {
    file: `${dir}/${name}.crt`,

    /** Gives a file that holds a new certificate and its key. */
    issue(stem: string, subject: string, altName: string): string {
      create(
        stem,
        subject,
        ...["-CA", `${name}.crt`, "-CAkey", `${name}.key`],
        ...["-addext", "basicConstraints=critical,CA:FALSE"],
        ...["-addext", `subjectAltName=${altName}`],
      );
      const read = (end: string) =>
        Deno.readTextFileSync(`${dir}/${stem}.${end}`);
      Deno.writeTextFileSync(`${dir}/${stem}.pem`, read("crt") + read("key"));
      return `${dir}/${stem}.pem`;
    },
  };
}
