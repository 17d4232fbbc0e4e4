// URIs that MongoDB's connection string specification allows, and config values
// that must never reach a server.
import assert from "node:assert/strict";
import { parseConfig } from "../../extensions/datastores/mongodb/config/schema.ts";
import { storeOpener } from "../../extensions/datastores/mongodb/store/store.ts";
import { healthOf } from "../security/health.ts";
import { teamTest } from "../support/team.ts";

/** The options that the driver parses from a URI. Nothing connects. */
function optionsOf(uri: string) {
  const open = storeOpener(parseConfig({ uri }), import.meta.dirname!);
  return open().connection.client.options;
}

Deno.test("a host name may have non-ASCII letters, and a socket's path may have a space", () => {
  const hostsOf = (hosts: string) =>
    optionsOf(`mongodb://${hosts}/`).hosts.map((it) =>
      it.socketPath ?? it.host
    );
  assert.deepEqual(hostsOf("bücher.example,例.example:1"), [
    "bücher.example",
    "例.example",
  ]);
  assert.deepEqual(hostsOf("%2Frun%2Fmy db (2)%2Fm.sock"), [
    "/run/my db (2)/m.sock",
  ]);
  assert.throws(() => hostsOf("a b"), /host/);
});

Deno.test("a URI option's value may contain an @, with or without a login or a slash", () => {
  for (const start of ["h/", "h", "h:1/db", "ann:pw@h/db", "ann:pw@h"]) {
    const { appName, replicaSet, hosts } = optionsOf(
      `mongodb://${start}?appName=ann@laptop&replicaset=a@b`,
    );
    assert.deepEqual([appName, replicaSet, hosts[0].host], [
      "ann@laptop",
      "a@b",
      "h",
    ]);
  }
  assert.throws(() => optionsOf("mongodb://ann:1/x?y=z@h/"), /percent-encode/);
});

teamTest(
  "a login or URI with an expression that swamp did not expand is refused before any connection",
  async (team) => {
    const relay = team.relay();
    const [vault, variable] = [
      "${{ vault.get(infra, mongo) }}",
      "${{ env.DB }}",
    ];
    const cases = [
      ["password", vault, { username: "ann", password: vault }],
      ["username", variable, { username: variable, password: "Zebra" }],
      ["password", "${{ ... }}", { username: "ann", password: "a${{Zebra}}" }],
      ["uri", variable, { uri: relay.uri.replace("//", `//ann:${variable}@`) }],
      ["uri", variable, { uri: `${relay.uri}&appName=${variable}` }],
    ];
    for (const [key, shown, config] of cases) {
      const a = team.machine({ uri: relay.uri, ...config });
      const { details, message } = await healthOf(a);
      assert.equal(details.problem, "bad_config");
      assert.ok(
        message.includes(`${key} cannot be used`) && message.includes(shown),
        message,
      );
      assert.doesNotMatch(message, /Zebra/);
      await assert.rejects(a.pull(), { code: "bad_config", message });
      await assert.rejects(a.lock().acquire(), { code: "bad_config", message });
    }
    assert.equal(relay.stats.connections, 0);
  },
);

Deno.test("an unexpanded expression in any other config value is refused with the key's name", () => {
  const keys =
    "uri uriEnv passwordEnv database prefix historyDays queryable hydrationStrategy";
  for (const key of keys.split(" ")) {
    assert.throws(
      () => parseConfig({ uri: "mongodb://h", [key]: "${{env.X}}" }),
      new RegExp(
        `${key}: swamp did not fill in the expression \\$\\{\\{ env.X `,
      ),
    );
  }
});
