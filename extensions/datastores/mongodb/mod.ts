/**
 * A swamp datastore that keeps a team's run-time data in MongoDB.
 *
 * @module
 */
import { configSchema } from "./config/schema.ts";
import { createProvider } from "./provider.ts";

// swamp packages a file in this directory only if this module imports it,
// directly or not. These type exports pull in the files that the admin model
// and its report need.
export type { OperationName } from "./admin/operations.ts";
export type { render } from "./admin/render.ts";

/**
 * The datastore, as swamp loads it. `type` must stay a string literal, because
 * swamp reads it from the source text.
 */
export const datastore = {
  type: "@peat/mongodb-datastore",
  name: "MongoDB",
  description:
    "Shares swamp's run-time data through MongoDB, with atomic commits, fenced locks, history and query views.",
  configSchema,
  createProvider,
};
