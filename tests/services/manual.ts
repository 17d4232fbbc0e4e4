// Runs the backup commands of docs/running.md, with the real tools.
import assert from "node:assert/strict";
import { delimiter, join } from "node:path";
import { toolsDirectory } from "../support/mongod_binary.ts";
import type { Team } from "../support/team.ts";

export const tools = await toolsDirectory();

const MANUAL = Deno.readTextFileSync(
  join(import.meta.dirname!, "../../docs/running.md"),
);

/** Gives a function that runs the commands under a heading, on the team's database. */
export function manualFor(team: Team, variables: Record<string, string>) {
  return async (heading: string, edit = (commands: string) => commands) => {
    const section = MANUAL.split(/^#+ /m)
      .find((it) => it.startsWith(`${heading}\n`));
    const blocks = Array.from(
      section.matchAll(/```sh\n(.*?)```/gs),
      (it) => it[1],
    );
    assert.ok(blocks.length, `no commands under "${heading}"`);
    const commands = edit(blocks.join(""))
      .replace(/(?<=--db |')swamp\b/g, team.config.database);
    const { success, stderr } = await new Deno.Command("sh", {
      args: ["-ec", commands],
      cwd: team.dir,
      env: { ...variables, PATH: tools + delimiter + Deno.env.get("PATH") },
      stdin: "null",
    }).output();
    assert.ok(success, new TextDecoder().decode(stderr));
  };
}
