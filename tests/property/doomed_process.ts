// One locked push or pull in a process of its own, for a test to kill.
import { datastore } from "../../extensions/datastores/mongodb/mod.ts";
import { createHost } from "../support/host.ts";

const { call, ...options } = JSON.parse(Deno.args[0]);
const host = createHost({ datastore, ...options });
const sync = host.syncService();
const scope = { namespace: options.namespace };
await host.lock().withLock(() =>
  call === "push" ? sync.pushChanged(scope) : sync.pullChanged(scope)
);
Deno.exit();
