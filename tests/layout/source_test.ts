// The layout that design/README.md describes.
import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { dirname, join, relative, sep } from "node:path";
import { load } from "npm:js-yaml@5.6.0";

const CHECKOUT = join(import.meta.dirname, "../..");
const SOURCE = join(CHECKOUT, "extensions/datastores/mongodb");
/** A folder may import from itself and from those after it. "." holds mod.ts. */
const LAYERS = [
  ".",
  "admin",
  "sync",
  "lock",
  "cache",
  "store",
  "swamp",
  "config",
  "base",
];

function sourcesIn(directory: string): string[] {
  return readdirSync(directory, { recursive: true, encoding: "utf8" })
    .filter((name) => name.endsWith(".ts") && !name.endsWith("_test.ts"))
    .sort();
}

const textOf = (name: string) => Deno.readTextFileSync(join(SOURCE, name));
const layerOf = (name: string) =>
  LAYERS.indexOf(name.includes(sep) ? name.split(sep)[0] : ".");

Deno.test("imports point downward only", () => {
  const imports = sourcesIn(SOURCE).flatMap((name) =>
    Array.from(textOf(name).matchAll(/from "(\.[^"]+)"/g), ([, target]) => [
      name,
      relative(SOURCE, join(SOURCE, dirname(name), target)),
    ])
  );
  assert.ok(imports.length > 300, "the imports were not found");
  const upward = imports.filter(([from, to]) =>
    layerOf(from) < 0 || layerOf(to) < layerOf(from)
  );
  assert.deepEqual(upward, []);
});

Deno.test("only the provider lies beside mod.ts", () => {
  const loose = sourcesIn(SOURCE).filter((name) => !name.includes(sep));
  assert.deepEqual(loose, ["mod.ts", "provider.ts"]);
});

Deno.test("only one module keeps state of its own", () => {
  // A constant's name is in capitals.
  const STATE =
    /^(export )?(let |const [a-z]\w*(: [^=]+)? = (new |\[\]|\{\}))/m;
  const stateful = sourcesIn(SOURCE).filter((name) => STATE.test(textOf(name)));
  assert.deepEqual(stateful, [join("base", "process.ts")]);
});

Deno.test("only store/ reaches a collection", () => {
  const REACHES_MONGODB =
    /\b(MongoClient|mongo(?=\()|store\.(heads|revisions|chunks|locks|control|storage|namespaces|db|connection))\b|\.(request|collection)(<\w+>)?\(/;
  const folders = sourcesIn(SOURCE).filter((name) =>
    REACHES_MONGODB.test(textOf(name))
  )
    .map((name) => LAYERS[layerOf(name)]);
  assert.deepEqual([...new Set(folders)], ["store"]);
});

/** swamp packages the manifest's entry points and all that they import. */
function packagedFiles(): Set<string> {
  const manifest = load(Deno.readTextFileSync(join(CHECKOUT, "manifest.yaml")));
  const files = new Set<string>(
    ["datastores", "models", "reports"].flatMap((kind) =>
      manifest[kind].map((name) => join(CHECKOUT, "extensions", kind, name))
    ),
  );
  for (const file of files) {
    for (
      const [, target] of Deno.readTextFileSync(file).matchAll(
        /from "(\.[^"]+)"/g,
      )
    ) {
      files.add(join(dirname(file), target));
    }
  }
  return files.union(new Set(manifest.additionalFiles));
}

Deno.test("the package stays well below swamp's limit of 150 files", () => {
  const { size } = packagedFiles();
  assert.ok(size > 100 && size <= 145, `${size} files`);
});

Deno.test("what only the command line needs is not packaged", () => {
  const packaged = packagedFiles();
  assert.deepEqual(
    sourcesIn(SOURCE).filter((name) => !packaged.has(join(SOURCE, name))),
    ["cli", "flags", "redact", "search", "search_local", "secret"].map((it) =>
      join("admin", `${it}.ts`)
    ),
  );
});

Deno.test("the other folders import store/ only through its mod.ts", () => {
  const targets = sourcesIn(SOURCE)
    .filter((name) => LAYERS[layerOf(name)] !== "store")
    .flatMap((name) =>
      textOf(name).match(/(?<=from "[./]*)store\/[^"]+/g) ?? []
    );
  assert.deepEqual([...new Set(targets)], ["store/mod.ts"]);
});
