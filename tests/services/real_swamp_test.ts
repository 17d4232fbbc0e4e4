// The real CLI writes the YAML here, and reads the config.
import assert from "node:assert/strict";
import { perform } from "../../extensions/datastores/mongodb/admin/operations.ts";
import { siteOf } from "../../extensions/datastores/mongodb/admin/site.ts";
import { writeModel } from "../cli/definitions.ts";
import { cliTest } from "../support/swamp_cli.ts";
import { rows } from "../views/items.ts";

function edit(repo, path: string, change: (text: string) => string): void {
  const text = Deno.readTextFileSync(`${repo.dir}/${path}`);
  assert.notEqual(change(text), text);
  repo.write(path, change(text));
}

cliTest(
  "tags that look like numbers stay text in the views, with a .swamp.yaml that uses a YAML merge key",
  async (team) => {
    const a = await team.repo({ datastoreOnly: true });
    const tags = { account: "012345678901", month: "09", mode: "0o17" };
    writeModel(a, "web");
    edit(
      a,
      "models/command/shell/web.yaml",
      (text) => `${text}tags: ${JSON.stringify(tags)}\n`,
    );
    edit(
      a,
      ".swamp.yaml",
      (text) =>
        text.replace(/database: (\w+)/, "<<: {\n      database: $1\n    }"),
    );
    await a.execute("web", "echo hi");

    const [result] = await rows(team, "data", { name: "result" });
    assert.partialDeepStrictEqual(result.tags, tags);
    const filter = { name: "result", "tags.account": tags.account };
    assert.equal((await perform("query", siteOf(a.dir), { filter })).count, 1);
  },
);

cliTest(
  "`datastore status` blames an unset variable in the password's expression, not the credentials",
  async (team) => {
    const password = "${{ env.UNSET_IN_TEST }}";
    const a = await team.repo({
      datastoreOnly: true,
      config: { username: "ann", password },
    });
    const { stdout, stderr } = await a.run("datastore", "status");
    assert.match(stdout + stderr, /UNSET_IN_TEST/);
    assert.doesNotMatch(stdout + stderr, /rejected the credentials/);
  },
);
