/**
 * Which cache belongs to which store. swamp picks a cache by the repo's id alone,
 * so a file in each cache names its store, and a second store gets a second cache.
 */
import { join } from "node:path";
import { DatastoreError } from "../base/errors.ts";
import { sha256 } from "../base/hashing.ts";
import { warn } from "../base/notices.ts";
import type { Config } from "../config/schema.ts";
import { resolveTarget, type Target } from "../config/target.ts";
import { defaultCachePath } from "../swamp/repo.ts";
import { isAbsence, STATE_DIRECTORY, statIfPresent } from "./disk.ts";
import { writeAll } from "./drafts.ts";

/**
 * The caches for a repo's other stores are in a directory named like its first
 * cache, plus this suffix.
 */
const FURTHER = ".mongodb";

/** Where a store is. It includes no login and no URI option. */
export interface Address {
  hosts: string[];
  database: string;
  prefix: string;
}

/** The store that a cache belongs to. */
export interface CacheOwner extends Address {
  /** The store's id, once it has one. */
  store?: string;
}

/**
 * The cache belongs to another store. From the next command on, swamp is given
 * `ownCache`.
 */
export class AnotherStoresCache extends DatastoreError {
  constructor(root: string, readonly ownCache: string) {
    super(
      "bad_config",
      `The cache at ${root} belongs to another store, so nothing was synced. ` +
        "Run the command again, and this store gets a cache of its own.",
    );
  }
}

/** The address of the store that `config` selects on `target`. */
export function addressOf({ prefix }: Config, target: Target): Address {
  const hosts = target.hosts.toLowerCase().split(",").map((host) =>
    host.replace(/:27017$/, "")
      .replace(/^(127\.0\.0\.1|\[::1\])(?=:|$)/, "localhost")
  );
  return {
    hosts: [...new Set(hosts)].sort(),
    database: target.database,
    prefix,
  };
}

/**
 * The repo's cache for the configured store, or `undefined` if that is swamp's
 * default cache.
 */
export function cachePathFor(
  config: Config,
  repoDir: string,
): string | undefined {
  const address = usableAddress(config, repoDir);
  if (!address) return undefined;
  const first = defaultCachePath(repoDir);
  const own = furtherCaches(first)
    .find((path) => isAt(ownerOf(path), address));
  if (own) return own;
  const owner = ownerOf(first);
  return !owner || isAt(owner, address)
    ? undefined
    : furtherPath(first, address);
}

/** The repo's other caches: those of other stores, or of another datastore. */
export function otherCaches(root: string): string[] {
  const first = firstCacheOf(root);
  return [first, ...furtherCaches(first)]
    .filter((path) => path !== root && statIfPresent(path));
}

/** Reads which store the cache at `root` belongs to. */
export function ownerOf(root: string): CacheOwner | undefined {
  try {
    const owner = JSON.parse(Deno.readTextFileSync(ownerFile(root)));
    if (Array.isArray(owner?.hosts)) return owner;
  } catch (error) {
    // A damaged file can be ignored, because the index also knows the store's
    // id.
    if (!isAbsence(error) && !(error instanceof SyntaxError)) throw error;
  }
}

/**
 * Call this before swamp writes to the cache. If the cache has never synced, it
 * is assigned to the configured store. Throws if the cache belongs to another
 * database or prefix.
 */
export function claim(root: string, config: Config, repoDir: string): void {
  const owner = ownerOf(root);
  if (owner) {
    const address = configuredAddress(config, repoDir);
    if (!isNamedAlike(owner, address)) throw anotherStoresCache(root, address);
  } else if (!statIfPresent(`${root}/${STATE_DIRECTORY}/index.db`)) {
    const address = usableAddress(config, repoDir);
    if (address) writeOwner(root, address);
  }
}

/**
 * Throws if the cache belongs to another store, and otherwise records its
 * store. `store` is the id of the store at `address`, and `synced` the id that
 * the cache last synced with.
 */
export function checkOwner(
  root: string,
  address: Address,
  { store, synced }: { store?: string; synced?: string },
): void {
  const owner = ownerOf(root);
  const isAlias = !!owner && isNamedAlike(owner, address) &&
    store !== undefined &&
    store === (synced ?? owner.store);
  // A cache of format 1 has no recorded address, so compare the stores' ids.
  const isOwn = owner ? isAt(owner, address) : (synced ?? store) === store;
  if (!isOwn && isAlias) return;
  if (!isOwn) throw anotherStoresCache(root, address);
  const now = { ...address, store: store ?? owner?.store };
  if (JSON.stringify(now) === JSON.stringify(owner)) return;
  writeOwner(root, now);
  if (store && store !== owner?.store) warnOfTwin(root, store);
}

function configuredAddress(config: Config, repoDir: string): Address {
  // The address does not depend on the login, so do not fail on an unset
  // password.
  const withLogin = { ...config, username: "any", password: "any" };
  return addressOf(config, resolveTarget(withLogin, repoDir));
}

/** Returns `undefined` if the config is invalid. The next request reports that. */
function usableAddress(config: Config, repoDir: string): Address | undefined {
  try {
    return configuredAddress(config, repoDir);
  } catch (error) {
    if (!(error instanceof DatastoreError)) throw error;
  }
}

/**
 * Builds the error, and creates the right cache for `address` so that the next
 * command finds it.
 */
function anotherStoresCache(
  root: string,
  address: Address,
): AnotherStoresCache {
  const own = furtherPath(firstCacheOf(root), address);
  if (!ownerOf(own)) writeOwner(own, address);
  return new AnotherStoresCache(root, own);
}

/**
 * Warns if another cache has synced with the same store id. The store may have
 * moved or been copied, and only a person can tell which.
 */
function warnOfTwin(root: string, store: string): void {
  const twin = otherCaches(root).find((path) => ownerOf(path)?.store === store);
  if (!twin) return;
  warn(
    "This store, or a copy of it, was used at another address before, with " +
      `the cache ${twin}. If it is the same store, push what is left there ` +
      `with the admin operation \`rescan --from ${twin}\`.`,
  );
}

/** A replica set's members change, so one host in common is enough. */
function isAt(owner: CacheOwner | undefined, address: Address): boolean {
  return !!owner && isNamedAlike(owner, address) &&
    owner.hosts.some((host) => address.hosts.includes(host));
}

/** Whether two addresses differ in their hosts at most. */
export function isNamedAlike(a: Address, b: Address): boolean {
  return a.database === b.database && a.prefix === b.prefix;
}

function ownerFile(root: string): string {
  return `${root}/${STATE_DIRECTORY}/store.json`;
}

/**
 * Other processes read this file without a lock. So it is written in one call,
 * and padded so that it never shrinks.
 */
function writeOwner(root: string, owner: CacheOwner): void {
  Deno.mkdirSync(`${root}/${STATE_DIRECTORY}`, { recursive: true });
  using file = Deno.openSync(ownerFile(root), { create: true, write: true });
  const text = JSON.stringify(owner).padEnd(file.statSync().size);
  writeAll(file, new TextEncoder().encode(text));
}

function furtherPath(first: string, address: Address): string {
  return join(first + FURTHER, sha256(JSON.stringify(address)).slice(0, 16));
}

function firstCacheOf(root: string): string {
  return root.replace(/\.mongodb[\\/][0-9a-f]{16}$/, "");
}

function furtherCaches(first: string): string[] {
  try {
    return Array.from(Deno.readDirSync(first + FURTHER), ({ name }) => name)
      .filter((name) => /^[0-9a-f]{16}$/.test(name)).sort()
      .map((name) => join(first + FURTHER, name));
  } catch (error) {
    if (!isAbsence(error)) throw error;
    return [];
  }
}
