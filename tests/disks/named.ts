// What a user is told about the paths that a disk cannot take.
import assert from "node:assert/strict";

/** Each pattern matches one warning, and there is no other. Forgets them. */
export function assertNamedOnce(warnings: string[], ...patterns: RegExp[]) {
  const said = warnings.splice(0);
  assert.deepEqual(
    [said.length, ...patterns.map((p) => said.filter((w) => p.test(w)).length)],
    [patterns.length, ...patterns.map(() => 1)],
    `Expected ${patterns.join(", ")} once each, in:\n${said.join("\n")}`,
  );
}
