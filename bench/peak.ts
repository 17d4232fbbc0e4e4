import process from "node:process";

/** The most memory that this process has had. */
export function peakBytes(): number {
  // On Linux getrusage would count the memory of the parent before the exec.
  const kib = Deno.build.os === "linux"
    ? Number(
      /VmHWM:\s*(\d+)/.exec(Deno.readTextFileSync("/proc/self/status"))![1],
    )
    : process.resourceUsage().maxRSS;
  return kib * 1024;
}
