import { parseConfig } from "../../extensions/datastores/mongodb/config/schema.ts";
import {
  type Store,
  storeOpener,
} from "../../extensions/datastores/mongodb/store/store.ts";
import type { Machine } from "../support/team.ts";

/** The store, with a machine's own login. */
export function storeOf({ config, repoDir }: Machine): Store {
  return storeOpener(parseConfig(config), repoDir)();
}
