// The links between the pages of the manual and the design.
import assert from "node:assert/strict";
import { existsSync, readdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { CHECKOUT } from "../support/swamp_cli.ts";

const PAGES = ["README.md"].concat(
  ["docs", "design"].flatMap((dir) =>
    readdirSync(join(CHECKOUT, dir)).map((name) => join(dir, name))
  ),
).map((path) => join(CHECKOUT, path));

/** The page without its code blocks, whose comments would look like headings. */
function proseOf(path: string): string {
  return Deno.readTextFileSync(path).replace(/```.*?```/gs, "");
}

/** The anchors that GitHub gives to the page's headings. */
function anchorsOf(path: string): string[] {
  return Array.from(
    proseOf(path).matchAll(/^#+ (.*)/gm),
    ([, title]) =>
      title.toLowerCase().replace(/[^\w -]/g, "").replaceAll(" ", "-"),
  );
}

Deno.test("every link leads to a file, and to a heading of that file", () => {
  const links = PAGES.flatMap((page) =>
    Array.from(
      proseOf(page).matchAll(/\]\((?!https?:)(.*?)\)/g),
      ([, link]) => ({ page, link }),
    )
  );
  assert.ok(links.length > 0);
  const broken = links.filter(({ page, link }) => {
    const [file, anchor] = link.split("#");
    const target = file ? join(dirname(page), file) : page;
    return !existsSync(target) ||
      (anchor && !anchorsOf(target).includes(anchor));
  });
  assert.deepEqual(broken, []);
});

Deno.test("every test that the promises name exists", () => {
  const named = Array.from(
    proseOf(join(CHECKOUT, "docs/promises.md"))
      .matchAll(/`(\w+\/(?:\w+\.ts)?)`/g),
    ([, path]) => path,
  ).filter((path) => path !== "tests/");
  assert.ok(named.length > 0);
  assert.deepEqual(
    named.filter((path) => !existsSync(join(CHECKOUT, "tests", path))),
    [],
  );
});
