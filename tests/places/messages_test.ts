import assert from "node:assert/strict";
import {
  LockLostError,
  LockTimeoutError,
  quote,
} from "../../extensions/datastores/mongodb/base/errors.ts";
import { warn } from "../../extensions/datastores/mongodb/base/notices.ts";
import { storeOf } from "../security/store_of.ts";
import { teamTest } from "../support/team.ts";

teamTest(
  "warnings and errors escape terminal control codes and text-direction characters",
  (team) => {
    const text = "é\x1b\x7f\x9b\u061c\u202e\u2066\u2028名";
    const shown = String.raw`é\u001b\u007f\u009b\u061c\u202e\u2066\u2028名`;
    assert.equal(quote(text), `"${shown}"`);
    warn(text);
    assert.deepEqual(team.warnings, [`mongodb-datastore: ${shown}`]);
    const { message } = new LockTimeoutError(
      text,
      { holder: text, pid: text },
      1,
    );
    assert.equal(message.split(shown).length, 4);
    assert.ok(new LockLostError(text).message.includes(shown));
  },
);

teamTest(
  "a bug inside a request is not reported as a server's failure",
  async (team) => {
    const store = storeOf(team.machine());
    const coded = Object.assign(new TypeError(), {
      code: "ERR_INVALID_ARG_TYPE",
    });
    for (const bug of [new TypeError("no tls here"), new Error(), coded]) {
      await assert.rejects(
        store.request(() => Promise.reject(bug)),
        (error) => error === bug,
      );
    }
  },
);
