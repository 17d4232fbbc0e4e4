/** Who this process is, for locks and commits. */
import { hostname } from "node:os";

/** `user@host`. */
export function userAtHost(): string {
  const user = Deno.env.get("USER") ?? Deno.env.get("USERNAME") ?? "unknown";
  return `${user}@${hostname()}`;
}
