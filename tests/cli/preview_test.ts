import assert from "node:assert/strict";
import { cliTest } from "../support/swamp_cli.ts";
import { assertInStep, storedFiles } from "./checks.ts";
import { runAutoCreated } from "./definitions.ts";

cliTest(
  "`sync --push` without --confirm changes nothing, and its counts match the push that follows",
  async (team) => {
    const a = await team.repo({ datastoreOnly: true });
    await runAutoCreated(a, "auto", "echo unpushed");

    const preview = await a.json("datastore", "sync", "--push");
    assert.deepEqual(preview.summary, {
      total: 15,
      new: 15,
      changed: 0,
      deleted: 0,
    });
    assert.deepEqual(await storedFiles(team), {});

    const push = await a.json("datastore", "sync", "--push", "--confirm");
    assert.equal(push.filesPushed, 15);
    await assertInStep(team, a);
  },
);
