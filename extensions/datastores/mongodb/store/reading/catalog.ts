/**
 * Builds a namespace's data catalog for other repos, from the versions in the
 * store.
 */
import type { Document } from "npm:mongodb@7.10.1";
import { MAX_PARSED_BYTES } from "../../base/documents.ts";
import { DamagedContentError, quote } from "../../base/errors.ts";
import { warn } from "../../base/notices.ts";
import { nameOf, parentOf } from "../../base/paths.ts";
import type { CatalogExport } from "../../swamp/contract.ts";
import {
  checkedNamespace,
  EXPORTED_ROWS,
  itemOf,
  modelOf,
} from "../../swamp/layout.ts";
import { catalogFields } from "../../swamp/records.ts";
import { readChanges } from "./changes.ts";
import { bytesOfBody, fetchEachBody, transferBatches } from "./content.ts";
import type { Revision } from "../format.ts";
import type { Store } from "../store.ts";

/** The catalog of each namespace that has stored versions or exported rows. */
export async function readCatalogs(
  store: Store,
  namespaces: readonly string[],
): Promise<CatalogExport[]> {
  const catalogs: CatalogExport[] = [];
  for (const namespace of namespaces.map(checkedNamespace)) {
    const exportPath = `${namespace}/${EXPORTED_ROWS}`;
    const scope = [`${namespace}/data`, exportPath];
    const { files } = await readChanges(store, { scope, namespace, after: 0 });
    const stored = await storedRows(store, namespace, files);
    const exported = await exportedRows(store, files.get(exportPath));
    // If a version has both a stored and an exported row, prefer the stored
    // row, which is always current.
    const described = new Set(stored.map(keyOf));
    const others = exported?.filter((row) => !described.has(keyOf(row))) ?? [];
    if (!stored.length && !exported) continue;
    catalogs.push({ namespace, rows: stored.concat(others) });
  }
  return catalogs;
}

function keyOf(row: Document | null): string {
  const { type_normalized, model_id, data_name, version } = row ?? {};
  return JSON.stringify([type_normalized, model_id, data_name, version]);
}

/** The rows that swamp makes when it rebuilds its catalog from these files. */
async function storedRows(
  store: Store,
  namespace: string,
  files: ReadonlyMap<string, Revision | null>,
): Promise<Document[]> {
  const records = files.values().filter((file): file is Revision =>
    !!file?.path.endsWith("/metadata.yaml") && itemOf(file.path) !== file.path
  );
  const items = new Map<string, Document[]>();
  for await (const [{ path, size }, bytes] of contentsOf(store, records)) {
    const model = modelOf(path, namespace);
    if (!model) continue;
    const fields = catalogFields(size > MAX_PARSED_BYTES ? undefined : bytes);
    if (fields.parseError) {
      warn(`Left ${quote(path)} out of the catalog: ${fields.parseError}.`);
      continue;
    }
    const item = itemOf(path);
    if (!items.has(item)) items.set(item, []);
    items.get(item)!.push({
      namespace,
      type_normalized: model.modelType,
      model_id: model.modelId,
      data_name: nameOf(item),
      version: Number(nameOf(parentOf(path))),
      ...fields,
    });
  }
  return [...items.keys()].sort().flatMap((item) =>
    rowsOfItem(items.get(item)!, files.get(`${item}/latest`)?.version)
  );
}

/**
 * One item's catalog rows; none if the item was deleted or renamed. The newest
 * version of each workflow step gets `is_latest`. Newer swamp releases derive
 * both of their "latest" flags from that.
 */
function rowsOfItem(versions: Document[], latest?: number): Document[] {
  versions.sort((a, b) => a.version - b.version);
  const newest = versions.find(({ version }) => version === latest) ??
    versions.at(-1)!;
  if (newest.lifecycle === "deleted") return [];
  const rows = versions.filter(({ lifecycle }) => lifecycle !== "deleted");
  const lastOfStep = new Map(rows.map((row) => [row.step_name, row]));
  for (const row of rows) {
    row.is_latest = Number(lastOfStep.get(row.step_name) === row);
  }
  return rows;
}

/** The rows that were last passed to `exportCatalog`, if any. */
async function exportedRows(
  store: Store,
  file?: Revision | null,
): Promise<Document[] | undefined> {
  for await (const [{ path }, bytes] of contentsOf(store, file ? [file] : [])) {
    try {
      const rows = JSON.parse(new TextDecoder().decode(bytes));
      if (Array.isArray(rows)) return rows;
    } catch {
      // Invalid JSON gets the warning below too.
    }
    warn(`Skipped ${path}: it is not a JSON array.`);
  }
}

/** Yields each file with its bytes. Skips a damaged file with a warning. */
async function* contentsOf(
  store: Store,
  files: Iterable<Revision>,
): AsyncGenerator<[Revision, Uint8Array]> {
  for (const batch of transferBatches(files, ({ size }) => size)) {
    for (const [at, body] of (await fetchEachBody(store, batch)).entries()) {
      try {
        if (body instanceof DamagedContentError) throw body;
        yield [batch[at], await bytesOfBody(body)];
      } catch (error) {
        if (!(error instanceof DamagedContentError)) throw error;
        warn(
          `Left ${quote(batch[at].path)} out of the catalog: ${error.reason}.`,
        );
      }
    }
  }
}
