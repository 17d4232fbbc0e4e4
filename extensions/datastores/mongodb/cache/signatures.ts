/**
 * Recognises the deletions that swamp does not mark: `model delete`, `workflow
 * delete` and `data prune`. Each removes files under a lock, between its pull
 * and its push. A removal counts only if everything that the command would
 * remove has gone. That pattern is the command's signature.
 */
import { existsSync } from "node:fs";
import { isWithin, joinPath, nameOf, parentOf } from "../base/paths.ts";
import { idOfDefinition, isRenameMarker } from "../swamp/item.ts";
import {
  isDerived,
  locate,
  type ModelPlace,
  RUN_SNAPSHOTS,
} from "../swamp/layout.ts";
import { marksDeletion } from "../swamp/records.ts";
import type { Cache } from "./cache.ts";
import { isWiped, listTops } from "./deletions.ts";
import { Disk } from "./disk.ts";
import { newestMetadata } from "./scan.ts";

/** Remembers what was on disk after a pull under a lock. */
export interface LockWatch {
  /**
   * The paths that the command has deleted without a mark. Empty unless the
   * whole signature matches.
   */
  removals(cache: Cache): string[];
}

/** Recognises `model delete`: all of the model's items and outputs went. */
export class ModelWatch implements LockWatch {
  readonly #tops: string[];
  readonly #items: string[];
  /** For each directory that may hold the model's definition, the files in it. */
  readonly #definitions: string[][];
  /** By item, the directory of the version that was the newest at the pull. */
  readonly #newest = new Map<string, string>();
  /** The newest versions that swamp has marked, as it does to delete one. */
  readonly #marked = new Set<string>();
  #isRun = false;

  constructor({ disk, index }: Cache, readonly model: ModelPlace) {
    this.#tops = listTops(disk, model.data);
    this.#items = entriesOf(disk, model.data, "directory");
    this.#definitions = model.definitions
      .map((directory) => entriesOf(disk, directory, "file"));
    for (const item of this.#items) {
      const version = index.get(`${item}/latest`)?.version;
      if (version) this.#newest.set(item, `${item}/${version}`);
    }
  }

  /**
   * Notes whether the mark shows the command to be a run, which deletes nothing
   * unmarked. Returns true, once, if `path` is an item whose newest version has
   * vanished: swamp is about to reuse that version's number.
   */
  noteMark(root: string, path: string): boolean {
    const disk = new Disk(root);
    if (this.#newest.get(parentOf(path)) === path) this.#marked.add(path);
    const newest = this.#newest.get(path);
    // swamp is about to remove an item that it has emptied, with all that is
    // fetched into it.
    const isEmptied = this.#marked.has(newest!) && disk.isDirectory(path) &&
      entriesOf(disk, path, "directory").length === 0;
    const hasGap = !!newest && !isEmptied && !existsSync(`${root}/${newest}`) &&
      this.#newest.delete(path);
    // A run starts by marking its evaluated definition, maybe without the namespace.
    const { definitions: [evaluated], data } = this.model;
    if (parentOf(locate(path).rest) === locate(evaluated).rest) {
      const id = idOfDefinition(
        disk.readIfPresent(`${evaluated}/${nameOf(path)}`),
      );
      this.#isRun ||= id
        ? id === nameOf(data)
        : !defines(disk, evaluated, nameOf(data));
    }
    // Neither of these marks can come from `model delete`.
    this.#isRun ||= hasGap || this.#items.includes(parentOf(path));
    return hasGap;
  }

  removals(cache: Cache): string[] {
    const { disk, index } = cache;
    const { data, outputs, outputPrefix } = this.model;
    if (this.#isRun || hasModel(cache, data) || isWiped(disk, this.#tops)) {
      return [];
    }
    const records = index.directoryNames(outputs).flatMap((method) =>
      index.lastNamed(`${outputs}/${method}`, outputPrefix)
    ).filter((path) =>
      path.endsWith(".yaml") && index.get(path)!.state !== "absent"
    );
    if (!records.every((path) => disk.isGone(path))) return [];
    // `model delete` removes just the model's own definition, so exactly one
    // file from a directory.
    const definitions = this.#definitions.flatMap((files, at) => {
      const gone = files.filter((path) => disk.isGone(path));
      const isOwn = gone.length === 1 &&
        !defines(disk, this.model.definitions[at], nameOf(data));
      return isOwn ? gone : [];
    });
    return [
      ...this.#items.filter((it) => disk.isGone(it)),
      ...definitions,
      ...records,
    ];
  }
}

/** Recognises `workflow delete` and `data prune`, which hold the global lock. */
export class NamespaceWatch implements LockWatch {
  readonly #tops: string[];
  readonly #snapshots: string[];
  /** Each workflow's directory of runs and its definitions, with its id. */
  readonly #workflows: [path: string, id?: string][];

  constructor({ disk }: Cache, private readonly namespace: string) {
    const inside = (path: string, kind: string): string[] =>
      entriesOf(disk, joinPath(namespace, path), kind);
    this.#tops = listTops(disk, joinPath(namespace, "data"));
    this.#snapshots = inside(RUN_SNAPSHOTS, "directory");
    const definitions = [
      ...inside("workflows-evaluated", "file"),
      ...inside("config/workflows", "file"),
    ];
    this.#workflows = [
      ...inside("workflow-runs", "directory").map((
        it,
      ): [string, string] => [it, nameOf(it)]),
      ...definitions.map((
        it,
      ): [string, string?] => [it, idOfDefinition(disk.readIfPresent(it))]),
    ];
  }

  removals(cache: Cache): string[] {
    if (isWiped(cache.disk, this.#tops)) return [];
    return [...this.#deletedWorkflow(cache), ...this.#prunedItems(cache)];
  }

  /**
   * Matches `workflow delete`: every path of one workflow has gone, and none of
   * another's.
   */
  #deletedWorkflow(cache: Cache): string[] {
    const gone = this.#workflows.filter(([path]) => cache.disk.isGone(path));
    const [id, other] = new Set(gone.flatMap(([, id]) => id ?? []));
    // swamp may leave the evaluated definitions of a workflow's earlier names.
    const { evaluated = [], rest = [] } = Object.groupBy(
      this.#workflows.filter((it) => it[1] === id),
      ([path]) => isDerived(path, this.namespace) ? "evaluated" : "rest",
    );
    const isWhole = id && !other && !defines(repoOf(cache), "workflows", id) &&
      rest.every((it) => gone.includes(it)) &&
      (evaluated.length === 0 || evaluated.some((it) => gone.includes(it)));
    const snapshots = this.#snapshots.filter((it) => cache.disk.isGone(it));
    return isWhole ? [...gone.map(([path]) => path), ...snapshots] : [];
  }

  /**
   * Matches `data prune`: all of a model's items have gone, and its directory
   * is still there.
   */
  #prunedItems(cache: Cache): string[] {
    const { disk, index } = cache;
    const data = joinPath(this.namespace, "data");
    const gone = index.watchedWithin(data).map(({ path }) => path).filter(
      (path) =>
        isWithin(parentOf(path), data) && disk.isDirectory(parentOf(path)) &&
        disk.isGone(path) && index.get(`${path}/latest`)?.state === "present",
    );
    return [...Map.groupBy(gone, parentOf)]
      .flatMap(([model, items]) => hasModel(cache, model) ? [] : items);
  }
}

function entriesOf(disk: Disk, directory: string, kind: string): string[] {
  return [...disk.list(directory)].filter((entry) => entry[1] === kind)
    .map(([name]) => `${directory}/${name}`);
}

/** The repo that is using the cache now. */
function repoOf({ disk, index }: Cache): Disk {
  return new Disk(index.value("repos")?.at(-1) ?? disk.root);
}

function defines(disk: Disk, directory: string, id: string): boolean {
  return entriesOf(disk, directory, "file")
    .some((path) => idOfDefinition(disk.readIfPresent(path)) === id);
}

/** Whether the model with this data directory still has an item, or its definition. */
function hasModel(cache: Cache, data: string): boolean {
  const type = parentOf(locate(data).rest).slice("data/".length);
  return hasItems(cache.disk, data) ||
    defines(repoOf(cache), `models/${type}`, nameOf(data));
}

/**
 * Whether the model has an item that swamp's deletions would have removed. They
 * skip an item that has no metadata, or only says that it was renamed or deleted.
 */
function hasItems(disk: Disk, modelDirectory: string): boolean {
  return entriesOf(disk, modelDirectory, "directory")
    .map((item) => newestMetadata(disk, item))
    .some((it) => it.length && !isRenameMarker(it) && !marksDeletion(it));
}
