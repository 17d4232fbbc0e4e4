// Changes a cache as swamp does: the mark first, then the disk.
import { existsSync, readdirSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { ancestorsOf } from "../../extensions/datastores/mongodb/paths.ts";
import type { Machine } from "../support/team.ts";
import type { Contents } from "./contents.ts";
import type { Edit } from "./steps.ts";

/** What an edit works with. */
export interface Workplace {
  machine: Machine;
  /** The namespace and a slash, or nothing. */
  prefix: string;
  contents: Contents;
  /** Whether `path` ever held this text; a rename must not repeat a write. */
  wasWritten(path: string, text: string): boolean;
}

/** An edit that does not fit the cache as it is does nothing. */
export async function applyEdit(place: Workplace, edit: Edit): Promise<void> {
  const { machine, prefix, contents } = place;
  const at = (path: string) => machine.at(prefix + path);
  const exists = (path: string) => existsSync(at(path));
  const isFile = (path: string) => exists(path) && statSync(at(path)).isFile();
  const read = (path: string) => machine.read(prefix + path);
  const remove = (path: string) => machine.remove(prefix + path);
  const write = (path: string, text: string) =>
    machine.write(prefix + path, text);
  const mark = (path: string) =>
    machine.service.markDirty(
      "bulk" in edit && edit.bulk ? {} : { relPath: prefix + path },
    );
  const makeWayFor = async (path: string) => {
    const obstacle = [...ancestorsOf(path)].find(isFile) ?? path;
    for (const marked of new Set([obstacle, path])) await mark(marked);
    if (exists(obstacle) && !isFile(path)) remove(obstacle);
  };
  const versions = "item" in edit && exists(edit.item)
    ? readdirSync(at(edit.item)).map(Number).filter(Boolean)
      .sort((a, b) => a - b)
    : [];

  switch (edit.do) {
    case "write":
      await makeWayFor(edit.path);
      return write(edit.path, contents.create(edit.size));
    case "delete":
      if (!exists(edit.path)) return;
      await mark(edit.path);
      return remove(edit.path);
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
      const version = (versions.at(-1) ?? 0) + 1;
      const text = contents.create(edit.size);
      await mark(edit.item);
      write(`${edit.item}/${version}/raw`, text);
      write(`${edit.item}/${version}/metadata.yaml`, text);
      return write(`${edit.item}/latest`, String(version));
    }
    case "append": {
      const raw = `${edit.item}/${versions.at(-1)}/raw`;
      if (!isFile(raw)) return;
      await mark(edit.item);
      return Deno.writeTextFileSync(at(raw), contents.appendTo(read(raw)));
    }
    case "delete version": {
      if (versions.length === 0) return;
      const [version] = versions.splice(edit.nth % versions.length, 1);
      await mark(`${edit.item}/${version}`);
      if (versions.length === 0) return remove(edit.item);
      remove(`${edit.item}/${version}`);
      return write(`${edit.item}/latest`, String(versions.at(-1)));
    }
    case "delete model unmarked":
      if (exists(`data/t/${edit.model}`)) remove(`data/t/${edit.model}`);
  }
}
