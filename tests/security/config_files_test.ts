// Reading `.env` and `.swamp.yaml` in the encodings and styles that people save
// them in.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { dirname } from "node:path";
import { readVariable } from "../../extensions/datastores/mongodb/config/variables.ts";
import { readRepoMarker } from "../../extensions/datastores/mongodb/swamp/repo.ts";

const NAME = "ONLY_IN_THIS_TEST";
type Saved = string | Uint8Array;

function inRepo<T>(file: string, saved: Saved, read: (dir: string) => T): T {
  const dir = Deno.makeTempDirSync();
  try {
    Deno.mkdirSync(dirname(`${dir}/${file}`), { recursive: true });
    Deno.writeFileSync(`${dir}/${file}`, Buffer.from(saved));
    return read(dir);
  } finally {
    Deno.removeSync(dir, { recursive: true });
  }
}

const valueIn = (saved: Saved) =>
  inRepo(".env", saved, (dir) => readVariable(NAME, dir));
const markerIn = (saved: Saved) => inRepo(".swamp.yaml", saved, readRepoMarker);

function encodings(text: string): Saved[] {
  const windows = text.replaceAll("\n", "\r\n");
  const wide = (text: string) => Buffer.from(text, "utf16le");
  return [text, windows, `\ufeff${windows}`].flatMap((it) => [
    it,
    wide(it),
    wide(it).swap16(),
  ]);
}

Deno.test(".env reads the same in any encoding and line ending", () => {
  for (const saved of encodings(`${NAME}=pä🦆\nOTHER=1\n`)) {
    assert.equal(valueIn(saved), "pä🦆");
  }
});

Deno.test("a value in .env keeps its #, $ and =", () => {
  const cases = [
    ["a#b", "a#b"],
    ["#ab", "#ab"],
    ["a$HOME${b}", "a$HOME${b}"],
    ["a=b==", "a=b=="],
    ["a\\nb", "a\\nb"],
    ["it's", "it's"],
    [" a b  # note", "a b"],
    [' "a # b" # note', "a # b"],
    ["' a\"$b '", ' a"$b '],
    ['"a\\"b\\\\"', 'a"b\\'],
    ["", undefined],
    ['""', undefined],
    [" # fill this in", undefined],
  ];
  for (const [typed, value] of cases) {
    assert.equal(valueIn(`${NAME}=${typed}\nOTHER=1`), value, typed);
  }
});

Deno.test("of several assignments to a variable in .env, the last one counts", () => {
  const lines = [
    `${NAME}=first`,
    `  export ${NAME} = last`,
    `# ${NAME}=comment`,
    `${NAME}_2=longer`,
    `KEY="one\n${NAME}=inside another value\n"`,
  ];
  assert.equal(valueIn(lines.join("\n")), "last");
});

Deno.test("an unreadable value in .env is refused, and the error does not show the value", () => {
  const cases: [Saved, RegExp][] = [
    [`${NAME}="Zebra`, /not closed/],
    [`${NAME}= “Zebra”`, /curly/],
    [Buffer.from(`${NAME}=Zebraé`, "latin1"), /Save the file as UTF-8/],
  ];
  for (const [saved, cause] of cases) {
    assert.throws(() => valueIn(saved), { code: "bad_config", message: cause });
    assert.throws(() => valueIn(saved), { message: /^(?!.*Zebra)ONLY_IN/ });
  }
});

Deno.test("a directory called .env holds no variable", () => {
  const read = (dir: string) => readVariable(NAME, dir);
  assert.equal(inRepo(".env/pyvenv.cfg", "", read), undefined);
});

Deno.test("the environment overrides .env, and is not changed by it", () => {
  const before = Deno.env.toObject();
  assert.equal(valueIn(`${NAME}=file\nPATH=nowhere\nOTHER=1`), "file");
  assert.deepEqual(Deno.env.toObject(), before);
  Deno.env.set(NAME, "environment");
  try {
    assert.equal(valueIn(`${NAME}=file`), "environment");
  } finally {
    Deno.env.delete(NAME);
  }
});

Deno.test(".swamp.yaml reads the same in any encoding", () => {
  for (const saved of encodings("datastore:\n  config:\n    username: é\n")) {
    assert.deepEqual(markerIn(saved), {
      datastore: { config: { username: "é" } },
    });
  }
  assert.deepEqual(markerIn("# nothing yet\n"), {});
});

Deno.test("an unreadable .swamp.yaml is refused, and the error does not show its content", () => {
  const cases: [Saved, RegExp][] = [
    ["datastore:\n\turi: Zebra", /^(?!.*Zebra).*not valid YAML at line 2/s],
    [Buffer.from("datastore:\n  namespace: é", "latin1"), /as UTF-8/],
    ["datastore:\n  hydrationStrategy: Lazy", /not "full" or "lazy"/],
  ];
  for (const [saved, message] of cases) {
    assert.throws(() => markerIn(saved), { code: "bad_config", message });
  }
});
