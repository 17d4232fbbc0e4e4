// SEED=<n> repeats a run, and TORTURE=1 makes it long.
import assert from "node:assert/strict";
import * as fc from "npm:fast-check@5.0.1";
import { teamTest } from "../support/team.ts";
import { HOSTS } from "./hosts.ts";
import { createPlayer } from "./player.ts";
import { histories, type History } from "./steps.ts";

const seed = Number(Deno.env.get("SEED") ?? 1);
const torture = Deno.env.get("TORTURE") === "1";
const [numRuns, length] = torture ? [100, 100] : [10, 45];
const EVENTS = [
  "abort",
  "intrusion",
  "collect",
  "conflicts",
  "remove by hand",
  "copy cache",
  "renew directories",
  "spoil",
  "visit other store",
];
const run = `SEED=${seed}${torture ? " TORTURE=1" : ""}`;

for (const host of HOSTS) {
  teamTest(
    `three machines that call in ${host} order lose no data in random histories with faults`,
    async (team) => {
      const { play, shorten, tally } = createPlayer(team);
      const holds = (history: History) =>
        play(history).catch(async (cause) => {
          const { namespace, steps } = await shorten(history, cause);
          throw new Error(
            `${run} fails. Cut down, with the namespace ${namespace}:\n` +
              steps.map((step) => JSON.stringify(step)).join(",\n"),
            { cause },
          );
        });
      await fc.assert(
        fc.asyncProperty(fc.noShrink(histories(host, length)), holds),
        {
          seed: seed + HOSTS.indexOf(host) * 1_000_003,
          numRuns,
        },
      );
      console.log(`${run}: ${numRuns} histories, ${JSON.stringify(tally)}`);
      for (const event of EVENTS) {
        assert(tally[event] > 0, `${run} had no ${event}, and so shows little`);
      }
    },
  );
}
