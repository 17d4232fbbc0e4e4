import assert from "node:assert/strict";
// swamp's version of the API. It is a separate copy from the datastore's, as in a
// real bundle.
import { trace } from "npm:@opentelemetry/api@1.9.1";
import { modelNamed } from "../support/host.ts";
import { teamTest } from "../support/team.ts";

teamTest(
  "pull, push and lock send spans to swamp's tracer, without any content",
  async (team) => {
    const ended = [];
    const tracer = {
      startActiveSpan: (name, { attributes }, work) =>
        work({
          setAttribute: (key, value) => attributes[key] = value,
          setStatus() {},
          end: () =>
            ended.push({
              name: name.replace("mongodb-datastore.", ""),
              ...attributes,
            }),
        }),
    };
    trace.setGlobalTracerProvider({ getTracer: () => tracer });
    using _ = { [Symbol.dispose]: () => trace.disable() };

    const a = team.machine();
    await a.runModel(modelNamed("web"), { attributes: { key: "hunter2" } });
    assert.deepEqual(ended.map(({ name }) => name), [
      "lock.acquire",
      "pull",
      "push.prepare",
      "lock.acquire",
      "push.commit",
      "lock.release",
      "lock.release",
    ]);
    assert.equal(ended[4]["datastore.files"], 14);
    await assert.rejects(a.pull({ subdirs: ["../hunter2"] }), /hunter2/);
    assert.equal(ended.at(-1)["error.type"], "bad_input");
    assert.doesNotMatch(JSON.stringify(ended), /hunter2|mongodb:/);
  },
);
