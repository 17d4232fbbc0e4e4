// The code of an earlier release, taken from git.
import { EventEmitter } from "node:events";
import { parseConfig } from "../../extensions/datastores/mongodb/config/schema.ts";
import { setUp } from "../../extensions/datastores/mongodb/store/committing/setup.ts";
import { storeOpener } from "../../extensions/datastores/mongodb/store/store.ts";
import { createHost } from "../support/host.ts";
import { sharedServerUri } from "../support/mongod.ts";
import { createTeam, type Team } from "../support/team.ts";

// Each test loads its own copy of a release, and each copy adds a listener to
// every connection of the one driver.
EventEmitter.defaultMaxListeners = 50;

function git(...args: string[]) {
  const cwd = `${import.meta.dirname}/../..`;
  return new Deno.Command("git", { args, cwd }).outputSync();
}

/**
 * Returns a function that declares tests against `release`. A test's `body`
 * gets the team, a function that runs the release on a machine's cache, and one
 * that runs the release's admin operations.
 */
export function testsBeside(release: string) {
  return (name: string, body) =>
    Deno.test({
      name,
      // Skip in a shallow git clone, which lacks the commit.
      ignore: !git("cat-file", "-e", release).success,
      sanitizeOps: false,
      sanitizeResources: false,
      async fn() {
        await using team = await createTeam(await sharedServerUri());
        const archive = `${team.dir}/release.tar`;
        git("archive", "-o", archive, release, "extensions");
        new Deno.Command("tar", { args: ["xf", archive, "-C", team.dir] })
          .outputSync();
        const load = (file: string) =>
          import(`file://${team.dir}/extensions/datastores/mongodb/${file}`);
        const { datastore } = await load("mod.ts");
        const { closeConnections } = await load("store/connection.ts");
        const admin = async (machine, name: string, args = {}) => {
          const { perform } = await load("admin/operations.ts");
          const { parseConfig } = await load("config/schema.ts");
          const { repoDir, cachePath } = machine;
          const config = parseConfig(machine.config);
          const site = { config, repoDir, cachePath, namespace: "" };
          return await perform(name, site, args);
        };
        const host = (machine) => createHost({ ...machine, datastore });
        await body(team, host, admin).finally(closeConnections);
      },
    });
}

/** Sets up an empty store in the format that earlier releases can share. */
export async function createStoreOfFormat1(team: Team): Promise<void> {
  await setUp(storeOpener(parseConfig(team.config), team.dir)());
  await team.db.collection("swamp_heads").updateOne({}, {
    $set: { format: 1 },
  });
}
