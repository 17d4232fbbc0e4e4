import assert from "node:assert/strict";
import { Progress } from "../../extensions/datastores/mongodb/base/notices.ts";

/** What long work writes to stderr, with a clock that the test moves. */
async function drawn(isTerminal: boolean, seconds: number): Promise<string> {
  const { stderr } = Deno;
  const real = [stderr.isTerminal, stderr.writeSync, performance.now] as const;
  let [now, text] = [0, ""];
  performance.now = () => now;
  stderr.isTerminal = () => isTerminal;
  stderr.writeSync = (bytes) =>
    (text += new TextDecoder().decode(bytes)).length;
  try {
    await new Progress("Pushing", 4).during((progress) => {
      now = seconds * 1000;
      progress.advance(1);
      return Promise.resolve();
    });
  } finally {
    [stderr.isTerminal, stderr.writeSync, performance.now] = real;
  }
  return text;
}

Deno.test("long work shows its progress on a terminal, then clears it", async () => {
  assert.equal(await drawn(true, 2), "\r\x1b[KPushing: 25%\r\x1b[K");
});

Deno.test("short work, and work off a terminal, shows nothing", async () => {
  assert.equal(await drawn(true, 0.5), "");
  assert.equal(await drawn(false, 2), "");
});
