/** Whether a claim on a lock belongs to a dead process of this machine. */
import { hostname, tmpdir } from "node:os";
import { join } from "node:path";
import { Presence, probePresence, removeIfPresent } from "../presence.ts";
import type { Claim } from "../store/format.ts";

function presencePath(nonce: string): string {
  return join(tmpdir(), `swamp-mongodb-lock-${nonce}`);
}

/** Shows that a claim's process lives. Without it, the TTL alone decides. */
export function showPresence(nonce: string): Presence | undefined {
  try {
    return new Presence(presencePath(nonce), { watched: false });
  } catch {
    return undefined;
  }
}

/** True only on proof: the claim's file is here, and nobody has it locked. */
export function isDead({ nonce, hostname: host }: Claim): boolean {
  return host === hostname() && /^[0-9a-f-]{36}$/.test(nonce) &&
    probePresence(presencePath(nonce)) === "dead";
}

/** Tidies up after a dead process whose claim is gone from the store. */
export function forgetDead(nonce: string): void {
  try {
    removeIfPresent(presencePath(nonce));
  } catch {
    // Another user's file: harmless where it is.
  }
}
