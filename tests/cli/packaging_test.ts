import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { cpSync, readdirSync } from "node:fs";
import { join } from "node:path";
import {
  CHECKOUT,
  type CliTeam,
  cliTest,
  type SwampRepo,
} from "../support/swamp_cli.ts";
import { assertInStep } from "./checks.ts";
import { createModel } from "./definitions.ts";

async function assertSharesARun(team: CliTeam, repo: SwampRepo) {
  await createModel(repo, "web");
  await repo.execute("web", "echo from afar");
  await assertInStep(team, repo);
  const result = await team.db.collection("swamp_data")
    .findOne({ name: "result" });
  assert.equal(result?.attributes.stdout, "from afar");
}

cliTest("a fresh git clone works as an extension source", async (team) => {
  const source = join(team.dir, "clone");
  execFileSync("git", ["clone", "--quiet", CHECKOUT, source]);
  await assertSharesARun(team, await team.repo({ source }));
});

cliTest("the extension can be packaged", async (team, test) => {
  const author = await team.repo({ source: null, via: "nowhere" });
  for (
    const name of [
      "manifest.yaml",
      "README.md",
      "LICENSE",
      "docs",
      "extensions",
    ]
  ) cpSync(join(CHECKOUT, name), join(author.dir, name), { recursive: true });

  await test.step("a dry run of extension push passes", async () => {
    const push = await author.json(
      "extension",
      "push",
      "manifest.yaml",
      "--dry-run",
    );
    assert.deepEqual([push.name, push.status], [
      "@peat/mongodb-datastore",
      "dry_run",
    ]);
  });

  await test.step("`extension quality` awards every factor except the verified repository", async () => {
    const quality = await author.json("extension", "quality", "manifest.yaml");
    const missing = quality.factors.filter((it) => it.status !== "earned");
    assert.deepEqual(missing.map(({ id }) => id), ["repository-verified"]);
  });

  await test.step("the archive works in another repo", async () => {
    const packages = join(author.dir, ".swamp/cache/packages");
    const [hash] = readdirSync(packages);
    execFileSync("tar", ["-xzf", "extension.tar.gz"], {
      cwd: join(packages, hash),
    });
    const user = await team.repo({ source: null });
    for (const kind of ["datastores", "models"]) {
      cpSync(
        join(packages, hash, "extension", kind),
        join(user.dir, "extensions", kind),
        { recursive: true },
      );
    }
    await assertSharesARun(team, user);
    const admin = ["model", "@peat/mongodb-datastore/admin", "method", "run"];
    const { dataArtifacts } = await user.json(...admin, "check", "admin");
    assert.equal(dataArtifacts[0].attributes.ok, true);
  });
});
