/** What an admin operation is, and the arguments that several share. */
import { z } from "npm:zod@4";
import { DatastoreError } from "../errors.ts";
import { checkedPath } from "../paths.ts";
import type { Store } from "../store/store.ts";
import type { Site } from "./site.ts";

/** What every result has. Results are plain JSON. */
export interface Report {
  /** The outcome in a sentence or two. */
  summary: string;
  /** False if the operation ran, and found or left something wrong. */
  ok: boolean;
}

/** One operation, for the model and the command line alike. */
export interface Operation<A = unknown, R extends Report = Report> {
  description: string;
  arguments: z.ZodType<A> & { shape: Record<string, z.ZodType> };
  run(store: Store, args: A, site: Site): Promise<R>;
}

/** A number of files, and the size of their content. */
export interface Tally {
  files: number;
  bytes: number;
}

/** The argument without which a destructive operation only looks. */
export const confirm: z.ZodDefault<z.ZodBoolean> = z.boolean().default(false)
  .describe("Do it; without this, only show what would be done");

/** The argument that keeps a result small enough to read and to store. */
export const maxFiles: z.ZodDefault<z.ZodNumber> = z.number().int().min(0)
  .default(100).describe("The most files to list; counts are always complete");

/** A path as a person types it: a shell completes a directory with a slash. */
export function typedPath(path: string): string {
  return checkedPath(path.replace(/(?<=[^/])\/$/, ""));
}

/** A refusal of what was asked for. */
export function badInput(message: string): DatastoreError {
  return new DatastoreError("bad_input", message);
}

/** "1 file", "2 files". */
export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

/** How a preview's summary ends. */
export const NOT_CONFIRMED = "Nothing was changed; add confirm to do it.";
