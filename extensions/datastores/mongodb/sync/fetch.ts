/** Reading the store's files without touching the cache. */
import { DamagedContentError } from "../base/errors.ts";
import { warn } from "../base/notices.ts";
import { checkedPath } from "../base/paths.ts";
import { readChanges } from "../store/changes.ts";
import { bytesOfBody, fetchBodies } from "../store/content.ts";
import type { Revision } from "../store/format.ts";
import type { Store } from "../store/store.ts";
import type { CatalogExport } from "../swamp/contract.ts";
import { CATALOG_EXPORT, checkedNamespace } from "../swamp/layout.ts";

/** The committed bytes at `path`, or `null` if the store has no such file. */
export async function fetchContent(
  store: Store,
  path: string,
  namespace?: string,
  onFetched: (revision: Revision) => void = () => {},
): Promise<Uint8Array | null> {
  const query = { scope: [checkedPath(path)], after: 0, withBytes: true };
  for (let failed: string | undefined;;) {
    const { files } = await readChanges(store, { ...query, namespace });
    const revision = files.get(path);
    if (!revision) return null;
    try {
      const bytes = await bytesOfBody(
        (await fetchBodies(store, [revision]))[0],
      );
      onFetched(revision);
      return bytes;
    } catch (error) {
      // It may have been replaced and collected in between.
      const again = failed === revision.id;
      if (!(error instanceof DamagedContentError) || again) throw error;
      failed = revision.id;
    }
  }
}

/** The exported rows of each namespace that has any. */
export async function fetchCatalogs(
  store: Store,
  namespaces: readonly string[],
): Promise<CatalogExport[]> {
  const exports = await Promise.all(
    namespaces.map(checkedNamespace).map(async (namespace) => {
      const path = `${namespace}/${CATALOG_EXPORT}`;
      const bytes = await fetchContent(store, path, namespace);
      const rows = bytes && rowsOf(bytes);
      if (bytes && !rows) warn(`Skipped ${path}: it is not a JSON array.`);
      return rows ? [{ namespace, rows }] : [];
    }),
  );
  return exports.flat();
}

function rowsOf(bytes: Uint8Array): unknown[] | undefined {
  try {
    const rows = JSON.parse(new TextDecoder().decode(bytes));
    return Array.isArray(rows) ? rows : undefined;
  } catch {
    return undefined;
  }
}
