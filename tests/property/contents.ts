// Every write has unique content. The last line is a label that identifies the
// write.
import assert from "node:assert/strict";
import { CHUNK_BYTES } from "../../extensions/datastores/mongodb/base/hashing.ts";
import { INLINE_BYTES } from "../../extensions/datastores/mongodb/store/format.ts";
import type { Size } from "./steps.ts";

/** Each file's label, by its path within the namespace. */
export type Tree = Map<string, string>;

const PADDING = { inline: 0, chunk: INLINE_BYTES, chunks: CHUNK_BYTES };

/** All the content that one history has written. */
export class Contents {
  readonly #texts = new Map<string, string>();

  create(size: Size): string {
    return this.#add("#".repeat(PADDING[size]), `w${this.#texts.size}`);
  }

  appendTo(text: string): string {
    const origin = originOf(this.labelOf("", text));
    return this.#add(text, `${origin}+${this.#texts.size}`);
  }

  /**
   * The label of `text`. Fails if no write produced these bytes. The label of a
   * `latest` file is its text.
   */
  labelOf(path: string, text: string): string {
    if (path.endsWith("/latest")) return text;
    const label = text.slice(text.lastIndexOf("\n") + 1);
    assert(this.#texts.get(label) === text, `nobody wrote what ${path} holds`);
    return label;
  }

  #add(start: string, label: string): string {
    this.#texts.set(label, `${start}\n${label}`);
    return this.#texts.get(label)!;
  }
}

/**
 * The label of the first write, before any appends. Both files of a version
 * have the same origin.
 */
export function originOf(label: string): string {
  return label.split("+")[0];
}
