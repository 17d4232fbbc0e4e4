import assert from "node:assert/strict";
import { Progress } from "../../extensions/datastores/mongodb/base/notices.ts";

/** What work that lasts `seconds` on a fake clock writes to stderr. */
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

Deno.test("no progress is shown for short work, or when stderr is not a terminal", async () => {
  assert.equal(await drawn(true, 0.5), "");
  assert.equal(await drawn(false, 2), "");
});
