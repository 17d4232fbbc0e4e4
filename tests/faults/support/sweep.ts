// A sweep runs one command repeatedly, injecting a fault at each of its steps
// in turn.
import assert from "node:assert/strict";
import type { Relay, RelayRequest } from "../../support/relay.ts";
import type { Machine } from "../../support/team.ts";
import { type Call, type Child, ChildDied } from "./child.ts";
import {
  deliver,
  interceptOnce,
  isWrite,
  type Moment,
  nameOf,
  requestsOf,
} from "./requests.ts";
import type { Rig } from "./rig.ts";
import { sample, TORTURE } from "./seed.ts";

/**
 * - kill: kill -9, before a request reaches the server or before its reply.
 * - drop: the connection ends at those moments, and the next one works.
 * - outage: no connection works from then on, until the command has given up.
 * - late: kill -9 while a write is on its way; it arrives when the test says.
 * - disk: kill -9 before a change to the disk.
 */
export type Fault = "kill" | "drop" | "outage" | "late" | "disk";

/** Each fault's description, which completes the test name "… survives". */
const FAULTS: Record<Fault, string> = {
  kill: "kill -9 before and after each request",
  drop: "a dropped connection before and after each request",
  outage: "an outage that starts before or after any request",
  late: "any write arriving after its sender was killed",
  disk: "kill -9 before any change to the disk",
};

/**
 * Runs a call in the victim's process, on the victim's machine. The victim is
 * the machine that the fault hits.
 */
export type Run = <A extends unknown[], R>(
  call: Call<A, R>,
  ...args: A
) => Promise<Awaited<R>>;

/** What became of the command. */
export interface Outcome {
  /** Names the fault point, for seeded choices. */
  label: string;
  acknowledged: boolean;
  /**
   * Runs the victim's next `datastore sync`, in the same process if that is
   * still alive.
   */
  sync(): ReturnType<Machine["sync"]>;
  /**
   * Delivers the write that a `late` fault held back, once. Does nothing for
   * other faults.
   */
  deliverLate(): Promise<void>;
}

/**
 * Prepares one attempt, with `victim` behind the relay. Returns the command to
 * disturb and the check to make afterwards.
 */
export type Scenario = (rig: Rig, victim: Machine, run: Run) => Promise<{
  command(): Promise<unknown>;
  check(outcome: Outcome): Promise<void>;
}>;

interface Point {
  position: number;
  moment: Moment;
}

/** How long a command tries to reach the server in an outage. */
const PATIENCE = "&serverSelectionTimeoutMS=1000";

/** One scenario under one kind of fault. */
export interface Sweep {
  name: string;
  scenario: Scenario;
  fault: Fault;
  /** How many fault points the short set tries. The long set tries all. */
  short: number;
}

/** A sweep for each fault; the short set has only those in `shortSet`. */
export function sweepsOf(
  subject: string,
  scenario: Scenario,
  shortSet: Partial<Record<Fault, number>>,
): Sweep[] {
  return (Object.keys(TORTURE ? FAULTS : shortSet) as Fault[]).map((fault) => ({
    name: `${subject} survives ${FAULTS[fault]}`,
    scenario,
    fault,
    short: shortSet[fault] ?? 0,
  }));
}

/**
 * Runs the scenario once without a fault to find the fault points, and then
 * injects the fault at each.
 */
export async function sweep(
  rig: Rig,
  { name, scenario, fault, short }: Sweep,
): Promise<void> {
  const relay = rig.relay();
  const uri = relay.uri + (fault === "outage" ? PATIENCE : "");
  let child = rig.spawn();

  async function arrange() {
    relay.onRequest = relay.onReply = undefined;
    if (!child.alive) child = rig.spawn();
    const victim = rig.machine({ uri });
    const run: Run = (call, ...args) => child.run(victim, call, ...args);
    // A new process first asks for the store's format. Trigger that now, or it
    // would shift the requests' positions.
    await run((m) => m.lock().inspect());
    return { victim, run, ...await scenario(rig, victim, run) };
  }

  let points: [string, Point][] = [];
  await rig.thenRestore(async () => {
    const { run, command, check } = await arrange();
    await run((m) => m.watchDiskWrites());
    const requests = await requestsOf(relay, command);
    points = pointsOf(fault, requests, await run((m) => m.watchDiskWrites()));
    const sync = () => run((m) => m.sync());
    await check({
      label: "",
      acknowledged: true,
      sync,
      async deliverLate() {},
    });
  });

  await rig.each(sample(points, short, name), async (point, label) => {
    const { victim, run, command, check } = await arrange();
    let struck: RelayRequest | undefined;
    if (fault === "disk") {
      await run((m, killAt) => m.watchDiskWrites(killAt), point.position);
    }
    const striking = fault === "disk"
      ? undefined
      : strike(relay, child, fault, point).then((it) => struck = it);

    const error = await command().then(() => undefined, (error) => error);
    if (error instanceof ChildDied && striking) await striking;
    relay.onRequest = relay.onReply = undefined;
    if (fault === "disk") await run((m) => m.watchDiskWrites()).catch(() => {});
    else assert.ok(struck, `The fault never struck. ${error?.stack}`);

    if (fault === "drop") assert.ifError(error);
    else if (fault !== "outage") assert.ok(error instanceof ChildDied, error);
    else if (error) assert.equal(error.code, "unreachable", error.stack);
    if (fault === "outage") await expireLocks(rig);

    let late = fault === "late" ? struck : undefined;
    await check({
      label,
      acknowledged: !error,
      sync: () => child.alive ? run((m) => m.sync()) : victim.sync(),
      async deliverLate() {
        if (late) await deliver(rig.db, late);
        late = undefined;
      },
    });
  });
}

/**
 * Expires the locks that are held now, so that a test need not wait for their
 * TTL.
 */
export async function expireLocks(rig: Rig): Promise<void> {
  await rig.db.collection("swamp_locks").updateMany(
    { holder: { $ne: null } },
    { $set: { "holder.renewedAt": new Date(0) } },
  );
}

/** The points just before and just after each request. */
export function momentsOf(requests: RelayRequest[]): [string, Point][] {
  return requests.flatMap((request, position) =>
    (["before", "after"] as const).map((moment): [string, Point] => [
      `${moment} request ${position}, ${nameOf(request)}`,
      { position, moment },
    ])
  );
}

function pointsOf(
  fault: Fault,
  requests: RelayRequest[],
  diskWrites: string[],
): [string, Point][] {
  if (fault === "disk") {
    return diskWrites.map((write, position) => [
      `before disk write ${position}, ${write}`,
      { position, moment: "before" },
    ]);
  }
  return momentsOf(requests).filter(([, { position, moment }]) =>
    fault !== "late" || (moment === "before" && isWrite(requests[position]))
  );
}

function strike(
  relay: Relay,
  child: Child,
  fault: Fault,
  { position, moment }: Point,
): Promise<RelayRequest> {
  return interceptOnce(relay, moment, position, async () => {
    if (fault === "outage") relay.onRequest = () => "drop";
    else if (fault !== "drop") await child.kill();
    return "drop" as const;
  });
}
