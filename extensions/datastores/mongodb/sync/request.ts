/** One pull or push: what it is about, and the locks that it runs under. */
import type { Cache } from "../cache/cache.ts";
import type { DirtySet } from "../cache/dirty_set.ts";
import type { ModelPlace } from "../layout.ts";
import type { Lease } from "../lock/leases.ts";
import type { Store } from "../store/store.ts";

/** The checked options of a sync call, with what the service knows. */
export interface SyncRequest {
  store: Store;
  /** The cache's absolute path. */
  root: string;
  dirty: DirtySet;
  signal?: AbortSignal;
  /** "" for everything. */
  namespace: string;
  /** The models that the command is about, if it says. */
  models?: ModelPlace[];
  /** The revisions that `fetchContent` showed to this service's caller. */
  fetched: ReadonlyMap<string, string>;
  /** Whether the repo's config asks for content on demand. */
  prefersLazy(): boolean;
  /** The locks that this process holds now, for this repo and store. */
  leases(): Lease[];
}

/** Whether content is fetched on demand in this cache. */
export function isLazy(request: SyncRequest, { index }: Cache): boolean {
  return index.note("lazy") ?? request.prefersLazy();
}
