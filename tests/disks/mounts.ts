// Real file systems for tests. Each is mounted in one child process's private
// mount namespace, so the mount ends with that child.
import type { Call } from "../faults/support/child.ts";
import type { Rig } from "../faults/support/rig.ts";

/** How to mount a disk on "$0/disk". "$0" is a new directory. */
export interface Mount {
  name: string;
  /** The flags of `unshare`, besides `--mount`. */
  flags?: string[];
  script: string;
}

/**
 * Ignores the case of names but preserves it, as the disks of macOS and Windows
 * do.
 */
export const EXFAT: Mount = {
  name: "exFAT with exfat-fuse",
  script: "truncate -s 32M image && mkfs.exfat image >/dev/null && " +
    "mount -t exfat-fuse -o loop image disk >/dev/null",
};

/**
 * Linux's usual file system. An existing image file is mounted without being
 * formatted.
 */
export const EXT4: Mount = {
  name: "ext4 on a loop device",
  script:
    "{ [ -e image ] || { truncate -s 32M image && mkfs.ext4 -q image; }; } && " +
    "mount -o loop image disk",
};

const ntfsWith = (option: string): Mount => ({
  name: `NTFS with ntfs-3g and ${option}`,
  script: "truncate -s 32M image && mkntfs -FQq image 2>/dev/null && " +
    `lowntfs-3g -o ${option} image disk`,
});

/** Refuses the names that Windows refuses. */
export const NTFS = ntfsWith("windows_names");

/** Ignores the case of names, and lists them all in lower case. */
export const LOWER_CASE = ntfsWith("ignore_case");

/** A container's file system. "$0/lower" plays the container's image. */
export const OVERLAY: Mount = {
  name: "an overlayfs",
  flags: ["--map-root-user"],
  script: "mkdir -p lower upper work && mount -t overlay overlay " +
    "-o userxattr,lowerdir=lower,upperdir=upper,workdir=work disk",
};

/**
 * Unmounts the disk when the child ends, because a FUSE driver runs until then.
 * Killing the driver with the child would hang: as the mount's last user, it
 * would wait forever for its own reply.
 */
const UNMOUNT_AT_END =
  '(tail -s 0.1 --pid=$$ -f /dev/null; umount -l "$0/disk") >/dev/null 2>&1 &';

function wrapperOf({ flags = [], script }: Mount, directory: string): string[] {
  const setUp = `(cd "$0" && mkdir -p disk && ${script}) || exit
    ${UNMOUNT_AT_END} exec "$@"`;
  return ["unshare", "--mount", ...flags, "sh", "-c", setUp, directory];
}

/**
 * The options for a test that needs `mount`. They skip the test, with the
 * reason, if mounting fails here.
 */
export function needs(mount: Mount): { skip?: string } {
  const directory = Deno.makeTempDirSync();
  const [command, ...args] = [...wrapperOf(mount, directory), "true"];
  const because = (reason: string) => ({
    skip: `cannot mount ${mount.name} here: ${reason.trim().split("\n")[0]}`,
  });
  try {
    const { success, stderr } = new Deno.Command(command, { args })
      .outputSync();
    return success ? {} : because(new TextDecoder().decode(stderr));
  } catch (error) {
    return because(String(error));
  } finally {
    removeScratch(directory);
  }
}

/** A machine whose cache is the directory `cache` on a disk of its own. */
export function machineOn(
  rig: Rig,
  mount: Mount,
  directory: string = Deno.makeTempDirSync({ dir: rig.dir }),
) {
  const place = { ...rig.machine(), cachePath: `${directory}/disk/cache` };
  const child = rig.spawn({ wrapper: wrapperOf(mount, directory) });
  const run = <A extends unknown[], R>(call: Call<A, R>, ...args: A) =>
    child.run(place, call, ...args);
  return {
    run,
    sync: () => run((m) => m.sync()),
    contents: () => run((m) => m.contents()),
    change: (files) => run((m, files) => m.change(files), files),
    async [Symbol.asyncDispose]() {
      await child.kill();
      removeScratch(directory);
    },
  };
}

/**
 * Removes the directory. overlayfs leaves a subdirectory that not even its
 * owner may list, so fix that first.
 */
function removeScratch(directory: string): void {
  try {
    Deno.chmodSync(`${directory}/work/work`, 0o700);
  } catch (error) {
    if (!(error instanceof Deno.errors.NotFound)) throw error;
  }
  Deno.removeSync(directory, { recursive: true });
}
