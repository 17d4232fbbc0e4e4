// Checks the warnings about paths that a disk cannot hold.
import assert from "node:assert/strict";

/**
 * Asserts that each pattern matches exactly one warning, and that there are no
 * others. Clears the warnings.
 */
export function assertNamedOnce(warnings: string[], ...patterns: RegExp[]) {
  const said = warnings.splice(0);
  assert.deepEqual(
    [said.length, ...patterns.map((p) => said.filter((w) => p.test(w)).length)],
    [patterns.length, ...patterns.map(() => 1)],
    `Expected ${patterns.join(", ")} once each, in:\n${said.join("\n")}`,
  );
}
