// The type of every model in a history. swamp loads a copy of this file.
import { existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { z } from "npm:zod@4";

const method = {
  description: "Writes items, may wait at a gate, and may fail.",
  arguments: z.object({
    /** Goes into all that is written, and names the gate. */
    label: z.string(),
    /** Items, joined by "+". Each mention writes one version. */
    write: z.string().default("state"),
    /** An item that the method deletes. */
    drop: z.string().optional(),
    /** May hold "pause" (before the writes), "wait" (between them) and "fail". */
    then: z.string().default("succeed"),
  }),

  async execute({ label, write, drop, then }, context) {
    async function passGate() {
      const gate = `${context.repoDir}/../${label}`;
      Deno.writeTextFileSync(`${gate}.reached`, "");
      while (!existsSync(`${gate}.open`)) await sleep(50);
    }

    // So a run that started from an outdated cache writes other bytes.
    const after = (await context.readResource("state"))?.label ?? "nothing";
    if (then.includes("pause")) await passGate();
    // swamp takes one handle for each item.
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
