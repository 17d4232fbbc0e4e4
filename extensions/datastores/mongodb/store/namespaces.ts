/** Which repo has claimed which namespace. */
import { DatastoreError, quote } from "../errors.ts";
import { checkedNamespace } from "../layout.ts";
import { ensureKnownFormat } from "./head.ts";
import type { Store } from "./store.ts";

/** The first repo to claim a name keeps it, and may claim it again. */
export async function registerNamespace(
  store: Store,
  namespace: string,
  repoId: string,
): Promise<void> {
  const _id = checkedNamespace(namespace);
  await ensureKnownFormat(store);
  const owner = await store.request(() =>
    store.namespaces.findOneAndUpdate({ _id }, { $setOnInsert: { repoId } }, {
      upsert: true,
      returnDocument: "after",
    })
  );
  if (owner?.repoId === repoId) return;
  throw new DatastoreError(
    "namespace_taken",
    `The namespace "${namespace}" is already registered by repo ` +
      `${quote(String(owner?.repoId))}. Choose another name.`,
  );
}

/** The registered names, sorted. */
export async function listNamespaces(store: Store): Promise<string[]> {
  const names = await store.request(() => store.namespaces.distinct("_id"));
  return names.sort();
}
