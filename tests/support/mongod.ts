import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { type Document, MongoClient } from "npm:mongodb@7.10.1";
import { startJanitor } from "./janitor.ts";
import { Member } from "./mongod_member.ts";

const ELECTION_WAIT_MS = 60_000;

/** What kind of server to start. */
export interface MongodOptions {
  /** The size of the replica set; 0, the default, is a standalone server. */
  members?: 0 | 1 | 3;
  /** Makes the last of three members an arbiter, and the first the primary. */
  arbiter?: boolean;
  /** The replica set's name. */
  setName?: string;
  /** Requires a login, and creates a root user. */
  auth?: boolean;
  /** More mongod flags. They override the defaults, such as the cache size. */
  args?: string[];
  /** URI options that clients need because of `args`, such as `tlsCAFile`. */
  uriOptions?: Record<string, string>;
  /** The first member's port; the others follow it. Default: free ports. */
  port?: number;
}

/** A running server. Stop it with `stop()` or `await using`. */
export interface Mongod extends AsyncDisposable {
  /**
   * A URI without a database name. With `auth` it includes the root user's
   * credentials.
   */
  uri: string;
  ports: number[];
  /** In the order of `ports`; each has `kill()` and `restart()`. */
  members: Member[];
  /** The root user in `admin`, with `auth`. */
  root?: { username: string; password: string };
  /** Waits until a member accepts writes. */
  primary(): Promise<Member>;
  /** Makes the primary of a three-member set step down; gives the next one. */
  stepDown(): Promise<Member>;
  /** Kills the members and removes their data. */
  stop(): Promise<void>;
}

/**
 * Starts a throw-away server on loopback. It never outlives this process. Its
 * files lie in `TEST_MONGOD_DIR`, or else in the temporary directory.
 */
export async function startMongod(
  options: MongodOptions = {},
): Promise<Mongod> {
  const { members: setSize = 0, auth, args = [], uriOptions, port } = options;
  const { setName = "rs0" } = options;
  const dir = await Deno.makeTempDir({
    prefix: "mongod-",
    dir: Deno.env.get("TEST_MONGOD_DIR") || undefined,
  });
  const janitor = startJanitor(dir);
  const flags = [
    `--config=${await writeConfig(dir, { ...options, setName })}`,
    ...args,
  ];
  const members = Array.from(
    { length: setSize || 1 },
    (_, i) => new Member(join(dir, String(i)), flags, janitor),
  );
  let root: Mongod["root"];

  function uriOf(hosts: Member[], extra: Record<string, string>): string {
    const login = root ? `${root.username}:${root.password}@` : "";
    const query = Object.entries({
      ...(root && { authSource: "admin" }),
      ...extra,
      ...uriOptions,
    }).map(([key, value]) => `${key}=${encodeURIComponent(value)}`).join("&");
    return `mongodb://${login}${hosts.map(address).join(",")}/` +
      (query && `?${query}`);
  }

  async function command(member: Member, body: Document): Promise<Document> {
    const client = new MongoClient(
      uriOf([member], { directConnection: "true" }),
      { serverSelectionTimeoutMS: 5_000 },
    );
    try {
      return await client.db("admin").command(body);
    } finally {
      await client.close();
    }
  }

  async function primary(): Promise<Member> {
    const deadline = performance.now() + ELECTION_WAIT_MS;
    let cause: unknown;
    while (performance.now() < deadline) {
      for (const member of members.filter(({ pid }) => pid)) {
        try {
          const hello = await command(member, { hello: 1 });
          if (hello.isWritablePrimary) return member;
        } catch (error) {
          cause = error;
        }
      }
      await sleep(50);
    }
    throw new Error(`No primary after ${ELECTION_WAIT_MS} ms.`, { cause });
  }

  async function stepDown(): Promise<Member> {
    await command(await primary(), {
      replSetStepDown: 5,
      secondaryCatchUpPeriodSecs: 4,
    });
    return await primary();
  }

  async function stop(): Promise<void> {
    await Promise.all(members.map((member) => member.kill()));
    await janitor.sweep();
  }

  try {
    await Promise.all(members.map((m, i) => m.start(port && port + i)));
    if (setSize) {
      await command(members[0], {
        replSetInitiate: {
          _id: setName,
          members: members.map((m, _id) => ({
            _id,
            host: address(m),
            ...options.arbiter &&
              [{}, { priority: 0 }, { arbiterOnly: true }][_id],
          })),
          settings: {
            electionTimeoutMillis: 1_500,
            heartbeatIntervalMillis: 250,
          },
        },
      });
      await primary();
    }
    if (auth) {
      const password = randomBytes(12).toString("hex");
      await command(await primary(), {
        createUser: "root",
        pwd: password,
        roles: ["root"],
        writeConcern: { w: members.length },
      });
      root = { username: "root", password };
    }
  } catch (error) {
    await stop();
    throw error;
  }
  return {
    uri: uriOf(members, setSize ? { replicaSet: setName } : {}),
    ports: members.map((member) => member.port),
    members,
    root,
    primary,
    stepDown,
    stop,
    [Symbol.asyncDispose]: stop,
  };
}

let shared: Promise<Mongod> | undefined;

/**
 * A server for tests that only need a database of their own: the one in
 * `TEST_MONGO_URI`, or else a standalone one that ends with this process.
 */
export async function sharedServerUri(): Promise<string> {
  const given = Deno.env.get("TEST_MONGO_URI");
  if (given) return given;
  shared ??= startMongod().then((server) => {
    // Do not call stop(): at exit Deno kills any child that is being awaited,
    // which would include the janitor.
    addEventListener("unload", () => void server.members[0].kill());
    return server;
  });
  return (await shared).uri;
}

function address(member: Member): string {
  return `127.0.0.1:${member.port}`;
}

/** Defaults go in a file because mongod refuses a flag that is given twice. */
async function writeConfig(
  dir: string,
  { members, setName, auth }: MongodOptions,
): Promise<string> {
  const keyFile = join(dir, "keyfile");
  if (auth && members) {
    await Deno.writeTextFile(keyFile, randomBytes(32).toString("hex"), {
      mode: 0o600,
    });
  }
  const path = join(dir, "mongod.conf");
  const config = {
    net: {
      bindIp: "127.0.0.1",
      ...(Deno.build.os !== "windows" &&
        { unixDomainSocket: { enabled: false } }),
    },
    storage: { wiredTiger: { engineConfig: { cacheSizeGB: 0.25 } } },
    setParameter: { diagnosticDataCollectionEnabled: false },
    ...(members &&
      { replication: { replSetName: setName, oplogSizeMB: 256 } }),
    ...(auth &&
      { security: members ? { keyFile } : { authorization: "enabled" } }),
  };
  await Deno.writeTextFile(path, JSON.stringify(config));
  return path;
}
