// The models and workflows that every machine has in git.
import { dump } from "npm:js-yaml@5.6.0";

export const TYPE = "@parity/thing";
export const NAMESPACE = "infra";
export const MODELS = ["web", "db", "dns"];

export const IDS: Record<string, string> = Object.fromEntries(
  [...MODELS, "nightly", "release"].map((name, i) => [
    name,
    `00000000-0000-4000-8000-00000000000${i}`,
  ]),
);

/**
 * A step that runs `apply`. Steps never run `deploy`, because August's swamp
 * cannot roll back within a workflow.
 */
function step(model: string, then: string) {
  const inputs = { label: "${{ inputs.label }}", then };
  return {
    name: model,
    task: {
      type: "model_method",
      modelIdOrName: model,
      methodName: "apply",
      inputs,
    },
  };
}

function after(step: string) {
  return { dependsOn: [{ step, condition: { type: "succeeded" } }] };
}

const STEPS = {
  // The steps run in parallel, so that one can push while the other is writing.
  nightly: [
    step("web", "${{ inputs.then }}"),
    step("db", "succeed"),
  ],
  release: [
    { name: "review", task: { type: "manual_approval", prompt: "Release?" } },
    { ...step("db", "succeed"), ...after("review") },
  ],
};

export function pathOf(name: string): string {
  return MODELS.includes(name)
    ? `models/${TYPE}/${name}.yaml`
    : `workflows/workflow-${name}.yaml`;
}

export function textOf(name: string): string {
  const common = { id: IDS[name], name, version: 1 };
  if (MODELS.includes(name)) {
    return dump({ type: TYPE, typeVersion: "2026.01.01.1", ...common });
  }
  const properties = {
    label: { type: "string" },
    then: { type: "string", default: "succeed" },
  };
  const jobs = [{ name: "main", steps: STEPS[name] }];
  return dump({ ...common, inputs: { properties }, jobs });
}
