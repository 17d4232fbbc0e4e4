// Writes a history down, and adds the syncs without which no datastore could
// match a shared directory. It adds no others, since they would hide faults.
import { NAMESPACE } from "./definitions.ts";

export const TEAM = ["a", "b", "c"];

/** One step of a history. */
export type Step =
  & { machine: string }
  & (
    | Command
    /** Lets the command with this label go on, or kills it, and awaits its end. */
    | { kind: "finish" | "kill"; label: string }
    /** With `settled`, the cache must then hold what the shared directory holds. */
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
  /** The history goes on once the command is at its gate, or has started. */
  until?: "gate" | "started";
  /** Definitions that the repo lacks during the command. */
  without?: string[];
  /** A shared directory needs no such command. It must succeed. */
  cacheOnly?: boolean;
}

export class Script {
  readonly steps: Step[] = [];
  /** The team's namespace, as git has it. */
  namespace?: string;
  readonly lazy = new Set<string>();
  /** Machines with writes that swamp made after its last push. */
  readonly unpushed = new Set<string>();
  /** Machines that have yet to follow the last migration. */
  readonly behind = new Set<string>();
  private running = 0;

  /** What the steps cost, in commands. */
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

  /** Gets every other machine's writes into the store. */
  settleOthers(machine?: string): void {
    for (const other of [...this.unpushed]) {
      if (other !== machine) this.sync(other);
    }
  }

  /** Only what the store has can come back, so the machine has pushed all. */
  removeByHand(machine: string, path: string): void {
    this.follow(machine);
    if (this.unpushed.has(machine)) this.sync(machine);
    if (this.namespace && path !== ".") path = `${this.namespace}/${path}`;
    this.steps.push({ kind: "remove by hand", machine, path });
  }

  /** Takes `.swamp.yaml` from git, and moves nothing. */
  gitPull(machine: string): void {
    this.behind.delete(machine);
    this.steps.push({ kind: "git pull", machine, namespace: this.namespace });
  }

  /** The manual's steps for a teammate after a migration. */
  follow(machine: string): void {
    if (!this.behind.delete(machine)) return;
    if (this.namespace) this.gitPull(machine);
    this.migrate(machine, { cacheOnly: true });
    if (!this.namespace) this.gitPull(machine);
  }

  /** Moves the machine's files to where the team's namespace wants them. */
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
      // Who missed the way in has nothing to do on the way out.
      if (!this.behind.delete(other)) this.behind.add(other);
    }
  }
}

/** A step in plain words. */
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
