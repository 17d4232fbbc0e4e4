/** This process: who it is, and the little state that all of its parts share. */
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

/**
 * swamp makes many providers in one process and passes nothing between them, so
 * these few things have to be shared. No other module keeps state of its own.
 */
type SharedState =
  /** The driver's clients, one for each address and login. */
  | "connections"
  /** The locks that are held, which a push made by another provider relies on. */
  | "leases"
  /** The marks of each cache, which any sync service may have to push. */
  | "marks"
  /** The repo that swamp named last, for a provider that was told none. */
  | "repo"
  /** When long disk work last let the event loop run. */
  | "turn";

const shared = new Map<SharedState, unknown>();

/** The process's one value of that name, which `create` makes at first use. */
export function processWide<T>(name: SharedState, create: () => T): T {
  if (!shared.has(name)) shared.set(name, create());
  return shared.get(name) as T;
}
