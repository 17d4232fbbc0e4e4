// Plays many histories on one database, and shrinks a history that fails.
import { readdirSync } from "node:fs";
import type { Team } from "../support/team.ts";
import { type History, MACHINES, type Step } from "./steps.ts";
import { type Tally, World } from "./world.ts";

export function createPlayer(team: Team) {
  const relays = Array.from({ length: MACHINES }, () => team.relay());
  const tally: Tally = {};

  async function play({ namespace, steps }: History): Promise<void> {
    // Empty the collections rather than drop them: creating the indexes takes
    // longer than playing a history.
    for (const name of ["heads", "revisions", "chunks", "locks"]) {
      await team.db.collection(`swamp_${name}`).deleteMany({});
    }
    for (const home of readdirSync(team.dir)) {
      Deno.removeSync(`${team.dir}/${home}`, { recursive: true });
    }
    team.warnings.length = 0;
    const world = new World(team, relays, tally, namespace);
    for (const { machine, action } of steps) await world.act(machine, action);
    await world.settle();
  }

  /**
   * Drops steps and faults while the history still fails in the same way.
   * fast-check's own shrinking needs far more runs.
   */
  async function shorten(history: History, error: Error): Promise<History> {
    const kindOf = ({ message }: Error) => message.split(/[:\n]/)[0];
    const attempt = async (steps: Step[]) => {
      const same = await play({ ...history, steps })
        .then(() => false, (other) => kindOf(other) === kindOf(error));
      if (same) history = { ...history, steps };
    };
    for (const count of [16, 8, 4, 2, 1]) {
      for (let end = history.steps.length; end > 0; end -= count) {
        const start = Math.max(0, end - count);
        await attempt(history.steps.toSpliced(start, end - start));
      }
    }
    for (const [at, step] of history.steps.entries()) {
      const calm = JSON.stringify(
        step,
        (k, v) => k === "fault" ? undefined : v,
      );
      if (calm === JSON.stringify(step)) continue;
      await attempt(history.steps.with(at, JSON.parse(calm)));
    }
    return history;
  }

  return { play, shorten, tally };
}
