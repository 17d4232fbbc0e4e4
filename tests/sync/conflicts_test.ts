import assert from "node:assert/strict";
import { teamTest } from "../support/team.ts";

const item = "data/t/id/name";

/**
 * The content that lost each conflict, by path. Also checks that the user was
 * warned.
 */
async function kept(team) {
  const documents = await team.db.collection("swamp_revisions")
    .find({ space: "!conflicts", from: { $gt: 0 } }).toArray();
  // Expect one warning for each file outside data/, and one for all of a
  // model's files.
  const ownerOf = (path) => path.startsWith("/data/") ? "model" : path;
  for (
    const group of Map.groupBy(documents, (it) => ownerOf(it.path)).values()
  ) {
    const naming = team.warnings.filter((it) =>
      group.some(({ _id, path }) =>
        it.includes(_id) && it.includes(path.slice(1))
      )
    );
    assert.equal(naming.length, 1, `the warnings that name ${group[0].path}`);
  }
  return Object.fromEntries(
    documents.map(({ path, bytes }) => [path.slice(1), bytes.toString()]),
  );
}

async function writeVersion(machine, version, raw, metadata = raw) {
  await machine.service.markDirty({ relPath: item });
  machine.write(`${item}/${version}/raw`, raw);
  machine.write(`${item}/${version}/metadata.yaml`, metadata);
  machine.write(`${item}/latest`, String(version));
}

/** Two machines that have both synced version 1 and `files/x`. */
async function pair(team) {
  const [a, b] = [team.machine(), team.machine()];
  await writeVersion(a, 1, "base");
  await a.save("files/x", "base");
  await a.push();
  await b.sync();
  return [a, b];
}

async function converged(a, b) {
  assert.equal((await b.sync()).pushed, 0);
  assert.equal((await a.sync()).pushed, 0);
  assert.deepEqual(a.files(), b.files());
  return a.files();
}

for (const pulls of [false, true]) {
  const when = pulls ? "after a pull" : "with no pull";

  teamTest(
    `when two machines edit a file, the first push wins and the second edit is kept as a conflict, ${when}`,
    async (team) => {
      const [a, b] = await pair(team);
      await a.save("files/x", "first");
      await b.save("files/x", "second");
      await b.save("files/y", "unrelated");
      await a.push();
      if (pulls) await b.pull();
      assert.equal(await b.push(), 1);
      assert.equal((await converged(a, b))["files/x"], "first");
      assert.deepEqual(await kept(team), { "files/x": "second" });
    },
  );

  teamTest(
    `when two machines write the same version number, the second machine's versions are kept whole as conflicts, ${when}`,
    async (team) => {
      const [a, b] = await pair(team);
      await writeVersion(a, 2, "same raw", "a's metadata");
      await writeVersion(b, 2, "same raw", "b's metadata");
      await writeVersion(b, 3, "b's third");
      await a.push();
      if (pulls) await b.pull();
      assert.equal(await b.push(), 0);
      const files = await converged(a, b);
      assert.equal(files[`${item}/2/metadata.yaml`], "a's metadata");
      assert.equal(files[`${item}/latest`], "2");
      assert.deepEqual(await kept(team), {
        [`${item}/2/metadata.yaml`]: "b's metadata",
        [`${item}/2/raw`]: "same raw",
        [`${item}/3/metadata.yaml`]: "b's third",
        [`${item}/3/raw`]: "b's third",
      });
    },
  );

  teamTest(
    `edits by two machines to a version's metadata and to its content conflict, ${when}`,
    async (team) => {
      const [a, b] = await pair(team);
      await a.save(`${item}/1/metadata.yaml`, "a");
      await b.save(`${item}/1/raw`, "b");
      await a.push();
      if (pulls) await b.pull();
      assert.equal(await b.push(), 0);
      assert.equal((await converged(a, b))[`${item}/1/raw`], "base");
      assert.equal((await kept(team))[`${item}/1/raw`], "b");
    },
  );

  teamTest(
    `deleting an item spares a teammate's version that the deleting machine had not seen, ${when}`,
    async (team) => {
      const [a, b] = await pair(team);
      await writeVersion(a, 2, "new");
      await a.push();
      await b.delete(item);
      if (pulls) await b.pull();
      assert.equal(await b.push(), 2);
      assert.deepEqual(await converged(a, b), {
        [`${item}/2/metadata.yaml`]: "new",
        [`${item}/2/raw`]: "new",
        [`${item}/latest`]: "2",
        "files/x": "base",
      });
    },
  );

  teamTest(
    `an edit of a file that a teammate deleted is kept as a conflict and the file stays deleted, ${when}`,
    async (team) => {
      const [a, b] = await pair(team);
      await a.delete("files/x");
      await a.push();
      await b.save("files/x", "late");
      if (pulls) await b.pull();
      assert.equal(await b.push(), 0);
      assert.equal((await converged(a, b))["files/x"], undefined);
      assert.deepEqual(await kept(team), { "files/x": "late" });
    },
  );

  teamTest(
    `deleting a file that a teammate edited leaves the edit in place and warns, ${when}`,
    async (team) => {
      const [a, b] = await pair(team);
      await a.save("files/x", "edited");
      await a.push();
      await b.delete("files/x");
      if (pulls) await b.pull();
      assert.equal(await b.push(), 0);
      assert.equal((await converged(a, b))["files/x"], "edited");
      assert.match(team.warnings.join(), /files\/x.*so it stays/);
    },
  );

  teamTest(
    `a file and a directory of the same name conflict, and the first push wins, ${when}`,
    async (team) => {
      const [a, b] = await pair(team);
      await a.save("one", "file");
      await a.save("files/two/inner", "directory");
      await b.save("one/inner", "b1");
      await b.save("files/two", "b2");
      await a.push();
      if (pulls) await b.pull();
      assert.equal(await b.push(), 0);
      assert.equal((await converged(a, b)).one, "file");
      assert.deepEqual(await kept(team), {
        "one/inner": "b1",
        "files/two": "b2",
      });
    },
  );

  teamTest(
    `for files that swamp regenerates, the last push wins without a conflict, ${when}`,
    async (team) => {
      const [a, b] = await pair(team);
      const paths = [
        "definitions-evaluated/t/m.yaml",
        "workflows-evaluated/w.yaml",
        "ns/.catalog-rows.json",
      ];
      for (const path of paths) await a.save(path, "first");
      for (const path of paths) await b.save(path, "last");
      await a.push();
      if (pulls) await b.pull();
      assert.equal(await b.push(), 3);
      const files = await converged(a, b);
      assert.deepEqual(paths.map((path) => files[path]), [
        "last",
        "last",
        "last",
      ]);
      assert.deepEqual(team.warnings, []);
    },
  );
}

teamTest(
  "a teammate's commit between preparePush and commitPush is not overwritten",
  async (team) => {
    const [a, b] = await pair(team);
    await b.save("files/x", "prepared first");
    const manifest = await b.service.preparePush();
    await a.save("files/x", "committed first");
    await a.push();
    assert.equal(await b.service.commitPush(manifest), 0);
    assert.equal((await converged(a, b))["files/x"], "committed first");
    assert.deepEqual(await kept(team), { "files/x": "prepared first" });
  },
);

teamTest(
  "two machines that write the same content to a file do not conflict",
  async (team) => {
    const [a, b] = await pair(team);
    for (const machine of [a, b]) await machine.save("files/x", "same");
    assert.deepEqual([await a.push(), await b.push()], [1, 0]);
    await converged(a, b);
    assert.deepEqual(team.warnings, []);
  },
);

teamTest(
  "when six machines push the same file at once, one wins and the other five writes are kept as conflicts",
  async (team) => {
    const machines = Array.from({ length: 6 }, () => team.machine());
    for (const [i, machine] of machines.entries()) {
      await machine.save("files/contested", `by ${i}`);
      await machine.save(`files/own-${i}`, "own");
    }
    const counts = await Promise.all(machines.map((machine) => machine.push()));
    assert.deepEqual(counts.toSorted(), [1, 1, 1, 1, 1, 2]);
    const files = await converged(machines[0], machines[1]);
    assert.equal(Object.keys(files).length, 7);
    assert.equal(files["files/contested"], `by ${counts.indexOf(2)}`);
    const losers = await team.db.collection("swamp_revisions")
      .countDocuments({ space: "!conflicts", from: { $gt: 0 } });
    assert.equal(losers, 5);
  },
);

for (const pulls of [false, true]) {
  teamTest(
    `when two machines delete different versions, \`latest\` names the version that remains${
      pulls ? ", after a pull" : ""
    }`,
    async (team) => {
      const [a, b] = await pair(team);
      for (const version of [2, 3]) await writeVersion(a, version, "a");
      await a.push();
      await b.sync();
      await a.delete(`${item}/3`);
      a.write(`${item}/latest`, "2");
      await a.push();
      await b.delete(`${item}/2`);
      if (pulls) await b.pull();
      assert.equal((await b.service.previewPush()).total, 3);
      assert.equal(await b.push(), 3);
      assert.equal((await converged(a, b))[`${item}/latest`], "1");
    },
  );
}

for (const order of ["before", "after"]) {
  teamTest(
    `fetchContent ${order} a local write does not let that write overwrite a teammate's change`,
    async (team) => {
      const [a, b] = await pair(team);
      const paths = ["files/x", "files/new", `${item}/1/raw`, `${item}/2/raw`];
      for (const path of paths) await a.save(path, "theirs");
      await a.save(`${item}/latest`, "2");
      await a.push();
      for (const path of paths) {
        if (order === "before") await b.service.fetchContent(path);
        await b.save(path, "ours");
        if (order === "after") await b.service.fetchContent(path);
      }
      assert.equal(await b.push(), 0);
      const [files, losers] = [await converged(a, b), await kept(team)];
      for (const path of paths) {
        assert.deepEqual([files[path], losers[path]], ["theirs", "ours"], path);
      }
    },
  );
}

teamTest(
  "a `raw` file outside any version can be fetched and then overwritten without a conflict",
  async (team) => {
    const [a, b] = await pair(team);
    await a.save("data/loose/raw", "theirs");
    await a.push();
    await b.service.fetchContent("data/loose/raw");
    await b.save("data/loose/raw", "ours");
    assert.equal(await b.push(), 1);
    assert.equal((await converged(a, b))["data/loose/raw"], "ours");
  },
);

teamTest(
  "files that a push replaced after a conflict are counted once, by the next pull that covers them",
  async (team) => {
    const [a, b] = await pair(team);
    await writeVersion(a, 2, "first");
    await a.push();
    await writeVersion(b, 2, "second");
    await b.push();
    assert.equal(await b.pull({ subdirs: ["config"] }), 0);
    assert.equal(await b.syncService().pullChanged(), 2);
    assert.equal(await b.pull(), 0);
  },
);
