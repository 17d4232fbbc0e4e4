// Turns files and the output of read commands into facts that can be compared
// between two plays of one history. Random ids, times, machine-specific paths
// and ordering are removed.
import { existsSync, readdirSync } from "node:fs";
import { join, relative } from "node:path";
import { IDS } from "./definitions.ts";

/**
 * Texts by subject, such as a path. Subjects that differ only in an id or a
 * time share one entry.
 */
export type Facts = Record<string, string[]>;

/** Stable names that replace ids, such as those of workflow runs. */
export type Names = Map<string, string>;

const UUID = /[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}/g;
const TIME = /\d{4}-\d\d-\d\dT\d\d[:-]\d\d[:-]\d\d[.-]\d+Z/g;
const VARYING = /\b(duration\w*|pid|size|checksum)("?: )[^\s,]+/gi;
const DURATION = /\b\d+(\.\d+)?m?s\b/g;
const ABSOLUTE_PATH = /\/\S*?\/(shared|repos\/<id>|repo)\//g;
/** An auto-created definition has a random id, so its hash is random too. */
const HASH_OF_RANDOM_ID =
  /(definitionId"?: "?<id>[^]*?definitionHash"?: "?)[0-9a-f]{64}/g;

const COMPARED =
  /^([^/]+\/)?(data|outputs|workflow-runs|auto-definitions|definitions-evaluated)\//;
const NEVER_SHARED = /(^|\/)(\.[^/]*|_catalog\.db[^/]*|[^/]*\.log)(\/|$)/;
const REPORTS_OF_RUN = /^workflowDataArtifacts:\n( .*\n)*/m;
const WORKFLOW_REPORT = /data\/workflow\//;

export function knownNames(): Names {
  return new Map(Object.entries(IDS).map(([name, id]) => [id, name]));
}

function plain(text: string, names: Names): string {
  return text.replace(UUID, (id) => `<${names.get(id) ?? "id"}>`)
    .replace(TIME, "<time>").replace(VARYING, "$1$2_")
    .replace(DURATION, "<duration>").replace(ABSOLUTE_PATH, "")
    .replace(HASH_OF_RANDOM_ID, "$1_");
}

/**
 * Removes version numbers. Machines number a workflow's reports without a lock,
 * so a datastore may renumber them. Which reports exist, and which is the
 * latest, is still compared.
 */
function unnumbered(text: string): string {
  return text.replace(/\b(version"?: )\d+/g, "$1_");
}

/**
 * Sorts the lines, because a workflow's report lists parallel steps in the
 * order in which they ended.
 */
function unordered(text: string, names: Names): string {
  return unnumbered(plain(text, names)).replace(/,$/gm, "").split("\n").sort()
    .join("\n");
}

function factsOf(pairs: [string, string][], names: Names): Facts {
  const facts: Facts = {};
  for (const [subject, text] of pairs) {
    (facts[plain(subject, names)] ??= []).push(plain(text, names));
  }
  return facts;
}

/**
 * The facts of the shared files in a cache, or in the filesystem datastore's
 * directory.
 */
export function factsOfFiles(root: string, names: Names): Facts {
  const read = (path: string) => Deno.readTextFileSync(join(root, path));
  const paths = readdirSync(root, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => relative(root, join(entry.parentPath, entry.name)))
    .filter((path) => COMPARED.test(path) && !NEVER_SHARED.test(path));

  function pairsOf(path: string): [string, string][] {
    // Every machine regenerates these and the last push wins, so compare only
    // their presence.
    if (path.includes("definitions-evaluated/")) return [[path, "present"]];
    const text = read(path);
    if (path.includes("workflow-runs/")) {
      return [[path, text.replace(REPORTS_OF_RUN, unnumbered)]];
    }
    if (!WORKFLOW_REPORT.test(path)) return [[path, text]];
    const subject = path.replace(/\/\d+\//, "/<n>/");
    if (path.endsWith("/raw")) return [[subject, unordered(text, names)]];
    if (!path.endsWith("/latest")) return [[subject, unnumbered(text)]];
    // Compare the content that `latest` points to, not its number. A lazy cache
    // may lack that content.
    const raw = join(path, "..", text.trim(), "raw");
    if (!existsSync(join(root, raw))) return [];
    return [[`${path}/raw`, unordered(read(raw), names)]];
  }
  return factsOf(paths.flatMap(pairsOf), names);
}

/** The facts of what a read command printed with `--json`. */
export function factsOfOutput(stdout: string, names: Names): Facts {
  const document = JSON.parse(stdout.split(/^(?=[{[])/m).at(-1)!);
  const pairs = (document.results ?? [document]).map((row) => {
    const isReport = row.modelType === "workflow";
    const text = JSON.stringify(row, null, 1);
    const subject = [
      row.modelName || row.workflowName || row.modelId,
      row.name ?? row.methodName ?? row.runId,
      !isReport && row.version,
    ].filter(Boolean).join(" ");
    return [subject, isReport ? unordered(text, names) : text];
  });
  return factsOf(pairs, names);
}

/**
 * Drops the expected content that a lazy cache has not fetched. What it has
 * fetched must still match.
 */
export function withoutUnfetched(expected: Facts, actual: Facts): Facts {
  const entries = Object.entries(expected).map(([subject, texts]) => {
    if (!subject.endsWith("/raw")) return [subject, texts];
    const fetched = actual[subject] ?? [];
    return [subject, minus(fetched, texts).length ? texts : fetched];
  });
  return Object.fromEntries(entries);
}

function minus(texts: string[], others: string[]): string[] {
  const left = [...texts];
  for (const text of others) {
    if (left.includes(text)) left.splice(left.indexOf(text), 1);
  }
  return left.sort();
}

/**
 * Describes the first few differences, one per line. Undefined if there are
 * none.
 */
export function difference(expected: Facts, actual: Facts): string | undefined {
  const differences = Object.keys({ ...expected, ...actual }).sort().flatMap(
    (subject) => {
      const [wanted, got] = [expected[subject] ?? [], actual[subject] ?? []];
      const [[missing], [extra]] = [minus(wanted, got), minus(got, wanted)];
      if (missing === undefined && extra === undefined) return [];
      if (extra === undefined) return [`${subject} is missing`];
      if (missing === undefined) return [`${subject} should not be there`];
      const [a, b] = [missing.split("\n"), extra.split("\n")];
      const [lost, found] = [minus(a, b), minus(b, a)]
        .map((lines) => lines.slice(0, 3).map((it) => it.trim()).join(" | "));
      return [`${subject} has «${found}» in place of «${lost}»`];
    },
  );
  if (!differences.length) return undefined;
  const more = differences.length - 8;
  return differences.slice(0, 8).join("\n") +
    (more > 0 ? `\nand ${more} more` : "");
}
