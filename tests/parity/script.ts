// Records the steps of a history. Adds only the syncs that any remote datastore
// needs in order to match a shared directory, since further syncs would hide
// bugs.
import { NAMESPACE } from "./definitions.ts";

export const TEAM = ["a", "b", "c"];

/** One step of a history. */
export type Step =
  & { machine: string }
  & (
    | Command
    /**
     * Resumes or kills the command with this label, and waits for it to end.
     */
    | { kind: "finish" | "kill"; label: string }
    /**
     * If `settled`, the cache must afterwards hold the same files as the shared
     * directory.
     */
    | { kind: "sync"; flags: string[]; settled: boolean }
    | { kind: "remove by hand"; path: string }
    | { kind: "new machine"; lazy: boolean; namespace?: string }
    | { kind: "git pull"; namespace?: string }
    | { kind: "a minute passes" }
    | { kind: "read"; args: string[] }
  );

export interface Command {
  kind: "command";
  args: string[];
  label?: string;
  /**
   * Continue the history once the command has reached its gate (see model.ts)
   * or has started, without waiting for its end.
   */
  until?: "gate" | "started";
  /** Definitions that the repo lacks during the command. */
  without?: string[];
  /**
   * Skipped on the filesystem datastore, which has no cache. Must succeed on
   * this one.
   */
  cacheOnly?: boolean;
}

export class Script {
  readonly steps: Step[] = [];
  /** The namespace in the `.swamp.yaml` that is committed to git. */
  namespace?: string;
  readonly lazy = new Set<string>();
  /** Machines with writes that swamp made after its last push. */
  readonly unpushed = new Set<string>();
  /** Machines that have not yet applied the team's last namespace migration. */
  readonly behind = new Set<string>();
  private running = 0;

  /** How many commands and syncs the history has so far. */
  get commands(): number {
    return this.steps.filter(({ kind }) => /command|sync/.test(kind)).length;
  }

  newMachine(machine: string, lazy: boolean): void {
    const { namespace } = this;
    this.steps.push({ kind: "new machine", machine, lazy, namespace });
    this.lazy[lazy ? "add" : "delete"](machine);
  }

  command(machine: string, line: string, more: Partial<Command> = {}): void {
    this.follow(machine);
    if (more.until) this.running++;
    const args = line.split(" ");
    this.steps.push({ kind: "command", machine, args, ...more });
  }

  end(kind: "finish" | "kill", machine: string, label: string): void {
    this.running--;
    this.steps.push({ kind, machine, label });
  }

  sync(machine: string, ...flags: string[]): void {
    this.follow(machine);
    const isWhole = !flags.length && !this.running;
    if (isWhole) this.unpushed.delete(machine);
    const settled = isWhole && !this.unpushed.size;
    this.steps.push({ kind: "sync", machine, flags, settled });
  }

  /** Syncs every machine that has unpushed writes, except `machine`. */
  settleOthers(machine?: string): void {
    for (const other of [...this.unpushed]) {
      if (other !== machine) this.sync(other);
    }
  }

  /**
   * Removes a path from the cache. Syncs first if needed, since only pushed
   * files can be restored.
   */
  removeByHand(machine: string, path: string): void {
    this.follow(machine);
    if (this.unpushed.has(machine)) this.sync(machine);
    if (this.namespace && path !== ".") path = `${this.namespace}/${path}`;
    this.steps.push({ kind: "remove by hand", machine, path });
  }

  /** Updates `.swamp.yaml` from git, without moving any file in the cache. */
  gitPull(machine: string): void {
    this.behind.delete(machine);
    this.steps.push({ kind: "git pull", machine, namespace: this.namespace });
  }

  /**
   * If the machine is behind a migration, takes the steps that the manual gives
   * for teammates.
   */
  follow(machine: string): void {
    if (!this.behind.delete(machine)) return;
    if (this.namespace) this.gitPull(machine);
    this.migrate(machine, { cacheOnly: true });
    if (!this.namespace) this.gitPull(machine);
  }

  /**
   * Moves the machine's files into the team's namespace, or into the root if
   * the team has none.
   */
  migrate(machine: string, more: Partial<Command> = {}): void {
    const verb = this.namespace ? "migrate" : "unset --migrate";
    this.command(machine, `datastore namespace ${verb} --confirm`, more);
  }

  /** Moves the team into the namespace, or out of it. Pushes nothing. */
  switchNamespace(machine: string): void {
    this.follow(machine);
    this.namespace = this.namespace ? undefined : NAMESPACE;
    if (this.namespace) {
      this.command(machine, `datastore namespace set ${NAMESPACE}`);
    }
    this.migrate(machine);
    for (const other of TEAM.filter((it) => it !== machine)) {
      // A machine that missed the previous migration is up to date again,
      // because this one reverses it.
      if (!this.behind.delete(other)) this.behind.add(other);
    }
  }
}

/** Describes a step for a failure report. */
export function describe(step: Step): string {
  const { machine } = step;
  switch (step.kind) {
    case "command":
      return `${machine}: swamp ${step.args.join(" ")}` +
        (step.without ? `, without ${step.without.join(" and ")} in git` : "") +
        (step.until === "gate" ? ", which stops at its gate" : "") +
        (step.until === "started" ? ", which has to wait for the lock" : "") +
        (step.cacheOnly ? ", to follow the team" : "");
    case "finish":
      return `${machine}: ${step.label} goes on to its end`;
    case "kill":
      return `${machine}: ${step.label} is killed`;
    case "sync":
      return [`${machine}: swamp datastore sync`, ...step.flags].join(" ");
    case "remove by hand":
      return `${machine}: a person removes ${
        step.path === "." ? "the whole cache" : `${step.path} from the cache`
      }`;
    case "new machine":
      return `${machine} is new, with a ${step.lazy ? "lazy" : "full"} cache`;
    case "git pull":
      return `${machine}: git brings the namespace ${
        step.namespace ?? "(none)"
      }`;
    case "a minute passes":
      return step.kind;
    case "read":
      return `${machine} reads: swamp ${step.args.join(" ")}`;
  }
}
