import process from "node:process";

/** The peak resident memory of this process. */
export function peakBytes(): number {
  // On Linux, getrusage would include the parent's memory from before the exec.
  const kib = Deno.build.os === "linux"
    ? Number(
      /VmHWM:\s*(\d+)/.exec(Deno.readTextFileSync("/proc/self/status"))![1],
    )
    : process.resourceUsage().maxRSS;
  return kib * 1024;
}
