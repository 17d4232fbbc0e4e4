/**
 * This process's user and host, and the state that is shared across the whole
 * process.
 */
import { hostname, userInfo } from "node:os";

/** `user@host`. */
export function userAtHost(): string {
  const user = Deno.env.get("USER") || Deno.env.get("USERNAME") || account();
  return `${user}@${hostname()}`;
}

/**
 * The user's name from the system, or else the uid. Containers and CI often do
 * not set USER, and some run under a uid with no name.
 */
function account(): string {
  try {
    const { username } = userInfo();
    if (username) return username;
  } catch {
    // The uid has no entry in the system's list of users.
  }
  const uid = Deno.uid();
  return uid === null ? "unknown" : `uid-${uid}`;
}

/**
 * The names of all process-wide state. swamp creates many providers in one
 * process and passes nothing between them, so they share these values. No other
 * module keeps global state.
 */
type SharedState =
  /** The driver's clients, one for each address and login. */
  | "connections"
  /**
   * The locks that this process holds. A push from another provider needs to
   * know them.
   */
  | "leases"
  /**
   * The paths that swamp has marked dirty in each cache. Any sync service may
   * have to push them.
   */
  | "marks"
  /**
   * The repo directory that swamp passed last, for a provider that was given
   * none.
   */
  | "repo"
  /** When long disk work last let the event loop run. */
  | "turn";

const shared = new Map<SharedState, unknown>();

/** The process-wide value called `name`. `create` makes it on first use. */
export function processWide<T>(name: SharedState, create: () => T): T {
  if (!shared.has(name)) shared.set(name, create());
  return shared.get(name) as T;
}
