// Helpers that write data items directly, and read the views as a user would.
import type { Document } from "npm:mongodb@7.10.1";
import type { Machine, Team } from "../support/team.ts";

export const MODEL = "data/acme/host/id-1";

/** The `metadata.yaml` of a version of the model "web". */
export function metadata(contentType = "application/json"): string {
  return `contentType: ${contentType}
tags:
  modelName: web
createdAt: '2026-03-04T05:06:07.008Z'
`;
}

/** Marks the item, writes one version, and points `latest` at that version. */
export async function saveVersion(
  machine: Machine,
  name: string,
  version: number,
  raw: string | Uint8Array,
  record = metadata(),
): Promise<void> {
  const item = `${MODEL}/${name}`;
  await machine.service.markDirty({ relPath: item });
  machine.write(`${item}/${version}/raw`, raw);
  machine.write(`${item}/${version}/metadata.yaml`, record);
  machine.write(`${item}/latest`, String(version));
}

/** The documents of a view, by path. */
export function rows(
  team: Team,
  view: string,
  filter: Document = {},
): Promise<Document[]> {
  return team.db.collection(`swamp_${view}`).find(filter).sort({ _id: 1 })
    .toArray();
}

/** Each version in the data view as "name 2", with a star on the latest. */
export async function versions(team: Team): Promise<string[]> {
  return (await rows(team, "data")).map((it) =>
    `${it.namespace && `${it.namespace}/`}${it.name} ${it.version}` +
    (it.isLatest ? "*" : "")
  );
}

/** Does to a cache what `swamp datastore namespace migrate` does. */
export async function migrate(machine: Machine, namespace: string) {
  const tops = Object.keys(machine.files()).map((path) => path.split("/")[0]);
  Deno.mkdirSync(machine.at(namespace));
  for (const top of new Set(tops)) {
    Deno.renameSync(machine.at(top), machine.at(`${namespace}/${top}`));
  }
  await machine.service.markDirty();
  await machine.push({ namespace });
}
