// Changes a cache as swamp does, with the marks that each release of swamp
// makes.
import { existsSync, readdirSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { ancestorsOf } from "../../extensions/datastores/mongodb/base/paths.ts";
import type { Machine } from "../support/team.ts";
import type { Contents } from "./contents.ts";
import type { Edit } from "./steps.ts";

/** The machine and the helpers that an edit needs. */
export interface Workplace {
  machine: Machine;
  /** The namespace followed by a slash, or "" without a namespace. */
  prefix: string;
  contents: Contents;
  /**
   * Whether `path` ever held this text. A rename is skipped if so, because each
   * write must be unique.
   */
  wasWritten(path: string, text: string): boolean;
  /** Runs after an edit's marks, and before its first change to the disk. */
  between(): Promise<void>;
}

/**
 * Applies the edit, and returns the files and directories that swamp meant to
 * delete. Does nothing if the edit is impossible in the cache's current state.
 */
export async function applyEdit(
  place: Workplace,
  edit: Edit,
): Promise<string[]> {
  const { machine, prefix, contents } = place;
  const at = (path: string) => machine.at(prefix + path);
  const exists = (path: string) => existsSync(at(path));
  const isFile = (path: string) => exists(path) && statSync(at(path)).isFile();
  const read = (path: string) => machine.read(prefix + path);
  const write = (path: string, text: string) =>
    machine.write(prefix + path, text);
  const versionsOf = (item: string) =>
    exists(item)
      ? readdirSync(at(item)).map(Number).filter(Boolean).sort((a, b) => a - b)
      : [];
  const deleted: string[] = [];
  const remove = (path: string) => {
    if (!exists(path)) return;
    machine.remove(prefix + path);
    deleted.push(path);
  };

  const marked: string[] = [];
  const markOne = (path: string) =>
    machine.service.markDirty(edit.bulk ? {} : { relPath: prefix + path });
  const mark = async (...paths: string[]) => {
    for (const path of paths) await markOne(edit.wide ? dirname(path) : path);
    marked.push(...paths);
  };
  const obstacleTo = (path: string) =>
    [...ancestorsOf(path)].find(isFile) ?? path;
  const makeWayFor = async (path: string) => {
    await mark(...new Set([obstacleTo(path), path]));
    if (!isFile(path)) remove(obstacleTo(path));
  };

  async function change(): Promise<void> {
    switch (edit.do) {
      case "mark only":
        return await mark(edit.path);
      case "write":
        await mark(edit.path);
        await place.between();
        if (!isFile(edit.path) && exists(obstacleTo(edit.path))) {
          await makeWayFor(edit.path);
        }
        return write(edit.path, contents.create(edit.size));
      case "delete": {
        if (!exists(edit.path)) return;
        // October's swamp marks an item's versions, not the item itself.
        const parts = edit.again && edit.path.startsWith("data/") &&
          readdirSync(at(edit.path)).map((name) => `${edit.path}/${name}`);
        await mark(...parts || [edit.path]);
        if (!parts) await place.between();
        return remove(edit.path);
      }
      case "rename": {
        const { path, to } = edit;
        if (!isFile(path) || place.wasWritten(to, read(path))) return;
        await mark(path);
        const aside = `${machine.repoDir}/moving`;
        Deno.renameSync(at(path), aside);
        await makeWayFor(to);
        Deno.mkdirSync(dirname(at(to)), { recursive: true });
        return Deno.renameSync(aside, at(to));
      }
      case "add version": {
        await mark(edit.item);
        await place.between();
        const version = (versionsOf(edit.item).at(-1) ?? 0) + 1;
        const text = contents.create(edit.size);
        write(`${edit.item}/${version}/raw`, text);
        write(`${edit.item}/${version}/metadata.yaml`, text);
        write(`${edit.item}/latest`, String(version));
        if (edit.again) {
          marked.push(`${edit.item}/${version}`, `${edit.item}/latest`);
        }
        return;
      }
      case "append": {
        await mark(edit.item);
        await place.between();
        const version = `${edit.item}/${versionsOf(edit.item).at(-1)}`;
        const named = isFile(`${edit.item}/latest`) &&
          read(`${edit.item}/latest`);
        const raw = `${version}/raw`;
        const isWhole = isFile(raw) && isFile(`${version}/metadata.yaml`);
        if (!isWhole || !named) return;
        return Deno.writeTextFileSync(at(raw), contents.appendTo(read(raw)));
      }
      case "delete version": {
        const all = versionsOf(edit.item);
        if (all.length === 0) return;
        const version = `${edit.item}/${all.at(edit.nth % all.length)}`;
        await mark(version);
        await place.between();
        remove(version);
        const newest = versionsOf(edit.item).at(-1);
        if (newest) return write(`${edit.item}/latest`, String(newest));
        if (exists(edit.item)) machine.remove(prefix + edit.item);
        if (edit.wide) deleted.push(edit.item);
        return;
      }
      case "delete model unmarked":
        return remove(`data/t/${edit.model}`);
    }
  }

  await change();
  for (const path of edit.again ? marked : []) await markOne(path);
  return deleted;
}
