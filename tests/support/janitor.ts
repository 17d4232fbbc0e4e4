import { rm } from "node:fs/promises";

/** Cleans up after this process, however it ends. */
export interface Janitor {
  /** Adds a child to those that are killed; it is forgotten when it exits. */
  watch(child: Deno.ChildProcess): void;
  /** Kills the children and removes the directory now. */
  sweep(): Promise<void>;
}

/**
 * Starts a process that kills the watched children and removes `dir` when its
 * standard input closes. A signal handler would not be enough, since kill -9
 * runs none.
 */
export function startJanitor(dir: string): Janitor {
  const janitor = new Deno.Command(Deno.execPath(), {
    args: ["run", "-A", "--no-config", "--no-lock", import.meta.url, dir],
    stdin: "piped",
    stdout: "null",
    stderr: "null",
    // Detach, so that the Ctrl-C that ends the parent does not end the janitor.
    detached: true,
  }).spawn();
  janitor.unref();
  const input = janitor.stdin.getWriter();
  const tell = (line: string) =>
    input.write(new TextEncoder().encode(`${line}\n`)).catch(() => {});
  return {
    watch(child) {
      tell(`+${child.pid}`);
      child.status.then(() => tell(`-${child.pid}`));
    },
    async sweep() {
      janitor.ref();
      await input.close().catch(() => {});
      await janitor.status;
    },
  };
}

if (import.meta.main) {
  const pids = new Set<number>();
  for (
    const line of (await new Response(Deno.stdin.readable).text()).split("\n")
  ) {
    if (line.startsWith("+")) pids.add(Number(line.slice(1)));
    else pids.delete(Number(line.slice(1)));
  }
  for (const pid of pids) {
    try {
      Deno.kill(pid, "SIGKILL");
    } catch {
      // The same Ctrl-C has already ended the child.
    }
  }
  // A dying child can still add a file while the directory is being emptied.
  await rm(Deno.args[0], { recursive: true, force: true, maxRetries: 10 });
}
