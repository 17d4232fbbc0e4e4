import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { delimiter, dirname, join } from "node:path";

const VERSION = "8.0.23";
const TOOLS = "mongo-tools=100.13.0";

let found: Promise<string> | undefined;

/**
 * The path of a mongod: `MONGOD_BIN`, the one on `PATH`, or a download that is
 * kept in the user's cache directory. Several processes may ask at once.
 */
export function mongodBinary(): Promise<string> {
  return found ??= find();
}

async function find(): Promise<string> {
  const chosen = Deno.env.get("MONGOD_BIN");
  if (chosen) {
    if (existsSync(chosen)) return chosen;
    throw new Error(`MONGOD_BIN is ${chosen}, but there is no such file.`);
  }
  const installed = onPath("mongod");
  if (installed) return installed;

  return await download((cache, micromamba) =>
    micromamba
      ? fromCondaForge(micromamba, cache, `mongodb=${VERSION}`, "mongod")
      : fromVendor(cache)
  );
}

/**
 * The directory of mongodump and mongorestore: on `PATH`, or a download from
 * conda-forge. `undefined` on a machine that has neither them nor micromamba.
 */
export async function toolsDirectory(): Promise<string | undefined> {
  const mongodump = onPath("mongodump") ??
    await download(async (cache, micromamba) =>
      micromamba && await fromCondaForge(micromamba, cache, TOOLS, "mongodump")
    );
  return mongodump && dirname(mongodump);
}

async function download<T>(
  install: (cache: string, micromamba?: string) => Promise<T>,
): Promise<T> {
  const cache = join(
    Deno.env.get("XDG_CACHE_HOME") || join(homedir(), ".cache"),
    "swamp-mongodb-datastore",
  );
  await Deno.mkdir(cache, { recursive: true });
  // The operating system releases this lock when its process ends, so a killed
  // download blocks nobody.
  using turn = await Deno.open(join(cache, "download.lock"), {
    create: true,
    write: true,
  });
  await turn.lock(true);
  return await install(cache, onPath("micromamba"));
}

function onPath(program: string): string | undefined {
  const file = Deno.build.os === "windows" ? `${program}.exe` : program;
  return (Deno.env.get("PATH") ?? "").split(delimiter).filter(Boolean)
    .map((dir) => join(dir, file)).find((path) => existsSync(path));
}

async function fromCondaForge(
  micromamba: string,
  cache: string,
  pinnedPackage: string,
  program: string,
): Promise<string> {
  const prefix = join(cache, pinnedPackage.replace("=", "-"));
  const binary = join(prefix, "bin", program);
  // A conda environment cannot be renamed into place, so a marker file shows
  // that it is complete.
  const whole = join(prefix, "installed");
  if (existsSync(whole)) return binary;

  console.error(`Installing ${pinnedPackage} into ${prefix}`);
  if (existsSync(prefix)) await Deno.remove(prefix, { recursive: true });
  const { success, stderr } = await new Deno.Command(micromamba, {
    args: [
      "create",
      "--yes",
      `--prefix=${prefix}`,
      "--override-channels",
      "--channel=conda-forge",
      pinnedPackage,
    ],
  }).output();
  if (!success) {
    throw new Error(
      `micromamba could not install ${pinnedPackage}. Put ${program} on PATH.\n` +
        new TextDecoder().decode(stderr),
    );
  }
  await Deno.writeTextFile(whole, "");
  return binary;
}

async function fromVendor(cache: string): Promise<string> {
  // Import through a variable, so that Deno downloads the package only on
  // machines that need it.
  const specifier = "npm:mongodb-memory-server-core@10.1.4";
  const { MongoBinary } = await import(specifier);
  return await MongoBinary.getPath({ downloadDir: cache, version: VERSION });
}
