// Selects the short or the long set of fault tests, and is the only source of
// their random choices.
import { createHash } from "node:crypto";

/** Whether this is the long set, which `deno task torture` runs. */
export const TORTURE = Deno.env.get("TORTURE") === "1";
/**
 * The default is fixed, so that the short set makes the same choices in every
 * run.
 */
export const SEED = Deno.env.get("SEED") ?? "1";

/**
 * A number in [0, 1) that depends only on the seed and the label, not on the
 * order of tests.
 */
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
