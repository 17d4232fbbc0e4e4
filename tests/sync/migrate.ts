import { existsSync } from "node:fs";
import type { Machine } from "../support/team.ts";

const TOPS = ["data", "outputs", "definitions-evaluated", "workflow-runs"];

/**
 * Does to a cache what `namespace migrate` does: moves the top directories, then
 * makes one bulk mark. "" stands for the root. Pushes nothing.
 */
export async function migrate(machine: Machine, from: string, to: string) {
  Deno.mkdirSync(machine.at(to), { recursive: true });
  for (const top of TOPS) {
    const source = machine.at(`${from}/${top}`);
    if (existsSync(source)) Deno.renameSync(source, machine.at(`${to}/${top}`));
  }
  await machine.service.markDirty();
}
