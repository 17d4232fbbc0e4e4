import { createHash } from "node:crypto";

/** A model definition: its type, its id and its name. */
export interface Model {
  modelType: string;
  modelId: string;
  name: string;
}

/** One of the four items that a run writes. */
export interface Datum {
  name: string;
  raw: string;
  metadata: string;
}

/** The names of a run's data, in the order of writing. */
export const DATA_NAMES = [
  "result",
  "log",
  "report-swamp-method-summary",
  "report-swamp-method-summary-json",
] as const;

/** A model whose id follows from its name, so that all machines agree on it. */
export function modelNamed(name: string, modelType = "command/shell"): Model {
  const modelId = sha256(name).replace(
    /^(.{8})(.{4}).(.{3}).(.{3})(.{12}).*/,
    "$1-$2-4$3-8$4-$5",
  );
  return { modelType, modelId, name };
}

/** The text of one run's files. `versions` is in the order of `DATA_NAMES`. */
export function runContent(
  model: Model,
  versions: number[],
  at: Date,
  attributes?: Record<string, unknown>,
): { definition: string; data: Datum[]; output: string } {
  const time = at.toISOString();
  const command = `echo ${model.name}`;
  const produced = ["resource", "file"].map((kind, i) => ({
    name: DATA_NAMES[i],
    kind,
    specName: DATA_NAMES[i],
    version: versions[i],
    retrievalCommand: `swamp data get ${model.name} ${
      DATA_NAMES[i]
    } --version ${versions[i]}`,
  }));
  const raws = [
    JSON.stringify(
      attributes ?? {
        exitCode: 0,
        executedAt: time,
        command,
        durationMs: 4,
        stdout: model.name,
        stderr: "",
      },
    ),
    `[stdout]\n${model.name}`,
    markdownReport(model, command, produced),
    jsonReport(model, command, produced),
  ];
  const ids = DATA_NAMES.map(() => crypto.randomUUID());
  const tags = (i: number) =>
    i < produced.length
      ? [
        `type: ${produced[i].kind}`,
        `specName: ${DATA_NAMES[i]}`,
        `modelName: ${model.name}`,
        "initiatedBy: tester",
      ]
      : [
        "type: report",
        "reportName: '@swamp/method-summary'",
        "reportScope: method",
      ];

  const data = DATA_NAMES.map((name, i) => ({
    name,
    raw: raws[i],
    metadata: `id: ${ids[i]}
name: ${name}
version: ${versions[i]}
contentType: ${CONTENT_TYPES[i]}
lifetime: ${i < produced.length ? "infinite" : "30d"}
garbageCollection: ${i < produced.length ? 10 : 5}
streaming: ${name === "log"}
tags:
  ${tags(i).join("\n  ")}
ownerDefinition:
  ownerType: model-method
  ownerRef: ${model.modelId}
createdAt: '${time}'
size: ${new TextEncoder().encode(raws[i]).length}
checksum: ${sha256(raws[i])}
`,
  }));

  const definition = `type: ${model.modelType}
typeVersion: ${TYPE_VERSION}
id: ${model.modelId}
name: ${model.name}
version: 1
tags: {}
globalArguments: {}
methods: {}
`;

  const artifacts = produced.map(({ name, version }, i) =>
    `    - dataId: ${ids[i]}
      name: ${name}
      version: ${version}
      tags:
        ${tags(i).join("\n        ")}`
  );
  const output = `id: ${crypto.randomUUID()}
definitionId: ${model.modelId}
methodName: execute
status: succeeded
startedAt: '${time}'
retryCount: 0
provenance:
  definitionHash: ${sha256(definition)}
  modelVersion: ${TYPE_VERSION}
  triggeredBy: manual
  initiatedBy: tester
artifacts:
  dataArtifacts:
${artifacts.join("\n")}
completedAt: '${new Date(at.getTime() + 36).toISOString()}'
durationMs: 36
logFile: >-
  .swamp/${outputStem(model, at)}.log
pid: ${Deno.pid}
`;
  return { definition, data, output };
}

/** The path of a run's output record, without its extension. */
export function outputStem(model: Model, at: Date): string {
  const time = at.toISOString().replace(/[:.]/g, "-");
  return `outputs/${model.modelType}/execute/${model.modelId}-${time}`;
}

const TYPE_VERSION = "2026.02.09.1";
const CONTENT_TYPES = [
  "application/json",
  "text/plain",
  "text/markdown",
  "application/json",
];

/** Most of a real JSON report is the schema of the result, the same each run. */
const RESULT_SCHEMA = {
  type: "object",
  properties: Object.fromEntries([
    ["exitCode", "integer", "The status that the process gave when it ended"],
    ["executedAt", "string", "When the process ended, as an ISO 8601 time"],
    ["command", "string", "The line that was handed to the shell, as typed"],
    ["durationMs", "integer", "How long the process ran, in milliseconds"],
    ["stdout", "string", "All that the process wrote to its standard output"],
    ["stderr", "string", "All that the process wrote to its standard error"],
  ].map(([field, type, description]) => [field, {
    type,
    description,
    ...(type === "integer"
      ? { minimum: Number.MIN_SAFE_INTEGER, maximum: Number.MAX_SAFE_INTEGER }
      : { minLength: 0, maxLength: 1_048_576 }),
  }])),
  required: ["exitCode", "executedAt", "command"],
  additionalProperties: false,
};

type Produced = { name: string; kind: string; retrievalCommand: string }[];

function narrative({ name, modelType }: Model): string {
  return `The method execute of ${name} (${modelType}) ended well, and wrote one resource and one file.`;
}

function markdownReport(model: Model, run: string, produced: Produced): string {
  return [
    `# ${model.name} (${model.modelType}): execute succeeded`,
    narrative(model),
    "## Arguments",
    "```json\n" + JSON.stringify({ run }, null, 2) + "\n```",
    "## Data",
    "| Name | Kind | How to read it |\n| ---- | ---- | -------------- |\n" +
    produced.map((d) =>
      `| **${d.name}** | ${d.kind} | \`${d.retrievalCommand}\` |`
    )
      .join("\n"),
  ].join("\n\n");
}

function jsonReport(model: Model, run: string, produced: Produced): string {
  const report = {
    status: "succeeded",
    modelId: model.modelId,
    modelName: model.name,
    modelType: model.modelType,
    methodName: "execute",
    narrative: narrative(model),
    globalArgs: {},
    methodArgs: { run },
    outputSpecs: [
      { specName: "result", kind: "resource", schema: RESULT_SCHEMA },
      { specName: "log", kind: "file", contentType: "text/plain" },
    ],
    dataProduced: produced,
  };
  return JSON.stringify(report, null, 2);
}

function sha256(text: string): string {
  return createHash("sha256").update(text).digest("hex");
}
