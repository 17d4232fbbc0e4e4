// Tests `reconcile` by itself: given each path's base, local and remote side,
// it returns an outcome for the path.
import assert from "node:assert/strict";
import { reconcile } from "../../extensions/datastores/mongodb/sync/reconcile.ts";
import { latestNaming } from "../../extensions/datastores/mongodb/swamp/item.ts";

/**
 * Parses one side: a letter stands for some content, a digit for a `latest`
 * that names that version, and "-" for no file.
 */
function sideOf(word: string) {
  if (word === "-") return null;
  return Number(word) ? latestNaming(Number(word)) : { hash: word, size: 9 };
}

/**
 * Returns each row's outcome, followed by the corrected version if `latest` is
 * rewritten. A row is "base local remote [state]". A path that ends in a number
 * stands for both files of a version.
 */
function decide(rows: Record<string, string>, synced: number[] = []) {
  const filesOf = (path) =>
    /\/\d+$/.test(path) ? [`${path}/metadata.yaml`, `${path}/raw`] : [path];
  const files = new Map(
    Object.entries(rows).flatMap(([unit, row]) => {
      const [base, local, remote, state = "current"] = row.split(" ");
      const sides = {
        base: sideOf(base),
        local: sideOf(local),
        remote: sideOf(remote),
      };
      return filesOf(unit).map((path) => [path, { path, ...sides, state }]);
    }),
  );
  const { outcomes, corrections } = reconcile(files, {
    namespace: "",
    versionsOf: () => synced,
    isSynced: () => true,
  });
  return Object.keys(rows).map((unit) => {
    const all = new Set(filesOf(unit).map((path) => outcomes.get(path)));
    const named = corrections.has(unit)
      ? ` ${corrections.get(unit)?.version ?? "-"}`
      : "";
    return [...all].join("+") + named;
  });
}

const LONE_FILE = {
  "a a a": "same",
  "a b b": "same",
  "a - -": "same",
  "- b b": "same",
  "a b a": "upload",
  "- b -": "upload",
  "a - a": "upload",
  "a a b": "download",
  "- - b": "download",
  "a a -": "download",
  "a b c": "conflict",
  "- b c": "conflict",
  "a b -": "conflict",
  "a - b": "conflict",
  "a a a missing": "same",
  "a a b missing": "download",
  "a a - unfetched": "download",
  "a b a stale": "download",
  "- b - stale": "download",
  "a b a damaged": "download",
  "a b c damaged": "download",
  "a b b damaged": "same",
  "a b - purged": "download",
  "a b a rival": "conflict",
  "a b b rival": "same",
  "a b c overriding": "upload",
  "a a c overriding": "download",
  "a b a held": "wait",
  "a a b held": "wait",
  "a a b unusable": "wait",
};

for (const [row, outcome] of Object.entries(LONE_FILE)) {
  Deno.test(`base, local and remote "${row}" give ${outcome}`, () => {
    assert.deepEqual(decide({ "files/x": row }), [outcome]);
  });
}

const item = "data/t/id/name";
const [v1, v2, v3, latest] = [1, 2, 3, "latest"].map((it) => `${item}/${it}`);
const report = "data/workflow/w/report-summary";

const TOGETHER: [string, Record<string, string>, string[], number[]?][] = [
  ["a version's missing file is downloaded with its changed one", {
    [`${v1}/metadata.yaml`]: "a a a missing",
    [`${v1}/raw`]: "a a b",
  }, ["download", "download"]],
  ["a local edit of an evaluated definition is uploaded over a remote edit", {
    "definitions-evaluated/x": "a b c",
  }, ["upload"]],
  ["a remote edit of an evaluated definition wins over a local deletion", {
    "definitions-evaluated/x": "a - c",
  }, ["download"]],
  ["a version's two files both conflict if each side changed one", {
    [`${v1}/metadata.yaml`]: "a a b",
    [`${v1}/raw`]: "a c a",
  }, ["conflict", "conflict"]],
  ["both files of a version wait if one cannot be sent", {
    [`${v1}/metadata.yaml`]: "- a -",
    [`${v1}/raw`]: "- - - unusable",
  }, ["wait", "wait"]],
  ["a new local file conflicts with a remote directory of the same name", {
    "files/x": "- a -",
    "files/x/y": "- - b",
  }, ["conflict", "download"]],
  ["a new version is uploaded together with its `latest`", {
    [v2]: "- b -",
    [latest]: "1 2 1",
  }, [
    "upload",
    "upload",
  ], [1]],
  [
    "`latest` waits if the version that it names cannot be sent",
    { [v2]: "- - - unusable", [latest]: "1 2 1" },
    ["wait", "wait"],
    [1],
  ],
  [
    "an unpushed version conflicts if the one below it collides with a committed version",
    { [v2]: "- a b", [v3]: "- c -", [latest]: "1 3 2" },
    ["conflict", "conflict", "download"],
    [1],
  ],
  [
    "an unpushed version conflicts if its item was deleted and rewritten remotely",
    { [v1]: "a a b", [v2]: "a a -", [v3]: "- c -", [latest]: "2 3 1" },
    ["download", "download", "conflict", "download"],
    [1, 2],
  ],
  [
    "an unpushed version conflicts if the version below it was rewritten remotely",
    { [v1]: "a a b", [v2]: "- c -", [latest]: "1 2 1" },
    ["download", "conflict", "download"],
    [1],
  ],
  ["a workflow report is uploaded even if the report below it conflicts", {
    [`${report}/1`]: "- a b",
    [`${report}/2`]: "- c -",
    [`${report}/latest`]: "- 2 1",
  }, ["conflict", "upload", "upload 2"]],
  [
    "when each side deletes a version, `latest` is corrected to the one that remains",
    { [v2]: "a - a", [v3]: "a a -", [latest]: "3 3 2" },
    ["upload", "download", "upload 1"],
    [1, 2, 3],
  ],
  [
    "`latest` is deleted with an item's last version",
    { [v1]: "a - a", [latest]: "1 1 1 missing" },
    ["upload", "upload -"],
    [1],
  ],
  [
    "`latest` is restored from the store if it names a damaged new version",
    { [v2]: "- b - damaged", [latest]: "1 2 1" },
    ["download", "download"],
    [1],
  ],
  [
    "a damaged `latest` is corrected to the new version",
    { [v2]: "- b -", [latest]: "1 x 1 damaged" },
    ["upload", "upload 2"],
    [1],
  ],
  [
    "after a deletion, `latest` is corrected to a stored version that is missing from the cache",
    { [v2]: "a a a missing", [v3]: "a - a", [latest]: "3 1 3" },
    ["same", "upload", "upload 2"],
    [1, 2, 3],
  ],
  [
    "a missing old version does not move `latest` to a version that swamp has not yet made the latest",
    { [v1]: "a a a missing", [v3]: "- b -", [latest]: "2 2 2" },
    ["same", "upload", "same"],
    [1, 2],
  ],
];

for (const [name, rows, outcomes, synced] of TOGETHER) {
  Deno.test(name, () => assert.deepEqual(decide(rows, synced), outcomes));
}
