// `search`, and `purge` by value.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { dirname } from "node:path";
import { dump, load } from "npm:js-yaml@5.6.0";
import { BSON } from "npm:mongodb@7.10.1";
import { Secret } from "../../extensions/datastores/mongodb/admin/secret.ts";
import { STATE_DIRECTORY } from "../../extensions/datastores/mongodb/cache/disk.ts";
import { parseYaml } from "../../extensions/datastores/mongodb/swamp/yaml.ts";
import { modelNamed } from "../support/host.ts";
import { noise, teamTest } from "../support/team.ts";
import { migrate } from "../sync/migrate.ts";
import {
  abandonPush,
  admin,
  as,
  cli,
  cliEnvironment,
  commit,
  fingerprint,
  hashOf,
  LAUNCHER,
  MIB,
  selecting,
  startCli,
  version,
  withValue,
} from "./support.ts";

const VALUE = "hunter2-made-up";
const ITEM = "data/t/id/config";
const REDACT = { redact: true, confirm: true };

async function covered(secret, text) {
  const bytes = Buffer.from(text);
  const after = Buffer.from(bytes);
  for await (const range of secret.rangesIn(bytes)) {
    after.set(secret.coverFor(range), range[0]);
  }
  return after.toString();
}

Deno.test("a value is redacted in every form that JSON or YAML gives it", async () => {
  const key = Array.from({ length: 200 }, (_, n) => hashOf(`${n}`)).join("\n");
  const json = JSON.stringify;
  const ascii = (it) =>
    json(it).replace(
      /[^ -~]|[<'/]/g,
      (c) =>
        `\\u${c.charCodeAt(0).toString(16).padStart(4, "0").toUpperCase()}`,
    );
  const formats = [
    [json, JSON.parse],
    [ascii, JSON.parse],
    [(it) => json(json(it)), (it) => JSON.parse(JSON.parse(it))],
    [(it) => dump({ a: { it } }, { lineWidth: 20 }), (it) => load(it).a.it],
    [
      (it) => dump([json(it)], { lineWidth: 20 }),
      (it) => JSON.parse(load(it)[0]),
    ],
  ];
  for (
    const value of [
      "a.b*c(d)[e]$",
      'q"uo\\te"',
      "ends\\",
      "'it's: #'",
      "pä߷ß🔑/<x>",
      "\x1b\0x\x85y",
      "many words that fold at a narrow width",
      key,
    ]
  ) {
    const secret = new Secret(value);
    for (const [write, read] of formats) {
      for (const [start, end] of [["", ""], ['x: "', '" y']]) {
        const shown = read(await covered(secret, write(start + value + end)));
        assert.match(shown, RegExp(`^${start}REDA\\w*${end}$`), write(value));
      }
    }
  }
  assert.equal(await new Secret("a.c").isIn(Buffer.from("abc")), false);
});

Deno.test("a value of several lines is found in a log that puts a prefix before each", async () => {
  const lines = ["BEGIN KEY", "", ...Array(60).fill("  0123456789"), "END"];
  const logOf = (some: string[]) =>
    some.map((line) => `2026-03-01T14:30:00.172Z [INF] model·web: ${line}\n`)
      .join("");
  const secret = new Secret(lines.join("\n"));
  assert.equal(secret.masked(logOf(lines)), logOf(["[the value]"]));
  for (
    const other of [logOf(lines.slice(0, -1)), lines.slice(0, -1).join("\n")]
  ) {
    assert.equal(await secret.isIn(Buffer.from(other)), false);
  }
});

Deno.test("a value of several lines is redacted in a log that is indented, or inside JSON or YAML", async () => {
  const lines = ["BEGIN KEY", "", ...Array(60).fill(hashOf("")), "END"];
  const secret = new Secret(lines.join("\n"));
  const json = JSON.stringify;
  const formats = [
    [String, String],
    [json, JSON.parse],
    [(it) => json(json(it)), (it) => JSON.parse(JSON.parse(it))],
    ...[-1, 80, 20].map((lineWidth) => [
      (it) => dump({ a: { it } }, { lineWidth }),
      (it) => load(it).a.it,
    ]),
  ];
  for (
    const prefix of ["2026-03-01T14:30:00Z web | ", "   7\t", "\x1b[1mweb: "]
  ) {
    for (const end of ["\n", "\r\n"]) {
      const logOf = (some) => some.map((line) => prefix + line + end).join("");
      for (const [write, read] of formats) {
        const text = write(logOf(lines));
        const shown = read(await covered(secret, text));
        assert.equal(shown.replace(/_+/, ""), logOf(["REDACTED"]), text);
        const other = write(logOf(lines.slice(0, -1)));
        assert.equal(await secret.isIn(Buffer.from(other)), false);
      }
    }
  }
  const apart = json(["one\nx", "two"]);
  assert.equal(new Secret("one\ntwo").masked(apart), apart);
});

Deno.test("a text that nearly holds a value of quoted or continued lines is searched quickly", async () => {
  for (const [line, count] of [['  "key": "value",', 8], ["option \\", 13]]) {
    for (const prefix of ["", "web | "]) {
      const lines = ["BEGIN", ...Array(count).fill(line), "END"];
      const secret = new Secret(lines.join("\n"));
      const nested = (some) =>
        Buffer.from([1, 2, 3].reduce(
          (text) => JSON.stringify(text),
          some.map((it) => prefix + it).join("\n"),
        ));
      assert.ok(await secret.isIn(nested(lines)));
      const start = performance.now();
      assert.ok(!await secret.isIn(nested(lines.slice(0, -1))));
      assert.ok(performance.now() - start < 2000, line);
    }
  }
});

Deno.test("a long value is searched for or refused, and no error quotes it", async () => {
  for (const special of ["!", " ", "\n", "\\", "'", '"', "ж", "🔑"]) {
    const value = `${`a${special}`.repeat(2000)}z`;
    assert.equal(new Secret(value).masked(value), "[the value]");
    assert.equal(await new Secret(value).isIn(Buffer.from(value)), true);
    assert.throws(
      () => new Secret(`${`a${special}`.repeat(5000)}z`),
      /^DatastoreError: The value has over [\w ,]+\. Give a part of it\.$/,
    );
  }
});

Deno.test("each match is found exactly once, however the file is split into pieces", async () => {
  const text = Buffer.from(`${"x".repeat(900)}${VALUE}`.repeat(5));
  for (const size of [1, 7, 601, 907, 915]) {
    const pieces = async function* () {
      for (let at = 0; at < text.length; at += size) {
        yield text.subarray(at, at + size);
      }
    };
    const starts = (await Array.fromAsync(new Secret(VALUE).rangesIn(pieces())))
      .map(([at]) => at);
    assert.deepEqual(starts, [900, 1815, 2730, 3645, 4560]);
  }
});

teamTest(
  "one purge removes a secret everywhere, and search proves it",
  async (team) => {
    const [a, loser, mate] = [team.machine(), team.machine(), team.machine()];
    const raw = JSON.stringify({ password: VALUE, port: 1 });
    const large = Buffer.from(noise(5 * MIB));
    large.write(VALUE, MIB - 4);
    large.write(VALUE, large.length - VALUE.length);
    await as("ann", () =>
      commit(a, {
        ...version(
          ITEM,
          1,
          raw,
          `size: ${raw.length}\nchecksum: ${
            hashOf(raw)
          }\ntags:\n  note: ${VALUE}\n`,
        ),
        "files/large": large,
        "files/old": VALUE,
        "files/both": "winner",
        "red/outputs/t/run/id-2026-03-01T00.yaml":
          `id: x\nerror:\n  message: bad ${VALUE}\n`,
      }));
    await commit(a, { "files/old": "clean" });
    await commit(loser, { "files/both": `lost ${VALUE}` });
    await abandonPush(team, "files/unfinished", `${VALUE}!`);
    await mate.pull();

    const before = await fingerprint(team.db);
    const found = await withValue(a, "search", VALUE);
    assert.equal(found.ok, false);
    assert.deepEqual(found.places.map(({ kind, path }) => `${kind} ${path}`), [
      `live ${ITEM}/1/metadata.yaml`,
      `live ${ITEM}/1/raw`,
      "conflict files/both",
      "live files/large",
      "history files/old",
      "staged files/unfinished",
      "live red/outputs/t/run/id-2026-03-01T00.yaml",
    ]);
    assert.equal(
      (await withValue(a, "search", VALUE, { item: "config" })).count,
      2,
    );
    const preview = await withValue(a, "purge", VALUE, { redact: true });
    assert.deepEqual(await fingerprint(team.db), before);

    const done = await withValue(a, "purge", VALUE, REDACT);
    for (
      const { ok, redacted, revisions, conflicts, copies } of [preview, done]
    ) {
      assert.deepEqual([ok, redacted, revisions, conflicts, copies], [
        true,
        4,
        5,
        1,
        [],
      ]);
    }
    assert.equal((await withValue(a, "search", VALUE)).ok, true);
    assert.equal((await admin(a, "check")).ok, true);
    for (const name of ["swamp_revisions", "swamp_chunks", "swamp_control"]) {
      for (const document of await team.db.collection(name).find().toArray()) {
        const stored = Buffer.from(BSON.serialize(document));
        assert.ok(
          !stored.includes(VALUE) && !stored.includes(hashOf(raw)),
          document._id,
        );
      }
    }
    await mate.pull();
    assert.doesNotMatch(JSON.stringify(mate.files()), /hunter2/);
    const cover = "REDACTED_______";
    for (const at of [MIB - 4, large.length - VALUE.length]) {
      large.write(
        cover,
        at,
      );
    }
    assert.ok(large.equals(Deno.readFileSync(mate.at("files/large"))));
    const clean = a.read(`${ITEM}/1/raw`);
    const { size, checksum } = load(mate.read(`${ITEM}/1/metadata.yaml`));
    assert.deepEqual([size, checksum], [clean.length, hashOf(clean)]);
    const [row] = (await admin(a, "query")).documents;
    assert.deepEqual([row.attributes, row.isLatest], [{
      password: cover,
      port: 1,
    }, true]);
    assert.match(row.pushedBy, /^ann@/);
    assert.equal((await withValue(a, "purge", VALUE, REDACT)).ok, false);
  },
);

teamTest(
  "purge without redact leaves live files, and says so",
  async (team) => {
    const a = team.machine();
    await commit(a, { "files/live": VALUE, "files/gone": VALUE });
    await commit(a, { "files/gone": null });
    const { revisions, copies, summary } = await withValue(a, "purge", VALUE, {
      confirm: true,
    });
    assert.deepEqual([revisions, copies.map(({ path }) => path)], [1, [
      "files/live",
    ]]);
    assert.match(summary, /1 live.*--redact/);
    assert.equal(
      (await withValue(a, "purge", VALUE, { confirm: true })).ok,
      false,
    );
  },
);

teamTest(
  "purge lists what it cannot redact or read, and does not print the value",
  async (team) => {
    const a = team.machine();
    await commit(a, {
      ...version(ITEM, 1, '{"pin": 12345678}', `name: ${VALUE}\n`),
      [`files/${VALUE}`]: "x",
      "files/damaged": "y",
    });
    await team.db.collection("swamp_revisions").updateOne({
      path: "files/damaged",
    }, { $set: { hash: hashOf("z") } });
    await a.service.controlPlaneStore().put("token", Buffer.from(VALUE));
    const done = await withValue(a, "purge", VALUE, REDACT);
    assert.equal(done.ok, false);
    assert.deepEqual(done.copies.map(({ kind }) => kind), [
      "control",
      "live",
      "unreadable",
      "path",
    ]);
    assert.doesNotMatch(JSON.stringify(done), /hunter2/);

    await withValue(a, "purge", "12345678", REDACT);
    assert.deepEqual(JSON.parse(a.read(`${ITEM}/1/raw`)), { pin: 99999999 });
    await assert.rejects(withValue(a, "purge", "true", REDACT), /at least 6/);
  },
);

teamTest(
  "the value comes from standard input or a variable, and is never shown",
  async (team) => {
    await commit(team.machine(), { [`files/${VALUE}`]: VALUE });
    const env = selecting(team.config);
    for (
      const [args, input, code, message] of [
        [["search"], `${VALUE}\n`, 1, /Found 2 places/],
        [["search"], "elsewhere", 0, /nowhere in the store/],
        [["search", VALUE], "", 2, /without a flag/],
        [["search", "--value-env", VALUE], "", 2, /not set/],
        [["purge", "--confirm"], "", 2, /standard input.*Or give model/],
      ]
    ) {
      const outcome = await cli(team.dir, args, env, input);
      assert.equal(outcome.code, code, outcome.err);
      assert.match(outcome.out + outcome.err, message);
      assert.doesNotMatch(outcome.out + outcome.err, /hunter2/);
    }
    await assert.rejects(
      admin(team.machine(), "purge", { valueEnv: "X" }),
      /valueEnv/,
    );
  },
);

teamTest("a secret in a chunk that no file uses is found", async (team) => {
  const [a, loser] = [team.machine(), team.machine()];
  await commit(a, { "files/both": "winner" });
  await commit(loser, { "files/both": VALUE.padEnd(50_000) });
  await admin(a, "conflicts", { action: "dismiss", all: true, confirm: true });
  const chunks = team.db.collection("swamp_chunks");
  // Imitate a full store, which refuses the update that flags the chunk for garbage
  // collection.
  await chunks.updateMany({}, { $unset: { epoch: "" } });

  const { ok, places } = await withValue(a, "search", VALUE);
  assert.deepEqual([ok, places.map(({ kind }) => kind)], [false, ["unused"]]);
  assert.equal((await withValue(a, "purge", VALUE)).ok, true);
  assert.equal(await chunks.countDocuments(), 1);
  assert.equal((await withValue(a, "purge", VALUE, REDACT)).ok, true);
  assert.equal(await chunks.countDocuments(), 0);
});

teamTest(
  "a redacted YAML string of digits is still a string to swamp",
  async (team) => {
    const a = team.machine();
    const tags = "tags:\n  account: 012345678901\n  other: 087654321\n";
    await commit(a, version(ITEM, 1, "{}", tags));
    assert.equal(
      (await withValue(a, "purge", "012345678901", REDACT)).ok,
      true,
    );
    // `other` must keep an 8 or a 9, or YAML would read it as an octal number.
    await withValue(a, "purge", "87654321", REDACT);
    assert.deepEqual(parseYaml(a.read(`${ITEM}/1/metadata.yaml`)).tags, {
      account: "099999999999",
      other: "099999999",
    });
  },
);

teamTest("a redacted version keeps its number in a restore", async (team) => {
  const a = team.machine();
  for (const [at, raw] of ["1", `"${VALUE}"`, "3"].entries()) {
    await commit(a, version(ITEM, at + 1, raw, `checksum: ${hashOf(raw)}\n`));
  }
  await withValue(a, "purge", VALUE, REDACT);
  const redacted = a.files();
  await commit(a, { [`${ITEM}/3`]: null, [`${ITEM}/latest`]: "2" });
  await admin(a, "restore", { item: "config", commit: 3, confirm: true });
  assert.deepEqual(a.files(), redacted);
});

teamTest("lazy and shallow caches lose a redacted text too", async (team) => {
  const a = team.machine();
  const lazy = team.machine({ hydrationStrategy: "lazy" });
  const shallow = team.machine({ depth: 1 });
  await commit(a, version(ITEM, 1, JSON.stringify(VALUE.padEnd(5000))));
  await shallow.pull();
  await lazy.pull({ metadataOnly: true });
  await lazy.service.hydrateFile(`${ITEM}/1/raw`);
  await commit(a, version(ITEM, 2, "{}"));
  assert.equal((await withValue(a, "purge", VALUE, REDACT)).ok, true);
  await lazy.pull({ metadataOnly: true });
  await shallow.pull();
  for (const mate of [lazy, shallow]) {
    await mate.push();
    assert.doesNotMatch(JSON.stringify(mate.files()), /hunter2/);
  }
  assert.equal((await withValue(a, "search", VALUE)).ok, true);
});

teamTest("a secret in swamp's own chunk storage is found", async (team) => {
  const a = team.machine();
  await commit(a, { "files/x": "clean" });
  await a.provider().storage().put("red", hashOf(VALUE), Buffer.from(VALUE));
  const { places } = await withValue(a, "search", VALUE);
  assert.deepEqual(places.map(({ kind }) => kind), ["control"]);
});

teamTest(
  "JSON that is too large to parse is still valid after redaction",
  async (team) => {
    const a = team.machine();
    const stored = {
      padding: '"\\\x01'.repeat(MIB / 2),
      text: `${VALUE} "${VALUE}"`,
      number: -1234.5678,
      lines: "\nothing",
      pin: 12345678,
    };
    await commit(a, version(ITEM, 1, JSON.stringify(stored)));
    for (const value of ["1234.5678", "nothing", VALUE, "12345678"]) {
      const { ok } = await withValue(a, "purge", value, REDACT);
      assert.equal(ok, value === VALUE || value === "12345678");
    }
    assert.deepEqual(JSON.parse(a.read(`${ITEM}/1/raw`)), {
      ...stored,
      text: 'REDACTED_______ "REDACTED_______"',
      pin: 99999999,
    });
  },
);

teamTest(
  "redaction refuses to change a model's name, or to make two keys equal",
  async (team) => {
    const a = team.machine();
    const keys = JSON.stringify({ "secret-aaaa": 1, "secret-bbbb": 2 });
    await commit(a, version(ITEM, 1, keys, `tags:\n  modelName: ${VALUE}\n`));
    await withValue(a, "purge", "secret-aaaa", REDACT);
    const before = a.files();
    for (const value of [VALUE, "secret-bbbb"]) {
      const { ok } = await withValue(a, "purge", value, REDACT).catch(() => ({
        ok: false,
      }));
      assert.equal(ok, false);
    }
    await a.pull();
    assert.deepEqual(a.files(), before);
  },
);

teamTest(
  "search by item finds a conflict from before a migration that has left the history window",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await commit(a, version(ITEM, 1, '"a"', "id: a\n"));
    await commit(b, version(ITEM, 1, JSON.stringify(VALUE), "id: b\n"));
    const moves = Object.entries(a.files())
      .flatMap(([path, text]) => [[path, null], [`infra/${path}`, text]]);
    await commit(a, Object.fromEntries(moves));
    await admin(a, "gc", { historyDays: 0, confirm: true });
    const { places } = await withValue(a, "search", VALUE, { item: "config" }, {
      namespace: "infra",
    });
    assert.deepEqual(places.map(({ kind }) => kind), ["conflict"]);
  },
);

teamTest("search and purge read an item's `latest` file too", async (team) => {
  const a = team.machine();
  await commit(a, { ...version(ITEM, 1, "{}"), [`${ITEM}/latest`]: VALUE });
  const { places } = await withValue(a, "search", VALUE);
  assert.deepEqual(places.map(({ path }) => path), [`${ITEM}/latest`]);
  assert.equal((await withValue(a, "purge", VALUE, REDACT)).ok, true);
  assert.equal((await withValue(a, "search", VALUE)).ok, true);
});

teamTest(
  "redaction leaves a checksum that has the digits by chance",
  async (team) => {
    const a = team.machine();
    const raw = '{"i":0}';
    const [pin] = /\d{6}/.exec(hashOf(raw));
    const files = version(ITEM, 1, raw, `checksum: ${hashOf(raw)}\n`);
    await commit(a, files);
    assert.equal((await withValue(a, "purge", pin, REDACT)).redacted, 0);
    await a.pull();
    assert.deepEqual(a.files(), files);
  },
);

teamTest("redaction never changes the number in `latest`", async (team) => {
  const a = team.machine();
  await commit(a, version(ITEM, 123456, "{}"));
  assert.equal((await withValue(a, "purge", "123456", REDACT)).ok, false);
  await a.pull();
  assert.deepEqual(a.files(), version(ITEM, 123456, "{}"));
});

for (
  const [format, contentType, sample, breaking] of [
    ["JSON Lines", "application/x-ndjson", '{"n":1234.5678}\n', "1234.5678"],
    ["unlabelled JSON Lines", "text/plain", '{"n":1234.5678}\n', "1234.5678"],
    ["YAML", "application/yaml", "- [one, 'two']\n", "one, 'two"],
    ["YAML documents", "text/yaml", "---\n- [one, 'two']\n", "'two']"],
    ["large YAML", "text/yaml", "- [one, 'two']\n".repeat(300_000), ", 'two"],
  ]
) {
  teamTest(
    `redaction changes ${format} only if the result still parses`,
    async (team) => {
      const a = team.machine();
      const last = contentType.includes("yaml") ? `- ${VALUE}` : `"${VALUE}"`;
      const raw = `${sample}${last}\n`;
      await commit(a, {
        ...version(ITEM, 1, raw),
        [`${ITEM}/1/metadata.yaml`]: `contentType: ${contentType}\n`,
      });
      const refused = await withValue(a, "purge", breaking, REDACT);
      assert.match(refused.summary, /1 live file cannot be redacted/);
      assert.equal((await withValue(a, "purge", VALUE, REDACT)).ok, true);
      assert.ok(
        a.read(`${ITEM}/1/raw`) === raw.replace(VALUE, "REDACTED_______"),
      );
    },
  );
}

teamTest(
  "purge by name refuses text on standard input, unless --value-stdin is given",
  async (team) => {
    const a = team.machine();
    for (const raw of ['"harmless"', `"${VALUE}"`, '"live"']) {
      await commit(a, version(ITEM, 1, raw));
    }
    const env = selecting(team.config);
    const args = ["purge", "--item", "config", "--confirm", "--json"];
    const before = await fingerprint(team.db);
    const refused = await cli(team.dir, args, env, VALUE);
    assert.equal(refused.code, 2);
    assert.match(refused.err, /--value-stdin/);
    // An open pipe is refused too, since the text may be yet to come.
    const waiting = startCli(team.dir, args, env, "piped");
    assert.equal((await waiting.output()).code, 2);
    await waiting.stdin.close();
    assert.deepEqual(await fingerprint(team.db), before);

    const byValue = await cli(team.dir, [...args, "--value-stdin"], env, VALUE);
    assert.equal(byValue.code, 0);
    assert.equal((await withValue(a, "search", VALUE)).ok, true);
    assert.equal((await withValue(a, "search", "harmless")).ok, false);
    assert.equal((await cli(team.dir, args, env, "")).code, 0);
    assert.equal((await withValue(a, "search", "harmless")).ok, true);
  },
);

teamTest(
  "purge by path neither waits for standard input nor consumes it",
  async (team) => {
    const a = team.machine();
    await commit(a, { "files/a": "a", "files/b": "b", "files/c": "c" });
    await commit(a, { files: null });
    const env = selecting(team.config);
    const args = ["purge", "--path", "files/a", "--confirm"];
    const child = startCli(team.dir, args, env, "piped");
    assert.equal((await child.output()).code, 0);
    await child.stdin.close();

    Deno.writeTextFileSync(`${team.dir}/list`, "files/b\nfiles/c\n");
    const loop =
      'while read -r it; do node "$0" purge --path "$it" --confirm; done < list';
    const { stdout, stderr } = await new Deno.Command("sh", {
      args: ["-c", loop, LAUNCHER],
      cwd: team.dir,
      env: cliEnvironment(env),
      clearEnv: true,
    }).output();
    assert.equal(String(Buffer.from(stdout)).match(/^Purged 1 /gm).length, 2);
    assert.match(String(Buffer.from(stderr)), /ignores standard input/);
  },
);

Deno.test("a quote that YAML has doubled twice is found and redacted", async () => {
  const quoted = (text) => `'${text.replaceAll("'", "''")}'`;
  for (const value of ["made-up's", "'made-up'"]) {
    const text = await covered(new Secret(value), quoted(quoted(value)));
    assert.match(load(load(text)), /^REDACTED_+$/);
  }
});

for (const cut of [2, VALUE.length >> 1, VALUE.length - 2]) {
  teamTest(
    `a value that two unused chunks share, cut after ${cut} bytes, is found and purged`,
    async (team) => {
      const [a, b] = [team.machine(), team.machine()];
      await commit(a, { "files/big": "a" });
      await commit(b, { "files/big": `${"y".repeat(MIB - cut)}${VALUE}z` });
      await admin(a, "conflicts", {
        action: "dismiss",
        all: true,
        confirm: true,
      });
      const { places } = await withValue(a, "search", VALUE);
      assert.deepEqual(places.map(({ kind }) => kind), ["unused"]);
      assert.equal((await withValue(a, "search", "another-value")).ok, true);
      assert.equal(
        (await withValue(a, "purge", VALUE, { confirm: true })).ok,
        true,
      );
      assert.equal(
        await team.db.collection("swamp_chunks").countDocuments(),
        0,
      );
    },
  );
}

const web = modelNamed("web");
const INFRA = { namespace: "infra" };

async function redactAndExpire(machine) {
  await withValue(machine, "purge", VALUE, REDACT);
  await commit(machine, { "files/later": "x" });
  await admin(machine, "gc", { historyDays: 0, confirm: true });
}

for (
  const [when, site, events] of [
    ["the redaction has left the history", {}, redactAndExpire],
    ["a redaction and then a migration", INFRA, async (a, b) => {
      await withValue(a, "purge", VALUE, REDACT);
      for (const machine of [a, b]) await migrate(machine, "", "infra");
      await a.push(INFRA);
    }],
    ["a migration and then a redaction", INFRA, async (a, b) => {
      for (const machine of [a, b]) await migrate(machine, "", "infra");
      await a.push(INFRA);
      await withValue(a, "purge", VALUE, REDACT, INFRA);
    }],
  ]
) {
  teamTest(
    `a cache that lost its state does not push a redacted value back after ${when}`,
    async (team) => {
      const [a, b] = [team.machine(), team.machine()];
      await a.runModel(web, { attributes: { key: VALUE } });
      await b.sync();
      await events(a, b);
      b.remove(STATE_DIRECTORY);
      await b.pull(site);
      await b.push(site);
      assert.deepEqual((await withValue(a, "search", VALUE)).places, []);
    },
  );
}

teamTest(
  "a cache that lost its state does not push a redacted value back with the item's next version",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await commit(a, version(ITEM, 1, `"${VALUE}"`));
    await b.sync();
    await redactAndExpire(a);
    b.remove(STATE_DIRECTORY);
    await b.service.markDirty({ relPath: ITEM });
    for (const [path, text] of Object.entries(version(ITEM, 2, '"new work"'))) {
      b.write(path, text);
    }
    await b.sync();
    assert.deepEqual((await withValue(a, "search", VALUE)).places, []);
    assert.equal((await withValue(a, "search", "new work")).places.length, 1);
  },
);

teamTest(
  "search --local lists this machine's files that have a value, also where YAML has escaped or folded it",
  async (team) => {
    const a = team.machine();
    const value = "it's a long made-up pass phrase";
    const home = `${team.dir}/home`;
    await commit(a, { "files/cached": JSON.stringify({ value }) });
    const yaml = dump({ run: `echo: ${value}` }, { lineWidth: 20 });
    assert.ok(!yaml.includes(value));
    const files = [`${a.repoDir}/.swamp/web.yaml`, `${home}/logs/web.yaml`];
    for (const file of files) {
      Deno.mkdirSync(dirname(file), { recursive: true });
      Deno.writeTextFileSync(file, yaml);
    }
    Deno.symlinkSync(team.dir, `${a.repoDir}/loop`);
    files.push(a.at("files/cached"));
    const search = (args) =>
      withValue(a, "search", value, { local: true, ...args });

    const before = Deno.env.get("SWAMP_HOME") ?? "";
    Deno.env.set("SWAMP_HOME", home);
    try {
      const found = await search({});
      assert.deepEqual(
        found.places,
        files.map((it) => Deno.realPathSync(it)).sort()
          .map((path) => ({ kind: "file", path })),
      );
      assert.equal(found.ok, false);
      for (const file of files) Deno.removeSync(file);
      assert.equal((await search({})).ok, true);
      await team.db.dropDatabase();
      assert.equal((await search({})).ok, true);
      await assert.rejects(search({ path: "files" }), /takes no model/);
    } finally {
      Deno.env.set("SWAMP_HOME", before);
    }
  },
);

teamTest(
  "a new version at a redacted path is kept as a conflict, and not set aside",
  async (team) => {
    const [a, b] = [team.machine(), team.machine()];
    await commit(a, version(ITEM, 1, `"${VALUE}"`));
    await redactAndExpire(a);
    await b.service.markDirty({ relPath: ITEM });
    for (const [path, text] of Object.entries(version(ITEM, 1, '"new work"'))) {
      b.write(path, text);
    }
    await b.sync();
    const { places } = await withValue(a, "search", "new work");
    assert.deepEqual(places.map(({ kind }) => kind), ["conflict"]);
  },
);

teamTest(
  "what is purged from a store that keeps no history does not come back",
  async (team) => {
    const [a, b] = [0, 1].map(() => team.machine({ historyDays: 0 }));
    const from = `${team.dir}/backup`;
    await commit(a, version(ITEM, 1, `"${VALUE}"`));
    await a.runModel(web, { attributes: { key: VALUE } });
    await admin(a, "export", { to: from, item: "config" });
    await commit(a, { [ITEM]: null });
    await b.sync();

    const byPath = await admin(a, "purge", { path: ITEM, confirm: true });
    const byValue = await withValue(a, "purge", VALUE, REDACT);
    assert.deepEqual(
      [byPath, byValue].map(({ ok, revisions }) => [ok, revisions]),
      [[true, 3], [true, 2]],
    );
    await admin(a, "import", { from, confirm: true });
    b.remove(STATE_DIRECTORY);
    await b.sync();
    assert.deepEqual((await withValue(a, "search", VALUE)).places, []);
  },
);

teamTest(
  "a damaged file does not stop the redaction of others",
  async (team) => {
    const a = team.machine();
    const large = Buffer.from(noise(10 * MIB));
    large.write(VALUE);
    await commit(a, {
      ...version(ITEM, 1, `"${VALUE}"`),
      "files/large": large,
      "files/sound": VALUE,
    });
    await team.db.collection("swamp_revisions").updateOne({
      path: `${ITEM}/1/metadata.yaml`,
    }, { $set: { bytes: Buffer.from("damaged") } });
    await team.db.collection("swamp_chunks").deleteOne({
      _id: hashOf(large.subarray(9 * MIB)),
    });
    const { ok, redacted, copies } = await withValue(a, "purge", VALUE, REDACT);
    assert.deepEqual([ok, redacted], [false, 1]);
    assert.deepEqual(copies.map(({ path }) => path), [
      `${ITEM}/1/metadata.yaml`,
      `${ITEM}/1/raw`,
      "files/large",
    ]);
  },
);
