/**
 * A swamp datastore that keeps a team's run-time data in MongoDB.
 *
 * @module
 */
import { configSchema } from "./config/schema.ts";
import { createProvider } from "./provider.ts";

// swamp packages a file of this directory only if it is reached from here, and
// the admin model and its report need these.
export type { OperationName } from "./admin/operations.ts";
export type { render } from "./admin/render.ts";

/** The datastore, as swamp loads it. swamp reads `type` from this text. */
export const datastore = {
  type: "@peat/mongodb-datastore",
  name: "MongoDB",
  description:
    "Shares swamp's run-time data through MongoDB, with atomic commits, fenced locks, history and query views.",
  configSchema,
  createProvider,
};
