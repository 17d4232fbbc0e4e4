/** Who this process is, for locks and commits. */
import { hostname, userInfo } from "node:os";

/** `user@host`. */
export function userAtHost(): string {
  const user = Deno.env.get("USER") || Deno.env.get("USERNAME") || account();
  return `${user}@${hostname()}`;
}

/** Containers and CI often set no variable, and some run as a bare number. */
function account(): string {
  try {
    const { username } = userInfo();
    if (username) return username;
  } catch {
    // The system's list of users lacks this one.
  }
  const uid = Deno.uid();
  return uid === null ? "unknown" : `uid-${uid}`;
}
