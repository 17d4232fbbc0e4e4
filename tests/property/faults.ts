// Injects a fault into one datastore call, at a chosen request.
import type { Relay, RelayRequest } from "../support/relay.ts";
import type { Fault } from "./steps.ts";

/**
 * Holds back the request that `fault` names while `strike` runs. Returns a
 * function that removes the hooks and tells whether the call reached that
 * request.
 */
export function arm(
  relay: Relay,
  fault: Fault,
  strike: () => Promise<void>,
): () => Promise<boolean> {
  let seen = 0;
  let target: RelayRequest | undefined;
  let striking: Promise<void> | undefined;
  const hold = async () => {
    await (striking = strike()).catch(() => {});
    return fault.end ? "drop" : "pass";
  };
  relay.onRequest = (request) => {
    if (request.kind !== "command" || seen++ !== fault.at) return;
    target = request;
    if (!fault.applied) return hold();
  };
  relay.onReply = (request) => {
    if (request === target && fault.applied) return hold();
  };
  return async () => {
    relay.onRequest = relay.onReply = undefined;
    await striking;
    return striking !== undefined;
  };
}
