// Loaded before a program, to print its peak memory as it ends.
import { peakBytes } from "./peak.ts";

addEventListener("unload", () => console.error(`peak ${peakBytes()}`));
