/**
 * The admin operations of @peat/mongodb-datastore, as a swamp model. Each
 * method writes its result as the data item of the same name.
 *
 * @module
 */
import { z } from "npm:zod@4";
import {
  type OperationName,
  OPERATIONS,
  perform,
} from "../datastores/mongodb/admin/operations.ts";
import { siteOf } from "../datastores/mongodb/admin/site.ts";
import { printable } from "../datastores/mongodb/base/errors.ts";

/** The part of swamp's method context that this model uses. */
export interface MethodContext {
  repoDir: string;
  modelType: { normalized: string };
  modelId: string;
  signal?: AbortSignal;
  logger: { info(template: string, values: Record<string, unknown>): void };
  writeResource(spec: string, name: string, data: object): Promise<unknown>;
}

/** One operation, as swamp calls it. */
export interface Method {
  description: string;
  arguments: z.ZodType;
  execute(
    args: unknown,
    context: MethodContext,
  ): Promise<{ dataHandles: unknown[] }>;
}

/** How swamp keeps one operation's results. */
export interface Resource {
  description: string;
  schema: z.ZodType;
  lifetime: string;
  garbageCollection: number;
}

function forEachOperation<T>(
  make: (name: OperationName) => T,
): Record<OperationName, T> {
  const names = Object.keys(OPERATIONS) as OperationName[];
  const entries = names.map((name) => [name, make(name)]);
  return Object.fromEntries(entries);
}

function resourceOf(name: OperationName): Resource {
  return {
    description: `The result of ${name}`,
    schema: z.looseObject({ ok: z.boolean(), summary: z.string() }),
    lifetime: "infinite",
    garbageCollection: 10,
  };
}

function methodOf(name: OperationName): Method {
  return {
    description: OPERATIONS[name].description,
    arguments: OPERATIONS[name].arguments,
    async execute(args, context) {
      const { repoDir, modelType, modelId, signal } = context;
      const self = { modelType: modelType.normalized, modelId };
      const result = await perform(
        name,
        { ...siteOf(repoDir), self, signal },
        args,
      );
      const handle = await context.writeResource(name, name, result);
      const summary = printable(result.summary);
      if (!result.ok) throw new Error(summary);
      context.logger.info("{summary}", { summary });
      return { dataHandles: [handle] };
    },
  };
}

/**
 * The model that swamp loads. swamp finds `type` by scanning this source, so keep
 * it a literal.
 */
export const model = {
  type: "@peat/mongodb-datastore/admin",
  version: "2026.12.25.1",
  globalArguments: z.object({}) as z.ZodType,
  reports: ["@peat/mongodb-datastore/result"],
  resources: forEachOperation(resourceOf) as Record<OperationName, Resource>,
  methods: forEachOperation(methodOf) as Record<OperationName, Method>,
};
