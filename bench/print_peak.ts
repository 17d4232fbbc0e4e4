// Preload this into a program to print its peak memory on exit.
import { peakBytes } from "./peak.ts";

addEventListener("unload", () => console.error(`peak ${peakBytes()}`));
