import { Buffer } from "node:buffer";
import { join } from "node:path";
import { swampFiles } from "./swamp_files.ts";

const left = Buffer.alloc(1024 * 1024);
const right = Buffer.alloc(left.length);

/**
 * Throws unless both caches hold the same `count` files, byte for byte. The
 * count catches a datastore that lost a file on both sides.
 */
export function assertSameFiles(
  pushed: string,
  pulled: string,
  count: number,
  wanted: (relPath: string) => boolean = () => true,
): void {
  const [sent, got] = [pushed, pulled].map((cache) =>
    new Set(swampFiles(cache).filter(wanted))
  );
  if (sent.size !== count || got.size !== count) {
    throw new Error(
      `${count} files were written; the writer has ${sent.size} and the reader ${got.size}`,
    );
  }
  for (const relPath of sent) {
    if (!got.has(relPath)) throw new Error(`${relPath} was not pulled`);
    if (!sameBytes(join(pushed, relPath), join(pulled, relPath))) {
      throw new Error(`${relPath} was pulled with other bytes`);
    }
  }
}

function sameBytes(pathA: string, pathB: string): boolean {
  using a = Deno.openSync(pathA);
  using b = Deno.openSync(pathB);
  while (true) {
    const fromA = left.subarray(0, a.readSync(left) ?? 0);
    const fromB = right.subarray(0, b.readSync(right) ?? 0);
    if (!fromA.equals(fromB)) return false;
    if (!fromA.length) return true;
  }
}
