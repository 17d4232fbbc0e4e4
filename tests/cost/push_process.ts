// Pushes a whole cache in a process of its own, and prints its peak memory.
import { datastore } from "../../extensions/datastores/mongodb/mod.ts";
import { peakBytes } from "../../bench/peak.ts";
import { createHost } from "../support/host.ts";

const host = createHost({ datastore, ...JSON.parse(Deno.args[0]) });
await host.underGlobalLock((sync) => sync.markDirty());
console.log(String(peakBytes()));
Deno.exit(0);
