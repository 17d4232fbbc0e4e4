// Which set runs, and the one source of its random choices.
import { createHash } from "node:crypto";

/** Whether this is the long set. */
export const TORTURE = Deno.env.get("TORTURE") === "1";
/** The short set makes the same choices in every run, unless told otherwise. */
export const SEED = Deno.env.get("SEED") ?? "1";

/** From 0 up to 1; the same for the same seed and label, in any test order. */
export function draw(label: string): number {
  const digest = createHash("sha256").update(`${SEED} ${label}`).digest();
  return digest.readUInt32BE() / 2 ** 32;
}

/** All items in the long set; in the short one, `count` of them, in order. */
export function sample<T>(items: T[], count: number, label: string): T[] {
  if (TORTURE) return items;
  const drawn = [...items.keys()]
    .sort((a, b) => draw(`${label} ${a}`) - draw(`${label} ${b}`))
    .slice(0, count);
  return items.filter((_, at) => drawn.includes(at));
}
