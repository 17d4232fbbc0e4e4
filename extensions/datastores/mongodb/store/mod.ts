/**
 * Everything that other folders may use from store/. No stored document's type
 * is exported.
 */
import type { Config } from "../config/schema.ts";
import {
  type Head,
  type HeadQuery,
  readHead as readStoredHead,
} from "./head.ts";
import {
  type Store,
  type StoreOpener,
  storeOpener as mongoStoreOpener,
} from "./store.ts";

// Inside store/, these two return wider types, which show the stored fields.
export const readHead: (
  store: Store,
  query?: HeadQuery,
) => Promise<Head | null> = readStoredHead;
export const storeOpener: (config: Config, repoDir: string) => StoreOpener =
  mongoStoreOpener;

export { looseContents } from "./chunks.ts";
export {
  damagedStore,
  FORMAT_VERSION,
  INLINE_BYTES,
  pushOf,
  type Revision,
  revisionId,
} from "./format.ts";
export {
  awaitCurrentReads,
  commitOfPush,
  type CommitRef,
  ensureKnownFormat,
  type Head,
  type HeadReading,
  moveFence,
  outcomeOfPush,
  upgradeFormat,
} from "./head.ts";
export { Store, type StoreOpener } from "./store.ts";

export {
  checkHeld,
  type Committed,
  type HeldLock,
} from "./committing/commit.ts";
export { finishPublishing } from "./committing/publish.ts";
export { checkHeadNotLost, historyMsOf } from "./committing/setup.ts";
export {
  type Migration,
  SourceChanged,
  type StagedPush,
  type Upload,
  uploadOf,
  type Write,
} from "./committing/staging.ts";
export {
  PLAN_AGAIN,
  type Planned,
  type Planner,
  type Swap,
  Transaction,
} from "./committing/transaction.ts";

export { closeConnections } from "./connection/connection.ts";
export { verify, whileAnswering } from "./connection/health.ts";

export { TurnWatch } from "./locking/lock_watch.ts";
export {
  type Claim,
  type Claimant,
  claimLock,
  fenceOut,
  leaveLocks,
  locksInUse,
  type LockState,
  type LockUse,
  readLock,
  readLockAndFormat,
  readLockAndHead,
  readLocks,
  releaseLock,
  renewLock,
  revokeLock,
  takeIdleLocks,
  WAITER_TTL_MS,
} from "./locking/locks.ts";

export { readCatalogs } from "./reading/catalog.ts";
export {
  type Changes,
  newestIn,
  readChanges,
  readFiles,
} from "./reading/changes.ts";
export {
  type Body,
  bytesOfBody,
  fetchBodies,
  fetchEachBody,
  piecesOf,
  transferBatches,
} from "./reading/content.ts";
export { fetchContent, Lookups } from "./reading/fetch.ts";
export {
  type ImportSource,
  type Loaded,
  Source,
  type SourceFile,
} from "./reading/import_source.ts";
export {
  countConflicts,
  findInView,
  lostCollections,
  type Size,
  sizeOf,
  storePrefixes,
} from "./reading/inspect.ts";
export {
  Lineage,
  migrationsAfter,
  withoutShadowed,
} from "./reading/lineage.ts";
export { type Page } from "./reading/listing.ts";
export {
  changesOfPush,
  commitAt,
  type CommitRecord,
  commitsAround,
  commitsOf,
  type FileChange,
  ModelNames,
  recordsOf,
  replacedRevisions,
  timeOfCommit,
} from "./reading/log.ts";
export { readNewest } from "./reading/newest.ts";
export {
  type Kind,
  revisionAsOf,
  Snapshot,
  type StoredRevision,
} from "./reading/snapshot.ts";

export { createChunkStorage } from "./records/chunk_storage.ts";
export {
  controlRecords,
  createControlPlane,
  listNamespaces,
  namespaceOwners,
  registerNamespace,
} from "./records/control_plane.ts";

export { collectIfDue, type Removed } from "./upkeep/collect.ts";
export {
  closeAndCollect,
  collectAll,
  markUnusedChunks,
  previewCollection,
  unusedChunks,
} from "./upkeep/gc.ts";
export {
  purgedAmong,
  purgeRevisions,
  removeConflicts,
} from "./upkeep/purge.ts";
export { reindexStore } from "./upkeep/reindex.ts";
export {
  endRevisions,
  rewriteContent,
  rewriteFromStore,
} from "./upkeep/repair.ts";
export {
  type Finding,
  readContents,
  unreadableAmong,
  verifyStore,
} from "./upkeep/verify.ts";

export {
  fieldsOfView,
  VIEW_NAMES,
  type ViewName,
} from "./views/definitions.ts";
