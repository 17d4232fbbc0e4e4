import assert from "node:assert/strict";
import type { Remote } from "./support/child.ts";
import { contents, largeText, stateAfter } from "./support/contents.ts";
import { commit, faultTest } from "./support/rig.ts";
import { sample } from "./support/seed.ts";

const PAGE = 4096;
const BASE = { "files/edited": "old", "files/gone": "old" };
const THEIRS = {
  "files/edited": "theirs",
  "files/gone": null,
  "files/large": largeText("theirs", 0.1),
};
const OURS = { "files/ours": "ours" };
const REFUSAL = { code: "cache_failure", message: /disk space.*permissions/ };

/**
 * A wrapper that mounts a 2 MiB disk on `directory`. The mount is private to
 * the child, and ends with it.
 */
function onSmallDisk(directory: string): string[] {
  const script = 'mount -t tmpfs -o size=2m tmpfs "$0" && exec "$@"';
  return [
    "unshare",
    "--map-root-user",
    "--mount",
    "sh",
    "-c",
    script,
    directory,
  ];
}
const WITH_SMALL_FILES = [
  "sh",
  "-c",
  'trap "" XFSZ; ulimit -f 1024; exec "$@"',
  "sh",
];
/**
 * A wrapper that runs a child as an ordinary user, because root can read any
 * file.
 */
const AS_USER = Deno.uid() === 0
  ? ["unshare", "--map-user=1000", "--map-group=1000"]
  : [];

function unless(wrapper: string[], reason: string): { skip?: string } {
  const [command, ...args] = [...wrapper, "true"];
  try {
    if (new Deno.Command(command, { args }).outputSync().success) return {};
  } catch {
    // No such program here.
  }
  return { skip: reason };
}

/**
 * Fills the disk until only `free` bytes remain, with a file that never syncs.
 */
function fill(m: Remote, free: number): void {
  const path = m.at(".datastore-filler");
  try {
    Deno.writeFileSync(path, new Uint8Array(4 * 1024 * 1024));
  } catch {
    return Deno.truncateSync(path, Deno.statSync(path).size - free);
  }
  throw new Error("The disk did not fill up.");
}

function makeRoom(m: Remote): void {
  Deno.removeSync(m.at(".datastore-filler"));
}

const NO_TMPFS = unless(onSmallDisk("/tmp"), "cannot mount a tmpfs here");

faultTest(
  "a sync that runs out of disk space reports the cause, and the next sync succeeds once there is room",
  async (rig) => {
    await commit(rig.machine(), BASE);
    const disk = Deno.makeTempDirSync({ dir: rig.dir });
    const child = rig.spawn({ wrapper: onSmallDisk(disk) });
    const pages = Array.from({ length: 64 }, (_, n) => n);
    const cases = new Set([0, ...sample(pages, 6, "free pages")]);

    await rig.each([...cases].map((n) => [`${n} pages free`, n]), async (n) => {
      const machine = { ...rig.machine(), cachePath: `${disk}/${n}` };
      try {
        await child.run(machine, (m) => m.sync());
        await commit(rig.machine(), THEIRS);
        await child.run(machine, (m, files) => m.change(files), OURS);
        await child.run(machine, fill, n * PAGE);
        const syncing = child.run(machine, (m) => m.sync());
        const failed = await syncing.then(() => false, () => true);
        if (failed || n === 0) await assert.rejects(syncing, REFUSAL);

        await child.run(machine, makeRoom);
        const later = { "files/edited": "later", "files/large": null };
        await commit(rig.machine(), later);
        await child.run(machine, (m) => m.sync());
        const expected = stateAfter(BASE, THEIRS, OURS, later);
        assert.deepEqual(
          await child.run(machine, (m) => m.contents()),
          expected,
        );
        assert.deepEqual(await rig.stored(), expected);
        assert.deepEqual(rig.warnings, []);
      } finally {
        await child.run(
          machine,
          (m) => Deno.removeSync(m.at(""), { recursive: true }),
        );
      }
    });
  },
  NO_TMPFS,
);

faultTest(
  "a mark that does not fit on the disk is refused, and earlier marks stay",
  async (rig) => {
    await commit(rig.machine(), BASE);
    const machine = rig.machine();
    const child = rig.spawn({ wrapper: onSmallDisk(machine.cachePath) });
    await child.run(machine, (m) => m.sync());
    await child.run(machine, (m) => m.change({ "files/gone": null }));
    await child.run(machine, fill, 0);
    await assert.rejects(
      child.run(machine, async (m, count) => {
        for (let n = 0; n < count; n++) {
          await m.service.markDirty({ relPath: `files/${n}` });
        }
      }, 16 * PAGE),
      REFUSAL,
    );

    await child.run(machine, makeRoom);
    await child.run(machine, (m, files) => m.change(files), OURS);
    assert.equal((await child.run(machine, (m) => m.sync())).pushed, 2);
    assert.deepEqual(await rig.stored(), { "files/edited": "old", ...OURS });
  },
  NO_TMPFS,
);

faultTest(
  "a download that cannot be written completely leaves the old file in place",
  async (rig) => {
    await commit(rig.machine(), BASE);
    const machine = await rig.syncedMachine();
    const theirs = { "files/edited": largeText("theirs", 2) };
    await commit(rig.machine(), theirs);

    const child = rig.spawn({ wrapper: WITH_SMALL_FILES });
    await assert.rejects(child.run(machine, (m) => m.sync()), REFUSAL);
    assert.deepEqual(contents(machine), BASE);
    assert.deepEqual(await machine.sync(), { pulled: 1, pushed: 0 });
    assert.deepEqual(contents(machine), stateAfter(BASE, theirs));
  },
  unless(WITH_SMALL_FILES, "cannot limit the size of files here"),
);

for (
  const [what, path] of [["file", "files/sub/edited"], [
    "directory",
    "files/sub",
  ]]
) {
  faultTest(
    `an unreadable ${what} is reported once, is not taken for deleted, and blocks no other file`,
    async (rig) => {
      const base = { "files/sub/edited": "old", "files/sub/kept": "old" };
      const ours = { "files/sub/edited": "ours", ...OURS };
      await commit(rig.machine(), base);
      const machine = await rig.syncedMachine();
      const child = rig.spawn({ wrapper: AS_USER });
      await child.run(machine, (m, files) => m.change(files), ours);
      await child.run(machine, (m) => m.service.markDirty());

      Deno.chmodSync(machine.at(path), 0);
      try {
        for (const pushed of [1, 0]) {
          assert.equal(
            (await child.run(machine, (m) => m.sync())).pushed,
            pushed,
          );
        }
      } finally {
        Deno.chmodSync(machine.at(path), 0o700);
      }
      assert.equal(rig.warnings.length, 1);
      assert.match(rig.warnings[0], new RegExp(`"${path}".*permissions`));
      assert.deepEqual(await rig.stored(), { ...base, ...OURS });
      // The file is readable again. The push must find it although its mark is
      // gone.
      await child.kill();
      await machine.push();
      assert.equal((await machine.sync()).pushed, 0);
      assert.deepEqual(await rig.stored(), { ...base, ...ours });
    },
    unless(AS_USER, "cannot leave root here"),
  );
}
