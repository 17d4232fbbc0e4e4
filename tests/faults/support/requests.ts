// Helpers that identify the datastore's requests, and intercept a chosen one.
import type { Db } from "npm:mongodb@7.10.1";
import type { Relay, RelayRequest } from "../../support/relay.ts";

/** Just before the server gets a request, or just after it has answered. */
export type Moment = "before" | "after";

/** A request's command and collection, such as "insert revisions". */
export function nameOf({ name, body }: RelayRequest): string {
  return `${name} ${String(body.collection ?? body[name]).replace(/^.*_/, "")}`;
}

/**
 * Whether this is the swap: the update of the head that makes a commit take
 * effect.
 */
export function isSwap(request: RelayRequest): boolean {
  return nameOf(request) === "findAndModify heads";
}

/** Whether the request can change the store. */
export function isWrite({ name }: RelayRequest): boolean {
  return /^(insert|update|delete|findAndModify)$/.test(name);
}

/**
 * Whether the request is part of a command's fixed sequence. Heartbeats are
 * not, since a timer sends them.
 */
function isStep({ kind, body }: RelayRequest): boolean {
  return kind === "command" && !body.updates?.[0].u.$currentDate;
}

/** The requests that `command` sends through the relay. */
export async function requestsOf(
  relay: Relay,
  command: () => Promise<unknown>,
): Promise<RelayRequest[]> {
  relay.reset();
  await command();
  return relay.stats.commands.filter(isStep);
}

/**
 * Holds back one request, or its reply, while `act` runs. `which` is the
 * request's position counted from now, or a predicate. Resolves with the
 * request once `act` is done.
 */
export function interceptOnce(
  relay: Relay,
  moment: Moment,
  which: number | ((request: RelayRequest) => boolean),
  act: () => Promise<"drop" | void> | "drop" | void,
): Promise<RelayRequest> {
  const done = Promise.withResolvers<RelayRequest>();
  let position = 0;
  let chosen: RelayRequest | undefined;
  const hold = async (request: RelayRequest) => {
    relay.onRequest = relay.onReply = undefined;
    try {
      const verdict = await act();
      done.resolve(request);
      return verdict;
    } catch (error) {
      done.reject(error);
    }
  };
  relay.onRequest = (request) => {
    if (chosen || !isStep(request)) return;
    if (typeof which === "number" ? position++ < which : !which(request)) {
      return;
    }
    chosen = request;
    if (moment === "before") return hold(request);
  };
  relay.onReply = (request) => request === chosen ? hold(request) : undefined;
  return done.promise;
}

/** Delivers a request that never reached the server, and awaits its effect. */
export async function deliver(db: Db, { body }: RelayRequest): Promise<void> {
  const fields = Object.entries(body)
    .filter(([field]) => !field.startsWith("$") && field !== "lsid");
  await db.command(Object.fromEntries(fields));
}
