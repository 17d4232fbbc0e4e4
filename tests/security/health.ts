// The health check's result. Retries after a time-out, since a loaded test
// machine can miss the check's deadline.
import type { Health } from "../../extensions/datastores/mongodb/swamp/contract.ts";
import type { Machine } from "../support/team.ts";

export async function healthOf(machine: Machine): Promise<Health> {
  const provider = machine.provider();
  provider.resolveDatastorePath(machine.repoDir);
  for (let attempt = 1;; attempt++) {
    const health = await provider.createVerifier().verify();
    const late = /no answer within|timed out/.test(health.message);
    if (!late || attempt === 4) return health;
  }
}
