/** What the paths in a swamp cache mean. Nothing here touches the disk or the store. */
import { DatastoreError, quote } from "../base/errors.ts";
import {
  checkedPath,
  firstNameOf,
  isWithin,
  joinPath,
  nameOf,
  parentOf,
} from "../base/paths.ts";
import type { ModelRef } from "./contract.ts";

/** The synced directories at the top of a cache, or of a namespace. */
export const SWAMP_DIRECTORIES: ReadonlySet<string> = new Set([
  "audit",
  "auto-definitions",
  "config",
  "data",
  "definitions-evaluated",
  "files",
  "logs",
  "outputs",
  "telemetry",
  "workflow-runs",
  "workflows-evaluated",
]);

/** The directories that swamp writes to during a run without calling `markDirty`. */
export const UNMARKED_IN_RUNS: readonly string[] = [
  "auto-definitions",
  "workflows-evaluated",
];
/**
 * All directories that swamp writes to without calling `markDirty`. `model
 * evaluate` adds one.
 */
export const UNMARKED_DIRECTORIES: readonly string[] = [
  ...UNMARKED_IN_RUNS,
  "definitions-evaluated",
];

/**
 * swamp's export of this machine's catalog for the namespace. swamp writes it
 * before each push.
 */
export const CATALOG_EXPORT = ".catalog-export.json";
/** The rows that were last given to `exportCatalog`. */
export const EXPORTED_ROWS = ".catalog-rows.json";
/** The path of swamp's catalog, its SQLite index of the data, relative to the repo. */
export const CATALOG_IN_REPO = ".swamp/data/_catalog.db";
export const NAMESPACE_MANIFEST = ".namespace.json";
export const RUNS_INDEX = ".runs-index.json";
/** Has a directory for each workflow run, with the workflow as evaluated for that run. */
export const RUN_SNAPSHOTS = "workflows-evaluated/runs";
const CREATION_LOCKS = "auto-definitions/.auto-definition-create";
const FLOOR_SUFFIX = "..version-floor";

// These patterns ignore case, because some disks do.
const LOCAL_TOP_NAME =
  /^(secrets|(.*-)?bundles|\.locks|\.datastore-.*|\.push-queue\.json|_index|_control|_blobs|_litestream)$/isu;
const LOCAL_FILE_NAME =
  /^(_catalog\.db.*|\.lock|\.datastore\.lock|\.namespace\.json|\.runs-index\.(json|lock)|\.[0-9a-f-]{36}\.tmp)$/isu;
const SYSTEM_FILE_NAME =
  /^(\.DS_Store|\._.*|Thumbs\.db|ehthumbs\.db|desktop\.ini|\.nfs[0-9a-f]+|\.fuse_hidden[0-9a-f]+)$/isu;
const VERSION = /^[1-9]\d{0,14}$/;
const IN_DATA = /^([^/]+\/)?data\/./s;

/**
 * Patterns for the files that accumulate with each run; they are also used in
 * MongoDB queries. `version` captures the item and the version's number. `run`
 * captures the prefix shared by the records of one method or workflow.
 */
export const HISTORY = {
  version: /^((?:[^/]+\/)?data\/.+)\/([1-9]\d{0,14})\/(?:raw|metadata\.yaml)$/,
  run:
    /^((?:[^/]+\/)?(?:outputs\/.+\/[\da-f-]{36}-|workflow-runs\/[^/]+\/workflow-run-))[^/]+\.yaml$/,
  snapshot: /^(?:[^/]+\/)?workflows-evaluated\/runs\/[^/]+\//,
} as const;

/**
 * Whether `path` accumulates with each run, so that a shallow cache (one with
 * `depth`) may lack it.
 */
export function isHistory(path: string): boolean {
  return Object.values(HISTORY).some((kind) => kind.test(path));
}

/**
 * For a workflow run's record, the directory with the workflow as evaluated for
 * that run.
 */
export function snapshotOfRun(record: string): string | undefined {
  const [, base = "", id] =
    /^([^/]+\/)?workflow-runs\/[^/]+\/workflow-run-([^/]+)\.yaml$/.exec(
      record,
    ) ?? [];
  return id && `${base}${RUN_SNAPSHOTS}/${id}`;
}

/** Whether swamp accepts `name` for a namespace. */
export function isNamespaceName(name: string): boolean {
  return /^[a-z0-9]([a-z0-9-]{0,62}[a-z0-9])?$/.test(name);
}

/** Returns `name` if it is a valid namespace, and throws otherwise. */
export function checkedNamespace(name: string): string {
  if (typeof name === "string" && isNamespaceName(name)) return name;
  throw new DatastoreError(
    "bad_input",
    `${quote(String(name))} is not a namespace. Use up to 64 lower-case ` +
      "letters, digits and inner hyphens.",
  );
}

/**
 * Splits a path into its namespace and the rest. A namespace named like one of
 * swamp's directories, such as `data`, is recognised only if the caller passes it
 * as `namespace`.
 */
export function locate(
  path: string,
  namespace = "",
): { namespace: string; rest: string } {
  const first = firstNameOf(path);
  const namespaced = first === namespace ||
    (first !== path && !SWAMP_DIRECTORIES.has(first) &&
      !LOCAL_TOP_NAME.test(first) && isNamespaceName(first));
  return namespaced
    ? { namespace: first, rest: path.slice(first.length + 1) }
    : { namespace: "", rest: path };
}

/** Whether `path` is, or is inside, a directory that is never synced. */
export function inLocalDirectory(path: string, namespace?: string): boolean {
  const { rest } = locate(path, namespace);
  return LOCAL_TOP_NAME.test(firstNameOf(rest)) ||
    isWithin(rest, CREATION_LOCKS);
}

/** Whether the file at `path` is never synced. */
export function neverSyncs(path: string, namespace?: string): boolean {
  return LOCAL_FILE_NAME.test(nameOf(path)) || isSystemFile(path) ||
    isCatalogExport(path) || inLocalDirectory(path, namespace);
}

/** Whether `path` is a file of swamp's catalog, which swamp rebuilds if it is missing. */
export function isCatalog(path: string): boolean {
  return nameOf(path).startsWith("_catalog.db");
}

/**
 * Whether `path` is a file that an operating system creates by itself, such as
 * `.DS_Store`.
 */
export function isSystemFile(path: string): boolean {
  return SYSTEM_FILE_NAME.test(nameOf(path));
}

/**
 * The top-level swamp directory that contains `path`, with its namespace, such as
 * `prod/data`.
 */
export function swampDirectoryOf(
  path: string,
  namespace?: string,
): string | undefined {
  const place = locate(path, namespace);
  const name = firstNameOf(place.rest);
  if (SWAMP_DIRECTORIES.has(name)) return joinPath(place.namespace, name);
}

/**
 * Whether swamp regenerates `path` on every machine. For such a file the last
 * writer wins.
 */
export function isDerived(path: string, namespace?: string): boolean {
  const { rest } = locate(path, namespace);
  return rest === CATALOG_EXPORT || rest === EXPORTED_ROWS ||
    isWithin(rest, "definitions-evaluated") ||
    isWithin(rest, "workflows-evaluated");
}

/** Whether `path` is no longer synced, although earlier releases stored it. */
export function noLongerSyncs(path: string): boolean {
  return nameOf(path) === ".runs-index.lock" || isCatalogExport(path) ||
    isWithin(locate(path).rest, CREATION_LOCKS);
}

function isIn(
  path: string,
  namespace: string | undefined,
  tops: RegExp,
): boolean {
  return tops.test(firstNameOf(locate(path, namespace).rest));
}

/**
 * Whether `path` is under `config/`, where swamp keeps definitions when
 * `managedConfig` is on.
 */
export function isConfig(path: string, namespace?: string): boolean {
  return isIn(path, namespace, /^config$/);
}

/**
 * Whether `path` is a definition. A user may change a definition back to earlier
 * content.
 */
export function isDefinition(path: string, namespace?: string): boolean {
  return isIn(path, namespace, /^(config|auto-definitions|\w+-evaluated)$/);
}

/**
 * Whether `path` is a result of a run. swamp never changes a result back to earlier
 * content.
 */
export function isResult(path: string, namespace?: string): boolean {
  return isIn(path, namespace, /^(data|outputs|workflow-runs)$/);
}

/** Whether `path` is the record of a method's or a workflow's run. */
export function isRunRecord(path: string, namespace?: string): boolean {
  return path.endsWith(".yaml") &&
    isIn(path, namespace, /^(outputs|workflow-runs)$/);
}

/** Whether `directory` holds the evaluated workflow of one run. */
export function isRunSnapshot(directory: string): boolean {
  return `/${parentOf(directory)}`.endsWith(`/${RUN_SNAPSHOTS}`);
}

/**
 * Whether `path` is a version floor: a file with the number above which swamp
 * numbers an item's new versions.
 */
export function isVersionFloor(path: string): boolean {
  return path.endsWith(FLOOR_SUFFIX) && IN_DATA.test(path);
}

/** The path of an item's version floor. */
export function floorFileOf(item: string): string {
  return item + FLOOR_SUFFIX;
}

function isCatalogExport(path: string): boolean {
  return nameOf(path) === CATALOG_EXPORT && isNamespaceName(parentOf(path));
}

/**
 * For a workflow run's file, the path in the repo of swamp's index of that
 * workflow's runs.
 */
export function runsIndexOf(path: string): string | undefined {
  const runs = /^(?:[^/]+\/)?(workflow-runs\/[^/]+)\/[^/]+$/s.exec(path)?.[1];
  return runs && `.swamp/${runs}/${RUNS_INDEX}`;
}

/** If `item` is a workflow's report, the directory of that workflow's runs. */
export function runsOfReport(item: string): string | undefined {
  const match = /^([^/]+\/)?data\/workflow\/([^/]+)\/report-[^/]+$/s.exec(item);
  if (match) return `${match[1] ?? ""}workflow-runs/${match[2]}`;
}

/** Whether `item` is one of the reports that swamp writes after each run. */
export function isReport(item: string): boolean {
  return IN_DATA.test(item) && nameOf(item).startsWith("report-");
}

/** Whether `path` is a version's content file, which a lazy cache fetches on demand. */
export function isRaw(path: string, namespace?: string): boolean {
  return path.endsWith("/raw") &&
    isWithin(locate(path, namespace).rest, "data");
}

/**
 * Whether `path` is a data item's `latest` file, which holds the newest version's
 * number.
 */
export function isLatestFile(path: string): boolean {
  return path.endsWith("/latest") && IN_DATA.test(parentOf(path));
}

/** Whether `path` has the form of one version's directory. */
export function isVersionDirectory(path: string): boolean {
  return VERSION.test(nameOf(path)) && IN_DATA.test(parentOf(path));
}

/** The two files that make up a version. */
export function filesOfVersion(directory: string): [string, string] {
  return [`${directory}/metadata.yaml`, `${directory}/raw`];
}

/** The version's directory, if `path` is a version's `metadata.yaml` or `raw`. */
export function versionDirectoryOf(path: string): string | undefined {
  if (!path.endsWith("/raw") && !path.endsWith("/metadata.yaml")) return;
  const directory = parentOf(path);
  if (isVersionDirectory(directory)) return directory;
}

/** Both files of the version that `path` belongs to; just `path` for any other file. */
export function withItsVersion(path: string): string[] {
  const version = versionDirectoryOf(path);
  return version ? filesOfVersion(version) : [path];
}

/**
 * The directory of the data item that `path` belongs to; `path` itself for any
 * other file.
 */
export function itemOf(path: string): string {
  if (isLatestFile(path)) return parentOf(path);
  const version = versionDirectoryOf(path);
  return version ? parentOf(version) : path;
}

/** The version that a `latest` file names. */
export function namedVersion(
  path: string,
  bytes: Uint8Array,
): number | undefined {
  if (bytes.length > 32 || !isLatestFile(path)) return;
  const text = new TextDecoder().decode(bytes).trim();
  if (VERSION.test(text)) return Number(text);
}

/** The `latest` files of the items that `paths` belong to. */
export function latestFilesOf(paths: Iterable<string>): Set<string> {
  const files = new Set<string>();
  for (const path of paths) {
    if (itemOf(path) !== path) files.add(`${itemOf(path)}/latest`);
  }
  return files;
}

/** Where one model's files are. */
export class ModelPlace {
  /** `[<ns>/]data/<type>/<id>` */
  readonly data: string;
  /** `[<ns>/]outputs/<type>`, with one directory for each method. */
  readonly outputs: string;
  /** How the names of the model's outputs start. */
  readonly outputPrefix: string;
  /**
   * The directories that may hold the model's definition, starting with the
   * evaluated definition's.
   */
  readonly definitions: string[];

  constructor(model: ModelRef, namespace?: string) {
    this.data = checkedPath(
      joinPath(namespace, "data", model.modelType, model.modelId),
    );
    this.outputs = joinPath(namespace, "outputs", model.modelType);
    this.outputPrefix = `${model.modelId}-`;
    this.definitions = [
      "definitions-evaluated",
      "auto-definitions",
      "config/models",
    ]
      .map((directory) => joinPath(namespace, directory, model.modelType));
  }

  get lockKey(): string {
    return `${this.data}/.lock`;
  }

  owns(path: string): boolean {
    return isWithin(path, this.data) ||
      (parentOf(parentOf(path)) === this.outputs &&
        nameOf(path).startsWith(this.outputPrefix));
  }
}

/** The model that a data or output file belongs to. */
export function modelOf(
  path: string,
  namespace?: string,
): (ModelRef & { namespace: string }) | undefined {
  const place = locate(path, namespace);
  const match =
    /^data\/(.+)\/([^/]+)\/[^/]+\/(?:latest|\d+\/(?:raw|metadata\.yaml))$/s
      .exec(place.rest) ??
      /^outputs\/(.+)\/[^/]+\/([^/]+?)-\d{4}-\d\d-\d\dT[^/]*$/s
        .exec(place.rest);
  if (!match) return;
  return { namespace: place.namespace, modelType: match[1], modelId: match[2] };
}

/** The key of the model's lock that guards `path`. No lock guards a workflow's reports. */
export function lockKeyOf(
  path: string,
  namespace?: string,
): string | undefined {
  const place = locate(path, namespace);
  const [, type, id] =
    /^data\/(.+)\/([^/]+)\/[^/]+(?:\/latest|\/\d+\/[^/]+|\.\.version-floor)$/s
      .exec(place.rest) ??
      /^outputs\/(.+)\/[^/]+\/([\da-f-]{36}(?=-)|[^/]+?(?=-\d{4}-\d\d-\d\dT))[^/]*$/s
        .exec(place.rest) ??
      [];
  if (!id || type === "workflow") return undefined;
  return joinPath(place.namespace, "data", type, id, ".lock");
}

/** The key of the lock on a whole namespace, or on everything that has no namespace. */
export function globalLockKey(namespace?: string): string {
  return namespace ? `.locks/${namespace}.lock` : ".datastore.lock";
}

/** Whether `key` is one that `globalLockKey` returns. */
export function isGlobalLockKey(key: string): boolean {
  return key === globalLockKey() || key.startsWith(".locks/");
}

/**
 * The full key of a lock in a namespace. Older versions of swamp include the
 * namespace in `key`, and newer ones do not; both get the same lock.
 */
export function lockKeyIn(namespace: string, key: string): string {
  const global = globalLockKey(namespace);
  if (key === globalLockKey() || key === global) return global;
  return key.startsWith(`${namespace}/data/`) ? key : `${namespace}/${key}`;
}

/**
 * The model that the lock with `key` protects; `undefined` if that is not a model's
 * lock.
 */
export function modelOfLock(key: string): ModelPlace | undefined {
  const [, namespace, modelType, modelId] =
    /^(?:([^/]+)\/)??data\/(.+)\/([^/]+)\/\.lock$/s.exec(key) ?? [];
  if (modelId) return new ModelPlace({ modelType, modelId }, namespace);
}
