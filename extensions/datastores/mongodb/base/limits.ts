/** The limits that docs/errors.md states, and the error for exceeding one. */
import { DatastoreError } from "./errors.ts";

export const MIB = 1024 * 1024;
export const MAX_PATH_BYTES = 1024;
export const MAX_NAME_BYTES = 255;
export const MAX_FILE_BYTES = 64 * 1024 * MIB;
export const MAX_FILES_IN_PUSH = 1_000_000;
export const MAX_CONTROL_RECORD_BYTES = 8 * MIB;
export const MAX_STORAGE_CHUNK_BYTES = 8 * MIB;
export const MAX_TOP_LEVEL_NAMES = 4096;

/** Throws if `amount` is above `limit`. */
export function enforceLimit(
  what: string,
  amount: number,
  limit: number,
  remedy: string,
): void {
  if (amount <= limit) return;
  throw new DatastoreError(
    "over_limit",
    `${what} is ${amount}, and the limit is ${limit}. ` +
      `Nothing was changed. ${remedy}`,
  );
}
