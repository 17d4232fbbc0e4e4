// Reads commands from the manual, and runs its backup commands with the real tools.
import assert from "node:assert/strict";
import { delimiter, join } from "node:path";
import { toolsDirectory } from "../support/mongod_binary.ts";
import type { Team } from "../support/team.ts";

export const tools = await toolsDirectory();

/** The text of a page, by its path in this checkout. */
export function page(path: string): string {
  return Deno.readTextFileSync(join(import.meta.dirname!, "../..", path));
}

/** The text under each heading that starts with `hashes`, by the heading's title. */
export function sectionsOf(text: string, hashes: string): Map<string, string> {
  return new Map(
    text.split(new RegExp(`^${hashes} `, "m")).slice(1)
      .map((section) => [section.split("\n", 1)[0], section]),
  );
}

/** The text of each code block, without the indentation of a list around it. */
export function blocksOf(text: string): string[] {
  return Array.from(
    text.matchAll(/^( *)```\w*\n(.*?)^\1```$/gms),
    ([, indent, block]) => block.replace(new RegExp(`^${indent}`, "gm"), ""),
  );
}

const SECTIONS = sectionsOf(
  page("docs/recipes.md") + page("docs/running.md"),
  "#+",
);

/** Gives a function that runs the commands under a heading, on the team's database. */
export function manualFor(team: Team, variables: Record<string, string>) {
  return async (heading: string, edit = (commands: string) => commands) => {
    const blocks = blocksOf(SECTIONS.get(heading) ?? "");
    assert.ok(blocks.length, `no commands under "${heading}"`);
    const commands = edit(blocks.join(""))
      .replace(/(?<=--db |')swamp\b/g, team.config.database);
    const { success, stderr } = await new Deno.Command("sh", {
      args: ["-ec", commands],
      cwd: team.dir,
      env: {
        ...variables,
        HOME: team.dir,
        PATH: tools + delimiter + Deno.env.get("PATH"),
      },
      stdin: "null",
    }).output();
    assert.ok(success, new TextDecoder().decode(stderr));
  };
}
