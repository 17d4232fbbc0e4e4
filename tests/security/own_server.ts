// Tests that share a server of their own, started with special options.
import {
  type Mongod,
  type MongodOptions,
  startMongod,
} from "../support/mongod.ts";
import { createTeam, type Team } from "../support/team.ts";

/** Gives a `teamTest` whose server lives as long as the calling test file. */
export function teamTestsOn(options: MongodOptions) {
  let starting: Promise<Mongod> | undefined;
  Deno.test.afterAll(async () => await (await starting)?.stop());
  return (name: string, body: (team: Team, server: Mongod) => Promise<void>) =>
    Deno.test({
      name,
      sanitizeOps: false,
      sanitizeResources: false,
      async fn() {
        const server = await (starting ??= startMongod(options));
        await using team = await createTeam(server.uri);
        await body(team, server);
      },
    });
}
