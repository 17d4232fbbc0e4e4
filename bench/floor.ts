// The "floor": the least that swamp's calls can cost. It makes one request per
// call, and moves the files' bytes through the bare driver and the disk. It
// hashes nothing, checks nothing and survives no fault, so it is a baseline and
// not a usable datastore.
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import {
  Binary,
  type Db,
  MongoClient,
  type MongoServerError,
} from "npm:mongodb@7.10.1";
import type {
  DatastoreModule,
  Lock,
  SyncService,
} from "../tests/support/datastore_module.ts";
import { swampFiles } from "./swamp_files.ts";

const GLOBAL_LOCK = ".datastore.lock";
const BATCH_BYTES = 4 * 1024 * 1024;
const BATCH_PIECES = 2_000;
const BATCHES_IN_FLIGHT = 3;
const IDS_PER_TURN = 2 ** 24;
const DUPLICATE_KEY = 11000;

/**
 * A part of a file. The store is a log of pieces, ordered by when their writers
 * held the global lock.
 */
interface Piece {
  _id: number;
  path: string;
  offset: number;
  bytes: Binary;
}

interface LockRecord {
  _id: string;
  held: boolean;
  turn: number;
  at: Date;
}

let db: Db | undefined;
/** How many times the global lock had been taken when this process took it. */
let turn = 0;

/**
 * The floor has a datastore's interface, so that the same simulated swamp can
 * drive it.
 */
export const datastore: DatastoreModule = {
  createProvider(config) {
    const { uri, username, passwordEnv, database } = config as Record<
      string,
      string
    >;
    const open = () =>
      db ??= new MongoClient(uri, {
        auth: { username, password: Deno.env.get(passwordEnv) },
      }).db(database);
    return {
      resolveDatastorePath: (repoDir) => repoDir,
      createLock: (_, options) => createLock(open, options?.lockKey),
      createSyncService: (_, cachePath) => createSync(open, cachePath),
    };
  },
};

function createLock(open: () => Db, _id = GLOBAL_LOCK): Lock {
  const locks = () => open().collection<LockRecord>("locks");
  const free = async () =>
    (await locks().updateOne({ _id }, { $set: { held: false } }))
      .modifiedCount > 0;
  return {
    async acquire() {
      while (true) {
        try {
          const record = await locks().findOneAndUpdate(
            { _id, held: false },
            { $set: { held: true, at: new Date() }, $inc: { turn: 1 } },
            { upsert: true, returnDocument: "after" },
          );
          if (_id === GLOBAL_LOCK) turn = record!.turn;
          return;
        } catch (error) {
          if ((error as MongoServerError).code !== DUPLICATE_KEY) throw error;
          await sleep(1);
        }
      }
    },
    async inspect() {
      const record = await locks().findOne({ _id, held: true });
      return record &&
        { holder: "floor", acquiredAt: record.at.toISOString(), ttlMs: 30_000 };
    },
    release: async () => void await free(),
    forceRelease: free,
  };
}

function createSync(open: () => Db, cachePath: string): SyncService {
  const pieces = () => open().collection<Piece>("pieces");
  const at = (relPath: string) => join(cachePath, relPath);
  const readNumber = (relPath: string) =>
    existsSync(at(relPath)) ? Number(Deno.readTextFileSync(at(relPath))) : 0;
  const saveCursor = (id: number) =>
    Deno.writeTextFileSync(at("cursor"), String(id));

  /**
   * Each marked path. For an item, also its version and size before the write.
   */
  const marks = new Map<string, { version: number; size: number } | null>();
  let markLog: Deno.FsFile | undefined;
  let bulk = false;

  function* changes(): Generator<[path: string, offset: number]> {
    if (bulk) {
      for (const path of swampFiles(cachePath)) yield [path, 0];
      return;
    }
    for (const [mark, before] of marks) {
      if (!before) {
        yield [mark, 0];
        continue;
      }
      const version = readNumber(`${mark}/latest`);
      yield [
        `${mark}/${version}/raw`,
        version === before.version ? before.size : 0,
      ];
      yield [`${mark}/${version}/metadata.yaml`, 0];
      if (version !== before.version) yield [`${mark}/latest`, 0];
    }
  }

  function* batches(): Generator<Piece[]> {
    let _id = turn * IDS_PER_TURN;
    let batch: Piece[] = [];
    let batchBytes = 0;
    for (let [path, offset] of changes()) {
      using file = Deno.openSync(at(path));
      const { size } = file.statSync();
      if (offset) file.seekSync(offset, Deno.SeekMode.Start);
      do {
        const buffer = new Uint8Array(Math.min(BATCH_BYTES, size - offset));
        const bytes = buffer.subarray(0, file.readSync(buffer) ?? 0);
        batch.push({ _id: ++_id, path, offset, bytes: new Binary(bytes) });
        offset += bytes.length;
        batchBytes += bytes.length;
        if (batchBytes >= BATCH_BYTES || batch.length >= BATCH_PIECES) {
          yield batch;
          [batch, batchBytes] = [[], 0];
        }
      } while (offset < size);
    }
    if (batch.length) yield batch;
  }

  return {
    markDirty({ relPath } = {}) {
      markLog ??= Deno.openSync(at("marks"), { write: true, create: true });
      markLog.writeSync(new TextEncoder().encode(`${relPath}\n`));
      // October's swamp marks each path again after its write, and each version
      // too.
      const isRepeat = relPath &&
        (marks.has(relPath) || marks.has(dirname(relPath)));
      if (isRepeat) return Promise.resolve();
      if (!relPath) bulk = true;
      else if (!relPath.startsWith("data/")) marks.set(relPath, null);
      else {
        const version = readNumber(`${relPath}/latest`);
        const size = version &&
          Deno.statSync(at(`${relPath}/${version}/raw`)).size;
        marks.set(relPath, { version, size });
      }
      return Promise.resolve();
    },

    async pushChanged() {
      let count = 0;
      const queue = batches();
      await Promise.all(Array.from({ length: BATCHES_IN_FLIGHT }, async () => {
        for (const batch of queue) {
          count += batch.filter((piece) => !piece.offset).length;
          await pieces().insertMany(batch, { ordered: false });
        }
      }));
      markLog?.close();
      markLog = undefined;
      marks.clear();
      bulk = false;
      // If nobody else has held the global lock since our last pull, move the
      // cursor past the pieces just sent.
      if (Math.floor(readNumber("cursor") / IDS_PER_TURN) === turn - 1) {
        saveCursor((turn + 1) * IDS_PER_TURN - 1);
      }
      return count;
    },

    async pullChanged() {
      let count = 0;
      let cursor = 0;
      const made = new Set<string>();
      const news = pieces().find({ _id: { $gt: readNumber("cursor") } })
        .sort({ _id: 1 }).batchSize(10 * BATCH_PIECES);
      for await (const { _id, path, offset, bytes } of news) {
        const dir = dirname(at(path));
        if (!made.has(dir)) Deno.mkdirSync(dir, { recursive: true });
        made.add(dir);
        Deno.writeFileSync(at(path), bytes.value(), { append: offset > 0 });
        if (!offset) count++;
        cursor = _id;
      }
      if (cursor) saveCursor(cursor);
      return count;
    },
  };
}
