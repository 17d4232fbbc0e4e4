// Parses and resolves only: nothing here connects.
import assert from "node:assert/strict";
import { parseConfig } from "../../extensions/datastores/mongodb/config/schema.ts";
import { resolveTarget } from "../../extensions/datastores/mongodb/config/target.ts";
import { datastore } from "../../extensions/datastores/mongodb/mod.ts";

const uri = "mongodb://localhost";

function targetOf(config: object) {
  const { address, database, username, password } = resolveTarget(
    parseConfig(config),
    import.meta.dirname!,
  );
  return { address, database, username, password };
}

function assertRefused(config: unknown, cause: RegExp): void {
  assert.throws(() => targetOf(config as object), (error: Error) => {
    assert.match(error.message, cause);
    assert.doesNotMatch(error.message, /Zebra/i);
    return (error as { code?: string }).code === "bad_config";
  }, JSON.stringify(config));
}

Deno.test("a config needs nothing but a URI", () => {
  assert.partialDeepStrictEqual(parseConfig({ uri }), {
    passwordEnv: "MONGO_PASSWORD",
    prefix: "swamp",
    historyDays: 7,
  });
  assert.deepEqual(targetOf({ uri }), {
    address: "mongodb://localhost/",
    database: "swamp",
    username: undefined,
    password: undefined,
  });
});

Deno.test("the config's database overrides the URI's", () => {
  assert.equal(targetOf({ uri: `${uri}/a` }).database, "a");
  assert.equal(targetOf({ uri: `${uri}/a`, database: "b" }).database, "b");
});

Deno.test("the URI's password is not used for another user", () => {
  const config = { uri: "mongodb://ann:Zebra@h", passwordEnv: "UNSET_IN_TEST" };
  assert.equal(targetOf({ ...config, username: "ann" }).password, "Zebra");
  assertRefused({ ...config, username: "bob" }, /UNSET_IN_TEST .*"bob"/);
});

Deno.test("the config's password overrides the URI's and the environment's", () => {
  const config = { password: "Zebra", passwordEnv: "PATH" };
  assert.equal(targetOf({ ...config, uri, username: "ann" }).password, "Zebra");
  const inUri = "mongodb://ann:old@h";
  assert.equal(targetOf({ ...config, uri: inUri }).password, "Zebra");
  assertRefused({ ...config, uri }, /no user/);
  assertRefused({ ...config, uri, prefix: "" }, /prefix/);
});

Deno.test("the error for an unknown config key names it and lists the known keys", () => {
  assertRefused({ uri, passwd: "Zebra" }, /key passwd; .*passwordEnv/);
  assertRefused({ url: uri }, /unknown key url; expected one of uri,/);
  assert.equal(datastore.configSchema.safeParse({ uri, x: 1 }).success, false);
});

Deno.test("the error for a bad config value names the key and what is expected", () => {
  const cases: [string, unknown[], string][] = [
    ["uri", [27017, null], "a mongodb://"],
    ["uriEnv", ["mongodb://u:Zebra@h", ""], "the name of an environment"],
    ["passwordEnv", ["Zebra!", "$NAME"], "the name of an environment"],
    ["password", ["", 1, ["Zebra"], { Zebra: 1 }], "a password"],
    ["username", ["", 1], "a user's name"],
    ["database", ["a.b", "a b", "", "d".repeat(64)], "a database name"],
    ["prefix", ["a.b", "$a", "", "a_workflow"], "up to 48 letters"],
    ["historyDays", [-1, "7", NaN, Infinity], "a number of days"],
    ["queryable", ["false"], "true or false"],
    ["hydrationStrategy", ["Lazy"], '"full" or "lazy"'],
  ];
  for (const [key, values, expected] of cases) {
    const cause = new RegExp(`${key}: expected ${expected}`);
    for (const value of values) assertRefused({ uri, [key]: value }, cause);
  }
  assertRefused({}, /exactly one of uri and uriEnv/);
  assertRefused({ uri, uriEnv: "A" }, /exactly one of uri and uriEnv/);
  for (const raw of [null, uri, []]) assertRefused(raw, /expected an object/);
});

Deno.test("a URI is accepted with the quotes and spaces that pasting leaves around it", () => {
  const plain = "mongodb://ann:pw@h:1/db?tls=true";
  const wrapped = ['"_"', "'_'", "`_`", "“_”", "  _\r\n", ' " _ " ', "\u00a0_"];
  for (const pasted of wrapped.map((it) => it.replace("_", plain))) {
    assert.deepEqual(targetOf({ uri: pasted }), {
      address: "mongodb://h:1/db?tls=true",
      database: "db",
      username: "ann",
      password: "pw",
    });
  }
  for (const address of ["mongodb://a:1,[::1]:2/", "mongodb+srv://a.b.c/"]) {
    assert.equal(targetOf({ uri: address }).address, address);
  }
});

Deno.test("a password in a URI needs escapes only where it is ambiguous", () => {
  const passwords = [["p@ss@", "p@ss@"], ["a:#$=b", "a:#$=b"], [
    "%2F%25",
    "/%",
  ]];
  for (const [typed, password] of passwords) {
    const target = targetOf({ uri: `mongodb://ann:${typed}@h/` });
    assert.deepEqual([target.address, target.password], [
      "mongodb://h/",
      password,
    ]);
  }
  const ambiguous = [
    "Zebra/x",
    "Zebra?x",
    "Zebra%",
    "1/Zebra",
    "1?Zebra=x",
    "a@Zebra?b=c",
  ];
  for (const typed of ambiguous) {
    assertRefused({ uri: `mongodb://ann:${typed}@h/` }, /percent-encode/);
  }
});

Deno.test("a URI that cannot work is refused with the reason", () => {
  const cases: [string, RegExp][] = [
    ["mongodb+srv://ann:<db_password>@a.b.c/", /placeholder/],
    ["mongodb+srv://<db_username>:Zebra@a.b.c/", /placeholder/],
    ["mongodb://ann:<Zebra>@h/", /angle brackets/],
    ["https://ann:Zebra@h/", /must start with mongodb/],
    ['mongosh "mongodb://ann:Zebra@h/"', /must start with mongodb/],
    ["mongodb://ann:Zebra", /host/],
    ["mongodb://", /host/],
    ["mongodb://h/a.b", /database name/],
  ];
  for (const [uri, cause] of cases) assertRefused({ uri }, cause);
});
