// The model type that every history uses. swamp loads a copy of this file. A
// run can stop at a "gate": it waits there until the test creates a file.
import { existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { z } from "npm:zod@4";

const method = {
  description: "Writes items, may wait at a gate, and may fail.",
  arguments: z.object({
    /**
     * Identifies the run. It is part of everything written, and of the gate's
     * file name.
     */
    label: z.string(),
    /** The items to write, joined by "+". Each mention writes one version. */
    write: z.string().default("state"),
    /** An item that the method deletes. */
    drop: z.string().optional(),
    /**
     * May contain "pause" (stop at the gate before the writes), "wait" (stop
     * between them) and "fail".
     */
    then: z.string().default("succeed"),
  }),

  async execute({ label, write, drop, then }, context) {
    async function passGate() {
      const gate = `${context.repoDir}/../${label}`;
      Deno.writeTextFileSync(`${gate}.reached`, "");
      while (!existsSync(`${gate}.open`)) await sleep(50);
    }

    // Record the previous state, so that a run on an outdated cache writes
    // different bytes.
    const after = (await context.readResource("state"))?.label ?? "nothing";
    if (then.includes("pause")) await passGate();
    // swamp accepts only one handle for each item.
    const handles = new Map();
    for (const name of write.split("+")) {
      const handle = await context.writeResource("item", name, {
        label,
        after,
      });
      handles.set(name, handle);
    }
    const log = context.createFileWriter("log", "log");
    await log.writeLine(`${label} began`);
    if (drop) await context.deleteResource(drop);
    if (then.includes("wait")) await passGate();
    await log.writeLine(`${label} ended`);
    handles.set("log", await log.finalize());
    if (then.includes("fail")) throw new Error(`${label} failed`);
    return { dataHandles: [...handles.values()] };
  },
};

export const model = {
  type: "@parity/thing",
  version: "2026.01.01.1",
  globalArguments: z.object({}),
  resources: {
    item: {
      description: "Which run wrote it, and after which",
      schema: z.object({ label: z.string(), after: z.string() }),
      lifetime: "infinite",
      garbageCollection: 2,
    },
  },
  files: {
    log: {
      description: "Appended to before and after the gate",
      contentType: "text/plain",
      lifetime: "infinite",
      garbageCollection: 2,
      streaming: true,
    },
  },
  methods: {
    apply: { ...method },
    deploy: { ...method, rollbackOnFailure: true },
  },
};
