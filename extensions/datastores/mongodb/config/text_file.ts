/** Reads a file that a person wrote, in whichever encoding their editor chose. */
import { DatastoreError, messageOf } from "../base/errors.ts";

/** The file's text with "\n" line ends, or `undefined` if there is no file. */
export function readTextFile(path: string): string | undefined {
  let bytes: Uint8Array;
  try {
    bytes = Deno.readFileSync(path);
  } catch (error) {
    if (error instanceof Deno.errors.NotFound) return undefined;
    // Python's virtual environments are often called `.env`.
    if (error instanceof Deno.errors.IsADirectory) return undefined;
    throw new DatastoreError(
      "bad_config",
      `Cannot read ${path} (${messageOf(error)}). Check its permissions.`,
    );
  }
  return new TextDecoder(encodingOf(bytes)).decode(bytes)
    .replace(/\r\n?/g, "\n");
}

/** UTF-16 shows in its byte-order mark, or in the zero beside an ASCII letter. */
function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || second === 0) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || first === 0) return "utf-16be";
  return "utf-8";
}
